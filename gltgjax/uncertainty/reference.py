"""The reference trajectory of dispersed flights: the plan's stops, and the linear model about it."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from gltgjax.core.autodiff import by_forward_mode, detach
from gltgjax.core.backend import Array, scan, xp
from gltgjax.core.linalg import apply, length, matmul
from gltgjax.core.vectors import Scalar, dot, norm
from gltgjax.propagation.centers import body_motion
from gltgjax.propagation.parameters import Deviations
from gltgjax.targeting.constraints import Catalogue, Constraints, Measured
from gltgjax.targeting.plan import Plan
from gltgjax.targeting.problem import Problem
from gltgjax.targeting.shooting import Expansion
from gltgjax.trajectory.adaptive import Adaptive
from gltgjax.trajectory.flight import Arcs, Rates, Trajectory, fly, impulses
from gltgjax.trajectory.linear import Linearised
from gltgjax.uncertainty.errors import Errors

_CHECKPOINT_RADII = 25
_WORST_CONDITION = 1e7  # of three goals by the three components of a burn, for the problem to count as square


@dataclasses.dataclass(frozen=True)
class Layout:
    """The stops of a dispersed flight, and what is known of its problem whatever the numbers.

    The stops are the start; for each burn, the time when it is `due` in the plan and the time when it
    is `made`; the end; and among those a checkpoint, well short of a periapsis or an entry and otherwise
    at the end. The osculating B-plane there is a smooth stand-in for that at periapsis, however badly
    a flight is aimed.

    Attributes:
        planned, windowed, sized: For each burn: whether it is no cleanup, and has a window or a fixed size.
        early: The number of burns before the checkpoint.
        square: For each burn, whether it is solved alone, and the goals then leave it no freedom.
        ending: The target's.
        arrives: Whether a flight ends at its own periapsis or entry.
    """

    planned: tuple[bool, ...]
    windowed: tuple[bool, ...]
    sized: tuple[bool, ...]
    early: int
    ending: str
    arrives: bool
    square: tuple[bool, ...] = ()

    @classmethod
    def of(cls, problem: Problem, plan: Plan) -> tuple["Layout", Scalar]:
        """The layout, without `square`, and the seconds from the checkpoint to the end."""
        target, lead = problem.target, np.zeros(())
        if arrives := target.at_periapsis or target.ending == "entry":
            r, v = norm(plan.state[:3]), plan.state[3:]
            approach = _CHECKPOINT_RADII * r / np.sqrt(dot(v, v) - 2 * target.mu / r)
            last_coast = plan.end_time - plan.times[problem.active].max(initial=problem.start)
            lead = np.fmin(approach, last_coast / 4)
        flags = problem.active, np.ptp(problem.windows, axis=1) > 0, np.isfinite(problem.magnitudes)
        planned, windowed, sized = (tuple(each.tolist()) for each in flags)
        early = int(np.sum(plan.times <= plan.end_time - lead))
        return cls(planned, windowed, sized, early, target.ending, arrives), lead

    @property
    def burns(self) -> int:
        return len(self.planned)

    @property
    def due(self) -> Array:
        return xp.asarray([2 * k + 1 + (k >= self.early) for k in range(self.burns)])

    @property
    def made(self) -> Array:
        return self.due + 1

    @property
    def checkpoint(self) -> int:
        return 2 * self.early + 1

    @property
    def end(self) -> int:
        return 2 * self.burns + 2

    @property
    def timed(self) -> bool:
        """Whether no time is solved for."""
        return not any(self.windowed) and self.ending in ("burn", "fixed")

    @property
    def follows(self) -> Bool[Array, " stops"]:
        """The stops that move with the end: the checkpoint, if no burn lies between."""
        return xp.asarray(np.arange(self.end + 1) == self.checkpoint) & (self.early == self.burns)

    def alone(self, burn: int) -> bool:
        """Whether a burn is, in its turn, the only one solved for, with a fixed time and a free size."""
        return not (any(self.planned[burn + 1 :]) or self.windowed[burn] or self.sized[burn])

    def times(self, start: Scalar, burns: Array, end: Scalar, lead: Scalar) -> Float[Array, " stops"]:
        twice = xp.repeat(burns, 2)
        first, last = twice[: 2 * self.early], twice[2 * self.early :]
        return xp.concatenate([start[None], first, (end - lead)[None], last, end[None]])


class LinearModel(NamedTuple):
    """The flight and the goals to first order about the plan. `plane` is that of the B-plane, for a flyby."""

    propagator: Linearised
    goals: Expansion
    plane: Expansion | None

    def with_square(self, layout: Layout, goals: Constraints) -> Layout:
        """`layout` with its `square`."""

        def square(burn: int) -> bool:
            if not layout.alone(burn) or layout.ending not in ("burn", "fixed") or len(goals.index) != 3:
                return False
            assert self.goals.rows.slopes is not None
            gamma = self.goals.rows.slopes[..., 0] @ self.propagator.transitions[layout.made[burn], -1, :, 3:]
            return bool(np.linalg.cond(gamma / length(gamma, 1).clip(1e-300)[:, None]) < _WORST_CONDITION)

        return dataclasses.replace(layout, square=tuple(map(square, range(layout.burns))))


def linearise(
    problem: Problem, plan: Plan, errors: Errors, layout: Layout, times: Array, tol: Scalar
) -> LinearModel:
    """Fly the plan through the stops at `times` with Φ."""
    goals, count = problem.target.constraints(), len(times)
    dv = xp.tensordot(np.arange(1, count - 1)[:, None] == layout.made, plan.dv, 1)
    trajectory = Trajectory(problem.x0[:, None], times[:, None], dv[..., None])
    adaptive = Adaptive(problem.force, problem.t0, tol)
    arcs, by_parameters = by_forward_mode(with_sensitivities, trajectory, adaptive, errors)
    assert arcs.transitions is not None
    stms, body = arcs.transitions[..., 0], adaptive.body(goals.body, times[-1:])

    def reach(past: tuple[Array, Array], arc: Any) -> tuple[Any, Any]:
        """Φ and the sensitivities from every stop to the end of one more arc."""
        there = (xp.arange(count) == arc + 1)[:, None, None]
        both = (
            xp.where(there, np.eye(6), stms[arc] @ past[0]),
            xp.where(there, 0.0, stms[arc] @ past[1] + by_parameters[arc]),
        )
        return both, both

    first = xp.zeros((count, 6, 6)) + np.eye(6), xp.zeros((count, *by_parameters.shape[1:]))
    later = scan(reach, first, count - 1)[1]
    tables = jax.tree.map(lambda a, b: xp.swapaxes(xp.concatenate([a[None], b]), 0, 1), first, later)

    last = (np.arange(count) == count - 1)[:, None, None]
    arriving = xp.concatenate([trajectory.x0[None], arcs.states]) - last * body[:6]
    leaving = arriving[..., 0] + xp.pad(dv, ((1, 1), (3, 0)))
    rates = Rates(0 * arriving, 0 * arriving, xp.zeros((count, 1)))
    if not layout.timed:
        before, after, _ = adaptive.rates(trajectory, arcs.states)
        before, after = (xp.concatenate([0 * each[:1], each]) - last * body[3:] for each in (before, after))
        rates = rates._replace(before=before, after=after)
    propagator = Linearised(
        problem.force, problem.t0, times, arriving[..., 0], leaving, tables[0], tables[1], rates
    )
    measured = goals.catalogue.measure(times[-1:], arriving[-1], True)
    plane = Expansion(times[-1:], arriving[-1], b_plane(goals.catalogue, measured))
    return LinearModel(
        propagator, plane._replace(rows=goals.pick(measured)), plane if problem.target.is_flyby else None
    )


def b_plane(catalogue: Catalogue, measured: Measured) -> Measured:
    """The rows of B·T, B·R and the time of periapsis."""
    return measured.rows(catalogue.rows("b_dot_t", "b_dot_r", "periapsis_time"))


class BPlaneMap(eqx.Module):
    """For each burn: what to add to the osculating B-plane at its checkpoint to have that at the end.

    It is of first order in the state about the target body there, and in the force's deviations. A
    burn after the checkpoint is its own.
    """

    state: Float[Array, "6 burns"]
    offset: Float[Array, "3 burns"]
    by_state: Float[Array, "3 6 burns"]
    by_parameters: Float[Array, "3 parameters burns"]

    @classmethod
    def of(cls, model: LinearModel, layout: Layout, problem: Problem, goals: Constraints) -> "BPlaneMap":
        assert model.plane is not None
        linear, final, stops = model.propagator, model.plane.rows, np.maximum(layout.made, layout.checkpoint)
        times = linear.times[stops]
        state = linear.leaving[stops].T - body_motion(problem.force, goals.body, problem.t0, times)[:6]
        here = b_plane(goals.catalogue, goals.catalogue.measure(times, state, True))
        stm, by_parameters = (
            np.moveaxis(table[stops, -1], 0, -1) for table in (linear.transitions, linear.sensitivities)
        )
        by_state = matmul(final.slopes, stm) - here.slopes
        return cls(state, final.values - here.values, by_state, matmul(final.slopes, by_parameters))

    def correction(self, burn: int, x: Array, deviations: Deviations | None) -> Float[Array, "3 samples"]:
        own: Any = jax.tree.map(lambda leaf: leaf[..., burn, None], self)
        change = own.offset + apply(own.by_state, x - own.state)
        return change if deviations is None else change + apply(own.by_parameters, deviations.values)


def with_sensitivities(
    trajectory: Trajectory, adaptive: Adaptive, errors: Errors
) -> tuple[Arcs, Float[Array, "arcs 6 p"]]:
    """The arcs, and the derivative of each one's end by the uncertain parameters.

    That is by central differences over one sigma, which needs no program of its own.
    """
    arcs, count, sigmas = fly(trajectory, adaptive), len(trajectory.times) - 1, detach(errors.sigmas)
    if errors.where is None:
        return arcs, xp.zeros((count, 6, 0))
    starts = xp.concatenate([trajectory.x0[None], (arcs.states + impulses(trajectory))[:-1]])[..., 0].T
    times = trajectory.times[:, 0]
    steps = xp.tile(xp.hstack([xp.diag(sigmas), -xp.diag(sigmas)]), count)
    x0, begin, end = (xp.repeat(each, 2 * len(sigmas), axis=-1) for each in (starts, times[:-1], times[1:]))
    coasts = Trajectory.coast(x0, begin, end, deviations=Deviations(steps, errors.where))
    ends = fly(coasts, adaptive).states[0].reshape(6, count, 2, -1)
    return arcs, xp.swapaxes(ends[:, :, 0] - ends[:, :, 1], 0, 1) / xp.where(sigmas > 0, 2 * sigmas, 1.0)
