"""Linear covariance through a sequence of corrections."""

import equinox as eqx
import numpy as np
from jaxtyping import Float

from gltgjax.core.backend import Array, xp
from gltgjax.core.vectors import Scalar, dot, norm
from gltgjax.trajectory.flight import Trajectory, fly
from gltgjax.uncertainty import statistics
from gltgjax.uncertainty.closed_loop import ClosedLoop
from gltgjax.uncertainty.covariance import cholesky
from gltgjax.uncertainty.draws import Draws
from gltgjax.uncertainty.errors import Gates

_STEP = np.sqrt(3.0)  # sigmas to each sigma point, which matches a Gaussian's fourth moment


class Linear(eqx.Module):
    """Deviations from the plan, to first order, as matrices with a column for each unit of error.

    The covariance of any of them is `d @ d.T`, and `sources` says which columns belong to which error.

    Attributes:
        departures: Of the state at the start and just after each burn.
        dv: Of each burn as flown.
        b_plane: Of B·T, B·R and the time of periapsis, were no correction made (row 0) and after each
            burn. It is None, as are `aim` and `impact_radius`, unless the target is a flyby.
        aim: The plan's own B·T, B·R and time of periapsis.
    """

    departures: Float[Array, "burns+1 6 columns"]
    dv: Float[Array, "burns 3 columns"]
    b_plane: Float[Array, "burns+1 3 columns"] | None
    aim: Float[Array, "3"] | None
    impact_radius: Scalar | None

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
        """As `Samples.ellipse`."""
        return statistics.ellipse(self._covariance(burn))

    def impact_probability(self, burn: int = -1) -> Scalar:
        """As `Samples.impact_probability`."""
        covariance = self._covariance(burn)
        assert self.aim is not None and self.impact_radius is not None
        return statistics.impact_probability(self.aim[:2], covariance, self.impact_radius)

    def _covariance(self, burn: int) -> Float[Array, "2 2"]:
        if self.b_plane is None:
            raise ValueError("the target is not a flyby, so there is no B-plane")
        deviation = self.b_plane[1:][burn, :2]
        return deviation @ deviation.T


def linear_covariance(loop: ClosedLoop) -> Linear:
    """Carry each unit of error through a closed loop on the linear model.

    Each burn solves the least-delta-v problem on that model, which is not linear in the errors where
    several burns share the work. So the columns are divided differences between sigma points (Nørgaard,
    Poulsen and Ravn, "New developments in state estimation for nonlinear systems").
    """
    assert loop.linear is not None
    layout, linear, plane, target = (
        loop.layout,
        loop.linear.propagator,
        loop.linear.plane,
        loop.problem.target,
    )
    burns, count = layout.burns, 6 + 9 * layout.burns + len(loop.errors.sigmas)
    points = _STEP * np.hstack([np.eye(count), -np.eye(count)])
    start, knowledge, execution, parameters = xp.split(xp.asarray(points), [6, 6 + 6 * burns, 6 + 9 * burns])
    draws = Draws(start, parameters, knowledge.reshape(burns, 6, -1), execution.reshape(burns, 3, -1))

    def columns(values: Array) -> Array:
        return (values[..., :count] - values[..., count:]) / (2 * _STEP)

    def execute(gates: Gates, commanded: Array, normal: Array) -> Array:
        """An error in proportion to a random burn stands as a Gaussian of the same covariance."""
        # The last execution errors have not yet moved their sigma points from the plan.
        planned, spread = commanded[:, 5 + 9 * burns], columns(commanded)
        return commanded + cholesky(gates.covariance(xp.outer(planned, planned) + spread @ spread.T)) @ normal

    flown = loop.burns(draws, execute=execute)
    delays = (flown.times - loop.times[layout.made, None])[:, None]
    after = (
        flown.states
        + xp.pad(flown.dv, ((0, 0), (3, 0), (0, 0)))
        - linear.nominal_rates.after[layout.made] * delays
    )
    departures = columns(xp.concatenate([loop.start(draws)[None], after]))
    if plane is None:
        return Linear(departures, columns(flown.dv), None, None, None)

    def b_plane(x: Array, time: Array, stop: Array) -> Array:
        coast = Trajectory.coast(
            x, time, loop.times[-1], (stop, layout.end), loop.errors.deviations(parameters)
        )
        return columns(plane.at(plane.time, fly(coast, linear).states[0]).values)

    uncorrected = b_plane(loop.start(draws), xp.full(2 * count, loop.times[0]), xp.asarray(0))
    later = map(b_plane, flown.seen, flown.seen_time, xp.maximum(layout.made, layout.checkpoint))
    r, v = plane.state[:3, 0], plane.state[3:, 0]
    radius = statistics.impact_radius(target.mu, target.radius, xp.sqrt(dot(v, v) - 2 * target.mu / norm(r)))
    return Linear(
        departures, columns(flown.dv), xp.stack([uncorrected, *later]), plane.rows.values[:, 0], radius
    )
