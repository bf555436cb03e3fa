"""What is to be solved: a start, burns, and the targets that follow them."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from gltgjax.core.arrays import as_float, as_shape, replaced, stacked
from gltgjax.core.backend import Array, xp
from gltgjax.core.checks import known
from gltgjax.core.display import displayed
from gltgjax.core.vectors import Scalar, State
from gltgjax.forces.base import Force, check_force
from gltgjax.goals.constraints import CROSSINGS
from gltgjax.goals.target import Target, flyby_through, goal_rows
from gltgjax.targeting.maneuver import Maneuver, Rule
from gltgjax.trajectory.steering import Steering

_B_DOT = "b_dot_t", "b_dot_r"


class Phase(NamedTuple):
    """The numbers of some burns in a row, and of the targets that they are for. There may be no burns."""

    burns: range
    targets: range


def statement(problem: "Problem") -> list[tuple[str, Any, str]]:
    """Rows for a display: the force, when each burn is made, and the goals of each target."""
    rows = [("force", " + ".join(type(term).__name__ for term in problem.force.terms()), "")]
    windows, active = np.asarray(problem.windows), np.asarray(problem.active)
    for burn, (rule, (earliest, latest)) in enumerate(zip(problem.rules, windows, strict=True)):
        if rule.event:
            when = f"at {rule.event}" + (f" number {rule.number}" if rule.number > 1 else "")
        elif latest > earliest:
            when = f"from {earliest:.10g} to {latest:.10g} s"
        else:
            when = f"at {earliest:.10g} s"
        rows.append((f"burn {burn}", when if active[burn] else f"{when}, zero in the plan", ""))
    for number, target in enumerate(problem.targets):
        rows += [(f"target {number}: {name}", value, unit) for name, value, unit in goal_rows(target)]
    return rows


@displayed({"t0": "s past J2000", "x0": "km, km/s"}, more=statement, rank=("x0", 1))
class Problem(eqx.Module):
    """A targeting problem: the burns that are to take an initial state to one target or several.

    Args:
        force: A `Force`, or a sum of them.
        x0: The initial state (km, km/s).
        t0: Its time, in TDB seconds past J2000. All other times are in seconds after it.
        maneuvers: Each `Maneuver`, in order. Windows may overlap, as long as the burns can keep that order.
        target: A `Target`, or a list of them in the order of flight, each `after` its maneuver.

    Attributes:
        start: The seconds after `t0` at which `x0` holds; zero until `resumed`.
        windows: The earliest and latest time of each burn.
        magnitudes: The fixed size of each burn; NaN where it is free.
        active: An inactive burn is zero and constrains nothing. Cleanup burns start inactive.
        directions, guesses: Of each burn in its own frame, and zero where it has none; None if none has.
        aims: The B·T and B·R of each burn that has an aim point, and zero for the others; None if none has.
        target, earlier: The last target, and those before it.
        steering: Is for the use of a `Campaign` that has thrust arcs, and otherwise None.

    Raises:
        TypeError: `force` is not a `Force`, or a target not a `Target`.
        ValueError: There is no maneuver, burns or targets are out of order, or an aim point does not suit
            its burn or its target.
    """

    force: Force
    x0: State
    t0: Scalar
    start: Scalar
    windows: Float[Array, "burns 2"]
    magnitudes: Float[Array, " burns"]
    active: Bool[Array, " burns"]
    target: Target
    earlier: tuple[Target, ...]
    directions: Float[Array, "burns 3"] | None
    guesses: Float[Array, "burns 3"] | None
    aims: Float[Array, "burns 2"] | None
    rules: tuple[Rule, ...] = eqx.field(static=True)
    steering: Steering | None = None

    def __init__(
        self,
        force: Force,
        x0: ArrayLike,
        t0: ArrayLike,
        maneuvers: Sequence[Maneuver],
        target: Target | Sequence[Target],
    ) -> None:
        check_force(force)
        if not maneuvers:
            raise ValueError("maneuvers must hold at least one Maneuver")
        targets = list(target) if isinstance(target, Sequence) else [target]
        if not (targets and all(isinstance(item, Target) for item in targets)):
            raise TypeError("target must be a Target, or a list of at least one")
        self.force, self.rules = force, tuple(burn.rule for burn in maneuvers)
        self.x0, self.t0, self.start = as_shape(x0, (6,), "x0"), as_shape(t0, (), "t0"), as_float(0.0)
        *earlier, self.target = (item if item.t0 is None else replaced(item, t0=self.t0) for item in targets)
        self.earlier, self.steering = tuple(earlier), None
        self.windows = as_float([burn.window for burn in maneuvers])
        self.magnitudes = as_float(
            [np.nan if burn.magnitude is None else burn.magnitude for burn in maneuvers]
        )
        _check_targets(targets, self.afters, len(maneuvers))
        _check_crossings(self.rules, targets, self.afters)
        # The burn after the last biased one takes the bias out.
        active = [
            not burn.cleanup or self.is_biased(k) or self.is_biased(k - 1) for k, burn in enumerate(maneuvers)
        ]
        self.active = stacked(active)
        self.aims = _vectors([burn.aim for burn in maneuvers], 2)
        self.directions = _vectors([burn.direction for burn in maneuvers])
        self.guesses = _vectors([burn.guess for burn in maneuvers])
        self.rules = _marked_after_flybys(self, active)
        for phase in self.phases():
            _check_aims(self, phase, maneuvers)
        if (windows := known(self.windows)) is not None:
            _check_order(windows, targets, self.afters)

    @property
    def targets(self) -> tuple[Target, ...]:
        return (*self.earlier, self.target)

    @property
    def afters(self) -> list[int]:
        """The number of the last burn before each target."""
        return [len(self.rules) - 1 if target.after is None else target.after for target in self.targets]

    @property
    def is_simple(self) -> bool:
        """Whether it has one target, and no burn at an event or along a direction."""
        return not (self.earlier or any(rule.event or rule.directed for rule in self.rules))

    @property
    def is_given(self) -> bool:
        """Whether no burn has anything left to choose."""
        return all(rule.given and not rule.windowed for rule in self.rules)

    @property
    def is_overdetermined(self) -> Array:
        """Whether the goals up to some target outnumber the controls of the burns before it."""
        across = np.array([0 if rule.directed else 2 for rule in self.rules])
        timing = np.array([rule.windowed for rule in self.rules]) & (self.windows[:, 1] > self.windows[:, 0])
        controls = xp.cumsum(self.active * (across + xp.isnan(self.magnitudes) + timing))
        goals = np.cumsum([target.conditions for target in self.targets])
        return xp.any(goals > controls[np.array(self.afters)])

    @property
    def biased(self) -> int:
        """The number of burns up to the last that has an aim point."""
        return max((k for k, rule in enumerate(self.rules, 1) if rule.aimed), default=0)

    def is_biased(self, burn: int) -> bool:
        """Whether a burn has an aim point, or a later one before the same target has."""
        later = (range(burn, phase.burns.stop) for phase in self.phases() if burn in phase.burns)
        return any(self.rules[k].aimed for burns in later for k in burns)

    def target_of(self, burn: int) -> int:
        """The number of the target that a burn is aimed at, which is the last of its phase."""
        return next(phase.targets[-1] for phase in self.phases() if burn in phase.burns)

    def aimed_flyby(self, burn: int) -> Target:
        """The target in which a biased burn puts its B·T and B·R. Before an entry it has no other goals."""
        target = self.targets[self.target_of(burn)]
        assert self.aims is not None
        return flyby_through(target, self.aims[self.biased - 1]) if target.is_entry else target

    def aim_points(self) -> Float[Array, "burns 2"]:
        """The B·T and B·R that each burn of a `biased` problem leads to; NaN where none is stated."""
        assert self.aims is not None
        goals = [self.targets[self.target_of(burn)].goals for burn in range(len(self.rules))]
        stated = [
            xp.stack([xp.asarray(target_goals.get(name, np.nan)) for name in _B_DOT])
            for target_goals in goals
        ]
        aimed = np.array([rule.aimed for rule in self.rules])[:, None]
        return xp.where(aimed, self.aims, xp.stack(stated))

    def phases(self) -> list[Phase]:
        """The parts that are aimed separately. Targets after one burn share a phase, up to a flyby."""
        afters, found, burn, first = [*self.afters, None], [], 0, 0
        for number, (target, after) in enumerate(zip(self.targets, self.afters, strict=True)):
            if target.is_flyby or afters[number + 1] != after:
                found.append(Phase(range(burn, after + 1), range(first, number + 1)))
                burn, first = after + 1, number + 1
        return found

    def part(self, phase: Phase, start: Scalar, x: State, idle: Scalar) -> "Problem":
        """One phase alone, from `x` at `start`. If it has no burn, it is given one of zero at `idle`."""
        *earlier, target = (replaced(self.targets[number], after=None) for number in phase.targets)
        burns = slice(phase.burns.start, phase.burns.stop)
        rules = self.rules[burns] or (Rule(),)
        fields: dict[str, Any] = dict.fromkeys(("directions", "guesses", "aims"))
        if phase.burns:
            fields |= {name: getattr(self, name)[burns] for name in ("windows", "magnitudes", "active")}
        else:
            fields |= {
                "windows": idle + xp.zeros((1, 2)),
                "magnitudes": xp.zeros(1),
                "active": xp.zeros(1, bool),
            }
        for name, flag in (("directions", "directed"), ("guesses", "guessed"), ("aims", "aimed")):
            if getattr(self, name) is not None and any(getattr(rule, flag) for rule in rules):
                fields[name] = getattr(self, name)[burns]
        return replaced(self, start=start, x0=x, target=target, earlier=tuple(earlier), rules=rules, **fields)

    def resumed(
        self, start: ArrayLike, x: ArrayLike, active: ArrayLike, windows: Any = None, magnitudes: Any = None
    ) -> "Problem":
        """The same problem from a later state. Every event and every target must still be ahead.

        Args:
            start, x: The seconds after `t0`, and the state then (km, km/s).
            active: Whether each burn is still to be made. One whose window has opened can be made from
                `start` on; one whose window has closed, at `start`.
            windows, magnitudes: In place of the problem's own.

        Returns:
            A problem of the same shapes, so one compiled program serves every restart, unless another burn
            becomes the first to be made after a flyby.
        """
        flags, numbers = jnp.asarray(active, bool).reshape(self.active.shape), known(active)
        return replaced(
            self,
            rules=self.rules if numbers is None else _marked_after_flybys(self, numbers.ravel()),
            start=as_shape(start, (), "start"),
            x0=as_shape(x, (6,), "x"),
            active=flags,
            windows=self.windows if windows is None else as_shape(windows, self.windows.shape, "windows"),
            magnitudes=(
                self.magnitudes
                if magnitudes is None
                else as_shape(magnitudes, self.active.shape, "magnitudes")
            ),
        )


def _marked_after_flybys(problem: Problem, active: Sequence[bool] | np.ndarray) -> tuple[Rule, ...]:
    """The problem's rules, with the first `active` burn after each flyby marked as such."""
    made, firsts = np.flatnonzero(active), set[int]()
    for target, after in zip(problem.targets, problem.afters, strict=True):
        if target.is_flyby:
            firsts.update(made[made > after][:1].tolist())
    return tuple(rule._replace(follows_flyby=k in firsts) for k, rule in enumerate(problem.rules))


