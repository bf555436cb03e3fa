"""`least_dv`: the cheapest burns, without a guess."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from gltgjax.core.autodiff import detach
from gltgjax.core.programs import program
from gltgjax.core.status import Status
from gltgjax.core.vectors import Scalar, State, norm
from gltgjax.environment.ephemeris import ephemerides_in
from gltgjax.forces.checks import known
from gltgjax.forces.gravity import ZonalGravity
from gltgjax.forces.legs import Legs, body_state, leg_at, on_leg
from gltgjax.propagation.coast import DEFAULT_TOL
from gltgjax.targeting import posing
from gltgjax.targeting.descent import Outcome
from gltgjax.targeting.explore import STARTS_PER_BURN, Candidates, explore, rank
from gltgjax.targeting.loop import as_plan, checked_tol, first_controls, iterate
from gltgjax.targeting.model import Model
from gltgjax.targeting.plan import Plan
from gltgjax.targeting.problem import Problem
from gltgjax.targeting.starts import Aims, starts
from gltgjax.targeting.target import Target

_LARGE = 0.1  # of the orbital speed: burns beyond this are a transfer
_MARGIN = 1.25  # a candidate that costs this much more on conics than the best plan so far is not flown


def least_dv(problem: Problem, *, tol: ArrayLike = DEFAULT_TOL) -> Plan:
    """The burns of least total delta-v that meet the target. No guess is needed.

    For a target about the centre, the loop runs from many starts on conics, and the best few
    results are solved again on the full force. That is the best minimum found, not a proven one.

    A B-plane, a target about another body and a flight with legs are taken as corrections and solved
    from zero burns. Outside `jit` and `vmap` the ends of the windows are tried too or, if the flight
    is far from meeting another body at its fixed time, transfers to that body.

    Derivatives and `tol` are those of `solve`. If nothing meets the target, the plan is the nearest
    miss, with the status INFEASIBLE, or OVERDETERMINED if the goals outnumber the controls.
    """
    model, tol = Model.of(problem), checked_tol(tol)
    fixed, still = _settled((model, problem))
    method = _searched if _about_the_centre(still) else _corrected
    return as_plan(problem, model, method(still, fixed, tol), tol)


def _settled(tree: Any) -> Any:
    """`tree` without derivatives, and concrete if only differentiation was tracing it."""

    def concrete(leaf: Any) -> Any:
        value = leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else None
        return leaf if value is None else jnp.asarray(value, leaf.dtype)

    return jax.tree.map(concrete, detach(tree))


def _about_the_centre(problem: Problem) -> bool:
    """Whether conics about the centre say anything about the problem."""
    target = problem.target
    if (
        isinstance(problem.force, Legs)
        or target.ending == "periapsis"
        or target.goals.keys() & posing.B_PLANE_GOALS
    ):
        return False
    ephemerides = ephemerides_in(problem.force)
    return target.body is None or any(known(e.center) == e.index(target.body) for e in ephemerides[:1])


def _searched(problem: Problem, model: Model, tol: Scalar) -> Outcome:
    surfaces = [term.radius for term in problem.force.terms() if isinstance(term, ZonalGravity)]
    gravity = ZonalGravity(problem.target.mu, [*surfaces, problem.target.radius][0])
    candidates = _on_conics(problem, gravity, problem.target)
    if ephemerides_in(problem.force):
        # Other bodies can make conics a poor guide, so the uncorrected flight is always tried too.
        candidates = _after_coasting(first_controls(problem, model, None), candidates)
    outcome = _best_of(model, candidates, tol)
    return outcome._replace(status=_exhausted(model, outcome.status, outcome.best.worst))


def _corrected(problem: Problem, model: Model, tol: Scalar) -> Outcome:
    target, windows = problem.target, known(problem.windows)
    outcome = iterate(model, first_controls(problem, model, None), tol)
    if isinstance(outcome.status, jax.core.Tracer) or windows is None:
        return outcome
    if target.body is not None and target.ending == "fixed" and _no_correction(outcome):
        mu, position = _seen_from_the_centre(model)
        if np.any(position):
            meeting = Target(mu, at=target.end_time, r_vec=position)
            return _better(outcome, _best_of(model, _on_conics(problem, ZonalGravity(mu, 0.0), meeting), tol))
    if np.ptp(windows, axis=1).any():
        for times in windows.T:
            guess = first_controls(problem, model, (times, np.zeros((len(times), 3))))
            outcome = _better(outcome, iterate(model, guess, tol))
    return outcome


def _no_correction(outcome: Outcome) -> bool:
    """Whether the loop lost its way from zero burns, or found burns too large to be a correction."""
    point, status = jax.device_get(outcome.best), int(outcome.status)
    lost = point.worst > 1 and status in (Status.NOT_CONVERGED, Status.OVERDETERMINED, Status.IMPACT)
    return bool(lost or point.kept["dv_total"] > _LARGE * point.speed)


def _on_conics(problem: Problem, gravity: ZonalGravity, target: Target) -> Candidates:
    model = Model.of(eqx.tree_at(lambda p: (p.force, p.target), problem, (gravity, target)))
    model = model._replace(goals=dataclasses.replace(model.goals, body=None))
    return explore(model, starts(model, Aims.of(target), STARTS_PER_BURN * len(problem.active)))


@program
def _seen_from_the_centre(model: Model) -> tuple[Scalar, State]:
    """The μ that the start feels, and where the target body ends up about the start's centre."""
    problem, goals = model
    force = on_leg(problem.force, leg_at(problem.force, problem.t0, problem.start))
    mu = norm(force(problem.t0 + problem.start, problem.x0)) * norm(problem.x0) ** 2
    return mu, body_state(force, goals.body, problem.t0, goals.end_time)[:3]


