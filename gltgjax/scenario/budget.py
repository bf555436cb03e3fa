"""The delta-v budget of a mission, by linear covariance and by Monte Carlo."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gltgjax.formats.units import END_KEYS, keyed
from gltgjax.propagation.devices import chunk_size
from gltgjax.scenario.arrival import Arrival, ellipse_of, goals_of
from gltgjax.scenario.results import Budget, BurnDispersion, DeltaV, Ellipse, Replay, ReplayedBurn
from gltgjax.scenario.solution import Flights, Sampler, first_columns, first_row, named
from gltgjax.scenario.statistics import Columns, SampleStatistics, burn_keys, sigmas
from gltgjax.targeting.target import Target
from gltgjax.uncertainty.campaign import Campaign, linear_burn_sizes
from gltgjax.uncertainty.meshing import BATCH
from gltgjax.uncertainty.samples import Samples
from gltgjax.uncertainty.statistics import LEVEL

_BATCHES_A_BLOCK = 4


def linear_budget(campaign: Campaign) -> Budget:
    """The budget by linear covariance."""
    linear = jax.device_get(campaign.linear())
    sizes, applies = linear_burn_sizes(campaign, linear)

    def shares(deviation: np.ndarray) -> dict[str, float]:
        total = np.sum(deviation**2) or 1.0
        return {name: np.sum(deviation[:, part] ** 2) / total for name, part in linear.sources.items()}

    def delta_v(size: np.ndarray) -> DeltaV:
        return DeltaV(size.mean(), size.std(), np.quantile(size, LEVEL))

    ellipses: list[Ellipse | None] = [None] * (len(sizes) + 1)  # uncorrected, then after each burn
    for k, plane in enumerate([] if linear.b_plane is None else linear.b_plane):
        ellipse = ellipse_of(linear.aim, plane @ plane.T, linear.impact_radius)
        ellipses[k] = ellipse._replace(shares=shares(plane[:2]))
    burns = [
        BurnDispersion(delta_v(size), float(np.linalg.norm(dv)), ellipse, shares(dv))
        for size, dv, ellipse in zip(sizes, linear.dv, ellipses[1:], strict=True)
    ]
    return Budget(delta_v(sizes.sum(axis=0)), burns, ellipses[0], applies=applies)


def sampler_of(
    campaign: Campaign, names: list[str], arrival: Arrival, propellant: Callable[[float], float]
) -> Sampler:
    """The Monte Carlo of the burns `names`. `propellant` gives the mass that a delta-v takes."""
    target, flyby, numbers = campaign.problem.target, arrival.flyby, range(1, len(names) + 1)
    groups = {"goals": [keyed(goal.name, goal.unit) for goal in arrival.goals]}
    groups |= {f"dv{k}": burn_keys(k) for k in numbers}
    groups |= {f"after{k}": _plane_keys(k) for k in numbers if flyby}

    def flights(seed: int) -> Flights:
        fly = campaign.sampler(seed)
        return lambda samples, progress: _columns(fly(samples, progress), target)

    def conclude(found: SampleStatistics) -> tuple[Budget, dict[str, Any]]:
        burns = []
        for k, burn, planned in zip(numbers, found.burns, np.asarray(campaign.plan.dv), strict=True):
            vectors, ellipse = found.moments[f"dv{k}"], None
            square = np.trace(vectors.covariance) + np.sum((vectors.mean - planned) ** 2)
            if flyby:
                plane = found.moments[f"after{k}"]
                ellipse = ellipse_of(plane.mean, plane.covariance, flyby.impact_radius_km)
            burns.append(BurnDispersion(burn.result(), np.sqrt(max(square, 0)), ellipse, made=burn.made))
        total, achieved = found.total.result(), found.moments["goals"]
        each = zip(groups["goals"], achieved.mean, sigmas(achieved.covariance), strict=True)
        goals = {key: {"mean": mean, "sigma": sigma} for key, mean, sigma in each}
        histograms = {"total": found.total.histogram(), "maneuvers": [b.histogram() for b in found.burns]}
        plots: dict[str, Any] = {"histograms": histograms}
        if flyby:
            plots["b_plane_km"] = [found.first_rows[f"after{k}"][:, :2] for k in numbers]
        return Budget(total, burns, None, propellant(total.dv99_km_s), goals), plots

    def replay(sample: int, seed: int) -> Replay:
        flown = campaign.replay(sample, seed)
        parts = (flown.times, flown.states, flown.estimates, flown.commanded, flown.dv)
        burns = [ReplayedBurn._make([name, *(part[0, k] for part in parts)]) for k, name in enumerate(names)]
        return Replay(sample, seed, first_row(_columns(flown, target)), burns)

    return Sampler(flights, _BATCHES_A_BLOCK * chunk_size(BATCH), len(names), groups, conclude, replay)


def _plane_keys(burn: int) -> list[str]:
    return [f"after{burn}_{key}" for key in ("b_dot_t_km", "b_dot_r_km", "periapsis_time_s")]


def _columns(samples: Samples, target: Target) -> Columns:
    """One row for each sample, as stored."""
    columns = first_columns(samples.status, samples.x0, np.linalg.norm(samples.dv, axis=2).sum(axis=1))
    for k in range(samples.dv.shape[1]):
        columns |= named(samples.dv[:, k], burn_keys(k + 1))
        columns[f"dv{k + 1}_at_s"] = np.asarray(samples.times[:, k])
        if samples.b_plane is not None:
            columns |= named(samples.b_plane[:, k], _plane_keys(k + 1))
    columns |= {keyed(goal.name, goal.unit): goal.achieved for goal in goals_of(target, samples.achieved)}
    columns |= {"end_s": np.asarray(samples.end_time)} | named(samples.state, END_KEYS)
    return columns | {"adaptive": np.asarray(samples.adaptive)}
