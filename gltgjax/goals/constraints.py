"""A target as the corrector sees it. An index picks its rows, so that targets share compiled programs."""

import dataclasses
import enum
import functools
from collections import ChainMap
from collections.abc import Callable
from dataclasses import field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from gltgjax.core.arrays import STATIC, record
from gltgjax.core.autodiff import by_forward_mode, detach, freeze
from gltgjax.core.backend import Array, is_traced, maybe, xp
from gltgjax.core.linalg import apply, matmul
from gltgjax.core.status import Status, first_failure
from gltgjax.core.vectors import Scalar, State, Vector, dot, norm, wrap
from gltgjax.environment.orientation import Orientation
from gltgjax.environment.rotating import Synodic
from gltgjax.goals import quantities
from gltgjax.goals.kinds import Group
from gltgjax.goals.place import TargetBody
from gltgjax.runtime.devices import CPU_CHUNK
from gltgjax.runtime.programs import each_sample
from gltgjax.twobody import bplane

B_PLANE = ("b_dot_t", "b_dot_r", "periapsis_time")

_WITH_SLOPES = 264  # samples at a time
_OTHER_APSIS = 1.01  # periapsis radii; J2 can swap the apsides of an orbit that is rounder than this
_LEAST_RATE = 1e-9  # of an event's row, in scales a time scale; a circle has no apsis, a flat orbit no node


class Ending(enum.IntEnum):
    """Where the goals apply, or where a burn is made. All but the first two are events."""

    BURN = 0
    FIXED = 1
    ENTRY = 2
    PERIAPSIS = 3
    APOAPSIS = 4
    ASCENDING_NODE = 5
    DESCENDING_NODE = 6
    RISING_CROSSING = 7
    FALLING_CROSSING = 8


CROSSINGS = ("rising_crossing", "falling_crossing")
"""The events at which y in rotating axes passes zero, as users name them."""


def is_node(ending: Any) -> Any:
    return (ending == Ending.ASCENDING_NODE) | (ending == Ending.DESCENDING_NODE)


def is_crossing(ending: Any) -> Any:
    return (ending == Ending.RISING_CROSSING) | (ending == Ending.FALLING_CROSSING)


class Measured(NamedTuple):
    """The values of all goal functions, or of a target's rows, at some states, which are on the last axis.

    Attributes:
        jacobian, rates: H, and the derivative by time at a fixed state; None unless asked for.
        b_plane: The status of the B-plane.
        climb: The rate of the geodetic altitude.
    """

    values: Float[Array, "rows samples"]
    jacobian: Float[Array, "rows 6 samples"] | None
    rates: Float[Array, "rows samples"] | None
    b_plane: Int[Array, " samples"]
    climb: Float[Array, " samples"]

    def rows(self, index: Array) -> "Measured":
        values, slopes, rates = jax.tree.map(lambda rows: rows[index], self[:3])
        return self._replace(values=values, jacobian=slopes, rates=rates)


class Expansion(NamedTuple):
    """All goal functions to first order about a `state` at a `time`."""

    time: Array
    state: Array
    rows: Measured

    def at(self, t: Array, x: Array, index: Array) -> Measured:
        rows = self.rows.rows(index)
        assert rows.jacobian is not None
        change = apply(rows.jacobian, x - self.state) + rows.rates * (t - self.time)
        return rows._replace(values=rows.values + change)


@record
class GoalFunctions:
    """Every quantity that a kind of target can ask for, followed by the user's `functions`.

    `aim` is the wanted direction of the outgoing asymptote. Geodetic coordinates are in the axes of the
    `orientation`, whose times count from `epoch`, or else about z. The rest are in inertial axes or, if
    `on_equator`, in those of the body's equator of date. With `rotating` axes, the state in those is
    measured too.
    """

    mu: Scalar
    pole: Vector
    radius: Scalar
    flattening: Scalar
    aim: Vector
    functions: tuple[Callable[[Scalar, State], Array], ...]
    has_flyby: bool = field(metadata=STATIC)
    has_orbit: bool = field(metadata=STATIC)
    orientation: Orientation | None = None
    epoch: Any = None
    on_equator: bool = field(metadata=STATIC, default=False)
    rotating: Synodic | None = None

    @property
    def names(self) -> list[str]:
        """The quantity that each row belongs to, without the functions."""
        return _names(self.has_flyby, self.has_orbit, self.rotating is not None)

    def rows(self, *names: str) -> np.ndarray:
        """The rows of some quantities, in the order given."""
        return np.array(
            [row for name in names for row, of_row in enumerate(self.names) if of_row == name], int
        )

    def measure(self, t: Array, x: Array, slopes: bool) -> Measured:
        width = _WITH_SLOPES if slopes else CPU_CHUNK
        measure = _reversible if is_traced((self, t, x)) else _measure
        return each_sample(measure, (self, slopes), t, x, width=width, title="the goals")

    def axes(self, t: Array) -> Float[Array, "3 3 samples"]:
        """The axes of the goals at some times, as rows."""
        if not self.on_equator:
            return xp.eye(3)[..., None]
        return each_sample(_equator, self, t, width=_WITH_SLOPES, title="the body's axes")

    def fixed_axes(self, t: Scalar) -> Float[Array, "3 3"]:
        """The axes of the geodetic coordinates at `t`, as rows. Call it within a program."""
        return jnp.eye(3) if self.orientation is None else self.orientation.matrix(self.epoch, t)


