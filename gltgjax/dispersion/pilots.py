"""The pilot run, which chooses a campaign's warm starts and its mesh. The numbers must be concrete.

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
from gltgjax.dispersion.setup import Meshing, Setup, span_of
from gltgjax.dispersion.simulate import ClosedLoop, simulate
from gltgjax.dispersion.solutions import Freedom, Solved
from gltgjax.dispersion.table import BurnTuning, CampaignInputs, NodeBuilder, goals_of_targets
from gltgjax.propagation.batch.mesh import Mesh
from gltgjax.propagation.batch.planning import PILOTS, Pilots, plan_mesh
from gltgjax.propagation.batch.scene_bank import BankSize, SceneBank
from gltgjax.propagation.parameters import with_firing
from gltgjax.targeting.shooting import SampleStart, Shooting
from gltgjax.trajectory.flight import Arcs, States, Trajectory, fly, ok_for
from gltgjax.trajectory.mesh import OnMesh

COUNT = 264
"""The number of pilots."""

_SEED, _WIDENING = 2**63, 1.5
_DRAFT_FINENESS = 8.0
_OF_THE_START = 0.05  # the floor of an arc's tolerance, as a share of its magnified initial error
_TOO_DEEP = 0.01  # the share of the pilots, those deepest within a body, that the mesh need not serve

Log = dict[int, list[tuple[Pilots, Array]]]
"""For each arc between two stops, some flights with their least heights."""


def pilot_draws(*streams: int) -> Draws:
    return draw(as_seed(_SEED), np.arange(COUNT), *streams).widened(_WIDENING)


def widened(loop: ClosedLoop) -> ClosedLoop:
    """The `loop` for the pilots. Listed initial states are spread wider, as the pilots' draws are."""
    launcher: Any = loop.launcher
    if (states := launcher.errors.initial_states) is None:
        return loop
    states = states[np.isfinite(states).all(axis=1)]
    some = states[np.linspace(0, len(states) - 1, COUNT).round().astype(int)]
    wide = some.mean(axis=0) + _WIDENING * (some - some.mean(axis=0))
    return loop._replace(launcher=eqx.tree_at(lambda old: old.errors.initial_states, launcher, wide))


@host_or_jit
def classified(setup: Setup) -> Setup:
    """Add to `setup` each solve's `Freedom` and the B-plane maps, which linear covariance needs."""
    linear = setup.linear_table()
    setup = dataclasses.replace(setup, plan_freedoms=_plan_freedoms(linear))
    return setup.with_inputs(tunings=tuple(_classified(setup, linear)))


@host_or_jit
def tuned(setup: Setup, designs: Sequence[Setup]) -> tuple[Setup, np.ndarray]:
    """Fly the pilots of a `classified` setup, and of other `designs` that the mesh must serve too.

    Returns:
        The setup with its warm starts and its mesh; and each pilot's total delta-v in open loop, which is
            NaN for one that failed.
    """
    linear, log = setup.linear_table(), defaultdict[int, Any](list)
    shifts = [design.inputs.problem.t0 - linear.problem.t0 for design in designs]
    others = [design.with_inputs(tunings=setup.inputs.tunings).linear_table(False) for design in designs]
    # In the trials of a mesh, every arc of another design is stretched.
    spans = [span_of(linear, whole=bool(designs))]
    spans += [np.add(span_of(other, whole=True), shift) for other, shift in zip(others, shifts, strict=True)]
    force, epoch, span = linear.problem.force, linear.problem.t0, (float(np.min(spans)), float(np.max(spans)))
    size = BankSize.of(force, epoch, *span)
    bank = SceneBank.of(force, epoch, *span, size) if designs or not linear.is_on_time else None

    rehearsal, draft = Rehearsal(linear), _draft(setup, linear, size, bank)
    totals = _fly_pilots(rehearsal, draft, log, 0.0)
    setup = setup.with_inputs(tunings=tuple(rehearsal.tunings))
    if (propulsion := setup.inputs.propulsion) and propulsion.is_guided:  # the mesh serves open loop too
        totals = _fly_pilots(WarmTable(setup.in_open_loop().linear_table()), draft, log, 0.0)
    for design, other, shift in zip(designs, others, shifts, strict=True):
        _fly_pilots(Rehearsal(other), _draft(design, other, size, None), log, shift)

    pilots = [extremes(log[arc], nominal) for arc, nominal in enumerate(_nominal_pilots(linear))]
    mesh = _planned(setup, linear, pilots, bank=bank)
    return dataclasses.replace(setup, meshing=Meshing.of(mesh, size, linear.model.gains())), totals


def extremes(flights: list[tuple[Pilots, Array]], nominal: Pilots) -> Pilots:
    """Choose the flights of one arc that the mesh is fitted to.

    They are the nominal one; those with the extreme durations, heights, speeds, times and positions; and
    then an even selection of the rest.
    """
    every = (nominal.picked([0]), np.array([np.inf])), *flights
    pilots, lowest = jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=-1), *every)
    sound = np.isfinite(pilots.x.sum(axis=0) + pilots.begin + pilots.end) & ~np.isnan(lowest)
    sound &= lowest >= min(0.0, np.quantile(lowest[sound], _TOO_DEEP, method="lower"))
    pilots, lowest = take((pilots, lowest), np.flatnonzero(sound))
    x, begin, end = pilots[:3]
    ways = np.vstack([end - begin, lowest, length(x[:3]), length(x[3:]), begin, x[:3]])
    picked = np.stack([ways.argmin(axis=1), ways.argmax(axis=1)], axis=1).ravel()
    rest = np.linspace(0, len(end) - 1, COUNT - PILOTS).round().astype(int)
    return pilots.picked(np.concatenate([[0], picked[: PILOTS - 1], rest]))


