"""The first derivatives of a Monte Carlo, from a second flight of its samples that needs no iteration.

Reverse mode flies again only the samples whose cotangent is not zero, a chunk at a time. For a percentile
that is its tail, and the cost does not grow with the count of numbers that are differentiated. Each chunk is
recorded on the mesh, or with adaptive steps where its samples took those, and JAX then differentiates the
closed loop on that tape. A GPU takes the recording on the mesh as one program, and the derivative as another.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from gltgjax.core.adjoint import count_of, linear_map, moving_part, with_tangent
from gltgjax.core.autodiff import detach, tangent_of, without_derivative
from gltgjax.core.backend import Array, for_all, is_traced, only_for, take, while_loop, xp
from gltgjax.core.drivers import host_or_jit, in_batches
from gltgjax.dispersion.draws import Draws, Seed, draw
from gltgjax.dispersion.flights import Differentiable
from gltgjax.dispersion.reference import Reference
from gltgjax.dispersion.running import BATCH, Flown
from gltgjax.dispersion.samples import Samples
from gltgjax.dispersion.setup import Setup
from gltgjax.dispersion.simulate import ClosedLoop, simulate
from gltgjax.dispersion.table import CampaignInputs, NodeBuilder
from gltgjax.propagation.parameters import Deviations, with_firing
from gltgjax.runtime.devices import CPU_CHUNK, chunk_size, map_parts, on_a_gpu, within_memory
from gltgjax.runtime.programs import program
from gltgjax.trajectory.adaptive import Adaptive
from gltgjax.trajectory.flight import Propagator, Trajectory, fly
from gltgjax.trajectory.recorded import Differenced, Recording

_WIDTH = CPU_CHUNK // 13  # samples, each of which is flown with a difference either way in six directions
_KEPT_CHUNKS = 256  # for the next cotangent, when several figures of one Monte Carlo are differentiated
_FIRST_ORDER = (
    "a Monte Carlo has first derivatives only; for a second derivative, take differences of its gradient"
)


class Run(NamedTuple):
    """The samples with these `numbers` of a `seed`, as `flown`."""

    seed: Seed
    numbers: Array
    flown: Flown


class _Known(NamedTuple):
    """The numbers of a setup's inputs that are `moving`, the `setup` without them, and its samples."""

    moving: CampaignInputs
    setup: Setup
    run: Run


class _Shared(NamedTuple):
    """What the second flight needs of a setup, which is no more than a new campaign has in the same form.

    `tape` is that of the plan, if the problem moves.
    """

    inputs: CampaignInputs
    reference: Reference
    tol: Array
    plan_freedoms: Any
    tape: Any


class _Chunk(NamedTuple):
    draws: Draws
    solutions: Any
    tape: Any


def with_derivatives(setup: Setup, run: Run) -> Samples:
    """The samples of a run, as a function of the problem, the errors and the policies of `setup`."""
    return with_tangent(run.flown.rows, (setup.inputs, detach(setup), run), _derivative)


def _derivative(
    samples: Samples, args: tuple[CampaignInputs, Setup, Run], changes: tuple[CampaignInputs, ...]
) -> Samples:
    inputs, setup, run = args
    # What a campaign has learnt from its pilots is no function of anything.
    change = dataclasses.replace(changes[0], **_learnt(jax.tree.map(lambda _: None, inputs)))
    moving, still = moving_part(inputs, change)
    known = _Known(
        without_derivative(moving, _FIRST_ORDER), dataclasses.replace(setup, inputs=detach(still)), run
    )
    return linear_map(_forward, functools.partial(_backward, kept=_Kept()), known, change, samples)


def _learnt(inputs: CampaignInputs) -> dict[str, Any]:
    return {"timeline": inputs.timeline, "tunings": inputs.tunings}


@host_or_jit
def _forward(known: _Known, change: CampaignInputs) -> Samples:
    shared, chunk_of = _prepared(known)

    def push(places: Array) -> Samples:
        return _push_forward(_bare(known.moving), shared, chunk_of(places), _bare(change))

    return in_batches(push, xp.arange(len(known.run.numbers)), _WIDTH, chunk_size(_WIDTH))


def _backward(known: _Known, cotangents: Samples, kept: "_Kept") -> CampaignInputs:
    if is_traced((known, cotangents)):
        return _traced_sum(known, cotangents)
    return _sum_on_all_devices(known, cotangents, kept)


@eqx.filter_jit
def _traced_sum(known: _Known, cotangents: Samples) -> CampaignInputs:
    needed = _needed(known.run.flown.rows, cotangents)
    total = _summed(
        known, *_prepared(known), cotangents, xp.argsort(~needed), needed.sum(), chunk_size(_WIDTH)
    )
    return dataclasses.replace(total, **_learnt(known.moving))


