"""The Mars Monte Carlo against `jax.vmap` of the adaptive targeter; and a campaign of four burns."""

from typing import Any

import jax
import numpy as np

import gltgjax as gj
from benchmarks.timing import best_time, compile_time, on_cores, peak_memory, show
from gltgjax.runtime.programs import program
from gltgjax.scenario.analysis import prepare

SAMPLES, PEER_SAMPLES, CHECKED = 16384, 64, 32


def example(name: str) -> tuple[gj.Problem, gj.Errors]:
    mission: Any = prepare(name)
    return mission.problem, mission.errors


def whole_call(name: str, samples: int = SAMPLES) -> Any:
    """The plan, the mesh, the draws and the flights."""
    return gj.Campaign(*example(name)).monte_carlo(samples)


@program(batch=True, gpu=True)
def adaptive_targeter(problem: gj.Problem, plan: gj.Plan, starts: jax.Array, tol: jax.Array) -> jax.Array:
    """Each sample coasts to the burn once, and is then targeted from the nominal's solution."""

    def burn(x0: jax.Array) -> jax.Array:
        x = gj.propagate(problem.force, x0, problem.t0, problem.t0 + plan.times[0], tol=tol).state
        return gj.solve(problem.resumed(plan.times[0], x, problem.active), guess=plan, tol=tol).dv[0]

    return jax.vmap(burn)(starts)


def worst_miss(problem: gj.Problem, starts: np.ndarray, burns: np.ndarray) -> float:
    """In km or s, when the first samples are flown again at the tightest tolerance."""
    target, worst = problem.target, 0.0
    at, end = problem.t0 + problem.windows[0, 0], problem.t0 + target.end_time
    for x0, dv in zip(starts[:CHECKED], burns[:CHECKED], strict=True):
        x = gj.propagate(problem.force, x0, problem.t0, at, tol=1e-15).state + np.pad(dv, (3, 0))
        x = gj.propagate(problem.force, x, at, end, tol=1e-15).state
        worst = np.maximum(worst, np.abs(target.values(target.end_time, x) - target.wanted).max())
    return float(worst)


def mars() -> dict:
    """Ours is at the default tolerance; the peer is at the loosest that keeps it as accurate."""
    compiling = compile_time(lambda: whole_call("mars", 256))
    (problem, _), flown = example("mars"), whole_call("mars")
    plan, starts = gj.solve(problem), flown.x0[:PEER_SAMPLES]
    allowed = worst_miss(problem, flown.x0, flown.dv[:, 0])
    for tol in map(np.asarray, (3e-10, 1e-10, 3e-11, 1e-11, 3e-12, 1e-12)):
        if (miss := worst_miss(problem, starts, adaptive_targeter(problem, plan, starts, tol))) <= allowed:
            break
    else:
        raise RuntimeError(f"the peer misses by {miss} km at best, and ours by {allowed}")
    ours = best_time(lambda: whole_call("mars")) / SAMPLES * 1e6
    peer = best_time(lambda: adaptive_targeter(problem, plan, starts, tol), 2) / PEER_SAMPLES * 1e6
    return {
        "case": "Mars Monte Carlo, against vmap",
        "ours": ours,
        "peer": peer,
        "ratio": peer / ours,
        "our miss km": allowed,
        "peer miss km": miss,
        "failed": int(np.sum(~flown.ok)),
        "compile s": compiling,
    }


def campaign(mars_cost: float) -> dict:
    compiling = compile_time(lambda: whole_call("mars-campaign", 256))
    failed = int(np.sum(~whole_call("mars-campaign").ok))
    cost = best_time(lambda: whole_call("mars-campaign"), 2) / SAMPLES * 1e6
    row = {"case": "mars-campaign, against mars", "ours": cost, "peer": mars_cost, "ratio": mars_cost / cost}
    return row | {"failed": failed, "compile s": compiling, "peak GB": peak_memory()}


def measure() -> list[dict]:
    """Times are µs a sample, and `ratio` is the peer's over ours."""
    first = mars()
    return [first, campaign(first["ours"])]


if __name__ == "__main__":
    show(on_cores(1, measure))
