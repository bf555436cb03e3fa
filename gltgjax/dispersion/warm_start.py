"""First guesses for the solves of a dispersed flight: a linear law, and what pilot samples add to it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from gltgjax.core.backend import Array, xp
from gltgjax.core.linalg import apply, decompose, inner, length
from gltgjax.core.vectors import Scalar, State
from gltgjax.dispersion.response import ResponseSurface
from gltgjax.targeting.controls import Controls
from gltgjax.targeting.shooting import PerSample, Shooting
from gltgjax.trajectory.flight import States
from gltgjax.trajectory.linear import Linearised

_WEAK = 1e-10  # relative; the law leaves out directions that are weaker than this


class WarmGuess(NamedTuple):
    """Controls to start from, with Γ and the curvature of the goals there."""

    controls: Controls
    jacobian: Float[Array, "rows controls samples"]
    hessian: Float[Array, "controls controls samples"] | None


class NearestPilot(NamedTuple):
    """A regression that returns the `outputs` of the nearest pilot.

    `metric` maps inputs into the space in which distance is measured, and `places` are the pilots' there.
    """

    metric: Float[Array, "directions inputs"]
    places: Float[Array, "directions pilots"]
    outputs: Float[Array, "outputs pilots"]

    def __call__(self, inputs: Array) -> Array:
        return self.outputs[:, xp.argmin(self.distances(inputs), axis=0)]

    def distances(self, inputs: Array) -> Float[Array, "pilots samples"]:
        """The squared distance to each pilot, less a constant for each sample; infinite if it failed."""
        overlaps = xp.einsum("dp,ds->ps", self.places, xp.einsum("di,is->ds", self.metric, inputs))
        return xp.nan_to_num(inner(self.places, self.places)[:, None] - 2 * overlaps, nan=xp.inf)


Regression = ResponseSurface | NearestPilot


class WarmStart(NamedTuple):
    """The first guess of one burn's solve: the plan, plus a linear law, plus a regression on the pilots.

    Both are functions of the deviation from the plan, so they still serve when the plan has moved. Where
    the solutions are smooth in the state the regression is a cubic, which is so good a guess that one flight
    confirms most. Elsewhere it is the nearest pilot's.

    Attributes:
        time, state, jacobian: The plan's time, state and Γ at the point where the burn is decided.
        controls: The plan's controls. None means the sample's schedule, where an earlier solve has already
            planned this burn.
        gain: The change of the controls for a deviation of the state.
        regression: Maps the deviation of the state and the time to corrections of the controls and of Γ.
            If the minimum may be flat, it also gives the Hessian of the goals.
    """

    time: Scalar
    state: State
    jacobian: Float[Array, "rows controls 1"]
    controls: Controls | None
    gain: Float[Array, "controls 6"]
    regression: Regression | None

    @property
    def smooth(self) -> bool:
        return isinstance(self.regression, ResponseSurface)

    def deviation(self, time: PerSample, x: States) -> Float[Array, "7 samples"]:
        return xp.concatenate([x - self.state[:, None], (time - self.time + 0 * x[0])[None]])

    def guess(self, time: PerSample, x: States, scheduled: Controls) -> WarmGuess:
        deviation = self.deviation(time, x)
        controls = scheduled if self.controls is None else self.controls
        controls = controls + apply(self.gain[..., None], deviation[:6])
        if self.regression is None:
            return WarmGuess(controls, self.jacobian, None)
        rows, size = self.jacobian.shape[:2]
        rest, of_jacobian, hessian = xp.split(self.regression(deviation), [size, size + rows * size])
        jacobian = self.jacobian + of_jacobian.reshape(rows, size, -1)
        return WarmGuess(controls + rest, jacobian, hessian.reshape(size, size, -1) if len(hessian) else None)


def guidance_law(shooting: Shooting, linear: Linearised, stops: list[int]) -> Float[Array, "controls 6"]:
    """The gain of fixed-time-of-arrival guidance, for a problem on the linear model with nodes at `stops`.

    One burn restores the goals, and several restore the whole state at the end.
    """
    goals = shooting.goals
    assert shooting.stops is not None and goals.expansion is not None
    first, last = shooting.stops[0], shooting.stops[-1]
    weights = xp.diag(1 / length(goals.expansion.state.reshape(2, 3), 1).repeat(3))
    if len(stops) == 1:
        weights = xp.asarray(goals.pick(goals.expansion.rows).jacobian)[..., 0] / goals.scales
    columns = xp.stack([(weights @ linear.between(stop, last).transition[:, 3:]).T for stop in stops])
    times, states = linear.times[np.array(stops), None], linear.arriving[np.array(stops), :, None]
    local = shooting.nodes.local(linear, times, columns, states, stops) * shooting.nodes.active[:, None, None]
    inverse = decompose(local.reshape(-1, len(weights)).T, cutoff=_WEAK).inverse
    return xp.pad(-inverse @ weights @ linear.between(first, last).transition, ((len(stops) + 1, 0), (0, 0)))
