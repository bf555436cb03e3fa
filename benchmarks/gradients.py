"""The cost of a gradient: of delta-v 99 against its value, and of a flight by many numbers against one."""

import functools
import time
from typing import Any

import equinox as eqx
import jax
import numpy as np

import gltgjax as gj
from benchmarks.timing import best_time, peak_memory, pinned, show
from gltgjax.core.arrays import replaced
from gltgjax.scenario.analysis import prepare

DAY = 86400.0
STEPS = np.repeat([30.0, 0.003, 3e-7, 0.3], [4, 3, 3, 2])  # burn times, the start, and B·T and B·R


def compared(case: str, ours: Any, peers: dict[str, Any], error: Any) -> dict:
    """Times are CPU seconds on one core, but for that of the first call, which is by the wall clock."""
    first = best_time(ours, 1, time.perf_counter)
    row = {"case": case, "first call s": first, "peak GB": peak_memory(), "relative error": error(ours())}
    for peer in peers.values():
        peer()
    with pinned():
        row["s"] = best_time(ours)
        return row | {f"times that {name}": row["s"] / best_time(peer) for name, peer in peers.items()}


def of_dv99() -> dict:
    mission: Any = prepare("mars-campaign")
    problem, campaign = mission.problem, gj.Campaign(mission.problem, mission.errors)

    def dv99(shifts: Any) -> jax.Array:
        aim = {
            name: problem.target.goals[name] + shifts[k] for k, name in enumerate(["b_dot_t", "b_dot_r"], 10)
        }
        moved = {"windows": problem.windows + shifts[:4, None], "x0": problem.x0 + shifts[4:10]}
        return (
            campaign.moved(replaced(problem, target=problem.target.replace(**aim), **moved))
            .monte_carlo(10_000)
            .dv99()
        )

    def error(found: Any) -> float:
        """The worst of the twelve, against central differences on the same draws."""
        differences = np.array([(dv99(step) - dv99(-step)) / 2 for step in np.diag(STEPS)])
        return float(np.abs(found[1] * STEPS / differences - 1).max())

    ours, value = (functools.partial(each, 0 * STEPS) for each in (jax.value_and_grad(dv99), dv99))
    return compared("delta-v 99 by 12 numbers", ours, {"of its value": value}, error)


def of_a_flight() -> dict:
    field, x0 = gj.HarmonicGravity.load("Earth", 0.0, DAY, degree=20), np.array([6878.0, 0, 0, 0, 4.7, 6.0])
    both = field.c, field.s

    def flown(where: Any, numbers: Any) -> jax.Array:
        return gj.propagate(eqx.tree_at(where, field, numbers), x0, 0.0, DAY).state[0]

    by_all = functools.partial(flown, lambda field: (field.c, field.s))
    by_mu = functools.partial(flown, lambda field: field.mu)  # in forward mode, which is the cheaper for one

    def error(found: Any) -> float:
        change = 1e-9 * np.tril(np.random.default_rng(0).normal(size=(2, 21, 21)))
        difference = (by_all(tuple(both + change)) - by_all(tuple(both - change))) / 2
        return float(abs(np.vdot(np.array(found), change) / difference - 1))

    def by_c20(c20: Any) -> jax.Array:
        return by_all((field.c.at[2, 0].set(c20), field.s))

    peers = {
        "by C20": functools.partial(jax.grad(by_c20), field.c[2, 0]),
        "by μ": functools.partial(jax.grad(by_mu), field.mu),
    }
    ours = functools.partial(jax.grad(by_all), both)
    return compared("a day's flight by a 20 × 20 field", ours, peers, error)


if __name__ == "__main__":
    show([of_dv99(), of_a_flight()])
