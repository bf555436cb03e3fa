"""What the burns must achieve."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from gltgjax.core.arrays import as_float, as_shape, replaced
from gltgjax.core.autodiff import detach
from gltgjax.core.backend import Array, xp
from gltgjax.core.checks import finite, known, not_negative, positive, share
from gltgjax.core.display import displayed
from gltgjax.core.drivers import host_or_jit, to_device
from gltgjax.core.messages import suggestion
from gltgjax.core.vectors import Scalar, State, Vector, direction
from gltgjax.environment import bodies
from gltgjax.environment.orientation import Orientation
from gltgjax.environment.rotating import Synodic
from gltgjax.goals import formulation
from gltgjax.goals.constraints import CROSSINGS, Constraints, Ending, GoalFunctions, Measured
from gltgjax.goals.goal import FAR, Function, Goal, Wanted, check_ends
from gltgjax.goals.kinds import POSITIVE, Group
from gltgjax.goals.quantities import KINDS
from gltgjax.goals.validation import refuse_contradictions

_B_PLANE_TOLERANCE = 1e-3  # km or s
_CLOSE_RANGE, _CLOSE_SPEED = 10.0, 1e-3  # km and km/s, typical of a rendezvous
_LEAST_FLYBY = 1.01  # radii of the body
_LIBRATION_RANGE = 30.0  # radii of the body; the usual distance of a goal in rotating axes
PERIAPSIS = {"periapsis_radius", "periapsis_altitude"}
_OF_THE_ORBIT = Group.ORBIT, Group.GROUND
_OF_AN_ELLIPSE = {"apoapsis_radius", "apoapsis_altitude", "period"}
_CLOSING_ROWS = {"periapsis": "approach"} | dict.fromkeys(CROSSINGS, "rotating_y")  # zero at that ending


class RowLabel(NamedTuple):
    """The name of a row of `Target.values`, and its unit, which is empty for a pure number."""

    name: str
    unit: str


def goal_rows(target: "Target") -> list[tuple[str, Any, str]]:
    """Rows for a display: the body and the time if given, and the name, value and unit of each goal."""
    rows: list[tuple[str, Any, str]] = [("body", target.body, ""), ("at", target.at, "s")]
    for name, value in target.goals.items():
        shown = _in_words(target.ranges[name]) if name in target.ranges else value
        rows.append((name, shown, KINDS[name].unit.symbol))
    units = dict(target.rows)
    for wanted in target.of_functions:
        value = (
            wanted.value
            if wanted.ends is None
            else "; ".join(map(_in_words, np.reshape(wanted.ends, (2, -1)).T))
        )
        rows.append((wanted.name, value, units.get(wanted.name, units.get(f"{wanted.name}_0", ""))))
    return rows


def _in_words(ends: Array) -> str:
    """A range, either of whose ends may be open."""
    least, most = np.asarray(ends).tolist()
    if most >= FAR:
        return f"at least {least:.10g}"
    return f"at most {most:.10g}" if abs(least) in (FAR, 1 / FAR) else f"from {least:.10g} to {most:.10g}"


@displayed({"ending": ""}, more=goal_rows, rank=("mu", 0))
class Target(eqx.Module):
    """Goals for the osculating state about a body, in any combination that an orbit can meet.

    They apply at `at`; failing that, at the first descent through `altitude`; at `periapsis_time`; at
    periapsis for a B-plane, or for the periapsis of a flyby of a named body; and otherwise just after the
    last burn. Units are km, km/s and rad, and times are seconds after the problem's `t0`.

    Args:
        mu: The body's gravitational parameter (km³/s²).
        goals: By keyword: `r_vec`, `v_vec`, `r`, `v`, `gamma`, `h_vec`, `h`, `h_z`, `e_vec`, `e_z`, `c3`,
            `rla`, `dla`, `altitude`, `latitude`, `longitude`; the elements `a`, `e`, `i`, `node`, `argp`,
            `true_anomaly`; `b_dot_t`, `b_dot_r`, `b_angle`, `periapsis_time`; `periapsis_radius`,
            `periapsis_altitude`, `apoapsis_radius`, `apoapsis_altitude` and `period`; `rotating_x`,
            `rotating_y`, `rotating_z`, `rotating_vx`, `rotating_vy`, `rotating_vz`. A scalar goal may be a
            range, as `{"min": 3700.0}` or `{"min": 0.1, "max": 0.2}`.
        body: The target body, which an ephemeris in the force must hold. The centre unless given.
        at: The time at which the goals apply. Or "rising_crossing" or "falling_crossing", for the first
            such passage of the `rotating` plane y = 0 after the last burn.
        after: The number, from 0, of the last maneuver before it; the last of all unless given. With it a
            target may have no goals, and then only marks where the flight ends. With it and only
            `periapsis_time`, the flyby may pass anywhere beyond 1.01 radii of the body.
        pole: The reference vector of the B-plane. All else refers to the z axis.
        frame: The axes of the goals and of `pole`: "inertial", or "equator" for the body's equator of date.
        orientation: The body's `Orientation`, which "equator", `latitude` and `longitude` need. Without
            it, `altitude` is over an ellipsoid about z.
        rotating: The axes of the rotating goals, and of crossings here and at the maneuvers before: a
            `RotatingFrame` whose ephemeris holds `body`, or the `frame` of a `ThreeBody`.
        t0: Dates these and the orientation, in TDB seconds past J2000. A `Problem` puts its own in.
        radius, flattening: The ellipsoid of `altitude`; those of `body` unless given.
        functions: Goals of your own, in a mapping that names them, or in a list as "function1" and so on.
            Each is a `Goal`, or a JAX function `f(t, x)` to be made zero, which stands for `Goal(f)`.
        tolerances: By the name of a goal or function, in its unit. The defaults are 1 m and 1 ms for
            a B-plane, and for the rest 1e-7 of the orbit's size, or 1 m if that is less.

    Attributes:
        goals, ranges: The value of each built-in goal; for a range, one within it. The ends of each range.
        rows: The name and unit of each constraint: the goals, recast as a well-posed set.
        ending: Where the goals apply: "burn", "fixed", "entry", "periapsis" or a crossing. All but the
            first two leave the time free.

    Raises:
        ValueError: A goal is unknown or lacks the radius or axes that it needs, or no orbit meets them all.
            A `Goal` has the name of another goal, or a value of another shape than its function.
    """

    mu: Scalar
    at: Scalar | None
    pole: Vector
    radius: Scalar
    flattening: Scalar
    goals: dict[str, Array]
    ranges: dict[str, Float[Array, "2"]]
    functions: tuple[Function, ...]
    of_functions: tuple[Wanted, ...]
    orientation: Orientation | None
    rotating: Synodic | None
    t0: Scalar | None
    scales: Float[Array, " rows"]
    tolerances: Float[Array, " rows"]
    body: str | None = eqx.field(static=True)
    after: int | None = eqx.field(static=True)
    frame: str = eqx.field(static=True)
    ending: str = eqx.field(static=True)
    formulated: formulation.Formulated = eqx.field(static=True)
    rows: tuple[RowLabel, ...] = eqx.field(static=True)

    def __init__(
        self,
        mu: ArrayLike,
        *,
        body: str | None = None,
        at: ArrayLike | str | None = None,
        pole: Any = (0.0, 0.0, 1.0),
        radius: ArrayLike | None = None,
        flattening: ArrayLike | None = None,
        functions: Sequence[Goal | Function] | Mapping[str, Goal | Function] = (),
        tolerances: Mapping[str, ArrayLike] | None = None,
        after: int | None = None,
        frame: str = "inertial",
        orientation: Orientation | None = None,
        t0: ArrayLike = 0.0,
        rotating: Synodic | None = None,
        **goals: Any,
    ) -> None:
        tolerances = dict(tolerances or {})
        crossing, at = (at, None) if isinstance(at, str) else (None, at)
        goals = {name: value for name, value in goals.items() if value is not None}
        self.goals, self.ranges = _checked(goals, formulation.GOALS)
        named = _named(functions, taken=[*goals, *([] if at is None else ["at"])])
        if not (self.goals or named or after is not None):
            raise ValueError("a target needs at least one goal or function")
        _refuse_unknown(tolerances, [*self.goals, *named], "tolerances")
        self.mu, self.pole = positive(mu, "mu"), as_shape(pole, (3,), "pole")
        self.at = None if at is None else not_negative(at, "at")
        if (axis := known(self.pole)) is not None and not (np.isfinite(axis).all() and axis.any()):
            raise ValueError(f"pole must be a finite vector other than zero, not {axis.tolist()}")
        other = body is not None and radius is not None and not bodies.built_in(body)  # of a user's kernel
        shape = bodies.Body(str(body or ""), 0, 0.0, 0.0) if body is None or other else bodies.body(body)
        self.body = shape.name or None
        for name in goals:
            if name.endswith("altitude") and radius is None and body is None:
                raise ValueError(f"{name} needs the radius of the body: give `radius` or `body`")
        if frame not in ("inertial", "equator"):
            raise ValueError(f'frame must be "inertial" or "equator", not {frame!r}')
        for name in (*goals, frame):
            if name in ("latitude", "longitude", "equator") and orientation is None:
                raise ValueError(f"{name} needs the axes of the body: give `orientation`")
        self.after = int(after) if isinstance(after, np.integer) else after
        self.frame, self.orientation = frame, orientation
        self.rotating = _rotating(rotating, self.body, goals, crossing)
        self.t0 = None if orientation is None and rotating is None else as_shape(t0, (), "t0")
        self.radius = not_negative(shape.radius if radius is None else radius, "radius")
        self.flattening = share(shape.flattening if flattening is None else flattening, "flattening")
        self.functions = tuple(goal.function for goal in named.values())

        if after is not None and self.goals.keys() == {"periapsis_time"}:  # a free flyby
            if radius is None and body is None:
                raise ValueError("a flyby with no aim needs the radius of the body: give `radius` or `body`")
            least = _checked({"periapsis_radius": {"min": _LEAST_FLYBY * self.radius}}, PERIAPSIS)
            self.goals, self.ranges = self.goals | least[0], self.ranges | least[1]
        values = {name: known(value) for name, value in self.goals.items()}
        constants = known(mu), known(self.radius)
        exact = {name: value for name, value in values.items() if name not in self.ranges}
        if constants[0] is not None and constants[1] is not None:
            numbers = {name: value for name, value in exact.items() if value is not None}
            refuse_contradictions(numbers, constants[0], constants[1], tolerances)
        self.ending = crossing or _ending(values, self.ranges, self.at is not None, self.body is not None)
        alone = [formulation.formulate({name: None}, None, None)[0] for name in self.ranges]
        closing = ((_CLOSING_ROWS[self.ending], ()),) if self.ending in _CLOSING_ROWS else ()
        self.formulated = (*formulation.formulate(exact, *constants), *alone, *closing)
        given = {name: positive(value, f"the tolerance of {name}") for name, value in tolerances.items()}
        self.rows, self.scales, self.tolerances, self.of_functions = _measured(self, named, given)

    @property
    def end_time(self) -> Scalar | None:
        """When the goals apply, if the ending is "fixed"."""
        if self.ending != "fixed":
            return None
        return self.goals["periapsis_time"] if self.at is None else self.at

    @property
    def free_end(self) -> bool:
        """Whether the end time is one more control, which the row of an event holds."""
        return self.ending in ("entry", "periapsis", *CROSSINGS)

    @property
    def at_periapsis(self) -> bool:
        """Whether a flight ends at its closest approach."""
        return self.ending == "periapsis" or (self.at is None and "periapsis_time" in self.goals)

    @property
    def is_flyby(self) -> bool:
        """Whether it is at a closest approach or has a B-plane goal. On an ellipse that plane is NaN."""
        return self.at_periapsis or bool(self.goals.keys() & formulation.B_PLANE_GOALS)

    @property
    def is_entry(self) -> bool:
        """Whether it is at a descent through an altitude. One from a hyperbola has a B-plane too."""
        return self.ending == "entry"

    @property
    def fixes_b_plane(self) -> bool:
        """Whether the goals leave a flyby only one aim point."""
        exact = self.goals.keys() - self.ranges.keys()
        return len(exact & {"b_dot_t", "b_dot_r", "b_angle", *PERIAPSIS}) >= 2

    @property
    def conditions(self) -> int:
        """How many controls its goals take up. A range takes none, and a free end is a control of its own."""
        names = [name for name, sources in self.formulated if not self.ranges.keys() & set(sources)]
        rows = sum(len(KINDS[name].rows) for name in names)
        rows += sum(wanted.value.size for wanted in self.of_functions if wanted.ends is None)
        # A unit vector has two freedoms, and so has a vector that must lie in a given plane.
        in_plane = bool({"normal", "h_vec"} & {*names}) * len({"e_vec", "r_vec", "v_vec"} & {*names})
        return rows - ("normal" in names) - in_plane - self.free_end

    @property
    def wanted(self) -> Float[Array, " rows"]:
        """The value that each row should take; for a range, one within it."""
        return to_device(self.constraints().wanted[: len(self.rows), 0])

    def values(self, t: ArrayLike, x: ArrayLike) -> Float[Array, " rows"]:
        """The value of each of `rows` at the state `x` about the target body, `t` seconds after `t0`."""
        return self._at(t, x)[0]

    def jacobian(self, t: ArrayLike, x: ArrayLike) -> Float[Array, "rows 6"]:
        """H, the hand-derived derivative of `values` at `t` with respect to `x`."""
        return self._at(t, x)[1]

    def miss(self, t: ArrayLike, x: ArrayLike) -> Float[Array, " rows"]:
        """Achieved minus wanted at `t` and `x`, in tolerances, with angles wrapped: met if within ±1."""
        return self._at(t, x)[2]

    def achieved(self, t: ArrayLike, x: ArrayLike) -> dict[str, Array]:
        """The value at `t` and `x` of each goal as it was stated, and of each function, by name."""
        return self._at(t, x)[3]

    def _at(self, t: ArrayLike, x: ArrayLike) -> tuple[Any, ...]:
        return to_device(_evaluated(self, as_shape(t, (), "t"), as_shape(x, (6,), "x")))

    def replace(self, **goals: Any) -> "Target":
        """The same target with other values. The rows and their tolerances stay as they are.

        Args:
            goals: New values or ranges, traced or not, for some of its goals, its `functions` or `at`.
                Contradictions are not looked for.

        Returns:
            The new target.

        Raises:
            ValueError: It has no such goal, or a range would become one value, or the reverse.
        """
        built_in = [*self.goals, *([] if self.at is None else ["at"])]
        _refuse_unknown(goals, [*built_in, *(wanted.name for wanted in self.of_functions)], "goals")
        custom = {name: goals.pop(name) for name in goals.keys() - built_in}
        new, ranges = _checked(goals, built_in)
        for name in new:
            _keep_form(name, name in self.ranges, name in ranges)

        def changed(old: Wanted) -> Wanted:
            if old.name not in custom:
                return old
            _keep_form(old.name, old.ends is not None, isinstance(custom[old.name], Mapping))
            return Wanted.of(old.name, custom[old.name], old.value.shape)

        target = replaced(self, of_functions=tuple(map(changed, self.of_functions)))
        target = replaced(target, at=new.pop("at")) if "at" in new else target
        return replaced(target, goals=self.goals | new, ranges=self.ranges | ranges)

    @host_or_jit
    def constraints(self) -> Constraints:
        """The rows as data, for the corrector."""
        names, goals = [name for name, _ in self.formulated], self.goals
        aim = detach(direction(goals["rla"], goals["dla"])) if "asymptote" in names else xp.zeros(3)
        has_orbit = any(KINDS[name].group in _OF_THE_ORBIT for name in names)
        kinds = self.is_flyby or self.is_entry, has_orbit, self.orientation, self.t0, self.frame == "equator"
        goal_functions = GoalFunctions(
            self.mu, self.pole, self.radius, self.flattening, aim, self.functions, *kinds, self.rotating
        )
        ending = xp.asarray(Ending[self.ending.upper()], np.int32)
        end_time = xp.zeros(()) if self.end_time is None else self.end_time
        if not self.rows:  # the corrector needs a row, so it is given one that is always met
            row = Constraints.of_event(goal_functions, self.body, Ending.PERIAPSIS)
            limits = xp.asarray([-FAR, FAR])[:, None, None]
            return dataclasses.replace(row, ending=ending, end_time=end_time, limits=limits)
        picked = goal_functions.rows(*names)
        function_rows = len(self.rows) - len(picked)
        exact = {name: value for name, value in goals.items() if name not in self.ranges}
        columns = []  # what is wanted, and the two limits
        for name, sources in self.formulated:
            if sources and (goal := sources[0]) in self.ranges:
                ends = xp.append(goals[goal], self.ranges[goal])
                wanted = formulation.wanted(name, {goal: ends}, self.mu, self.radius)
                columns.append(xp.append(wanted[0], xp.sort(wanted[1:] - wanted[0]))[:, None])
            else:
                wanted = xp.ravel(formulation.wanted(name, exact, self.mu, self.radius))
                columns.append(xp.pad(wanted[None], ((0, 2), (0, 0))))
        rows, polar = [row.name for row in self.rows], None
        if "b_angle" in exact and exact.keys() & PERIAPSIS and "periapsis_radius" in rows:
            polar = rows.index("periapsis_radius"), rows.index("b_angle")
        table = xp.hstack([*columns, *(function.columns() for function in self.of_functions)])[..., None]
        ranged = self.ranges or any(function.ends for function in self.of_functions)
        return Constraints(
            goal_functions=goal_functions,
            index=xp.asarray([*picked, *len(goal_functions.names) + np.arange(function_rows)]),
            wraps=xp.asarray(
                [KINDS[goal_functions.names[row]].wraps for row in picked] + [False] * function_rows
            )[:, None],
            wanted=table[0],
            limits=table[1:] if ranged else None,
            polar=polar,
            scales=detach(self.scales)[:, None],
            tolerances=detach(self.tolerances)[:, None],
            departs=xp.asarray(bool(goals.keys() & {"rla", "dla"})),
            escapes=xp.asarray(any(KINDS[name].group == Group.FLYBY for name in names)),
            on_axes=xp.asarray(bool(goals.keys() & {"b_dot_t", "b_dot_r", "b_angle"})),
            ending=ending,
            end_time=end_time,
            floor=goals["altitude"] if self.ending == "entry" else xp.zeros(()),
            body=self.body,
        )


def flyby_through(target: Target, aim: Float[Array, "2"]) -> Target:
    """The flyby of a target's body through the B·T and B·R of `aim`, at any time.

    It does not call `Target`, so that it works on NumPy's arrays and on traced ones alike.
    """
    goals: dict[str, Any] = {"b_dot_t": aim[0], "b_dot_r": aim[1]}
    formulated = (*formulation.formulate(dict.fromkeys(goals), None, None), ("approach", ()))
    flyby = replaced(target, goals=goals, ranges={}, functions=(), ending="periapsis", formulated=formulated)
    rows, scales, tolerances, _ = _measured(detach(flyby), {}, {})
    return replaced(flyby, rows=rows, scales=scales, tolerances=tolerances, of_functions=())


def miss_of(target: Target, goals: Constraints, values: Array) -> Array:
    """The miss of each of a target's `rows`, in tolerances, from the `values` of all rows of its `goals`."""
    return goals.difference(values)[: len(target.rows)] / target.tolerances[:, None]


