"""The solution of one solve within a dispersed flight, and its first derivative from first-order flights.

At a solution the rows are met, and the Lagrangian is level along each direction that they leave free. The
implicit function theorem then gives the derivative (Fiacco, "Introduction to Sensitivity and Stability
Analysis in Nonlinear Programming"). The Lagrangian's slope along such a direction is a central difference of
two flights, so no flight needs a second derivative, and all of them can be `Recording`s.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from gltgjax.core.autodiff import tangent_of
from gltgjax.core.backend import Array, for_all, xp
from gltgjax.core.linalg import apply, decompose, inner, length, matmul, transposed
from gltgjax.core.status import Status
from gltgjax.targeting.controls import Bounds, Controls, split
from gltgjax.targeting.sensitivity import across_sized, cost_gradient, following, without_noise
from gltgjax.targeting.shooting import PerSample, Point, SampleStart, Shooting
from gltgjax.targeting.step import ALONG, binding, frame_at
from gltgjax.trajectory.flight import Arcs, States, fly
from gltgjax.trajectory.recorded import Recorded, Recording

_STEP = 3e-3  # along a free direction, in the units of the corrector's frame
_OF_A_BURN = 0.1  # that step may change a burn's size by at most this fraction
_WEAK = 1e-8  # directions of Γ with a relative singular value below this are ignored
_WORST_CONDITION = 1e7  # of Γ, with rows and columns of unit length, for its rows to count as independent
_FLAT = 1e-5  # a smaller curvature counts as zero, and the solution does not move along it


class Solved(NamedTuple):
    """The `controls` that a solve found, their inertial `impulses`, and the end `state` about its body."""

    controls: Controls
    impulses: Float[Array, "nodes 3 samples"]
    state: States
    status: Int[Array, " samples"]

    @classmethod
    def of(cls, point: Point, status: Array) -> "Solved":
        return cls(point.controls, point.impulses, point.state, status)

    def changing_as(self, controls: Controls, impulses: Array, state: States) -> "Solved":
        """A copy with the same values, whose derivatives are those of the arguments."""
        return Solved(
            self.controls + tangent_of(controls),
            self.impulses + tangent_of(impulses),
            self.state + tangent_of(state),
            self.status,
        )


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Freedom:
    """How much choice the goals of a solve leave.

    Attributes:
        directions: An upper bound on the number of independent directions in which the controls can lower
            the cost; or lower the miss, if the goals outnumber the controls.
        fully_determined: The goals fix the controls, and no bound can become active.
        curved: The goals apply just after a lone, large burn with no window and freedom to spare, whose
            direction then depends to first order on their curvature.
    """

    directions: int
    fully_determined: bool
    curved: bool = False

    @classmethod
    def of(cls, shooting: Shooting, start: SampleStart, controls: Controls) -> "Freedom":
        """The freedom of one sample's solve at some `controls`, which must be concrete.

        The propagator must give Φ.
        """
        bounds, point = start.bounds, shooting.evaluate(start, controls)
        frame = frame_at(point, bounds, np.zeros_like(point.impulses) + ALONG, np.asarray(False))
        movable = (frame.back + frame.forward)[: len(controls), 0] > 0
        is_equation = np.equal(*shooting.nodes.limits())[:, 0]
        matrix = matmul(point.jacobian, frame.axes)[is_equation][:, movable, 0]
        for axis in (0, 1):
            matrix = matrix / np.linalg.norm(matrix, axis=axis, keepdims=True).clip(1e-300)
        equations, count = matrix.shape
        rank = (
            int(np.linalg.matrix_rank(np.nan_to_num(matrix), rtol=1 / _WORST_CONDITION)) if matrix.size else 0
        )
        in_window = ((bounds.upper > bounds.lower) & ~bounds.pinned).any()
        bounded = (
            in_window or shooting.nodes.ranged or (bounds.active & (bounds.sized | bounds.directed)).any()
        )
        return cls(
            count if equations > count else count - rank, bool(rank == equations == count and not bounded)
        )


class Sensitivity(NamedTuple):
    """The recorded flights and matrices from which a solution's first derivative follows.

    Attributes:
        centre, neighbours: The flight of the solution, and those a step either way along each free direction.
            The neighbours are on the axis before the samples, as they are in `shifts` of the controls.
        multipliers, cost_weight, miss_weight: The weights, in the Lagrangian, of the residuals, of the
            cost, and of half the squared miss. The last is zero unless the goals cannot all be met.
        by_rows, by_slopes: The change of the controls for a change of the residual, and for one of the
            difference of the Lagrangian between each pair of neighbours.
        early, late: The times that are on their lower and on their upper bound.
    """

    centre: Recording
    neighbours: Recording | None
    shifts: Float[Array, "controls neighbours samples"]
    multipliers: Float[Array, "rows samples"]
    cost_weight: PerSample
    miss_weight: PerSample
    by_rows: Float[Array, "controls rows samples"]
    by_slopes: Float[Array, "controls directions samples"]
    early: Bool[Array, "times samples"]
    late: Bool[Array, "times samples"]

    @classmethod
    def of(
        cls, shooting: Shooting, start: SampleStart, controls: Controls, status: Array, freedom: Freedom
    ) -> "Sensitivity":
        """Fly the solution and its neighbours. The propagator of `shooting` must be `Differenced`."""
        bounds, count = start.bounds, controls.shape[1]
        centre, point = _flown(shooting, start, controls)
        point = without_noise(shooting, point)
        frame = frame_at(
            point, bounds, xp.zeros_like(point.impulses) + ALONG, xp.asarray(not freedom.fully_determined)
        )
        active, held = binding(point, frame.bounded)
        axes = xp.where(held, 0.0, frame.axes)
        matrix = matmul(active.jacobian, axes)
        fitted = (status == Status.OVERDETERMINED) & ((~held).sum(axis=0) <= freedom.directions)
        inverse, null, _ = decompose(xp.where(fitted, 0.0, matrix), cutoff=_WEAK)
        cost_weight = xp.where(fitted, 0.0, 1 / frame.unit)
        miss_weight = xp.where(fitted, 1 / length(matrix, (0, 1)) ** 2, 0.0)
        by_cost = apply(transposed(axes), cost_gradient(point, bounds))
        multipliers = -cost_weight * apply(transposed(inverse), by_cost)

        times = split(controls)[0]
        none = xp.zeros((len(controls), 0, count))
        weights = multipliers, cost_weight, miss_weight
        on_bounds = times <= bounds.lower, times >= bounds.upper
        found_so_far = cls(centre, None, none, *weights, -matmul(axes, inverse), none, *on_bounds)
        if not freedom.directions:
            return _finite(found_so_far)

        basis = _basis(xp.where(held[:, None] | held, 0.0, null), freedom.directions)
        room = xp.where(basis == 0, xp.inf, frame.to_zero[: len(controls), None] / xp.abs(basis))
        steps = xp.minimum(_STEP, _OF_A_BURN * room.min(axis=0))
        free = matmul(axes, basis)
        shifts = xp.concatenate([free * steps, -free * steps], axis=1)
        copies = shifts.shape[1]
        starts, weights = _tiled((start, weights), copies, count)
        moved = following(_merged(controls[:, None] + shifts), starts.bounds, early=False, late=False)
        neighbours, points = _flown(shooting, starts, moved)
        gradients = _lagrangian_gradient(points, starts.bounds, *weights).reshape(
            len(controls), copies, count
        )
        ahead, behind = xp.split(matmul(transposed(axes), gradients), 2, axis=1)
        curvatures = transposed((ahead - behind) / (2 * steps))  # the Hessian, times each direction
        newton = matmul(
            free, decompose(matmul(curvatures, basis), xp.where(fitted, 0.0, _FLAT), _WEAK).inverse
        )
        return _finite(
            found_so_far._replace(
                neighbours=jax.tree.map(
                    lambda leaf: leaf.reshape(*leaf.shape[:-1], copies, count), neighbours
                ),
                shifts=shifts,
                by_rows=found_so_far.by_rows + matmul(newton, matmul(curvatures, inverse)),
                by_slopes=-newton / (2 * steps),
            )
        )

    def solved(self, shooting: Shooting, start: SampleStart, found: Solved) -> Solved:
        """`found` with the same values, and with its derivatives by `shooting` and `start`."""
        controls, arcs = self.flight(shooting, start, found.controls)
        trajectory = shooting.trajectory(start, controls).as_flown(arcs)
        state = shooting.relative(shooting.nodes.constrained[-1], trajectory, arcs)[0]
        return found.changing_as(controls, shooting.impulses(controls, trajectory, arcs), state)

    def flight(self, shooting: Shooting, start: SampleStart, controls: Controls) -> tuple[Controls, Arcs]:
        """The solution's `controls` and their flight, as functions of `shooting` and `start`."""
        count, copies = controls.shape[1], 1 + self.shifts.shape[1]
        recording = jax.tree.map(lambda leaf: leaf[..., None, :], self.centre)
        if self.neighbours is not None:
            recording = jax.tree.map(lambda *both: xp.concatenate(both, axis=-2), recording, self.neighbours)
        starts, early, late = _tiled((start, self.early, self.late), copies, count)
        every = _merged(controls[:, None] + xp.pad(self.shifts, ((0, 0), (1, 0), (0, 0))))
        replayed = dataclasses.replace(_on(shooting, jax.tree.map(_merged, recording)), differenced=())
        points = replayed.evaluate(starts, following(every, starts.bounds, early, late))
        residuals, gaps = (rows.reshape(-1, copies, count) for rows in (points.residual, points.raw_residual))

        lagrangian = (
            inner(self.multipliers[:, None], gaps) + self.miss_weight * inner(residuals, residuals) / 2
        )
        lagrangian = lagrangian + self.cost_weight * points.cost.reshape(copies, count)
        ahead, behind = xp.split(lagrangian[1:], 2)
        change = apply(self.by_rows, residuals[:, 0]) + apply(self.by_slopes, ahead - behind)
        moved = following(controls + tangent_of(change), start.bounds, self.early, self.late)
        controls = controls + tangent_of(moved)
        return controls, fly(shooting.trajectory(start, controls), _on(shooting, self.centre).propagator)


