"""Optimising `mars-protected`, beside the rule of thumb that it ships with and a search without derivatives.

The search starts each plan from the first, as `optimize` does, but makes a new mesh for each design.
Every design is found on the same samples, and judged on fresh ones. Seconds are by the wall clock.
"""

import contextlib
import time
from typing import Any

import numpy as np
from scipy.optimize import minimize

import gltgjax as gj
from benchmarks.timing import show
from gltgjax.scenario.analysis import prepare
from gltgjax.scenario.optimization import Optimizer

FRESH_SAMPLES, FRESH_SEED = 20_000, 1


class Study:
    def __init__(self, name: str) -> None:
        self.mission = prepare(name)
        self.optimizer, self.campaign = Optimizer(self.mission), self.mission.solve().campaign
        self.start = np.array([free.value for free in self.optimizer.free])

    def flown(self, values: Any, *draws: int) -> gj.Samples:
        problem = self.optimizer.problem_at(values)
        campaign = gj.Campaign(problem, self.mission.errors, plan=gj.solve(problem, guess=self.campaign.plan))
        return campaign.monte_carlo(*draws or [self.optimizer.table.samples])

    def row(self, case: str, values: Any, **cost: Any) -> dict:
        fresh = self.flown(values, FRESH_SAMPLES, FRESH_SEED)
        impact = max(float(fresh.impact_probability(k)) for k in range(len(fresh.aimed_at)))
        return {
            "case": case,
            "99 m/s": f"{1e3 * fresh.dv99():.4f}",
            "impact": impact,
        } | cost

    def by_gradient(self, case: str) -> dict:
        start = time.perf_counter()
        design = self.optimizer.optimize(self.campaign, self.optimizer.table.samples, 0)
        return self.row(
            case, design.values, seconds=time.perf_counter() - start, steps=len(design.losses) - 1
        )

    def without_derivatives(self, budgets: list[float]) -> list[dict]:
        """The best design that SciPy's COBYQA has found within the limits, after each of some times."""
        lower, upper = np.array([free.bounds for free in self.optimizer.free]).T
        start, tried = time.perf_counter(), dict[tuple, tuple[float, np.ndarray]]()

        def figures(shares: np.ndarray) -> np.ndarray:
            if time.perf_counter() - start > max(budgets):
                raise TimeoutError
            if (key := tuple(shares)) not in tried:
                found = np.full(1 + len(self.mission.names), 20.0)
                with contextlib.suppress(ValueError):  # an aim point on the body has no plan
                    flown = self.flown(lower + shares * (upper - lower))
                    found = np.fmin(np.append(1e3 * flown.dv99(), self.optimizer.limits(flown)), found)
                tried[key] = time.perf_counter() - start, found
            return tried[key][1]

        with contextlib.suppress(TimeoutError):
            minimize(
                lambda shares: figures(shares)[0],
                (self.start - lower) / (upper - lower),
                method="COBYQA",
                bounds=[(0, 1)] * len(lower),
                constraints={"type": "ineq", "fun": lambda shares: -figures(shares)[1:]},
                options={"initial_tr_radius": 0.03},
            )
        rows = []
        for budget in budgets:
            known = {key: found for key, (when, found) in tried.items() if when <= budget}
            best = min(known, key=lambda key: (max(known[key][1:].max(), 0), known[key][0]))
            rows.append(
                self.row("COBYQA", lower + np.array(best) * (upper - lower), seconds=budget, steps=len(known))
            )
        return rows


def measure() -> list[dict]:
    study = Study("mars-protected")
    rows = [study.by_gradient(case) for case in ("by gradient, with compiling", "by gradient, again")]
    budgets = [row["seconds"] for row in rows[::-1]]
    return [study.row("pushed straight out", study.start), *rows, *study.without_derivatives(budgets)]


if __name__ == "__main__":
    show(measure())