def as_stated(target: Target, goal_functions: GoalFunctions, measured: Measured) -> dict[str, Array]:
    """The value of each goal as it was stated and of each function, from all goal functions.

    Samples are on the last axis. A function that has the name of a stated goal is left out.
    """
    found = {}
    for name in target.goals:
        rows = measured.values[goal_functions.rows(name)]
        found[name] = rows if name in formulation.VECTOR_GOALS else rows[0]
    first = len(goal_functions.names)
    for wanted in target.of_functions:
        rows = measured.values[first : first + wanted.value.size]
        found.setdefault(wanted.name, rows.reshape(*wanted.value.shape, rows.shape[-1]))
        first += wanted.value.size
    return found


@host_or_jit
def _evaluated(target: Target, t: Scalar, x: State) -> tuple[Any, ...]:
    """The values, their Jacobian, the miss and the goals as achieved."""
    goals = target.constraints()
    measured = goals.goal_functions.measure(t[None], x[:, None], True)
    values, slopes = (picked := goals.pick(measured)).values, xp.asarray(picked.jacobian)
    rows = [array[: len(target.rows)] for array in (values, slopes)]
    found = *rows, miss_of(target, goals, values), as_stated(target, goals.goal_functions, measured)
    return jax.tree.map(lambda leaf: leaf[..., 0], found)


