"""The closed loop of one phase of a dispersed flight: propagate the truth, estimate, correct, execute.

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
from gltgjax.core.backend import Array, choose, for_all, on_host, scan, xp
from gltgjax.core.linalg import apply, length
from gltgjax.core.status import Status, first_failure, then
from gltgjax.dispersion.draws import Draws
from gltgjax.dispersion.errors import Errors, Gates
from gltgjax.dispersion.layout import Layout
from gltgjax.dispersion.linear_model import BPlaneMap, LinearModel, b_plane
from gltgjax.dispersion.samples import Arrival
from gltgjax.dispersion.solves import Solved, expected, own_event, solved
from gltgjax.dispersion.warm_start import (
    PilotSolutions,
    from_neighbours,
    linear_guess,
    near_the_plan,
    pilot_guess,
    surface_guess,
)
from gltgjax.propagation.parameters import Deviations
from gltgjax.targeting.constraints import Ending
from gltgjax.targeting.controls import Controls, join, split, with_end
from gltgjax.targeting.corrector import Settings
from gltgjax.targeting.nodes import Nodes
from gltgjax.targeting.problem import Problem
from gltgjax.targeting.shooting import PerSample, Point, Shooting, Start
from gltgjax.trajectory.adaptive import Adaptive
from gltgjax.trajectory.flight import Propagator, States, Trajectory, fly
from gltgjax.trajectory.linear import Linearised
from gltgjax.trajectory.mesh import OnMesh
from gltgjax.twobody.osculating import period

_ADAPTIVELY = Settings(passes=200, precision=1e-9)
_ON_MESH = Settings(passes=160, precision=1e-4, polish=0.3, negligible=1e-7)
_IN_A_WINDOW = 3e-8  # the saving that is `negligible` where a time is free, as the minimum is flat in it
_NEAR = 60  # radii of a body, within which a hyperbola about it times an event
_FOR_A_FIT = 0.02  # the `polish` of solutions that a response surface is fitted to


class Handover(NamedTuple):
    """The true flights where a phase begins."""

    x: States
    time: PerSample
    status: Array


class Burns(NamedTuple):
    """What happened at each node, with the nodes on axis 0. See `Samples` for the first five.

    Attributes:
        status: Of the flight up to and including the burn, and `made` whether it got so far.
        solutions: With the controls of all the nodes, solved for or not.
        events: Of the search for the node's event; None if no node has one.
        seen, seen_time: The true state, and the time, at the checkpoint: without later cleanups, or just
            after the burn if that is later. Where the flight cannot differ from its aim, it is instead
            the last burn's prediction of the end, about the target body.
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
    events: Solved | None
    seen: Array
    seen_time: Array
    onward: Array

    @property
    def handover(self) -> Handover:
        return Handover(self.seen[-1], self.seen_time[-1], then(self.status[-1], self.onward[-1]))


