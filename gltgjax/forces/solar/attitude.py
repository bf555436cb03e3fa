"""Which way the body points: the matrix M of Nguyen's eq 3, from inertial to body axes."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gltgjax.core.arrays import as_float, as_shape
from gltgjax.core.checks import direction, known
from gltgjax.core.vectors import Scalar, State, Vector, product
from gltgjax.environment.bodies import OBLIQUITY, identify
from gltgjax.forces.solar.triad import Matrix, triad, triad_derivative

MatrixSlope = Float[Array, "3 3 6"]

ECLIPTIC_POLE = (0.0, -float(np.sin(OBLIQUITY)), float(np.cos(OBLIQUITY)))


class Situation(NamedTuple):
    """The time, the state about the attitude's body, and the vector from the spacecraft to the Sun."""

    t: Scalar
    x: State
    to_sun: Vector


class Attitude(eqx.Module):
    """A law for M. `Attitude.nadir`, `inertial`, `sun_pointing` and `of` make one."""

    @abc.abstractmethod
    def matrix(self, now: Situation) -> Matrix:
        """M, whose rows are the body axes."""

    @abc.abstractmethod
    def derivative(self, now: Situation) -> MatrixSlope:
        """The derivative of M with respect to the state."""

    @staticmethod
    def nadir(
        body: str | int | None = None, *, down: Any = (0, 0, 1), forward: Any = (1, 0, 0)
    ) -> "Attitude":
        """The body vector `down` points at `body`, and `forward` as nearly as it can along the velocity.

        The defaults give the paper's frame, whose y axis is −r × v. `body` is the ephemeris's
        centre unless given, and stays the same when the centre changes. In radial motion the
        inertial z axis stands in for the velocity, or the x axis within 45° of ±z.
        """
        return Nadir(_mounting(down, forward, "down", "forward"), _name(body))

    @staticmethod
    def inertial(inertial_to_body: ArrayLike | None = None) -> "Attitude":
        """A constant rotation, whose rows are the body axes; by default those of the ephemeris."""
        matrix = (
            jnp.eye(3) if inertial_to_body is None else as_shape(inertial_to_body, (3, 3), "inertial_to_body")
        )
        rows = known(matrix)
        if rows is None:
            return Inertial(matrix)
        if not (np.all(np.abs(rows) < 2) and np.allclose(rows @ rows.T, np.eye(3), rtol=0, atol=2e-3)):
            raise ValueError(
                f"the rows of inertial_to_body must be perpendicular unit vectors: {rows.tolist()}"
            )
        if np.linalg.det(rows) < 0:
            raise ValueError(f"inertial_to_body is a reflection, with left-handed rows: {rows.tolist()}")
        left, _, right = np.linalg.svd(rows)  # the nearest rotation to one typed with few digits
        return Inertial(as_float(left @ right))

    @staticmethod
    def sun_pointing(
        *, sunward: Any = (0, 0, 1), up: Any = (0, 1, 0), pole: Any = ECLIPTIC_POLE
    ) -> "Attitude":
        """The body vector `sunward` points at the Sun, and `up` as nearly as it can at the inertial `pole`.

        `pole` is the north pole of the ecliptic unless given.
        """
        return SunPointing(_mounting(sunward, up, "sunward", "up"), direction(pole, "pole"))

    @staticmethod
    def of(
        function: Callable[[Scalar, State, Vector], ArrayLike], body: str | int | None = None
    ) -> "Attitude":
        """Your own `function(t, x, to_sun)`, written in JAX, which returns the rotation M.

        `t` is in TDB seconds past J2000, `x` is about `body` (the ephemeris's centre unless given),
        and `to_sun` runs from the spacecraft to the Sun. It should be smooth. Make it a pytree
        (`jax.tree_util.Partial` or an equinox module) to change its numbers without recompiling.
        """
        is_plain = jax.tree_util.all_leaves([function])
        return Steered(jax.tree_util.Partial(function) if is_plain else function, _name(body))


class Inertial(Attitude):
    inertial_to_body: Matrix

    def matrix(self, now: Situation) -> Matrix:
        return self.inertial_to_body

    def derivative(self, now: Situation) -> MatrixSlope:
        return jnp.zeros((3, 3, 6))


class Nadir(Attitude):
    mounting: Matrix
    body: str | int | None = eqx.field(static=True)

    def matrix(self, now: Situation) -> Matrix:
        return product(self.mounting, jnp.stack(triad(-now.x[:3], now.x[3:])))

    def derivative(self, now: Situation) -> MatrixSlope:
        slopes = triad_derivative(-now.x[:3], now.x[3:], -jnp.eye(3, 6), jnp.eye(3, 6, 3))
        return product(self.mounting, jnp.stack(slopes))


class SunPointing(Attitude):
    mounting: Matrix
    pole: Vector

    def matrix(self, now: Situation) -> Matrix:
        return product(self.mounting, jnp.stack(triad(now.to_sun, self.pole)))

    def derivative(self, now: Situation) -> MatrixSlope:
        slopes = triad_derivative(now.to_sun, self.pole, -jnp.eye(3, 6), jnp.zeros((3, 6)))
        return product(self.mounting, jnp.stack(slopes))


class Steered(Attitude):
    function: Callable[[Scalar, State, Vector], ArrayLike]
    body: str | int | None = eqx.field(static=True)

    def matrix(self, now: Situation) -> Matrix:
        return as_shape(self.function(*now), (3, 3), "the result of the attitude function")

    def derivative(self, now: Situation) -> MatrixSlope:
        return jax.jacfwd(lambda dx: self.matrix(Situation(now.t, now.x + dx, now.to_sun - dx[:3])))(
            jnp.zeros(6)
        )


def _mounting(first: Any, second: Any, *names: str) -> Matrix:
    """The matrix whose columns are the triad of two body vectors."""
    first, second = direction(first, names[0]), direction(second, names[1])
    one, other = known(first), known(second)
    if one is not None and other is not None and np.linalg.norm(np.cross(one, other)) < 1e-9:
        raise ValueError(f"{names[0]} and {names[1]} must not be parallel, but both lie along {one.tolist()}")
    return _triad_columns(first, second)


@jax.jit
def _triad_columns(first: Vector, second: Vector) -> Matrix:
    return jnp.stack(triad(first, second), axis=1)


def _name(name: str | int | None) -> str | int | None:
    return None if name is None else identify(name)
