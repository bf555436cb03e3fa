"""Design by gradient: moving a campaign's free numbers to lower a loss, under limits."""

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from gltgjax.core.arrays import as_float
from gltgjax.core.display import displayed
from gltgjax.core.vectors import Scalar
from gltgjax.dispersion.campaign import Campaign, mesh_suits, with_new_mesh
from gltgjax.dispersion.samples import Samples
from gltgjax.runtime.programs import program
from gltgjax.targeting.problem import Problem

_FIRST_STEP = 0.15  # as a share of the ranges
_SAME_MESH = 0.05  # a mesh is kept within this share of the ranges from where it was made
_SETTLED = 2e-5  # of the loss at the start: a step that gains less than this is the last
_MARGIN = 2e-3  # by which the search aims inside a limit, so that its last steps keep it
_SLACK = 0.6  # a limit that is further off than this is not worth its gradient
_FAILED = 1e3  # the scaled loss of a design that has none, from which the line search backs away

Ending = Literal["converged", "out_of_steps", "stalled", "interrupted"]


@displayed(
    {"ok": "", "ending": "", "values": "", "best": "", "losses": "", "excesses": ""}, rank=("losses", 1)
)
class Design(NamedTuple):
    """The result of `optimize`.

    Attributes:
        values: The step with the least loss among those within the limits; failing any, the nearest to them.
        ok: Whether `values` is within the limits and has a finite loss.
        campaign: The campaign at `values`.
        best: The number of that step.
        losses, excesses: The loss and the limits at each step, the first being the start. A step
            without a plan, or with too many failed samples, is not finite.
        ending: Why the search stopped: "converged", "out_of_steps", "stalled" or "interrupted".
    """

    values: Any
    ok: bool
    campaign: Campaign
    best: int
    losses: np.ndarray
    excesses: np.ndarray
    ending: Ending = "converged"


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
    """Minimise a statistic of the Monte Carlo by its gradient, with the same draws at every step.

    The method is SciPy's SLSQP (Kraft, "A software package for sequential quadratic programming"), which
    finds a local minimum. It stops when a step within the limits gains under 0.002 % of the loss. An
    interrupt from the keyboard stops it too, with the best design so far.

    Args:
        campaign: The `Campaign` of the design at `start`.
        problem_at: Gives the campaign's `Problem` for values of the design variables.
        start: Their first values, as any pytree.
        bounds: (lower, upper), each in the form of `start`.
        loss: The function of the `Samples` to minimise; delta-v 99 unless given.
        limits: A function of the `Samples` whose results must not be positive. They should be of order
            one, such as `size / largest - 1`.
        samples, seed: The size and the seed of the Monte Carlo.
        steps: The most steps to take.
        progress: Is called with 1 after each step.

    Returns:
        The `Design`.

    Raises:
        ValueError: `start` is not within `bounds`, or those are not finite.
    """
    flat, unravel = ravel_pytree(jax.tree.map(as_float, start))
    lower, upper = (np.asarray(ravel_pytree(jax.tree.map(as_float, ends))[0]) for ends in bounds)
    if not (lower.shape == upper.shape == flat.shape and np.all((lower <= flat) & (flat <= upper))):
        raise ValueError("start must lie within bounds, which are (lower, upper) in the same form as it")
    if not np.isfinite([lower, upper]).all():
        raise ValueError("bounds must be finite, since the steps are shares of their ranges")
    objective, ranges, trail = _Objective(loss, limits), upper - lower, list[_Step]()
    here = (np.asarray(flat) - lower) / np.where(ranges > 0, ranges, 1.0)

    def figures_at(campaign: Campaign, values: Any) -> Array:
        return _figures(objective, campaign.moved(problem_at(values)).monte_carlo(samples, seed))

    @functools.lru_cache(2)
    def step_at(*shares: float) -> tuple[np.ndarray, Callable[[], np.ndarray]]:
        """The figures at some shares of the ranges, and a function for their Jacobian by those shares."""
        if len(trail) > steps:
            raise _StopError("out_of_steps")
        values = unravel(as_float(np.clip(lower + np.array(shares) * ranges, lower, upper)))
        problem = problem_at(values)
        meshed, meshed_at = (trail[-1].campaign, trail[-1].meshed_at) if trail else (campaign, here)
        pull_back: Any = None
        if (moved := meshed.moved(problem)).plan.ok or not trail:
            near = np.abs(meshed_at - shares).max() <= _SAME_MESH
            meshed, meshed_at = (
                (moved, meshed_at) if near and mesh_suits(moved) else (with_new_mesh(moved), np.array(shares))
            )
            found, pull_back = jax.vjp(functools.partial(figures_at, meshed), values)
        figures = np.asarray(found) if pull_back else np.nan * trail[0].figures
        trail.append(_Step(figures, values, meshed, meshed_at))
        if progress:
            progress(1)

        @functools.cache
        def jacobian() -> np.ndarray:
            rows, units = np.zeros((len(figures), len(ranges))), np.eye(len(figures))
            for row in np.flatnonzero(np.append(True, figures[1:] > -_SLACK)) if pull_back else ():
                rows[row] = ravel_pytree(pull_back(as_float(units[row])))[0]
            if not (np.isfinite(figures).all() and np.isfinite(rows).all()):
                raise _StopError("stalled")
            return rows * ranges

        return figures, jacobian

    step_at(*here)
    try:
        ending = _search(step_at, here, steps)
    except _StopError as stop:
        ending = stop.args[0]
    except KeyboardInterrupt:
        ending = "interrupted"
    if ending == "stalled" and len(trail) == 1:  # there is no way on from here, which is no minimum
        trail[0] = trail[0]._replace(figures=np.append(np.nan, trail[0].figures[1:]))

    table = np.array([step.figures for step in trail])
    over = np.where(np.isfinite(table).all(axis=1), np.max(table[:, 1:], axis=1, initial=0.0), np.inf)
    best = int(np.lexsort((table[:, 0], over))[0])
    values, campaign = trail[best].values, trail[best].campaign
    return Design(values, bool(over[best] == 0), campaign, best, table[:, 0], table[:, 1:], ending)


