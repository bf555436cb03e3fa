"""Most of a low orbit about an oblate Earth, with a correction and a cleanup; and its flight by SciPy."""

import functools

import numpy as np
from scipy.integrate import solve_ivp

import gltgjax as gj
from tests.twobody.orbits import j2_acceleration

EARTH = MU, RADIUS, J2 = 398600.4418, 6378.137, 1.08262668e-3
FORCE = gj.ZonalGravity(MU, RADIUS, [J2])
X0 = np.array([7000.0, 0, 0, 0, 4.6, 6.0])
SIGMAS = np.array([1, 1, 1, 1e-3, 1e-3, 1e-3])
GATES = gj.Gates(magnitude_proportional=0.02, pointing_proportional=0.02)
FIRST, CLEANUP, END = 600.0, 3000.0, 4000.0


def coast(x, start, end, body=EARTH):
    def rate(t, x):
        return np.r_[x[3:], j2_acceleration(x[:3], *body)]

    return solve_ivp(rate, (start, end), x, "DOP853", rtol=1e-13, atol=1e-13).y[:, -1]


def with_burn(x, dv):
    return x + np.pad(dv, (3, 0))


def by_scipy(flown, sample, body=EARTH):
    """A sample's state just before each burn and at its end, from its start and its burns as flown."""
    x, now, states = flown.x0[sample], 0.0, []
    for time, dv in zip(flown.times[sample], flown.dv[sample], strict=True):
        states.append(coast(x, now, time, body))
        x, now = with_burn(states[-1], dv), time
    return np.array(states), coast(x, now, flown.end_time[sample], body)


AIM = coast(X0, 0.0, END)[:3] + 5


def problem(first=FIRST, second=None, x0=X0, force=FORCE, **goals):
    first = first if isinstance(first, gj.Maneuver) else gj.Maneuver(first)
    burns = [first, second or gj.Maneuver(CLEANUP, cleanup=True)]
    return gj.Problem(force, x0, 0.0, burns, gj.Target(MU, at=END, **(goals or {"r_vec": AIM})))


def errors(scale=1.0):
    return gj.Errors(gj.Spread(scale * SIGMAS), knowledge=gj.Spread(0.05 * SIGMAS), execution=GATES)


@functools.cache
def usual_campaign():
    return gj.Campaign(problem(), errors())
