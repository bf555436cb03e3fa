"""The mesh of a Monte Carlo, chosen for the flights that its closed loop really makes.

Pilot samples, drawn wider than real ones, are first solved on a draft mesh. Their last flights are then
recorded arc by arc, and the mesh is chosen for the most extreme of them. It runs on the host.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from gltgjax.core.backend import Array, for_all, take
from gltgjax.core.linalg import length
from gltgjax.core.status import ok_or_impact
from gltgjax.dispersion.closed_loop import ClosedLoop, Handover
from gltgjax.dispersion.draws import Draws, draw
from gltgjax.dispersion.flights import fly_phase
from gltgjax.dispersion.warm_start import PilotSolutions, fit_solutions
from gltgjax.propagation.batch.integrator import NARROW, Integrated, Integrator
from gltgjax.propagation.batch.mesh import Mesh
from gltgjax.propagation.batch.planning import PILOTS, Pilots, plan_mesh
from gltgjax.propagation.batch.table import tabulate
from gltgjax.runtime.devices import CPU_CHUNK, map_parts
from gltgjax.trajectory.flight import States, Trajectory
from gltgjax.trajectory.mesh import OnMesh

T = TypeVar("T")

BATCH = 8 * CPU_CHUNK
"""The most samples that one CPU core takes through the closed loop together."""

_PILOT_SEED, _PILOT_WIDENING = 2**63, 1.5
_DRAFT_FINENESS = 8.0
_OF_THE_START = 0.05
_TOO_DEEP = 0.01  # the share of the pilots, those deepest within a body, that the mesh need not serve


def on_mesh(loop: ClosedLoop, mesh: Mesh, reach: Array | None = None) -> ClosedLoop:
    """`loop` with both its propagators on `mesh`."""
    force, epoch = loop.problem.force, loop.problem.t0
    integrator = Integrator.of(force, tabulate(force, mesh, epoch, loop.times), CPU_CHUNK)
    propagator = OnMesh(force, epoch, integrator, loop.times, loop.layout.leaders, reach)
    return loop._replace(onboard=propagator, truth=propagator)


def with_stragglers(
    on_the_mesh: Callable[[Draws], T],
    adaptively: Callable[[Draws], T],
    draws: Draws,
    progress: Callable[[int], None] | None,
) -> T:
    """Fly `draws` on all workers, and adaptively those that fail on the mesh. Results begin with a status."""

    def part(draws: Draws) -> T:
        flown = jax.tree.map(np.array, on_the_mesh(draws))
        status, *_ = leaves = jax.tree.leaves(flown)
        if len(stragglers := np.flatnonzero(~ok_or_impact(status))):
            for whole, own in zip(leaves, jax.tree.leaves(adaptively(take(draws, stragglers))), strict=True):
                whole[..., stragglers] = own
        return flown

    return map_parts(part, draws, BATCH, progress)


def pilot_draws(burns: int, parameters: int) -> Draws:
    return jax.tree.map(
        lambda normal: _PILOT_WIDENING * normal, draw(_PILOT_SEED, range(NARROW), burns, parameters)
    )


def choose_mesh(
    loop: ClosedLoop, tol: float, draws: Draws, begin: Handover
) -> tuple[Mesh, PilotSolutions, Handover]:
    """The mesh that suits the pilots; their solutions; and where they begin the next phase."""
    problem, pilots = loop.problem, _nominal_pilots(loop)

    def planned(pilots: list[Pilots | None], fineness: float | None = None) -> Mesh:
        options = {"width": CPU_CHUNK, "breaks": _breaks(loop), "outermost": True, "fineness": fineness}
        options["floors"] = _floors(loop)
        return plan_mesh(problem.force, problem.t0, loop.times, pilots, tol, **options)  # type: ignore[arg-type]

    surfaces = {}

    def observe(k: int, *solve: Any) -> None:
        if surface := fit_solutions(*solve):
            surfaces[k] = surface

    draft = on_mesh(loop, planned(pilots, _DRAFT_FINENESS))
    flown, solutions = fly_phase(draft._replace(observer=observe), draws, begin)
    log: list[list[Any]] = [[] for _ in pilots]
    recorder = _Recorder(**vars(draft.truth), log=log.__getitem__)
    fly_phase(loop._replace(onboard=recorder, truth=recorder), draws, begin, solutions)
    mesh = planned([nominal and extremes(own, nominal) for own, nominal in zip(log, pilots, strict=True)])
    burns, status = flown.burns, flown.status
    sound = np.where(burns.made & ok_or_impact(status), 0.0, np.nan)
    totals = (length(burns.dv, 1) + sound).sum(axis=0)
    return (
        mesh,
        PilotSolutions(burns.estimates + sound[:, None], burns.solutions.controls, totals, surfaces),
        flown.handover,
    )


class _Recorder(OnMesh):
    """Logs each arc's flights with their least heights."""

    log: Any = eqx.field(static=True, default=None)

    def integrate(
        self, x: States, first: Any, last: Any, delays: Array, trajectory: Trajectory
    ) -> Integrated:
        lowest, times = np.full(x.shape[1], np.inf), for_all(self.times[:, None] + delays, x.shape[1])
        for arc in range(first, last):
            flown = self.integrator(x, arc, arc + 1, delays, trajectory.deviations)
            self.log(arc).append((Pilots(x, times[arc], times[arc + 1]), flown.lowest + 0 * flown.x[0]))
            x, lowest = flown.x, np.minimum(lowest, flown.lowest)
        return Integrated(x, np.zeros_like(lowest), lowest, lowest)


