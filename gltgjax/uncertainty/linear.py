"""Linear covariance through a sequence of corrections."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gltgjax.core.programs import program
from gltgjax.core.vectors import Scalar
from gltgjax.targeting.plan import Plan
from gltgjax.targeting.problem import Problem
from gltgjax.uncertainty import statistics
from gltgjax.uncertainty.covariance import cholesky
from gltgjax.uncertainty.ending import b_plane, grazing_radius, is_flyby
from gltgjax.uncertainty.errors import Errors, Gates, Spread
from gltgjax.uncertainty.nominal import Nominal, gains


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


@program
def linear_covariance(
    problem: Problem, plan: Plan, nominal: Nominal, errors: Errors, tol: Scalar, *, alone: bool
) -> Linear:
    """Carry every error through the plan, aiming each burn from the estimate and flying it from the truth."""
    burns, target = len(plan.times), problem.target
    columns = jnp.eye(6 + 9 * burns + len(errors.sigmas))
    of_start, of_knowledge, of_execution, of_parameters = jnp.split(
        columns, [6, 6 + 6 * burns, 6 + 9 * burns]
    )
    parameters = errors.sigmas[:, None] * of_parameters
    # What a change of a burn's time and vector does to the state just after it.
    jumps = jnp.zeros((burns, 6, 4)).at[:, :3, 0].set(-plan.dv).at[:, 3:, 1:].set(jnp.eye(3))
    _, onward, sensitivity = nominal.departures
    answers = gains(problem, plan, nominal, tol, alone=alone)

    def burn(x: Array, each: tuple[Array, Spread, Gates]) -> tuple[Array, tuple[Array, ...]]:
        k, knowledge, gates = each
        x = nominal.transitions[k] @ x + nominal.sensitivities[k] @ parameters
        estimate = x + knowledge.inertial_root(plan.states[k]) @ of_knowledge.reshape(burns, 6, -1)[k]
        controls = answers[k] @ estimate
        covariance = gates.covariance(jnp.outer(plan.dv[k], plan.dv[k]) + controls[k, 1:] @ controls[k, 1:].T)
        controls = controls.at[k, 1:].add(cholesky(covariance) @ of_execution.reshape(burns, 3, -1)[k])
        end = onward[k + 1] @ x + sensitivity[k + 1] @ parameters
        end += jnp.sum(onward[1:] @ jumps @ controls, axis=0)
        x += jumps[k] @ controls[k]
        return x, (x, controls[k, 1:], end)

    start = errors.start.inertial_root(problem.x0) @ of_start
    after, dv, ends = jax.lax.scan(burn, start, (jnp.arange(burns), *errors.of_burns(burns)))[1]
    departures = jnp.concatenate([start[None], after])
    if not is_flyby(target):
        return Linear(departures, dv, None, None, None)
    uncorrected = onward[0] @ start + sensitivity[0] @ parameters
    plane = jax.jacfwd(b_plane, 2)(target, plan.end_time, plan.state) @ jnp.concatenate(
        [uncorrected[None], ends]
    )
    return Linear(
        departures, dv, plane, b_plane(target, plan.end_time, plan.state), grazing_radius(target, plan.state)
    )
