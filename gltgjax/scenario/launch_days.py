"""A scenario on other launch days: the same arrival, from an injection that is aimed anew."""

import dataclasses
from typing import Any, TypeVar

import jax
import numpy as np

from gltgjax.formats.table import TomlTable
from gltgjax.scenario.schema.scenario import Initial
from gltgjax.scenario.source import Source

T = TypeVar("T", bound=TomlTable)

_TIMES = ("from_s", "at_s", "window_s", "vary_s", "periapsis_time_s", "within_s")
_OF_TRACKING = ("from_s", "to_s", "times_s", "intervals_s")


def launched_later(source: Source, delay: float, halfway: float) -> Source:
    """The scenario with what comes after `halfway` brought forward by a `delay`, so that it keeps its date.

    Both are in seconds. What comes earlier keeps its time after launch, unless it is stated as an epoch.
    """

    def moved(table: T) -> T:
        times = {key: getattr(table, key, None) for key in _TIMES}
        late = {key: own for key, own in times.items() if min(jax.tree.leaves(own), default=0.0) > halfway}
        return table.model_copy(update=jax.tree.map(lambda time: time - delay, late))

    def rescheduled(table: T) -> T:
        times = {key: getattr(table, key) for key in _OF_TRACKING}
        return table.model_copy(
            update=jax.tree.map(lambda time: max(time - delay, halfway) if time > halfway else time, times)
        )

    scenario = source.scenario
    tables: dict[str, Any] = {
        key: list(map(moved, getattr(scenario, key))) for key in ("legs", "maneuvers", "targets")
    }
    if navigation := scenario.navigation:
        tables["navigation"] = navigation.model_copy(
            update={"tracking": list(map(rescheduled, navigation.tracking))}
        )
    tables["target"] = scenario.target and moved(scenario.target)
    return dataclasses.replace(source, scenario=scenario.model_copy(update=tables))


def starting_at(source: Source, epoch: float, center: str, x: np.ndarray) -> Source:
    """The scenario with another initial state."""
    state = {"position_km": x[:3].tolist(), "velocity_km_s": x[3:].tolist()}
    initial = Initial.model_validate({"epoch_tdb_s": float(epoch), "center": center, **state})
    return dataclasses.replace(source, scenario=source.scenario.model_copy(update={"initial": initial}))