def _classified(setup: Setup, linear: LinearTable) -> list[BurnTuning]:
    """What the linear model tells of each burn: the freedom of its solve, and the map to its B-plane."""
    tunings = []
    for burn, phase in enumerate(linear.phases):
        tuning = (
            BurnTuning(linear.freedom(burn))
            if linear.is_retargeted(burn)
            else BurnTuning(feedback=linear.feedback(burn))
        )
        number = phase.targets[-1]
        if linear.timeline.targets[number].has_b_plane and burn < phase.burns[-1]:
            flight, target = linear.linear, linear.timeline.targets[number]
            if linear.problem.is_biased(burn):  # its flight leaves out the later burns of the plan
                flight = linear_model(linear.exact, setup.adaptive, linear.errors, burn).propagator
            checkpoint = max(target.checkpoint, linear.places[linear.timeline.burns[burn]].resumes)
            goals = goals_of_targets(linear.exact.nodes)[number]
            plane_map = BPlaneMap.of(flight, goals, checkpoint, linear.places[target.node].stop)
            tuning = tuning._replace(plane_map=plane_map)
        tunings.append(tuning)
    return tunings


def _plan_freedoms(linear: LinearTable) -> tuple[Freedom, ...]:
    freedoms = []
    for stage, numbers, nodes in plan_solves(linear.problem, linear.nodes):
        end = len(linear.places) - 1
        if stage.aimed:
            end = linear.timeline.targets[linear.aimed_at(stage.burns[-1])].node
            nodes = dataclasses.replace(nodes, goals=linear.goals_of_solve(stage.burns[-1]))
        first = linear.places[numbers[0]].previous
        stops = first, *linear.stops_of(numbers), linear.places[end].stop_of(not stage.aimed)
        x, time = linear.linear.leaving[first, :, None], linear.times[first, None]
        start = SampleStart(x, time, nodes.bounds(time), steering=linear.problem.steering)
        controls = linear.reference.controls(numbers, end if stage.aimed else -1)
        freedoms.append(Freedom.of(Shooting(linear.linear, nodes, stops), start, controls))
    return tuple(freedoms)


def _draft(setup: Setup, linear: LinearTable, size: BankSize, bank: SceneBank | None) -> OnMesh:
    """The mesh that the pilots fly on. It is much finer than the plan needs, and has no error check."""
    mesh = _planned(setup, linear, _nominal_pilots(linear), fineness=_DRAFT_FINENESS)
    return Meshing.of(mesh, size, linear.model.gains()).propagator(linear.exact, bank)


def _planned(setup: Setup, linear: LinearTable, pilots: list[Pilots], **options: Any) -> Mesh:
    force, epoch = linear.problem.force, linear.problem.t0
    floors = _OF_THE_START * linear.model.error_growth()
    options |= {"breaks": _breaks(linear.exact), "outermost": True, "floors": floors}
    return plan_mesh(force, epoch, linear.times, pilots, float(setup.tol), **options)


def _fly_pilots(table: WarmTable, draft: OnMesh, log: Log, shift: float) -> np.ndarray:
    """Add the pilots' flights to the `log`, `shift` seconds later. Returns the delta-v of each."""
    inputs: CampaignInputs = table.inputs

    def note(arc: int, pilots: Pilots, lowest: Array) -> None:
        log[arc].append((pilots._replace(begin=pilots.begin + shift, end=pilots.end + shift), lowest))

    flights = _Logged(draft, note)
    draws = pilot_draws(*inputs.streams)
    start, steps = simulate(widened(table.loop()), draws, flights)
    flown = table.outcomes()(start, steps, flights, False)
    return np.where(ok_or_impact(flown.status), length(flown.dv, 1).sum(axis=0), np.nan)


class _Logged(Flights):
    """Flies on the draft mesh, and passes to `note` each arc of the truth and of each solve's solution."""

    def __init__(self, draft: OnMesh, note: Callable[..., None]) -> None:
        super().__init__(draft)
        self._arc_by_arc = _ArcByArc(**vars(draft), note=note)

    def fly(self, trajectory: Trajectory) -> Arcs:
        return fly(trajectory, self._arc_by_arc)

    def solve(
        self, shooting: Shooting, start: SampleStart, freedom: Freedom, search: Callable[[], Solved]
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
        deviations = trajectory.deviations_on(number)
        firing = for_all(with_firing(None, deviations.firing if deviations else None), x.shape[1])
        for arc in range(trajectory.stop(number), trajectory.stop(number + 1)):
            flown = self.integrator(x, arc, arc + 1, delays, deviations)
            flew = np.where(np.isfinite(flown.excess), 0.0, np.nan)
            self.note(arc, Pilots(x, times[arc], times[arc + 1], firing), flown.lowest + flew)
            x, lowest = flown.x + flew, np.minimum(lowest, flown.lowest)
        return Arcs(x, lowest, np.where(np.isfinite(x[0]), ok_for(x), np.int32(Status.NOT_FINITE)))


def _breaks(table: NodeBuilder) -> list[float]:
    """The times at which samples return to shared steps: soon after each window that a long arc follows."""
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

    def nominal(arc: int, end: Array) -> Pilots:
        firing = with_firing(None, jax.tree.map(lambda leaf: leaf[arc], linear.linear.firings))
        return for_all(Pilots(states[arc, :, None], times[arc, None], end, firing), len(end))

    return [nominal(arc, end) for arc, end in enumerate(ends)]