def _search(step_at: Callable[..., Any], start: np.ndarray, steps: int) -> Ending:
    """SLSQP, which begins with a unit Hessian, and has one tolerance for both the loss and the limits."""
    from scipy.optimize import minimize

    first, slopes = step_at(*start)
    size = abs(first[0]) or 1.0
    unit = max(np.linalg.norm(slopes()[0]) / _FIRST_STEP, 1e-3 * size)
    tolerance = _SETTLED * size / unit
    weight = 2 * tolerance / _MARGIN

    def scaled(shares: np.ndarray) -> np.ndarray:
        figures = step_at(*shares)[0]
        if not np.isfinite(figures).all():
            return np.append(_FAILED, -weight * (first[1:] + _MARGIN))
        return np.append((figures[0] - first[0]) / unit, -weight * (figures[1:] + _MARGIN))

    rooms = {"fun": lambda x: scaled(x)[1:], "jac": lambda x: -weight * step_at(*x)[1]()[1:]}
    found = minimize(
        lambda x: scaled(x)[0],
        start,
        jac=lambda x: step_at(*x)[1]()[0] / unit,
        method="SLSQP",
        bounds=[(0.0, 1.0)] * len(start),
        constraints=[{"type": "ineq", **rooms}] * (len(first) > 1),
        options={"ftol": tolerance, "maxiter": steps + 1},
    )
    return "converged" if found.success else "stalled"


class _Step(NamedTuple):
    figures: np.ndarray
    values: Any
    campaign: Campaign
    meshed_at: Any  # the shares of the ranges that its mesh was made for


class _StopError(Exception):
    """Ends SciPy's search, from within an evaluation, with an `Ending`."""


class _Objective(eqx.Module):
    loss: Callable[[Samples], Scalar]
    limits: Callable[[Samples], Array] | None


@program
def _figures(objective: _Objective, flown: Samples) -> Array:
    """The loss, then the limits."""
    return jnp.append(
        objective.loss(flown), jnp.zeros(0) if objective.limits is None else objective.limits(flown)
    )
