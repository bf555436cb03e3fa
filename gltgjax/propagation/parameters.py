"""Forces whose parameters differ from sample to sample."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from gltgjax.core.backend import Array, xp
from gltgjax.forces.base import Force
from gltgjax.forces.powered import Firing, engine_of, powered, unpowered


class Deviations(eqx.Module):
    """How the force on a sample differs from the nominal one.

    Attributes:
        values: What is added to the numbers of the arrays that `where(force)` picks, in their order. There
            are none without a `where`.
        firing: The sample's own, for a force that is powered.
    """

    values: Float[Array, "parameters *samples"]
    where: Callable[[Any], Any] | None = eqx.field(static=True)
    firing: Firing | None = None


def with_firing(deviations: Deviations | None, firing: Firing | None) -> Deviations | None:
    """The `deviations` of a batch with this `firing`, if there is one."""
    if firing is None:
        return deviations
    if deviations is None:
        return Deviations(np.zeros((0, 1)), None, firing)
    return Deviations(deviations.values, deviations.where, firing)


def perturbed(force: Force, deviations: Deviations | None) -> Force:
    """The force that one sample flies under."""
    if deviations is None:
        return force
    if deviations.firing is not None:
        force = powered(force, deviations.firing, engine_of(force).epoch)
    if (stated := deviations.where) is None:
        return force

    def where(force: Force) -> Any:
        return stated(unpowered(force))

    leaves, structure = jax.tree.flatten(where(force))
    ends = np.cumsum([np.size(leaf) for leaf in leaves])
    if ends[-1] != len(deviations.values):
        raise ValueError(
            f"parameters picks {ends[-1]} numbers of the force but has {len(deviations.values)} sigmas"
        )
    parts = zip(leaves, xp.split(deviations.values, ends[:-1]), strict=True)
    changed = [leaf + part.reshape(np.shape(leaf)) for leaf, part in parts]
    return eqx.tree_at(where, force, jax.tree.unflatten(structure, changed))
