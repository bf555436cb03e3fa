"""`least_dv`: the cheapest burns, without a guess."""

from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from gltgjax.core.autodiff import detach
from gltgjax.core.backend import Array, on_host, scan, xp
from gltgjax.core.checks import known
from gltgjax.core.programs import host_or_jit
from gltgjax.core.status import Status
from gltgjax.core.vectors import Scalar
from gltgjax.environment.ephemeris import ephemerides_in
from gltgjax.forces.gravity import ZonalGravity
from gltgjax.forces.legs import Legs
from gltgjax.propagation.coast import DEFAULT_TOL
from gltgjax.targeting.controls import sizes_of
from gltgjax.targeting.corrector import Outcome
from gltgjax.targeting.multistart import Candidates, on_conics, rank
from gltgjax.targeting.plan import Plan
from gltgjax.targeting.problem import Problem
from gltgjax.targeting.shooting import Shooting, Start, is_timed
from gltgjax.targeting.solve import as_plan, checked_tol, first_controls, iterate, posed
from gltgjax.targeting.transfers import out_of_reach, transfers

_LARGE = 0.1  # of the orbital speed: burns beyond this are a transfer
_MARGIN = 1.25  # a candidate that costs this much more on conics than the best plan so far is not flown


def least_dv(problem: Problem, *, tol: ArrayLike = DEFAULT_TOL) -> Plan:
    """The burns of least total delta-v that meet the target. No guess is needed.

    For a target about the centre, the corrector runs from many guesses on conics, and the best few
    results are solved again on the full force. That is the best minimum found, not a proven one.

    A B-plane, a target about another body and a flight with legs are taken as corrections and solved
    from zero burns. Outside `jit` and `vmap` the ends of the windows are tried too or, if the flight
    is far from meeting another body, transfers to that body by patched conics.

    Derivatives and `tol` are those of `solve`. If nothing meets the target, the plan is the nearest
    miss, with the status INFEASIBLE, or OVERDETERMINED if the goals outnumber the controls.
    """
    tol, fixed = checked_tol(tol), detach(problem)
    method, timed = _searched if _about_the_centre(fixed) else _corrected, is_timed(fixed)
    return as_plan(problem, method(fixed, tol, timed), tol, timed)


def _about_the_centre(problem: Problem) -> bool:
    """Whether conics about the centre say anything about the problem."""
    target = problem.target
    if isinstance(problem.force, Legs) or target.is_flyby:
        return False
    ephemerides = ephemerides_in(problem.force)
    return target.body is None or any(known(e.center) == e.index(target.body) for e in ephemerides[:1])


@host_or_jit
def _searched(problem: Problem, tol: Scalar, timed: bool) -> Outcome:
    shooting, start = posed(problem, tol, timed)
    surfaces = [term.radius for term in problem.force.terms() if isinstance(term, ZonalGravity)]
    candidates = on_conics(problem, problem.target, [*surfaces, problem.target.radius][0])
    if ephemerides_in(problem.force):
        # Other bodies can make conics a poor guide, so the uncorrected flight is always tried too.
        controls = xp.concatenate([first_controls(problem, shooting, start), candidates.controls], axis=1)
        candidates = Candidates(controls, xp.append(candidates.totals[0], candidates.totals))
    best = _best_of(shooting, start, candidates)
    # The status of the best outcome of a search says more than that of one solve.
    unmet = (best.best.worst > 1) & xp.isin(
        best.status, xp.array([Status.NOT_CONVERGED, Status.OVERDETERMINED])
    )
    fitted = (len(problem.target.rows) > start.bounds.freedoms) & (best.status == Status.OVERDETERMINED)
    return best._replace(status=xp.where(unmet & ~fitted, np.int32(Status.INFEASIBLE), best.status))


@host_or_jit
def _corrected(problem: Problem, tol: Scalar, timed: bool) -> Outcome:
    shooting, start = posed(problem, tol, timed)
    searches, outcomes = on_host() and problem.target.body is not None, []
    if not (searches and out_of_reach(shooting, start)):
        outcomes.append(iterate(shooting, start, first_controls(problem, shooting, start)))
    if not on_host():
        return outcomes[0]
    if (
        searches
        and all(_no_correction(problem, each) for each in outcomes)
        and (found := transfers(problem, tol))
    ):
        best = _best(*outcomes, _best_of(shooting, start, found.candidates))
        return best._replace(estimate=np.array([found.estimate]))
    if np.ptp(problem.windows, axis=1).any() or not outcomes:
        none = np.zeros((len(problem.windows), 3))
        guesses = [first_controls(problem, shooting, start, (times, none)) for times in problem.windows.T]
        outcomes.append(iterate(shooting, start, np.hstack(guesses)))
    return _best(*outcomes)


def _no_correction(problem: Problem, outcome: Outcome) -> bool:
    """Whether the corrector lost its way from zero burns, or found burns too large to be a correction."""
    point, failures = outcome.best, (Status.NOT_CONVERGED, Status.OVERDETERMINED, Status.IMPACT)
    on_the_way = sizes_of(point.controls)[: -1 if problem.target.ending == "burn" else None].sum()
    return bool((point.worst[0] > 1 and outcome.status[0] in failures) or on_the_way > _LARGE * point.speed)


def _best_of(shooting: Shooting, start: Start, candidates: Candidates) -> Outcome:
    """Solve from the cheapest candidates, and then from those of the rest that could still win."""
    totals = candidates.totals
    cheapest = totals <= _MARGIN * totals.min()

    def solve_some(chosen: Array, _: Any) -> tuple[Array, Outcome]:
        outcome = _best(iterate(shooting, start, candidates.controls, skip=~chosen))
        return ~cheapest & ((outcome.status != Status.OK) | (totals < _MARGIN * outcome.best.total)), outcome

    return _best(
        jax.tree.map(lambda leaf: xp.moveaxis(leaf[..., 0], 0, -1), scan(solve_some, cheapest, 2)[1])
    )


def _best(*outcomes: Outcome) -> Outcome:
    """The best of all samples of `outcomes`; of equals, the first."""
    every = jax.tree.map(lambda *leaves: xp.concatenate(leaves, axis=-1), *outcomes)
    scores = xp.minimum(rank(every.best, every.status == Status.OK), 1e300)
    scores = xp.where(every.iterations > 0, scores, xp.inf)
    first = xp.argmax(scores <= scores.min() * (1 + 1e-10))
    return jax.tree.map(lambda leaf: leaf[..., first, None], every)
