"""The global part of the search: the GLTG loop from many starts at once, on conics."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gltgjax.core.programs import program
from gltgjax.core.status import Status
from gltgjax.forces.gravity import ZonalGravity
from gltgjax.targeting.conics import conic_coaster
from gltgjax.targeting.controls import Controls, split
from gltgjax.targeting.descent import descend
from gltgjax.targeting.householder import length
from gltgjax.targeting.model import Model
from gltgjax.targeting.step import Point

STARTS_PER_BURN = 128
CANDIDATES = 6

_CHUNK = 64
_PASSES = 100
_PRECISION = 1e-5
_ALIKE = 0.1  # scaled distance within which two results count as one


class Candidates(NamedTuple):
    """Guesses for the full force, best first. `totals` is infinite for those that did not meet the target."""

    controls: Float[Array, "candidates controls"]
    totals: Float[Array, " candidates"]


def rank(point: Point, sound: Array) -> Array:
    """Lower is better: sound points by delta-v, then others that meet the goals, then the rest by miss."""
    squashed = point.total / (point.total + 1)
    miss = length(point.residual)
    score = jnp.where(point.worst <= 1, jnp.where(sound, 0, 1) + squashed, 2 + miss)
    return jnp.where((point.status == Status.OK) & jnp.isfinite(score), score, jnp.inf)


@program
def explore(model: Model, starts: Float[Array, "starts controls"]) -> Candidates:
    """The best distinct local minima from `starts`, for a model whose force is a point mass."""
    gravity, limits = model.problem.force, model.limits
    assert isinstance(gravity, ZonalGravity)
    coaster, tolerances = conic_coaster(gravity), model.goals.tolerances / model.row_units

    def evaluate(controls: Controls) -> Point:
        return model.evaluate(controls, coaster)._replace(kept=None)

    def from_start(start: Controls) -> Point:
        return descend(evaluate, limits, start, tolerances, passes=_PASSES, precision=_PRECISION).best

    found = jax.lax.map(from_start, starts, batch_size=_CHUNK)
    sound = (found.flaw == Status.OK) & (found.status == Status.OK) & (found.worst <= 1)
    totals = jax.vmap(lambda point: point.total)(found)
    scores = jax.vmap(rank)(found, sound)
    moments, dv = jax.vmap(split)(found.controls)

    def pick(scores: Array, _: None) -> tuple[Array, Candidates]:
        best = jnp.argmin(scores)
        made = jnp.append(length(dv[best]) > 0, False)
        apart = length(jnp.where(made, (moments - moments[best]) / found.paces[best], 0.0))
        apart += length(dv - dv[best]).sum(axis=1) / (totals[best] + 1e-12 * found.speed[best])
        total = jnp.where(sound[best] & jnp.isfinite(scores[best]), totals[best], jnp.inf)
        return jnp.where(apart > _ALIKE, scores, jnp.inf), Candidates(found.controls[best], total)

    return jax.lax.scan(pick, scores, length=CANDIDATES)[1]
