"""Each shape of Monte Carlo under `jit`, with the driver that a GPU gets, and differentiated.

`python -m benchmarks.closed_loop [jit|host|gradient] [CASE ...]` measures some of them. Each row is taken in
a process of its own, on one core, so that its compile time and its memory are its own.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import gltgjax as gj
from benchmarks.missions import campaign_of, scenarios
from benchmarks.stand_in import standing_in, whole_vectors
from benchmarks.timing import best_time, on_cores, peak_memory, show
from gltgjax.core.arrays import replaced
from gltgjax.scenario.analysis import prepare

CASES = "mars", "mars-campaign", "gto", "mars-capture", "lunar-orbit", "galileo", "entry", "mars-free-arrival"
SAMPLES, FOR_THE_HOST, FOR_A_GRADIENT = 4224, 25_344, 2000
STEP = 2e-3  # of the design variables, for central differences


def jitted(name: str) -> dict:
    """Times are µs a sample. The difference is the largest in any sample's total delta-v."""
    campaign, fly = campaign_of(scenarios()[name]), jax.jit(lambda each: each.monte_carlo(SAMPLES))
    start = time.process_time()
    compiled = fly.lower(campaign).compile()
    compiling = time.process_time() - start
    plain, traced = campaign.monte_carlo(SAMPLES), compiled(campaign)
    calls = lambda: campaign.monte_carlo(SAMPLES), lambda: compiled(campaign)
    costs = [best_time(call, 2) / SAMPLES * 1e6 for call in calls]
    return {
        "plain": costs[0],
        "jitted": costs[1],
        "ratio": costs[1] / costs[0],
        "other status": int(np.sum(plain.status != traced.status)),
        "difference mm/s": 1e6 * float(np.nanmax(np.abs(plain.dv_total - traced.dv_total))),
        "left the mesh": int(traced.adaptive.sum()),
        "compile s": compiling,
        "peak GB": peak_memory(),
    }


def host(name: str) -> dict:
    """The µs a sample outside compiled programs, up to the stored columns. A CPU plays the GPU."""
    with standing_in() as timed, whole_vectors():
        solution: Any = prepare(scenarios()[name]).solve()
        fly = solution.sampler.flights(0)
        fly(range(FOR_THE_HOST), None)
        timed.seconds.clear()
        total = best_time(lambda: fly(range(FOR_THE_HOST), None), 1)
    return {"outside": (total - timed.seconds.total()) / FOR_THE_HOST * 1e6}


def delta_v_99(campaign: gj.Campaign, samples: int) -> Callable[[Any], jax.Array]:
    """As a function of five design variables, in m/s.

    They are the initial velocity, in sigmas of its error; the time of the last burn that has a fixed one, in
    hundredths of it; and the size of the initial errors, as a share of it.
    """
    problem, errors = campaign.problem, campaign.errors
    sigma = np.linalg.norm(errors.start.root[3:]) / np.sqrt(3)
    fixed = [k for k, rule in enumerate(problem.rules) if not (rule.event or rule.windowed)]
    delays = 0.01 * np.asarray(problem.windows) * np.isin(np.arange(len(problem.rules)), fixed[-1:])[:, None]

    def dv99(variables: Any) -> jax.Array:
        x0, windows = problem.x0.at[3:].add(sigma * variables[:3]), problem.windows + delays * variables[3]
        start = replaced(errors.start, root=errors.start.root * (1 + variables[4]))
        moved = campaign.moved(replaced(problem, x0=x0, windows=windows), replaced(errors, start=start))
        return 1e3 * moved.monte_carlo(samples).dv99()

    return dv99


def gradient(name: str) -> dict:
    """`jax.grad` without `jit`. The error is the length of its gap from central differences, over theirs."""
    dv99, zero = delta_v_99(campaign_of(scenarios()[name]), FOR_A_GRADIENT), np.zeros(5)
    differences = np.array([dv99(step) - dv99(-step) for step in STEP * np.eye(5)]) / (2 * STEP)
    first = best_time(lambda: jax.grad(dv99)(zero), 1)
    value, both = (best_time(lambda call=call: call(zero), 2) for call in (dv99, jax.grad(dv99)))
    error = np.linalg.norm(jax.grad(dv99)(zero) - differences) / np.linalg.norm(differences)
    row = {"value s": value, "gradient s": both, "ratio": both / value, "error %": 100 * float(error)}
    return row | {"first call s": first, "peak GB": peak_memory()}


MEASURES = {"jit": jitted, "host": host, "gradient": gradient}

if __name__ == "__main__":
    for part in [each for each in sys.argv[1:] if each in MEASURES] or MEASURES:
        cases = [each for each in sys.argv[1:] if each not in MEASURES] or CASES
        show([{part: name} | on_cores(1, MEASURES[part], name) for name in cases])
