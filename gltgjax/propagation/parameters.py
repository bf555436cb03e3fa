"""Forces whose parameters differ from sample to sample."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from gltgjax.core.backend import Array, xp
from gltgjax.forces.base import Force


class Deviations(eqx.Module):
    """What is added to the numbers of the arrays that `where(force)` picks, in their order."""

    values: Float[Array, "parameters *samples"]
    where: Callable[[Any], Any] = eqx.field(static=True)


def perturbed(force: Force, deviations: Deviations | None) -> Force:
    """The force that one sample flies under."""
    if deviations is None:
        return force
    leaves, structure = jax.tree.flatten(deviations.where(force))
    ends = np.cumsum([np.size(leaf) for leaf in leaves])
    if ends[-1] != len(deviations.values):
        raise ValueError(
            f"parameters picks {ends[-1]} numbers of the force but has {len(deviations.values)} sigmas"
        )
    parts = zip(leaves, xp.split(deviations.values, ends[:-1]), strict=True)
    changed = [leaf + part.reshape(np.shape(leaf)) for leaf, part in parts]
    return eqx.tree_at(deviations.where, force, jax.tree.unflatten(structure, changed))
