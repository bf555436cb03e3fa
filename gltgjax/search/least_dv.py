"""`least_dv`: the cheapest burns, without a guess."""

from jaxtyping import ArrayLike

from gltgjax.core.arrays import replaced
from gltgjax.core.autodiff import detach
from gltgjax.core.backend import is_traced, xp
from gltgjax.core.drivers import host_or_jit, to_device
from gltgjax.core.status import Status
from gltgjax.core.vectors import Scalar
from gltgjax.propagation.coast import DEFAULT_TOL
from gltgjax.runtime.watch import watching
from gltgjax.search import (
    b_angle,
    by_phase,
    continuation,
    departure,
    lambert_transfer,
    linear,
    moon_return,
    multistart,
    neighbours,
    no_burn,
    sweep,
)
from gltgjax.search.ranking import Findings, Method, Search
from gltgjax.targeting.aims import through_aims
from gltgjax.targeting.corrector import Outcome
from gltgjax.targeting.plan import Origin, Plan
from gltgjax.targeting.problem import Problem
from gltgjax.targeting.shooting import is_timed
from gltgjax.targeting.solve import PLANNING, checked_tol, plan_of

METHODS = (
    Method(Origin.NO_BURN, no_burn.guesses, traceable=True),
    Method(Origin.LINEAR_MODEL, linear.about_no_burn, surveys=True),
    Method(Origin.CONICS, multistart.guesses, surveys=True, traceable=True),
    Method(Origin.BY_PHASE, by_phase.guesses),
    Method(Origin.LAMBERT_TRANSFER, lambert_transfer.guesses),
    Method(Origin.DEPARTURE, departure.guesses),
    Method(Origin.MOON_RETURN, moon_return.guesses),
    Method(Origin.B_PLANE_ANGLE, b_angle.guesses),
    Method(Origin.CONTINUATION, continuation.guesses),
    Method(Origin.SWEEP, sweep.guesses),
    Method(Origin.PRIMER, linear.about_the_plan, refines=True),
    Method(Origin.NEARBY_TIME, neighbours.nearby_times, refines=True),
    Method(Origin.MIRRORED_BURN, neighbours.mirrored, refines=True),
)
"""The sources of guesses, in the order in which they are asked."""


def least_dv(problem: Problem, *, tol: ArrayLike = DEFAULT_TOL, time_limit: float | None = None) -> Plan:
    """The burns of least total delta-v that meet the targets. No guess is needed.

    Several methods offer guesses: no burn at all, a linear model, conics, patched conics, continuation, and
    one target after another. The corrector solves the promising ones on the full force, and the plan's
    `found_by` names the one that won. That is the best minimum found, not a proven one.

    Under `jit` or `vmap` only no burn and conics are tried. If a plain call would have gone on, the plan's
    `full_search` is false. Derivatives are those of `solve`.

    Args:
        problem: The `Problem`.
        tol: The relative tolerance of the flights, as in `propagate`.
        time_limit: Seconds by the wall clock, with any compiling. The search then tries nothing new, and
            takes a few more flights to meet the goals. It gives its best plan, which is not `finished`.

    Returns:
        The `Plan`. If nothing meets the targets it is the nearest miss, with the status INFEASIBLE, or
        OVERDETERMINED if the goals outnumber the controls.

    Raises:
        ValueError: `tol` is not between 0 and 1, or `time_limit` is not positive.
        TypeError: There is a `time_limit` under `jit` or `vmap`.
    """
    tol, timed = checked_tol(tol), is_timed(detach(problem))
    if time_limit is not None and is_traced(detach(problem)):
        raise TypeError("a time_limit needs a plain call or jax.grad; it cannot work under jit or vmap")

    def solver(problem: Problem, _: None) -> Plan:
        outcome, findings = _least(detach(problem), detach(tol), timed)
        plan = plan_of(problem, outcome, tol, timed)
        return replaced(plan, status=_verdict(plan.status, findings.finished), **findings._asdict())

    with watching(time_limit):
        return to_device(through_aims(solver, problem, None, tol))


@host_or_jit
def _least(problem: Problem, tol: Scalar, timed: bool) -> tuple[Outcome, Findings]:
    search = Search(problem, tol, timed, PLANNING, METHODS)
    return search.run_traced() if is_traced((problem, tol)) else search.run()


@host_or_jit
def _verdict(status: Scalar, finished: Scalar) -> Scalar:
    """INFEASIBLE in place of NOT_CONVERGED, if the whole search has `finished` without a plan."""
    return xp.where(finished & (status == Status.NOT_CONVERGED), Status.INFEASIBLE, status).astype(
        status.dtype
    )
