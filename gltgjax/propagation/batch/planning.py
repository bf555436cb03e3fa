"""Mesh selection, on the host: picking pilot samples, and flying them to suit a mesh to a tolerance."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gltgjax.core.backend import Array
from gltgjax.core.drivers import host_or_jit
from gltgjax.core.vectors import Scalar, dot
from gltgjax.forces.base import Force
from gltgjax.forces.legs import leg_changes
from gltgjax.propagation.batch.integrator import Integrator
from gltgjax.propagation.batch.mesh import Mesh, Piece, lay_out
from gltgjax.propagation.batch.profile import ProfileState, Span, profile
from gltgjax.propagation.batch.refinement import Refinement, Trial
from gltgjax.propagation.batch.scene_bank import SceneBank
from gltgjax.propagation.batch.table import tabulate
from gltgjax.propagation.centers import center_shifts, legs_at
from gltgjax.propagation.parameters import Deviations
from gltgjax.runtime.devices import chunk_size, map_chunks
from gltgjax.runtime.programs import program

PILOTS = 16
"""So many of an arc's pilots, the first, give its step-size profile. All of them test the mesh."""

_LEAST_PROGRESS = 3.5  # so that even the shortest piece gains steps on a finer mesh
_NEARLY_EVEN = 0.15  # the most that the steps of such a profile differ by, as a share
_STEP_ANGLE = 0.1  # rad: about how far an orbit turns in one step of the profile
_PAST_EDGES, _WORTH_A_BREAK = 3, 12  # steps of the profile, before a break and after it
_STRAY = 8.0  # times the median distance from the batch's middle
_WIDE = 0.2  # that median, as a share of the position's or the velocity's size


class Pilots(NamedTuple):
    """Flights that span the samples of one arc: from the states `x` at `begin` to `end`, samples last.

    Under a powered force they have `deviations` that hold their firings.
    """

    x: np.ndarray
    begin: np.ndarray
    end: np.ndarray
    deviations: Deviations | None = None

    def picked(self, numbers: Any) -> "Pilots":
        return jax.tree.map(lambda leaf: leaf[..., numbers], self)


class Extent(NamedTuple):
    """How far a batch extends.

    Attributes:
        pilots: Its middle sample, then the extreme ones. Strays are left out: they cost less to fly
            on their own than to make a mesh for.
        wide: Whether the orbits are unrelated.
    """

    pilots: np.ndarray
    wide: bool


def energy_of(force: Force, x0s: np.ndarray, t0: Scalar) -> np.ndarray:
    """The binding energy of the states `x0s`, of shape (samples, 6); it rises with the mean motion."""
    return map_chunks(_binding_energy, (force, t0), x0s.T, chunk=chunk_size(4096, len(x0s)))


