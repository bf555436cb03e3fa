"""Self-shadowing looked up by the Sun's direction, for when the exact method is too slow."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gltgjax.core.autodiff import Frozen
from gltgjax.core.vectors import Scalar, Vector, product, safe_sqrt
from gltgjax.forces.solar.triad import Matrix


class ShadeTable(Frozen):
    """Each plate's lit share on a grid of polar angle and longitude, smoothed by a cubic B-spline.

    `axes` has the pole as its first row. `error` is the largest error of the force, and `rms_error`
    its root mean square, over random directions of the Sun, as shares of the mean force.
    """

    axes: Matrix
    values: Float[Array, "rows columns plates"]
    error: Scalar
    rms_error: Scalar

    def shares(self, sunward: Vector) -> Float[Array, " plates"]:
        """The lit shares for a unit vector to the Sun in body axes."""
        rows, columns, _ = self.values.shape
        z, x, y = product(self.axes, sunward)
        off_axis = safe_sqrt(x * x + y * y)
        row, down = _spline(jnp.arctan2(off_axis, z) * (rows / jnp.pi) - 0.5)
        column, along = _spline(jnp.arctan2(y, jnp.where(off_axis > 0, x, 1.0)) * (rows / jnp.pi))
        over_pole = (row < 0) | (row >= rows)
        row = jnp.where(row < 0, -1 - row, jnp.minimum(row, 2 * rows - 1 - row))
        near = self.values[row[:, None], (column + rows * over_pole[:, None]) % columns]
        return jnp.sum((down[:, None] * along)[:, :, None] * near, axis=(0, 1))


def grid(axes: np.ndarray, rows: int) -> np.ndarray:
    """The Sun's direction at each entry of a table."""
    polar = (np.arange(rows)[:, None] + 0.5) * np.pi / rows
    longitude = np.arange(2 * rows) * np.pi / rows
    parts = np.cos(polar), np.sin(polar) * np.cos(longitude), np.sin(polar) * np.sin(longitude)
    return np.stack(np.broadcast_arrays(*parts), axis=-1) @ axes


def _spline(position: Scalar) -> tuple[Array, Array]:
    """The four nearest indices and their weights."""
    cell = jnp.floor(position)
    u, v = position - cell, 1 - (position - cell)
    weights = jnp.stack([v**3, 4 - 3 * u * u * (1 + v), 4 - 3 * v * v * (1 + u), u**3]) / 6
    return cell.astype(int) + np.arange(-1, 3), weights
