"""The first derivatives of a Monte Carlo, from a second flight of its samples that needs no iteration.

Reverse mode flies again only the samples whose cotangent is not zero, a chunk at a time. For a percentile
that is its tail, and the cost does not grow with the count of numbers that are differentiated.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from gltgjax.core.adjoint import MANY, count_of, linear_map, moving_part, with_tangent
from gltgjax.core.arrays import replaced
from gltgjax.core.autodiff import by_forward_mode, detach, tangent_of
from gltgjax.core.backend import Array, is_traced, on_host, take, while_loop, xp
from gltgjax.core.drivers import host_or_jit, in_chunks, in_traced_chunks
from gltgjax.dispersion.closed_loop import ClosedLoop
from gltgjax.dispersion.draws import Draws
from gltgjax.dispersion.flights import fly_phases
from gltgjax.dispersion.loops import Setup, closed_loops, traced_width
from gltgjax.dispersion.meshing import BATCH, on_mesh
from gltgjax.dispersion.samples import Samples
from gltgjax.propagation.parameters import Deviations
from gltgjax.runtime.devices import map_parts
from gltgjax.runtime.programs import program
from gltgjax.trajectory.adaptive import Adaptive
from gltgjax.trajectory.flight import Propagator
from gltgjax.trajectory.recorded import Coasts, Record, Recorded

_KEPT_CHUNKS = 64  # for the next cotangent, when several figures of one Monte Carlo are differentiated


class Flown(NamedTuple):
    """Some `draws`, their `samples` and the `solutions` in those, all with the samples last."""

    draws: Draws
    samples: Samples
    solutions: Any


class _Chunk(NamedTuple):
    """What the second flight of some samples needs. Only a square problem has `coasts` and `records`."""

    draws: Draws
    solutions: Any
    coasts: tuple[Coasts, ...] = ()
    records: tuple[Record, ...] = ()


class _Known(NamedTuple):
    """The `setup` without the numbers that are `moving`, and its samples."""

    moving: Any
    setup: Setup
    flown: Flown


def with_derivatives(setup: Setup, flown: Flown) -> Samples:
    """The samples as a function of the problem, the errors and the plan of `setup`."""
    return with_tangent(flown.samples, (setup, flown), _derivative)


def _derivative(samples: Samples, args: tuple[Setup, Flown], changes: tuple[Setup, Any]) -> Samples:
    known = _Known(*moving_part(args[0], changes[0]), args[1])
    backward = functools.partial(_backward, kept=_Once())
    return linear_map(_forward, backward, known, changes[0], samples)


class _Once:
    """Keeps the first chunks that are made of one Monte Carlo."""

    chunks: Callable[[Any], _Chunk] | None = None


@host_or_jit
def _forward(known: _Known, changes: Any) -> Samples:
    chunks, width = _chunks(known), traced_width(known.setup)

    def push(own: Array) -> Samples:
        return _push_forward(known.moving, _bare(known), chunks(own), changes)

    numbers = xp.arange(count := len(known.flown.samples.status))
    return in_chunks(push, numbers, count, width) if on_host() else in_traced_chunks(push, numbers, width)


def _backward(known: _Known, cotangents: Samples, kept: _Once) -> Any:
    if is_traced((known, cotangents)):
        return _sum_over_samples(known, cotangents, None)
    # The flight to the target is half of what is compiled, and the delta-v does not depend on it.
    only_dv = replaced(jax.tree.map(lambda _: None, cotangents), dv=cotangents.dv)
    others = jax.tree.leaves(replaced(cotangents, dv=None))
    enough = cotangents.dv is not None and not any(np.asarray(leaf).any() for leaf in others)
    return _sum_over_samples(known, only_dv if enough else cotangents, kept)


@host_or_jit
def _sum_over_samples(known: _Known, cotangents: Samples, kept: _Once | None) -> Any:
    """A sample that failed before its last burn is left out, as its NaN would reach the sum."""
    samples, width = known.flown.samples, traced_width(known.setup)
    count, chunks = len(samples.status), (kept and kept.chunks) or _chunks(known)
    if kept:
        kept.chunks = chunks
    weighted = xp.concatenate([(leaf != 0).reshape(-1, count) for leaf in jax.tree.leaves(cotangents)])
    needed = weighted.any(axis=0) & xp.isfinite(samples.dv.sum(axis=(0, 1)) + samples.state.sum(axis=0))

    def total(numbers: Array, used: Array) -> Any:
        """Of the first `used` of the samples with these `numbers`."""

        def add(past: tuple[Array, Any]) -> tuple[Array, Any]:
            places = past[0] + xp.arange(width)
            own = numbers[xp.minimum(places, used - 1)]
            weights = jax.tree.map(lambda leaf: xp.where(places < used, leaf[..., own], 0.0), cotangents)
            gradient = _pull_back(known.moving, _bare(known), chunks(own), weights)
            return past[0] + width, jax.tree.map(xp.add, past[1], gradient)

        begin = xp.asarray(0), jax.tree.map(xp.zeros_like, known.moving)
        return while_loop(lambda past: past[0] < used, add, begin)[1]

    if not (on_host() and needed.any()):
        return total(xp.argsort(~needed), needed.sum())

    @host_or_jit
    def part(numbers: np.ndarray) -> Any:
        return jax.tree.map(lambda leaf: leaf[..., None], total(numbers, len(numbers)))

    return jax.tree.map(lambda leaf: leaf.sum(axis=-1), map_parts(part, np.flatnonzero(needed), BATCH))


def _by_force(moving: Setup) -> int:
    """The count of moving numbers that change the arcs themselves."""
    return count_of((moving.problem.force, moving.problem.t0))


def _bare(known: _Known) -> Setup:
    """The setup without what the second flight does not read, so that another mesh compiles nothing."""
    meshed = known.setup.is_square and _by_force(known.moving)
    phases = tuple(
        replaced(phase, pilots=None) if meshed else replaced(phase, pilots=None, mesh=None, reach=None)
        for phase in known.setup.phases
    )
    return replaced(known.setup, phases=phases)


def _joined(moving: Setup, setup: Setup) -> Setup:
    """Only these parts of a setup can move."""
    names = "problem", "errors", "plan"
    return replaced(
        setup, **{name: eqx.combine(getattr(moving, name), getattr(setup, name)) for name in names}
    )


def _chunks(known: _Known) -> Callable[[Any], _Chunk]:
    """A function from the numbers of some samples to their chunk."""
    setup = _joined(known.moving, known.setup)

    def picked(numbers: Any) -> Flown:
        return jax.tree.map(lambda leaf: leaf[..., numbers], known.flown)

    if not setup.is_square:
        return lambda numbers: _Chunk(*picked(numbers)[::2])
    (loop,), scales = closed_loops(setup, False), setup.errors.sigmas[: count_of(known.moving.errors.sigmas)]
    mesh, free_end = _on_mesh(setup, loop)

    def chunk(numbers: Any) -> _Chunk:
        own = picked(numbers)
        coasts = [_coasts(loop, own)]
        records = [Record.of(coasts[0], mesh, scales)]
        if loop.flies_on and loop.layout.arrives:
            last, stops = 2 * loop.layout.nodes - 1, xp.array([[loop.layout.handover, loop.layout.end]])
            x, deviations = jax.tree.map(
                lambda leaf: leaf[last, None], (records[0].ends, coasts[0].deviations)
            )
            times = xp.stack(xp.broadcast_arrays(loop.times[stops[0, 0]], own.samples.end_time))
            coasts.append(Coasts(x, stops, times[None], deviations))
            records.append(Record.of(coasts[1], free_end, scales))
        return _Chunk(own.draws, own.solutions, tuple(coasts), tuple(records))

    if not on_host():
        return chunk

    @functools.lru_cache(_KEPT_CHUNKS)
    def kept(numbers: tuple[int, ...]) -> _Chunk:
        """The copies of its last sample that fill up a chunk are not flown."""
        count = max(len(set(numbers)), 2)
        own, rows = chunk(np.array(numbers[:count])), np.minimum(np.arange(len(numbers)), count - 1)

        def filled(arcs: Any) -> Any:
            return take(arcs._replace(stops=None), rows)._replace(stops=arcs.stops)

        return _Chunk(*take(own[:2], rows), tuple(map(filled, own.coasts)), tuple(map(filled, own.records)))

    return lambda numbers: kept(tuple(numbers))


def _on_mesh(setup: Setup, loop: ClosedLoop) -> tuple[Propagator, Propagator]:
    """The propagators of the arcs between fixed times, and of the arrival."""
    (phase,) = setup.phases
    mesh: Any = on_mesh(loop, phase.mesh, phase.reach).truth
    return mesh, mesh.with_free_end()


def _coasts(loop: ClosedLoop, flown: Flown) -> Coasts:
    """For each burn of a square problem: the truth up to it; the truth after it; and its prediction."""
    layout, samples = loop.layout, flown.samples

    def after(states: Array, dv: Array) -> Array:
        return states + xp.pad(dv, ((0, 0), (3, 0), (0, 0)))

    true, made = after(samples.states, samples.dv), layout.made
    x = xp.concatenate([samples.x0[None], true[:-1], true, after(samples.estimates, samples.commanded)])
    firsts = xp.concatenate([xp.append(0, made[:-1]), made, made])
    lasts = xp.concatenate([layout.due, xp.maximum(made, layout.checkpoint), 0 * made + layout.end])
    stops, deviations = xp.stack([firsts, lasts], axis=1), loop.errors.deviations(flown.draws.parameters)
    if deviations is not None:
        is_true = np.arange(len(x))[:, None, None] < 2 * layout.nodes
        deviations = Deviations(is_true * deviations.values, deviations.where)
    return Coasts(x, stops, loop.times[stops, None], deviations)


def _again(moving: Setup, setup: Setup, chunk: _Chunk) -> Samples:
    """The second flight."""
    setup = _joined(moving, setup)
    loops = closed_loops(setup, False)
    if setup.is_square:
        (loop,), problem, records = loops, setup.problem, list(chunk.records)
        for number, coasts in enumerate(chunk.coasts if _by_force(moving) else ()):

            def ends(force: Any, t0: Array, number: int = number, coasts: Coasts = coasts) -> Array:
                fixed = detach(loop)
                fixed = fixed._replace(problem=replaced(fixed.problem, force=force, t0=t0))
                return coasts.ends(_on_mesh(setup, fixed)[number])

            if _by_force(moving) > MANY:  # adaptive steps have an adjoint
                moved = coasts.ends(Adaptive(problem.force, problem.t0, setup.tol, stm=False))
            else:
                moved = by_forward_mode(ends, problem.force, problem.t0)
            records[number] = records[number]._replace(ends=records[number].ends + tangent_of(moved))
        predicted = slice(2 * loop.layout.nodes, None)
        onboard = jax.tree.map(lambda leaf: leaf[predicted], records[0])
        records[0] = jax.tree.map(lambda leaf: leaf[: predicted.start], records[0])
        truth = jax.tree.map(lambda *each: xp.concatenate(each), *records)
        both = (Recorded(problem.force, problem.t0, record) for record in (onboard, truth))
        loops = (loop._replace(onboard=next(both), truth=next(both)),)
    return eqx.filter(fly_phases(loops, chunk.draws, chunk.solutions)[0], eqx.is_inexact_array)


@program(title="the derivative of the Monte Carlo")
def _push_forward(moving: Setup, setup: Setup, chunk: _Chunk, changes: Setup) -> Samples:
    return jax.jvp(lambda moving: _again(moving, setup, chunk), (moving,), (changes,))[1]


@program(title="the gradient of the Monte Carlo")
def _pull_back(moving: Setup, setup: Setup, chunk: _Chunk, cotangents: Samples) -> Setup:
    _, pull_back = jax.vjp(lambda moving: moving_part(_again(moving, setup, chunk), cotangents)[0], moving)
    return pull_back(cotangents)[0]
