"""A spacecraft as arrays over its plates."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gltgjax.core import checks
from gltgjax.core.arrays import as_float, as_shape, stacked
from gltgjax.core.messages import within
from gltgjax.core.vectors import Scalar, State, unit
from gltgjax.environment.ephemeris import Ephemeris
from gltgjax.forces.solar.attitude import Attitude, Nadir, Steered
from gltgjax.forces.solar.history import History
from gltgjax.forces.solar.layout import PlateLayout, distinct_planes, grouped, possible_shadows, steady_to_sun
from gltgjax.forces.solar.plates import DRIVES, Panel, Plate, checked
from gltgjax.forces.solar.pose import Pose
from gltgjax.forces.solar.shade_table import ShadeTable
from gltgjax.forces.solar.sunlight import center_of

MAX_PLATES = 4096
MAX_PANELS = 16
MAX_HISTORIES = 16
MAX_PIECES = 64

PerPlate = Float[Array, " plates"]


class Spacecraft(eqx.Module):
    """A spacecraft of flat plates, for `PlatePressure` and `PlateDrag`.

    Its arrays can be differentiated, and replaced without recompiling; for a plate that faces another
    way, build the spacecraft anew.

    Args:
        plates: Each `Plate` of the body.
        panels: Each `Panel`.
        cp: The body's pressure coefficient.
        attitude: An `Attitude`; Nguyen's nadir frame unless given.
        self_shadowing: Whether plates with vertices shade one another. The others neither cast nor take
            shadows.

    Attributes:
        names: The body's plates, then each panel's.
        area, normal, specular, diffuse, area_coefficient, lit_fraction: A row for each of those.
        cp: The body's coefficient, then each panel's.

    Raises:
        ValueError: There is no plate or too many, or one is invalid. The message names it.
    """

    area: PerPlate
    normal: Float[Array, "plates 3"]
    specular: PerPlate
    diffuse: PerPlate
    area_coefficient: PerPlate
    lit_fraction: PerPlate
    pivot: Float[Array, "plates 3"]
    cp: Float[Array, " owners"]
    axis: Float[Array, "owners 3"]
    hinge: Float[Array, "owners 3"]
    corners: Float[Array, "pieces 4 3"]
    histories: tuple[History, ...]
    attitude: Attitude
    table: ShadeTable | None
    names: tuple[str, ...] = eqx.field(static=True)
    panel_names: tuple[str, ...] = eqx.field(static=True)
    layout: PlateLayout = eqx.field(static=True)

    def __init__(
        self,
        plates: Sequence[Plate] = (),
        panels: Sequence[Panel] = (),
        *,
        cp: ArrayLike = 1.0,
        attitude: Attitude | None = None,
        self_shadowing: bool = True,
    ) -> None:
        owners = [Panel(plates=plates, drive="fixed", cp=cp), *panels]
        members = [(owner, plate) for owner, panel in enumerate(owners) for plate in panel.plates]
        turned = {i: plate.history for i, (_, plate) in enumerate(members) if plate.history is not None}
        if not members:
            raise ValueError("a spacecraft needs at least one plate")
        _at_most(len(members), MAX_PLATES, "plates")
        _at_most(len(panels), MAX_PANELS, "panels")
        _at_most(len(turned), MAX_HISTORIES, "plates with a history")
        self.names = tuple(plate.name or str(i + 1) for i, (_, plate) in enumerate(members))
        self.panel_names = tuple(panel.name or str(i + 1) for i, panel in enumerate(panels))
        self.histories, self.table = tuple(turned.values()), None
        self.attitude = Attitude.nadir() if attitude is None else _as_attitude(attitude)

        labels = ["the body", *(f"panel {name!r}" for name in self.panel_names)]
        rows = [_checked_panel(panel, label) for panel, label in zip(owners, labels, strict=True)]
        self.cp, self.axis, self.hinge = (stacked(column) for column in zip(*rows, strict=True))

        numbers, mounts, parts = [], [], []
        for i, (owner, plate) in enumerate(members):
            with within(f"plate {self.names[i]!r}" + (f" of {labels[owner]}" if owner else "")):
                inertial = i in turned and turned[i].inertial
                if inertial and owners[owner].drive != "fixed":
                    raise ValueError("its history is in inertial axes, so it cannot also follow a drive")
                plate_numbers, own_parts = checked(plate)
            numbers.append(plate_numbers)
            mounts.append((owner, "inertial" if inertial else owners[owner].drive))
            parts += [(i, part) for part in own_parts]
            if self_shadowing:
                _at_most(len(parts), MAX_PIECES, "triangles and quadrilaterals that shade one another")
        for key in numbers[0]:
            setattr(self, key, stacked([row[key] for row in numbers]))
        corners = np.reshape([part for _, part in parts], (-1, 4, 3))
        self.corners = as_float(corners)

        groups, pieces = grouped(mounts), tuple(i for i, _ in parts)
        normals = checks.known(self.normal)
        planes = distinct_planes(groups, tuple(turned), normals)
        steady = steady_to_sun(groups, tuple(turned), normals)
        rigid_with = [-1 - i if i in turned else mounts[i][0] for i in pieces]
        shadows = possible_shadows(corners, rigid_with) if self_shadowing and parts else ((), ())
        sun_kinks = tuple(i for i in planes if i not in steady)
        self.layout = PlateLayout(groups, tuple(turned), sun_kinks, planes, pieces, *shadows)

    def lit_areas(self, to_sun: ArrayLike, t: ArrayLike = 0.0, inertial_to_body: Any = None) -> PerPlate:
        """How much of each plate the Sun reaches.

        Args:
            to_sun: The direction of the Sun, in body axes.
            t: For histories, the time in TDB seconds past J2000.
            inertial_to_body: For histories in inertial axes, the attitude matrix.

        Returns:
            The true lit area (m²) of each plate; zero for one that faces away.
        """
        matrix = jnp.eye(3) if inertial_to_body is None else inertial_to_body
        return _lit_areas(
            self, as_float(t), as_shape(matrix, (3, 3), "inertial_to_body"), as_shape(to_sun, (3,), "to_sun")
        )

    def check_span(self, start: float, end: float) -> None:
        """Raise `ValueError` unless every history covers `start` and `end` (TDB seconds past J2000)."""
        for i, history in zip(self.layout.turned, self.histories, strict=True):
            with within(f"plate {self.names[i]!r}"):
                history.check_span(start, end)

    def flown_about(self, ephemeris: Ephemeris, attitude: Attitude | None) -> "Spacecraft":
        """This spacecraft, with another attitude if one is given, and with the attitude's body named."""
        attitude = self.attitude if attitude is None else _as_attitude(attitude)
        if isinstance(attitude, Nadir | Steered):
            name = center_of(ephemeris, "body") if attitude.body is None else attitude.body
            ephemeris.index(name)
            attitude = dataclasses.replace(attitude, body=name)
        return eqx.tree_at(lambda craft: craft.attitude, self, attitude)

    def origin_and_time(self, ephemeris: Ephemeris, epoch: Array, dt: Array) -> tuple[State, Scalar]:
        """The state of the attitude's body, and the time, which is NaN outside any history."""
        t = epoch + dt
        t = sum((history.outside(t) for history in self.histories), t)
        if isinstance(self.attitude, Nadir | Steered):
            assert self.attitude.body is not None
            return ephemeris.state(self.attitude.body, epoch, dt), t
        return jnp.zeros(6), t

    def describe(self) -> dict[str, Any]:
        """The spacecraft's keys in the description of a force on its plates."""
        return {
            "attitude": self.attitude.law,
            "cp": self.cp,
            "self_shadowing": bool(self.layout.receivers),
            "each": {
                "name": self.names,
                "area_m2": self.area,
                "specular": self.specular,
                "diffuse": self.diffuse,
            },
        }


@eqx.filter_jit
def _lit_areas(craft: Spacecraft, t: Scalar, matrix: Array, to_sun: Array) -> PerPlate:
    pose = Pose(craft, t, matrix, unit(to_sun))
    return jnp.where(pose.cosines(pose.sunward) <= 0, 0.0, craft.area * pose.lit_shares())


def _checked_panel(panel: Panel, label: str) -> tuple[Array, Array, Array]:
    with within(label):
        if panel.drive not in DRIVES:
            raise ValueError(f"drive must be one of {', '.join(map(repr, DRIVES))}, not {panel.drive!r}")
        if not panel.plates and label != "the body":
            raise ValueError("it has no plates")
        return (
            checks.not_negative(panel.cp, "cp"),
            checks.direction(panel.axis, "axis"),
            checks.point(panel.hinge, "hinge"),
        )


def _as_attitude(attitude: Any) -> Attitude:
    if isinstance(attitude, Attitude):
        return attitude
    if not callable(attitude):
        raise ValueError(
            f"attitude must be an Attitude, such as Attitude.nadir(), or a function, not {attitude!r}"
        )
    return Attitude.of(attitude)


def _at_most(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise ValueError(f"a spacecraft may have at most {limit:,} {what}, and this one has more")
