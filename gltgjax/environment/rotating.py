"""Axes that turn with two bodies."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from gltgjax.core.arrays import as_float, as_shape, replaced
from gltgjax.core.vectors import Scalar, State, Vector, cross, norm
from gltgjax.environment.ephemeris import Ephemeris


class Synodic(eqx.Module):
    """A view of states from the smaller of two bodies, in axes that turn with the pair.

    x points away from the larger body, and z along their angular momentum. Velocities are as seen from those
    axes. Lengths are not scaled. Times are TDB seconds past J2000.
    """

    @abc.abstractmethod
    def to_rotating(self, t: ArrayLike, x: ArrayLike) -> State:
        """The state `x`, which is in the axes and about the centre of integration, in these axes."""

    @abc.abstractmethod
    def to_inertial(self, t: ArrayLike, x: ArrayLike) -> State:
        """The inverse of `to_rotating`."""

    def about(self, center: str | int) -> "Synodic":
        """The same axes, for states about the body `center`."""
        raise ValueError(f"the three-body problem's states are about its barycentre, not about {center}")


class Corotating(Synodic):
    """For a force whose own axes turn with the pair, and have the smaller body at `origin`."""

    origin: Vector

    def to_rotating(self, t: ArrayLike, x: ArrayLike) -> State:
        return as_shape(x, (6,), "x") - jnp.pad(self.origin, (0, 3))

    def to_inertial(self, t: ArrayLike, x: ArrayLike) -> State:
        return as_shape(x, (6,), "x") + jnp.pad(self.origin, (0, 3))


class RotatingFrame(Synodic):
    """The axes that turn with two bodies of an ephemeris, with their origin in the smaller.

    x points away from the larger body, and z along the pair's angular momentum at that instant. Velocities
    are as seen from those axes. Lengths stay in km, so the larger body moves along x.

    Args:
        ephemeris: It holds both bodies. Inertial states are about its centre.
        larger, smaller: Their names. For the Sun and the Earth, "Earth-Moon Barycenter" is the usual smaller.

    Raises:
        ValueError: A body is not in the ephemeris, or the two are the same.
    """

    ephemeris: Ephemeris
    rows: tuple[int, int] = eqx.field(static=True)

    def __init__(self, ephemeris: Ephemeris, larger: str | int, smaller: str | int) -> None:
        self.ephemeris = ephemeris
        self.rows = ephemeris.index(larger), ephemeris.index(smaller)
        if self.rows[0] == self.rows[1]:
            raise ValueError(f"a rotating frame needs two bodies, not {larger} twice")

    def to_rotating(self, t: ArrayLike, x: ArrayLike) -> State:
        """An inertial state `x` (km, km/s) at the time `t` (TDB seconds past J2000), in these axes."""
        origin, axes, turning = self._motion(t)
        r, v = jnp.split(as_shape(x, (6,), "x") - origin, 2)
        return jnp.concatenate([axes @ r, axes @ v + turning @ r])

    def to_inertial(self, t: ArrayLike, x: ArrayLike) -> State:
        """A state `x` in the rotating axes at the time `t`, as an inertial one about the centre."""
        origin, axes, turning = self._motion(t)
        r, v = jnp.split(as_shape(x, (6,), "x"), 2)
        return origin + jnp.concatenate([r @ axes, v @ axes + r @ turning])

    def about(self, center: str | int) -> "RotatingFrame":
        """The same axes, for inertial states about `center`, which is another body of the ephemeris."""
        return replaced(self, ephemeris=self.ephemeris.about(center))

    def separation(self, t: ArrayLike) -> Scalar:
        """The distance (km) between the two bodies at the time `t`."""
        positions = self.ephemeris.positions(t)
        return norm(positions[self.rows[1]] - positions[self.rows[0]])

    def _motion(self, t: ArrayLike) -> tuple[State, Float[Array, "3 3"], Float[Array, "3 3"]]:
        """The smaller body's state, the axes as rows, and their rate."""

        def axes_at(dt: Scalar) -> tuple[Array, State]:
            states = self.ephemeris.states(t, dt)
            larger, smaller = states[self.rows[0]], states[self.rows[1]]
            r, v = jnp.split(smaller - larger, 2)
            outward, pole = r / norm(r), cross(r, v) / norm(cross(r, v))
            return jnp.stack([outward, cross(pole, outward), pole]), smaller

        axes, turning, origin = jax.jvp(axes_at, (as_float(0.0),), (as_float(1.0),), has_aux=True)
        return origin, axes, turning