def _vectors(vectors: list[Array | None], length: int = 3) -> Array | None:
    if all(vector is None for vector in vectors):
        return None
    return as_float([np.zeros(length) if vector is None else vector for vector in vectors])


def _check_targets(targets: list[Target], afters: list[int], burns: int) -> None:
    for number, after in enumerate(afters):
        if not isinstance(after, int) or after not in range(burns):
            raise ValueError(f"after must be the number of a maneuver, from 0 to {burns - 1}, not {after!r}")
        if number and after < afters[number - 1]:
            raise ValueError(
                f"targets are out of order: target {number + 1} follows maneuver {after + 1}, but target "
                f"{number} follows maneuver {afters[number - 1] + 1}; list them in the order of flight"
            )
        if (
            number
            and after == afters[number - 1]
            and targets[number].ending == "burn" != targets[number - 1].ending
        ):
            raise ValueError(
                f"targets are out of order: target {number + 1} applies just after maneuver {after + 1}, "
                f"which is before target {number}; swap them, or give it a time"
            )
    if afters[-1] != burns - 1:
        raise ValueError(f"no target follows maneuver {burns}; add one, which may be without goals")


def _check_crossings(rules: tuple[Rule, ...], targets: list[Target], afters: list[int]) -> None:
    for burn, rule in enumerate(rules):
        if rule.event in CROSSINGS and targets[np.searchsorted(afters, burn)].rotating is None:
            raise ValueError(
                f"maneuver {burn + 1} is at a crossing, so the next target needs `rotating` axes"
            )


