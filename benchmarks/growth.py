"""How the time of a search grows with the burns, the targets and the revolutions.

Run `python -m benchmarks.growth`. The times are the CPU seconds of a second search, on one core.
"""

import time

from benchmarks.timing import pinned, show
from gltgjax.runtime.programs import ask_for_whole_loops
from gltgjax.scenario.analysis import prepare
from gltgjax.search.least_dv import least_dv

_LOW_ORBIT = {
    "initial": {"elements": {"a_km": 7000, "e": 0.001, "i_deg": 50}},
    "forces": {"gravity": {"j": [1.08262668e-3]}},
}
_PERIOD = 6030.0  # s, of the orbit that is acquired


def burns(count: int) -> dict:
    """Free impulses at fixed times raise a low orbit by 500 km."""
    maneuvers = [{"at_s": 2000 * (k + 1)} for k in range(count)]
    return _LOW_ORBIT | {"maneuvers": maneuvers, "target": {"a_km": 7500, "e": 0}}


def targets(count: int) -> dict:
    """Each burn has its own target, 20 km higher than the last."""
    maneuvers = [{"name": f"b{k}", "at_s": 3000 * (k + 1)} for k in range(count)]
    heights = [{"after": f"b{k}", "a_km": 7020 + 20 * k} for k in range(count)]
    return _LOW_ORBIT | {"maneuvers": maneuvers, "targets": heights}


def revolutions(count: int) -> dict:
    """A sun-synchronous orbit is acquired under drag: a burn at that node, and two in the next orbits."""
    windows = [[(count + k) * _PERIOD, (count + k + 1) * _PERIOD] for k in (1, 2)]
    elements = {"a_km": 7163, "e": 0.0012, "i_deg": 98.55, "argp_deg": 70, "true_anomaly_deg": 300}
    return {
        "initial": {"epoch": "2027-03-07", "elements": elements},
        "spacecraft": {"mass_kg": 1100, "drag": {"area_m2": 8, "cd": 2.2}},
        "forces": _LOW_ORBIT["forces"],
        "maneuvers": [{"at": "ascending_node", "count": count}, *({"window_s": own} for own in windows)],
        "target": {"a_km": 7167, "e": 0.00115, "argp_deg": 90, "i_deg": 98.62},
    }


def _row(scenario: dict) -> dict:
    problem = prepare(scenario).problem
    least_dv(problem)
    start, plan = time.process_time(), least_dv(problem)
    if not plan.ok:
        raise RuntimeError("a case found no plan")
    return {"seconds": time.process_time() - start, "m/s": 1e3 * float(plan.dv_total)}


def measure() -> list[dict]:
    ask_for_whole_loops()
    counts = {burns: (2, 4, 8, 16), targets: (2, 4, 8, 16), revolutions: (2, 10, 40)}
    with pinned():
        return [{"case": f"{n} {case.__name__}"} | _row(case(n)) for case, own in counts.items() for n in own]


if __name__ == "__main__":
    show(measure())
