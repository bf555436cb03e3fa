"""Crossing control with phase control.

See Guzzetti, Zimovan, Howell and Davis, "Stationkeeping Analysis for Spacecraft in Lunar Near Rectilinear
Halo Orbits".
"""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike, Float

from gltgjax.core.backend import Array, for_all, until_done, xp
from gltgjax.core.checks import share
from gltgjax.core.linalg import apply, inner, length, matmul
from gltgjax.core.status import Status, first_failure
from gltgjax.core.vectors import Scalar
from gltgjax.dispersion.flights import Flights
from gltgjax.dispersion.simulate import Command, Commander, FlightState, Schedule, Vectors
from gltgjax.environment.bodies import DAY
from gltgjax.keeping.cycles import Course
from gltgjax.keeping.rule import CycleView, Following, Opportunity, offset_of
from gltgjax.runtime.devices import CPU_CHUNK, chunk_size
from gltgjax.trajectory.flight import Trajectory, ok_for

MOST_REVOLUTIONS = 15

_VX, _TIME = 3, 6  # their places in an offset
_TOO_NEAR = 0.1  # of the time between crossings; one that comes sooner after the burn is not counted
# A step that is this share of the burn leaves an error of about its square, and is the last. So is one that
# is this share of the speed.
_SETTLED, _NEGLIGIBLE = 0.01, 1e-8
_MOST_FLIGHTS = 20


class _Horizon(NamedTuple):
    """The reference's crossings after a burn. The goals are vx and the time, at the last of them.

    Attributes:
        vx: The reference's own there.
        coasting: The miss of a coast from the reference, which is zero if that is a natural flight.
        by_offset, by_burn: The derivatives of the miss by the offset at the burn, and by the burn.
    """

    times: Float[Array, " crossings"]
    vx: Scalar
    coasting: Float[Array, "2"]
    by_offset: Float[Array, "2 7"]
    by_burn: Float[Array, "2 3"]


class CrossingControl(Following):
    """Each burn is the least that gives the reference's vx at a later crossing of the x-z plane.

    The estimate is flown there under the full force. The horizon decides whether the loop is stable, which
    `StationKeeping.growth` tells.

    Args:
        revolutions: How far ahead that crossing is, in halves. From an NRHO's apolune, 3.5 is the fourth
            perilune.
        phase_gain: If not zero, the burn also removes this share of that crossing's lateness. Without it the
            spacecraft drifts along the orbit.

    Raises:
        ValueError: `revolutions` is no multiple of 0.5 from 0.5 to 15, or the gain is not from 0 to 1.
    """

    phase_gain: Scalar
    crossings: int = eqx.field(static=True)

    def __init__(self, revolutions: float, phase_gain: ArrayLike = 0.0) -> None:
        if not (0 < revolutions <= MOST_REVOLUTIONS and 2 * revolutions % 1 == 0):
            raise ValueError(
                f"revolutions must be a multiple of 0.5, from 0.5 to {MOST_REVOLUTIONS}, not {revolutions}"
            )
        self.crossings = int(2 * revolutions)
        self.phase_gain = share(phase_gain, "phase_gain")

    @property
    def arcs(self) -> int:
        return self.crossings

    def prepare(self, course: Course) -> _Horizon:
        reference, plane = course.reference, course.surface.plane()
        if reference.frame is None:
            raise ValueError("crossing control needs a reference that has a rotating frame")
        crossings = course.crossings()
        if len(crossings) < 2:
            raise ValueError("crossing control needs a reference that crosses the x-z plane twice or more")
        spacing = np.median(np.diff(crossings))
        firsts = np.searchsorted(crossings, course.times[:-1] + _TOO_NEAR * spacing)
        if (lacking := firsts[-1] + self.crossings - len(crossings)) > 0:
            raise ValueError(
                f"the reference ends too soon, on day {reference.duration / DAY:,.1f}: the last burn aims at "
                f"a crossing on about day {(crossings[-1] + lacking * spacing) / DAY:,.1f}"
            )
        times = crossings[firsts[:, None] + np.arange(self.crossings)]
        aimed, (reached, transitions) = reference.at(times[:, -1]).T, course.flown_to(times[:, -1])
        there = plane.linearised(times[:, -1], aimed)
        by_end = there.to_offset_on_surface[[_VX, _TIME]]
        by_start = matmul(by_end, transitions)
        coasting = apply(by_end, reached - aimed)
        by_offset = matmul(by_start, course.model.by_offset[..., :-1])
        return _Horizon(
            times,
            *(np.moveaxis(a, -1, 0) for a in (there.rotating[_VX], coasting, by_offset, by_start[:, 3:])),
        )

    def opportunities(self, view: CycleView) -> tuple[Opportunity, ...]:
        return (Opportunity(_Targeter(self, view)),)

    def gains(self, prepared: _Horizon) -> Float[Array, "3 7 cycles"]:
        by_offset, by_burn = (xp.moveaxis(own, 0, -1) for own in (prepared.by_offset, prepared.by_burn))
        return self.burn_for(by_offset, by_burn[:, :, None])

    def burn_for(self, miss: Float[Array, "2 ..."], jacobian: Float[Array, "2 3 ..."]) -> Array:
        """The burn, given a coast's `miss` of vx and of the time, and their `jacobian` by the burn."""
        of_vx, of_time = jacobian[0], jacobian[1]
        per_vx = of_vx / inner(of_vx, of_vx)
        for_vx = -miss[0] * per_vx
        lateness = miss[1] + inner(of_time, for_vx)
        # This direction changes the time and leaves vx alone.
        across = of_time - inner(of_time, of_vx) * per_vx
        return for_vx - self.phase_gain * lateness * across / inner(across, across)


