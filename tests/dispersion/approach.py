"""A two-day approach to an oblate planet, its errors, and its flight by SciPy."""

import numpy as np
from scipy.integrate import solve_ivp

import gltgjax as gj
from tests.twobody.orbits import j2_acceleration

MU, RADIUS, J2 = 42828.4, 3396.0, 1.96e-3
FORCE = gj.ZonalGravity(MU, RADIUS, [J2])
X0 = np.array([-5e5, 7000.0, 3000.0, 3.0, 0.0, 0.0])


def own_mu(force):
    return force.mu


def errors(start=1.0, knowledge=1.0):
    return gj.Errors(
        gj.Spread(start * np.array([50, 20, 30, 2e-4, 5e-4, 3e-4]), "rtn"),
        knowledge=[
            gj.Spread([8, 3, 3, 2e-5, 2e-5, 2e-5], "rtn"),
            gj.Spread(knowledge * np.array([1, 1, 1, 1e-5, 1e-5, 1e-5])),
        ],
        execution=gj.Gates(
            magnitude_fixed=5e-6, magnitude_proportional=0.02, pointing_fixed=5e-6, pointing_proportional=0.01
        ),
        parameters=(own_mu, 20.0),
    )


def by_scipy(x, start, end, mu=MU):
    """The state at `end`, or at periapsis if that comes first, and its time."""

    def rate(t, x):
        return np.r_[x[3:], j2_acceleration(x[:3], mu, RADIUS, J2)]

    def periapsis(t, x):
        return x[:3] @ x[3:]

    periapsis.terminal = True
    flight = solve_ivp(rate, (start, end), x, "DOP853", events=periapsis, rtol=1e-13, atol=1e-13)
    return flight.y[:, -1], flight.t[-1]
