"""The pilot run, from which a campaign learns its warm starts and its mesh. It needs numbers.

Pilot samples, drawn wider than real ones, fly the closed loop on a draft mesh. Each retargeted burn is fitted
to their solutions. Their flights are logged arc by arc, and the mesh is chosen for the most extreme of them.
"""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from gltgjax.core.backend import Array, for_all, take
from gltgjax.core.drivers import host_or_jit
from gltgjax.core.linalg import length
from gltgjax.core.status import Status, ok_or_impact
from gltgjax.dispersion.delivery import BPlaneMap
from gltgjax.dispersion.draws import Draws, as_seed, draw
from gltgjax.dispersion.fitting import Rehearsal
from gltgjax.dispersion.flights import Flights
from gltgjax.dispersion.linear_table import LinearTable, WarmTable, linear_model
from gltgjax.dispersion.reference import plan_solves
from gltgjax.dispersion.running import streams_of
from gltgjax.dispersion.setup import Meshing, Setup, span_of
from gltgjax.dispersion.simulate import ClosedLoop, simulate
from gltgjax.dispersion.solutions import Freedom, Solved
from gltgjax.dispersion.table import BurnTuning, Mission, Table, goals_of_targets
from gltgjax.propagation.batch.integrator import width_for
from gltgjax.propagation.batch.mesh import Mesh
from gltgjax.propagation.batch.planning import PILOTS, Pilots, plan_mesh
from gltgjax.propagation.batch.scene_bank import BankSize, SceneBank
from gltgjax.targeting.shooting import Shooting, Start
from gltgjax.trajectory.flight import Arcs, States, Trajectory, fly, ok_for
from gltgjax.trajectory.mesh import OnMesh

COUNT = 264
"""The number of pilots."""

_SEED, _WIDENING = 2**63, 1.5
_DRAFT_FINENESS = 8.0
_OF_THE_START = 0.05  # of what an arc makes of its start; a flyby magnifies even rounding
_TOO_DEEP = 0.01  # the share of the pilots, those deepest within a body, that the mesh need not serve

Log = dict[int, list[tuple[Pilots, Array]]]
"""For each arc between two stops, some flights with their least heights."""


def pilot_draws(burns: int, parameters: int) -> Draws:
    numbers, *normals = draw(as_seed(_SEED), np.arange(COUNT), burns, parameters)
    return Draws(numbers, *(_WIDENING * each for each in normals))


def widened(loop: ClosedLoop) -> ClosedLoop:
    """`loop` for the pilots: if its initial states are listed, they are spread as the draws are."""
    launcher: Any = loop.launcher
    if (states := launcher.errors.initial_states) is None:
        return loop
    states = states[np.isfinite(states).all(axis=1)]
    some = states[np.linspace(0, len(states) - 1, COUNT).round().astype(int)]
    wide = some.mean(axis=0) + _WIDENING * (some - some.mean(axis=0))
    return loop._replace(launcher=eqx.tree_at(lambda each: each.errors.initial_states, launcher, wide))


@host_or_jit
def tuned(setup: Setup, designs: Sequence[Setup]) -> tuple[Setup, np.ndarray]:
    """`setup` with its tunings and a mesh that holds the other `designs` too; and each pilot's delta-v.

    That is NaN for a pilot that failed.
    """
    linear = setup.linear_table()
    setup = dataclasses.replace(setup, plan_freedoms=_plan_freedoms(linear))
    setup = setup.with_mission(tunings=tuple(_classified(setup, linear)))
    linear, log = setup.linear_table(), defaultdict[int, Any](list)
    shifts = [each.mission.problem.t0 - linear.problem.t0 for each in designs]
    others = [each.with_mission(tunings=setup.mission.tunings).linear_table(False) for each in designs]
    # In the trials of a mesh, every arc of another design is stretched.
    spans = [span_of(linear, whole=bool(designs))]
    spans += [np.add(span_of(each, whole=True), shift) for each, shift in zip(others, shifts, strict=True)]
    force, epoch, span = linear.problem.force, linear.problem.t0, (float(np.min(spans)), float(np.max(spans)))
    size = BankSize.of(force, epoch, *span)
    bank = SceneBank.of(force, epoch, *span, size) if designs or not linear.is_on_time else None

    rehearsal = Rehearsal(linear)
    totals = _fly_pilots(rehearsal, _draft(setup, linear, size, bank), log, 0.0)
    setup = setup.with_mission(tunings=tuple(rehearsal.tunings))
    for design, other, shift in zip(designs, others, shifts, strict=True):
        _fly_pilots(Rehearsal(other), _draft(design, other, size, None), log, shift)

    pilots = [extremes(log[arc], nominal) for arc, nominal in enumerate(_nominal_pilots(linear))]
    mesh = _planned(setup, linear, pilots, bank=bank)
    return dataclasses.replace(setup, meshing=Meshing.of(mesh, size, linear.model.gains())), totals


