"""A quick flight of a few pilot samples in step with one another, to learn where steps must be short."""

from functools import partial
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gltgjax.core.programs import program
from gltgjax.core.vectors import Scalar, norm
from gltgjax.forces.base import Force
from gltgjax.forces.legs import center_shift, leg_at, on_leg
from gltgjax.propagation.batch.kernel import Fleet, States
from gltgjax.propagation.batch.table import divide

_TOL = 1e-11
_MOST_STEPS = 40_000
_FALLING = 2.0**8  # the error of a pilot that needs steps half as long
_TRIES = 1024

_METHOD = diffrax.Dopri8.tableau
_STAGES = len(_METHOD.b_sol)
_NODES = np.append(0.0, _METHOD.c)
_COUPLING = np.array([np.pad(row, (0, _STAGES - len(row))) for row in [np.zeros(0), *_METHOD.a_lower]])


class Survey(NamedTuple):
    """How far the pilots have come, and what they have met.

    Attributes:
        x: Their states at `time`; `h` is the length of the next step.
        flying: The pilots that still count. One drops out when it is not finite, or when it falls so
            deep into a body that it holds up those outside.
        path: The integrals of each one's speed and of its acceleration's size.
        edges: Whether the pilots, or samples a little outside their spread, meet a rough force's edge.
    """

    x: Any
    time: Any
    h: Any
    flying: Any
    path: Any
    edges: Any

    @classmethod
    def start(cls, x: np.ndarray, time: float) -> "Survey":
        return cls(x, time, np.inf, np.isfinite(x).all(axis=0), np.zeros((2, x.shape[1])), False)


def scout(force: Force, epoch: Scalar, leg: int, end: float, survey: Survey) -> tuple[Survey, np.ndarray]:
    """Fly on to `end` with Dopri8. The log has each step's middle, and the length that it should have had.

    If `end` is out of reach, no pilot is left flying and the log is empty.
    """
    logs, survey = [np.zeros((0, 2))], survey._replace(h=np.inf)
    while survey.time != end and survey.flying.any():
        before = survey.time
        survey, log = jax.device_get(_scout(force, epoch, *jax.tree.map(np.asarray, (leg, end, survey))))
        logs.append(log[np.isfinite(log[:, 0])])
        pace = abs(survey.time - before) / _TRIES
        if survey.time != end and not abs(end - survey.time) <= pace * (_MOST_STEPS - _TRIES * len(logs)):
            survey = survey._replace(flying=np.zeros_like(survey.flying))
    return survey._replace(time=end), np.concatenate(logs if survey.flying.any() else logs[:1])


@program
def _scout(force: Force, epoch: Scalar, leg: Array, end: Scalar, past: Survey) -> tuple[Survey, Array]:
    """Fly towards `end` on one leg for at most `_TRIES` tries. The log has NaN for those not taken."""
    fleet = Fleet(on_leg(force, leg), None, True)

    def shifted(survey: Survey, old: Array, new: Array) -> Survey:
        return survey._replace(x=survey.x + center_shift(force, old, new, epoch, survey.time)[:, None])

    def unfinished(carry: tuple[Array, Survey, Array]) -> Array:
        return (carry[0] < _TRIES) & (carry[1].time != end)

    def try_once(carry: tuple[Array, Survey, Array]) -> tuple[Array, Survey, Array]:
        survey, entry = _attempt(fleet, epoch, end, carry[1])
        return carry[0] + 1, survey, carry[2].at[carry[0]].set(entry)

    start = jnp.array(0), shifted(past, leg_at(force, epoch, past.time), leg), jnp.full((_TRIES, 2), jnp.nan)
    _, now, log = jax.lax.while_loop(unfinished, try_once, start)
    return shifted(now, leg, leg_at(force, epoch, now.time)), log


def _attempt(fleet: Fleet, epoch: Scalar, end: Scalar, past: Survey) -> tuple[Survey, Array]:
    """Try one step, as long as the most demanding pilot allows."""
    smooth, rough = divide(fleet.force, True)
    left = end - past.time
    h = jnp.where(jnp.abs(left) <= past.h, left, jnp.sign(left) * jnp.minimum(past.h, jnp.abs(left) / 2))
    scenes = jax.vmap(smooth.scene, (None, 0))(epoch, past.time + h * _NODES)
    rough_scenes = jax.vmap(rough.scene, (None, 0))(epoch, past.time + h * np.array([0.0, 0.5, 1.0]))

    # Rough forces are held constant over the step, so that their edges leave no mark on its length.
    halfway = past.x.at[:3].add(h / 2 * past.x[3:])
    push = fleet.each("acceleration", _row(rough_scenes, 1), halfway, rough=True)
    rates = _stages(fleet, scenes, push, past.x, h)
    x = past.x + h * _weighted(_METHOD.b_sol, rates)
    errors = _sizes(h * _weighted(_METHOD.b_error, rates)) / (jnp.maximum(_sizes(x), _sizes(past.x)) + 1e-300)
    errors = jnp.nan_to_num(jnp.max(errors, axis=0) / _TOL, nan=jnp.inf)

    flying = past.flying & jnp.all(jnp.isfinite(rates[0]), axis=0)
    below = jnp.any(fleet.each("heights", _row(scenes, 0), past.x) < 0, axis=0)
    holds_up = errors > jnp.maximum(_FALLING * _worst(errors, flying & ~below), 1.0)
    flying &= ~(below & holds_up & jnp.any(flying & ~below))
    worst = _worst(errors, flying)
    ideal = jnp.abs(h) * jnp.clip(worst ** (-1 / 8), 0.1, 4.0)

    states = jnp.stack([past.x, (past.x + x) / 2 + h / 8 * (rates[0] - rates[-1]), x])
    switches = jax.lax.map(lambda each: fleet.each("switches", *each, rough=True), (rough_scenes, states))
    refused = past._replace(h=0.9 * ideal, flying=flying)
    taken = refused._replace(
        x=x,
        time=jnp.where(h == left, end, past.time + h),
        path=past.path + jnp.abs(h) * _sizes(rates[0]),
        edges=past.edges | _near_edge(switches, flying),
    )
    entry = jnp.stack([past.time + h / 2, ideal])
    return jax.tree.map(partial(jnp.where, worst < 2), (taken, entry), (refused, jnp.nan))


def _stages(fleet: Fleet, scenes: Any, push: Array, x0: States, h: Scalar) -> Float[Array, "stages 6 pilots"]:
    def stage(rates: Array, each: Any) -> tuple[Array, None]:
        index, coupling, scene = each
        x = x0 + h * _weighted(coupling, rates)
        a = fleet.each("acceleration", scene, x) + push
        return rates.at[index].set(jnp.concatenate([x[3:], a])), None

    return jax.lax.scan(stage, jnp.zeros((_STAGES, *x0.shape)), (np.arange(_STAGES), _COUPLING, scenes))[0]


def _weighted(weights: Any, rates: Array) -> States:
    return jnp.sum(weights[:, None, None] * rates, axis=0)


def _row(scenes: Any, index: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], scenes)


def _worst(errors: Array, among: Array) -> Scalar:
    return jnp.max(errors, where=among, initial=0.0)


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