@record
class Constraints:
    """The rows of a `Target`: an `index` into its `goal_functions`, and columns of what each row should be.

    `scales` are the rows' natural sizes. `departs` says that a goal concerns the outgoing asymptote,
    `escapes` that one needs the incoming one, and `on_axes` that one needs T and R. `floor` is the
    altitude of an entry. If any row is a range, `limits` are the least and the most by which each may
    exceed what is wanted. On a linear model the `expansion` replaces those functions. `polar`
    are the rows of a periapsis and its clock angle, if both are fixed.
    """

    goal_functions: GoalFunctions
    index: Int[Array, " rows"]
    wraps: Bool[Array, "rows 1"]
    wanted: Float[Array, "rows 1"]
    scales: Float[Array, "rows 1"]
    tolerances: Float[Array, "rows 1"]
    departs: Bool[Array, ""]
    escapes: Bool[Array, ""]
    on_axes: Bool[Array, ""]
    ending: Int[Array, ""]
    end_time: Scalar
    floor: Scalar
    body: str | None = field(metadata=STATIC)
    limits: Float[Array, "2 rows 1"] | None = None
    expansion: Expansion | None = None
    polar: tuple[int, int] | None = field(metadata=STATIC, default=None)

    @classmethod
    def of_event(
        cls, goal_functions: GoalFunctions, body: str | None, event: Any, floor: Any = 0.0
    ) -> "Constraints":
        """The one row that is zero at an event, which is an `Ending`."""
        entry, node = event == Ending.ENTRY, is_node(event)
        row = xp.where(node, goal_functions.rows("elevation"), goal_functions.rows("approach"))
        if goal_functions.has_orbit:
            row = xp.where(entry, goal_functions.rows("altitude"), row)
        if goal_functions.rotating is not None:
            row = xp.where(is_crossing(event), goal_functions.rows("rotating_y"), row)
        one, no, floor = xp.ones((1, 1)), xp.asarray(False), xp.where(entry, floor, 0.0)
        scale = xp.where(node, 1.0, 1e3) * one
        columns = one < 0, floor * one, scale, 1e-7 * scale
        return cls(
            goal_functions, row, *columns, no, no, no, xp.asarray(event, np.int32), 0 * floor, floor, body
        )

    def pick(self, measured: Measured) -> Measured:
        """This target's rows among those of all goal functions."""
        return measured.rows(self.index)

    def at(self, t: Array, x: Array, slopes: bool) -> Measured:
        """All goal functions at some states; on a linear model, to first order."""
        if self.expansion is None:
            return self.goal_functions.measure(t, x, slopes)
        return self.expansion.at(t, x, np.arange(len(self.expansion.rows.values)))

    def arrival(self) -> "Constraints":
        """The one row that is met at the entry or the crossing that is the ending, or else at periapsis."""
        event = xp.where(
            (self.ending == Ending.ENTRY) | is_crossing(self.ending), self.ending, Ending.PERIAPSIS
        )
        row = Constraints.of_event(self.goal_functions, self.body, event, self.floor)
        return dataclasses.replace(row, expansion=self.expansion)

    def aimed_at(self, b_plane: Float[Array, "3 1"]) -> "Constraints":
        """B·T, B·R and the time of periapsis in place of these goals, to 1 m and 1 ms."""
        rows, one, yes = self.goal_functions.rows(*B_PLANE), xp.ones((3, 1)), xp.asarray(True)
        size = detach(xp.maximum(xp.hypot(b_plane[0, 0], b_plane[1, 0]), self.goal_functions.radius))
        scales = xp.stack([size, size, xp.sqrt(size**3 / detach(self.goal_functions.mu))])[:, None]
        end = xp.asarray(Ending.FIXED, np.int32), b_plane[2, 0], self.floor, self.body
        return Constraints(
            self.goal_functions, rows, one < 0, b_plane, scales, 1e-3 * one, ~yes, yes, yes, *end
        )

    def biased(self, aim: Float[Array, "2"]) -> "Constraints":
        """The same goals with another B·T and B·R."""
        is_row = self.index[:, None] == self.goal_functions.rows("b_dot_t", "b_dot_r")
        wanted = xp.where(is_row.any(axis=1), xp.sum(is_row * aim, axis=1), self.wanted[:, 0])
        return dataclasses.replace(self, wanted=wanted[:, None])

    def linearised(self, t: Array, x: Array) -> "Constraints":
        """The same rows to first order about one state."""
        expansion = Expansion(t, x, self.goal_functions.measure(t, x, True))
        values = self.pick(expansion.rows).values
        # An angle that is linear in the state does not go round.
        unwrapped = xp.where(self.wraps, values - self.residual(values), self.wanted)
        return dataclasses.replace(self, expansion=expansion, wanted=unwrapped, wraps=self.wraps & False)

    def straightened(self, rows: Measured) -> Measured:
        """`rows` with the `polar` pair made Cartesian, along and across the wanted direction of B.

        Near the aim point that changes nothing. Far from it they are still nearly linear in the burns.
        """
        if self.polar is None or self.expansion is not None:
            return rows
        height, angle = self.polar
        r, wanted = rows.values[height], self.wanted[height]
        cos, sin = (function(rows.values[angle] - self.wanted[angle]) for function in (xp.cos, xp.sin))

        def with_pair(rows: Array, along: Array, across: Array) -> Array:
            return xp.stack([{height: along, angle: across}.get(k, row) for k, row in enumerate(rows)])

        def turned(d: Array) -> Array:
            return with_pair(
                d, cos * d[height] - r * sin * d[angle], (sin * d[height] + r * cos * d[angle]) / wanted
            )

        values = with_pair(rows.values, r * cos, self.wanted[angle] + r * sin / wanted)
        slopes, rates = jax.tree.map(turned, rows[1:3])
        return rows._replace(values=values, jacobian=slopes, rates=rates)

    def residual(self, values: Array, straightened: bool = False) -> Array:
        """Achieved minus wanted, with angles wrapped unless they are `straightened`."""
        residual, wraps = values - self.wanted, self.wraps
        if straightened and self.polar:
            wraps = wraps & (np.arange(len(wraps)) != self.polar[1])[:, None]
        return xp.where(wraps, wrap(residual), residual) if maybe(wraps) else residual

    def difference(self, values: Array) -> Array:
        """The `residual`, or as much of it as lies beyond a range."""
        residual = self.residual(values)
        return residual if self.limits is None else residual - xp.clip(residual, *self.limits)

    def wrong_way(self, rate: Array) -> Int[Array, " samples"]:
        """EVENT_NOT_FOUND unless an event's row crosses zero as it should, at `rate` scales a time scale."""
        rises = (self.ending == Ending.APOAPSIS) | (self.ending == Ending.ASCENDING_NODE)
        rises |= self.ending == Ending.RISING_CROSSING
        return first_failure((~(xp.where(rises, rate, -rate) > _LEAST_RATE), Status.EVENT_NOT_FOUND))

    def undefined(self, measured: Measured) -> Int[Array, " samples"]:
        """Why the rows have no value, or OK."""
        matters = self.escapes & (self.on_axes | (measured.b_plane != Status.ASYMPTOTE_AT_POLE))
        return first_failure((matters, measured.b_plane))

    def violation(self, x: Array, measured: Measured, lowest: Array, dip: Any) -> Int[Array, " samples"]:
        """Why a flight that ends at `x` is no answer even if it meets the rows, or OK.

        `measured` holds all goal functions. `dip` is how far the last coast sinks below both of its ends.
        """
        r, v, body = x[:3], x[3:], self.goal_functions
        elsewhere = self._at_apoapsis(r, measured) | self._at_other_crossing(measured)
        if not body.has_orbit:
            return first_failure((lowest < 0, Status.IMPACT), (elsewhere, Status.EVENT_NOT_FOUND))
        entry = self.ending == Ending.ENTRY
        altitude, periapsis = measured.values[body.rows("altitude", "periapsis_radius")]
        # `lowest` and `dip` are taken from a sphere, which stands above the ellipsoid at the poles.
        bulge = altitude - (norm(r) - body.radius)
        came_down_before = dip > body.radius * (0.05 * body.flattening + 1e-5)
        return first_failure(
            (self.departs & (dot(v, v) * norm(r) <= 2 * body.mu), Status.BOUND_ORBIT),
            (entry & ((measured.climb > 1e-5 * norm(v)) | came_down_before), Status.NO_ENTRY),
            (lowest < xp.where(entry, -bulge - 1e-6 * body.radius, 0.0), Status.IMPACT),
            (self.departs & (dot(r, v) < 0) & (periapsis < body.radius), Status.IMPACT),
            (elsewhere, Status.EVENT_NOT_FOUND),
        )

    def _at_other_crossing(self, measured: Measured) -> Array | bool:
        """Whether a flight that should end at a crossing passes the plane the other way."""
        if self.goal_functions.rotating is None:
            return False
        rises = measured.values[self.goal_functions.rows("rotating_vy")[0]] > 0
        return is_crossing(self.ending) & (rises != (self.ending == Ending.RISING_CROSSING))

    def _at_apoapsis(self, r: Array, measured: Measured) -> Array:
        """Whether a flight that should end at a stated periapsis ends at its conic's other apsis.

        An orbit about a planet has such apsides about the Sun, which meet the rows without an escape.
        """
        rows = self.goal_functions.rows("periapsis_radius", "periapsis_altitude")
        stated = (self.ending == Ending.PERIAPSIS) & xp.any(self.index[:, None] == rows)
        return stated & (norm(r) > _OTHER_APSIS * measured.values[rows[0]]) if maybe(stated) else stated


