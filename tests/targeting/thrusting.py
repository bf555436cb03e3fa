"""Thrust arcs flown again by SciPy, with the mass as a seventh state."""

import numpy as np
from scipy.integrate import solve_ivp

G0 = 9.80665


def local_axes(frame, x):
    """The axes as columns."""
    r, v = x[:3], x[3:6]
    normal = np.cross(r, v) / np.linalg.norm(np.cross(r, v))
    along, up = v / np.linalg.norm(v), r / np.linalg.norm(r)
    columns = {"vnb": (along, normal, np.cross(along, normal)), "rtn": (up, np.cross(normal, up), normal)}
    return np.transpose(columns.get(frame, np.eye(3)))


def flown(y, start, end, mu, thrust=0.0, isp=1.0, direction=(0, 0, 0), frame="inertial", newtons=None):
    """The state and mass `y` at `end`. `newtons(x)` is one more force."""

    def rate(_, y):
        force = thrust * local_axes(frame, y) @ direction + (newtons(y[:6]) if newtons else 0.0)
        gravity = -mu * y[:3] / np.linalg.norm(y[:3]) ** 3
        return [*y[3:6], *(gravity + 1e-3 * force / y[6]), -thrust / (G0 * isp)]

    return solve_ivp(rate, (start, end), y, "DOP853", rtol=3e-14, atol=1e-14).y[:, -1]


def flown_plan(plan, x0, mass, mu, isps, newtons=None):
    """The state and mass at the end of a `ThrustPlan`, from its public fields alone."""
    y, now, segments = np.append(x0, mass), 0.0, [np.asarray(each) for each in plan.segments]
    for k, isp in enumerate(isps):
        y, now = flown(y, now, float(plan.ignitions[k]), mu, newtons=newtons), float(plan.cutoffs[k])
        y[3:6] += plan.dv[k]
        y[6] *= np.exp(-1e3 * np.linalg.norm(plan.dv[k]) / (G0 * isp))
        for _, start, end, thrust, direction, _ in zip(
            *(each[segments[0] == k] for each in segments), strict=True
        ):
            y = flown(y, start, end, mu, thrust, isp, direction, plan.axes[k][0], newtons)
    return flown(y, now, float(plan.end_time), mu, newtons=newtons)
