"""The global part of the search: the corrector from many guesses at once, on conics."""

from typing import Any, NamedTuple

from jaxtyping import Float

from gltgjax.core.backend import Array, scan, xp
from gltgjax.core.linalg import length
from gltgjax.core.status import Status
from gltgjax.core.vectors import Scalar
from gltgjax.targeting.controls import Controls, split, with_end
from gltgjax.targeting.corrector import Settings, correct
from gltgjax.targeting.events import with_events
from gltgjax.targeting.guesses import initial_guesses
from gltgjax.targeting.nodes import Nodes
from gltgjax.targeting.problem import Problem
from gltgjax.targeting.shooting import Point, Shooting, Start
from gltgjax.trajectory.conic import Conic

_CANDIDATES = 6
_EXPLORING = Settings(passes=100, precision=1e-5)
_ALIKE = 0.1  # scaled distance within which two results count as one


class Candidates(NamedTuple):
    """Guesses for the full force, best first. `totals` is infinite for those that did not meet the target."""

    controls: Float[Array, "controls candidates"]
    totals: Float[Array, " candidates"]

    @classmethod
    def only(cls, controls: Controls) -> "Candidates":
        """One guess, repeated to the shape of those that `on_conics` gives."""
        return cls(xp.tile(controls, _CANDIDATES), xp.full(_CANDIDATES, xp.inf, float))

    def behind(self, controls: Controls) -> "Candidates":
        """These candidates after one more guess, which counts as cheap as the best of them."""
        totals = xp.append(self.totals[0], self.totals)
        return Candidates(xp.concatenate([controls, self.controls], axis=1), totals)


def rank(point: Point, sound: Array) -> Array:
    """Lower is better: sound points by delta-v, then others that meet the goals, then the rest by miss."""
    squashed = point.total / (point.total + 1)
    score = xp.where(point.worst <= 1, xp.where(sound, 0, 1) + squashed, 2 + length(point.residual))
    return xp.where((point.status == Status.OK) & xp.isfinite(score), score, xp.inf)


def posed_on_conics(problem: Problem, radius: Scalar) -> tuple[Shooting, Start]:
    """A problem whose targets are about the centre, which is a sphere of that `radius`."""
    nodes = Nodes.of(problem)
    return Shooting(Conic(problem.force, problem.t0, problem.target.mu, radius), nodes), Start.of(
        problem, nodes
    )


def on_conics(problem: Problem, radius: Scalar) -> Candidates:
    """The best distinct local minima of `posed_on_conics`."""
    shooting, start = posed_on_conics(problem, radius)
    guesses = initial_guesses(shooting, start, problem.target.goals)
    found = correct(shooting, start, guesses, _EXPLORING).best
    sound = (found.violation == Status.OK) & (found.status == Status.OK) & (found.worst <= 1)
    if events := shooting.nodes.events:
        moved = split(with_events(shooting, start, found.controls, events) - found.controls)[0]
        sound = sound & xp.all(xp.abs(moved) < _ALIKE * found.time_scales, axis=0)
    (times, dv), totals = split(found.controls), found.total

    def pick(scores: Array, _: Any) -> tuple[Array, tuple[Array, Array]]:
        best = xp.argmin(scores)
        made = with_end(length(dv[..., best, None], 1) > 0, False)
        apart = length(xp.where(made, (times - times[:, best, None]) / found.time_scales[:, best, None], 0.0))
        apart += length(dv - dv[..., best, None], 1).sum(axis=0) / (totals[best] + 1e-12 * found.speed[best])
        total = xp.where(sound[best] & xp.isfinite(scores[best]), totals[best], xp.inf)
        return xp.where(apart > _ALIKE, scores, xp.inf), (found.controls[:, best], total)

    controls, totals = scan(pick, rank(found, sound), _CANDIDATES)[1]
    return Candidates(controls.T, totals)