class _Solve(NamedTuple):
    """The burn so far and its last `step`, the `miss` that is expected of it, and the estimate of Γ."""

    dv: Vectors
    step: Vectors
    miss: Float[Array, "2 samples"]
    jacobian: Float[Array, "2 3 samples"]
    flights: Array
    status: Array
    done: Array

    def stepped(self, rule: CrossingControl) -> "_Solve":
        """With the burn that the rule gives on the linear model about this one."""
        dv = rule.burn_for(self.miss - apply(self.jacobian, self.dv), self.jacobian)
        step = dv - self.dv
        return self._replace(dv=dv, step=step, miss=self.miss + apply(self.jacobian, step))


class _Targeter(Commander):
    """Broyden's method, from the burn and the Jacobian that the reference's linear model gives."""

    rule: CrossingControl
    view: CycleView

    def command(
        self, estimate: FlightState, schedule: Schedule, flights: Flights
    ) -> tuple[Command, Schedule]:
        cycle, horizon, count = self.view.cycle, self.view.prepared, estimate.x.shape[1]
        offset = offset_of(estimate, self.view.surface, cycle.begin, cycle.rotating)
        miss = horizon.coasting[:, None] + apply(horizon.by_offset[..., None], offset)
        jacobian, none = for_all(horizon.by_burn[..., None], count), xp.zeros((3, count))
        first = _Solve(none, none, miss, jacobian, xp.zeros(count, int), ok_for(none), ~estimate.ok)

        def one_pass(estimate: FlightState, now: _Solve) -> _Solve:
            return self._improved(now, *self._predicted(estimate, now, flights), length(estimate.x[3:]))

        found = until_done(
            one_pass, for_all(estimate, count), first.stepped(self.rule), chunk_size(CPU_CHUNK)
        )
        return Command(estimate.time, found.dv, found.status, ok_for(none)), schedule

    def _predicted(self, estimate: FlightState, now: _Solve, flights: Flights) -> tuple[Array, Array]:
        """The miss that the burn so far leads to, and the status of that flight."""
        begin, crossings = self.view.cycle.begin, self.view.prepared.times
        stops = xp.append(begin, crossings)[:, None]
        early, late = estimate.time - begin, now.miss[1]
        times = stops + early + (late - early) * (stops - begin) / (crossings[-1] - begin)
        x, no_burns = estimate.x + xp.pad(now.dv, ((3, 0), (0, 0))), xp.zeros((len(crossings) - 1, 3, 1))
        arcs = flights.fly(
            Trajectory(x, times, no_burns, self.view.stops(0, len(crossings)), estimate.deviations)
        )
        near = estimate._replace(time=times[-1], x=arcs.states[-1], status=arcs.failure)
        there, rotating = self.view.surface.plane().reached(near)
        return xp.stack([rotating[_VX] - self.view.prepared.vx, there.time - crossings[-1]]), there.status

    def _improved(self, now: _Solve, miss: Array, status: Array, speed: Array) -> _Solve:
        # What the first flight shows is owed to the offset as much as to the burn, so it leaves Γ alone.
        square = xp.where((now.flights > 0) & now.step.any(axis=0), inner(now.step, now.step), xp.inf)
        jacobian = now.jacobian + (miss - now.miss)[:, None] * (now.step / square)
        now = now._replace(miss=miss, jacobian=jacobian, flights=now.flights + 1).stepped(self.rule)
        settled = length(now.step) <= _SETTLED * length(now.dv) + _NEGLIGIBLE * speed
        failed = (status != Status.OK) | (~settled & (now.flights >= _MOST_FLIGHTS))
        return now._replace(status=first_failure((failed, Status.NOT_CONVERGED)), done=settled | failed)
