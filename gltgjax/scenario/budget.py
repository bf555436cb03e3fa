"""The delta-v budget of a mission and its spread at each target, by linear covariance and by Monte Carlo."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from gltgjax.core.status import Status
from gltgjax.dispersion.campaign import Campaign
from gltgjax.dispersion.linear import Linear, linear_burn_sizes
from gltgjax.dispersion.running import BATCH
from gltgjax.dispersion.statistics import LEVEL
from gltgjax.formats.units import END_KEYS, keyed
from gltgjax.results.details import Details, SampledEntries
from gltgjax.results.dispersion import (
    BurnDispersion,
    DeliveryEllipse,
    DeltaV,
    FlightDispersion,
    MeanAndSigma,
    OpenLoopDispersion,
    PropellantUse,
    TargetDispersion,
)
from gltgjax.results.nominal import FlybyGeometry, TargetResult
from gltgjax.results.summary import ReplayedBurn, ReplayedSample
from gltgjax.scenario.arrival import ellipse_of
from gltgjax.scenario.columns import (
    PLANE_KEYS,
    PROPELLANT,
    columns_of,
    first_row,
    named,
    open_loop_columns,
    prefixed,
)
from gltgjax.scenario.entry import ENTRY_KEYS, entry_dispersion, entry_errors, linear_entry
from gltgjax.scenario.orbits import ORBIT_KEYS, orbit_of, orbit_rms
from gltgjax.scenario.solution import Flights, Sampler
from gltgjax.scenario.statistics import (
    Columns,
    SampleStatistics,
    burn_keys,
    end_of_samples,
    spread_at,
)

_OPEN_LOOP_AMOUNTS = prefixed("open_loop", ["dv_total_km_s", PROPELLANT])


def dispersed(targets: Sequence[TargetResult], each_target: bool) -> Sequence[TargetResult]:
    """The targets that have a dispersion of their own. That of a lone flyby is its last burn's."""
    return targets if each_target or targets[-1].orbit else ()


def linear_budget(
    campaign: Campaign, targets: Sequence[TargetResult] = (), covariance: Linear | None = None
) -> FlightDispersion:
    """The budget by the campaign's linear `covariance`, with the dispersion at any `targets`."""
    linear, plan = jax.device_get((covariance or campaign.linear(), campaign.plan))
    sizes, burnt, applies = linear_burn_sizes(campaign.setup, campaign.pilot_totals)

    def shares(deviation: np.ndarray) -> dict[str, float]:
        total = np.sum(deviation**2) or 1.0
        return {name: np.sum(deviation[:, part] ** 2) / total for name, part in linear.sources.items()}

    def delta_v(size: np.ndarray) -> DeltaV:
        return DeltaV(dv_mean_km_s=size.mean(), dv_sigma_km_s=size.std(), dv99_km_s=np.quantile(size, LEVEL))

    def at_target(number: int, result: TargetResult) -> TargetDispersion:
        time, x = plan.target_times[number], plan.target_states[number, :, None]
        found = TargetDispersion(name=result.name)
        if flyby := result.b_plane:
            aim, plane = np.array([flyby.b_dot_t_km, flyby.b_dot_r_km, time]), linear.arrivals[number]
            found = found.replace(b_plane=ellipse_of(aim, plane @ plane.T, flyby.impact_radius_km))
        if not (orbit := result.orbit):
            return found
        rms = orbit_rms(campaign.problem.targets[number], time, x, linear.states[number])
        return found.replace(orbit={key: MeanAndSigma(mean=orbit[key], sigma=rms[key]) for key in rms})

    ellipses: list[DeliveryEllipse | None] = [None] * (len(sizes) + 1)  # uncorrected, then after each burn
    for k, plane in enumerate([] if linear.b_plane is None else linear.b_plane):
        if np.isfinite(linear.aims[k, 2]):
            ellipse = ellipse_of(linear.aims[k], plane @ plane.T, linear.impact_radii[k])
            ellipses[k] = ellipse.replace(shares=shares(plane[:2]))
    burns = [
        BurnDispersion(
            **dict(delta_v(size)), dv_rms_km_s=float(np.linalg.norm(dv)), b_plane=ellipse, shares=shares(dv)
        )
        for size, dv, ellipse in zip(sizes, linear.dv, ellipses[1:], strict=True)
    ]
    budget = FlightDispersion(
        **dict(delta_v(sizes.sum(axis=0))),
        maneuvers=burns,
        uncorrected_b_plane=ellipses[0],
        applies=bool(applies),
    )
    if burnt is not None and campaign.vehicle:
        dry = np.mean(burnt > campaign.vehicle.propellant)
        propellant = PropellantUse(mean_kg=burnt.mean(), sigma_kg=burnt.std(), share_dry=dry)
        budget = budget.replace(propellant99_kg=np.quantile(burnt, LEVEL), propellant=propellant)
    if not campaign.problem.target.rows:
        budget = budget.replace(end=spread_at(plan.state, linear.states[-1] @ linear.states[-1].T))
    if campaign.problem.target.is_entry:
        budget = budget.replace(entry=linear_entry(campaign.setup, linear.states[-1]))
    return budget.replace(targets=[at_target(*each) for each in enumerate(targets)])