def _floors(loop: ClosedLoop) -> np.ndarray:
    """A share of what each arc makes of an error as large as its start. A flyby magnifies even rounding."""
    assert loop.linear is not None
    linear, arcs = loop.linear.propagator, np.arange(loop.layout.end)
    gains = length(linear.transitions[arcs, arcs + 1].reshape(-1, 2, 3, 2, 3), (2, 4))
    return _OF_THE_START * np.sum(gains * length(linear.leaving[arcs].reshape(-1, 1, 2, 3), 3), axis=2)


def _breaks(loop: ClosedLoop) -> list[float]:
    """A time soon after each window that a long arc follows, from which samples share their steps again."""
    breaks = []
    for made, windowed, (opens, closes) in zip(
        loop.layout.made, loop.layout.windowed, loop.nodes.windows, strict=True
    ):
        time = closes + (closes - opens) / 4
        if windowed and loop.times[made + 1] - time > 2 * (time - opens):
            breaks.append(float(time))
    return breaks


def _nominal_pilots(loop: ClosedLoop) -> list[Pilots | None]:
    """The plan's arcs, and its flights to the ends of each window. An arc of no length has none."""
    assert loop.linear is not None
    layout, times, states = loop.layout, loop.times, loop.linear.propagator.leaving
    ends = {arc: times[arc + 1, None] for arc in range(layout.end)}
    for node, (due, window) in enumerate(zip(layout.due, loop.nodes.windows, strict=True)):
        if layout.windowed[node]:
            ends[due] = np.append(
                times[due], window.clip(times[0], times[-1] if layout.ending == "fixed" else None)
            )
        elif not layout.events[node]:
            del ends[due]
    if not layout.arrives:
        del ends[layout.checkpoint]
    if layout.ending == "burn":
        del ends[layout.checkpoint - 1]
    return [
        for_all(Pilots(states[arc, :, None], times[arc, None], ends[arc]), len(ends[arc]))
        if arc in ends
        else None
        for arc in range(layout.end)
    ]


def extremes(flights: list[tuple[Pilots, Array]], nominal: Pilots) -> Pilots:
    """The nominal and the recorded flights that go furthest in each of several ways; then some others."""
    every = (nominal.picked([0]), np.array([np.inf])), *flights
    (x, begin, end), lowest = jax.tree.map(lambda *each: np.concatenate(each, axis=-1), *every)
    sound = np.isfinite(x.sum(axis=0)) & ~np.isnan(lowest)
    sound &= lowest >= min(0.0, np.quantile(lowest[sound], _TOO_DEEP, method="lower"))
    (x, begin, end), lowest = take((Pilots(x, begin, end), lowest), np.flatnonzero(sound))
    ways = np.vstack([end - begin, lowest, length(x[:3]), length(x[3:]), begin, x[:3]])
    picked = np.stack([ways.argmin(axis=1), ways.argmax(axis=1)], axis=1).ravel()
    rest = np.linspace(0, len(end) - 1, NARROW - PILOTS).round().astype(int)
    return Pilots(x, begin, end).picked(np.concatenate([[0], picked[: PILOTS - 1], rest]))