def extremes(flights: list[tuple[Pilots, Array]], nominal: Pilots) -> Pilots:
    """The nominal and the logged flights that go furthest in each of several ways; then some others."""
    every = (nominal.picked([0]), np.array([np.inf])), *flights
    (x, begin, end), lowest = jax.tree.map(lambda *each: np.concatenate(each, axis=-1), *every)
    sound = np.isfinite(x.sum(axis=0) + begin + end) & ~np.isnan(lowest)
    sound &= lowest >= min(0.0, np.quantile(lowest[sound], _TOO_DEEP, method="lower"))
    (x, begin, end), lowest = take((Pilots(x, begin, end), lowest), np.flatnonzero(sound))
    ways = np.vstack([end - begin, lowest, length(x[:3]), length(x[3:]), begin, x[:3]])
    picked = np.stack([ways.argmin(axis=1), ways.argmax(axis=1)], axis=1).ravel()
    rest = np.linspace(0, len(end) - 1, COUNT - PILOTS).round().astype(int)
    return Pilots(x, begin, end).picked(np.concatenate([[0], picked[: PILOTS - 1], rest]))


def _classified(setup: Setup, linear: LinearTable) -> list[BurnTuning]:
    """What the linear model tells of each burn: the freedom of its solve, and the map to its B-plane."""
    tunings = []
    for burn, phase in enumerate(linear.phases):
        tuning = BurnTuning(linear.freedom(burn)) if linear.is_retargeted(burn) else BurnTuning()
        number = phase.targets[-1]
        if linear.problem.targets[number].is_flyby and burn < phase.burns[-1]:
            flight, target = linear.linear, linear.timeline.targets[number]
            if burn < linear.problem.biased:  # its flight leaves out the later burns of the plan
                flight = linear_model(linear.exact, setup.adaptive, linear.errors, burn + 1).propagator
            checkpoint = max(target.checkpoint, linear.places[linear.timeline.burns[burn]].stop)
            goals = goals_of_targets(linear.exact.nodes)[number]
            plane_map = BPlaneMap.of(flight, goals, checkpoint, linear.places[target.node].stop)
            tuning = tuning._replace(plane_map=plane_map)
        tunings.append(tuning)
    return tunings


def _plan_freedoms(linear: LinearTable) -> tuple[Freedom, ...]:
    *alone, (numbers, nodes) = plan_solves(linear.problem, linear.nodes)
    first = linear.places[numbers[0]].previous
    stops = first, *(linear.places[node].stop for node in numbers), linear.places[-1].stop
    time = linear.times[first, None]
    start = Start(linear.linear.leaving[first, :, None], time, nodes.bounds(time))
    controls = linear.reference.controls(numbers, len(linear.reference.times) - 1)
    rest = Freedom.of(Shooting(linear.linear, nodes, stops), start, controls)
    return *(linear.freedom(burn) for burn in range(len(alone))), rest


def _draft(setup: Setup, linear: LinearTable, size: BankSize, bank: SceneBank | None) -> OnMesh:
    """A mesh that is finer than the plan's own flight needs, and has no check."""
    mesh = _planned(setup, linear, _nominal_pilots(linear), fineness=_DRAFT_FINENESS)
    return Meshing.of(mesh, size, linear.model.gains()).propagator(linear.exact, bank)


