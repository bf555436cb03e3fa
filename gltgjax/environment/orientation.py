"""The axes of a body, under `jit` and differentiable in time."""

import functools
import os
import tomllib
from pathlib import Path
from typing import Any

import equinox as eqx
import erfa
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpy.polynomial.polynomial import polyval

from gltgjax.core.arrays import as_shape
from gltgjax.environment import bodies
from gltgjax.environment.bodies import DAY
from gltgjax.environment.earth import Rotation, earth_rotation
from gltgjax.environment.series import Piece, Series, interpolated, ordered_span
from gltgjax.environment.spk import read_kernel

DATA = Path(__file__).parent / "data"
LUNAR_SPAN = (-3155716800.0, 1609416000.0)  # of the built-in kernel

_LONGEST = 200 * 365.25 * DAY
_NODES = 6  # a day; they follow nutation and libration to 1e-12 rad
# DE421's mean-Earth axes, which the IAU's series approximates, from its principal axes.
_MEAN_EARTH = erfa.rx(
    -0.30 * erfa.DAS2R, erfa.ry(-78.56 * erfa.DAS2R, erfa.rz(-67.92 * erfa.DAS2R, np.eye(3)))
)


class Orientation(eqx.Module):
    """The axes of one body against those of DE440.

    Times are scalar TDB seconds past J2000, given as `t` plus an optional `dt` whose digits are kept.
    From a day or two outside the loaded span the answer is NaN. The body is data, so that one compiled
    program serves them all.
    """

    series: Series

    @classmethod
    def load(
        cls, body: str | int, t0: float, t1: float, *, path: str | os.PathLike[str] | None = None
    ) -> "Orientation":
        """Load the axes of `body` for the times from `t0` to `t1`.

        The Earth's are the ITRF, by IAU 2006/2000A with the IERS's daily values in `astropy-iers-data`.
        Those run from 1962 to a year after that package's release; beyond either end, polar motion and
        UT1 − TAI keep their last values. The Moon's are the principal axes of DE421 from 1900 to 2050,
        and at other dates the IAU's series turned to those axes, good to 1e-4 rad. The other bodies
        follow the IAU's 2015 report (Archinal and others, 2018).

        Args:
            path: A binary PCK file of the Moon's principal axes, to use in place of DE421's.

        Raises:
            ValueError: The body is unknown, or the file is damaged or does not cover the times.
        """
        name, (t0, t1) = bodies.body(body).name, ordered_span(t0, t1)
        if path is not None and name != "Moon":
            raise ValueError(f"only the Moon's axes can be read from a PCK file, not those of {name}")
        if t1 - t0 > _LONGEST:
            raise ValueError(f"axes can be loaded for at most 200 years, not {(t1 - t0) / DAY:.6g} days")
        # A record is a day from midnight, as are the rows of the IERS and the ends of JPL's records.
        edges = (np.arange(np.floor(t0 / DAY - 0.5) - 1, np.ceil(t1 / DAY - 0.5) + 2) + 0.5) * DAY

        def components(times: np.ndarray) -> np.ndarray:
            if name == "Moon":
                equator, angle, wobble = _lunar_rotation(times, path, t0, t1)
            else:
                equator, angle, wobble = (
                    earth_rotation(times) if name == "Earth" else iau_rotation(name, times)
                )
            angle = angle - 2 * np.pi * np.round(angle[:, :1] / (2 * np.pi))
            flat = (*times.shape, -1)
            return np.concatenate([part.reshape(flat) for part in (equator, angle, wobble)], axis=-1)

        piece = Piece(
            interpolated(components, edges, _NODES), edges, (-np.inf, np.inf), (edges[0], edges[-1])
        )
        return cls(Series.of([piece], np.ones((1, 1))))

    def matrix(self, t: ArrayLike, dt: ArrayLike = 0.0) -> Float[Array, "3 3"]:
        """The matrix that turns inertial vectors into body-fixed ones."""
        (x, y, z), angle, wobble = self._parts(t, dt)
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        return wobble[:, :1] * (cos * x + sin * y) + wobble[:, 1:2] * (cos * y - sin * x) + wobble[:, 2:] * z

    def equator(self, t: ArrayLike, dt: ArrayLike = 0.0) -> Float[Array, "3 3"]:
        """The matrix that turns inertial vectors into the axes of the equator of date, which do not spin.

        z is the pole and x is the equator's ascending node on that of the ICRF; for the Earth, x is the
        true equinox.
        """
        return self._parts(t, dt)[0]

    def _parts(self, t: ArrayLike, dt: ArrayLike) -> tuple[Array, Array, Array]:
        values = self.series.evaluate(as_shape(t, (), "t"), as_shape(dt, (), "dt"))[0]
        return values[:9].reshape(3, 3), values[9], values[10:].reshape(3, 3)


def iau_rotation(name: str, tdb: np.ndarray) -> Rotation:
    """By the IAU's series for the pole and the prime meridian."""
    elements, centuries = _elements()[name], tdb / (36525 * DAY)
    a, b, c, phase, rate = np.reshape(elements.get("terms", []), (-1, 5)).T
    angles = np.radians(phase + rate * centuries[..., None])
    ra = polyval(centuries, elements["ra"]) + np.sin(angles) @ a
    dec = polyval(centuries, elements["dec"]) + np.cos(angles) @ b
    meridian = polyval(tdb / DAY, elements["meridian"]) + np.sin(angles) @ c
    return _from_euler(*np.radians([90 + ra, 90 - dec, meridian]))


@functools.cache
def _elements() -> dict[str, Any]:
    return tomllib.loads((DATA / "rotation.toml").read_text(encoding="utf-8"))


def _lunar_rotation(times: np.ndarray, path: str | os.PathLike[str] | None, t0: float, t1: float) -> Rotation:
    """From the kernel for each day, a row of `times`, that it covers. A user's must cover `t0` to `t1`."""
    covered = np.full(len(times), True)
    if path is None:
        covered = (LUNAR_SPAN[0] <= times[:, 0]) & (times[:, -1] <= LUNAR_SPAN[1])
        path, (t0, t1) = DATA / "moon_pa_de421_1900-2050.bpc", np.clip(times.flat[[0, -1]], *LUNAR_SPAN)
    pieces, _ = read_kernel(path, "PCK", [301, 0], t0, t1)
    rotation = iau_rotation("Moon", times)._replace(wobble=np.tile(_MEAN_EARTH.T, (*times.shape, 1, 1)))
    angles = np.sum([piece.at(times[covered]) for piece in pieces], axis=0)
    for part, exact in zip(rotation, _from_euler(*np.moveaxis(angles, -1, 0)), strict=True):
        part[covered] = exact
    return rotation


def _from_euler(node: np.ndarray, tilt: np.ndarray, angle: np.ndarray) -> Rotation:
    equator = erfa.rx(tilt, erfa.rz(node, np.eye(3)))
    return Rotation(equator, angle, np.broadcast_to(np.eye(3), equator.shape))
