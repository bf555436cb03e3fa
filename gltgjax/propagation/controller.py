"""Step-size control that lands on the zeros of watched functions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from gltgjax.core.autodiff import detach
from gltgjax.core.vectors import Scalar, norm

_PROBES = 16  # points a step at which the watched functions are interpolated
_LANDING = 1e-5  # a step may overshoot a zero by this share of its natural length
_NOISE = 1e-12  # a function that stays below this has no zeros worth stopping for
_START = 1e-9  # a zero within this share of the first step is the start itself


class Watch(NamedTuple):
    """Functions of a flight at one instant. Row 0 of each array is the value, row 1 the rate."""

    edges: Float[Array, "2 edges"]
    heights: Float[Array, "2 bodies"]
    in_tables: Bool[Array, ""]


class Memory(NamedTuple):
    """What the controller carries from step to step, and leaves behind for the caller."""

    watch: Watch
    natural_step: Scalar
    lowest: Scalar
    finite: Bool[Array, ""]
    in_tables: Bool[Array, ""]


def first_memory(watch: Watch, step: Scalar) -> Memory:
    """The controller's state at the start. A function that starts on a zero has left it already."""
    edges = watch.edges.at[0].add(_START * step * watch.edges[1])
    lowest = jnp.min(watch.heights[0], initial=jnp.inf)
    return Memory(watch._replace(edges=edges), step, lowest, jnp.array(True), watch.in_tables)


class EdgeController(diffrax.AbstractStepSizeController):
    """An integral controller for a forward solve whose `y[:, 0]` is the state.

    The error is measured against the lengths of the position and the velocity, so that steps do
    not depend on the axes. A step across a zero of `watch` is taken again, to end just past it:
    an error estimate alone misses a shadow edge, and a sign test at the ends misses a short eclipse.
    """

    tolerance: Scalar
    watch: Callable[[Scalar, Array], Watch]
    memory: Memory

    def wrap(self, direction: Any) -> "EdgeController":
        return self

    def init(self, terms: Any, t0: Any, *_: Any, **__: Any) -> tuple[Scalar, Memory]:
        return t0 + self.memory.natural_step, self.memory

    def adapt_step_size(  # type: ignore[override]
        self, t0: Scalar, t1: Scalar, y0: Array, y1: Array, args: Any, error: Array, order: Any, old: Memory
    ) -> tuple[Any, ...]:
        x0, x1, error = detach((y0[:, 0], y1[:, 0], error[:, 0]))
        step = t1 - t0
        sizes = jnp.maximum(_lengths(x0), _lengths(x1)) + 1e-300
        excess = jnp.max(_lengths(error) / sizes) / self.tolerance
        finite = jnp.isfinite(excess) & jnp.all(jnp.isfinite(x1))
        accurate = finite & (excess <= 1)
        natural = step * jnp.where(finite, jnp.clip(0.85 * excess**-0.125, 0.2, 8.0), 0.2)
        # A step that was cut short for an edge says little about how long the next may be.
        cut_short = accurate & (step < 0.9 * old.natural_step)
        natural = jnp.where(cut_short, jnp.maximum(natural, old.natural_step), natural)

        watch = detach(self.watch(t1, x1))
        zero, margin = _first_zero(old.watch.edges, watch.edges, step), _LANDING * old.natural_step
        overshot = finite & (zero < step - margin)
        keep = accurate & ~overshot
        following = jnp.where(overshot, jnp.minimum(zero + margin / 2, natural), natural)

        heights = _hermite(old.watch.heights, watch.heights, step, _fractions())
        lowest = jnp.minimum(old.lowest, jnp.min(heights, initial=jnp.inf))
        watch_now, lowest = jax.tree.map(
            lambda new, was: jnp.where(keep, new, was), (watch, lowest), (old.watch, old.lowest)
        )
        start = jnp.where(keep, t1, t0)
        stuck = ~(natural > 1e-15 * jnp.maximum(start, 1e-6))
        result = diffrax.RESULTS.where(stuck, diffrax.RESULTS.dt_min_reached, diffrax.RESULTS.successful)
        # Closing in on the end of a table, the last step may be a good one: remember the bad ones.
        finite, in_tables = jnp.where(keep & (step > 1e-12), True, old.finite & finite), watch.in_tables
        memory = Memory(watch_now, natural, lowest, finite, in_tables & (old.in_tables | finite))
        return keep, start, start + following, False, memory, result


def _lengths(x: Array) -> Float[Array, "2"]:
    return norm(x.reshape(2, 3).T)


def _fractions() -> Float[Array, "probes 1"]:
    return jnp.arange(_PROBES + 1.0)[:, None] / _PROBES


def _hermite(before: Array, after: Array, step: Scalar, u: Array) -> Array:
    """The cubic through the values and rates at both ends of a step, at the fractions `u`."""
    rise = after[0] - before[0]
    bend = (1 - u) * (step * before[1] - rise) - u * (step * after[1] - rise)
    return (1 - u) * before[0] + u * after[0] + u * (1 - u) * bend


def _first_zero(before: Array, after: Array, step: Scalar) -> Scalar:
    """How far into the step the first function changes sign; infinite if none does."""
    if not before.shape[1]:
        return jnp.array(jnp.inf)
    low, width = jnp.zeros(before.shape[1]), 1.0
    found = jnp.maximum(jnp.abs(before[0]), jnp.abs(after[0])) + step * jnp.abs(before[1]) > _NOISE
    for level in range(2):
        values = _hermite(before, after, step, low + width * _fractions())
        changed = (values[1:] > 0) != (before[0] > 0)
        if level == 0:
            found &= jnp.any(changed, axis=0)
        width /= _PROBES
        low += width * jnp.argmax(changed.at[-1].set(True), axis=0)
    left, right = _hermite(before, after, step, jnp.stack([low, low + width]))
    zero = low + width * jnp.clip(left / jnp.where(left == right, 1.0, left - right), 0, 1)
    return step * jnp.min(jnp.where(found, zero, jnp.inf))
