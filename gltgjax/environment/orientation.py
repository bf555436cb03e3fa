"""The axes of a body, under `jit` and differentiable in time."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gltgjax.core.arrays import as_shape
from gltgjax.core.text import FilePath
from gltgjax.environment import bodies
from gltgjax.environment.earth import Rotation
from gltgjax.environment.rotation import from_euler, rotation_table
from gltgjax.environment.series import Series, SeriesPiece, ordered_span


class Orientation(eqx.Module):
    """The axes of one body against those of DE440.

    Times are scalar TDB seconds past J2000, given as `t` plus an optional `dt` whose digits are kept.
    From a day or two outside the loaded span the answer is NaN. The body is data, so that one compiled
    program serves them all.
    """

    series: Series

    @classmethod
    def load(cls, body: str | int, t0: float, t1: float, *, path: FilePath | None = None) -> "Orientation":
        """Load the axes of a body for a span of time.

        The Earth's are the ITRF, the Moon's are the principal axes of DE421, and the other bodies follow
        the IAU's 2015 report (Archinal and others, 2018). The manual gives the span of each one's data.

        Args:
            body: A name or a NAIF id.
            t0, t1: The span, in TDB seconds past J2000.
            path: A binary PCK file of the Moon's principal axes, to use in place of DE421's.

        Returns:
            The orientation.

        Raises:
            ValueError: The body is unknown, or the file is damaged or does not cover the times.
        """
        name, (t0, t1) = bodies.body(body).name, ordered_span(t0, t1)
        if path is not None and name != "Moon":
            raise ValueError(f"only the Moon's axes can be read from a PCK file, not those of {name}")
        return _tabulated(rotation_table(name, t0, t1, path))

    def matrix(self, t: ArrayLike, dt: ArrayLike = 0.0) -> Float[Array, "3 3"]:
        """The matrix that turns inertial vectors into body-fixed ones, at `t` plus `dt`."""
        (x, y, z), angle, wobble = self._rotation(t, dt)
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        return wobble[:, :1] * (cos * x + sin * y) + wobble[:, 1:2] * (cos * y - sin * x) + wobble[:, 2:] * z

    def equator(self, t: ArrayLike, dt: ArrayLike = 0.0) -> Float[Array, "3 3"]:
        """The matrix that turns inertial vectors into the equator of date, at `t` plus `dt`.

        These axes do not spin. z is the pole and x is the equator's ascending node on that of the ICRF;
        for the Earth, x is the true equinox.
        """
        return self._rotation(t, dt).equator

    def _rotation(self, t: ArrayLike, dt: ArrayLike) -> Rotation:
        return Rotation.unpacked(self.series.evaluate(as_shape(t, (), "t"), as_shape(dt, (), "dt"))[0])


def fixed_axes(pole: np.ndarray) -> Orientation:
    """Axes that never turn, with z along `pole`."""
    node, tilt = np.arctan2(pole[0], -pole[1]), np.arctan2(np.hypot(*pole[:2]), pole[2])
    record, always = np.zeros((1, 8, 1)), (-np.inf, np.inf)  # of the shape that all bodies have
    record[:, 0] = 1.0
    return _tabulated(
        SeriesPiece(
            record * from_euler(node, tilt, np.zeros(())).packed(), np.array([0.0, 1.0]), always, always
        )
    )


def _tabulated(piece: SeriesPiece) -> Orientation:
    return Orientation(Series.of([piece], np.ones((1, 1))))
