"""The Monte Carlo of every shape of problem, against that of `mars` in the same run."""

import functools
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

import gltgjax as gj
from benchmarks.timing import best_time, pinned, show
from gltgjax.formats.text import read_toml
from gltgjax.scenario.analysis import prepare
from gltgjax.scenario.budget import linear_budget
from gltgjax.scenario.shipped import example

SAMPLES, CHECKED = 6336, 32

_EXAMPLES = "mars-campaign", "gto", "mars-capture", "lunar-orbit", "galileo"
_ERRORS = tomllib.loads("""
dispersion = { position_sigma_km = 0.5, velocity_sigma_m_s = 0.5 }
knowledge = { position_sigma_km = 0.05, velocity_sigma_mm_s = 20 }
execution = { magnitude_proportional = 0.003, pointing_proportional_mrad = 3 }
""")


def scenarios() -> dict[str, dict]:
    mars = read_toml(example("mars"))
    found = {"mars": mars, "mars-window": mars | {"maneuvers": [{"window_days": [10, 30]}]}}
    found |= {name: read_toml(example(name)) | _ERRORS for name in ("rendezvous", "fixed-stages")}
    found |= {name: read_toml(example(name)) for name in _EXAMPLES}
    return found | {path.stem: read_toml(path) for path in sorted(Path(__file__).parent.glob("cases/*.toml"))}


def campaign_of(scenario: dict) -> gj.Campaign:
    mission: Any = prepare(scenario)
    return gj.Campaign(mission.problem, mission.errors)


def solved_again(campaign: gj.Campaign, flown: gj.Samples, sample: int) -> tuple[float, float]:
    """Judge a sample's first burn by adaptive solves that take only its estimate from the Monte Carlo.

    Returns:
        The largest miss, in tolerances, and the delta-v beyond the least, as a share of what is allowed:
        1 mm/s or 0.01 %. Both are with that burn as commanded, and any later planned ones solved for.
    """
    problem, plan, estimate = campaign.problem, campaign.plan, flown.estimates[sample, 0]
    time, dv, later = flown.times[sample, 0], flown.commanded[sample, 0], np.array(problem.active)
    due, later[0] = float(plan.times[0]), False

    def coast(x: np.ndarray, begin: float, end: float) -> np.ndarray:
        return np.asarray(gj.propagate(problem.force, x, problem.t0 + begin, problem.t0 + end).state)

    opens = min(float(problem.windows[0, 0]), due)
    free = problem.resumed(opens, coast(estimate, due, opens), problem.active)
    least = gj.solve(free, guess=plan)
    guess = (
        flown.times[sample],
        np.where(later[:, None], flown.commanded[sample], 0.0),
        flown.end_time[sample],
    )
    rest = gj.solve(
        problem.resumed(time, coast(estimate, due, time) + np.pad(dv, (3, 0)), later), guess=guess
    )
    excess = np.linalg.norm(dv) + float(rest.dv_total - least.dv_total) if least.ok else np.nan
    return float(np.abs(rest.miss).max()), excess / max(1e-6, 1e-4 * float(least.dv_total))


def measure() -> list[dict]:
    """Times are µs for one more sample, on one core. Delta-v 99 is in m/s beyond the plan's."""
    rows: list[dict] = []
    for name, scenario in scenarios().items():
        campaign = campaign_of(scenario)
        with pinned():
            flown = (fly := functools.partial(campaign.sampler(0), range(SAMPLES)))()
            cost = best_time(fly, 2) / SAMPLES * 1e6
        checks = np.full((1, 2), np.nan)
        if campaign.problem.is_simple:
            checks = np.array([solved_again(campaign, flown, k) for k in np.flatnonzero(flown.ok)[:CHECKED]])
        plan, linear = float(campaign.plan.dv_total), linear_budget(campaign)
        totals = np.where(flown.ok, flown.dv_total, np.inf)
        rows.append(
            {
                "case": name,
                "ours": cost,
                "of mars": cost / (rows[0]["ours"] if rows else cost),
                "adaptive": int(flown.adaptive.sum()),
                "failed": int(np.sum(~flown.ok)),
                "worst miss": checks[:, 0].max(),
                "worst excess": checks[:, 1].max(),
                "sampled 99": 1e3 * (np.quantile(totals, 0.99) - plan),
                "linear 99": 1e3 * (linear.dv99_km_s - plan),
                "applies": linear.applies,
            }
        )
    return rows


if __name__ == "__main__":
    show(measure())
