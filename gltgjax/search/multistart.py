"""Guesses from conics about the target body: the best minima that the corrector finds from many starts."""

from typing import Any, NamedTuple

from jaxtyping import Float

from gltgjax.core.arrays import replaced
from gltgjax.core.backend import Array, is_traced, scan, when, xp
from gltgjax.core.linalg import length
from gltgjax.core.status import Status
from gltgjax.core.vectors import Scalar
from gltgjax.environment.ephemeris import ephemerides_in
from gltgjax.forces.base import Force
from gltgjax.forces.gravity import central_field
from gltgjax.forces.legs import Legs
from gltgjax.forces.third_bodies import AboutBody, ThirdBodies
from gltgjax.search.patched import is_near
from gltgjax.search.ranking import Offer, Search, rank
from gltgjax.search.scatter import initial_guesses
from gltgjax.targeting.controls import split, with_end
from gltgjax.targeting.corrector import Settings, correct
from gltgjax.targeting.events import with_events
from gltgjax.targeting.nodes import Nodes
from gltgjax.targeting.problem import Problem
from gltgjax.targeting.shooting import SampleStart, Shooting
from gltgjax.trajectory.conic import Conic

_CANDIDATES = 6
_EXPLORING = Settings(passes=100, precision=1e-5)
_ALIKE = 0.1  # scaled distance within which two results count as one


class Candidates(NamedTuple):
    """Guesses for the full force, best first. `totals` is infinite for those that did not meet the target."""

    controls: Float[Array, "controls candidates"]
    totals: Float[Array, " candidates"]


def guesses(search: Search) -> list[Offer]:
    """The best minima on conics. There are none for a flyby, or where several bodies matter."""
    problem, target = search.problem, search.problem.target
    radius = (target if target.body else central_field(problem.force) or target).radius
    if problem.is_given:
        return []
    if (central := about_the_centre(problem)) is True:
        found = on_conics(problem, radius)
    elif central is not False:
        none = Candidates(xp.tile(search.no_burn, _CANDIDATES), xp.full(_CANDIDATES, xp.inf, float))
        found = when(central, lambda: on_conics(problem, radius), none)
    elif not is_traced(problem) and _about_a_near_body(search):
        body = search.shooting.propagator.body(target.body, search.start.time)[:6, 0]
        found = on_conics(replaced(problem, x0=problem.x0 - body), radius)
    else:
        return []
    return [Offer(found.controls[:, k, None], found.totals[k]) for k in range(_CANDIDATES)]


def about_the_centre(problem: Problem) -> Array | bool:
    """Whether conics about the centre say anything about the problem.

    The answer is traced only if it depends on an ephemeris's centre, and that centre is traced.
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
    """The bodies that the targets, the events and the directions are about."""
    local = [rule for rule in problem.rules if rule.event or (rule.directed and rule.axes)]
    return {target.body for target in problem.targets} | {rule.body for rule in local}


def _about_a_near_body(search: Search) -> bool:
    """Whether all is about one body that is not the centre, but is near the start."""
    problem, target = search.problem, search.problem.target
    about_one_body = target.body and len(_bodies(problem)) == 1 and len(problem.phases()) == 1
    return bool(about_one_body and not target.is_flyby and problem.active.any() and is_near(search))


def formulate_on_conics(problem: Problem, radius: Scalar) -> tuple[Shooting, SampleStart]:
    """A problem whose targets are about the centre, which is a sphere of that `radius`."""
    nodes, conic = Nodes.of(problem), Conic(problem.force, problem.t0, problem.target.mu, radius)
    return Shooting(conic, nodes), SampleStart.of(problem, nodes)


def on_conics(problem: Problem, radius: Scalar) -> Candidates:
    """The best distinct local minima of `formulate_on_conics`."""
    shooting, start = formulate_on_conics(problem, radius)
    guesses = initial_guesses(shooting, start, problem.target.goals)
    found = correct(shooting, start, guesses, _EXPLORING).best
    sound = (found.violation == Status.OK) & (found.status == Status.OK) & (found.largest_miss <= 1)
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
