"""What the burns must achieve."""

import difflib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from gltgjax.core.arrays import as_float, as_shape
from gltgjax.core.autodiff import detach
from gltgjax.core.backend import Array, xp
from gltgjax.core.checks import known, not_negative, positive
from gltgjax.core.programs import host_or_jit, to_device
from gltgjax.core.vectors import Scalar, State, Vector, direction
from gltgjax.environment import bodies
from gltgjax.targeting import formulation
from gltgjax.targeting.constraints import Catalogue, Constraints, Ending, Measured
from gltgjax.targeting.quantities import FLYBY, KINDS, ORBIT
from gltgjax.targeting.validation import refuse_contradictions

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
    posed: formulation.Posed = eqx.field(static=True)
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
            {name: value for name, value in goals.items() if value is not None}, formulation.GOALS
        )
        if not (self.goals or named):
            raise ValueError("a target needs at least one goal or function")
        _refuse_unknown(tolerances, [*self.goals, *named], "tolerances")
        self.mu, self.pole = positive(mu, "mu"), as_shape(pole, (3,), "pole")
        self.at = None if at is None else not_negative(at, "at")
        if (axis := known(self.pole)) is not None and not (np.isfinite(axis).all() and axis.any()):
            raise ValueError(f"pole must be a finite vector other than zero, not {axis.tolist()}")
        other = body is not None and radius is not None and not bodies.built_in(body)  # of a user's kernel
        shape = bodies.Body(str(body or ""), 0, 0.0, 0.0) if body is None or other else bodies.body(body)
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
        self.posed = formulation.pose(values, gravity) + closing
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
    def at_periapsis(self) -> bool:
        """Whether a flight ends at its closest approach."""
        return self.ending == "periapsis" or (self.at is None and "periapsis_time" in self.goals)

    @property
    def is_flyby(self) -> bool:
        """Whether flights have a B-plane to show."""
        return self.at_periapsis or bool(self.goals.keys() & formulation.B_PLANE_GOALS)

    @property
    def wanted(self) -> Float[Array, " rows"]:
        """The value that each row should take."""
        return to_device(self.constraints().wanted[:, 0])

    def values(self, t: ArrayLike, x: ArrayLike) -> Float[Array, " rows"]:
        """The rows at the state `x` about the target body, `t` seconds after `t0`."""
        return self._at(t, x)[0]

    def jacobian(self, t: ArrayLike, x: ArrayLike) -> Float[Array, "rows 6"]:
        """H, the hand-derived derivative of `values` with respect to `x`."""
        return self._at(t, x)[1]

    def miss(self, t: ArrayLike, x: ArrayLike) -> Float[Array, " rows"]:
        """Achieved minus wanted, in tolerances and with angles wrapped: met if all are within ±1."""
        return self._at(t, x)[2]

    def achieved(self, t: ArrayLike, x: ArrayLike) -> dict[str, Array]:
        """The value at `x` of each goal as it was stated."""
        return self._at(t, x)[3]

    def _at(self, t: ArrayLike, x: ArrayLike) -> tuple[Any, ...]:
        return to_device(_evaluated(self, as_shape(t, (), "t"), as_shape(x, (6,), "x")))

    def replace(self, **goals: Any) -> "Target":
        """The same target with other values, traced or not, for some of its goals or for `at`.

        The rows and their tolerances stay as they are, and contradictions are not looked for.
        """
        new = _checked(goals, [*self.goals, *([] if self.at is None else ["at"])])
        target = eqx.tree_at(lambda target: target.at, self, new.pop("at")) if "at" in new else self
        return eqx.tree_at(lambda target: target.goals, target, self.goals | new)

    @host_or_jit
    def constraints(self) -> Constraints:
        """The rows as data, for the corrector."""
        names, goals = [name for name, _ in self.posed], self.goals
        aim = detach(direction(goals["rla"], goals["dla"])) if "asymptote" in names else xp.zeros(3)
        body = self.mu, self.pole, self.radius, self.flattening
        catalogue = Catalogue(*body, aim, self.functions, self.is_flyby, bool(ORBIT.keys() & names))
        picked = catalogue.rows(*names)
        own = len(self.rows) - len(picked)
        wanted = [xp.ravel(formulation.wanted(name, goals, self.mu)) for name in names]
        return Constraints(
            catalogue=catalogue,
            index=xp.asarray([*picked, *len(catalogue.names) + np.arange(own)]),
            wraps=xp.asarray([KINDS[catalogue.names[row]].wraps for row in picked] + [False] * own)[:, None],
            wanted=xp.concatenate([*wanted, xp.zeros(own)])[:, None],
            scales=detach(self.scales)[:, None],
            tolerances=detach(self.tolerances)[:, None],
            departs=xp.asarray(bool(goals.keys() & {"rla", "dla"})),
            escapes=xp.asarray(bool(FLYBY.keys() & names)),
            on_axes=xp.asarray(bool(goals.keys() & {"b_dot_t", "b_dot_r", "b_angle"})),
            ending=xp.asarray(Ending[self.ending.upper()], np.int32),
            end_time=xp.zeros(()) if self.end_time is None else self.end_time,
            floor=goals["altitude"] if self.ending == "entry" else xp.zeros(()),
            body=self.body,
        )


def as_stated(target: Target, catalogue: Catalogue, measured: Measured) -> dict[str, Array]:
    """The value of each goal as it was stated, from the whole catalogue; samples last."""
    rows = {name: measured.values[catalogue.rows(name)] for name in target.goals}
    return {name: own if name in formulation.VECTOR_GOALS else own[0] for name, own in rows.items()}


@host_or_jit
def _evaluated(target: Target, t: Scalar, x: State) -> tuple[Any, ...]:
    """The values, their Jacobian, the miss and the goals as achieved."""
    goals = target.constraints()
    measured = goals.catalogue.measure(t[None], x[:, None], True)
    values, slopes = goals.pick(measured)[:2]
    found = (
        values,
        slopes,
        goals.difference(values) / goals.tolerances,
        as_stated(target, goals.catalogue, measured),
    )
    return jax.tree.map(lambda leaf: leaf[..., 0], found)


def _refuse_unknown(names: Mapping[str, Any], allowed: Sequence[str], what: str) -> None:
    for name in names:
        if name not in allowed:
            close = difflib.get_close_matches(name, allowed, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"the choices are {', '.join(allowed)}"
            raise ValueError(f"{name!r} is not among the {what} of this target; {hint}")


def _checked(goals: Mapping[str, Any], allowed: Sequence[str]) -> dict[str, Array]:
    _refuse_unknown(goals, allowed, "goals")
    return {
        name: as_shape(v, (3,) if name in formulation.VECTOR_GOALS else (), name) for name, v in goals.items()
    }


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
    at_periapsis = goals.keys() & formulation.B_PLANE_GOALS or (other_body and "periapsis_radius" in goals)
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
    if target.body:  # or the tolerances about another spacecraft would be below the rounding of its orbit
        size, speed = xp.maximum(size, 10.0), xp.maximum(speed, 1e-3)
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
