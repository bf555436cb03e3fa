"""The delta-v budget of a mission and its spread at each target, by linear covariance and by Monte Carlo."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from gltgjax.dispersion.campaign import Campaign
from gltgjax.dispersion.linear import Linear, linear_burn_sizes
from gltgjax.dispersion.statistics import LEVEL
from gltgjax.formats.units import END_KEYS, keyed
from gltgjax.scenario.arrival import ellipse_of
from gltgjax.scenario.columns import PLANE_KEYS, columns_of, first_row, prefixed
from gltgjax.scenario.orbits import ORBIT_KEYS, orbit_of, orbit_rms
from gltgjax.scenario.results import (
    Budget,
    BurnDispersion,
    DeltaV,
    Ellipse,
    Replay,
    ReplayedBurn,
    TargetDispersion,
    TargetResult,
)
from gltgjax.scenario.solution import BLOCK, Flights, Sampler
from gltgjax.scenario.statistics import (
    Columns,
    SampleStatistics,
    burn_keys,
    end_of_samples,
    spread_at,
)


def dispersed(targets: Sequence[TargetResult], each_target: bool) -> Sequence[TargetResult]:
    """The targets that have a dispersion of their own. That of a lone flyby is its last burn's."""
    return targets if each_target or targets[-1].orbit else ()


def linear_budget(
    campaign: Campaign, targets: Sequence[TargetResult] = (), covariance: Linear | None = None
) -> Budget:
    """The budget by the campaign's linear `covariance`, with the dispersion at any `targets`."""
    linear, plan = jax.device_get((covariance or campaign.linear(), campaign.plan))
    sizes, applies = linear_burn_sizes(campaign.setup, linear, campaign.pilot_totals)

    def shares(deviation: np.ndarray) -> dict[str, float]:
        total = np.sum(deviation**2) or 1.0
        return {name: np.sum(deviation[:, part] ** 2) / total for name, part in linear.sources.items()}

    def delta_v(size: np.ndarray) -> DeltaV:
        return DeltaV(size.mean(), size.std(), np.quantile(size, LEVEL))

    def at_target(number: int, result: TargetResult) -> TargetDispersion:
        time, x = plan.target_times[number], plan.target_states[number, :, None]
        if (flyby := result.flyby) and not result.orbit:
            aim, plane = np.array([flyby.b_dot_t_km, flyby.b_dot_r_km, time]), linear.arrivals[number]
            return TargetDispersion(result.name, ellipse_of(aim, plane @ plane.T, flyby.impact_radius_km))
        assert result.orbit is not None
        rms = orbit_rms(campaign.problem.targets[number], time, x, linear.states[number])
        return TargetDispersion(
            result.name, orbit={key: {"mean": result.orbit[key], "sigma": rms[key]} for key in rms}
        )

    ellipses: list[Ellipse | None] = [None] * (len(sizes) + 1)  # uncorrected, then after each burn
    for k, plane in enumerate([] if linear.b_plane is None else linear.b_plane):
        if np.isfinite(linear.aims[k, 2]):
            ellipse = ellipse_of(linear.aims[k], plane @ plane.T, linear.impact_radii[k])
            ellipses[k] = ellipse._replace(shares=shares(plane[:2]))
    burns = [
        BurnDispersion(delta_v(size), float(np.linalg.norm(dv)), ellipse, shares(dv))
        for size, dv, ellipse in zip(sizes, linear.dv, ellipses[1:], strict=True)
    ]
    budget = Budget(delta_v(sizes.sum(axis=0)), burns, ellipses[0], applies=applies)
    if not campaign.problem.target.rows:
        budget = budget._replace(end=spread_at(plan.state, linear.states[-1] @ linear.states[-1].T))
    return budget._replace(targets=[at_target(*each) for each in enumerate(targets)] or None)


