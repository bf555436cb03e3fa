"""A static atmosphere that turns with its body, with the density tabulated against geodetic height."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gltgjax.core import checks
from gltgjax.core.arrays import as_float, as_shape
from gltgjax.core.vectors import Scalar, State, Vector, cross, dot
from gltgjax.environment import bodies
from gltgjax.environment.orientation import Orientation

MAX_ROWS = 256

# Height (km) and density (kg/m³): the exponential model of D. Vallado, "Fundamentals of Astrodynamics
# and Applications", table 8-4, from the U.S. Standard Atmosphere 1976 and CIRA-72. The last row
# carries out the scale height of 268 km that the table gives above 1,000 km.
EARTH_TABLE = (
    (0, 1.225), (25, 3.899e-2), (30, 1.774e-2), (40, 3.972e-3), (50, 1.057e-3), (60, 3.206e-4),
    (70, 8.770e-5), (80, 1.905e-5), (90, 3.396e-6), (100, 5.297e-7), (110, 9.661e-8), (120, 2.438e-8),
    (130, 8.484e-9), (140, 3.845e-9), (150, 2.070e-9), (180, 5.464e-10), (200, 2.789e-10),
    (250, 7.248e-11), (300, 2.418e-11), (350, 9.518e-12), (400, 3.725e-12), (450, 1.585e-12),
    (500, 6.967e-13), (600, 1.454e-13), (700, 3.614e-14), (800, 1.170e-14), (900, 5.245e-15),
    (1000, 3.019e-15), (1268, 3.019e-15 / np.e),
)  # fmt: skip


class Atmosphere(eqx.Module):
    """A static atmosphere: by default the Earth's at mean solar activity, with no day, season or wind.

    Args:
        table: 2 to 256 rows of (altitude in km, density in kg/m³), by increasing altitude. The logarithm of
            the density passes through every row and has derivatives of every order; far beyond either
            end it has the slope of the last two rows.
        body: Whose atmosphere it is.
        scale: Multiplies the density.
        radius, flattening: The ellipsoid under it (km); the body's own unless given.
        spin: The rate (rad/s) at which it turns; the body's own unless given.
        pole: The fixed axis of that rotation; for the Earth, +z unless given.
        axes: In place of `pole`, an `Orientation` that gives the pole of date.

    Raises:
        ValueError: The table is invalid, or a body other than the Earth lacks `table`, or `pole` or `axes`.
    """

    knots: Float[Array, " rows"]
    widths: Float[Array, " rows"]
    weights: Float[Array, " rows"]
    line: Float[Array, "2"]
    scale: Scalar
    radius: Scalar
    flattening: Scalar
    spin: Scalar
    pole: Vector
    axes: Orientation | None
    body: str = eqx.field(static=True)

    def __init__(
        self,
        table: Any = None,
        *,
        body: str | int = "Earth",
        scale: ArrayLike = 1.0,
        radius: ArrayLike | None = None,
        flattening: ArrayLike | None = None,
        spin: ArrayLike | None = None,
        pole: Any = None,
        axes: Orientation | None = None,
    ) -> None:
        planet = bodies.body(body)
        if planet.name != "Earth" and (table is None or (pole is None and axes is None)):
            raise ValueError(
                "only the Earth's air is built in; "
                f"give a density table and a pole for {planet.name}, or axes"
            )
        if pole is not None and axes is not None:
            raise ValueError("give only one of pole and axes")
        fit = _smooth_fit(*_checked_table(EARTH_TABLE if table is None else table))
        self.knots, self.widths, self.weights, self.line = map(as_float, fit)
        self.body, self.scale = planet.name, checks.not_negative(scale, "scale")
        self.radius = checks.positive(planet.radius if radius is None else radius, "radius")
        self.flattening = checks.share(planet.flattening if flattening is None else flattening, "flattening")
        self.spin = checks.finite(planet.spin if spin is None else spin, "spin")
        self.pole = checks.direction((0, 0, 1) if pole is None else pole, "pole")
        self.axes = axes

    def scene(self, epoch: Array, dt: Array) -> Array:
        """What a force keeps for `at`: the pole of date, or without `axes` just the time."""
        return epoch + dt if self.axes is None else self.axes.equator(epoch, dt)[2]

    def at(self, scene: Array) -> "Atmosphere":
        """The air about the pole of one time."""
        return self if self.axes is None else eqx.tree_at(lambda air: air.pole, self, scene)

    def density(self, height: ArrayLike) -> Scalar:
        """The density (kg/m³) at one geodetic `height` (km)."""
        height = as_shape(height, (), "height")
        bends = jnp.sum(self.weights * jnp.sqrt((height - self.knots) ** 2 + self.widths**2))
        return self.scale * jnp.exp(self.line[0] + self.line[1] * height + bends)

    def height(self, r: Vector) -> Scalar:
        """The geodetic altitude (km) of the position `r` above the ellipsoid, without iteration."""
        f, square, polar = self.flattening, dot(r, r), dot(r, self.pole) ** 2
        e2, bulge = f * (2 - f), f * polar / square
        # A guess at Vermeille's k gives the normal, and the height along it is stationary in that guess.
        k = 1 - e2 + (jnp.sqrt(square) / self.radius - 1 + bulge) * (1 - bulge)
        tilt = 1 + e2 / k
        level, steep = square - polar, tilt * tilt * polar
        foot = self.radius * jnp.sqrt(level + (1 - e2) * steep)
        return (level + tilt * polar - foot) / jnp.sqrt(level + steep)

    def airspeed(self, x: State) -> Vector:
        """The velocity through the air (km/s)."""
        return x[3:] - cross(self.spin * self.pole, x[:3])

    def describe(self) -> dict[str, Any]:
        """The atmosphere's keys in a drag force's description."""
        return {"density_scale": self.scale, "flattening": self.flattening}


def _checked_table(table: Any) -> tuple[np.ndarray, np.ndarray]:
    try:
        rows = np.array(table, dtype=float)
    except (TypeError, ValueError):
        rows = np.empty(0)
    if rows.ndim != 2 or rows.shape[1] != 2 or not 2 <= len(rows) <= MAX_ROWS:
        raise ValueError(
            f"a density table needs from 2 to {MAX_ROWS} rows, each a height (km) and a density (kg/m³)"
        )
    heights, densities = rows.T
    is_last = np.arange(len(rows)) == len(rows) - 1
    for bad, cause in (
        (~(np.abs(rows) < 1e12).all(axis=1), "is not finite"),
        (densities <= 0, "needs a positive density"),
        (np.append(False, heights[1:] <= heights[:-1]), "must be higher than the row before"),
        (is_last & (densities[-1] >= densities[-2]), "must be thinner than the row before"),
    ):
        if bad.any():
            raise ValueError(
                f"row {np.argmax(bad) + 1} of the density table, {rows[np.argmax(bad)].tolist()}, {cause}"
            )
    return heights, np.log(densities)


def _smooth_fit(heights: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, ...]:
    """A line plus one hyperbola a row: the broken line through the rows, with its corners rounded.

    The corners start as wide as the rows are apart, and narrow until the curve hardly strays.
    """
    gaps, rises = np.diff(heights), np.diff(logs)
    widths = np.minimum(np.append(gaps, np.inf), np.append(np.inf, gaps))
    ones = np.ones_like(heights)
    far_slopes = [[*-ones, 0, 1], [*ones, 0, 1]]
    wanted = np.append(logs, (rises / gaps)[[0, -1]])

    def basis(at: np.ndarray) -> np.ndarray:
        return np.column_stack([np.hypot(at[:, None] - heights, widths), np.ones_like(at), at])

    for _ in range(40):
        solution = np.linalg.solve(np.vstack([basis(heights), far_slopes]), wanted)
        stray = basis(heights[:-1] + gaps / 2) @ solution - (logs[:-1] + rises / 2)
        if np.all(np.abs(stray) <= 0.2 * np.abs(rises) + 0.01):
            break
        widths = widths / 2
    return heights, widths, solution[:-2], solution[-2:]