class ClosedLoop(NamedTuple):
    """The flights that `errors` make of one phase of a plan, whose stops are at `times`.

    Before each burn, that burn and the later planned ones are solved again from the estimated state. A burn
    at an event is made when the true flight meets it.

    Attributes:
        problem, nodes: The phase alone, and what its burns are solved for.
        dv: The plan's controls for the impulses.
        onboard, truth: The propagators of those solves, and of the real flight.
        linear, pilots: Give each solve its first guess and its first Γ.
        observer: Is shown each solve: the burn's number, the problem, and the solution with its status.
    """

    problem: Problem
    nodes: Nodes
    errors: Errors
    layout: Layout
    times: Float[Array, " stops"]
    dv: Float[Array, "nodes 3"]
    onboard: Propagator
    truth: Propagator
    linear: LinearModel | None
    b_plane_map: BPlaneMap | None = None
    pilots: PilotSolutions | None = None
    observer: Callable[[int, Shooting, Start, Point, Array], None] | None = None

    def start(self, draws: Draws) -> Handover:
        """That of the first phase."""
        x0, count = self.problem.x0[:, None], draws.start.shape[-1]
        x = x0 + self.errors.start.error(x0, draws.start)
        return Handover(x, xp.full(count, self.times[0]), xp.zeros(count, np.int32))

    def burns(
        self, draws: Draws, begin: Handover, known: Any = None, execute: Callable[..., Array] = Gates.fly
    ) -> Burns:
        """Fly through the last node. `execute` stands for `Gates.fly`.

        Given the `solutions` and `events` as `known`, it flies without iterating, and has first derivatives.
        """
        layout, errors, count = self.layout, self.errors, draws.start.shape[-1]
        deviations, of_burns = errors.deviations(draws.parameters), errors.of_burns(len(draws.execution))
        planned, events = for_all(self._planned, count), {event.node: event for event in self.nodes.events}

        def coast(x: States, begin: Array, end: Array, *stops: Any) -> tuple[States, Array]:
            arcs = fly(Trajectory.coast(x, begin, end, stops, deviations), self.truth)
            return arcs.states[0], arcs.failure_or_impact(True)

        def to_event(
            k: int, now: Handover, stop: Any, aimed: PerSample, known: Any
        ) -> tuple[Handover, Solved]:
            (x, time, status), event, due = now, events[k].goals, layout.due[k]
            conic, relative = expected(self.truth, event, x, time, stop, aimed)
            near = length(relative[:3]) < _NEAR * event.catalogue.radius
            aimed = xp.where(near | xp.isfinite(period(relative, event.catalogue.mu)), conic, aimed)
            shares = detach(self.times[xp.array([due, due + 1])] - self.times[stop])
            short = time + (aimed - time) * xp.where(shares[1] > 0, shares[0] / shares[1], 0.0)
            x, coasted = coast(x, time, short, stop, due)
            status, truth = then(status, coasted), self._searching
            rest = time, short, x, aimed, deviations, status != Status.OK, known
            point, found = own_event(truth, event, "other", due, *rest)
            time = split(point.controls)[0][-1]
            x = point.state + truth.body(event.body, time, due + 1)[:6]
            return Handover(x, time, then(status, found.status)), found

        def node(past: tuple[Handover, Controls], k: Any) -> tuple[tuple[Handover, Controls], Burns]:
            (x, since, status), controls = past
            stop, given = xp.where(k > 0, layout.made[k - 1], 0), jax.tree.map(lambda leaf: leaf[k], known)
            found = Solved(xp.zeros((5, count)), status) if events else None
            if at_event := bool(events) and k in events:
                (x, since, status), found = to_event(k, past[0], stop, controls[k], given and given[1])
                controls, now, stop = self._delayed(controls, since - controls[k], k), since, layout.made[k]
            else:
                now = self.times[layout.due[k], None]
                (x, coasted), stop = coast(x, since, now, stop, layout.due[k]), layout.due[k]
                status = then(status, coasted)

            burn, solves = k + layout.phase.burns.start, layout.simple or not layout.given[k]
            is_burn = layout.simple or k < len(layout.phase.burns)
            knowledge, gates = jax.tree.map(lambda leaf: leaf[burn if is_burn else 0], of_burns)
            estimate = x + knowledge.error(x, draws.knowledge[burn]) if errors.knowledge and is_burn else x
            hits: Any = False
            if solves:
                begin = estimate, now, stop, since
                point, solution = self._aim(k, *begin, controls, status != Status.OK, given and given[0])
                # The errors of earlier burns may leave the later ones more goals than they can meet.
                best_effort = (solution.status == Status.OVERDETERMINED) & ((k > 0) | (not layout.simple))
                hits = (solution.status == Status.IMPACT) & (point.worst <= 1)
                status = then(status, xp.where(best_effort | hits, Status.OK, solution.status))
                controls = xp.where(status == Status.OK, solution.controls, planned)
            else:
                solution = Solved(controls, status)
            times, commanded = (each[k] for each in split(controls))
            if solves:
                commanded = point.impulses[xp.argmax(k == self._chosen(k)[0])]
            elif self.nodes.axes and (axes := self.nodes.axes.each[k]):
                commanded = apply(
                    axes.matrix(estimate - self.truth.body(axes.body, now, stop)[:6]), commanded
                )
            if not at_event and (any(layout.windowed) or not layout.simple):
                x, coasted = coast(x, now, times, stop, layout.made[k])
                status = then(status, coasted)
            dv = (
                execute(gates, commanded, draws.execution[burn])
                if errors.execution and is_burn
                else commanded
            )
            made = status == Status.OK
            after = xp.where(made, x + xp.concatenate([0 * dv, dv]), xp.nan)

            end = self._end_time(controls)
            seen = point.state if solves else after, end, xp.zeros_like(status)
            if self._looks_ahead(k):
                ahead = self._to_checkpoint(k, after, controls, end, deviations)
                seen = ahead if self.flies_on else choose(k == layout.nodes - 1, seen, ahead)
            status = then(
                status, first_failure((hits, Status.IMPACT), (seen[2] == Status.OVER_TOLERANCE, seen[2]))
            )
            record = times, x, estimate, commanded, dv, status, made, solution, found, *seen
            return (Handover(after, times, status), controls), Burns(*record)

        controls = planned if layout.simple else self._delayed(planned, begin.time - self.times[0], 0)
        return scan(node, (begin, controls), layout.nodes, not layout.simple)[1]

    def arrive(
        self, draws: Draws, burns: Burns, known: Solved | None
    ) -> tuple[list[Arrival], Array | None, Array, Solved | None]:
        """Each target's arrival, the B-plane after each node, the status, and the last arrival's solve."""
        goals, layout, solution = self.nodes.goals, self.layout, None
        deviations, (x, time, status) = self.errors.deviations(draws.parameters), burns.handover
        if self.flies_on and layout.arrives:
            aimed, kind = (
                self._end_time(burns.solutions.controls[-1]),
                "entry" if layout.ending == "entry" else "periapsis",
            )
            start = layout.handover, burns.times[-1], time, x, aimed, deviations, ~burns.made[-1], known
            point, solution = own_event(self._searching, goals.arrival(), kind, *start)
            time, x = split(point.controls)[0][-1], point.state
            # A flight that is too coarse to be trusted may not be called an impact.
            hit = (status == Status.IMPACT) & burns.made[-1]
            status = xp.where(hit, then(solution.status, status), then(status, solution.status))
        elif self.flies_on:
            x = x - self.truth.body(goals.body, time)[:6]
        ends = zip(self.problem.targets, [*self.at_waypoints(burns), (time, x)], strict=True)
        catalogues = [each.goals.catalogue for each in (*self.nodes.waypoints, self.nodes.posed[-1])]
        arrivals = [
            Arrival.of(target, own, *end) for (target, end), own in zip(ends, catalogues, strict=True)
        ]
        planes = None
        if arrivals[-1].b_plane is not None:
            earlier = [self._b_plane_after(burns, k, deviations) for k in range(layout.nodes - 1)]
            planes = xp.stack([*earlier, arrivals[-1].b_plane])
        return arrivals, planes, status, solution

    def at_waypoints(self, burns: Burns) -> list[tuple[PerSample, States]]:
        """The time and the state about its body, of each target before the last."""
        found = []
        for each in self.nodes.waypoints:
            time, x = burns.times[each.node], burns.states[each.node]
            x = x + each.after * xp.pad(burns.dv[each.node], ((3, 0), (0, 0)))
            found.append((time, x - self.truth.body(each.goals.body, time, self.layout.made[each.node])[:6]))
        return found

    @property
    def _planned(self) -> Controls:
        return join(with_end(self.times[self.layout.made], self.times[-1]), self.dv)[:, None]

    @property
    def flies_on(self) -> bool:
        """Whether the true flight goes on after the last burn, and not just the solve's prediction of it."""
        return self.errors.after_aiming or not self.layout.simple or isinstance(self.truth, Linearised)

    @property
    def _searching(self) -> Propagator:
        """The truth, with Φ if its steps are adaptive."""
        return self.onboard if isinstance(self.truth, Adaptive) else self.truth

    def _delayed(self, controls: Controls, delay: PerSample, first: int) -> Controls:
        """`controls` with later times for the events from node `first` on, and for a free end."""
        moves = np.append(self.layout.events, self.layout.ending in ("entry", "periapsis"))
        moves = np.pad(moves & (np.arange(len(moves)) >= first), (0, len(controls) - len(moves)))
        return controls + xp.where(moves[:, None] & xp.isfinite(delay), delay, 0.0)

    def _end_time(self, controls: Controls) -> PerSample:
        return split(controls)[0][-2 if self.layout.ending == "burn" else -1]

    def _looks_ahead(self, k: Any) -> bool:
        """Whether the true flight to the checkpoint is needed after node `k`, or might be."""
        last, is_flyby = self.layout.nodes - 1, self.problem.target.is_flyby
        known = isinstance(k, int)
        is_last, is_not = (k == last, k < last) if known else (True, last > 0)
        return (self.flies_on and is_last) or (is_flyby and is_not)

    def _chosen(self, k: Any) -> tuple[Array, Array]:
        """The nodes in the problem that is solved before burn `k`, and which of them are active."""
        layout, known = self.layout, isinstance(k, int)
        numbers = np.arange(layout.nodes)
        later = (k < numbers) & (k >= layout.biased)
        active = (k == numbers) | (later & np.asarray(layout.planned))
        if known:
            numbers = np.flatnonzero(active | (later & layout.watched))
        elif all(layout.square):
            numbers = k[None]
        return numbers, active[numbers]

    def _aim(
        self,
        k: Any,
        x: States,
        now: Array,
        stop: Any,
        since: Array,
        controls: Controls,
        lost: Array,
        known: Any,
    ) -> tuple[Point, Solved]:
        """Solve burn `k` and the later planned ones from the estimate at `stop`, at times after `since`."""
        layout, (chosen, active) = self.layout, self._chosen(k)
        square = layout.square[k] if isinstance(k, int) else all(layout.square)
        at_event = isinstance(k, int) and layout.events[k]
        opens = since if at_event else xp.maximum(self.nodes.windows[k, 0], since)
        stops = xp.concatenate([stop[None], xp.maximum(layout.made[chosen], stop), xp.array([layout.end])])
        # The places of the chosen nodes' controls among those of all nodes.
        places = join(xp.append(chosen, layout.nodes), layout.nodes + 1 + 3 * chosen[:, None] + np.arange(3))

        def posed(propagator: Propagator, nodes: Nodes) -> tuple[Shooting, Start]:
            nodes, goals, differenced = nodes.picked(chosen, active), nodes.goals, None
            if layout.ending == "burn":  # the goals apply at the last burn, even if that is left out
                ending = xp.where(chosen[-1] < layout.nodes - 1, Ending.FIXED, goals.ending)
                nodes = dataclasses.replace(
                    nodes, goals=dataclasses.replace(goals, ending=ending, end_time=self.times[-1])
                )
            if isinstance(propagator, Linearised):
                nodes = near_the_plan(nodes, propagator, layout.made[chosen])
            elif layout.biased:  # the linear model passes the later burns of the plan, so it keeps the target
                nodes = dataclasses.replace(nodes, goals=goals.biased(self.problem.aim_points()[k]))
            if at_event:  # it has come, so the burn is made at once
                windows = nodes.windows * (np.arange(len(chosen)) > 0)[:, None]
                nodes = dataclasses.replace(nodes, windows=windows, events=nodes.events[1:])
            bounds = nodes.bounds(opens)
            if isinstance(propagator, OnMesh):
                differenced = (2, 3, 4) if square else bounds.movable()
            shooting = Shooting(propagator, nodes, stops, layout.timed, differenced=differenced)
            return shooting, Start(x, now, bounds)

        guess, jacobian, (shooting, own) = controls[places], None, posed(self.onboard, self.nodes)
        # After the first that is solved, a planned burn starts from its last solution.
        from_linear = square if not on_host() else all(layout.given[:k]) or not layout.planned[k]
        on_mesh = isinstance(self.onboard, OnMesh)
        surface = self.pilots.surfaces.get(k) if on_mesh and self.pilots and on_host() else None
        if surface:
            guess, jacobian = surface_guess(surface, x, len(guess))
        elif from_linear and known is None and self.linear and not isinstance(self.onboard, Linearised):
            plan = self._planned[places] + 0 * guess
            guess, jacobian = linear_guess(
                *detach((*posed(*self.linear), guess if at_event else plan)), square, lost
            )
            if self.pilots and self._has_spare(shooting, own):
                pilots = self.pilots.estimates[k], self.pilots.controls[k, places]
                guess = pilot_guess(shooting, own, self.linear, guess, *pilots)
        settings = self._settings(square)._replace(trusted=bool(surface))
        known = known and known._replace(controls=known.controls[places])
        point, status = solved(shooting, own, guess, settings, lost, known, jacobian)
        if on_host() and jacobian is not None and (astray := (status == Status.NOT_CONVERGED) & ~lost).any():
            # Far from the plan the linear model may overshoot, as a capture does into a lower orbit.
            again = solved(shooting, own, controls[places], self._settings(square), ~astray, None)
            point, status = choose(astray, again, (point, status))
        if self.observer:
            if self.linear and self._has_spare(shooting, own):
                point = from_neighbours(shooting, own, self.linear, settings, point, status)
            self.observer(k, shooting, own, point, status)
        picks = xp.arange(len(controls))[:, None] == places
        controls = xp.where(picks.any(axis=1)[:, None], point.controls[xp.argmax(picks, axis=1)], controls)
        return point, Solved(controls, status)

    def _has_spare(self, shooting: Shooting, start: Start) -> bool:
        """Whether a solve has more controls than goals, and is of the kind that the pilots can guide."""
        special = any(self.layout.watched) or any(self.layout.events)
        return (
            on_host()
            and not (special or start.bounds.directed.any())
            and start.bounds.freedoms[0] > shooting.equations()
        )

    def _settings(self, square: bool) -> Settings:
        if not isinstance(self.onboard, OnMesh):
            return _ADAPTIVELY._replace(square=square)
        return _ON_MESH._replace(
            square=square,
            negligible=_IN_A_WINDOW if any(self.layout.windowed) else _ON_MESH.negligible,
            polish=_FOR_A_FIT if self.observer and square else _ON_MESH.polish,
        )

    def _to_checkpoint(
        self, k: Any, x: States, controls: Controls, end: PerSample, deviations: Deviations | None
    ) -> tuple[States, PerSample, Array]:
        """The true flight from just after node `k`, through the later burns as they now stand."""
        layout, (times, dv), later = self.layout, split(controls), self._chosen(k)[0][1:]
        first, stop = layout.made[k], xp.maximum(layout.made[k], layout.checkpoint)
        time = xp.where(stop == first, times[k], self.times[stop] + layout.follows * (end - self.times[-1]))
        nodes = xp.concatenate([times[k, None], xp.clip(times[later], times[k], time), time[None]])
        stops = xp.concatenate([first[None], xp.clip(layout.made[later], first, stop), stop[None]])
        dv, axes = dv[later] * (k < later)[:, None, None], self.nodes.axes and self.nodes.axes.picked(later)
        arcs = fly(Trajectory(x, nodes, dv, stops, deviations, axes=axes), self.truth)
        return arcs.states[-1], time, arcs.failure_or_impact(layout.ending != "entry")

    def _b_plane_after(self, burns: Burns, k: int, deviations: Deviations | None) -> Array:
        """The B-plane that burn `k` leads to, without the cleanups after it."""
        assert self.b_plane_map is not None
        goals = self.nodes.goals
        x = burns.seen[k] - self.truth.body(goals.body, burns.seen_time[k])[:6]
        osculating = b_plane(goals.catalogue, goals.catalogue.measure(burns.seen_time[k], x, False)).values
        return osculating + self.b_plane_map.correction(k, x, deviations)