@jax.jit
def _after_coasting(coasting: Array, candidates: Candidates) -> Candidates:
    return Candidates(jnp.vstack([coasting, candidates.controls]), jnp.append(0.0, candidates.totals))


def _best_of(model: Model, candidates: Candidates, tol: Scalar) -> Outcome:
    """Solve from each candidate in turn, until the rest cannot win."""
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((model, candidates, tol))):
        # On the host each solve is a call of the program that `solve` uses too.
        guesses, totals = np.asarray(candidates.controls), np.asarray(candidates.totals)
        best = iterate(model, jnp.asarray(guesses[0]), tol)
        for guess, total in zip(guesses[1:], totals[1:], strict=True):
            if _worth_flying(best, total):
                best = _better(best, iterate(model, jnp.asarray(guess), tol))
        return best

    def one_more(carry: tuple[Array, Outcome]) -> tuple[Array, Outcome]:
        k, best = carry
        outcome = iterate(model, candidates.controls[k], tol)
        return k + 1, _better(
            jax.tree.map(lambda new, old: jnp.where(k == 0, new, old), outcome, best), outcome
        )

    def unfinished(carry: tuple[Array, Outcome]) -> Array:
        k, best = carry
        return (k == 0) | ((k < len(candidates.totals)) & _worth_flying(best, candidates.totals[k]))

    shapes = eqx.filter_eval_shape(iterate, model, candidates.controls[0], tol)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    return jax.lax.while_loop(unfinished, one_more, (jnp.zeros((), int), blank))[1]


@jax.jit
def _worth_flying(best: Outcome, total: ArrayLike) -> Array:
    return (best.status != Status.OK) | (total < _MARGIN * best.best.total)


@jax.jit
def _better(old: Outcome, new: Outcome) -> Outcome:
    first, second = (rank(outcome.best, outcome.status == Status.OK) for outcome in (old, new))
    return jax.tree.map(lambda a, b: jnp.where(second < first * (1 - 1e-10), b, a), old, new)


@program
def _exhausted(model: Model, status: Array, worst: Scalar) -> Array:
    """The status of the best outcome of a search, which says more than that of one solve."""
    unmet = (worst > 1) & ((status == Status.NOT_CONVERGED) | (status == Status.OVERDETERMINED))
    fitted = model.overdetermined & (status == Status.OVERDETERMINED)
    return jnp.where(unmet & ~fitted, jnp.int32(Status.INFEASIBLE), status)
