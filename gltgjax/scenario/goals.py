"""A target's goals as the scenario states them, where the loop solves for other rows."""

from typing import Any

import jax
import numpy as np

from gltgjax.core.programs import program
from gltgjax.targeting.quantities import KINDS
from gltgjax.targeting.target import Target


def stated_goals(target: Target, t: jax.Array, x: jax.Array) -> list[dict[str, Any]]:
    """Each goal's wanted value, and that of the state `x` at `t`, with angles in the same turn."""
    achieved, goals = jax.device_get(_achieved(target, t, x)), []
    for name, kind in KINDS.items():
        if name in target.goals:
            wanted, found = np.ravel(np.asarray(target.goals[name])), np.ravel(achieved[name])
            if kind.wraps:
                found = wanted + (found - wanted + np.pi) % (2 * np.pi) - np.pi
            goals += [
                {"name": row, "unit": kind.unit, "wanted": aim, "achieved": value}
                for row, aim, value in zip(kind.rows, wanted, found, strict=True)
            ]
    return goals


@program
def _achieved(target: Target, t: jax.Array, x: jax.Array) -> dict[str, jax.Array]:
    return target.achieved(t, x)
