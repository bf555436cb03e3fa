"""`least_dv`: the cheapest burns, without a guess."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike

from gltgjax.core.arrays import replaced
from gltgjax.core.autodiff import detach
from gltgjax.core.backend import Array, on_host, scan, xp
from gltgjax.core.checks import known
from gltgjax.core.drivers import host_or_jit, to_device
from gltgjax.core.status import Status
from gltgjax.core.vectors import Scalar
from gltgjax.environment.ephemeris import ephemerides_in
from gltgjax.forces.gravity import central_field
from gltgjax.forces.legs import Legs
from gltgjax.propagation.coast import DEFAULT_TOL
from gltgjax.targeting.aims import through_aims
from gltgjax.targeting.controls import Controls, sizes_of
from gltgjax.targeting.corrector import Outcome, Settings
from gltgjax.targeting.multistart import Candidates, on_conics, rank
from gltgjax.targeting.plan import Plan
from gltgjax.targeting.problem import Problem
from gltgjax.targeting.sequential import by_phases
from gltgjax.targeting.shooting import Shooting, Start, is_timed
from gltgjax.targeting.solve import (
    PLANNING,
    ROUGHLY,
    Guess,
    checked_tol,
    first_controls,
    iterate,
    plan_of,
    posed,
    with_states,
)
from gltgjax.targeting.transfers import first_in_orbit, is_near, out_of_reach, transfers, with_approach

_LARGE = 0.1  # of the orbital speed: burns beyond this are a transfer
_MARGIN = 1.25  # a candidate that costs this much more on conics than the best plan so far is not flown


def least_dv(problem: Problem, *, tol: ArrayLike = DEFAULT_TOL) -> Plan:
    """The burns of least total delta-v that meet the targets. No guess is needed.

    For targets about the centre, the corrector runs from many guesses on conics, and the best few
    results are solved again on the full force. That is the best minimum found, not a proven one.
    A B-plane, a target about another body and a flight with legs are taken as corrections and solved
    from zero burns. Outside `jit` and `vmap` more is tried: the ends of the windows, transfers by
    patched conics if the flight is far from meeting the body, and for several targets, one after another.
    Derivatives are those of `solve`.

    Args:
        problem: The `Problem`.
        tol: The relative tolerance of the flights, as in `propagate`.

    Returns:
        The `Plan`. If nothing meets the targets it is the nearest miss, with the status INFEASIBLE, or
        OVERDETERMINED if the goals outnumber the controls.
    """
    tol, timed = checked_tol(tol), is_timed(detach(problem))

    def solver(problem: Problem, _: None) -> Plan:
        fixed = detach(problem)
        return plan_of(problem, _least(fixed, detach(tol), timed, _about_the_centre(fixed)), tol, timed)

    return to_device(through_aims(solver, problem, None, tol))


def _about_the_centre(problem: Problem) -> bool:
    """Whether conics about the centre say anything about the problem."""
    if isinstance(problem.force, Legs) or any(target.is_flyby for target in problem.targets):
        return False
    ephemerides = ephemerides_in(problem.force)[:1]
    return all(
        any(known(e.center) == e.index(name) for e in ephemerides) for name in _bodies(problem) if name
    )


def _bodies(problem: Problem) -> set[str | None]:
    """Those that the targets, the events and the directions are about."""
    local = [rule for rule in problem.rules if rule.event or (rule.directed and rule.axes)]
    return {target.body for target in problem.targets} | {rule.body for rule in local}


def _of_phase(problem: Problem, tol: Scalar) -> Outcome:
    return _least(problem, tol, is_timed(problem), _about_the_centre(problem), ROUGHLY)


@host_or_jit
def _least(
    problem: Problem, tol: Scalar, timed: bool, central: bool, settings: Settings = PLANNING
) -> Outcome:
    search = _Search(problem, tol, settings, *posed(problem, tol, timed))
    if all(rule.given and not rule.windowed for rule in problem.rules):
        return search.solved(search.controls())
    if central:
        return search.on_conics(problem.x0)
    if on_host() and len(problem.phases()) > 1:
        return search.from_guesses(*by_phases(problem, tol, _of_phase))
    return search.as_correction()


class _Search(NamedTuple):
    """The ways to look for the least delta-v of a problem."""

    problem: Problem
    tol: Scalar
    settings: Settings
    shooting: Shooting
    start: Start

    def controls(self, guess: Guess | None = None) -> Controls:
        return first_controls(self.problem, self.shooting, self.start, guess)

    def solved(self, controls: Controls, skip: Array | None = None) -> Outcome:
        return _best(iterate(self.shooting, self.start, controls, skip, self.settings))

    def on_conics(self, x0: Array) -> Outcome:
        """From the best of many solutions on conics about the target body, about which the start is `x0`."""
        problem, target = self.problem, self.problem.target
        body = target if target.body else central_field(problem.force) or target
        candidates = on_conics(replaced(problem, x0=x0), body.radius)
        if ephemerides_in(problem.force) or problem.guesses is not None:
            # Other bodies can make conics a poor guide, so the uncorrected flight is always tried too.
            controls = xp.concatenate([self.controls(), candidates.controls], axis=1)
            candidates = Candidates(controls, xp.append(candidates.totals[0], candidates.totals))
        best = self.best_of(candidates)
        # The status of the best outcome of a search says more than that of one solve.
        unmet = (best.best.worst > 1) & xp.isin(
            best.status, xp.array([Status.NOT_CONVERGED, Status.OVERDETERMINED])
        )
        fitted = (self.shooting.equations() > self.start.bounds.freedoms) & (
            best.status == Status.OVERDETERMINED
        )
        return best._replace(status=xp.where(unmet & ~fitted, np.int32(Status.INFEASIBLE), best.status))

    def as_correction(self) -> Outcome:
        """One phase from zero burns, and then from whatever else that outcome calls for."""
        problem, tol, _, shooting, start = self
        target, outcomes = problem.target, []
        elsewhere = on_host() and target.body is not None and problem.active.any()
        near = elsewhere and is_near(shooting, start)
        if problem.guesses is not None or near or not (elsewhere and out_of_reach(shooting, start)):
            outcomes.append(self.solved(self.controls()))
        if not on_host():
            return outcomes[0]
        windows = np.ptp(problem.windows, axis=1).any()
        hard = windows or problem.active.sum() > 1 or any(each.status[0] != Status.OK for each in outcomes)
        if near and hard and not target.is_flyby and len(_bodies(problem)) == 1:
            x0 = start.x0 - shooting.propagator.body(target.body, start.time)[:6]
            return _best(*outcomes, self.on_conics(x0[:, 0]))
        if elsewhere and not near and all(_no_correction(problem, each) for each in outcomes):
            if 0 < first_in_orbit(problem) < len(problem.rules) and not problem.earlier:
                guesses, estimate = by_phases(with_approach(problem), tol, _of_phase)
                guesses = [(guess._replace(target_times=None), total) for guess, total in guesses]
            else:
                guesses, estimate = transfers(problem, tol)
            if guesses:
                return self.from_guesses(guesses, estimate, *outcomes)
        if windows and not any(rule.event for rule in problem.rules):
            none = np.zeros((len(problem.windows), 3))
            outcomes.append(
                self.solved(np.hstack([self.controls(Guess(ends, none)) for ends in problem.windows.T]))
            )
        return _best(*outcomes) if outcomes else self.solved(self.controls())

    def from_guesses(self, guesses: list[tuple[Guess, float]], estimate: float, *others: Outcome) -> Outcome:
        controls = np.hstack([self.controls(guess) for guess, _ in guesses])
        start = with_states(self.shooting, self.start, [guess for guess, _ in guesses])
        best = self._replace(start=start).best_of(
            Candidates(controls, np.array([total for _, total in guesses]))
        )
        return _best(*others, best)._replace(estimate=np.array([estimate]))

    def best_of(self, candidates: Candidates) -> Outcome:
        """Solve from the cheapest candidates, and then from those of the rest that could still win."""
        totals = candidates.totals
        cheapest = totals <= _MARGIN * totals.min()

        def solve_some(chosen: Array, _: Any) -> tuple[Array, Outcome]:
            outcome = self.solved(candidates.controls, ~chosen)
            return ~cheapest & (
                (outcome.status != Status.OK) | (totals < _MARGIN * outcome.best.total)
            ), outcome

        if on_host():
            rest, outcome = solve_some(cheapest, 0)
            return _best(outcome, solve_some(rest, 1)[1]) if rest.any() else outcome
        return _best(
            jax.tree.map(lambda leaf: xp.moveaxis(leaf[..., 0], 0, -1), scan(solve_some, cheapest, 2)[1])
        )


def _no_correction(problem: Problem, outcome: Outcome) -> bool:
    """Whether the corrector lost its way from zero burns, or found burns too large to be a correction."""
    point = outcome.best
    failures = Status.NOT_CONVERGED, Status.OVERDETERMINED, Status.IMPACT, Status.EVENT_NOT_FOUND
    on_the_way = sizes_of(point.controls)[: first_in_orbit(problem)].sum()
    return bool((point.worst[0] > 1 and outcome.status[0] in failures) or on_the_way > _LARGE * point.speed)


def _best(*outcomes: Outcome) -> Outcome:
    """The best of all samples of `outcomes`; of equals, the first."""
    every = jax.tree.map(lambda *leaves: xp.concatenate(leaves, axis=-1), *outcomes)
    scores = xp.minimum(rank(every.best, every.status == Status.OK), 1e300)
    scores = xp.where(every.iterations > 0, scores, xp.inf)
    first = xp.argmax(scores <= scores.min() * (1 + 1e-10))
    return jax.tree.map(lambda leaf: leaf[..., first, None], every)
