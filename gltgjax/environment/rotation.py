"""How each body turns, in NumPy: the models that `Orientation` tabulates."""

import functools
import tomllib
from pathlib import Path
from typing import Any

import erfa
import numpy as np
from numpy.polynomial.polynomial import polyval

from gltgjax.core.text import FilePath
from gltgjax.environment.bodies import DAY, YEAR
from gltgjax.environment.earth import Rotation, earth_rotation
from gltgjax.environment.series import SeriesPiece, interpolated
from gltgjax.environment.spk import read_librations

DATA = Path(__file__).parent / "data"
LUNAR_SPAN = (-3155716800.0, 1609416000.0)  # of the built-in kernel

_LONGEST, _FURTHEST = 200 * YEAR, 1e4 * YEAR
_NODES = 6  # a day; they follow nutation and libration to 1e-12 rad
# DE421's mean-Earth axes, which the IAU's series approximates, from its principal axes.
_MEAN_EARTH = erfa.rx(
    -0.30 * erfa.DAS2R, erfa.ry(-78.56 * erfa.DAS2R, erfa.rz(-67.92 * erfa.DAS2R, np.eye(3)))
)


def rotation_table(name: str, t0: float, t1: float, path: FilePath | None = None) -> SeriesPiece:
    """The packed `Rotation` of a body from `t0` to `t1`, and for a day or two beyond."""
    if t1 - t0 > _LONGEST:
        raise ValueError(f"axes can be loaded for at most 200 years, not {(t1 - t0) / DAY:.6g} days")
    if max(-t0, t1) > _FURTHEST:
        raise ValueError(
            f"axes are known only within 10,000 years of J2000, not at {max(t0, t1, key=abs):g} s"
        )
    # A record is a day from midnight, as are the rows of the IERS and the ends of JPL's records.
    edges = (np.arange(np.floor(t0 / DAY - 0.5) - 1, np.ceil(t1 / DAY - 0.5) + 2) + 0.5) * DAY

    def packed(times: np.ndarray) -> np.ndarray:
        if name == "Moon":
            rotation = _lunar_rotation(times, path, t0, t1)
        else:
            rotation = earth_rotation(times) if name == "Earth" else iau_rotation(name, times)
        turns = np.round(rotation.angle[:, :1] / (2 * np.pi))
        return rotation._replace(angle=rotation.angle - 2 * np.pi * turns).packed()

    return SeriesPiece(interpolated(packed, edges, _NODES), edges, (-np.inf, np.inf), (edges[0], edges[-1]))


def pole_of(name: str, t: float) -> np.ndarray:
    """The direction of a body's pole at one time."""
    return Rotation.unpacked(rotation_table(name, t, t).at(np.asarray(t))).equator[2]


def iau_rotation(name: str, tdb: np.ndarray) -> Rotation:
    """By the IAU's series for the pole and the prime meridian."""
    elements, centuries = _elements()[name], tdb / (36525 * DAY)
    a, b, c, phase, rate = np.reshape(elements.get("terms", []), (-1, 5)).T
    angles = np.radians(phase + rate * centuries[..., None])
    ra = polyval(centuries, elements["ra"]) + np.sin(angles) @ a
    dec = polyval(centuries, elements["dec"]) + np.cos(angles) @ b
    meridian = polyval(tdb / DAY, elements["meridian"]) + np.sin(angles) @ c
    return from_euler(*np.radians([90 + ra, 90 - dec, meridian]))


@functools.cache
def _elements() -> dict[str, Any]:
    return tomllib.loads((DATA / "rotation.toml").read_text(encoding="utf-8"))


def _lunar_rotation(times: np.ndarray, path: FilePath | None, t0: float, t1: float) -> Rotation:
    """The Moon's rotation at `times`, which has a row for each day.

    It comes from the kernel where that covers the day, and otherwise from the IAU model. A user's kernel at
    `path` must cover `t0` to `t1`.
    """
    covered = np.full(len(times), True)
    if path is None:
        covered = (LUNAR_SPAN[0] <= times[:, 0]) & (times[:, -1] <= LUNAR_SPAN[1])
        path, (t0, t1) = DATA / "moon_pa_de421_1900-2050.bpc", np.clip(times.flat[[0, -1]], *LUNAR_SPAN)
    pieces = read_librations(path, t0, t1)
    rotation = iau_rotation("Moon", times)._replace(wobble=np.tile(_MEAN_EARTH.T, (*times.shape, 1, 1)))
    angles = np.sum([piece.at(times[covered]) for piece in pieces], axis=0)
    for part, exact in zip(rotation, from_euler(*np.moveaxis(angles, -1, 0)), strict=True):
        part[covered] = exact
    return rotation


def from_euler(node: np.ndarray, tilt: np.ndarray, angle: np.ndarray) -> Rotation:
    """R3(`angle`) R1(`tilt`) R3(`node`)."""
    equator = erfa.rx(tilt, erfa.rz(node, np.eye(3)))
    return Rotation(equator, angle, np.broadcast_to(np.eye(3), equator.shape))