def sampler_of(
    campaign: Campaign,
    names: list[str],
    targets: Sequence[TargetResult],
    each_target: bool,
    propellant: Callable[[float], float],
) -> Sampler:
    """The Monte Carlo of the burns `names`, with columns for `each_target` or else for the last alone.

    `propellant` gives the mass that a delta-v takes.
    """
    problem, plan, numbers = campaign.problem, jax.device_get(campaign.plan), range(1, len(names) + 1)
    flybys = [targets[phase.targets[-1]].flyby for phase in problem.phases() for _ in phase.burns]
    stated = [[keyed(goal.name, goal.unit) for goal in target.goals or ()] for target in targets]
    # Each goal and each figure of an orbit is a group of its own, as a hyperbola lacks some.
    groups = {key: [key] for key in stated[-1]} if stated[-1] else {"end": END_KEYS}
    groups |= {f"dv{k}": burn_keys(k) for k in numbers}
    b_planes = {f"after{k}": prefixed(f"after{k}", PLANE_KEYS) for k in numbers if flybys[k - 1]}
    shown = list(zip(dispersed(targets, each_target), stated, strict=False))
    for n, (target, goals) in enumerate(shown, 1):
        own = [*goals, *(ORBIT_KEYS if target.orbit else ())]
        groups |= {key: [key] for key in prefixed(f"target{n}", own)}
        b_planes |= {} if target.orbit else {f"target{n}": prefixed(f"target{n}", PLANE_KEYS)}

    def flights(seed: int) -> Flights:
        fly = campaign.sampler(seed)
        return lambda samples, progress: columns_of(fly(samples, progress), campaign, targets, each_target)

    def lone_target(columns: Columns) -> Columns:
        """Its own columns, which format 1 does not store."""
        own = orbit_of(problem.target, plan.target_times[0], np.stack([columns[key] for key in END_KEYS]))
        return {
            f"target1_{key}": column for key, column in (own | {k: columns[k] for k in stated[0]}).items()
        }

    def conclude(found: SampleStatistics) -> tuple[Budget, dict[str, Any]]:
        def ellipse(group: str, flyby: Any) -> Ellipse | None:
            if not flyby:
                return None
            moments = found.moments[group]
            gaussian = ellipse_of(moments.mean, moments.covariance, flyby.impact_radius_km)
            return gaussian._replace(samples=moments.count)

        def spreads(keys: Sequence[str], prefix: str = "") -> dict[str, dict[str, float]]:
            return {key: found.spread(prefix + key) for key in keys}

        def at_target(name: str, target: TargetResult, goals: list[str]) -> TargetDispersion:
            orbit = spreads(ORBIT_KEYS, f"{name}_") if target.orbit else None
            plane = None if orbit else ellipse(name, target.flyby)
            return TargetDispersion(target.name, plane, orbit, spreads(goals, f"{name}_"))

        burns = []
        for k, burn, planned, flyby in zip(numbers, found.burns, plan.dv, flybys, strict=True):
            vectors = found.moments[f"dv{k}"]
            rms = np.sqrt(max(np.trace(vectors.covariance) + np.sum((vectors.mean - planned) ** 2), 0))
            burns.append(BurnDispersion(burn.result(), rms, ellipse(f"after{k}", flyby), made=burn.made))
        total = found.total.result()
        budget = Budget(total, burns, None, propellant(total.dv99_km_s))
        plots: dict[str, Any] = {"histograms": found.histograms()}
        if any(flybys):
            plots["b_plane_km"] = [
                found.first_rows[f"after{k}"][:, :2] if flybys[k - 1] else [] for k in numbers
            ]
        if stated[-1]:
            budget = budget._replace(goals=spreads(stated[-1]))
        else:
            end, plots["end_rtn_km"] = end_of_samples(plan.state, found)
            budget = budget._replace(end=end)
        if shown:
            budget = budget._replace(
                targets=[at_target(f"target{n}", *own) for n, own in enumerate(shown, 1)]
            )
            plots["apsides_km"] = [
                np.hstack([found.first_rows[key] for key in prefixed(f"target{n}", ORBIT_KEYS[:2])])
                if target.orbit
                else []
                for n, target in enumerate(targets, 1)
            ]
        return budget, plots

    def replay(sample: int, seed: int) -> Replay:
        flown = campaign.replay(sample, seed)
        parts = (flown.times, flown.states, flown.estimates, flown.commanded, flown.dv)
        burns = [ReplayedBurn._make([name, *(part[0, k] for part in parts)]) for k, name in enumerate(names)]
        return Replay(sample, seed, first_row(columns_of(flown, campaign, targets, each_target)), burns)

    derived = lone_target if shown and not each_target else None
    return Sampler(flights, BLOCK, len(names), groups | b_planes, conclude, replay, derived, b_planes.keys())
