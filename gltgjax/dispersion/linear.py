"""Linear covariance through a sequence of corrections."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from gltgjax.core.backend import Array, xp
from gltgjax.core.covariance import cholesky
from gltgjax.core.vectors import Scalar
from gltgjax.dispersion import statistics
from gltgjax.dispersion.closed_loop import ClosedLoop
from gltgjax.dispersion.draws import Draws
from gltgjax.dispersion.errors import Gates
from gltgjax.trajectory.flight import Trajectory, fly
from gltgjax.trajectory.linear import Linearised
from gltgjax.twobody.osculating import impact_parameter, speed_at_infinity

SIGMA_POINT = np.sqrt(3.0)
"""The sigmas from the mean to each sigma point, which match a Gaussian's fourth moment."""


class Linear(eqx.Module):
    """The result of `Campaign.linear`: first-order deviations from the plan, in km, km/s and s.

    Each is a matrix `d` with a column for each unit of error, whose covariance is `d @ d.T`.

    Attributes:
        departures: Of the state at the start and just after each burn.
        dv: Of each burn as executed.
        b_plane: Of B·T, B·R and the time of periapsis, were no correction made (row 0) and after each
            burn. It is NaN unless the next target is a flyby, and None if none is.
        aims, impact_radii: For each of those rows, the plan's own B-plane and the radius of the impact disc.
        aim, impact_radius: The last of each.
        states: Of the state about each target's body there; for an arrival, at the plan's time.
        arrivals: Of each target's B-plane; NaN unless it is a flyby.
        sources: The columns that belong to "start", "knowledge", "execution" and "parameters", as slices.
    """

    departures: Float[Array, "burns+1 6 columns"]
    dv: Float[Array, "burns 3 columns"]
    b_plane: Float[Array, "burns+1 3 columns"] | None
    aims: Float[Array, "burns+1 3"] | None
    impact_radii: Float[Array, " burns+1"] | None
    states: Float[Array, "targets 6 columns"]
    arrivals: Float[Array, "targets 3 columns"]

    @property
    def aim(self) -> Float[Array, "3"] | None:
        """The last of `aims`."""
        return None if self.aims is None else self.aims[..., -1, :]

    @property
    def impact_radius(self) -> Scalar | None:
        """The last of `impact_radii`."""
        return None if self.impact_radii is None else self.impact_radii[..., -1]

    @property
    def sources(self) -> dict[str, slice]:
        burns = len(self.dv)
        return {
            "start": slice(0, 6),
            "knowledge": slice(6, 6 + 6 * burns),
            "execution": slice(6 + 6 * burns, 6 + 9 * burns),
            "parameters": slice(6 + 9 * burns, None),
        }

    def ellipse(self, burn: int = -1) -> tuple[Scalar, Scalar, Scalar]:
        """The delivery ellipse after a `burn`, as in `Samples.ellipse`."""
        return statistics.ellipse(self._covariance(burn))

    def impact_probability(self, burn: int = -1) -> Scalar:
        """The probability of impact after a `burn`, as in `Samples.impact_probability`."""
        covariance = self._covariance(burn)
        assert self.aims is not None and self.impact_radii is not None
        return statistics.impact_probability(self.aims[1:][burn, :2], covariance, self.impact_radii[1:][burn])

    def _covariance(self, burn: int) -> Float[Array, "2 2"]:
        if self.b_plane is None:
            raise ValueError("the target is not a flyby, so there is no B-plane")
        deviation = self.b_plane[1:][burn, :2]
        return deviation @ deviation.T


