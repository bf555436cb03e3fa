"""Fits each retargeted burn's warm start to the pilots' solutions. The numbers must be concrete."""

from collections.abc import Callable

import equinox as eqx
import numpy as np

from gltgjax.core.arrays import replaced
from gltgjax.core.backend import Array, choose
from gltgjax.core.linalg import apply, transposed
from gltgjax.core.status import Status, ok_or_impact
from gltgjax.dispersion.flights import Flights
from gltgjax.dispersion.linear_table import LinearTable, WarmTable
from gltgjax.dispersion.policies import Retarget
from gltgjax.dispersion.response import ResponseSurface
from gltgjax.dispersion.simulate import Command, Commander, FlightState, Schedule
from gltgjax.dispersion.warm_start import NearestPilot, Regression, WarmStart
from gltgjax.targeting.controls import Controls, sizes_of
from gltgjax.targeting.corrector import Outcome, Settings, correct
from gltgjax.targeting.shooting import Point, SampleStart, Shooting
from gltgjax.targeting.step import ALONG, frame_at, step_at
from gltgjax.trajectory.flight import Propagator

_FOR_A_GUESS = Settings(passes=20, precision=1e-2, polish=1.0)
_FOR_A_FIT = 0.02  # the `polish` of the pilots' solutions
_CURVATURE_STEP = 3e-3  # of the units of the corrector's frame
_SMOOTH = 5e-3  # a response surface is used if it errs by less than this share of each control's spread
_NEIGHBOURS = 1 / 3  # a pilot may start again from the burns of this share of the pilots, the nearest


class Rehearsal(WarmTable):
    """A table of nodes for the pilots. Each retargeted burn fits its warm start when they reach it.

    Attributes:
        tunings: The tuning of each burn, with what has been fitted so far.
    """

    def __init__(self, linear: LinearTable) -> None:
        super().__init__(linear)
        self.tunings = list(linear.inputs.tunings)

    def policy(self, node: int) -> Commander:
        burn = self.places[node].burn
        if burn is None or not self.is_retargeted(burn):
            return super().policy(node)
        return _FittedOnUse(lambda *given: self._fitted(burn, *given))

    def _fitted(
        self, burn: int, propagator: Propagator, estimate: FlightState, schedule: Schedule
    ) -> Retarget:
        policy, is_new = self.retarget(burn), not self.linear.is_solved_before(burn)
        scheduled = policy.scheduled(schedule, len(estimate.status))
        guess = self._on_linear_model(burn, estimate, scheduled) if is_new else scheduled
        sizes = np.ma.masked_invalid(sizes_of(guess)).mean(axis=1).filled(0.0)
        if policy.may_be_flat and sizes.any():
            self._retune(burn, sizes=sizes)
            policy = self.retarget(burn)

        assert policy.warm_start is not None
        law = policy.warm_start._replace(regression=None)
        shooting, start = policy.shooting_problem(propagator, estimate)
        settings = policy.settings(shooting)._replace(polish=_FOR_A_FIT)
        inputs = law.deviation(estimate.time, estimate.x)
        by_law = law.guess(estimate.time, estimate.x, scheduled).controls

        def solved(guess: Controls, skip: Array) -> Outcome:
            first = {"jacobian": law.jacobian, "fallback": scheduled}
            return correct(shooting, start, guess, settings, **first, skip=skip)

        found, has_choice = solved(guess, ~estimate.ok), policy.freedom.directions > 0
        if is_new and policy.may_be_flat:
            found = _cheapest(
                found, solved, _nearest(law, inputs, found.best.controls - by_law), inputs, by_law
            )
        best = found.best
        if has_choice:
            best = best._replace(jacobian=shooting.differences(start, best))
        rows = [best.controls - by_law, *(best.jacobian - law.jacobian)]
        if is_new and policy.may_be_flat:
            rows += list(_curvature(shooting, start, best))

        usable = np.where(ok_or_impact(found.status) | (found.status == Status.OVERDETERMINED), 0.0, np.nan)
        outputs = np.vstack(rows) + usable
        regression: Regression | None = _smooth(inputs, outputs, best.controls + usable)
        if regression is None and is_new and np.isfinite(outputs).all(axis=0).any():
            regression = _nearest(law, inputs, outputs)
        self._retune(burn, regression=regression)
        return self.retarget(burn)

    def _retune(self, burn: int, **fields: object) -> None:
        self.tunings[burn] = self.tunings[burn]._replace(**fields)  # type: ignore[arg-type]
        self.inputs = self.linear.inputs = replaced(self.inputs, tunings=tuple(self.tunings))

    def _on_linear_model(self, burn: int, estimate: FlightState, scheduled: Controls) -> Controls:
        """Solve the burn on the linear model. A sample with no solution keeps its `scheduled` controls."""
        policy = self.linear.retarget(burn)
        settings = _FOR_A_GUESS._replace(fully_determined=policy.freedom.fully_determined)
        found = correct(
            *policy.shooting_problem(self.linear.linear, estimate), scheduled, settings, skip=~estimate.ok
        ).best
        return np.where(np.isfinite(found.controls.sum(axis=0)), found.controls, scheduled)


