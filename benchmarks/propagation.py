"""One day with J2: `propagate_batch` against heyoka's SIMD batch, and against `jax.vmap` on a wide batch.

Run `python -m benchmarks.propagation`; it needs the `bench` extra and `c++`. Each side gets one core.
The whole public call is timed after compilation, each side at the loosest tolerance that keeps the
worst position error of all its samples under 1 mm; Φ is not checked.
The truth is heyoka at a tolerance of 1e-18.
"""

import functools
import itertools
import os
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from benchmarks import by_hand
from benchmarks.timing import best_time, compile_time, loosest, on_cores, show
from gltgjax.environment.bodies import DAY
from gltgjax.forces.gravity import ZonalGravity
from gltgjax.propagation.batch.propagate import make_mesh, propagate_batch
from gltgjax.propagation.coast import DEFAULT_TOL
from gltgjax.propagation.flight import propagate
from gltgjax.runtime.programs import ask_for_whole_loops

MU, RADIUS, J2 = 398600.435507, 6378.1363, 0.00108262668
SAMPLES, WIDE_SAMPLES = 16_384, 1024
MILLIMETRE = 1e-6
ORBITS = {
    "Low orbit": [6878.0, 0, 0, 0, 4.75, 5.98],
    "Transfer orbit": [6678.0, 0, 0, 0, 8.92, 4.84],
    "Sun-synchronous orbit": [7078.0, 0, 0, 0, -1.07, 7.428],
    "Molniya orbit": [0, -3096.7, -6183.9, 10.014, 0, 0],
}
Flyer = Callable[[np.ndarray], np.ndarray]


def oblate() -> ZonalGravity:
    return ZonalGravity(MU, RADIUS, j=(J2,))


def dispersed(orbit: str, count: int = SAMPLES) -> np.ndarray:
    """Samples with sigmas of 1 km and 1 m/s."""
    return ORBITS[orbit] + np.repeat([1.0, 1e-3], 3) * np.random.default_rng(0).normal(size=(count, 6))


def unrelated(count: int) -> np.ndarray:
    """Orbits in any plane, at perigees from low to geostationary, with eccentricities up to 0.7."""
    random = np.random.default_rng(0)
    perigee, e = np.exp(random.uniform(np.log(6700), np.log(42164), count)), random.uniform(0, 0.7, count)
    axes = np.linalg.qr(random.normal(size=(count, 3, 3)))[0]
    return np.hstack([axes[:, 0] * perigee[:, None], axes[:, 1] * np.sqrt(MU * (1 + e) / perigee)[:, None]])


@functools.cache
def heyoka_flyer(tol: float, stm: bool) -> Flyer:
    """From states to rows of the final state, followed with `stm` by Φ."""
    import heyoka as hy

    hy.llvm_state.set_diskcache_enabled(False)  # so that its compile time shows
    x, y, z, vx, vy, vz = hy.make_vars("x", "y", "z", "vx", "vy", "vz")
    square = hy.sum([x**2, y**2, z**2])
    pull, bulge, polar = -MU * square**-1.5, 1.5 * J2 * RADIUS**2 / square, 5 * z**2 / square
    level = pull * (1 + bulge * (1 - polar))
    rates = [vx, vy, vz, level * x, level * y, pull * (1 + bulge * (3 - polar)) * z]
    system = list(zip([x, y, z, vx, vy, vz], rates, strict=True))
    width = hy.recommended_simd_size()
    equations = hy.var_ode_sys(system, hy.var_args.vars) if stm else system
    # Not in compact mode, which compiles sooner but flies Φ far more slowly.
    return heyoka_batches(hy.taylor_adaptive_batch(equations, np.ones((6, width)), tol=tol), stm)


def heyoka_batches(solver: Any, stm: bool = False) -> Flyer:
    width, identity = solver.batch_size, np.eye(6).reshape(36, 1)

    def fly(states: np.ndarray) -> np.ndarray:
        ends = np.empty((len(states), len(solver.state)))
        for i in range(0, len(states), width):
            solver.set_time(0.0)
            solver.state[:6] = states[i : i + width].T
            if stm:
                solver.state[6:] = identity
            solver.propagate_until(DAY)
            ends[i : i + width] = solver.state.T
        return ends

    return fly


