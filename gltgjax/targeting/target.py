"""What the burns must achieve."""

import difflib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gltgjax.core.arrays import as_float, as_shape
from gltgjax.core.vectors import Scalar, State, Vector, direction
from gltgjax.environment import bodies
from gltgjax.forces.checks import known, not_negative, positive
from gltgjax.targeting import posing, quantities
from gltgjax.targeting.constraints import Constraints, Ending, catalogue
from gltgjax.targeting.contradictions import refuse_contradictions
from gltgjax.targeting.quantities import FLYBY, KINDS, ORBIT

Function = Callable[[Scalar, State], Array]

_B_PLANE_TOLERANCE = 1e-3  # km or s


class Row(NamedTuple):
    """The name of a row of `Target.values`, and its unit, which is empty for a pure number."""

    name: str
    unit: str


class Target(eqx.Module):
    """Goals for the osculating state about a body of gravitational parameter `mu`.

    The goals, in any combination that an orbit can meet, are `r_vec`, `v_vec`, `r`, `v`, `gamma`,
    `h_vec`, `h`, `h_z`, `e_vec`, `e_z`, `c3`, `rla`, `dla`, `altitude`, the elements `a`, `e`, `i`,
    `node`, `argp`, and `b_dot_t`, `b_dot_r`, `periapsis_radius`, `b_angle`, `periapsis_time`.
    Units are km, km/s and rad; times are seconds after the problem's `t0`.

    They apply at `at`; failing that, at the first descent through `altitude`; at periapsis for a
    B-plane, or for `periapsis_radius` about a named body; and otherwise just after the last burn.

    Args:
        body: The target body, which an ephemeris in the force must hold. The centre unless given.
        pole: The reference vector of the B-plane. All else refers to the z axis.
        radius, flattening: The ellipsoid of `altitude`; those of `body` unless given.
        functions: JAX functions `f(t, x)` of one or more rows each, to be made zero. A mapping names them.
        tolerances: By the name of a goal or function, in its unit. The defaults are 1 m and 1 ms for
            a B-plane, and for the rest 1e-7 of the orbit's size, or 1 m if that is less.

    Attributes:
        rows: The name and unit of each row: the goals, recast as a well-posed set.
        ending: "burn", "fixed", "entry" or "periapsis"; the last two leave the end time free.
    """

    mu: Scalar
    at: Scalar | None
    pole: Vector
    radius: Scalar
    flattening: Scalar
    goals: dict[str, Array]
    functions: tuple[Function, ...]
    scales: Float[Array, " rows"]
    tolerances: Float[Array, " rows"]
    body: str | None = eqx.field(static=True)
    ending: str = eqx.field(static=True)
    posed: posing.Posed = eqx.field(static=True)
    rows: tuple[Row, ...] = eqx.field(static=True)

    def __init__(
        self,
        mu: ArrayLike,
        *,
        body: str | None = None,
        at: ArrayLike | None = None,
        pole: Any = (0.0, 0.0, 1.0),
        radius: ArrayLike | None = None,
        flattening: ArrayLike | None = None,
        functions: Sequence[Function] | Mapping[str, Function] = (),
        tolerances: Mapping[str, ArrayLike] | None = None,
        **goals: Any,
    ) -> None:
        named, tolerances = _named(functions), dict(tolerances or {})
        self.goals = _checked(
            {name: value for name, value in goals.items() if value is not None}, posing.GOALS
        )
        if not (self.goals or named):
            raise ValueError("a target needs at least one goal or function")
        _refuse_unknown(tolerances, [*self.goals, *named], "tolerances")
        self.mu, self.pole = positive(mu, "mu"), as_shape(pole, (3,), "pole")
        self.at = None if at is None else not_negative(at, "at")
        if (axis := known(self.pole)) is not None and not (np.isfinite(axis).all() and axis.any()):
            raise ValueError(f"pole must be a finite vector other than zero, not {axis.tolist()}")
        shape = bodies.Body("", 0, 0.0, 0.0) if body is None else bodies.body(body)
        self.body = shape.name or None
        if "altitude" in self.goals and radius is None and body is None:
            raise ValueError("altitude needs the radius of the body: give `radius` or `body`")
        self.radius = not_negative(shape.radius if radius is None else radius, "radius")
        self.flattening = not_negative(shape.flattening if flattening is None else flattening, "flattening")
        self.functions = tuple(named.values())

        values, gravity = {name: known(value) for name, value in self.goals.items()}, known(self.mu)
        if gravity is not None:
            refuse_contradictions(
                {name: v for name, v in values.items() if v is not None}, gravity, tolerances
            )
        self.ending = _ending(values, self.at is not None, self.body is not None)
        closing = (("approach", ()),) if self.ending == "periapsis" else ()
        self.posed = posing.pose(values, gravity) + closing
        given = {name: positive(value, f"the tolerance of {name}") for name, value in tolerances.items()}
        self.rows, self.scales, self.tolerances = _measured(self, named, given)

    @property
    def end_time(self) -> Scalar | None:
        """When the goals apply, if the ending is "fixed"."""
        if self.ending != "fixed":
            return None
        return self.goals["periapsis_time"] if self.at is None else self.at

    @property
    def free_end(self) -> bool:
        """Whether the end time is one more control, held by the altitude or time-to-periapsis row."""
        return self.ending in ("entry", "periapsis")

    @property
    def wanted(self) -> Float[Array, " rows"]:
        """The value that each row should take."""
        values = [jnp.ravel(posing.wanted(name, self.goals, self.mu)) for name, _ in self.posed]
        return jnp.concatenate([*values, jnp.zeros(len(self.rows) - sum(map(len, values)))])

    def values(self, t: ArrayLike, x: ArrayLike) -> Float[Array, " rows"]:
        """The rows at the state `x` about the target body, `t` seconds after `t0`."""
        return self.constraints().linearised(as_float(t), as_shape(x, (6,), "x"))[0][: len(self.rows)]

    def jacobian(self, t: ArrayLike, x: ArrayLike) -> Float[Array, "rows 6"]:
        """H, the hand-derived derivative of `values` with respect to `x`."""
        return self.constraints().linearised(as_float(t), as_shape(x, (6,), "x"))[1][: len(self.rows)]

    def miss(self, t: ArrayLike, x: ArrayLike) -> Float[Array, " rows"]:
        """Achieved minus wanted, in tolerances and with angles wrapped: met if all are within ±1."""
        goals = self.constraints()
        values = goals.linearised(as_float(t), as_shape(x, (6,), "x"))[0]
        return (goals.difference(values) / goals.tolerances)[: len(self.rows)]

    def achieved(self, t: ArrayLike, x: ArrayLike) -> dict[str, Array]:
        """The value at `x` of each goal as it was stated."""
        x = as_shape(x, (6,), "x")
        found = quantities.apsis(x, self.mu)
        if self.goals.keys() & FLYBY.keys():
            found |= quantities.flyby(as_float(t), x, self.mu, self.pole)
        if self.goals.keys() & ORBIT.keys():
            found |= quantities.orbit(x, self.mu, self.radius, self.flattening, jnp.zeros(3))
        return {name: found[name].value for name in self.goals}

    def replace(self, **goals: Any) -> "Target":
        """The same target with other values, traced or not, for some of its goals or for `at`.

        The rows and their tolerances stay as they are, and contradictions are not looked for.
        """
        new = _checked(goals, [*self.goals, *([] if self.at is None else ["at"])])
        target = eqx.tree_at(lambda target: target.at, self, new.pop("at")) if "at" in new else self
        return eqx.tree_at(lambda target: target.goals, target, self.goals | new)

    @eqx.filter_jit
    def constraints(self) -> Constraints:
        """The rows as data, for the loop."""
        names = [name for name, _ in self.posed]
        has_flyby, has_orbit = bool(FLYBY.keys() & names), bool(ORBIT.keys() & names)
        offered = [
            (name, kind.wraps) for name, kind in catalogue(has_flyby, has_orbit).items() for _ in kind.rows
        ]
        picked = [row for name in names for row, (other, _) in enumerate(offered) if other == name]
        own = len(self.rows) - len(picked)
        padding = -len(self.rows) % (6 if has_orbit else 3)
        aimed = "asymptote" in names
        return Constraints(
            index=jnp.array([*picked, *range(len(offered), len(offered) + own), *[0] * padding]),
            used=jnp.arange(len(self.rows) + padding) < len(self.rows),
            wraps=jnp.array([offered[row][1] for row in picked] + [False] * (own + padding)),
            wanted=jnp.pad(self.wanted, (0, padding)),
            scales=jnp.pad(jax.lax.stop_gradient(self.scales), (0, padding), constant_values=1.0),
            tolerances=jnp.pad(jax.lax.stop_gradient(self.tolerances), (0, padding), constant_values=1.0),
            mu=self.mu,
            pole=self.pole,
            radius=self.radius,
            flattening=self.flattening,
            aim=jax.lax.stop_gradient(
                direction(self.goals["rla"], self.goals["dla"]) if aimed else jnp.zeros(3)
            ),
            departs=jnp.array(bool(self.goals.keys() & {"rla", "dla"})),
            on_axes=jnp.array(bool(self.goals.keys() & {"b_dot_t", "b_dot_r", "b_angle"})),
            ending=jnp.int32(Ending[self.ending.upper()]),
            end_time=jnp.zeros(()) if self.end_time is None else self.end_time,
            functions=self.functions,
            body=self.body,
            has_flyby=has_flyby,
            has_orbit=has_orbit,
            timed=has_flyby and self.ending == "fixed",
        )