def _planned(setup: Setup, linear: LinearTable, pilots: list[Pilots], **options: Any) -> Mesh:
    force, epoch, floors = (
        linear.problem.force,
        linear.problem.t0,
        _OF_THE_START * linear.model.error_growth(),
    )
    options |= {
        "width": width_for(force),
        "breaks": _breaks(linear.exact),
        "outermost": True,
        "floors": floors,
    }
    return plan_mesh(force, epoch, linear.times, pilots, float(setup.tol), **options)


def _fly_pilots(table: WarmTable, draft: OnMesh, log: Log, shift: float) -> np.ndarray:
    """Add the pilots' flights to the `log`, `shift` seconds later. Returns the delta-v of each."""
    mission: Mission = table.mission
    flights = _Logged(
        draft,
        lambda arc, x, begin, end, lowest: log[arc].append((Pilots(x, begin + shift, end + shift), lowest)),
    )
    draws = pilot_draws(*streams_of(mission.errors, len(table.phases)))
    start, steps = simulate(widened(table.loop()), draws, flights)
    flown = table.outcomes()(start, steps, flights, False)
    return np.where(ok_or_impact(flown.status), length(flown.dv, 1).sum(axis=0), np.nan)


class _Logged(Flights):
    """Flights on a draft mesh that `note` each arc: those of the truth, and the last of each solve."""

    def __init__(self, draft: OnMesh, note: Callable[..., None]) -> None:
        super().__init__(draft)
        self._arc_by_arc = _ArcByArc(**vars(draft), note=note)

    def fly(self, trajectory: Trajectory) -> Arcs:
        return fly(trajectory, self._arc_by_arc)

    def solve(
        self, shooting: Shooting, start: Start, freedom: Freedom, search: Callable[[], Solved]
    ) -> Solved:
        found = search()
        usable = ok_or_impact(found.status) | (found.status == Status.OVERDETERMINED)
        self.fly(shooting.trajectory(start._replace(x0=np.where(usable, start.x0, np.nan)), found.controls))
        return found


class _ArcByArc(OnMesh):
    note: Callable[..., None] = eqx.field(static=True)

    def arc(self, trajectory: Trajectory, number: Any, x: States) -> Arcs:
        delays, lowest = self.delays(trajectory, number), np.full(x.shape[1], np.inf)
        times = for_all(self.times[:, None] + delays, x.shape[1])
        for arc in range(trajectory.stop(number), trajectory.stop(number + 1)):
            flown = self.integrator(x, arc, arc + 1, delays, trajectory.deviations)
            flew = np.where(np.isfinite(flown.excess), 0.0, np.nan)
            self.note(arc, x, times[arc], times[arc + 1], flown.lowest + flew)
            x, lowest = flown.x + flew, np.minimum(lowest, flown.lowest)
        return Arcs(x, lowest, np.where(np.isfinite(x[0]), ok_for(x), np.int32(Status.NOT_FINITE)))


def _breaks(table: Table) -> list[float]:
    """A time soon after each window that a long arc follows, from which samples share their steps again."""
    breaks = []
    for node, place in enumerate(table.places[:-1]):
        opens, closes = table.nodes.windows[node]
        time = closes + (closes - opens) / 4
        if place.timing == "window" and table.times[place.stop + 1] - time > 2 * (time - opens):
            breaks.append(float(time))
    return breaks


def _nominal_pilots(linear: LinearTable) -> list[Pilots]:
    """The plan's arcs, and its flights to the ends of each window."""
    times, states = linear.times, linear.linear.leaving
    ends = [times[arc + 1, None] for arc in range(len(times) - 1)]
    latest = times[-1] if linear.problem.target.ending == "fixed" else None
    for node, place in enumerate(linear.places):
        if place.timing == "window":
            window = linear.exact.nodes.windows[node].clip(times[0], latest)
            ends[place.pause] = np.append(times[place.pause], window)
    return [
        for_all(Pilots(states[arc, :, None], times[arc, None], end), len(end)) for arc, end in enumerate(ends)
    ]
