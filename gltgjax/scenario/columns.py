"""The columns in which the samples of a Monte Carlo are stored."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from gltgjax.core.status import Status
from gltgjax.dispersion.campaign import Campaign
from gltgjax.dispersion.samples import Samples
from gltgjax.dispersion.simulate import Fired
from gltgjax.formats.units import END_KEYS, START_KEYS
from gltgjax.goals.target import Target
from gltgjax.results.nominal import TargetResult
from gltgjax.scenario.arrival import goal_columns
from gltgjax.scenario.orbits import orbit_of
from gltgjax.scenario.statistics import Columns, burn_keys

PLANE_KEYS = ("b_dot_t_km", "b_dot_r_km", "periapsis_time_s")
PROPELLANT = "propellant_kg"

_MOST_SEGMENTS = 8  # of a burn whose segments are stored


def first_columns(status: Any, x0: Any, dv_total: Any = None) -> dict[str, np.ndarray]:
    """The columns that every sample has."""
    ok = np.asarray(status) == Status.OK
    return {
        "ok": ok,
        "status": Status.names(status),
        **named(x0, START_KEYS),
        "dv_total_km_s": np.where(ok, 0.0, np.nan) if dv_total is None else dv_total,
    }


def named(rows: Any, keys: Iterable[str]) -> dict[str, Any]:
    """The columns of an array under their keys."""
    return dict(zip(keys, np.asarray(rows).T, strict=True))


def first_row(columns: Columns) -> dict[str, Any]:
    return {key: column[0] for key, column in columns.items()}


def burn_columns(samples: Samples) -> dict[str, np.ndarray]:
    """The columns that need no knowledge of the targets."""
    columns = first_columns(samples.status, samples.x0, np.linalg.norm(samples.dv, axis=2).sum(axis=1))
    for k in range(samples.dv.shape[1]):
        columns |= named(samples.dv[:, k], burn_keys(k + 1))
        columns[f"dv{k + 1}_at_s"] = np.asarray(samples.times[:, k])
        if samples.b_plane is not None and samples.arrivals[samples.aimed_at[k]].b_plane is not None:
            columns |= named(samples.b_plane[:, k], prefixed(f"after{k + 1}", PLANE_KEYS))
    return columns | _vehicle_columns(samples)


def _vehicle_columns(samples: Samples) -> dict[str, np.ndarray]:
    if samples.masses is None or (propellant := samples.propellant) is None:
        return {}
    masses = np.asarray(samples.masses)
    columns = {PROPELLANT: np.where(samples.ok, propellant, np.nan), "mass0_kg": masses[:, 0]}
    for k, fired in enumerate(samples.firings, 1):
        own = {"mass_kg": masses[:, k]} | (_firing_columns(fired) if fired else {})
        columns |= {f"dv{k}_{key}": column for key, column in own.items()}
    return columns


def _firing_columns(fired: Fired) -> dict[str, np.ndarray]:
    """All that is needed to fly a finite burn again. Low thrust has too many segments for that."""
    columns = {"ignition_s": fired.times[:, 0], "cutoff_s": fired.times[:, -1], "isp_s": fired.isp}
    count = fired.thrusts.shape[1]
    for n in range(1, count + 1) if count <= _MOST_SEGMENTS else ():
        columns[f"segment{n}_end_s"] = fired.times[:, n]
        columns |= named(fired.thrusts[:, n - 1], [f"segment{n}_thrust{axis}_n" for axis in "123"])
    return columns


def open_loop_columns(samples: Samples, targets: Sequence[Target]) -> Columns:
    """What the same samples cost and achieve without guidance; NaN where they fail."""
    own: dict[str, Any] = {
        "dv_total_km_s": np.linalg.norm(samples.dv, axis=2).sum(axis=1),
        PROPELLANT: samples.propellant,
    }
    for n, (target, arrival) in enumerate(zip(targets, samples.arrivals, strict=True), 1):
        own |= {f"target{n}_{key}": column for key, column in goal_columns(target, arrival.achieved).items()}
    columns = {key: np.where(samples.ok, column, np.nan) for key, column in own.items()}
    return {
        f"open_loop_{key}": column
        for key, column in (columns | {"status": Status.names(samples.status)}).items()
    }


def columns_of(
    samples: Samples, campaign: Campaign, targets: Sequence[TargetResult], each_target: bool
) -> Columns:
    """One row for each sample, as stored."""
    problem, times = campaign.problem, np.asarray(campaign.plan.target_times)
    columns = burn_columns(samples)
    columns |= goal_columns(problem.target, samples.achieved)
    columns |= {"end_s": np.asarray(samples.end_time)} | named(samples.state, END_KEYS)
    for n, (target, arrival) in enumerate(
        zip(problem.targets, samples.arrivals, strict=True) if each_target else ()
    ):
        own: dict[str, Any] = {"at_s": arrival.time}
        if targets[n].orbit or arrival.b_plane is None:
            own |= orbit_of(target, times[n], arrival.state.T)
        if arrival.b_plane is not None and not (targets[n].orbit and target.is_flyby):
            own |= named(arrival.b_plane, PLANE_KEYS)
        own |= goal_columns(target, arrival.achieved)
        columns |= dict(zip(prefixed(f"target{n + 1}", own), own.values(), strict=True))
    return columns | {"adaptive": np.asarray(samples.adaptive)}


def prefixed(prefix: str, keys: Any) -> list[str]:
    return [f"{prefix}_{key}" for key in keys]
