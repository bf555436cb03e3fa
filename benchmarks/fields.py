"""One day in low orbit with EGM2008: `propagate_batch` against heyoka's SIMD batch.

Run `python -m benchmarks.fields`; it needs the `bench` extra. Both sides are pinned to one core, each at
the loosest tolerance that keeps the worst position error of `CHECKED` samples under 1 cm. Our Earth has its
whole orientation and heyoka's a uniform spin, so each side's truth is a tight adaptive flight of its own.
"""

import functools

import numpy as np

from benchmarks.propagation import Flyer, dispersed, heyoka_batches, worst
from benchmarks.timing import best_time, compile_time, loosest, on_cores, peak_memory, show
from gltgjax.environment.bodies import BODIES, DAY
from gltgjax.forces.harmonics import HarmonicGravity
from gltgjax.propagation.batch.propagate import propagate_batch
from gltgjax.propagation.flight import propagate

EPOCH, CENTIMETRE = 764121600.0, 1e-5
SAMPLES, FEW, CHECKED = 3168, 64, 16


def heyoka_flyer(degree: int, tol: float) -> Flyer:
    import heyoka as hy

    hy.llvm_state.set_diskcache_enabled(False)  # so that its compile time shows
    x, y, z, vx, vy, vz = variables = hy.make_vars("x", "y", "z", "vx", "vy", "vz")
    cos, sin = hy.cos(BODIES["Earth"].spin * hy.time), hy.sin(BODIES["Earth"].spin * hy.time)
    a = hy.model.egm2008_acc(
        [cos * x + sin * y, cos * y - sin * x, z], degree, degree, mu=398600.4415, a=6378.1363
    )
    rates = [vx, vy, vz, cos * a[0] - sin * a[1], sin * a[0] + cos * a[1], a[2]]
    # A field of this size compiles only in compact mode, in which two vectors at a time are fastest.
    width = 2 * hy.recommended_simd_size()
    system = list(zip(variables, rates, strict=True))
    return heyoka_batches(hy.taylor_adaptive_batch(system, np.ones((6, width)), tol=tol, compact_mode=True))


def ours(degree: int) -> dict:
    field, states = HarmonicGravity.load("Earth", EPOCH, EPOCH + DAY, degree), dispersed("Low orbit", SAMPLES)
    alone = functools.partial(propagate, field, t0=EPOCH, t1=EPOCH + DAY)
    truth = np.array([alone(x0, tol=1e-14).state for x0 in states[:CHECKED]])

    def fly(tol: float, rows: slice) -> np.ndarray:
        return np.asarray(propagate_batch(field, states[rows], EPOCH, EPOCH + DAY, tol=tol).state)

    row = {"ours_compile_s": compile_time(lambda: fly(1e-10, slice(FEW)))}
    error = functools.cache(lambda tol: worst(fly(tol, slice(FEW))[:CHECKED], truth))
    tol, ends = loosest(lambda tol, _: error(tol), CENTIMETRE, FEW, 1e-9)[0], []
    seconds = best_time(lambda: ends.append(fly(tol, slice(None))), 2 if degree < 50 else 1)
    row |= {
        "ours_ms": seconds / SAMPLES * 1e3,
        "ours_tol": tol,
        "ours_error_cm": worst(ends[0][:CHECKED], truth) * 1e5,
    }
    row["peak_gb"] = peak_memory()
    return row | {
        "one_s": best_time(lambda: alone(states[0]), 1),
        "with_stm_s": best_time(lambda: alone(states[0], stm=True), 2),
    }


def peer(degree: int) -> dict:
    states, flyer = dispersed("Low orbit", CHECKED), functools.cache(functools.partial(heyoka_flyer, degree))
    compiling, truth = best_time(lambda: flyer(1e-15), 1), flyer(1e-15)(states)
    error = functools.cache(lambda tol: worst(flyer(tol)(states), truth))
    tol, found = loosest(lambda tol, _: error(tol), CENTIMETRE, CHECKED, 1e-10)
    seconds = best_time(lambda: flyer(tol)(states))
    row = {"peer_compile_s": compiling, "peer_ms": seconds / CHECKED * 1e3}
    return row | {"peer_tol": tol, "peer_error_cm": found * 1e5}


def measure() -> list[dict]:
    """One row a degree. Times are ms a sample, or s for `one` flight, and `ratio` is the peer's over ours.

    At 70 × 70 heyoka is left out, as finding its tolerance takes many minutes.
    """
    row = {"degree": 20} | on_cores(1, ours, 20) | on_cores(1, peer, 20)
    return [row | {"ratio": row["peer_ms"] / row["ours_ms"]}, {"degree": 70} | on_cores(1, ours, 70)]


if __name__ == "__main__":
    show(measure())
