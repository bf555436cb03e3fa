"""The closed loop of a dispersed flight: propagate the truth, estimate, correct, execute.

The Monte Carlo runs it on the mesh, stragglers and replays run it adaptively, and linear covariance
runs it on the linear model. Samples are on the last axis.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from gltgjax.core.autodiff import detach
from gltgjax.core.backend import Array, choose, for_all, maybe, on_host, scan, xp
from gltgjax.core.status import Status, first_failure, then
from gltgjax.core.vectors import dot, norm
from gltgjax.propagation.parameters import Deviations
from gltgjax.targeting.constraints import Constraints, Ending
from gltgjax.targeting.controls import Bounds, Controls, join, split, with_end
from gltgjax.targeting.corrector import Settings
from gltgjax.targeting.problem import Problem
from gltgjax.targeting.shooting import PerSample, Point, Shooting, Start
from gltgjax.targeting.target import as_stated
from gltgjax.trajectory.flight import Propagator, States, Trajectory, fly
from gltgjax.trajectory.linear import Linearised
from gltgjax.trajectory.mesh import OnMesh
from gltgjax.uncertainty import statistics
from gltgjax.uncertainty.draws import Draws
from gltgjax.uncertainty.errors import Errors, Gates
from gltgjax.uncertainty.reference import BPlaneMap, Layout, LinearModel, b_plane
from gltgjax.uncertainty.samples import Samples
from gltgjax.uncertainty.solves import Solved, own_arrival, solved
from gltgjax.uncertainty.warm_start import PilotSolutions, linear_guess, near_the_plan, nearer, pilot_guess

_ADAPTIVELY = Settings(passes=200, precision=1e-9)
_ON_MESH = Settings(passes=160, precision=1e-4, polish=0.3, negligible=1e-6)


class Burns(NamedTuple):
    """What happened at each burn, with the burns on axis 0. See `Samples` for the first five.

    Attributes:
        status: Of the flight up to and including the burn, and `made` whether it got so far.
        solutions: With the controls of all the burns, solved for or not.
        seen, seen_time: The true state, and the time, at the checkpoint: without later cleanups, or just
            after the burn if that is later. Where nothing but the start is in error, it is instead the
            last burn's prediction of the end, about the target body.
        onward: The status of the flight there, which is IMPACT if it passes through a body.
    """

    times: Array
    states: Array
    estimates: Array
    commanded: Array
    dv: Array
    status: Array
    made: Array
    solutions: Solved
    seen: Array
    seen_time: Array
    onward: Array


class ClosedLoop(NamedTuple):
    """The flights that `errors` make of a plan, whose stops are at `times` and whose burns are `dv`.

    Before each burn, that burn and the later planned ones are solved again from the estimated state.

    Attributes:
        onboard, truth: The propagators of those solves, and of the real flight.
        linear: Gives each solve its first guess and its first Γ.
    """

    problem: Problem
    errors: Errors
    layout: Layout
    times: Float[Array, " stops"]
    dv: Float[Array, "burns 3"]
    onboard: Propagator
    truth: Propagator
    linear: LinearModel | None
    b_plane_map: BPlaneMap | None = None
    pilots: PilotSolutions | None = None

    def fly(self, draws: Draws, known: Any = None) -> tuple[Samples, Any]:
        """The flights of some draws, and the solutions in them.

        Given those as `known`, the same flights are made without iterating, and have first derivatives.
        """
        goals, target = self.problem.target.constraints(), self.problem.target
        burns = self.burns(draws, known and known[0])
        deviations, arrival = self.errors.deviations(draws.parameters), None
        time, x, status = burns.seen_time[-1], burns.seen[-1], then(burns.status[-1], burns.onward[-1])
        if self.errors.after_aiming and self.layout.arrives:
            aimed = self._end_time(burns.solutions.controls[-1])
            truth = self.truth if isinstance(self.truth, OnMesh) else self.onboard
            start = burns.times[-1], time, x, aimed, deviations, ~burns.made[-1]
            point, arrival = own_arrival(truth, goals, self.layout, *start, known and known[1])
            time, x = split(point.controls)[0][-1], point.state
            # A flight that is too coarse to be trusted may not be called an impact.
            hit = (status == Status.IMPACT) & burns.made[-1]
            status = xp.where(hit, then(arrival.status, status), then(status, arrival.status))
        elif self.errors.after_aiming:
            x = x - self.truth.body(goals.body, time)[:6]

        measured, planes, radius = goals.catalogue.measure(time, x, False), None, None
        if target.is_flyby:
            earlier = [self._b_plane_after(goals, burns, k, deviations) for k in range(self.layout.burns - 1)]
            planes = xp.stack([*earlier, b_plane(goals.catalogue, measured).values])
            v_inf = xp.sqrt(dot(x[3:], x[3:]) - 2 * target.mu / norm(x[:3]))
            radius = statistics.impact_radius(target.mu, target.radius, v_inf)
        made = burns.made & ((status == Status.OK) | (status == Status.IMPACT))

        def of_burns(leaf: Array) -> Array:
            return xp.where(made if leaf.ndim == 2 else made[:, None], leaf, xp.nan)

        ends = time, x, as_stated(target, goals.catalogue, measured), radius
        *ends, radius = jax.tree.map(lambda leaf: xp.where(made[-1], leaf, xp.nan), ends)
        *each, planes = jax.tree.map(of_burns, (*burns[:5], planes))
        adaptive = xp.full(status.shape, not isinstance(self.truth, OnMesh))
        fields = status, self.start(draws), *each, *ends, planes, radius, adaptive
        return Samples(*fields), (burns.solutions, arrival)

    def start(self, draws: Draws) -> States:
        x0 = self.problem.x0[:, None]
        return x0 + self.errors.start.error(x0, draws.start)

    def burns(
        self, draws: Draws, known: Solved | None = None, execute: Callable[..., Array] = Gates.fly
    ) -> Burns:
        """Fly from the start through the last burn. `execute` stands for `Gates.fly`."""
        layout, errors, count = self.layout, self.errors, draws.start.shape[-1]
        goals, deviations = self.problem.target.constraints(), errors.deviations(draws.parameters)
        planned, of_burns = for_all(self._planned, count), errors.of_burns(layout.burns)

        def coast(x: States, begin: Array, end: Array, *stops: Any) -> tuple[States, Array]:
            arcs = fly(Trajectory.coast(x, begin, end, stops, deviations), self.truth)
            return arcs.states[0], arcs.failure_or_impact(True)

        def burn(past: tuple[Any, ...], k: Any) -> tuple[tuple[Any, ...], Burns]:
            x, time, status, controls = past
            (knowledge, gates), due = jax.tree.map(lambda leaf: leaf[k], of_burns), layout.due[k]
            x, coasted = coast(x, time, self.times[due, None], xp.where(k > 0, layout.made[k - 1], 0), due)
            status = then(status, coasted)
            estimate = x + knowledge.error(x, draws.knowledge[k]) if errors.knowledge else x

            given = jax.tree.map(lambda leaf: leaf[k], known)
            point, solution = self._aim(goals, k, estimate, time, controls, status != Status.OK, given)
            # The errors of earlier burns may leave the later ones more goals than they can meet.
            best_effort = (solution.status == Status.OVERDETERMINED) & (k > 0)
            hits = (solution.status == Status.IMPACT) & (point.worst <= 1)
            status = then(status, xp.where(best_effort | hits, Status.OK, solution.status))
            controls = xp.where(status == Status.OK, solution.controls, planned)
            times, commanded = split(controls)
            if any(layout.windowed):
                x, coasted = coast(x, self.times[due, None], times[k], due, layout.made[k])
                status = then(status, coasted)
            dv = execute(gates, commanded[k], draws.execution[k]) if errors.execution else commanded[k]
            made = status == Status.OK
            after = xp.where(made, x + xp.concatenate([0 * dv, dv]), xp.nan)

            last, end = k == layout.burns - 1, self._end_time(controls)
            seen = point.state, end, xp.zeros_like(status)
            if self._looks_ahead(k):
                ahead = self._to_checkpoint(k, after, controls, end, deviations)
                flown = errors.after_aiming or isinstance(self.truth, Linearised)
                seen = ahead if flown else choose(last, seen, ahead)
            failure = first_failure((hits, Status.IMPACT), (seen[2] == Status.OVER_TOLERANCE, seen[2]))
            record = times[k], x, estimate, commanded[k], dv, then(status, failure), made, solution, *seen
            return (after, times[k], then(status, failure), controls), Burns(*record)

        begin = self.start(draws), xp.full(count, self.times[0]), xp.zeros(count, np.int32), planned
        return scan(burn, begin, layout.burns)[1]

    @property
    def _planned(self) -> Controls:
        return join(with_end(self.times[self.layout.made], self.times[-1]), self.dv)[:, None]

    def _end_time(self, controls: Controls) -> PerSample:
        return split(controls)[0][-2 if self.layout.ending == "burn" else -1]

    def _looks_ahead(self, k: Any) -> bool:
        """Whether the true flight to the checkpoint is needed after burn `k`, or might be."""
        last, is_flyby = self.layout.burns - 1, self.problem.target.is_flyby
        if isinstance(self.truth, Linearised):
            return is_flyby
        return (self.errors.after_aiming and maybe(k == last)) or (is_flyby and last > 0 and maybe(k < last))

    def _chosen(self, k: Any) -> tuple[Array, Array]:
        """The burns in the problem that is solved before burn `k`, and which of them are active."""
        numbers = xp.arange(self.layout.burns)
        active = (numbers == k) | ((numbers > k) & xp.asarray(self.layout.planned))
        if on_host():
            numbers = np.flatnonzero(active)
        elif all(self.layout.square):
            numbers = k[None]
        return numbers, active[numbers]

    def _aim(
        self, goals: Constraints, k: Any, x: States, since: Array, controls: Controls, lost: Array, known: Any
    ) -> tuple[Point, Solved]:
        """Solve burn `k` and the later planned ones from the estimate `x`, at times after `since`."""
        problem, layout, (chosen, active) = self.problem, self.layout, self._chosen(k)
        square = layout.square[k] if on_host() else all(layout.square)
        if layout.ending == "burn":  # the goals apply at the last burn, even if that is left out
            left_out = chosen[-1] < layout.burns - 1
            ending = xp.where(left_out, Ending.FIXED, goals.ending)
            goals = dataclasses.replace(goals, ending=ending, end_time=self.times[-1])
        due, opens = self.times[layout.due[k], None], xp.maximum(problem.windows[k, 0], since)
        stops = xp.concatenate(
            [layout.due[k, None], xp.maximum(layout.made[chosen], layout.due[k]), xp.array([layout.end])]
        )
        # The places of the chosen burns' controls among those of all burns.
        places = join(xp.append(chosen, layout.burns), layout.burns + 1 + 3 * chosen[:, None] + np.arange(3))

        def posed(propagator: Propagator) -> tuple[Shooting, Start]:
            windows, expansion, differenced = problem.windows[chosen], None, None
            if isinstance(propagator, Linearised):
                assert self.linear is not None
                windows = near_the_plan(windows, propagator, layout.made[chosen])
                expansion = self.linear.goals
            bounds = Bounds.of(opens, windows, problem.magnitudes[chosen], active, goals)
            if isinstance(propagator, OnMesh):
                free = join((bounds.upper > bounds.lower).any(axis=1), xp.ones((len(chosen), 3), bool))
                differenced = (2, 3, 4) if square else tuple(np.flatnonzero(free).tolist())
            shooting = Shooting(propagator, goals, stops, expansion, layout.timed, differenced=differenced)
            return shooting, Start(x, due, bounds)

        guess, jacobian, (shooting, start) = controls[places], None, posed(self.onboard)
        # After the first, a planned burn starts from its last solution.
        from_linear = square if not on_host() else k == 0 or not layout.planned[k]
        if from_linear and known is None and self.linear and not isinstance(self.onboard, Linearised):
            linear = detach((*posed(self.linear.propagator), self._planned[places] + 0 * guess))
            guess, jacobian = linear_guess(*linear, square, lost)
            if on_host() and self.pilots and len(chosen) > 1 and start.bounds.freedoms[0] > len(goals.index):
                pilots = self.pilots.estimates[k], self.pilots.controls[k, places]
                other = pilot_guess(shooting, start, self.linear.propagator, *pilots)
                guess = nearer(shooting, start, guess, other)
        settings = (_ON_MESH if isinstance(self.onboard, OnMesh) else _ADAPTIVELY)._replace(square=square)
        known = known and known._replace(controls=known.controls[places])
        point, status = solved(shooting, start, guess, settings, lost, known, jacobian)
        picks = xp.arange(len(controls))[:, None] == places
        controls = xp.where(picks.any(axis=1)[:, None], point.controls[xp.argmax(picks, axis=1)], controls)
        return point, Solved(controls, status)

    def _to_checkpoint(
        self, k: Any, x: States, controls: Controls, end: PerSample, deviations: Deviations | None
    ) -> tuple[States, PerSample, Array]:
        """The true flight from just after burn `k`, through the later burns as they now stand."""
        layout, (times, dv), later = self.layout, split(controls), self._chosen(k)[0][1:]
        first, stop = layout.made[k], xp.maximum(layout.made[k], layout.checkpoint)
        time = self.times[stop] + layout.follows[stop] * (end - self.times[-1])
        time = xp.where(stop == first, times[k], time)
        nodes = xp.concatenate([times[k, None], xp.clip(times[later], times[k], time), time[None]])
        stops = xp.concatenate([first[None], xp.clip(layout.made[later], first, stop), stop[None]])
        dv = dv[later] * (later > k)[:, None, None]
        arcs = fly(Trajectory(x, nodes, dv, stops, deviations), self.truth)
        return arcs.states[-1], time, arcs.failure_or_impact(layout.ending != "entry")

    def _b_plane_after(
        self, goals: Constraints, burns: Burns, k: int, deviations: Deviations | None
    ) -> Array:
        """The B-plane that burn `k` leads to, without the cleanups after it."""
        assert self.b_plane_map is not None
        x = burns.seen[k] - self.truth.body(goals.body, burns.seen_time[k])[:6]
        osculating = b_plane(goals.catalogue, goals.catalogue.measure(burns.seen_time[k], x, False)).values
        return osculating + self.b_plane_map.correction(k, x, deviations)
