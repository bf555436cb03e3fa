"""The columns in which the samples of a Monte Carlo are stored."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from gltgjax.core.status import Status
from gltgjax.dispersion.campaign import Campaign
from gltgjax.dispersion.samples import Samples
from gltgjax.formats.units import END_KEYS, START_KEYS, keyed
from gltgjax.scenario.arrival import goals_of
from gltgjax.scenario.orbits import orbit_of
from gltgjax.scenario.results import TargetResult
from gltgjax.scenario.statistics import Columns, burn_keys

PLANE_KEYS = ("b_dot_t_km", "b_dot_r_km", "periapsis_time_s")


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
    return columns


def columns_of(
    samples: Samples, campaign: Campaign, targets: Sequence[TargetResult], each_target: bool
) -> Columns:
    """One row for each sample, as stored."""
    problem, times = campaign.problem, np.asarray(campaign.plan.target_times)
    columns = burn_columns(samples)
    columns |= {
        keyed(goal.name, goal.unit): goal.achieved for goal in goals_of(problem.target, samples.achieved)
    }
    columns |= {"end_s": np.asarray(samples.end_time)} | named(samples.state, END_KEYS)
    for n, (target, arrival) in enumerate(
        zip(problem.targets, samples.arrivals, strict=True) if each_target else ()
    ):
        own: dict[str, Any] = {"at_s": arrival.time}
        if targets[n].orbit or arrival.b_plane is None:
            own |= orbit_of(target, times[n], arrival.state.T)
        else:
            own |= named(arrival.b_plane, PLANE_KEYS)
        own |= {keyed(goal.name, goal.unit): goal.achieved for goal in goals_of(target, arrival.achieved)}
        columns |= dict(zip(prefixed(f"target{n + 1}", own), own.values(), strict=True))
    return columns | {"adaptive": np.asarray(samples.adaptive)}


def prefixed(prefix: str, keys: Any) -> list[str]:
    return [f"{prefix}_{key}" for key in keys]
