"""The one place where guesses are ranked and solved.

Each method offers guesses, or none, and promises a total delta-v for each. A guess is solved on the full
force if its promise could beat the best plan so far. The search ends early once a model that looks everywhere
has predicted the cost of that plan, since the model is then good enough to have seen a cheaper one.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from gltgjax.core.arrays import replaced
from gltgjax.core.backend import Array, scan, xp
from gltgjax.core.linalg import length
from gltgjax.core.status import Status
from gltgjax.core.vectors import Scalar
from gltgjax.runtime.watch import out_of_time, tell, watching
from gltgjax.targeting.controls import Controls
from gltgjax.targeting.corrector import Outcome, Settings
from gltgjax.targeting.plan import Origin, Plan
from gltgjax.targeting.problem import Problem
from gltgjax.targeting.shooting import Point, is_timed
from gltgjax.targeting.solve import ROUGHLY, Guess, first_controls, formulate, iterate, plan_of

CORRECTION = 0.1
"""The share of the orbital speed up to which burns correct a flight, and do not make another."""

_MARGIN = 1.25  # a guess that promises this much more than the best plan costs is not solved
_AGREEMENT = 0.015  # between a promise and a plan, for the model to be trusted
_DEAR = 1.1  # times an estimate, beyond which a plan is doubtful
_ERROR_OF_CONICS, _TRIFLE = 0.05, 1e-5  # km/s, allowed beyond that
_TIE = 1e-7  # relative; of two plans that are as near, the earlier is kept
_LINEAR = 0.2  # the share of the miss that each step towards them may leave, for the goals to count as linear


class Offer(NamedTuple):
    """A guess of the `controls`.

    Attributes:
        promise: The total (km/s) that its method expects. It is zero for a guess that is always to be solved,
            and infinite for one that is a last resort.
        states: Before each node, for multiple shooting to restart from.
        estimate: The total by patched conics, where those model the whole problem.
        followed: The share of the way from no burn to the goals over which its method followed the plans.
    """

    controls: Controls
    promise: Any
    states: Float[Array, "nodes 6"] | None = None
    estimate: float = np.nan
    followed: float = np.nan


class Method(NamedTuple):
    """A source of guesses.

    Attributes:
        origin: Its name in a plan.
        surveys: It looks at every plan of its model, so its least promise can end the search.
        refines: It starts from the best plan, and so runs even when the search has ended early.
        traceable: It needs none of the problem's numbers, and so runs under `jit`.
    """

    origin: Origin
    guesses: Callable[["Search"], list[Offer]]
    surveys: bool = False
    refines: bool = False
    traceable: bool = False


class Findings(NamedTuple):
    """What a search adds to its plan. The names are those of `Plan`."""

    origin: Array
    estimate: Scalar
    linear_estimate: Scalar
    full_search: Array
    finished: Array
    doubtful: Array


class Search:
    """The search for one problem's least delta-v, as its `methods` see it.

    Attributes:
        best: The best outcome so far, which need not be a plan; None at first.
    """

    def __init__(
        self, problem: Problem, tol: Scalar, timed: bool, settings: Settings, methods: Sequence[Method]
    ) -> None:
        self.problem, self.tol, self.settings, self.methods = problem, tol, settings, methods
        self.shooting, self.start = formulate(problem, tol, timed)
        self.best: Outcome | None = None
        self._origin: Any = Origin.NO_BURN
        self._promises: dict[Origin, Any] = {}
        self._estimate, self._from_no_burn, self._followed = np.nan, np.nan, np.nan
        self._least_lost: Any = np.inf

    @property
    def plan(self) -> Point | None:
        """The best point so far, if it meets the targets."""
        return self.best.best if self.best and _is_plan(self.best)[0] else None

    @property
    def is_transfer_by_phase(self) -> bool:
        """Whether the best plan was found phase by phase, and is too large to be a correction."""
        if self._origin != Origin.BY_PHASE or (plan := self.plan) is None:
            return False
        return bool(plan.total[0] > CORRECTION * plan.speed[0])

    @functools.cached_property
    def no_burn(self) -> Controls:
        """Zero burns, or the maneuvers' own guesses, with the times of the events on that flight."""
        return first_controls(self.problem, self.shooting, self.start)

    @functools.cached_property
    def uncorrected(self) -> Point:
        """The flight of `no_burn`."""
        return self.shooting.evaluate(self.start, self.start.bounds.confine(self.no_burn))

    def offer(self, guess: Guess, promise: float, estimate: float = np.nan) -> Offer:
        states = None if guess.states is None else self.shooting.nodes.of_burns(guess.states)
        return Offer(
            first_controls(self.problem, self.shooting, self.start, guess), promise, states, estimate
        )

    def roughly(self, problem: Problem) -> Plan:
        """The plan of a simpler problem, by the same methods and to less precision."""
        with watching(None, lambda doing: None):  # its totals would be taken for the whole problem's
            outcome, findings = Search(problem, self.tol, is_timed(problem), ROUGHLY, self.methods).run()
        return replaced(plan_of(problem, outcome, self.tol), **findings._asdict())

    def run(self) -> tuple[Outcome, Findings]:
        """Ask each method in turn. It needs the problem's numbers."""
        solved, reserves = [], []
        for method in self.methods:
            if self.best and (out_of_time() or (self._is_confirmed() and not method.refines)):
                continue
            tell(self._progress(method))
            self._note(method, offers := method.guesses(self))
            self._solve(tagged := [(method.origin, offer) for offer in offers if offer.promise < np.inf])
            solved += tagged
            reserves += [(method.origin, offer) for offer in offers if not offer.promise < np.inf]
            if method.origin == Origin.NO_BURN and tagged:
                self._from_no_burn = self.plan.total[0] if self.plan else np.inf
        if self._lost_the_goals():
            assert self.best is not None
            states = self.best.best.restarts and self.best.best.restarts.states[..., 0]
            self._solve([(self._origin, Offer(self.best.best.controls, 0.0, states)), *solved], lowers=False)
        if self.plan is None and not (self.best and out_of_time()):
            self._solve(reserves)
        return self._concluded(full_search=True)

    def run_traced(self) -> tuple[Outcome, Findings]:
        """Solve the guesses of all the traceable methods together, so that the corrector is compiled once."""
        offers = []
        for method in (method for method in self.methods if method.traceable):
            self._note(method, offered := method.guesses(self))
            offers += [(method.origin, offer) for offer in offered]
        self._solve(offers)
        assert self.best is not None
        is_small = self.best.best.total[0] < CORRECTION * self.best.best.speed[0]
        return self._concluded(full_search=self._is_confirmed() & ~(is_small & self._has_windows()))

    def _note(self, method: Method, offers: list[Offer]) -> None:
        if offers and method.surveys:
            self._promises[method.origin] = xp.stack([offer.promise for offer in offers]).min()
        self._estimate = float(np.fmin.reduce([self._estimate, *(offer.estimate for offer in offers)]))
        self._followed = float(np.fmax.reduce([self._followed, *(offer.followed for offer in offers)]))

    def _solve(self, labelled: list[tuple[Origin, Offer]], lowers: bool = True) -> None:
        """Run the corrector from the cheapest of some guesses, and then from the others that could win.

        Unless it `lowers` the delta-v, the corrector only meets the goals, and no plan counts as settled.
        """
        if not labelled:
            return
        origins, offers = zip(*labelled, strict=True)
        controls = xp.hstack([offer.controls for offer in offers])
        promises = xp.stack([xp.asarray(offer.promise, float) for offer in offers])
        start = self.start
        if self.shooting.nodes.after_flybys and all(offer.states is not None for offer in offers):
            start = start._replace(states=xp.stack([offer.states for offer in offers], axis=-1))

        def could_win(outcome: Outcome) -> Array:
            return ~_is_plan(outcome) | (promises < _MARGIN * outcome.best.total)

        def solve_some(chosen: Array, _: Any) -> tuple[Array, Outcome]:
            outcome = iterate(
                self.shooting, start, controls, ~chosen, self.settings._replace(fully_determined=not lowers)
            )
            unsettled = (outcome.status == Status.OK) & (not lowers)
            outcome = outcome._replace(
                status=xp.where(unsettled, np.int32(Status.NOT_CONVERGED), outcome.status)
            )
            return hopeful & ~chosen & could_win(_best_of(outcome)[0]), outcome

        hopeful = could_win(self.best) if self.best else xp.ones(len(offers), bool)
        cheapest = promises <= _MARGIN * xp.where(promises > 0, promises, xp.inf).min()
        turns = scan(solve_some, hopeful & cheapest, 2)[1]
        every = [jax.tree.map(lambda leaf, turn=turn: leaf[turn], turns) for turn in range(2)]
        self._least_lost = xp.stack([self._least_lost, *map(_cheapest_lost_in, every)]).min()
        origins = (*[self._origin] * bool(self.best), *origins, *origins)
        self.best, winner = _best_of(*([self.best] if self.best else []), *every)
        self._origin = xp.asarray(origins)[winner]

    def _lost_the_goals(self) -> bool:
        """Whether there is no plan, though the best solve once met the goals or ran out of iterations."""
        if (best := self.best) is None or best.history is None or self.plan:
            return False
        ran_out = best.status[0] == Status.NOT_CONVERGED and best.iterations[0] >= self.settings.passes // 2
        return bool(ran_out or np.any(best.history.miss <= 1))

    def _is_confirmed(self) -> Array:
        """Whether the best plan is known to be about the cheapest."""
        assert self.best is not None and self.best.history is not None
        misses = self.best.history.miss[:, 0]
        # Where the goals are linear in burns at fixed times, the problem is convex.
        before_the_goals = xp.cumsum(misses[:-1] <= 1) == 0
        is_slow = before_the_goals & ~(misses[1:] < _LINEAR * misses[:-1])
        is_linear = (self._origin == Origin.NO_BURN) & ~xp.any(is_slow)
        is_convex = is_linear & ~self._has_windows() & ~self.start.bounds.sized.any()
        confirmed = is_convex | self._was_promised(_AGREEMENT)
        return (confirmed & _is_plan(self.best)[0]) | self.problem.is_given

    def _was_promised(self, share: float) -> Array:
        """Whether a model that looks everywhere has predicted the best total, to within a `share` of it."""
        assert self.best is not None
        total, promises = self.best.best.total[0], xp.stack([np.inf, *self._promises.values()])
        return xp.any(xp.abs(total - promises) <= share * total)

    def _has_windows(self) -> Array:
        return self.shooting.nodes.windowed(self.start.bounds).any()

    def _progress(self, method: Method) -> str:
        so_far = f", {1e3 * self.plan.total[0]:,.3f} m/s so far" if self.plan else ""
        return f"Searching: {method.origin.words}{so_far}"

    def _is_doubtful(self) -> Array:
        """Whether the best point is a plan, and there are signs of a much cheaper one."""
        assert self.best is not None
        total, linear = self.best.best.total[0], self._promises.get(Origin.LINEAR_MODEL, np.nan)
        is_dear = total > _DEAR * self._estimate + _ERROR_OF_CONICS
        has_other_minima = self._from_no_burn > _DEAR * total + _TRIFLE
        is_unforeseen = (self._followed < 1) & xp.isnan(linear)
        # Plans that were followed all the way have shown that the linear model does not hold so far.
        is_undercut = (total > _DEAR * linear + _TRIFLE) & (not self._followed >= 1)
        lost_a_cheaper = total > _DEAR * self._least_lost + _TRIFLE
        lacks_conics = np.isnan(self._estimate)
        is_suspect = ((has_other_minima | is_unforeseen) & lacks_conics) | is_undercut | lost_a_cheaper
        is_explained = self._is_confirmed() | self._was_promised(_DEAR - 1)
        return _is_plan(self.best)[0] & (is_dear | (is_suspect & ~is_explained))

    def _concluded(self, full_search: Any) -> tuple[Outcome, Findings]:
        assert self.best is not None
        linear, doubtful = self._promises.get(Origin.LINEAR_MODEL, np.nan), self._is_doubtful()
        findings = self._origin, self._estimate, linear, full_search, not out_of_time(), doubtful
        return self.best, Findings(*map(xp.asarray, findings))