def _refuse_unknown(names: Mapping[str, Any], allowed: Sequence[str], what: str) -> None:
    for name in names:
        if name not in allowed:
            close = difflib.get_close_matches(name, allowed, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"the choices are {', '.join(allowed)}"
            raise ValueError(f"{name!r} is not among the {what} of this target; {hint}")


def _checked(goals: Mapping[str, Any], allowed: Sequence[str]) -> dict[str, Array]:
    _refuse_unknown(goals, allowed, "goals")
    return {name: as_shape(v, (3,) if name in posing.VECTOR_GOALS else (), name) for name, v in goals.items()}


def _named(functions: Sequence[Function] | Mapping[str, Function]) -> dict[str, Function]:
    """The functions by name, each as a pytree so that a target can pass through `jax.jit`."""
    if not isinstance(functions, Mapping):
        functions = {f"function{number}": function for number, function in enumerate(functions, 1)}
    bare = {name for name, function in functions.items() if jax.tree_util.all_leaves([function])}
    return {name: jax.tree_util.Partial(f) if name in bare else f for name, f in functions.items()}


def _ending(goals: Mapping[str, np.ndarray | None], timed: bool, other_body: bool) -> str:
    if timed:
        return "fixed"
    if "altitude" in goals:
        if (gamma := goals.get("gamma")) is not None and gamma > 0:
            raise ValueError(
                f"the goals altitude and gamma = {gamma} are contradictory: at a descent gamma is negative; "
                "to be climbing at that altitude, give `at`"
            )
        return "entry"
    if "periapsis_time" in goals:
        return "fixed"
    at_periapsis = goals.keys() & posing.B_PLANE_GOALS or (other_body and "periapsis_radius" in goals)
    return "periapsis" if at_periapsis else "burn"


def _measured(
    target: Target, functions: Mapping[str, Function], given: Mapping[str, Array]
) -> tuple[tuple[Row, ...], Array, Array]:
    """The rows, with the natural size and the tolerance of each."""
    numbers = (target.goals, target.mu, target.radius, given)
    # NumPy where it will do, because each operation of eager JAX is compiled.
    xp: Any = jnp if any(known(leaf) is None for leaf in jax.tree.leaves(numbers)) else np
    goals, mu, radius, given = jax.tree.map(xp.asarray, numbers)
    size = _size(goals, mu, radius, xp)
    speed = xp.sqrt(mu / size)
    share = xp.clip(1e-3 / size, 1e-11, 1e-7)

    def natural(name: str) -> Any:
        return size ** KINDS[name].length * speed ** KINDS[name].speed

    rows, scales, tolerances = [], [], []
    for name, sources in target.posed:
        kind = KINDS[name]
        tolerance = share * natural(name)
        if name not in ORBIT and kind.length and (name in FLYBY or target.ending != "burn"):
            tolerance = _B_PLANE_TOLERANCE
        stated = [given[goal] / natural(goal) for goal in sources if goal in given]
        if stated:
            tolerance = xp.min(xp.asarray(stated)) * natural(name)
        rows += [Row(row, kind.unit) for row in kind.rows]
        scales += [natural(name)] * len(kind.rows)
        tolerances += [tolerance] * len(kind.rows)
    for name, function in functions.items():
        slopes = _function_scales(function, as_float(size), as_float(speed))
        rows += [Row(name if len(slopes) == 1 else f"{name}_{k}", "") for k in range(len(slopes))]
        scales += list(slopes)
        tolerances += [given.get(name, share * slope) for slope in slopes]
    return tuple(rows), as_float(scales), as_float(tolerances)


def _size(goals: Mapping[str, Any], mu: Any, radius: Any, xp: Any) -> Any:
    """A length typical of the target orbit."""
    body = xp.where(radius > 0, radius, xp.cbrt(1e6 * mu))  # failing a radius, an orbit of a radian in 1000 s
    for name in ("r", "r_vec", "periapsis_radius", "a"):
        if name in goals:
            return xp.sqrt(xp.sum(goals[name] ** 2))
    for name in ("h", "h_vec"):
        if name in goals:
            return xp.sum(goals[name] ** 2) / mu
    if "altitude" in goals:
        return body + xp.abs(goals["altitude"])
    if goals.keys() & {"b_dot_t", "b_dot_r"}:
        return xp.maximum(xp.hypot(goals.get("b_dot_t", 0.0), goals.get("b_dot_r", 0.0)), body)
    return mu / xp.maximum(xp.abs(goals["c3"]), 1e-3 * mu / body) if "c3" in goals else body


@eqx.filter_jit
def _function_scales(function: Function, size: Scalar, speed: Scalar) -> Array:
    """How much each row of a function changes over an orbit's size and speed, at some ordinary state."""
    units = jnp.repeat(jnp.stack([size, speed]), 3)
    x = units * jnp.array([0.7, 0.5, 0.4, -0.5, 0.8, 0.3])
    slopes = jnp.linalg.norm(jax.jacfwd(function, 1)(jnp.zeros(()), x).reshape(-1, 6) * units, axis=1)
    return jnp.where(jnp.isfinite(slopes) & (slopes > 0), slopes, 1.0)