def linear_covariance(loops: Sequence[ClosedLoop]) -> Linear:
    """Carry each unit of error through the closed loop of each phase, on the linear model.

    Each burn solves the least-delta-v problem on that model, which is not linear in the errors where
    several burns share the work. So the columns are divided differences between sigma points (Nørgaard,
    Poulsen and Ravn, "New developments in state estimation for nonlinear systems").
    """
    burns, errors = loops[-1].layout.phase.burns.stop, loops[0].errors
    count = 6 + 9 * burns + len(errors.sigmas)
    points = SIGMA_POINT * np.hstack([np.eye(count), -np.eye(count)])
    start, knowledge, execution, parameters = xp.split(xp.asarray(points), [6, 6 + 6 * burns, 6 + 9 * burns])
    draws = Draws(start, parameters, knowledge.reshape(burns, 6, -1), execution.reshape(burns, 3, -1))

    def columns(values: Array) -> Array:
        return (values[..., :count] - values[..., count:]) / (2 * SIGMA_POINT)

    def execute(gates: Gates, commanded: Array, normal: Array) -> Array:
        """An error in proportion to a random burn stands as a Gaussian of the same covariance."""
        # The last execution errors have not yet moved their sigma points from the plan.
        planned, spread = commanded[:, 5 + 9 * burns], columns(commanded)
        return commanded + cholesky(gates.covariance(xp.outer(planned, planned) + spread @ spread.T)) @ normal

    def at_end(loop: ClosedLoop, x: Array, time: Array, stop: Array | int) -> Array:
        stops, end = (stop, loop.layout.end), loop.times[-1:]
        return fly(Trajectory.coast(x, time, end, stops, errors.deviations(parameters)), loop.truth).states[0]

    def b_plane(loop: ClosedLoop, *begin: Array | int) -> tuple[Array, Array, Array]:
        """That of states which coast to the end from a time and a stop; the plan's; the impact radius."""
        target, model = loop.problem.target, loop.linear
        if not (target.is_flyby and model and (expansion := model.nodes.goals.expansion)):
            return xp.full((3, count), xp.nan), xp.full(3, xp.nan), xp.asarray(xp.nan)
        radius = impact_parameter(
            target.mu, target.radius, speed_at_infinity(expansion.state[:, 0], target.mu)
        )
        return columns(model.b_plane(at_end(loop, *begin)).values), model.b_plane().values[:, 0], radius

    begin = loops[0].start(draws)
    departures, dv, planes, states, arrivals = (
        [begin.x],
        [],
        [b_plane(loops[0], begin.x, begin.time, 0)],
        [],
        [],
    )
    for loop in loops:
        assert isinstance(loop.truth, Linearised)
        linear, layout, flown = loop.truth, loop.layout, loop.burns(draws, begin, execute=execute)
        begin, real = flown.handover, len(layout.phase.burns)
        late = (
            linear.nominal_rates.after[layout.made] * (flown.times - loop.times[layout.made, None])[:, None]
        )
        departures += list((flown.states + xp.pad(flown.dv, ((0, 0), (3, 0), (0, 0))) - late)[:real])
        dv += list(flown.dv[:real])
        stops = xp.maximum(layout.made, layout.checkpoint)
        seen = [b_plane(loop, *each) for each in zip(flown.seen, flown.seen_time, stops, strict=True)]
        time, x = begin.time, begin.x
        if layout.arrives:
            time, x = loop.times[-1:], at_end(loop, x, time, layout.handover)
        states += [
            *(x for _, x in loop.at_waypoints(flown)),
            x - linear.body(loop.nodes.goals.body, time, -1)[:6],
        ]
        for k in range(layout.biased):
            seen[k] = seen[k][0], xp.append(loop.problem.aim_points()[k], seen[k][1][2]), seen[k][2]
        planes += seen[:real]
        arrivals += [xp.nan * seen[-1][0]] * len(loop.nodes.waypoints) + [seen[-1][0]]
    flybys: Any = map(xp.stack, zip(*planes, strict=True))
    if not any(loop.problem.target.is_flyby for loop in loops):
        flybys = None, None, None
    b_planes, aims, radii = flybys
    first, burned, ends = (columns(xp.stack(each)) for each in (departures, dv, states))
    return Linear(first, burned, b_planes, aims, radii, ends, xp.stack(arrivals))