def rank(point: Point, sound: Array) -> Array:
    """Lower is better: sound points by delta-v, then others that meet the goals, then the rest by miss."""
    squashed = point.total / (point.total + 1)
    score = xp.where(point.largest_miss <= 1, xp.where(sound, 0, 1) + squashed, 2 + length(point.residual))
    return xp.where((point.status == Status.OK) & xp.isfinite(score), score, xp.inf)


def _is_plan(outcome: Outcome) -> Array:
    """Whether it meets all constraints, even if its delta-v was still falling."""
    unsettled = (outcome.status == Status.NOT_CONVERGED) & (outcome.best.largest_miss <= 1)
    return (outcome.status == Status.OK) | unsettled


def _cheapest_lost_in(outcome: Outcome) -> Array:
    """The least total among solves that once met the goals, and yet ended with no plan and no impact."""
    assert outcome.history is not None
    once_met = (outcome.iterations > 0) & (outcome.history.miss <= 1).any(axis=0)
    is_lost = once_met & ~_is_plan(outcome) & (outcome.status != Status.IMPACT)
    return xp.where(is_lost, outcome.best.total, xp.inf).min()


def _best_of(*outcomes: Outcome) -> tuple[Outcome, Array]:
    """The best of all samples of `outcomes`, and its number; of equals, the first."""
    every = jax.tree.map(lambda *leaves: xp.concatenate(leaves, axis=-1), *outcomes)
    scores = xp.minimum(rank(every.best, _is_plan(every)), 1e300)
    scores = xp.where(every.iterations > 0, scores, xp.inf)
    first = xp.argmax(scores <= scores.min() * (1 + _TIE))
    return jax.tree.map(lambda leaf: leaf[..., first, None], every), first
