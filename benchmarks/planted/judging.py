"""How often a plan is no dearer than the planted burns, and how long it takes.

Each family of problems has a process of its own, in which a first problem that is not counted compiles most
of the programs. The times are CPU seconds, with any compiling that is left.
"""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np

from benchmarks.planted.families import FAMILIES, planted
from gltgjax.core.status import Status
from gltgjax.runtime.programs import ask_for_whole_loops, count_cores

ALLOWED = 1e-5  # km/s
_SLOW_FAMILIES = {"low_thrust": 4, "chain": 2}  # they get one in so many of the seeds


class Trial(NamedTuple):
    """`warned` says that the plan failed, or that it is doubtful or not settled."""

    status: str
    total: float
    planted: float
    warned: bool
    seconds: float

    @property
    def is_good(self) -> bool:
        return self.status == "ok" and self.total <= self.planted + ALLOWED

    @property
    def is_silently_dear(self) -> bool:
        return not self.warned and self.total > 1.1 * self.planted + ALLOWED


def trial(family: str, seed: int) -> Trial:
    problem, start = planted(family, seed), time.process_time()
    plan = problem.solved()
    warned = not (plan.ok and plan.settled) or bool(getattr(plan, "doubtful", False))
    status = Status(int(plan.status)).name.lower()
    return Trial(status, float(plan.dv_total), problem.cost, warned, time.process_time() - start)


def trials(family: str, seeds: range) -> list[Trial]:
    """Those of a family, with a line for each that is not good."""
    ask_for_whole_loops()
    trial(family, 0)
    found = {seed: trial(family, seed) for seed in seeds[:: _SLOW_FAMILIES.get(family, 1)]}
    for seed, each in found.items():
        if not each.is_good:
            costs = f"{1e3 * each.total:.3f} m/s against {1e3 * each.planted:.3f}"
            print(f"{family} {seed}: {each.status}, {costs}{', with a warning' * each.warned}", flush=True)
    return list(found.values())


def row(name: str, found: list[Trial]) -> dict:
    seconds = [each.seconds for each in found]
    return {
        "family": name,
        "problems": len(found),
        "no dearer": sum(each.is_good for each in found),
        "10 % dearer, no warning": sum(each.is_silently_dear for each in found),
        "no dearer, with a warning": sum(each.is_good and each.warned for each in found),
        "median s": float(np.median(seconds)),
        "worst s": max(seconds),
    }


def measure(seeds: range) -> list[dict]:
    with ProcessPoolExecutor(
        count_cores(), multiprocessing.get_context("spawn"), max_tasks_per_child=1
    ) as pool:
        found = dict(zip(FAMILIES, pool.map(trials, FAMILIES, [seeds] * len(FAMILIES)), strict=True))
    return [*map(row, found, found.values()), row("all", [each for own in found.values() for each in own])]