class _FittedOnUse(Commander):
    fit: Callable[..., Retarget] = eqx.field(static=True)

    def command(
        self, estimate: FlightState, schedule: Schedule, flights: Flights
    ) -> tuple[Command, Schedule]:
        return self.fit(flights.propagator, estimate, schedule).command(estimate, schedule, flights)


def _curvature(shooting: Shooting, start: SampleStart, point: Point) -> Array:
    """The Hessian of the goals at some solutions, weighted by their multipliers, from differences of Γ."""
    bounds, (size, count) = start.bounds, point.controls.shape
    frame = frame_at(point, bounds, np.zeros_like(point.impulses) + ALONG, np.asarray(True))
    multipliers = step_at(point, frame, bounds, frame.bounded, np.inf, np.inf, None).multipliers
    hessian, steps = np.zeros((size, size, count)), _CURVATURE_STEP * frame.scales
    for control in np.flatnonzero(point.jacobian.any(axis=(0, 2))):
        moved = shooting.evaluate(start, point.controls + steps * (np.arange(size) == control)[:, None])
        change = shooting.differences(start, moved) - point.jacobian
        hessian[control] = apply(transposed(change), multipliers) / steps[control]
    return np.nan_to_num(hessian + transposed(hessian)) / 2


def _smooth(inputs: Array, outputs: Array, controls: Controls) -> ResponseSurface | None:
    """A response surface through the `outputs`; None if its error is large beside the `controls`' spread."""
    if (surface := ResponseSurface.fit(inputs, outputs)) is None:
        return None
    misses = (surface.errors * np.nanstd(outputs, axis=1))[: len(controls)]
    rounding = 1e-12 * np.nanmax(np.abs(controls), axis=1)
    return surface if np.all(misses <= _SMOOTH * np.nanstd(controls, axis=1) + rounding) else None


def _nearest(law: WarmStart, inputs: Array, outputs: Array) -> NearestPilot:
    """A nearest-pilot regression. Distance is in the linear law's delta-v or, without a law, in sigmas."""
    spreads = np.ma.masked_invalid(inputs).std(axis=1).filled(0.0)
    metric = np.diag(np.divide(1, spreads, out=np.zeros_like(spreads), where=spreads > 0))
    if law.gain.any():
        metric = np.pad(law.gain[len(law.gain) // 4 + 1 :], ((0, 0), (0, 1)))
    return NearestPilot(metric, metric @ inputs + 0 * outputs.sum(axis=0), np.nan_to_num(outputs))


def _cheapest(
    found: Outcome, solved: Callable[..., Outcome], nearest: NearestPilot, inputs: Array, by_law: Controls
) -> Outcome:
    """Solve each pilot again from its most promising neighbour's burns, and keep the cheaper solution.

    A transfer near 180° has a local minimum on either side, and samples would otherwise follow their pilot
    into the dearer one.
    """
    ok, numbers = found.status == Status.OK, np.arange(len(found.status))
    distances = np.where(ok[:, None], nearest.distances(inputs), np.inf)
    borrowed = nearest.outputs[:, :, None] + by_law[:, None]
    near = distances <= np.quantile(distances, _NEIGHBOURS, axis=0, method="lower")
    choices = np.argmin(np.where(near, sizes_of(borrowed).sum(axis=0), np.inf), axis=0)
    other = solved(borrowed[:, choices, numbers], ~ok | (choices == numbers))
    return choose(ok & (other.status == Status.OK) & (other.best.cost < found.best.cost), other, found)
