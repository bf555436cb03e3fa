"""A 300 × 300 grid of Lambert arcs, against lamberthub's `izzo2015` called in a loop.

It needs the `bench` extra. Both solvers are compiled before they are timed on one core,
and both are asked for full precision.
"""

from typing import Any

import numpy as np

from benchmarks.timing import best_time, on_cores, show
from gltgjax.environment.bodies import AU, DAY, body
from gltgjax.twobody.lambert import lambert

SIZE = 300
MU = body("Sun").mu


def circular_orbit(radius: float, phase: float, inclination: float, t: np.ndarray) -> np.ndarray:
    angle = phase + np.sqrt(MU / radius**3) * t
    across = np.sin(angle)
    return radius * np.stack([np.cos(angle), across * np.cos(inclination), across * np.sin(inclination)], -1)


def grid() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Departures over 300 days and flights of 100 to 500 days, from an orbit like the Earth's to Mars's."""
    leave, tof = np.meshgrid(np.linspace(0, 300, SIZE) * DAY, np.linspace(100, 500, SIZE) * DAY)
    return circular_orbit(AU, 0.0, 0.0, leave), circular_orbit(1.524 * AU, 2.0, 0.032, leave + tof), tof


def measure() -> dict:
    from lamberthub import izzo2015

    r1, r2, tof = grid()
    problems = list(zip(r1.reshape(-1, 3), r2.reshape(-1, 3), tof.ravel().tolist(), strict=True))

    def ours() -> Any:
        solution = lambert(r1, r2, tof, MU)
        return np.asarray(solution.v1), np.asarray(solution.v2), np.asarray(solution.ok)

    def theirs(problems: list) -> list:
        # Every argument is given: numba dispatches a call with defaults left out far more slowly.
        return [izzo2015(MU, a, b, t, 0, True, True, 35, 1e-12, 1e-12) for a, b, t in problems]

    first_call, (v1, v2, ok), expected = best_time(ours, 1), ours(), np.array(theirs(problems))
    our_time, their_time = best_time(ours, 10), best_time(lambda: theirs(problems))
    error = np.stack([v1, v2], -2).reshape(expected.shape) - expected
    return {
        "problems": len(problems),
        "failed": int(np.sum(~ok)),
        "first_call_s": first_call,
        "gltgjax_s": our_time,
        "lamberthub_s": their_time,
        "speedup": their_time / our_time,
        "worst_relative_difference": float(
            np.max(np.linalg.norm(error, axis=-1) / np.linalg.norm(expected, axis=-1))
        ),
    }


if __name__ == "__main__":
    show([on_cores(1, measure)])
