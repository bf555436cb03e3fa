"""The nominal trajectory of a scenario at each step of the integrator, and its eclipses."""

import dataclasses
import functools
import operator
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from gltgjax.core.backend import host
from gltgjax.core.vectors import norm
from gltgjax.forces.base import Force
from gltgjax.forces.powered import Firing, powered
from gltgjax.propagation.centers import relative_motion
from gltgjax.propagation.coast import MAX_STEPS
from gltgjax.propagation.eclipses import eclipses
from gltgjax.results.nominal import EclipseTimes, TargetResult
from gltgjax.scenario.dynamics import ForceModel
from gltgjax.scenario.initial import Start
from gltgjax.targeting.maneuver import Rule
from gltgjax.trajectory.adaptive import Adaptive
from gltgjax.trajectory.flight import Trajectory, fly, impulses
from gltgjax.twobody.frames import vnb_axes

_EDGES = ("penumbra_entry_s", "umbra_entry_s", "umbra_exit_s", "penumbra_exit_s")
_INSTANT = 1e-6  # s; a date cannot tell the ends of a shorter arc apart


class Arc(NamedTuple):
    """States about `center` between two burns or changes of centre, at seconds after the start."""

    center: str
    elapsed: np.ndarray
    states: np.ndarray
    thrust: Firing | None = None


@dataclasses.dataclass(frozen=True)
class NominalFlight:
    """A flight from `start` to `end` seconds after it, through the burns `dv` at `times`.

    With thrust arcs it is the `powered` trajectory, which holds those impulses too. That of a resumed
    problem has the start's state at `begin`.
    """

    start: Start
    dynamics: ForceModel
    times: np.ndarray
    dv: np.ndarray
    end: float
    tol: float
    powered: Trajectory | None = None
    begin: float = 0.0

    def arcs(self) -> list[Arc]:
        return [arc for coast in self._coasts for arc in self._by_center(*coast)]

    @host()
    def force_with(self, thrust: Firing | None) -> Force:
        force = self.dynamics.force
        return force if thrust is None else powered(force, thrust, np.asarray(self.start.t0))

    @host()
    def bodies(self, center: str, elapsed: np.ndarray) -> dict[str, np.ndarray]:
        """The states about `center` of the other bodies that pull."""
        if (ephemeris := self.dynamics.ephemeris) is None:
            return {}
        about = ephemeris.index(center), np.asarray(self.start.t0), elapsed
        others = [name for name in self.dynamics.bodies if name != center]
        states = {name: relative_motion(ephemeris, ephemeris.index(name), *about)[:6].T for name in others}
        return {name: np.broadcast_to(own, (len(elapsed), 6)) for name, own in states.items()}

    @host()
    def in_vnb(self, at: float, x: np.ndarray, dv: np.ndarray, rule: Rule) -> tuple[np.ndarray, str]:
        """A burn in the VNB axes of the state `x`, and their body: its own, or that of the greatest tide."""
        center = self.dynamics.center_at(at)
        about = {center: x} | {name: x - own[0] for name, own in self.bodies(center, np.array([at])).items()}
        body = max(about, key=lambda name: self.dynamics.bodies[name].mu / norm(about[name]) ** 3)
        if rule.event or (rule.directed and rule.axes):
            body = rule.body or center
        return vnb_axes(about[body]) @ dv, body

    def with_tide(self, target: TargetResult) -> TargetResult:
        """The target with its `tide_ratio`, if it has an orbit."""
        if not (target.orbit and (state := target.state) and state.mu_km3_s2):
            return target
        position, tide = state.position_km, np.zeros(3)
        for name, states in self.bodies(target.body, np.array([state.at_s])).items():
            if mu := self.dynamics.bodies[name].mu:
                from_center, from_flight = states[0, :3], states[0, :3] - position
                tide += mu * (
                    from_flight / np.linalg.norm(from_flight) ** 3
                    - from_center / np.linalg.norm(from_center) ** 3
                )
        return target.replace(tide_ratio=np.linalg.norm(tide) * (position @ position) / state.mu_km3_s2)

    def eclipses(self) -> list[EclipseTimes]:
        t0, found = self.start.t0, list[EclipseTimes]()
        for elapsed, states, thrust in self._coasts:
            span, force = t0 + elapsed[[0, -1]], self.force_with(thrust)
            for eclipse in eclipses(force, states[0], *span, tol=self.tol, max_steps=MAX_STEPS):
                body, kind, *times = dataclasses.astuple(eclipse)
                edges = {key: t if t is None else t - t0 for key, t in zip(_EDGES, times, strict=True)}
                new = EclipseTimes(body=body, kind=kind, **edges)
                unfinished = found and found[-1].body == body and found[-1].penumbra_exit_s is None
                if unfinished and new.penumbra_entry_s is None:  # a burn fell within it
                    old = found.pop()
                    new = new.replace(**{key: value for key, value in old if value is not None})
                    new = new.replace(kind=kind if old.kind == "partial" else old.kind)
                found.append(new)
        return found

    @functools.cached_property
    @host()
    def _coasts(self) -> list[tuple[np.ndarray, np.ndarray, Firing | None]]:
        """Fly the nominal: the times and states of the steps of each arc, and its thrust.

        The arcs are flown one at a time, as each has room for the most steps that a flight can take.
        """
        made, start, found = self.dv.any(axis=1), self.start, []
        times = np.array([self.begin, *self.times[made], self.end])
        nominal = self.powered or Trajectory(start.state[:, None], times[:, None], self.dv[made, :, None])
        adaptive = Adaptive(self.dynamics.force, np.asarray(start.t0), np.asarray(self.tol), False, True)
        x = nominal.x0
        for number, kick in enumerate(impulses(nominal)):
            own = jax.tree.map(operator.itemgetter(slice(number, number + 1)), nominal.firings)
            begin, end = nominal.times[number : number + 2]
            flown = fly(Trajectory.coast(x, begin, end)._replace(firings=own), adaptive)
            assert flown.steps is not None
            rows, x = flown.steps[0, np.isfinite(flown.steps[0, :, 0, 0]), :, 0], flown.states[0] + kick
            if own is None or end - begin > _INSTANT:
                found.append((rows[:, 0], rows[:, 1:], jax.tree.map(lambda leaf: leaf[0, ..., 0], own)))
        return found

    def _by_center(self, elapsed: np.ndarray, states: np.ndarray, thrust: Firing | None) -> Iterator[Arc]:
        """Cut a coast where its centre changes. The step at a change ends one arc and begins the next."""
        t0, (since, centers) = self.start.t0, zip(*self.dynamics.legs, strict=True)
        legs = np.searchsorted(t0 + np.array(since[1:]), t0 + elapsed, side="right")
        for leg in np.unique(legs):
            rows = np.flatnonzero(legs == leg)
            steps = slice(rows[0], rows[-1] + 1 + (leg < legs[-1]))
            arc = Arc(centers[leg], elapsed[steps], states[steps].copy(), thrust)
            if leg < legs[-1] and centers[leg + 1] != arc.center:
                arc.states[-1:] += self.bodies(arc.center, arc.elapsed[-1:])[centers[leg + 1]]
            yield arc
