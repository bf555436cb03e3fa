"""`propagate_batch`: many flights between the same two times."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from gltgjax.core.arrays import as_float
from gltgjax.core.backend import Array, is_traced, xp
from gltgjax.core.drivers import host_or_jit, in_traced_chunks, is_tracing, to_device
from gltgjax.core.sharding import on_each_shard
from gltgjax.core.status import Status, first_failure
from gltgjax.core.vectors import Scalar
from gltgjax.forces.base import Force
from gltgjax.propagation.batch.kernel import BatchForce, States, integrate
from gltgjax.propagation.batch.loops import in_tiles, recomputed
from gltgjax.propagation.batch.mesh import BLOCK, Mesh
from gltgjax.propagation.batch.outputs import Outputs
from gltgjax.propagation.batch.planning import PILOTS, Pilots, energy_of, extent_of, plan_mesh
from gltgjax.propagation.batch.table import Table, tabulate
from gltgjax.propagation.coast import DEFAULT_TOL
from gltgjax.propagation.flight import Flight, checked, propagate, within
from gltgjax.runtime.devices import CPU_CHUNK, NARROW, chunk_size, map_chunks
from gltgjax.runtime.placement import cpu_only
from gltgjax.runtime.programs import program

_FEWEST_FOR_MESH = 32
_STM_CHUNK, _STM_TILE = 168, 24
_TRACED_CHUNK = 264  # reverse mode stores something of every step
_ADAPTIVE_CHUNK = 64


class _Job(NamedTuple):
    """What all the samples of a call share."""

    force: Force
    t0: Scalar
    t1: Scalar
    tol: Scalar
    times: Array | None
    stm: bool


def propagate_batch(
    force: Force,
    x0s: ArrayLike,
    t0: ArrayLike,
    t1: ArrayLike,
    *,
    stm: bool = False,
    tol: ArrayLike = DEFAULT_TOL,
    times: ArrayLike | None = None,
    mesh: Mesh | None = None,
) -> Flight:
    """Propagate many states between the same two times, on all local cores or GPUs.

    Samples that lie near one another fly on one mesh of times, which is many times faster than
    adaptive steps. Each one's error is checked, and those over `tol` are flown again adaptively.

    Args:
        force, t0, t1: As in `propagate`.
        x0s: The initial states (km, km/s), of shape (samples, 6).
        stm: Also return each sample's state transition matrix.
        tol: Relative tolerance: the position may be off by `tol` times the distance flown.
        times: Also return the `states` at these times, in any order.
        mesh: One from `make_mesh`, which has fixed the tolerance. The call is then a pure function
            for `jit` and `grad`, and flies nothing again: a sample that the mesh does not suit has
            the status OVER_TOLERANCE. Without a mesh, `jit` and `grad` get the adaptive solve.

    Returns:
        A `Flight` with the samples on axis 0. A sample that fails has its own `status`.

    Raises:
        TypeError: `force` is not a `Force`, or `mesh` not a `Mesh`.
        ValueError: An argument has the wrong shape, or `tol` is not between 0 and 1.
    """
    job, x0s = _checked(force, x0s, t0, t1, tol, times, stm)
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must come from make_mesh, not be a {type(mesh).__name__}")
    if _is_traced((job, x0s, mesh)):
        return on_each_shard(_traced, (job, mesh), x0s)
    x0s = np.asarray(x0s)
    flights = _by_best_method(job, x0s) if mesh is None else _on_mesh(job, mesh, x0s)
    return jax.device_put(jax.tree.map(lambda leaf: np.moveaxis(leaf, -1, 0), flights))


def make_mesh(
    force: Force, x0s: ArrayLike, t0: ArrayLike, t1: ArrayLike, *, tol: float = DEFAULT_TOL
) -> Mesh:
    """Choose the steps for `propagate_batch` beforehand. Call it outside `jit` and `grad`.

    The mesh stays valid for other samples of the same dispersion, and when the times or the force's numbers
    change a little; the check of each sample tells when it no longer does.

    Args:
        force, x0s, t0, t1, tol: As in `propagate_batch`.

    Returns:
        The `Mesh`.

    Raises:
        ValueError: An argument is traced, or a time or every sample is not finite.
    """
    job, x0s = _checked(force, x0s, t0, t1, tol, None, False)
    if _is_traced((job, x0s)):
        raise ValueError("make_mesh needs numbers: call it outside jit, grad and vmap, and pass the mesh in")
    if not np.isfinite(_duration(job)) or not np.isfinite(x0s).all(axis=1).any():
        raise ValueError("make_mesh needs finite times and at least one finite sample")
    x0s = np.asarray(x0s)
    return to_device(_plan(job, extent_of(x0s, energy_of(force, x0s, job.t0)).pilots))


def _checked(force: Any, x0s: Any, t0: Any, t1: Any, tol: Any, times: Any, stm: bool) -> tuple[_Job, Array]:
    job, x0s = _Job(force, *checked(force, t0, t1, tol, times), stm), as_float(x0s)
    if x0s.ndim != 2 or x0s.shape[1] != 6:
        raise ValueError(f"x0s must have shape (samples, 6), not {x0s.shape}")
    return job, x0s


def _is_traced(tree: Any) -> bool:
    # Under jit even a sum of constants is traced.
    return is_tracing() and is_traced((tree, jnp.negative(0.0)))


def _traced(shared: tuple[_Job, Mesh | None], x0s: Array) -> Flight:
    job, mesh = shared
    flights = _traced_on_mesh(job, mesh, x0s.T) if mesh is not None and len(x0s) else _adaptive(job, x0s.T)
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), flights)


def _duration(job: _Job) -> float:
    return float(job.t1) - float(job.t0)


def _plan(job: _Job, pilots: np.ndarray) -> Mesh:
    stops = np.array([0.0, _duration(job)])
    flights = Pilots(pilots.T, *np.repeat(stops[:, None], len(pilots), axis=1))
    return plan_mesh(job.force, job.t0, stops, [flights], float(job.tol), width=PILOTS)


def _by_best_method(job: _Job, x0s: np.ndarray) -> Flight:
    """Fly on a mesh if one suits, and adaptively whatever that leaves."""
    energy = energy_of(job.force, x0s, job.t0)
    extent = extent_of(x0s, energy)
    worth_a_mesh = len(x0s) >= _FEWEST_FOR_MESH and not extent.wide and np.isfinite(_duration(job))
    if not worth_a_mesh or not (mesh := _plan(job, extent.pilots)).usable():
        return _in_order_of_energy(_adaptive, job, x0s, energy, _ADAPTIVE_CHUNK)
    flights = _on_mesh(job, mesh, x0s)
    left = np.flatnonzero(flights.status == Status.OVER_TOLERANCE)
    if left.size:
        with cpu_only(True):  # a GPU would fly thousands of copies of these few
            again = _in_order_of_energy(_adaptive, job, x0s[left], energy[left], _ADAPTIVE_CHUNK)
        for whole, part in zip(jax.tree.leaves(flights), jax.tree.leaves(again), strict=True):
            whole[..., left] = part
    return flights


def _in_order_of_energy(kernel: Any, shared: Any, x0s: np.ndarray, energy: np.ndarray, on_cpu: int) -> Flight:
    """`map_chunks` in order of energy, since a chunk waits for its slowest sample and for all edges."""
    order, chunk = np.argsort(energy, kind="stable"), chunk_size(on_cpu, len(x0s))
    flights, back = map_chunks(kernel, shared, x0s[order].T, chunk=chunk), np.argsort(order)
    return jax.tree.map(lambda leaf: leaf[..., back], flights)


@program(title="the adaptive integrator", batch=True, gpu=True)
def _adaptive(job: _Job, x: States) -> Flight:
    def one(x0: Array) -> Flight:
        return propagate(job.force, x0, job.t0, job.t1, stm=job.stm, tol=job.tol, times=job.times)

    return jax.vmap(one, -1, -1)(x)


def _chunk(job: _Job, mesh: Mesh) -> int:
    """The chunk size on a CPU core."""
    return _STM_CHUNK if job.stm else NARROW if mesh.split else CPU_CHUNK


def _on_mesh(job: _Job, mesh: Mesh, x0s: np.ndarray) -> Flight:
    shared = job, _tabulate(job, mesh)
    if mesh.split:
        return _in_order_of_energy(
            _fly_chunk, shared, x0s, energy_of(job.force, x0s, job.t0), _chunk(job, mesh)
        )
    return map_chunks(_fly_chunk, shared, x0s.T, chunk=chunk_size(_chunk(job, mesh), len(x0s)))


@program(title="the batch integrator", batch=True, gpu=True)
def _traced_on_mesh(job: _Job, mesh: Mesh, x: States) -> Flight:
    """`_on_mesh` as one program. Reverse mode keeps only each chunk's start, and flies it again."""
    size, table = chunk_size(min(_chunk(job, mesh), _TRACED_CHUNK)), _tabulate(job, mesh)

    def fly(part: States) -> Flight:
        return _flights(job, table, part, reverse=True)

    return in_traced_chunks(fly if x.shape[1] <= size else recomputed(fly), x, size)


