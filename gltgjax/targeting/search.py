"""`least_dv`: the cheapest burns, without a guess."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike

from gltgjax.core.arrays import replaced
from gltgjax.core.autodiff import detach
from gltgjax.core.backend import Array, choose, is_traced, scan, xp
from gltgjax.core.drivers import host_or_jit, to_device
from gltgjax.core.status import Status
from gltgjax.core.vectors import Scalar, norm
from gltgjax.environment.ephemeris import ephemerides_in
from gltgjax.forces.base import Force
from gltgjax.forces.gravity import central_field
from gltgjax.forces.legs import Legs
from gltgjax.forces.third_bodies import AboutBody, ThirdBodies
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
    from zero burns. Then more is tried: the ends of the windows, transfers by patched conics if the
    flight is far from meeting the body, and for several targets, one after another. Those guesses need
    the problem's numbers. Under `jit` or `vmap` they are left out, and if one was called for, the plan's
    `full_search` is false. Derivatives are those of `solve`.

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
        outcome, full_search = _least(fixed, detach(tol), timed, _about_the_centre(fixed))
        return replaced(plan_of(problem, outcome, tol, timed), full_search=full_search)

    return to_device(through_aims(solver, problem, None, tol))


def _about_the_centre(problem: Problem) -> Array | bool:
    """Whether conics about the centre say anything about the problem.

    The answer is traced only if it hangs on an ephemeris's centre, and that is.
    """
    if isinstance(problem.force, Legs) or any(target.is_flyby for target in problem.targets):
        return False
    names, ephemerides = [name for name in _bodies(problem) if name], ephemerides_in(problem.force)
    if not (names and ephemerides):
        return not names
    row, *others = {ephemerides[0].index(name) for name in names}
    if others:
        return False
    center = ephemerides[0].center
    if not is_traced(center):
        return int(center) == row
    return False if _is_third_body(problem.force, names[0]) else center == row


def _is_third_body(force: Force, name: str) -> bool:
    """Whether `force` has the gravity of that body beside the gravity of its centre."""

    def pulls(term: Force) -> bool:
        if isinstance(term, AboutBody):
            return term.row == term.ephemeris.index(name) and central_field(term.force) is not None
        return isinstance(term, ThirdBodies) and term.ephemeris.index(name) in term.rows

    return central_field(force) is not None and any(map(pulls, force.terms()))


def _bodies(problem: Problem) -> set[str | None]:
    """Those that the targets, the events and the directions are about."""
    local = [rule for rule in problem.rules if rule.event or (rule.directed and rule.axes)]
    return {target.body for target in problem.targets} | {rule.body for rule in local}


def _of_phase(problem: Problem, tol: Scalar) -> Outcome:
    return _least(problem, tol, is_timed(problem), _about_the_centre(problem), ROUGHLY)[0]


@host_or_jit
def _least(
    problem: Problem, tol: Scalar, timed: bool, central: Array | bool, settings: Settings = PLANNING
) -> tuple[Outcome, Array]:
    """The best outcome, and whether every first guess that the problem calls for was tried."""
    search, full = _Search(problem, tol, settings, *posed(problem, tol, timed)), xp.asarray(True)
    if all(rule.given and not rule.windowed for rule in problem.rules):
        return search.solved(search.controls()), full
    if central is True:
        return search.on_conics(problem.x0), full
    if is_traced(problem):  # the other guesses are made in Python, from numbers
        outcome = search.solved(search.controls()) if central is False else search.on_conics_if(central)
        return outcome, central | ~search.needs_numbers(outcome)
    if len(problem.phases()) > 1:
        return search.from_guesses(*by_phases(problem, tol, _of_phase)), full
    return search.as_correction(), full


class _Further(NamedTuple):
    """Which guesses are called for: on conics about the target body, transfers to it, the windows' ends."""

    conics: Array
    transfer: Array
    window_ends: Array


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
        candidates = self.conic_candidates(x0)
        force = self.problem.force
        if ephemerides_in(force) or central_field(force) is None or self.problem.guesses is not None:
            # Other bodies or forces can make conics a poor guide, so the uncorrected flight is tried too.
            candidates = candidates.behind(self.controls())
        return self.concluded(self.best_of(candidates))

    def on_conics_if(self, central: Array) -> Outcome:
        """As `on_conics` if the targets are `central`, which is traced; otherwise from zero burns alone."""
        x0, uncorrected = self.problem.x0, self.controls()
        candidates = jax.lax.cond(
            central, lambda: self.conic_candidates(x0), lambda: Candidates.only(uncorrected)
        )
        best = self.best_of(candidates.behind(uncorrected))
        return choose(central, self.concluded(best), best)

    def conic_candidates(self, x0: Array) -> Candidates:
        problem, target = self.problem, self.problem.target
        body = target if target.body else central_field(problem.force) or target
        return on_conics(replaced(problem, x0=x0), body.radius)

    def concluded(self, best: Outcome) -> Outcome:
        """The status of the best outcome of a search says more than that of one solve."""
        unmet = (best.best.worst > 1) & xp.isin(
            best.status, xp.array([Status.NOT_CONVERGED, Status.OVERDETERMINED])
        )
        fitted = (self.shooting.equations() > self.start.bounds.freedoms) & (
            best.status == Status.OVERDETERMINED
        )
        return best._replace(status=xp.where(unmet & ~fitted, np.int32(Status.INFEASIBLE), best.status))

    def whereabouts(self) -> tuple[Array, Array]:
        """Whether there are burns to make for another body that is near the start; and for one far off."""
        if self.problem.target.body is None:
            return xp.asarray(False), xp.asarray(False)
        burns, near = self.problem.active.any(), is_near(self.shooting, self.start)
        return burns & near, burns & ~near

    def further(self, near: Array, far: Array, from_zero: Outcome | None) -> _Further:
        """What to try next on one phase, given its `whereabouts`, and the outcome of zero burns if any."""
        problem = self.problem
        windows = xp.ptp(problem.windows, axis=1).any()
        failed = from_zero is not None and from_zero.status[0] != Status.OK
        hard = windows | (problem.active.sum() > 1) | failed
        about_one_body = not problem.target.is_flyby and len(_bodies(problem)) == 1
        return _Further(
            conics=near & hard & about_one_body,
            transfer=far & (from_zero is None or _no_correction(problem, from_zero)),
            window_ends=windows & (not any(rule.event for rule in problem.rules)),
        )

    def needs_numbers(self, from_zero: Outcome) -> Array:
        """Whether a problem whose numbers are known would be tried from other guesses than zero burns."""
        problem, _, _, shooting, start = self
        if len(problem.phases()) > 1:
            return xp.asarray(True)
        near, far = self.whereabouts()
        further = xp.stack(self.further(near, far, from_zero)).any()
        if problem.target.body is None or problem.guesses is not None:
            return further
        pull = norm(shooting.propagator.rates_at(start.time, start.x0)[3:, 0])
        mu = pull * norm(problem.x0[:3]) ** 2
        return further | (far & out_of_reach(shooting, start, mu))

    def as_correction(self) -> Outcome:
        """One phase from zero burns, and then from whatever else that outcome calls for. It needs numbers."""
        problem, tol, _, shooting, start = self
        near, far = self.whereabouts()
        hopeless = problem.guesses is None and far and out_of_reach(shooting, start)
        from_zero = None if hopeless else self.solved(self.controls())
        outcomes = [] if from_zero is None else [from_zero]
        further = self.further(near, far, from_zero)
        if further.conics:
            x0 = start.x0 - shooting.propagator.body(problem.target.body, start.time)[:6]
            return _best(*outcomes, self.on_conics(x0[:, 0]))
        if further.transfer:
            if 0 < first_in_orbit(problem) < len(problem.rules) and not problem.earlier:
                guesses, estimate = by_phases(with_approach(problem), tol, _of_phase)
                guesses = [(guess._replace(target_times=None), total) for guess, total in guesses]
            else:
                guesses, estimate = transfers(problem, tol)
            if guesses:
                return self.from_guesses(guesses, estimate, *outcomes)
        if further.window_ends:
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

        turns = scan(solve_some, cheapest, 2)[1]
        return _best(jax.tree.map(lambda leaf: xp.moveaxis(leaf[..., 0], 0, -1), turns))


def _no_correction(problem: Problem, outcome: Outcome) -> Array:
    """Whether the corrector lost its way from zero burns, or found burns too large to be a correction."""
    point = outcome.best
    failures = Status.NOT_CONVERGED, Status.OVERDETERMINED, Status.IMPACT, Status.EVENT_NOT_FOUND
    on_the_way = sizes_of(point.controls)[: first_in_orbit(problem)].sum()
    lost = (point.worst[0] > 1) & xp.isin(outcome.status[0], xp.array(failures))
    return lost | (on_the_way > _LARGE * point.speed[0])


def _best(*outcomes: Outcome) -> Outcome:
    """The best of all samples of `outcomes`; of equals, the first."""
    every = jax.tree.map(lambda *leaves: xp.concatenate(leaves, axis=-1), *outcomes)
    scores = xp.minimum(rank(every.best, every.status == Status.OK), 1e300)
    scores = xp.where(every.iterations > 0, scores, xp.inf)
    first = xp.argmax(scores <= scores.min() * (1 + 1e-10))
    return jax.tree.map(lambda leaf: leaf[..., first, None], every)
