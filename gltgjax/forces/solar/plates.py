"""The parts from which a `Spacecraft` is described."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from gltgjax.core import checks
from gltgjax.forces.solar.history import History, mount_of
from gltgjax.forces.solar.polygons import outline, pieces

DRIVES = ("one_axis", "sun_facing", "fixed")


@dataclass(frozen=True, kw_only=True, eq=False)
class Plate:
    """One opaque, one-sided, flat surface, in the axes of the body or of its panel.

    Args:
        name: For messages.
        area: In m². Give it with `normal`, or give `vertices`.
        normal: Points outwards, and may have any length. A history of normals takes its place.
        vertices: A flat polygon (m), anticlockwise as seen from outside. It casts and takes shadows.
        specular: ρ, the share of the light that is mirrored.
        diffuse: δ, the share that is scattered. The rest is absorbed, and is not emitted again.
        history, pivot: A `History` that turns the plate within its frame, and the point (m) it turns about.
        area_coefficient: Scales this plate's solar force alone.
        lit_fraction: A constant stand-in for self-shadowing; it too scales the solar force.
    """

    name: str = ""
    area: ArrayLike | None = None
    normal: Any = None
    vertices: Any = None
    specular: ArrayLike = 0.0
    diffuse: ArrayLike = 0.0
    history: History | None = None
    pivot: Any = (0.0, 0.0, 0.0)
    area_coefficient: ArrayLike = 1.0
    lit_fraction: ArrayLike = 1.0


@dataclass(frozen=True, kw_only=True, eq=False)
class Panel:
    """Plates that move together, such as a solar array.

    Args:
        plates: Each `Plate`, in the panel's axes.
        name: For messages.
        drive: "one_axis" turns about `axis` until +z is nearest the Sun (Nguyen's eq 16);
            "sun_facing" points +z at the Sun and keeps +y nearest `axis`; "fixed" keeps the body's axes.
        axis: In body axes; the panel's own y axis.
        hinge: Where the panel's origin is in the body (m). It matters only for shadows.
        cp: The pressure coefficient that its plates share.
    """

    plates: Sequence[Plate]
    name: str = ""
    drive: str = "one_axis"
    axis: Any = (0.0, 1.0, 0.0)
    hinge: Any = (0.0, 0.0, 0.0)
    cp: ArrayLike = 1.0


def checked(plate: Plate) -> tuple[dict[str, Any], list[np.ndarray]]:
    """A plate's numbers, by the names of `Spacecraft`'s arrays, and its convex pieces if it has any."""
    aimed = plate.history is not None and plate.history.aims_normal
    pivot, parts = checks.point(plate.pivot, "pivot"), []
    if plate.vertices is not None:
        if plate.area is not None or plate.normal is not None:
            raise ValueError("give either vertices, or an area and a normal: the vertices fix both")
        points, normal, polygon_area = outline(plate.vertices)
        area: Any = polygon_area
        parts = pieces(points, normal)
        if aimed:  # the history's rotations start from a plate that faces +x
            parts = [(part - plate.pivot) @ mount_of(normal) + plate.pivot for part in parts]
    elif plate.area is None or (plate.normal is None and not aimed):
        raise ValueError("it needs an area and a normal, or vertices")
    elif aimed and plate.normal is not None:
        raise ValueError("its history gives its normal; leave the normal out")
    else:
        area, normal = plate.area, plate.normal
    specular, diffuse = checks.share(plate.specular, "specular"), checks.share(plate.diffuse, "diffuse")
    shares = checks.known([plate.specular, plate.diffuse])
    if shares is not None and shares.sum() > 1 + 1e-12:
        raise ValueError(f"specular {shares[0]:g} + diffuse {shares[1]:g} is over 1: more light than arrives")
    numbers = {
        "area": checks.positive(area, "area"),
        "normal": checks.direction((1, 0, 0) if aimed else normal, "the normal"),
        "specular": specular,
        "diffuse": diffuse,
        "pivot": pivot,
        "area_coefficient": checks.not_negative(plate.area_coefficient, "area_coefficient"),
        "lit_fraction": checks.share(plate.lit_fraction, "lit_fraction"),
    }
    return numbers, parts
