"""A small problem of each shape, as a function of two design variables of about unit size."""

import functools

import numpy as np

import gltgjax as gj
from tests.dispersion import approach, low_orbit

_FLYBY = {"radius": approach.RADIUS, "b_dot_t": -6800.0, "b_dot_r": -2900.0}


def _approach(numbers, burns, targets):
    x0 = approach.X0 + numbers[1] * np.array([0, 0, 0, 0, 1e-3, 0])
    return gj.Problem(approach.FORCE, x0, 0.0, [gj.Maneuver(2e4 + 1e4 * numbers[0]), *burns], targets)


def window(numbers):
    cleanup = gj.Maneuver(3300.0 + 100 * numbers[0], cleanup=True)
    return low_orbit.problem(
        gj.Maneuver(window=(100.0, 2500.0)), cleanup, r_vec=low_orbit.AIM + 5 * numbers[1]
    )


def free_arrival(numbers):
    return _approach(numbers, [], gj.Target(approach.MU, **_FLYBY))


def entry(numbers):
    target = gj.Target(approach.MU, radius=approach.RADIUS, flattening=0.0, altitude=125.0, gamma=-0.25)
    return _approach(numbers, [gj.Maneuver(1.2e5, cleanup=True)], target)


def capture(numbers):
    """A burn at an event, and a second target."""
    insertion = gj.Maneuver("periapsis", direction="anti_velocity")
    targets = [gj.Target(approach.MU, after=0, **_FLYBY), gj.Target(approach.MU, a=20000.0)]
    return _approach(numbers, [insertion], targets)


SHAPES = {shape.__name__: shape for shape in (window, free_arrival, entry, capture)}


@functools.cache
def campaign_of(name):
    far = gj.Errors(approach.errors().start, execution=low_orbit.GATES)
    return gj.Campaign(SHAPES[name](np.zeros(2)), low_orbit.errors() if name == "window" else far)
