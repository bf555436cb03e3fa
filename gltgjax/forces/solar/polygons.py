"""Checking a plate's outline and cutting it into convex pieces. These are NumPy functions."""

from typing import Any

import numpy as np

MAX_VERTICES = 64

_FLATNESS = 1e-3  # of the polygon's width; room for coordinates typed to the millimetre
_TOUCHING = 1e-10


def outline(vertices: Any) -> tuple[np.ndarray, np.ndarray, float]:
    """The vertices moved onto their plane, the normal about which they run anticlockwise, and the area.

    Repeated and collinear vertices are dropped. `ValueError` unless the polygon is flat and simple.
    """
    try:
        points = np.array(vertices, dtype=float)
    except (TypeError, ValueError):
        points = np.empty(0)
    if points.ndim != 2 or points.shape[1] != 3 or not np.all(np.abs(points) < 1e9):
        raise ValueError("vertices must be a list of points, each of three finite numbers (m)")
    if not 3 <= len(points) <= MAX_VERTICES:
        raise ValueError(f"a polygon needs from 3 to {MAX_VERTICES} vertices, not {len(points)}")
    numbers = np.flatnonzero(np.any(points != np.roll(points, 1, axis=0), axis=1))
    if np.array_equal(points[0], points[-1]) and len(numbers):
        numbers = np.append(0, numbers[:-1])
    points = points[numbers]
    if len(points) < 3:
        raise ValueError("the polygon has no area: it has fewer than three different vertices")
    centered = points - points.mean(axis=0)
    width = 2 * np.linalg.norm(centered, axis=1).max()
    axes = np.linalg.svd(centered)[2]
    u, v, height = axes @ centered.T / width
    if np.abs(v).max() < 1e-9:
        raise ValueError("the polygon has no area: its vertices lie on one line")
    if np.abs(height).max() > _FLATNESS:
        worst = np.argmax(np.abs(height))
        raise ValueError(
            f"the polygon is not flat: vertex {numbers[worst] + 1} is {abs(height[worst]) * width:.3g} m "
            "from the plane that fits best; split it into triangles"
        )
    flat = u + 1j * v
    _refuse_crossing(flat, numbers + 1)
    area = np.sum(_cross(flat, np.roll(flat, -1))) / 2 * width**2
    points = points - np.outer(np.where(np.abs(height) > 1e-14, height * width, 0.0), axes[2])
    corners = np.abs(_cross(flat - np.roll(flat, 1), np.roll(flat, -1) - flat)) > 1e-14
    return points[corners], np.sign(area) * np.cross(axes[0], axes[1]), float(abs(area))


def pieces(points: np.ndarray, normal: np.ndarray) -> list[np.ndarray]:
    """Convex quadrilaterals that tile a simple polygon. A triangle repeats its last vertex."""

    def turn(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
        return np.cross(b - a, c - a) @ normal

    found = []
    tiny = _TOUCHING * np.ptp(points, axis=0).max() ** 2
    while np.any((bends := turn(np.roll(points, 1, axis=0), points, np.roll(points, -1, axis=0))) < 0):
        for i in np.flatnonzero(bends > 0):  # clip an ear: a convex corner with no other vertex in it
            ear = [i - 1, i, (i + 1) % len(points)]
            (a, b, c), others = points[ear], np.delete(points, ear, axis=0)
            if not np.any(
                np.min([turn(a, b, others), turn(b, c, others), turn(c, a, others)], axis=0) > -tiny
            ):
                found.append(np.array([a, b, c, c]))
                points = np.delete(points, i, axis=0)
                break
        else:
            raise ValueError("the polygon is too thin to be cut into triangles")
    last = len(points) - 1
    return found + [points[[0, i, i + 1, min(i + 2, last)]] for i in range(1, last, 2)]


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (np.conj(a) * b).imag


def _refuse_crossing(flat: np.ndarray, numbers: np.ndarray) -> None:
    """`flat` holds the vertices as complex numbers. Edges that are not neighbours must stay apart."""
    start, edge = flat[:, None], (np.roll(flat, -1) - flat)[:, None]
    straddles = _cross(edge, flat - start) * _cross(edge, np.roll(flat, -1) - start) < -(_TOUCHING**2)
    along = np.clip((np.conj(edge) * (flat - start)).real / np.maximum(np.abs(edge) ** 2, 1e-300), 0, 1)
    ahead = (np.arange(len(flat)) - np.arange(len(flat))[:, None]) % len(flat)
    touches = (np.abs(start + along * edge - flat) < _TOUCHING) & (ahead > 1)
    meets = touches | (straddles & straddles.T & (ahead > 1) & (ahead.T > 1))
    if meets.any():
        first, second = numbers[np.argwhere(meets)[0]]
        raise ValueError(
            f"the polygon crosses itself: the edges that start at vertices {first} and {second} meet; "
            "list the vertices in order around the outline"
        )
