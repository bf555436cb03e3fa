"""`launch-period`: the injection, the plan and the delta-v budget of each of some launch days."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from gltgjax.commands.cluster import ProcessGroup
from gltgjax.commands.run import LARGEST_SEED, run_in_group, sample_count, whole_number
from gltgjax.commands.shell import Progress, new_picture
from gltgjax.core.files import write_whole
from gltgjax.core.status import Status
from gltgjax.environment.bodies import DAY
from gltgjax.formats.results.jsonfile import plain
from gltgjax.report.launch_period import picture
from gltgjax.report.outline import Data
from gltgjax.scenario.analysis import prepare
from gltgjax.scenario.launch_days import launched_later, starting_at
from gltgjax.scenario.mission import Mission
from gltgjax.scenario.source import Given
from gltgjax.search.injection import aimed_injection, asymptote_of
from gltgjax.twobody.osculating import periapsis_radius

MOST_DAYS = 366

_OF_THE_START = ("position_sigma_km", "velocity_sigma_km_s", "covariance", "injection", "elements")
_NEEDS_A_DEPARTURE = (
    "a launch period needs a dated start on a hyperbola that leaves a planet, and a target at another body; "
    "`gltgjax porkchop --scenario` writes one"
)


def survey(
    scenario: Given,
    days: int,
    step: float,
    samples: int | None,
    seed: int,
    plot: Path | None,
    progress: Progress,
) -> Data:
    """Run a scenario on its own launch day and on later ones, `step` days apart, and plot them."""
    if not 1 <= days <= MOST_DAYS:
        raise ValueError(f"--days must be from 1 to {MOST_DAYS}, not {days}")
    if not 0 < step < math.inf:
        raise ValueError(f"--step must be a positive number of days, not {step}")
    if not isinstance(mission := prepare(scenario), Mission):
        raise ValueError(_NEEDS_A_DEPARTURE)
    period = _Period(mission, sample_count(mission, samples), whole_number(seed, "seed", LARGEST_SEED))
    plot = new_picture(plot, "launch-period")
    progress.stage("Launch days", days)
    rows = []
    for day in range(days):
        rows.append(period.day(day * step * DAY))
        progress.advance(1)

    failed = [row for row in rows if not row["converged"]]
    summary = {"name": mission.source.name, "converged": not failed, "samples": period.samples, "seed": seed}
    summary |= {"days": rows, "plot": str(plot)}
    if failed:
        first = f"On {failed[0]['departure_utc']:.10}: {failed[0]['message']}"
        summary["message"] = f"{len(failed)} of {days} launch days have no solution. {first}"
    summary = plain(summary)
    write_whole(plot, picture(summary, plot.suffix[1:].lower()))
    return summary


class _Period:
    """The launch days of a mission. Each injection is the guess for the next."""

    def __init__(self, mission: Mission, samples: int, seed: int) -> None:
        self.mission, self.samples, self.seed, start = mission, samples, seed, mission.start
        self.mu = mission.dynamics.bodies[start.center].mu
        self.v_inf = asymptote_of(start.state, self.mu)
        if not (start.utc(0.0) and np.isfinite(self.v_inf).all() and mission.targets[0].body != start.center):
            raise ValueError(_NEEDS_A_DEPARTURE)
        dispersion = mission.source.scenario.dispersion
        if start.covariance is not None and dispersion and not dispersion.given(*_OF_THE_START):
            raise ValueError(
                "the covariance in initial.file is that of one injection; "
                "for a launch period, state the sigmas in [dispersion]"
            )
        self.radius = float(periapsis_radius(start.state, np.asarray(self.mu)))
        arrival = mission.problem.targets[0].end_time
        self.halfway = math.inf if arrival is None else float(arrival) / 2

    def day(self, delay: float) -> dict[str, Any]:
        """The row of a launch so many seconds late. One that has no solution says why."""
        row = {"departure_utc": self.mission.start.utc(delay), "converged": False}
        try:
            return row | self._solved(delay)
        except ValueError as error:  # as when the launch comes after a dated burn
            return row | {"message": str(error)}

    def _solved(self, delay: float) -> dict[str, Any]:
        start, source = self.mission.start, launched_later(self.mission.source, delay, self.halfway)
        problem = Mission(starting_at(source, start.t0 + delay, start.center, start.state)).problem
        injection = aimed_injection(problem, self.mu, self.radius, self.v_inf, source.scenario.tol)
        if not injection.plan.ok:
            return {"message": f"no injection was found ({Status(int(injection.plan.status)).name.lower()})"}
        self.v_inf = v_inf = injection.v_inf
        source = starting_at(source, start.t0 + delay, start.center, injection.state)
        result = run_in_group(source, self.samples, self.seed, None, ProcessGroup(), Progress())
        assert result is not None
        summary = result.summary
        row = {"c3_km2_s2": v_inf @ v_inf, "rla_rad": np.arctan2(v_inf[1], v_inf[0])}
        row |= {"dla_rad": np.arctan2(v_inf[2], np.hypot(*v_inf[:2]))}
        row |= {key: summary[key] for key in ("converged", "message", "start", "warnings") if key in summary}
        if not summary["converged"]:
            return row
        row |= {key: summary[key] for key in ("dv_total_km_s", "maneuvers")}
        budget, flyby = result.samples or result.linear, result.plan.targets[0].flyby
        return row | {
            "dv99_km_s": budget and budget.dv99_km_s,
            "dv99_interval_km_s": budget and budget.dv99_interval_km_s,
            "failed": result.samples and result.samples.failed,
            "arrival_speed_km_s": flyby and flyby.v_inf_km_s,
        }
