"""Station-keeping: a year on the NRHO beside heyoka, the examples, and ten years beside one."""

import dataclasses
import functools
import time
from typing import Any

import numpy as np

import gltgjax as gj
from benchmarks import heyoka_keeping
from benchmarks.timing import best_time, on_cores, peak_memory, show
from gltgjax.formats.text import read_toml
from gltgjax.runtime.programs import ask_for_whole_loops
from gltgjax.scenario.shipped import example

CYCLES, REVOLUTIONS, PHASE_GAIN = 56, 3.5, 0.3
START, KNOWLEDGE = np.repeat([2.0, 2e-5], 3), np.repeat([1.0, 1e-5], 3)
GATES = {
    "magnitude_fixed": 5e-7,
    "magnitude_proportional": 0.005,
    "pointing_fixed": 5e-7,
    "pointing_proportional": 0.006,
    "smallest_burn": 1.5e-5,
}


@dataclasses.dataclass
class Draws:
    start: np.ndarray
    knowledge: np.ndarray
    execution: np.ndarray

    @classmethod
    def of(cls, samples: int) -> "Draws":
        normal = np.random.default_rng(0).normal
        return cls(*(normal(size=(samples, *shape)) for shape in ([6], [CYCLES, 6], [CYCLES, 3])))


def executed(dv: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Gates's model, for burns in km/s with the samples last."""
    size = np.linalg.norm(dv, axis=0)
    along = dv * np.sum(dv * normals, axis=0) / size**2
    of_size = np.hypot(GATES["magnitude_fixed"], GATES["magnitude_proportional"] * size)
    of_pointing = np.hypot(GATES["pointing_fixed"], GATES["pointing_proportional"] * size)
    return np.where(
        size < GATES["smallest_burn"], 0.0, dv + of_size * along + of_pointing * (normals - along)
    )


def by_heyoka(flyer: heyoka_keeping.Flyer, orbit: Any, draws: Draws, tolerance: float) -> np.ndarray:
    """The executed burns (km/s), as samples by cycles by 3. Each is solved to a `tolerance` in km/s."""
    length, unit = float(orbit.system.length), float(orbit.system.time)
    scale, period = np.repeat([length, length / unit], 3), float(orbit.period) / unit
    state, ahead, count = np.asarray(orbit.state) / scale, REVOLUTIONS * period, len(draws.start)
    jacobian = heyoka_keeping.jacobian_of(flyer, state, ahead)
    truth, lateness, burns = (state + draws.start * START / scale).T, np.zeros(count), []
    for cycle in range(CYCLES):
        estimates = truth + (draws.knowledge[:, cycle] * KNOWLEDGE / scale).T
        targeter = heyoka_keeping.Targeter(flyer, estimates, np.full(count, ahead), jacobian)
        targeter.meet(np.zeros((count, 1)), tolerance / scale[3])
        arrival = targeter.reached[:, 1]
        wanted = arrival + PHASE_GAIN * (ahead - lateness - arrival)
        targeter.meet(np.column_stack([np.zeros(count), wanted]), tolerance / scale[3])
        burns.append(executed(targeter.dv * scale[3], draws.execution[:, cycle].T))
        after = truth + np.pad(burns[-1] / scale[3], ((3, 0), (0, 0)))
        times, truth = flyer.to_plane(after, np.full(count, period))
        lateness += times - period
    return np.transpose(burns, (2, 0, 1))


def against_heyoka(whole_loops: bool) -> list[dict]:
    """The error is each year's worst burn against a tight solution on the same draws, at the median."""
    if whole_loops:
        ask_for_whole_loops()
    orbit = gj.periodic_orbit(gj.ThreeBody.of("Earth", "Moon"), "L2 southern halo", resonance="9:2")
    period, mu, draws = float(orbit.period), float(orbit.system.mu), Draws.of(128)
    tight = by_heyoka(heyoka_keeping.Flyer(mu, 1e-15), orbit, draws, 1e-11)

    def error(burns: np.ndarray) -> float:
        return 1e6 * float(np.median(np.abs(burns - tight).max(axis=(1, 2))))

    rows = []
    for tol, tolerance in ((1e-12, 1e-9), (1e-10, 1e-8), (1e-9, 1e-7)):
        flyer = heyoka_keeping.Flyer(mu, tol)
        fly = functools.partial(by_heyoka, flyer, orbit, draws, tolerance)
        row = {"by": f"heyoka at {tol:g}", "error mm/s": error(fly())}
        row["flights a burn"] = flyer.flights / (CYCLES * len(draws.start)) - 1
        rows.append(row | {"ms a sample": 1e3 * best_time(fly, 2) / len(draws.start)})
    errors = gj.Errors(
        gj.StateCovariance(START), knowledge=gj.StateCovariance(KNOWLEDGE), execution=gj.Gates(**GATES)
    )
    rule, reference = gj.keeping.CrossingControl(REVOLUTIONS, PHASE_GAIN), orbit.reference(62 * period)
    keeping = gj.StationKeeping(reference, rule, errors, duration=CYCLES * period, at="far_crossing")
    burns = keeping.with_draws(draws.start, draws.knowledge, draws.execution).dv[:, :, 0]
    seconds = best_time(functools.partial(keeping.monte_carlo, keeping.block), 2) / keeping.block
    rows.append({"by": "gltgjax", "error mm/s": error(burns), "ms a sample": 1e3 * seconds})
    return [row | {"ratio": row["ms a sample"] / rows[-1]["ms a sample"]} for row in rows]


def of_example(name: str, years: int, samples: int) -> dict:
    """By the wall clock, with whole loops as on the command line. The first flight also compiles."""
    ask_for_whole_loops()
    scenario = read_toml(example(name))
    scenario["station_keeping"]["duration_days"] = 365 * years
    marks = [time.perf_counter()]
    keeping = gj.load(scenario).station_keeping
    marks.append(time.perf_counter())
    flown = keeping.monte_carlo(samples)
    marks.append(time.perf_counter())
    again = best_time(functools.partial(keeping.monte_carlo, samples), 1, time.perf_counter)
    building, first = np.diff(marks)
    return {
        "example": name,
        "years": years,
        "samples": samples,
        "failed": int(np.sum(~flown.ok)),
        "building s": building,
        "first flight s": first,
        "flying s": again,
        "peak GB": peak_memory(),
    }


if __name__ == "__main__":
    show(on_cores(1, against_heyoka, False))
    print("with whole loops")
    show(on_cores(1, against_heyoka, True))
    runs = [("nrho", 1, 10_000), ("nrho", 1, 1584), ("nrho", 10, 1584)]
    runs += [("sun-earth-l2", 10, 1584), ("geo-keeping", 1, 1584)]
    show([on_cores(2, of_example, *run) for run in runs])
