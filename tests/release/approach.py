"""A two-day approach to an oblate planet, with a correction, a cleanup and every source of error.

Release 0.2.0 flew this through its public interface. It must not change, so no other test shares it.
"""

import numpy as np

import gltgjax as gj

MU, RADIUS, J2 = 42828.4, 3396.0, 1.96e-3
X0 = np.array([-5e5, 7000.0, 3000.0, 3.0, 0.0, 0.0])
SAMPLES, SEED = 24, 7
ARRIVALS = {"fixed_arrival": {"periapsis_time": 1.62e5}, "free_arrival": {}}


def own_mu(force):
    return force.mu


def campaign(arrival):
    """The approach with one of the `ARRIVALS`."""
    target = gj.Target(MU, radius=RADIUS, b_dot_t=-6800.0, b_dot_r=-2900.0, **ARRIVALS[arrival])
    burns = [gj.Maneuver(2e4), gj.Maneuver(1.1e5, cleanup=True)]
    errors = gj.Errors(
        gj.Spread([50, 20, 30, 2e-4, 5e-4, 3e-4], "rtn"),
        knowledge=[gj.Spread([8, 3, 3, 2e-5, 2e-5, 2e-5], "rtn"), gj.Spread([1, 1, 1, 1e-5, 1e-5, 1e-5])],
        execution=gj.Gates(
            magnitude_fixed=5e-6, magnitude_proportional=0.02, pointing_fixed=5e-6, pointing_proportional=0.01
        ),
        parameters=(own_mu, 20.0),
    )
    return gj.Campaign(gj.Problem(gj.ZonalGravity(MU, RADIUS, [J2]), X0, 0.0, burns, target), errors)