def extent_of(x0s: np.ndarray, energy: np.ndarray) -> Extent:
    """The `Extent` of the states `x0s`, given their `energy_of`."""
    sound = np.flatnonzero(np.isfinite(energy))
    if not sound.size:
        return Extent(np.full((1, 6), np.nan), True)
    x = np.ascontiguousarray(x0s.T).take(sound, axis=1)
    few = slice(None, None, max(len(sound) // 1000, 1))
    offsets = x - np.median(x[:, few], axis=1, keepdims=True)
    distances = _lengths(offsets)
    typical = np.median(distances[:, few], axis=1, keepdims=True)
    wide = np.any(typical > _WIDE * np.median(_lengths(x[:, few]), axis=1, keepdims=True))
    remoteness = np.max(distances / (typical + 1e-200), axis=0)
    core = np.flatnonzero(remoteness <= max(_STRAY, remoteness.min()))
    features = np.vstack([remoteness, energy[sound], x]).take(core, axis=1)
    chosen = np.stack([features.argmin(axis=1), features.argmax(axis=1)], axis=1).ravel()
    return Extent(x[:, core[chosen]].T, bool(wide))


def _lengths(x: np.ndarray) -> np.ndarray:
    return np.sqrt(np.square(x).reshape(2, 3, -1).sum(axis=1))


@program
def _binding_energy(shared: tuple[Force, Scalar], x: Array) -> Array:
    """Minus the orbital energy, were the whole force that of a point mass at the origin."""
    force, t0 = shared
    scene = force.scene(t0, jnp.zeros(()))
    return jax.vmap(lambda x: -dot(force.acceleration(scene, x), x) - dot(x[3:], x[3:]) / 2, -1)(x)


@host_or_jit
def plan_mesh(
    force: Force,
    epoch: Array,
    stops: np.ndarray,
    pilots: Sequence[Pilots | None],
    tol: float,
    *,
    width: int | None = None,
    outermost: bool = False,
    fineness: float | None = None,
    breaks: Sequence[float] = (),
    floors: np.ndarray | None = None,
    bank: SceneBank | None = None,
) -> Mesh:
    """A mesh that holds each arc between `stops` (seconds after `epoch`) to `tol`, for flights like `pilots`.

    An arc may have a position error of `tol` times the distance flown, and a velocity error of `tol`
    times the integral of the acceleration's size; or of `tol` times the end state, if that is more.
    On an arc where no mesh achieves that, no sample passes the check. One without pilots has no steps.

    Args:
        width: That of the kernel which flies the trials; a Monte Carlo's unless given.
        outermost: See `profile.Span`. No sample then meets an edge that the pilots do not, so a piece may end
            after the last.
        breaks: See `Mesh`.
        floors: For each arc, a position and a velocity. An error of `tol` times these is always allowed.
        bank: The `SceneBank`, which is needed if any pilot's times are not the stops.
        fineness: Make a draft with so many steps for each of the profile's, which has no check.
    """
    arcs = {arc: flights for arc, flights in enumerate(pilots) if flights is not None}
    pieces, needs = [], {}
    for arc, arc_pilots in arcs.items():
        first = np.arange(PILOTS) % len(arc_pilots.end)
        survey = functools.partial(_survey, force, epoch, stops, arc, arc_pilots.picked(first), outermost)
        more, flying, scales, after_edges = survey(breaks)
        if outermost and after_edges:
            breaks = [*breaks, *after_edges]
            more, flying, scales, _ = survey(breaks)
        pieces += more
        scales = scales if floors is None else np.maximum(scales, floors[arc, :, None])
        # The errors of a pilot that has dropped out would hide those of the others.
        rest = np.arange(PILOTS, len(arc_pilots.end) if flying.all() else PILOTS)
        arcs[arc] = arc_pilots.picked(np.append(first[flying], rest) if flying.any() else first)
        least = scales.min(axis=1, keepdims=True, where=flying, initial=np.inf)
        scales = np.hstack([scales[:, flying], least.repeat(len(rest), axis=1)])
        even = all(len(piece.grid) == 2 for piece in more)
        needs[arc] = scales, tol, abs(stops[arc + 1] - stops[arc]), even

    if fineness is not None:
        return lay_out(pieces, [fineness] * len(pilots), len(leg_changes(force, epoch)), np.array(breaks))
    refinements = {arc: Refinement(*need) for arc, need in needs.items()}
    refined = functools.partial(
        _refined, force, epoch, stops, np.array(breaks), arcs, refinements, width, bank
    )
    mesh = refined(pieces)

    # Only the first pilots look for edges. One that the others alone meet keeps every mesh from converging.
    doubted = {piece.arc for piece in pieces if not piece.edges and refinements[piece.arc].failed}
    if not (doubted and any(term.rough for term in force.terms())):
        return mesh
    refinements |= {arc: Refinement(*needs[arc]) for arc in doubted}
    return refined([piece._replace(edges=piece.edges or piece.arc in doubted) for piece in pieces])


def _refined(
    force: Force,
    epoch: Array,
    stops: np.ndarray,
    breaks: np.ndarray,
    pilots: dict[int, Pilots],
    refinements: dict[int, Refinement],
    width: int | None,
    bank: SceneBank | None,
    pieces: list[Piece],
) -> Mesh:
    """Fly each arc's pilots on trial meshes until its refinement is done."""
    meshes: dict[tuple[float, ...], Mesh] = {}
    changes = len(leg_changes(force, epoch))

    def laid_out() -> Mesh:
        """The mesh that the refinements ask for. The last is usually that of one of the trials."""
        chosen = tuple(refinements[arc].fineness if arc in pilots else 0.0 for arc in range(len(stops) - 1))
        if chosen not in meshes:
            meshes[chosen] = lay_out(pieces, chosen, changes, breaks)
        return meshes[chosen]

    while not all(refinement.done for refinement in refinements.values()):
        mesh = laid_out()
        integrator = Integrator(force, tabulate(force, mesh, epoch, stops), bank, width)
        for arc, arc_pilots in pilots.items():
            if not (refinement := refinements[arc]).done:
                delays = np.zeros((len(stops), len(arc_pilots.end)))
                delays[arc], delays[arc + 1] = arc_pilots.begin - stops[arc], arc_pilots.end - stops[arc + 1]
                flown = integrator(arc_pilots.x, arc, arc + 1, delays, arc_pilots.deviations, errors=True)
                assert flown.errors is not None
                errors = flown.errors[mesh.starts[arc] : mesh.starts[arc + 1]].max(axis=1)
                refinement.learn(Trial(refinement.fineness, flown.x, errors))
    mesh, limits = laid_out(), np.concatenate([refinement.limits() for refinement in refinements.values()])
    mesh.limits[: len(limits)] = limits
    return mesh


def _survey(
    force: Force,
    epoch: Array,
    stops: np.ndarray,
    arc: int,
    pilots: Pilots,
    outermost: bool,
    breaks: Sequence[float],
) -> tuple[list[Piece], np.ndarray, np.ndarray, list[float]]:
    """Cut an arc at the changes of centre and the breaks, and find the profile of each piece.

    Also returns which pilots still count, and the errors of position and velocity that `tol` = 1 allows each;
    and the breaks that would end a piece soon after its last edge, as steps with edges are slow.
    """
    after_edges = []
    changes, (first, last) = leg_changes(force, epoch), stops[arc : arc + 2]
    cuts = np.append(changes, breaks)
    between = np.flatnonzero((cuts > min(first, last)) & (cuts < max(first, last)))
    between = between[np.argsort(np.abs(cuts[between] - first))]
    knots, planned = [arc, *(len(stops) + between), arc + 1], [first, *cuts[between], last]
    times = np.broadcast_arrays(pilots.begin, *cuts[between], pilots.end)
    flying = np.isfinite(pilots.x).all(axis=0)
    progress, pieces = ProfileState(pilots.x, flying, np.zeros((2, len(flying)))), []
    about = legs_at(force, epoch, times[0])
    for k in range(len(knots) - 1):
        leg = int(np.sum(changes <= min(planned[k : k + 2])))
        x = progress.x + center_shifts(force, epoch, about, np.asarray(leg), times[k])
        span = Span(epoch, leg, times[k], times[k + 1] - times[k], outermost)
        progress, log = profile(
            force, span, ProfileState(x, progress.flying, progress.path), pilots.deviations
        )
        piece = Piece(arc, leg, (knots[k], knots[k + 1]), bool(progress.edges), *_progress(*log.T[:2]))
        pieces.append(piece._replace(damping=log.T[[0, 3]]) if len(log) else piece)
        last_edge = np.flatnonzero(log[:, 2]).max(initial=0) if progress.edges else len(log)
        calm = last_edge + _PAST_EDGES
        on_time = np.all(times[k] == planned[k]) and np.all(times[k + 1] == planned[k + 1])
        if on_time and len(log) - calm > _WORTH_A_BREAK and log[calm, 0] < 0.5:
            after_edges.append(float(planned[k] + log[calm, 0] * (planned[k + 1] - planned[k])))
        about = np.asarray(leg)
    sizes = np.linalg.norm(progress.x.reshape(2, 3, -1), axis=1)
    scales = np.maximum(progress.path, sizes) + 1e-300
    if outermost and len(log) > 3:
        # An arc that ends deep in a body's field turns its error of position into one of velocity.
        scales[1] = np.maximum(scales[1], scales[0] * _STEP_ANGLE / abs(log[-3, 1] * np.mean(span.duration)))
    return pieces, progress.flying, scales, after_edges


def _progress(middles: np.ndarray, ideal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A piece's `grid` and `progress`, from its profile with the jitter smoothed away."""
    rates = -np.log(ideal)
    # Steps that vary a little with an orbit's period make its errors add up, so those are made even.
    if not len(rates) or np.ptp(rates) < _NEARLY_EVEN:
        return np.array([0.0, 1.0]), np.array([0.0, np.max(1 / ideal, initial=_LEAST_PROGRESS)])
    for _ in range(3):
        rates = np.maximum(rates, np.convolve(np.pad(rates, 1, mode="edge"), [0.25, 0.5, 0.25], "valid"))
    rates = np.convolve(np.pad(rates, 2, mode="edge"), np.array([1, 4, 6, 4, 1]) / 16, "valid")
    coarse = np.concatenate([[0.0], middles, [1.0]])
    grid = np.interp(np.linspace(0, len(coarse) - 1, 16 * len(coarse)), np.arange(len(coarse)), coarse)
    density = np.exp(np.interp(grid, coarse[1:-1], rates))
    progress = np.append(0.0, np.cumsum(np.diff(grid) * (density[1:] + density[:-1]) / 2))
    return grid, progress * max(_LEAST_PROGRESS / progress[-1], 1.0)