def sampler_of(
    campaign: Campaign,
    names: list[str],
    targets: Sequence[TargetResult],
    each_target: bool,
    propellant: Callable[[float], float],
) -> Sampler:
    """The Monte Carlo of the burns `names`, with columns for `each_target` or else for the last alone.

    `propellant` gives the mass that a delta-v takes, for samples that have no mass of their own.
    """
    mission = _SampledMission(campaign, names, targets, each_target, propellant)
    # Like a B-plane, a goal in open loop counts even if the same sample failed under guidance.
    of_all = mission.b_planes() | mission.open_loop_goals()
    return Sampler(
        mission.flights,
        BATCH,
        len(names),
        mission.groups() | of_all,
        mission.conclude,
        mission.replay,
        mission.derived,
        of_all.keys(),
        mission.amounts,
    )


class _SampledMission:
    """The columns of a mission's samples, and the statistics that are concluded from them.

    Burns and targets count from 1 here, as they do in the names of the columns.
    """

    def __init__(
        self,
        campaign: Campaign,
        names: list[str],
        targets: Sequence[TargetResult],
        each_target: bool,
        propellant: Callable[[float], float],
    ) -> None:
        self.campaign, self.problem, self.plan = campaign, campaign.problem, jax.device_get(campaign.plan)
        self.names, self.targets, self.each_target, self.propellant = names, targets, each_target, propellant
        self.shown = dispersed(targets, each_target)
        phases = self.problem.phases()
        self.flybys = [targets[phase.targets[-1]].flyby for phase in phases for _ in phase.burns]  # by burn
        self.amounts = [PROPELLANT] if campaign.vehicle else []
        self.amounts += _OPEN_LOOP_AMOUNTS if campaign.is_guided else []

    def groups(self) -> dict[str, list[str]]:
        """The columns whose moments are of the samples that did not fail.

        Each goal and each figure of an orbit is a group of its own, as a hyperbola lacks some.
        """
        groups = {key: [key] for key in _goal_keys(self.targets[-1])} or {"end": END_KEYS}
        groups |= {f"dv{k}": burn_keys(k) for k in range(1, len(self.names) + 1)}
        for n, target in enumerate(self.shown, 1):
            keys = [*_goal_keys(target), *(ORBIT_KEYS if target.orbit else ())]
            groups |= {key: [key] for key in prefixed(f"target{n}", keys)}
        if self.problem.target.is_entry:
            groups["entry"] = prefixed("entry", ENTRY_KEYS)
        return groups

    def b_planes(self) -> dict[str, list[str]]:
        names = [f"after{k}" for k, flyby in enumerate(self.flybys, 1) if flyby]
        names += [f"target{n}" for n, target in enumerate(self.shown, 1) if target.b_plane]
        return {name: prefixed(name, PLANE_KEYS) for name in names}

    def open_loop_goals(self) -> dict[str, list[str]]:
        targets = enumerate(self.targets if self.campaign.is_guided else (), 1)
        return {
            key: [key]
            for n, target in targets
            for key in prefixed(f"open_loop_target{n}", _goal_keys(target))
        }

    def flights(self, seed: int) -> Flights:
        fly = self.campaign.sampler(seed)
        unguided = self.campaign.in_open_loop().sampler(seed) if self.campaign.is_guided else None

        def columns(samples: range, progress: Callable[[int], None] | None) -> Columns:
            closed = columns_of(fly(samples, progress), self.campaign, self.targets, self.each_target)
            opened = open_loop_columns(unguided(samples), self.problem.targets) if unguided else {}
            return {**closed, **opened}

        return columns

    def replay(self, sample: int, seed: int) -> ReplayedSample:
        flown = jax.device_get(self.campaign.replay(sample, seed))
        burns = [
            ReplayedBurn(
                name=name,
                at_s=flown.times[0, k],
                state=flown.states[0, k],
                estimate=flown.estimates[0, k],
                commanded_km_s=flown.commanded[0, k],
                dv_km_s=flown.dv[0, k],
            )
            for k, name in enumerate(self.names)
        ]
        columns = first_row(columns_of(flown, self.campaign, self.targets, self.each_target))
        return ReplayedSample(sample=sample, seed=seed, maneuvers=burns, **columns)

    def derived(self, columns: Columns) -> Columns:
        """Those that format 1 does not store: a lone target's own, and the errors of an entry.

        Impulses that an earlier release stored have no propellant either.
        """
        target, plan, found = self.problem.target, self.plan, dict[str, Any]()
        x = np.stack([columns[key] for key in END_KEYS])
        if self.amounts and PROPELLANT not in columns:
            burnt = list(map(self.propellant, columns["dv_total_km_s"]))
            found[PROPELLANT] = np.where(columns["ok"], burnt, np.nan)
        if self.shown and not self.each_target:
            lone = orbit_of(target, plan.target_times[0], x)
            lone |= {key: columns[key] for key in _goal_keys(self.targets[0])}
            lone |= {key: columns.get(f"after{len(self.names)}_{key}", np.nan * x[0]) for key in PLANE_KEYS}
            found |= {f"target1_{key}": column for key, column in lone.items()}
        if target.is_entry:
            errors = entry_errors(target, (plan.end_time, plan.state), columns["end_s"], x)
            found |= {f"entry_{key}": column for key, column in errors.items()}
        return found

    def conclude(self, found: SampleStatistics) -> tuple[FlightDispersion, Details]:
        total = found.total.result()
        budget = FlightDispersion(
            **dict(total),
            maneuvers=[self._burn(found, k) for k in range(1, len(self.names) + 1)],
            propellant99_kg=self.propellant(total.dv99_km_s or 0.0),
            goals=_spreads(found, _goal_keys(self.targets[-1])) or None,
            targets=[_at_target(found, f"target{n}", target) for n, target in enumerate(self.shown, 1)],
            open_loop=self._open_loop(found) if self.campaign.is_guided else None,
        )
        details = self._clouds(found)
        if self.amounts:
            mean, sigma, most, interval = found.amounts[PROPELLANT].figures()
            dry = found.failures[Status.OUT_OF_PROPELLANT.name.lower()] / found.samples
            use = PropellantUse(mean_kg=mean, sigma_kg=sigma, share_dry=dry, interval_kg=interval)
            budget = budget.replace(propellant99_kg=most, propellant=use)
        if not budget.goals:
            end, offsets = end_of_samples(self.plan.state, found)
            budget, details = budget.replace(end=end), details.replace(end_rtn_km=offsets)
        if entries := found.moments.get("entry"):
            budget = budget.replace(entry=entry_dispersion(entries.mean, entries.covariance))
            columns = named(found.first_rows["entry"], ENTRY_KEYS)
            details = details.replace(entries=SampledEntries(**columns))
        return budget, details

    def _burn(self, found: SampleStatistics, k: int) -> BurnDispersion:
        sizes, vectors = found.burns[k - 1], found.moments[f"dv{k}"]
        square = np.trace(vectors.covariance) + np.sum((vectors.mean - self.plan.dv[k - 1]) ** 2)
        ellipse = _ellipse(found, f"after{k}", self.flybys[k - 1])
        return BurnDispersion(
            **dict(sizes.result()), dv_rms_km_s=np.sqrt(max(square, 0)), b_plane=ellipse, made=sizes.made
        )

    def _open_loop(self, found: SampleStatistics) -> OpenLoopDispersion:
        dv, burnt = (found.amounts[key] for key in _OPEN_LOOP_AMOUNTS)
        _, _, most, _ = burnt.figures()
        goals = [
            _spreads(found, _goal_keys(target), f"open_loop_target{n}_")
            for n, target in enumerate(self.targets, 1)
        ]
        return OpenLoopDispersion(
            **dict(dv.result()),
            failed=found.samples - dv.count,
            propellant99_kg=most,
            goals=goals,
        )

    def _clouds(self, found: SampleStatistics) -> Details:
        """The histograms, and the first samples in each B-plane and each orbit."""
        rows, none = found.first_rows, np.zeros((0, 2))
        planes = [rows[f"after{k}"][:, :2] if flyby else none for k, flyby in enumerate(self.flybys, 1)]
        apsides = [
            np.hstack([rows[key] for key in prefixed(f"target{n}", ORBIT_KEYS[:2])]) if target.orbit else none
            for n, target in enumerate(self.shown, 1)
        ]
        return Details(
            histograms=found.histograms(), b_plane_km=planes if any(self.flybys) else (), apsides_km=apsides
        )


def _goal_keys(target: TargetResult) -> list[str]:
    return [keyed(goal.name, goal.unit) for goal in target.goals]


def _spreads(found: SampleStatistics, keys: Sequence[str], prefix: str = "") -> dict[str, MeanAndSigma]:
    return {key: found.spread(prefix + key) for key in keys}


def _ellipse(found: SampleStatistics, group: str, flyby: FlybyGeometry | None) -> DeliveryEllipse | None:
    if not flyby:
        return None
    moments = found.moments[group]
    return ellipse_of(moments.mean, moments.covariance, flyby.impact_radius_km).replace(samples=moments.count)


def _at_target(found: SampleStatistics, group: str, target: TargetResult) -> TargetDispersion:
    return TargetDispersion(
        name=target.name,
        b_plane=_ellipse(found, group, target.b_plane),
        orbit=_spreads(found, ORBIT_KEYS, f"{group}_") if target.orbit else None,
        goals=_spreads(found, _goal_keys(target), f"{group}_"),
    )