def _refuse_unknown(names: Mapping[str, Any], allowed: Collection[str], what: str) -> None:
    for name in names:
        if name not in allowed:
            hint = suggestion(name, allowed, f"the choices are {', '.join(allowed)}")
            raise ValueError(f"{name!r} is not among the {what} of this target; {hint}")


def _rotating(frame: Synodic | None, body: str | None, goals: Collection[str], crossing: str | None) -> Any:
    """A target's rotating axes, for states about its `body`; None if it has none and needs none."""
    if crossing not in (None, *CROSSINGS):
        raise ValueError(f"at must be a time, or one of {', '.join(CROSSINGS)}; not {crossing!r}")
    if crossing and "rotating_y" in goals:
        raise ValueError("rotating_y is zero at a crossing; leave it out")
    needing = [name for name in goals if KINDS[name].group == Group.ROTATING] + [crossing] * bool(crossing)
    if frame is None:
        if needing:
            raise ValueError(f"{needing[0]} needs rotating axes: give `rotating`")
        return None
    if not isinstance(frame, Synodic):
        raise TypeError(
            f"rotating must be a RotatingFrame or a ThreeBody's frame, not {type(frame).__name__}"
        )
    return frame if body is None else frame.about(body)


def _keep_form(name: str, was_range: bool, is_range: bool) -> None:
    if was_range != is_range:
        raise ValueError(f"{name} must stay {'a range' if was_range else 'one value'}")