@host_or_jit
def _sum_on_all_devices(known: _Known, cotangents: Samples, kept: "_Kept") -> CampaignInputs:
    if not (needed := np.flatnonzero(_needed(known.run.flown.rows, cotangents))).size:
        return jax.tree.map(np.zeros_like, known.moving)
    shared, chunk_of = kept.once(known)

    @host_or_jit
    def part(places: np.ndarray) -> CampaignInputs:
        total = _summed(known, shared, chunk_of, cotangents, places, len(places), chunk_size(_WIDTH))
        return jax.tree.map(lambda leaf: leaf[..., None], total)

    total = jax.tree.map(lambda leaf: leaf.sum(axis=-1), map_parts(part, needed, BATCH, on_cpu=_WIDTH))
    return dataclasses.replace(total, **_learnt(known.moving))


class _Kept:
    """Keeps the first chunks that are recorded of one Monte Carlo."""

    _prepared: tuple[_Shared, Callable[[Any], _Chunk]] | None = None

    def once(self, known: _Known) -> tuple[_Shared, Callable[[Any], _Chunk]]:
        if self._prepared is None:
            shared, chunk_of = _prepared(known)

            @functools.lru_cache(_KEPT_CHUNKS)
            def kept(*places: int) -> _Chunk:
                """The copies of its last sample that fill up a chunk are not flown."""
                count = len(set(places))
                filled = np.minimum(np.arange(len(places)), count - 1)
                return for_all(take(chunk_of(np.array(places[:count])), filled), len(places))

            self._prepared = shared, lambda places: kept(*places)
        return self._prepared


def _needed(samples: Samples, cotangents: Samples) -> Array:
    """Which samples have a cotangent. One that never reached its last target has NaN, and is left out."""
    count = len(samples.status)
    weighted = xp.concatenate([(leaf != 0).reshape(-1, count) for leaf in jax.tree.leaves(cotangents)])
    return weighted.any(axis=0) & xp.isfinite(samples.dv.sum(axis=(0, 1)) + samples.state.sum(axis=0))


def _summed(
    known: _Known,
    shared: _Shared,
    chunk_of: Callable[[Any], _Chunk],
    cotangents: Samples,
    places: Array,
    used: Any,
    width: int,
) -> CampaignInputs:
    """The gradient of the first `used` of the samples at these `places`."""
    moving = _bare(known.moving)

    def add(past: tuple[Array, CampaignInputs]) -> tuple[Array, CampaignInputs]:
        counted = past[0] + xp.arange(width)
        some = places[xp.minimum(counted, used - 1)]
        weights = jax.tree.map(lambda leaf: xp.where(counted < used, leaf[..., some], 0.0), cotangents)
        gradient = _pull_back(moving, shared, chunk_of(some), weights)
        return past[0] + width, jax.tree.map(xp.add, past[1], gradient)

    begin = xp.asarray(0), jax.tree.map(xp.zeros_like, moving)
    return while_loop(lambda past: past[0] < used, add, begin)[1]


def _bare(inputs: CampaignInputs) -> CampaignInputs:
    """A copy without the warm starts. The second flight does not read them, so others need no new program."""
    tunings = tuple(tuning._replace(regression=None) for tuning in inputs.tunings)
    return dataclasses.replace(inputs, tunings=tunings)


def _prepared(known: _Known) -> tuple[_Shared, Callable[[Any], _Chunk]]:
    """What all chunks share, and a function from the places of some samples in the run to their chunk."""
    setup = dataclasses.replace(known.setup, inputs=eqx.combine(known.moving, known.setup.inputs))
    assert setup.meshing is not None
    table, errors, run, tape = setup.table(), setup.inputs.errors, known.run, None
    scales = errors.sigmas[: count_of(known.moving.errors.sigmas)]
    on_mesh = _differenced(setup.meshing.propagator(table), setup.meshing.gains, scales)
    adaptive = _differenced(setup.adaptive, None, scales)
    if count_of(known.moving.problem):
        flights = Differentiable(adaptive, ())
        table.reference.differentiable(table.problem, flights, setup.plan_freedoms)
        tape = tuple(flights.tape.entries)
    loop, outcomes = table.loop(), table.outcomes()

    def first_recorded(given: tuple[Draws, Any]) -> Any:
        if not on_a_gpu():
            return _recorded(loop, outcomes, on_mesh, given)
        whole_loop = functools.partial(_recorded_on_gpu, loop, outcomes, on_mesh)
        return within_memory(whole_loop, given, len(given[0].numbers), chunk_size(_WIDTH))

    def chunk_of(places: Array) -> _Chunk:
        numbers, solutions, left_mesh = take(
            (run.numbers, run.flown.solutions, run.flown.rows.adaptive), places
        )
        given = draw(run.seed, numbers, *setup.inputs.streams), solutions
        again = functools.partial(_recorded, loop, outcomes, adaptive)
        return for_all(
            _Chunk(*given, only_for(left_mesh, again, given, first_recorded(given), chunk_size(1))),
            len(places),
        )

    shared = _Shared(_bare(known.setup.inputs), table.reference, setup.tol, setup.plan_freedoms, tape)
    return shared, chunk_of