@functools.cache
def _names(has_flyby: bool, has_orbit: bool, has_rotating: bool) -> list[str]:
    wanted = {Group.APSIS: True, Group.FLYBY: has_flyby, Group.ORBIT: has_orbit, Group.GROUND: has_orbit}
    wanted[Group.ROTATING] = has_rotating
    return [name for name, kind in quantities.KINDS.items() if wanted[kind.group] for _ in kind.rows]


def _equator(goal_functions: GoalFunctions, t: Scalar) -> Array:
    assert goal_functions.orientation is not None
    return goal_functions.orientation.equator(goal_functions.epoch, t)


def _reversible(shared: tuple[GoalFunctions, bool], t: Scalar, x: State) -> Measured:
    """Some rows have no derivative, as the node of an equatorial orbit, and a target picks only others."""

    def measure() -> Measured:
        # Under `vmap`, JAX needs a constant result of a custom derivative to be mapped like the others.
        return jax.tree.map(
            lambda leaf: jnp.where(False, x[0].astype(leaf.dtype), leaf), _measure(freeze(shared), t, x)
        )

    return by_forward_mode(measure, finite=True)


class _View(NamedTuple):
    """A state in other axes, and its derivatives by the inertial state and by the time."""

    state: State
    by_state: Float[Array, "6 6"]
    by_time: State


