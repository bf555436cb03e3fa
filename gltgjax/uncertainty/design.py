"""Design by gradient: moving a campaign's free numbers to lower a loss, under limits."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from gltgjax.core.arrays import as_float
from gltgjax.core.programs import program
from gltgjax.core.vectors import Scalar
from gltgjax.targeting.problem import Problem
from gltgjax.targeting.solve import solve
from gltgjax.uncertainty.campaign import Campaign, draws_of, with_derivatives
from gltgjax.uncertainty.draws import Draws
from gltgjax.uncertainty.samples import Samples

_FIRST_STEP = 0.08  # of each number's range
_STIFFNESS = 30.0  # of the penalty on a limit, against a loss that starts at 1
_MARGIN = 2e-3  # by which the descent aims inside a limit, so that its last steps keep it


class Design(NamedTuple):
    """The result of `optimize`.

    Attributes:
        values: The step with the least loss among those within the limits; failing any, the nearest to them.
        ok: Whether `values` is within the limits and has a finite loss.
        campaign: The campaign at `values`.
        best: The number of that step.
        losses, excesses: The loss and the limits at each step, the first being the start. A step
            without a plan, or with too many failed samples, is not finite.
    """

    values: Any
    ok: bool
    campaign: Campaign
    best: int
    losses: np.ndarray
    excesses: np.ndarray


def optimize(
    campaign: Campaign,
    problem_at: Callable[[Any], Problem],
    start: Any,
    bounds: tuple[Any, Any],
    *,
    loss: Callable[[Samples], Scalar] = Samples.dv99,
    limits: Callable[[Samples], Array] | None = None,
    samples: int = 2000,
    seed: int = 0,
    steps: int = 40,
    progress: Callable[[int], None] | None = None,
) -> Design:
    """Lower `loss` of the Monte Carlo by moving the pytree `start` between `bounds` of the same form.

    `problem_at(values)` gives the campaign's problem for those values. `limits` returns numbers of
    order one that must not be positive, such as `size / largest - 1`. Every step uses the same
    draws and a fresh mesh. The descent is optax's Adam with a falling rate, projected into the
    bounds, on an augmented Lagrangian; it finds a local minimum. `progress(1)` follows each step.
    """
    import optax

    flat, unravel = ravel_pytree(jax.tree.map(as_float, start))
    lower, upper = (np.asarray(ravel_pytree(jax.tree.map(as_float, ends))[0]) for ends in bounds)
    if not (lower.shape == upper.shape == flat.shape and np.all((lower <= flat) & (flat <= upper))):
        raise ValueError("start must lie within bounds, which are (lower, upper) in the same form as it")
    draws, tol = draws_of(campaign, range(samples), seed), float(campaign.tol)
    objective = _Objective(problem_at, loss, limits)
    adam = optax.adam(optax.cosine_decay_schedule(_FIRST_STEP, steps, alpha=0.02), b1=0.6, b2=0.9)
    here = last_good = (np.asarray(flat) - lower) / np.where(upper > lower, upper - lower, 1.0)
    at_start = np.asarray(_figures(objective, campaign.monte_carlo(samples, seed)))
    memory, trail = adam.init(here), []
    multipliers, scale = np.zeros_like(at_start[1:]), np.asarray(abs(at_start[0]) or 1.0)

    for step in range(steps + 1):
        values = unravel(as_float(lower + here * (upper - lower)))
        figures, slope, problem = np.full_like(at_start, np.nan), np.nan, problem_at(values)
        if (plan := solve(problem, guess=campaign.plan, tol=tol)).ok:
            campaign = Campaign(problem, campaign.errors, plan=plan, tol=tol)
            found, gradient = _descent(objective, campaign, values, draws, multipliers, scale)
            figures, slope = np.array(found), ravel_pytree(gradient)[0] * (upper - lower)
        trail.append((figures, values, campaign))
        if progress:
            progress(1)
        if not (np.isfinite(figures).all() and np.isfinite(slope).all()):
            if not step:
                figures[0] = np.nan  # there is no way on from here, which must not pass for a minimum
                break
            here = (here + last_good) / 2
            continue
        multipliers = np.maximum(
            multipliers + 0.2 * _STIFFNESS * np.clip(figures[1:] + _MARGIN, -0.1, 0.1), 0
        )
        move, memory = adam.update(slope, memory)
        last_good, here = here, np.clip(here + np.asarray(move), 0, 1)

    table = np.array([figures for figures, _, _ in trail])
    over = np.where(np.isfinite(table).all(axis=1), np.max(table[:, 1:], axis=1, initial=0.0), np.inf)
    best = int(np.lexsort((table[:, 0], over))[0])
    return Design(trail[best][1], bool(over[best] == 0), trail[best][2], best, table[:, 0], table[:, 1:])


class _Objective(eqx.Module):
    problem_at: Callable[[Any], Problem]
    loss: Callable[[Samples], Scalar]
    limits: Callable[[Samples], Array] | None


@program
def _figures(objective: _Objective, flown: Samples) -> Array:
    """The loss, then the limits."""
    return jnp.append(
        objective.loss(flown), jnp.zeros(0) if objective.limits is None else objective.limits(flown)
    )


def _descent(
    objective: _Objective, campaign: Campaign, values: Any, draws: Draws, multipliers: Any, scale: Any
) -> tuple[Array, Any]:
    """The loss and the limits, and the gradient of the augmented Lagrangian."""

    def lagrangian(values: Any) -> tuple[Scalar, Array]:
        figures = _figures(objective, with_derivatives(campaign.moved(objective.problem_at(values)), draws))
        pressures = jnp.maximum(multipliers + _STIFFNESS * jnp.minimum(figures[1:] + _MARGIN, 0.1), 0)
        return figures[0] / scale + jax.lax.stop_gradient(pressures) @ figures[1:], figures

    gradient, figures = jax.grad(lagrangian, has_aux=True)(values)
    return figures, gradient