def _checked(goals: Mapping[str, Any], allowed: Collection[str]) -> tuple[dict[str, Array], dict[str, Array]]:
    """A target's `goals` and `ranges`."""
    _refuse_unknown(goals, allowed, "goals")
    values, ranges = {}, {}
    for name, value in goals.items():
        if isinstance(value, Mapping):
            value, ranges[name] = _range(name, value)
        values[name] = as_shape(value, (3,) if name in formulation.VECTOR_GOALS else (), name)
    return values, ranges


def _range(name: str, ends: Mapping[str, Any]) -> tuple[Any, Array]:
    """A value within a range, and its two ends."""
    if name in (*formulation.VECTOR_GOALS, "at"):
        raise ValueError(f"{name} cannot be a range")
    check_ends(ends, name)
    if KINDS[name].wraps and len(ends) < 2:
        raise ValueError(f"{name} goes round, so its range needs both a min and a max")
    sized = name in ("a", "apoapsis_altitude") or (KINDS[name].domain is POSITIVE)
    for end, value in ends.items():
        (positive if sized else finite)(value, f"the {end} of {name}")
    both = as_float([ends.get("min", 1 / FAR if sized else -FAR), ends.get("max", FAR)])
    if (numbers := known(both)) is not None and not numbers[0] < numbers[1]:
        raise ValueError(
            f"the range of {name} is empty: its min, {numbers[0]:g}, must be below its max, {numbers[1]:g}"
        )
    return sum(ends.values()) / len(ends), both


