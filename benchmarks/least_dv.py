"""Two-impulse transfers of least delta-v, without a guess, on one core after compilation.

Run `python -m benchmarks.least_dv`. The first case has a closed form, which checks the answer.
"""

import functools

import numpy as np
from scipy.optimize import minimize_scalar

from benchmarks.timing import best_time, compile_time, pinned
from gltgjax.environment.bodies import body
from gltgjax.forces.gravity import ZonalGravity
from gltgjax.goals.target import Target
from gltgjax.runtime.programs import program
from gltgjax.search.least_dv import least_dv
from gltgjax.targeting.maneuver import Maneuver
from gltgjax.targeting.problem import Problem

MU, RADIUS, J2 = body("Earth").mu, body("Earth").radius, 1.08262668e-3
LOW, HIGH, TILT = 6678.0, 42164.0, np.radians(28.5)


def problems() -> dict[str, Problem]:
    parked = np.array([LOW, 0, 0, 0, np.cos(TILT), np.sin(TILT)]) * np.repeat([1, np.sqrt(MU / LOW)], 3)

    def transfer(j2: float, latest: float, **goals: float) -> Problem:
        burns = [Maneuver(window=(1000, 4000)), Maneuver(window=(5000, latest))]
        return Problem(ZonalGravity(MU, RADIUS, [j2]), parked, 0.0, burns, Target(MU, **goals))

    return {
        "geostationary": transfer(0.0, 27000, a=HIGH, e=0, i=0),
        "geostationary_j2": transfer(J2, 27000, a=HIGH, e=0, i=0),
        "ellipse_j2": transfer(J2, 16000, a=16000, e=0.3, i=0.7),
    }


def hohmann_with_split_plane_change() -> float:
    def burn(r: float, other: float, turn: float) -> float:
        circle, ellipse = np.sqrt(MU / r), np.sqrt(2 * MU * other / (r * (r + other)))
        return np.sqrt(circle**2 + ellipse**2 - 2 * circle * ellipse * np.cos(turn))

    return minimize_scalar(lambda turn: burn(LOW, HIGH, turn) + burn(HIGH, LOW, TILT - turn), (0, 0.1)).fun


def measure() -> dict:
    with pinned():
        calls = {name: functools.partial(least_dv, problem) for name, problem in problems().items()}
        result = {"compile_s": compile_time(calls["geostationary"])}
        for name, call in calls.items():
            if not call().ok:
                raise RuntimeError(f"the {name} case found no plan")
            result[f"{name}_s"] = best_time(call)
        jitted = functools.partial(program(least_dv), problems()["geostationary"])
        result |= {"jit_compile_s": compile_time(jitted), "jit_geostationary_s": best_time(jitted)}
        error = float(calls["geostationary"]().dv_total) - hohmann_with_split_plane_change()
    return result | {"error_km_s": abs(float(error))}


if __name__ == "__main__":
    for key, value in measure().items():
        print(f"{key:20s}{value:.3g}")