def _flown(shooting: Shooting, start: SampleStart, controls: Controls) -> tuple[Recording, Point]:
    """Fly some controls. Returns the recording, and the `Point` with Γ."""
    propagator: Any = shooting.propagator
    recording = Recording.of(shooting.trajectory(start, controls), propagator)
    replayed = dataclasses.replace(_on(shooting, recording), differenced=None)
    return recording, replayed.evaluate(start, controls)


def _on(shooting: Shooting, recording: Recording) -> Shooting:
    force, epoch = shooting.propagator.force, shooting.propagator.epoch
    return dataclasses.replace(shooting, propagator=Recorded(force, epoch, recording))


def _lagrangian_gradient(
    point: Point, bounds: Bounds, multipliers: Array, cost_weight: PerSample, miss_weight: PerSample
) -> Controls:
    """The Lagrangian's gradient by the controls, less the part that would resize a burn of fixed size."""
    gradient = apply(transposed(point.jacobian), multipliers + miss_weight * point.residual)
    return across_sized(gradient + cost_weight * cost_gradient(point, bounds), point.controls, bounds)


def _basis(projector: Array, count: int) -> Float[Array, "controls count samples"]:
    """Orthonormal columns in the range of a `projector`, by pivoted Gram-Schmidt; zero beyond its rank."""
    columns, numbers = [], np.arange(len(projector))[:, None]
    for _ in range(count):
        squares = xp.sum(projector * projector, axis=0)
        column = apply(projector, 1.0 * (numbers == xp.argmax(squares, axis=0)))
        longest = squares.max(axis=0)
        columns.append(xp.where(longest > _WEAK, column / xp.sqrt(longest), 0.0))
        projector = projector - columns[-1][:, None] * columns[-1]
    return xp.stack(columns, axis=1)


def _tiled(tree: Any, copies: int, count: int) -> Any:
    """Repeat all `count` samples `copies` times along the last axis. Shared arrays are left as they are."""

    def tiled(leaf: Array) -> Array:
        return leaf if leaf.shape[-1] < count else xp.tile(for_all(leaf, count), copies)

    return jax.tree.map(tiled, tree)


def _merged(leaf: Array) -> Array:
    """Merge the axis of copies and that of samples into one last axis."""
    return leaf.reshape(*leaf.shape[:-2], leaf.shape[-2] * leaf.shape[-1])


def _finite(found: Sensitivity) -> Sensitivity:
    """Zero the derivative of a degenerate solution, so that its NaN cannot spoil the whole gradient."""
    names = "multipliers", "by_rows", "by_slopes"
    cleaned = {name: xp.nan_to_num(getattr(found, name), posinf=0.0, neginf=0.0) for name in names}
    return found._replace(**cleaned)
