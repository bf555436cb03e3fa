"""`solve`: the GLTG loop on the full force, from one guess."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from gltgjax.core.arrays import as_float, as_shape
from gltgjax.core.autodiff import detach
from gltgjax.core.programs import program
from gltgjax.core.status import Status
from gltgjax.core.vectors import Scalar
from gltgjax.forces.checks import known
from gltgjax.propagation.coast import DEFAULT_TOL
from gltgjax.targeting.arrival import arrival
from gltgjax.targeting.constraints import Ending
from gltgjax.targeting.controls import Controls, join
from gltgjax.targeting.descent import Outcome, descend
from gltgjax.targeting.flight import integrator
from gltgjax.targeting.model import Model
from gltgjax.targeting.plan import Plan
from gltgjax.targeting.problem import Problem
from gltgjax.targeting.sensitivity import at_solution

MAX_FLIGHTS = 200
_PRECISION = 1e-9


def solve(problem: Problem, *, guess: Any = None, tol: ArrayLike = DEFAULT_TOL) -> Plan:
    """The burns nearest to `guess` that meet the target, at a local least total delta-v.

    It is jitted and can be mapped. Derivatives with respect to any number in `problem` are those
    of the solution, forward and reverse; they mean nothing unless the status is OK or OVERDETERMINED.

    Args:
        guess: A previous `Plan`, or `(times, dv)`, or `(times, dv, end_time)`. None means no burns,
            which suits a small correction; `least_dv` needs no guess for anything else.
        tol: The relative tolerance of the flights, as in `propagate`.
    """
    model, tol = Model.of(problem), checked_tol(tol)
    fixed = detach(model)
    return as_plan(problem, model, iterate(fixed, first_controls(problem, fixed, guess), tol), tol)


def checked_tol(tol: ArrayLike) -> Scalar:
    if (number := known(tol)) is not None and not 0 < number < 1:
        raise ValueError(f"tol must lie between 0 and 1, not {tol}")
    return detach(as_shape(tol, (), "tol"))


def first_controls(problem: Problem, model: Model, guess: Any) -> Controls:
    """The controls that a guess stands for, with a free end time estimated if the guess has none."""
    if isinstance(guess, Plan):
        guess = (guess.times, guess.dv, guess.end_time)
    if guess is not None and not (isinstance(guess, tuple | list) and len(guess) in (2, 3)):
        raise ValueError("guess must be a Plan, (times, dv) or (times, dv, end_time)")
    burns, target = len(problem.active), problem.target
    shapes = {"times": (burns,), "dv": (burns, 3), "end_time": ()}.items()
    parts = [
        as_shape(part, shape, f"the guess's {name}")
        for part, (name, shape) in zip(guess or (), shapes, strict=False)
    ]
    controls = _filled(model, *detach(parts))
    if target.free_end and len(parts) < 3:
        floor = target.radius + target.goals["altitude"] if target.ending == "entry" else as_float(0.0)
        controls = controls.at[burns].set(arrival(model, controls, detach(floor)))
    return controls


@program
def _filled(
    model: Model, times: Array | None = None, dv: Array | None = None, end: Array | None = None
) -> Controls:
    limits, burns = model.limits, len(model.problem.active)
    if times is None or dv is None:
        # Spread over the windows; early in them if they might reach beyond an arrival that is not yet known.
        shares = (jnp.arange(burns) + (model.goals.ending <= Ending.FIXED)) / (burns + 1)
        times, dv = limits.lower[:-1] + shares * (limits.upper - limits.lower)[:-1], jnp.zeros((burns, 3))
    end = limits.lower[-1] if end is None else end
    return join(jnp.append(times, jnp.where(model.goals.ending <= Ending.FIXED, limits.lower[-1], end)), dv)


@program
def iterate(model: Model, guess: Controls, tol: Scalar) -> Outcome:
    """The loop itself, which holds the only traced copy of the flight."""
    coaster = integrator(model.problem, tol)
    tolerances = model.goals.tolerances / model.row_units
    burns = len(model.problem.active)
    lost = jnp.isnan(guess[burns]) & jnp.isfinite(model.problem.x0.sum())
    outcome = descend(
        lambda controls: model.evaluate(controls, coaster),
        model.limits,
        guess.at[burns].set(jnp.where(lost, model.limits.upper[:-1].max(), guess[burns])),
        tolerances,
        passes=MAX_FLIGHTS,
        precision=_PRECISION,
    )
    never = jnp.where(
        model.goals.ending == Ending.ENTRY, np.int32(Status.NO_ENTRY), np.int32(Status.EVENT_NOT_FOUND)
    )
    unexplained = (outcome.status != Status.OK) & (outcome.status != Status.BOUND_ORBIT)
    return outcome._replace(status=jnp.where(lost & unexplained, never, outcome.status))


def as_plan(problem: Problem, model: Model, outcome: Outcome, tol: Scalar) -> Plan:
    """The plan of a finished iteration, as a differentiable function of `model`."""
    _, fields = at_solution(model, outcome.best.controls, outcome.best.kept, outcome.status, tol)
    rows = len(problem.target.rows)
    if rows < len(fields["miss"]):
        fields = fields | {name: fields[name][:rows] for name in ("values", "miss")}
    return Plan(status=outcome.status, iterations=outcome.iterations, history=outcome.history, **fields)
