"""The three-body problem in SciPy, in a system's own units, as a second method for station-keeping."""

import numpy as np
from scipy.integrate import solve_ivp


def crossings(mu, state, duration):
    """The times and states at which a flight passes y = 0, but for one at its very start."""

    def rate(_, x):
        r, (vx, vy, _) = x[:3], x[3:]
        large, small = r - [-mu, 0, 0], r - [1 - mu, 0, 0]
        gravity = -(1 - mu) * large / (large @ large) ** 1.5 - mu * small / (small @ small) ** 1.5
        return np.r_[x[3:], gravity + np.array([r[0] + 2 * vy, r[1] - 2 * vx, 0])]

    flown = solve_ivp(rate, (0, duration), state, "DOP853", events=lambda _, x: x[1], rtol=1e-13, atol=1e-14)
    later = flown.t_events[0] > 0.05
    return flown.t_events[0][later], flown.y_events[0][later]


def after_cycles(mu, period, state, burns):
    """The state after each of the `burns` and the revolution that follows it."""
    for dv in burns:
        state = crossings(mu, state + np.pad(dv, (3, 0)), 1.2 * period)[1][1]
    return state