@host_or_jit
def _tabulate(job: _Job, mesh: Mesh) -> Table:
    return tabulate(job.force, mesh, job.t0, xp.stack([0.0, job.t1 - job.t0]))


@program(title="the batch integrator", batch=True, gpu=True)
def _fly_chunk(shared: tuple[_Job, Table], x0: States) -> Flight:
    fly = functools.partial(_flights, *shared)
    return in_tiles(fly, x0, _STM_TILE) if shared[0].stm else in_tiles(fly, x0)


def _flights(job: _Job, table: Table, x0: States, reverse: bool = False) -> Flight:
    force, outputs, states, stm = BatchForce(job.force, reverse=reverse), None, None, None
    if job.times is not None and job.times.size:
        elapsed, inside = within(job.t0, job.times, job.t1 - job.t0)
        outputs = Outputs.locate(table, elapsed)

    def fly(x: States) -> tuple[States, Any]:
        end = integrate(force, table.blocks, x, 0, table.mesh.starts[1], outputs.keep if outputs else None)
        return end.x, (end.excess, end.lowest, end.kept)

    # A sound sample stands in for each that is not finite, whose NaN would spoil shared gradients.
    finite = jnp.all(jnp.isfinite(x0), axis=0)
    x0 = jnp.where(finite, x0, jax.lax.stop_gradient(x0[:, jnp.argmax(finite), None]))
    if job.stm:

        def column(seed: Array) -> Any:
            return jax.jvp(fly, (x0,), (jnp.broadcast_to(seed[:, None], x0.shape),), has_aux=True)

        x, stm, (excess, lowest, kept) = jax.vmap(column, out_axes=(None, 1, None))(jnp.eye(6))
    else:
        x, (excess, lowest, kept) = fly(x0)
    if outputs:
        states = jnp.where(inside[:, None, None], outputs.states(force, table, kept), jnp.nan)
    elif job.times is not None:
        states = jnp.zeros((0, *x.shape))

    x, stm, states, lowest = jax.tree.map(lambda a: jnp.where(finite, a, jnp.nan), (x, stm, states, lowest))
    status = first_failure((~finite, Status.NOT_FINITE), (~(excess <= 1), Status.OVER_TOLERANCE))
    steps = jnp.full(finite.shape, BLOCK * table.mesh.starts[-1])
    return Flight(x, jnp.full(finite.shape, job.t1), status, lowest, steps, stm=stm, states=states)