def _named(
    functions: Sequence[Goal | Function] | Mapping[str, Goal | Function], taken: Collection[str]
) -> dict[str, Goal]:
    """A target's `functions` as goals, by name. Only a bare function may have a name that is `taken`."""
    if isinstance(functions, Goal) or callable(functions):
        raise TypeError('functions must be a mapping or a list, as in functions={"name": goal}')
    if not isinstance(functions, Mapping):
        functions = {f"function{number}": function for number, function in enumerate(functions, 1)}
    for name, given in functions.items():
        if isinstance(given, Goal) and name in taken:
            raise ValueError(f"this target already has {name}; give the Goal another name")
    return {name: given if isinstance(given, Goal) else Goal(given) for name, given in functions.items()}


def _ending(
    goals: Mapping[str, np.ndarray | None], ranges: Collection[str], timed: bool, other_body: bool
) -> str:
    if timed:
        return "fixed"
    if "altitude" in goals and "altitude" not in ranges:
        if "gamma" not in ranges and (gamma := goals.get("gamma")) is not None and gamma > 0:
            raise ValueError(
                f"the goals altitude and gamma = {gamma} are contradictory: at a descent gamma is negative; "
                "to be climbing at that altitude, give `at`"
            )
        return "entry"
    if "periapsis_time" in goals and "periapsis_time" not in ranges:
        return "fixed"
    in_orbit = goals.keys() & _OF_AN_ELLIPSE or ("periapsis_altitude" in goals and goals.keys() & {"a", "e"})
    passes = other_body and goals.keys() & PERIAPSIS and not in_orbit
    return "periapsis" if passes or goals.keys() & formulation.B_PLANE_GOALS else "burn"


