"""The step-size profile of a piece: a quick flight of a few pilot samples, in step with one another.

It uses the coefficients of diffrax's Dopri8 with nonsmooth forces held constant over each step. The
steps of an ordinary adaptive flight would be cut at every shadow edge, which a mesh need not resolve.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from gltgjax.core.backend import Array
from gltgjax.core.vectors import Scalar, norm
from gltgjax.forces.base import Force, Sum
from gltgjax.forces.legs import on_leg
from gltgjax.propagation.arc import dopri8
from gltgjax.propagation.batch.kernel import BatchForce, States
from gltgjax.propagation.parameters import Deviations
from gltgjax.runtime.programs import program

_TOL = 1e-11
_MOST_STEPS = 40_000
_TRIES = 1024
# A change of the velocity, as a share of the speed, that shows how much the force depends on it. The
# direction is no special one, and may show only a part of that.
_NUDGE, _PART_SHOWN = 1e-4 * np.array([0, 0, 0, 0.48, 0.6, 0.64])[:, None], 0.4
_DEEPEST = 2.0, 30.0  # a pilot within a body drops out at steps this much shorter; and if it is outermost


class Span(NamedTuple):
    """A piece on one `leg`, which each pilot starts at `begin` and flies for `duration` seconds.

    The pilots are `outermost` if they are known to enclose the samples, those that hit a body included.
    """

    epoch: Any
    leg: Any
    begin: Any
    duration: Any
    outermost: Any


class ProfileState(NamedTuple):
    """How far the pilots have come, and what they have met.

    Attributes:
        x: Their states a `share` of the way through the piece; `h` is the next step, as such a share.
        flying: The pilots that still count.
        path: The integrals of each one's speed and of its acceleration's size.
        edges: Whether the pilots, or samples a little beyond them, meet an edge of a nonsmooth force.
    """

    x: Any
    flying: Any
    path: Any
    share: Any = np.zeros(())
    h: Any = np.ones(())
    edges: Any = np.array(False)


def profile(
    force: Force, span: Span, progress: ProfileState, deviations: Deviations | None = None
) -> tuple[ProfileState, np.ndarray]:
    """Fly the piece. The log has each step's middle, its ideal length, 1 if it meets an edge, and ∂a/∂v.

    The first two are shares of the piece. The last is only a rough size, times the piece's duration.
    If the end is out of reach, no pilot is left flying and the log is empty.
    """
    logs = [np.zeros((0, 4))]
    while progress.share < 1 and progress.flying.any():
        before = progress.share
        progress, log = _fly(force, jax.tree.map(np.asarray, span), progress, deviations)
        logs.append(log[np.isfinite(log[:, 0])])
        rate = (progress.share - before) / _TRIES
        if not 1 - progress.share <= rate * max(_MOST_STEPS - _TRIES * len(logs), 0):
            progress = progress._replace(flying=np.zeros_like(progress.flying))
    return progress, np.concatenate(logs if progress.flying.any() else logs[:1])


@program(title="the step-size profile")
def _fly(
    force: Force, span: Span, past: ProfileState, deviations: Deviations | None
) -> tuple[ProfileState, Array]:
    """Fly on for at most `_TRIES` tries. The log has NaN for those not taken."""
    batch = BatchForce(on_leg(force, span.leg), deviations)

    def unfinished(carry: tuple[Array, ProfileState, Array]) -> Array:
        return (carry[0] < _TRIES) & (carry[1].share < 1)

    def try_once(carry: tuple[Array, ProfileState, Array]) -> tuple[Array, ProfileState, Array]:
        progress, entry = _attempt(batch, span, carry[1])
        return carry[0] + 1, progress, carry[2].at[carry[0]].set(entry)

    return jax.lax.while_loop(unfinished, try_once, (0, past, jnp.full((_TRIES, 4), jnp.nan)))[1:]


def _attempt(force: BatchForce, span: Span, past: ProfileState) -> tuple[ProfileState, Array]:
    """Try one step, as long as the most demanding pilot allows."""
    left, method = 1 - past.share, dopri8()[0].tableau
    share = jnp.where(left <= past.h, left, jnp.minimum(past.h, left / 2))
    h, scene = share * span.duration, partial(Sum(force.force.terms()).scene, span.epoch)
    times = span.begin + span.duration * (past.share + share * np.array([0.0, *method.c, 0.5])[:, None])
    scenes = jax.vmap(jax.vmap(scene, out_axes=-1))(times)

    halfway = past.x.at[:3].add(h / 2 * past.x[3:])
    push = force.each("acceleration", _rows(scenes, -1), halfway, True, True)
    nudge = _NUDGE * norm(past.x[3:])
    rates, nudged = _stages(method, force, scenes, push, past.x, nudge, h)
    x = past.x + h * _weighted(method.b_sol, rates)
    errors = _sizes(h * _weighted(method.b_error, rates)) / (jnp.maximum(_sizes(x), _sizes(past.x)) + 1e-300)
    errors = jnp.nan_to_num(jnp.max(errors, axis=0) / _TOL, nan=jnp.inf)

    flying = past.flying & jnp.all(jnp.isfinite(rates[0]), axis=0)
    below = jnp.any(force.each("heights", _rows(scenes, 0), past.x, True, False) < 0, axis=0)
    deepest = jnp.where(span.outermost, _DEEPEST[1], _DEEPEST[0])
    holds_up = errors > jnp.maximum(deepest**8 * _worst(errors, flying & ~below), 1.0)
    flying &= ~(below & holds_up & jnp.any(flying & ~below))
    worst = _worst(errors, flying)
    ideal = share * jnp.clip(worst ** (-1 / 8), 0.1, 4.0)

    states = jnp.stack([past.x, (past.x + x) / 2 + h / 8 * (rates[0] - rates[-1]), x])
    at_three = _rows(scenes, np.array([0, -1, -2])), states
    switches = jax.lax.map(lambda point: force.each("switches", point[0], point[1], True, True), at_three)
    refused = past._replace(h=0.9 * ideal, flying=flying)
    at_edge = _near_edge(switches, flying, 1.0 - span.outermost)
    taken = refused._replace(
        x=x,
        share=jnp.where(share == left, 1.0, past.share + share),
        path=past.path + jnp.abs(h) * _sizes(rates[0]),
        edges=past.edges | at_edge,
    )
    damping = jnp.nan_to_num(norm((nudged - rates[0])[3:]) / (_PART_SHOWN * norm(nudge[3:])), posinf=0.0)
    damping = _worst(damping * jnp.abs(span.duration), flying)
    entry = jnp.stack([past.share + share / 2, ideal, at_edge, damping])
    return jax.tree.map(partial(jnp.where, worst < 2), (taken, entry), (refused, jnp.nan))


def _stages(
    method: Any, force: BatchForce, scenes: Any, push: Array, x0: States, nudge: States, h: Array
) -> tuple[Array, States]:
    """The rate of the state at each stage; and that at the start with a `nudge`, found as one more stage."""
    count = len(method.b_sol)
    rows = np.zeros(0), *method.a_lower, np.zeros(0)
    couplings = np.array([np.pad(row, (0, count + 1 - len(row))) for row in rows])

    def stage(rates: Array, inputs: Any) -> tuple[Array, None]:
        index, coupling, scene = inputs
        x = x0 + h * _weighted(coupling, rates) + (index == count) * nudge
        a = force.each("acceleration", scene, x, True, False) + push
        return rates.at[index].set(jnp.concatenate([x[3:], a])), None

    numbers = np.arange(count + 1)
    by_stage = numbers, couplings, _rows(scenes, numbers % count)
    rates = jax.lax.scan(stage, jnp.zeros((count + 1, *x0.shape)), by_stage)[0]
    return rates[:-1], rates[-1]


def _weighted(weights: Any, rates: Array) -> States:
    return jnp.sum(weights[:, None, None] * rates, axis=0)


def _rows(scenes: Any, index: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], scenes)


def _worst(errors: Array, among: Array) -> Scalar:
    return jnp.max(errors, where=among, initial=0.0)


def _sizes(x: States) -> Float[Array, "2 pilots"]:
    return jnp.stack([norm(x[:3]), norm(x[3:])])


def _near_edge(values: Float[Array, "3 switches pilots"], flying: Array, margin: Array) -> Array:
    """Whether a switch, known at a step's start, middle and end, is within `margin` spreads of zero."""
    slope, bend = values[2] - values[0], 2 * (values[0] + values[2] - 2 * values[1])
    turn = jnp.nan_to_num(jnp.clip(-slope / (2 * bend), -0.5, 0.5))
    values = jnp.concatenate([values, (values[1] + turn * (slope + turn * bend))[None]])
    low = jnp.min(values, axis=2, where=flying, initial=jnp.inf)
    high = jnp.max(values, axis=2, where=flying, initial=-jnp.inf)
    room = margin * (high - low)
    return jnp.any((jnp.min(low - room, axis=0) < 0) & (jnp.max(high + room, axis=0) > 0))
