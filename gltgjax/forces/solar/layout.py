"""What never changes about a spacecraft: which plate is on which frame, and which can shade which."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class PlateGroup(NamedTuple):
    """Plates that share axes. `owner` is 0 for the body and i for panel i; `drive` may be "inertial"."""

    owner: int
    drive: str
    plates: tuple[int, ...]


class PlateLayout(NamedTuple):
    """Indices that fix the shape of the compiled program.

    Attributes:
        turned: The plate that each history turns.
        sun_kinks, flow_kinks: Plates whose cosines to the Sun and to the air mark every edge-on pass.
        pieces: The plate that each convex piece is part of.
        receivers: The pieces that can be shaded, and `blockers`, those that can shade each.
    """

    groups: tuple[PlateGroup, ...]
    turned: tuple[int, ...]
    sun_kinks: tuple[int, ...]
    flow_kinks: tuple[int, ...]
    pieces: tuple[int, ...]
    receivers: tuple[int, ...]
    blockers: tuple[tuple[int, ...], ...]


def grouped(mounts: Sequence[tuple[int, str]]) -> tuple[PlateGroup, ...]:
    """The groups of plates with these owners and drives."""
    return tuple(
        PlateGroup(*key, tuple(i for i, m in enumerate(mounts) if m == key)) for key in dict.fromkeys(mounts)
    )


def distinct_planes(
    groups: Sequence[PlateGroup], turned: Sequence[int], normals: np.ndarray | None
) -> tuple[int, ...]:
    """One plate of each set that always turn edge-on together, like opposite faces of a box."""
    first: dict[object, int] = {}
    for group in groups:
        for i in group.plates:
            if normals is None or i in turned:
                first[i] = i
            else:
                normal = tuple(np.round(normals[i], 12))
                frame = "fixed" if group.drive == "fixed" else group.owner
                first.setdefault((frame, max(normal, tuple(-n for n in normal))), i)
    return tuple(sorted(first.values()))


def steady_to_sun(
    groups: Sequence[PlateGroup], turned: Sequence[int], normals: np.ndarray | None
) -> set[int]:
    """The plates that a drive keeps from ever turning edge-on to the Sun."""
    return {
        i
        for group in groups
        for i in group.plates
        if i not in turned
        and (
            group.drive == "sun_facing"
            or (group.drive == "one_axis" and normals is not None and not normals[i, 1])
        )
    }


def possible_shadows(
    corners: np.ndarray, rigid_with: Sequence[object]
) -> tuple[tuple[int, ...], tuple[tuple[int, ...], ...]]:
    """`receivers` and `blockers`. Of pieces that are rigid with one another, only those in front count."""
    normals = np.cross(corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    tiny = 1e-10 * np.ptp(corners, axis=1).max()
    lists = {}
    for i, (plate_corners, normal) in enumerate(zip(corners, normals, strict=True)):
        in_front = np.max((corners - plate_corners[0]) @ normal, axis=1) > tiny
        if found := [j for j in range(len(corners)) if in_front[j] or rigid_with[j] != rigid_with[i]]:
            lists[i] = found
    most = max(map(len, lists.values()), default=0)
    return tuple(lists), tuple((*found, *[i] * (most - len(found))) for i, found in lists.items())