def _measured(
    target: Target, functions: Mapping[str, Goal], given: Mapping[str, Array]
) -> tuple[tuple[RowLabel, ...], Array, Array, tuple[Wanted, ...]]:
    """The rows, with the natural size and the tolerance of each; and what is wanted of the `functions`."""
    numbers = (target.goals, target.mu, target.radius, given)
    # NumPy where it will do, because each operation of eager JAX is compiled.
    xp: Any = jnp if any(known(leaf) is None for leaf in jax.tree.leaves(numbers)) else np
    goals, mu, radius, given = jax.tree.map(xp.asarray, numbers)
    size = _size(
        {name: v for name, (v, _) in formulation.standard(goals, mu, radius).items()}, mu, radius, xp
    )
    # At the origin, as in docking, there is no orbit to take them from.
    speed = xp.where(size > 0, xp.sqrt(mu / xp.where(size > 0, size, 1.0)), _CLOSE_SPEED)
    size = xp.where(size > 0, size, _CLOSE_RANGE)
    if target.body:  # or the tolerances about another spacecraft would be below the rounding of its orbit
        size, speed = xp.maximum(size, _CLOSE_RANGE), xp.maximum(speed, _CLOSE_SPEED)
    relative = xp.clip(1e-3 / size, 1e-11, 1e-7)

    def natural(name: str) -> Any:
        return size ** KINDS[name].unit.length * speed ** KINDS[name].unit.speed

    rows, scales, tolerances = [], [], []
    for name, sources in target.formulated:
        kind = KINDS[name]
        tolerance = relative * natural(name)
        of_a_flyby = kind.group == Group.FLYBY or (kind.group == Group.APSIS and target.ending != "burn")
        if of_a_flyby and kind.unit.length:
            tolerance = _B_PLANE_TOLERANCE
        stated = [given[goal] / natural(goal) for goal in sources if goal in given]
        if stated:
            tolerance = xp.min(xp.asarray(stated)) * natural(name)
        rows += [RowLabel(row, kind.unit.symbol) for row in kind.rows]
        scales += [natural(name)] * len(kind.rows)
        tolerances += [tolerance] * len(kind.rows)
    of_functions = []
    for name, goal in functions.items():
        slopes = _function_scales(goal.function, as_float(size), as_float(speed))
        of_functions.append(Wanted.of(name, goal.value, slopes.shape))
        slopes, allowed = slopes.ravel(), given.get(name, goal.tolerance)
        rows += [RowLabel(name if len(slopes) == 1 else f"{name}_{k}", goal.unit) for k in range(len(slopes))]
        scales += list(slopes)
        tolerances += [relative * slope if allowed is None else allowed for slope in slopes]
    return tuple(rows), as_float(scales), as_float(tolerances), tuple(of_functions)


