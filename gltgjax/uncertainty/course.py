"""What all samples of a Monte Carlo on a shared mesh have in common: the mesh, and the nominal's guidance."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gltgjax.core.autodiff import detach
from gltgjax.core.programs import program
from gltgjax.core.vectors import Scalar
from gltgjax.propagation.batch.mesh import Mesh
from gltgjax.propagation.batch.planning import plan_mesh
from gltgjax.propagation.batch.table import Table, tabulate
from gltgjax.targeting.plan import Plan
from gltgjax.targeting.problem import Problem
from gltgjax.uncertainty.broyden import apply, invert
from gltgjax.uncertainty.ending import (
    about_target,
    b_plane,
    ends_at_periapsis,
    is_flyby,
)
from gltgjax.uncertainty.errors import Errors
from gltgjax.uncertainty.linear import Linear
from gltgjax.uncertainty.nominal import Nominal, Waypoints, miss_partials

_PILOT_SIGMAS = 4.5


class Layout(NamedTuple):
    """A mesh whose stops are the start, the burns, the lookout and the end, sorted by `order`."""

    mesh: Mesh
    order: Int[Array, " stops"]


def lay_out(problem: Problem, plan: Plan, nominal: Nominal, linear: Linear, tol: float) -> Layout:
    """Make the mesh, for pilots at the edges of the linear covariance."""
    plan, nominal, linear = jax.device_get((plan, nominal, linear))
    times = np.array([problem.start, *plan.times, nominal.lookout, plan.end_time])
    arc = int(np.searchsorted(plan.times, nominal.lookout, side="right"))
    order = np.insert(np.delete(np.arange(len(times)), -2), arc + 1, len(times) - 2)
    states = np.insert(nominal.departures.state, arc + 1, nominal.at_lookout.state[arc], axis=0)
    spreads = np.insert(linear.departures, arc + 1, nominal.to_lookout[arc] @ linear.departures[arc], axis=0)
    if ends_at_periapsis(problem.target):
        # Late errors may throw a flight anywhere about the body. Those that they do are finished
        # adaptively; the mesh need only serve flights that are aimed.
        spreads[-1] *= np.arange(spreads.shape[-1]) < 6
    pilots = np.stack([_pilots(*pair) for pair in zip(states, spreads, strict=True)])
    return Layout(plan_mesh(problem.force, problem.t0, times[order], pilots, tol=tol), jnp.asarray(order))


def _pilots(x: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """The nominal, and the ends of the principal axes of its spread."""
    units = np.repeat([np.linalg.norm(x[:3]), np.linalg.norm(x[3:])], 3)[:, None] + 1e-300
    axes, sizes, _ = np.linalg.svd(spread / units, full_matrices=False)
    steps = _PILOT_SIGMAS * (units * axes * sizes).T
    return np.concatenate([x[None], x + steps, x - steps])


class Preview(NamedTuple):
    """What to add to three osculating values at a lookout to have those at the end, to first order."""

    state: Float[Array, "6"]
    offset: Float[Array, "3"]
    by_state: Float[Array, "3 6"]
    by_parameters: Float[Array, "3 parameters"]

    def correction(self, x: Float[Array, "6 samples"]) -> Float[Array, "3 samples"]:
        return self.offset[:, None] + apply(self.by_state, x - self.state[:, None])


class Aiming(NamedTuple):
    """What the nominal tells about a burn: enough to start and to steer Broyden's method."""

    state: Float[Array, "6"]
    dv: Float[Array, "3"]
    gain: Float[Array, "3 6"]
    inverse: Float[Array, "3 3"]
    miss: Preview
    plane: Preview | None


class Course(NamedTuple):
    """All that the chunks share. `burns` and `lookouts` are the numbers of each burn's stops.

    `aiming` has the burns on axis 0.
    """

    problem: Problem
    errors: Errors
    table: Table
    times: Float[Array, " stops"]
    origins: Float[Array, "stops 6"]
    burns: Int[Array, " burns"]
    lookouts: Int[Array, " burns"]
    aiming: Aiming
    tol: Scalar


@program
def set_course(
    problem: Problem, plan: Plan, nominal: Nominal, errors: Errors, layout: Layout, tol: Scalar
) -> Course:
    """Evaluate the ephemeris and the nominal once for all chunks. `plan` and `nominal` get no derivatives."""
    target, (fixed, plan, nominal) = problem.target, detach((problem, plan, nominal))
    burn_times = problem.windows[:, 0]
    end = burn_times[-1] if target.end_time is None else target.end_time
    times = jnp.concatenate(
        [problem.start[None], burn_times, jnp.stack([end - (plan.end_time - nominal.lookout), end])]
    )
    stop_of = jnp.argsort(layout.order)
    burns, lookout = stop_of[1:-2], stop_of[-2]
    times, lookouts = times[layout.order], jnp.maximum(burns, lookout)
    origins = -jax.vmap(lambda t: about_target(problem, t, jnp.zeros(6)))(times)

    # The lookout lies in arc number `lookout - 1`; a burn that is later than it is its own lookout.
    def seen_after(burn: Array) -> Waypoints:
        early, late = nominal.at_lookout, nominal.departures
        return jax.tree.map(
            lambda a, b: jnp.where(burns[burn] < lookout, a[lookout - 1], b[burn + 1]), early, late
        )

    seen, at = jax.vmap(seen_after)(jnp.arange(len(burns))), detach((times[lookouts], origins[lookouts]))

    def preview(measure: Callable[[Array, Array], Array]) -> Preview:
        def linearised(t: Array, x: Array) -> tuple[Array, Array]:
            return jax.jacfwd(lambda x: (measure(t, x),) * 2, has_aux=True)(x)

        moments, states = jnp.append(at[0], plan.end_time), jnp.vstack([seen.state - at[1], plan.state])
        slopes, values = jax.vmap(linearised)(moments, states)
        final = slopes[-1]
        return Preview(
            seen.state, values[-1] - values[:-1], final @ seen.onward - slopes[:-1], final @ seen.sensitivity
        )

    partials = miss_partials(fixed, plan, nominal)
    inverse = jax.vmap(invert)(partials[:, :, 3:])
    plane = preview(lambda t, x: b_plane(fixed.target, t, x)) if is_flyby(target) else None
    aiming = Aiming(plan.states, plan.dv, -inverse @ partials, inverse, preview(fixed.target.miss), plane)
    table = tabulate(problem.force, layout.mesh, problem.t0, times)
    return Course(problem, errors, table, times, origins, burns, lookouts, aiming, tol)
