"""A target's goals as the scenario states them, whatever rows the loop solves for."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from gltgjax.core.programs import program
from gltgjax.formats.units import keyed
from gltgjax.targeting.quantities import KINDS
from gltgjax.targeting.target import Target


class Goal(NamedTuple):
    """One number of a goal. `achieved` has an entry for each flight, with angles in the turn of `wanted`."""

    name: str
    unit: str
    wanted: float
    achieved: np.ndarray

    @property
    def key(self) -> str:
        return keyed(self.name, self.unit)


def goals_of(target: Target, achieved: Mapping[str, Any]) -> Iterator[Goal]:
    """The goals, given `Target.achieved` of some flights on axis 0."""
    for name, kind in KINDS.items():
        if name in target.goals:
            wanted = np.ravel(np.asarray(target.goals[name]))
            found = np.reshape(achieved[name], (-1, len(wanted)))
            if kind.wraps:
                found = wanted + (found - wanted + np.pi) % (2 * np.pi) - np.pi
            yield from (
                Goal(row, kind.unit, *both) for row, *both in zip(kind.rows, wanted, found.T, strict=True)
            )


def goal_keys(target: Target) -> list[str]:
    return [goal.key for goal in goals_of(target, jax.device_get(target.goals))]


def stated_goals(target: Target, t: jax.Array, x: jax.Array) -> list[dict[str, Any]]:
    """Each goal's wanted value, and that of the state `x` at `t`."""
    goals = goals_of(target, jax.device_get(_achieved(target, t, x)))
    return [goal._asdict() | {"achieved": goal.achieved[0]} for goal in goals]


@program
def _achieved(target: Target, t: jax.Array, x: jax.Array) -> dict[str, jax.Array]:
    return target.achieved(t, x)