def _size(goals: Mapping[str, Any], mu: Any, radius: Any, xp: Any) -> Any:
    """A length typical of the target orbit."""
    body = xp.where(radius > 0, radius, xp.cbrt(1e6 * mu))  # failing a radius, an orbit of a radian in 1000 s
    for name in ("r", "r_vec", "periapsis_radius", "a", "apoapsis_radius"):
        if name in goals:
            return xp.sqrt(xp.sum(goals[name] ** 2))
    for name in ("h", "h_vec"):
        if name in goals:
            return xp.sum(goals[name] ** 2) / mu
    if "altitude" in goals:
        return body + xp.abs(goals["altitude"])
    if any(KINDS[name].group == Group.ROTATING for name in goals):
        return _LIBRATION_RANGE * body
    if goals.keys() & {"b_dot_t", "b_dot_r"}:
        return xp.maximum(xp.hypot(goals.get("b_dot_t", 0.0), goals.get("b_dot_r", 0.0)), body)
    return mu / xp.maximum(xp.abs(goals["c3"]), 1e-3 * mu / body) if "c3" in goals else body


@eqx.filter_jit
def _function_scales(function: Function, size: Scalar, speed: Scalar) -> Array:
    """How much each component of a function changes over an orbit's size and speed, at an ordinary state."""
    units = jnp.repeat(jnp.stack([size, speed]), 3)
    x = units * jnp.array([0.7, 0.5, 0.4, -0.5, 0.8, 0.3])
    jacobian = jax.jacfwd(function, 1)(jnp.zeros(()), x)
    if not eqx.is_array(jacobian):
        raise TypeError(
            f"a goal's function must return an array, not a {type(jacobian).__name__}; use jnp.stack"
        )
    slopes = jnp.linalg.norm(jacobian * units, axis=-1)
    return jnp.where(jnp.isfinite(slopes) & (slopes > 0), slopes, 1.0)