def _recorded(
    loop: ClosedLoop, outcomes: Callable[..., Any], propagator: Differenced, given: tuple[Draws, Any]
) -> Any:
    """The tape of the samples with these draws and solutions."""
    flights = Differentiable(propagator, given[1])
    outcomes(*simulate(loop, given[0], flights), flights, False)
    return for_all(tuple(flights.tape.entries), len(given[0].numbers))


def _differenced(propagator: Propagator, gains: Array | None, scales: Array) -> Differenced:
    return Differenced(propagator.force, propagator.epoch, propagator, gains, scales)


def _again(moving: CampaignInputs, shared: _Shared, chunk: _Chunk) -> Samples:
    """The second flight, on its tapes."""
    inputs = eqx.combine(moving, shared.inputs)
    problem, reference, tapes = inputs.problem, shared.reference, (shared.tape, chunk.tape)
    adaptive = Adaptive(problem.force, problem.t0, shared.tol, stm=False)
    if count_of((moving.problem.force, moving.problem.t0)):
        tapes = _following_the_force(tapes, adaptive, inputs.errors.where)
    propagator = _differenced(adaptive, None, xp.zeros(0))
    if shared.tape is not None:
        reference = reference.differentiable(
            problem, Differentiable(propagator, (), tapes[0]), shared.plan_freedoms
        )
    table, flights = NodeBuilder(inputs, reference), Differentiable(propagator, chunk.solutions, tapes[1])
    samples = table.outcomes()(*simulate(table.loop(), chunk.draws, flights), flights, False)
    return for_all(eqx.filter(samples, eqx.is_inexact_array), len(chunk.draws.numbers))


def _following_the_force(tapes: Any, adaptive: Adaptive, where: Any) -> Any:
    """`tapes` whose arcs end as the force and the epoch make them. They are all flown in one batch."""
    leaves, form = jax.tree.flatten(tapes, is_leaf=lambda node: isinstance(node, Recording))
    recordings = {k: leaf for k, leaf in enumerate(leaves) if isinstance(leaf, Recording)}
    parameters = max(recorded.deviations.shape[1] for recorded in recordings.values())

    def columns(leaf: Array) -> Array:
        """From a row for each arc on axis 1 to a column for each arc and sample."""
        return xp.moveaxis(leaf, 1, 0).reshape(leaf.shape[1], leaf.shape[0] * int(np.prod(leaf.shape[2:])))

    def starts(recorded: Recording) -> tuple[Array, ...]:
        deviations = columns(recorded.deviations)
        deviations = xp.pad(deviations, ((0, parameters - len(deviations)), (0, 0)))
        firings = jax.tree.map(
            lambda leaf: columns(leaf) if leaf.ndim == recorded.times.ndim else leaf.ravel(), recorded.firings
        )
        return columns(recorded.states[:, 0]), columns(recorded.times), deviations, firings

    x, times, values, firings = jax.tree.map(
        lambda *leaves: xp.hstack(leaves), *map(starts, recordings.values())
    )
    coasts = Trajectory.coast(
        x,
        times[0],
        times[1],
        deviations=with_firing(Deviations(values, where) if parameters else None, firings),
    )
    changes, taken = tangent_of(fly(coasts, adaptive).states[0]), 0
    for k, recording in recordings.items():
        ends = recording.states[:, 1]
        count = ends.size // 6
        change = xp.moveaxis(changes[:, taken : taken + count].reshape(6, len(ends), *ends.shape[2:]), 0, 1)
        leaves[k] = recording._replace(states=xp.stack([recording.states[:, 0], ends + change], axis=1))
        taken += count
    return jax.tree.unflatten(form, leaves)


@program(title="the derivative of the Monte Carlo")
def _push_forward(moving: CampaignInputs, shared: _Shared, chunk: _Chunk, change: CampaignInputs) -> Samples:
    return jax.jvp(lambda moving: _again(moving, shared, chunk), (moving,), (change,))[1]


@program(title="the gradient of the Monte Carlo", gpu=True)
def _pull_back(moving: CampaignInputs, shared: _Shared, chunk: _Chunk, cotangents: Samples) -> CampaignInputs:
    _, pull_back = jax.vjp(lambda moving: moving_part(_again(moving, shared, chunk), cotangents)[0], moving)
    return pull_back(cotangents)[0]


_recorded_on_gpu = program(_recorded, title="the second flight of the Monte Carlo", batch=True, gpu=True)
