"""Flights through eclipses and through air."""

import equinox as eqx
import numpy as np
import pytest
from scipy.optimize import brentq

from gltgjax import (
    Atmosphere,
    CannonballPressure,
    Drag,
    PlatePressure,
    Spacecraft,
    ZonalGravity,
    eclipses,
    propagate,
)
from gltgjax.environment.bodies import AU, BODIES
from tests.forces.skies import box, relative_errors, still, wing

MU, RADIUS = BODIES["Earth"].mu, BODIES["Earth"].radius


def parameters(force):
    gravity, plates, ball, drag = force.terms()
    return plates.spacecraft.cp, plates.spacecraft.area, ball.cr, drag.cd, gravity.j


@eqx.filter_jit
def fly(force, x0, duration):
    return propagate(force, x0, 0.0, duration, stm=True, wrt=parameters, tol=1e-13)


def model(j2=1.08e-3, light=1.0, air=1.0, spin=None):
    sky = still()
    return (
        ZonalGravity(MU, RADIUS, [j2])
        + PlatePressure(sky, Spacecraft(box(), [wing()]), mass=10.0 / (light or 1e-30))
        + CannonballPressure(sky, mass=10.0, area=light, cr=1.3, shadows=())
        + Drag(mass=100.0, area=air, cd=2.2, atmosphere=Atmosphere(spin=spin))
    )


@pytest.mark.slow
def test_the_stm_and_sensitivities_across_eclipses():
    """The craft is light, so that the shadow's term in Φ is far above the tolerance."""
    force, x0, duration = model(), np.array([6900.0, 0, 500, 0.3, 7.0, 3.3]), np.array(6000.0)
    flight = fly(force, x0, duration)
    assert flight.ok

    def central(ahead, behind, step):
        return (fly(*ahead, duration).state - fly(*behind, duration).state) / (2 * step)

    steps = np.diag([1e-2] * 3 + [1e-5] * 3)
    stm = [central((force, x0 + step), (force, x0 - step), step.sum()) for step in steps]
    stm_errors = relative_errors(flight.stm.T, np.array(stm))

    def moved(leaf, index, step):
        values = [np.array(value) for value in parameters(force)]
        values[leaf][index] += step
        return eqx.tree_at(parameters, force, tuple(values)), x0

    picks = [(0, 0, 0.05), (0, 1, 0.05), (1, 4, 0.5), (2, (), 0.5), (3, (), 0.5), (4, 0, 1e-7)]
    wanted = [central(moved(leaf, i, step), moved(leaf, i, -step), step) for leaf, i, step in picks]
    found = [np.asarray(flight.sensitivity[leaf]).T[i] for leaf, i, _ in picks]
    errors = relative_errors(np.array(found), np.array(wanted))
    assert stm_errors.max() < 1e-6
    assert errors.max() < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize(("spin", "sense"), [(0.0, 1), (7.292115e-5, 1), (7.292115e-5, -1)])
def test_the_decay_of_a_circular_orbit_in_one_revolution(spin, sense):
    a, density, ballistic = RADIUS + 400, 3.725e-12, 2.2 * 1.0 / 100
    speed = np.sqrt(MU / a)
    x0 = np.array([a, 0, 0, 0, sense * speed, 0])
    x = fly(model(j2=0.0, light=0.0, spin=spin), x0, np.array(2 * np.pi * a / speed)).state
    lost = a - 1 / (2 / np.linalg.norm(x[:3]) - x[3:] @ x[3:] / MU)
    wanted = 2 * np.pi * ballistic * density * 1e3 * a**2 * (1 - sense * spin * a / speed) ** 2
    assert lost == pytest.approx(wanted, rel=1e-3)


class TestEclipses:
    """Circular orbits, for which the times follow from the angles."""

    @staticmethod
    def listed(radius, tilt, start, end):
        """`start` and `end` are in radians from the point furthest behind the Earth."""
        rate = np.sqrt(MU / radius**3)
        behind, ahead = np.array([-np.cos(tilt), 0, np.sin(tilt)]), np.array([0, 1.0, 0])

        def state(angle):
            c, s = np.cos(angle), np.sin(angle)
            return radius * np.append(c * behind + s * ahead, rate * (c * ahead - s * behind))

        def crossing(sign):
            def gap(angle):
                to_earth = -state(angle)[:3]
                to_sun = to_earth + np.array([AU, 0, 0])
                a, b = np.arcsin(BODIES["Sun"].radius / np.linalg.norm(to_sun)), np.arcsin(RADIUS / radius)
                return np.arctan2(np.linalg.norm(np.cross(to_sun, to_earth)), to_sun @ to_earth) - abs(
                    b + sign * a
                )

            return brentq(gap, 0, 2, xtol=1e-15) / rate if gap(0) < 0 else None

        force = ZonalGravity(MU, RADIUS) + CannonballPressure(still(), mass=1.0, area=0.0, cr=1.0)
        found = eclipses(force, state(start), start / rate, end / rate)
        rows = [(e.kind, e.penumbra_entry, e.umbra_entry, e.umbra_exit, e.penumbra_exit) for e in found]
        return rows, crossing(1), crossing(-1), 2 * np.pi / rate

    @pytest.mark.parametrize("ends", [(0.1, 4 * np.pi - 0.1), (4 * np.pi - 0.1, 0.1)])
    def test_in_progress_at_both_ends_forwards_and_backwards(self, ends):
        rows, outer, inner, period = self.listed(7000.0, 0.3, *ends)
        wanted = [
            ("total", None, None, inner, outer),
            ("total", period - outer, period - inner, period + inner, period + outer),
            ("total", 2 * period - outer, 2 * period - inner, None, None),
        ]
        assert rows == [pytest.approx(row, abs=1e-5) for row in wanted]

    @pytest.mark.parametrize(
        ("radius", "tilt", "kind"), [(42164.0, 0.1564, "partial"), (2e6, 0.0, "annular")]
    )
    def test_grazing_and_annular(self, radius, tilt, kind):
        rows, outer, inner, _ = self.listed(radius, tilt, -1.0, 1.3)
        assert rows == [pytest.approx((kind, -outer, inner and -inner, inner, outer), abs=1e-6 * outer)]

    def test_no_eclipse_and_no_duration(self):
        assert self.listed(42164.0, 0.2, -1.0, 1.0)[0] == []
        assert self.listed(7000.0, 0.0, 0.1, 0.1)[0] == [("total", None, None, None, None)]

    def test_failures_are_reported(self):
        gravity = ZonalGravity(MU, RADIUS)
        with pytest.raises(ValueError, match="no solar pressure"):
            eclipses(gravity, [7000, 0, 0, 0, 7.5, 0], 0.0, 100.0)
        force = gravity + CannonballPressure(still(), mass=1.0, area=0.0, cr=1.0)
        with pytest.raises(ValueError, match="the flight failed"):
            eclipses(force, [7000, 0, 0, 0, np.nan, 0], 0.0, 100.0)