def _in_axes(axes: Callable[[Scalar], Array], t: Scalar, x: State) -> _View:
    """The velocity stays the inertial one."""
    turn, spin = (jnp.kron(jnp.eye(2), matrix) for matrix in jax.jvp(axes, (t,), (jnp.ones(()),)))
    return _View(apply(turn, x), turn, apply(spin, x))


def _in_frame(frame: Synodic, date: Scalar, x: State) -> _View:
    state, by_time = jax.jvp(lambda date: frame.to_rotating(date, x), (date,), (jnp.ones(()),))
    return _View(state, jax.jacfwd(frame.to_rotating, 1)(date, x), by_time)


def _measure(shared: tuple[GoalFunctions, bool], t: Scalar, x: State) -> Measured:
    body, with_slopes = shared
    found: dict[str, tuple[Array, Array, Array]] = {}

    shape = TargetBody(body.mu, body.pole, body.radius, body.flattening, body.aim)

    def add(groups: list[Group], view: _View | None) -> State:
        """Enter some groups of quantities of the state in a `view`, with inertial slopes and their rates."""
        seen = x if view is None else view.state
        measured = ChainMap(*(quantities.measure(group, t, seen, shape) for group in groups))
        for name, (value, slope) in measured.items():
            slope = slope.reshape(-1, 6)
            rate = jnp.full(len(slope), float(name == "periapsis_time"))
            if view is not None:
                slope, rate = matmul(slope, view.by_state), rate + apply(slope, view.by_time)
            found[name] = jnp.ravel(value), slope, rate
        return seen

    osculating = [Group.APSIS] + [Group.FLYBY] * body.has_flyby + [Group.ORBIT] * body.has_orbit
    in_axes = add(osculating, _in_axes(functools.partial(_equator, body), t, x) if body.on_equator else None)
    status = (
        bplane.geometry(in_axes, body.mu, pole=body.pole).status if body.has_flyby else jnp.int32(Status.OK)
    )
    climb = jnp.zeros(())
    if body.has_orbit:
        add([Group.GROUND], _in_axes(body.fixed_axes, t, x) if body.orientation else None)
        climb = dot(found["altitude"][1][0], x[3:])
    if body.rotating is not None:
        add([Group.ROTATING], _in_frame(body.rotating, body.epoch + t, x))
    parts = [found[name] for name in dict.fromkeys(body.names)]
    for function in body.functions:
        by_time, by_state = jax.jacfwd(function, (0, 1))(t, x)
        parts.append((jnp.ravel(function(t, x)), by_state.reshape(-1, 6), by_time.ravel()))
    values, slopes, rates = map(jnp.concatenate, zip(*parts, strict=True))
    measured = Measured(values, slopes, rates, status, climb)
    return measured if with_slopes else measured._replace(jacobian=None, rates=None)