def _check_aims(problem: Problem, phase: Phase, maneuvers: Sequence[Maneuver]) -> None:
    if not (biased := [burn for burn in phase.burns if problem.is_biased(burn)]):
        return
    target, first, last = problem.targets[phase.targets[-1]], biased[0], biased[-1] + 1
    if target.is_entry and not all(rule.aimed for rule in problem.rules[first:last]):
        raise ValueError(
            f"maneuver {last} has an aim before an entry, so each earlier maneuver needs one too"
        )
    if not (target.is_entry or set(_B_DOT) <= target.goals.keys() - target.ranges.keys()):
        raise ValueError(
            f"maneuver {last} has an aim, so its target needs one value each of B·T and B·R, or an altitude"
        )
    if last == phase.burns.stop:
        raise ValueError(
            f"maneuver {last} has an aim, but is the last before its target; "
            "add a burn after it, or put that aim point in the target"
        )
    for k, burn in enumerate(maneuvers[first:last], first + 1):
        if burn.rule.event or burn.rule.windowed or burn.rule.directed or burn.magnitude is not None:
            raise ValueError(
                f"maneuver {last} has an aim, so maneuver {k} needs a fixed time, "
                "and a free size and direction"
            )


def _check_order(windows: np.ndarray, targets: list[Target], afters: list[int]) -> None:
    for k, latest in enumerate(windows[:, 1], 1):
        if latest < 0:
            raise ValueError(f"maneuver {k} is due by {latest} s, before the start at 0 s")
    timed = [(number, known(t.end_time)) for number, t in enumerate(targets) if t.end_time is not None]
    ends = {number: end for number, end in timed if end is not None}
    for (number, end), (k, (earliest, latest)) in itertools.product(ends.items(), enumerate(windows)):
        name = f"target {number + 1}" if len(targets) > 1 else "the target"
        if k <= afters[number] and earliest > end:
            raise ValueError(
                f"maneuver {k + 1} comes at {earliest} s or later, after {name}'s time of {end} s"
            )
        if k > afters[number] and latest < end:
            raise ValueError(
                f"maneuver {k + 1} is due by {latest} s, before {name}'s time of {end} s; "
                "make it later, or put that target after it"
            )
    for first, second in itertools.pairwise(ends):
        if ends[second] < ends[first]:
            raise ValueError(
                f"targets are out of order: target {second + 1} is at {ends[second]} s, before target "
                f"{first + 1} at {ends[first]} s; list them in the order of flight"
            )
    for first, second in itertools.combinations(range(len(windows)), 2):
        if windows[second, 1] < windows[first, 0]:
            raise ValueError(
                f"windows are out of order: that of maneuver {second + 1}, {windows[second].tolist()} s, "
                f"closes before that of maneuver {first + 1}, {windows[first].tolist()} s, opens"
            )