def our_flyer(tol: float, stm: bool) -> Flyer:
    force = oblate()
    return lambda states: np.asarray(propagate_batch(force, states, 0.0, DAY, stm=stm, tol=tol).state)


def worst(ends: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(ends[:, :3] - truth[:, :3], axis=1).max())


def against_heyoka(orbit: str, stm: bool) -> dict:
    states = dispersed(orbit)
    truth = heyoka_flyer(1e-18, False)(states)
    row: dict = {"case": orbit + " with Φ" * stm, "against": "heyoka"}
    for side, flyer in (("ours", our_flyer), ("peer", heyoka_flyer)):
        row[f"{side}_compile_s"] = compile_time(lambda flyer=flyer: flyer(1.1e-11, stm)(states[:256]))

        def error(tol: float, rows: slice, flyer: Callable[[float, bool], Flyer] = flyer) -> float:
            return worst(flyer(tol, stm)(states[rows]), truth[rows])

        tol, found = loosest(error, MILLIMETRE, 256)
        seconds = best_time(functools.partial(flyer(tol, stm), states), 1 if stm else 3)
        row |= {f"{side}_us": seconds / SAMPLES * 1e6, f"{side}_tol": tol, f"{side}_error_mm": found * 1e6}
    return row | {"ratio": row["peer_us"] / row["ours_us"]}


def in_whole_loops(orbit: str, stm: bool) -> dict:
    """`against_heyoka` with XLA's flag for whole loops; and without Φ, against the same steps in C."""
    ask_for_whole_loops()
    row = against_heyoka(orbit, stm)
    row["case"] += ", whole loops"
    if stm:
        return row
    force, states = oblate(), dispersed(orbit)
    mesh = make_mesh(force, states, 0.0, DAY, tol=row["ours_tol"])
    in_c = by_hand.on_a_core(force, mesh, DAY, states)
    on_mesh = functools.partial(propagate_batch, force, states, 0.0, DAY, mesh=mesh)
    if not worst(in_c(), np.asarray(on_mesh().state)) < MILLIMETRE:
        raise RuntimeError("the steps in C are not the library's")
    return row | {
        "given_the_mesh_us": best_time(on_mesh) / SAMPLES * 1e6,
        "C_us": best_time(in_c) / SAMPLES * 1e6,
    }


def wide_batch() -> dict:
    """Both sides at the default tolerance."""
    states, force = unrelated(WIDE_SAMPLES), oblate()
    truth = heyoka_flyer(1e-18, False)(states)
    mapped = jax.jit(jax.vmap(lambda x0: propagate(force, x0, 0.0, DAY).state))
    row: dict = {"case": "Wide batch of unrelated orbits", "against": "jax.vmap"}
    for side, fly in (("ours", our_flyer(DEFAULT_TOL, False)), ("peer", mapped)):
        call = functools.partial(fly, states)
        row[f"{side}_compile_s"], row[f"{side}_us"] = (
            compile_time(call),
            best_time(call, 2) / len(states) * 1e6,
        )
        row |= {f"{side}_tol": DEFAULT_TOL, f"{side}_error_mm": worst(np.asarray(call()), truth) * 1e6}
    return row | {"ratio": row["peer_us"] / row["ours_us"]}


def wall_time() -> float:
    """µs a sample of a batch of 65,536 by the wall clock, so the machine must be quiet."""
    states = dispersed("Low orbit", 4 * SAMPLES)
    call = functools.partial(our_flyer(DEFAULT_TOL, False), states)
    return best_time(call, 4, time.perf_counter) / len(states) * 1e6


def two_cores() -> dict:
    two, one = on_cores(2, wall_time), on_cores(1, wall_time)
    return {
        "case": "Two cores against one",
        "against": "one core",
        "ours_us": two,
        "peer_us": one,
        "ratio": one / two,
    }


def measure() -> list[dict]:
    """One row a case. Times are µs a sample, and `ratio` is the peer's over ours."""
    cases = list(itertools.product((against_heyoka, in_whole_loops), ORBITS, (False, True)))
    rows = [*(on_cores(1, *case) for case in cases), on_cores(1, wide_batch)]
    return [*rows, two_cores()] if len(os.sched_getaffinity(0)) > 1 else rows


if __name__ == "__main__":
    show(measure())
