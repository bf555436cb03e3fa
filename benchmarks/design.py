"""Optimising two burn times of `mars-campaign`, against a brute-force grid. All are judged on fresh draws."""

import itertools
import time
from typing import Any

import equinox as eqx
import numpy as np

import gltgjax as gj
from benchmarks.timing import show
from gltgjax.scenario.analysis import prepare
from gltgjax.scenario.optimization import Optimizer

DAY, GRID, FRESH_SEED = 86400.0, 5, 1


def measure() -> list[dict]:
    mission: Any = prepare("mars-campaign")
    campaign, optimizer = mission.solve().campaign, Optimizer(mission)

    def judged(times: Any) -> float:
        windows = mission.problem.windows.at[:2].set(np.asarray(times)[:, None])
        problem = eqx.tree_at(lambda problem: problem.windows, mission.problem, windows)
        return float(gj.Campaign(problem, mission.errors).monte_carlo(10_000, FRESH_SEED).dv99())

    def row(case: str, times: Any, start: float) -> dict:
        days = {f"TCM-{k + 1} days": float(t / DAY) for k, t in enumerate(times)}
        return {
            "case": case,
            **days,
            "delta-v 99 m/s": f"{1e3 * judged(times):.4f}",
            "seconds": time.perf_counter() - start,
        }

    rows = [row("as shipped", [free.value for free in optimizer.free], time.perf_counter())]
    start = time.perf_counter()
    rows.append(
        row(
            "optimised, with compiling",
            optimizer.optimize(campaign, optimizer.table.samples, 0).values,
            start,
        )
    )
    start, grid = (
        time.perf_counter(),
        itertools.product(*(np.linspace(*free.bounds, GRID) for free in optimizer.free)),
    )
    return [*rows, row(f"best of a {GRID} × {GRID} grid", min(grid, key=judged), start)]


if __name__ == "__main__":
    show(measure())
