"""A quick flight of a few pilot samples in step with one another, to learn where steps must be short."""

from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from gltgjax.core.programs import program
from gltgjax.core.vectors import Scalar, norm
from gltgjax.forces.base import Force
from gltgjax.forces.legs import center_shift, leg_at, on_leg
from gltgjax.propagation.batch.kernel import Fleet, States
from gltgjax.propagation.batch.table import divide

SCOUT_TOL = 1e-11
_TRIES = 1024

_METHOD = diffrax.Dopri8.tableau
_STAGES = len(_METHOD.b_sol)
_NODES = np.append(0.0, _METHOD.c)
_COUPLING = np.array([np.pad(row, (0, _STAGES - len(row))) for row in [np.zeros(0), *_METHOD.a_lower]])


class Survey(NamedTuple):
    """How far the pilots have come, and what they have met.

    Attributes:
        flying: The pilots that still count. One drops out when it is not finite, or falls into a
            body while others do not.
        path: The integrals of each one's speed and of its acceleration's size.
        edges: Whether the pilots, or samples a little outside their spread, meet a rough force's edge.
        log: For each of the `count` latest steps, its middle and the length that it should have had.
    """

    x: States
    time: Scalar
    h: Scalar
    flying: Bool[Array, " pilots"]
    path: Float[Array, "2 pilots"]
    edges: Bool[Array, ""]
    log: Float[Array, "tries 2"]
    count: Array

    @classmethod
    def start(cls, x: np.ndarray, time: float) -> "Survey":
        flying, path = np.isfinite(x).all(axis=0), np.zeros((2, x.shape[1]))
        log = np.zeros((_TRIES, 2))
        return cls(x, np.float64(time), np.float64(np.inf), flying, path, np.False_, log, np.int64(0))  # type: ignore[arg-type]


@program
def scout(force: Force, epoch: Scalar, leg: Array, end: Scalar, past: Survey) -> Survey:
    """Fly on towards `end` on one leg with Dopri8, for a limited number of tries.

    Rough forces are held constant over each step, so that their edges leave no mark on the steps.
    """
    fleet = Fleet(on_leg(force, leg), None, True)
    smooth, rough = divide(fleet.force, True)

    def switches(time: Scalar, x: States) -> Array:
        return fleet.each("switches", rough.scene(epoch, time), x, rough=True)

    def attempt(_: Array, past: Survey) -> Survey:
        left = end - past.time
        h = jnp.where(jnp.abs(left) <= past.h, left, jnp.sign(left) * jnp.minimum(past.h, jnp.abs(left) / 2))
        scenes = jax.vmap(smooth.scene, (None, 0))(epoch, past.time + h * _NODES)
        middle = past.x.at[:3].add(h / 2 * past.x[3:])
        push = fleet.each("acceleration", rough.scene(epoch, past.time + h / 2), middle, rough=True)

        def stage(rates: Array, each: tuple) -> tuple[Array, None]:
            index, coupling, scene = each
            x = past.x + h * jnp.sum(coupling[:, None, None] * rates, axis=0)
            return rates.at[index].set(
                jnp.concatenate([x[3:], fleet.each("acceleration", scene, x) + push])
            ), None

        rates = jax.lax.scan(
            stage, jnp.zeros((_STAGES, *past.x.shape)), (np.arange(_STAGES), _COUPLING, scenes)
        )[0]
        x = past.x + h * jnp.sum(_METHOD.b_sol[:, None, None] * rates, axis=0)
        error = _sizes(h * jnp.sum(_METHOD.b_error[:, None, None] * rates, axis=0))
        error = jnp.max(error / (jnp.maximum(_sizes(x), _sizes(past.x)) + 1e-300), axis=0) / SCOUT_TOL
        flying = past.flying & jnp.all(jnp.isfinite(rates[0]), axis=0)
        worst = jnp.max(jnp.where(flying, jnp.nan_to_num(error, nan=jnp.inf), 0.0))
        ideal = jnp.abs(h) * jnp.clip(worst ** (-1 / 8), 0.1, 4.0)

        below = jnp.any(fleet.each("heights", jax.tree.map(lambda leaf: leaf[-1], scenes), x) < 0, axis=0)
        time = jnp.where(h == left, end, past.time + h)
        middle = (past.x + x) / 2 + h / 8 * (rates[0] - rates[-1])
        signs = jax.vmap(switches)(past.time + h * np.array([0.0, 0.5, 1.0]), jnp.stack([past.x, middle, x]))
        taken = Survey(
            x,
            time,
            0.9 * ideal,
            flying & ~(below & jnp.any(flying & ~below)),
            past.path + jnp.abs(h) * _sizes(rates[0]),
            past.edges | _near_edge(signs, flying),
            past.log.at[past.count].set(jnp.stack([past.time + h / 2, ideal])),
            past.count + 1,
        )
        refused = past._replace(h=0.9 * ideal, flying=flying)
        return jax.tree.map(
            lambda new, old: jnp.where(worst < 2, new, old),
            taken._replace(log=None),
            refused._replace(log=None),
        )._replace(log=taken.log)

    def shifted(survey: Survey, old: Array, new: Array) -> Survey:
        return survey._replace(x=survey.x + center_shift(force, old, new, epoch, survey.time)[:, None])

    def unfinished(carry: tuple[Array, Survey]) -> Array:
        return (carry[0] < _TRIES) & (carry[1].time != end)

    past = shifted(past._replace(count=jnp.zeros_like(past.count)), leg_at(force, epoch, past.time), leg)
    now = jax.lax.while_loop(unfinished, lambda carry: (carry[0] + 1, attempt(*carry)), (0, past))[1]
    return shifted(now, leg, leg_at(force, epoch, now.time))


def _sizes(x: States) -> Float[Array, "2 pilots"]:
    return jnp.stack([norm(x[:3]), norm(x[3:])])


def _near_edge(values: Float[Array, "3 switches pilots"], flying: Array) -> Array:
    """Whether a switch, known at a step's start, middle and end, comes nearer zero than the pilots differ."""
    slope, bend = values[2] - values[0], 2 * (values[0] + values[2] - 2 * values[1])
    turn = jnp.nan_to_num(jnp.clip(-slope / (2 * bend), -0.5, 0.5))
    values = jnp.concatenate([values, (values[1] + turn * (slope + turn * bend))[None]])
    low = jnp.min(values, axis=2, where=flying, initial=jnp.inf)
    high = jnp.max(values, axis=2, where=flying, initial=-jnp.inf)
    return jnp.any((jnp.min(2 * low - high, axis=0) < 0) & (jnp.max(2 * high - low, axis=0) > 0))
