"""Where the panels and plates of a spacecraft are at one instant, in body axes."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gltgjax.core.vectors import Scalar, Vector, product
from gltgjax.forces.solar import occlusion
from gltgjax.forces.solar.layout import PlateGroup
from gltgjax.forces.solar.triad import Matrix, Slope, triad, triad_derivative


class Pose:
    """A `Spacecraft` at time `t`, with the attitude `matrix` and the unit vector `sunward` in body axes.

    Attributes:
        frames: For each group of plates, T of Nguyen's eq 19 from body axes to its own; None for no turn.
        normals: Each plate's normal in its group's axes, after its history.
    """

    def __init__(self, craft: Any, t: Scalar, matrix: Matrix, sunward: Vector) -> None:
        self.craft, self.matrix, self.sunward = craft, matrix, sunward
        self.frames = {group: self._frame(group) for group in craft.layout.groups}
        self.turns = {i: h.rotation(t) for i, h in zip(craft.layout.turned, craft.histories, strict=True)}
        self.normals = craft.normal
        for i, turn in self.turns.items():
            self.normals = self.normals.at[i].set(product(turn, craft.normal[i]))

    def into(self, group: PlateGroup, vector: Array) -> Array:
        """A vector in body axes, in those of `group`."""
        frame = self.frames[group]
        return vector if frame is None else product(frame, vector)

    def out_of(self, group: PlateGroup, vector: Array) -> Array:
        """A vector in the axes of `group`, in body axes."""
        frame = self.frames[group]
        return vector if frame is None else product(frame.T, vector)

    def frame_derivative(self, group: PlateGroup, d_matrix: Array, d_sunward: Slope) -> Float[Array, "3 3 n"]:
        """The derivative of a group's T (eq 47, corrected), given those of the attitude and of the Sun."""
        axis, still = self.craft.axis[group.owner], jnp.zeros_like(d_sunward)
        if group.drive == "one_axis":
            y, x, z = triad_derivative(axis, self.sunward, still, d_sunward)
            return jnp.stack([x, y, z])
        if group.drive == "sun_facing":
            z, x, y = triad_derivative(self.sunward, axis, d_sunward, still)
            return jnp.stack([-x, y, z])
        return jnp.swapaxes(d_matrix, 0, 1)

    def cosines(self, direction: Vector, plates: tuple[int, ...] | None = None) -> Array:
        """The cosine between a unit vector in body axes and each plate's normal, or those of `plates`."""
        wanted = set(range(len(self.normals)) if plates is None else plates)
        rows = {group: [i for i in group.plates if i in wanted] for group in self.frames}
        by_group = [
            self.normals[np.array(members)] @ self.into(g, direction)
            for g, members in rows.items()
            if members
        ]
        order = np.argsort([i for members in rows.values() for i in members])
        cosines = jnp.concatenate([jnp.zeros(0), *by_group])
        return cosines if np.all(np.diff(order) > 0) else cosines[order]

    def placed(self, corners: occlusion.Corners, plates: tuple[int, ...]) -> occlusion.Corners:
        """Convex pieces, each given in the frame of its plate in `plates`, in the body."""
        groups = {plate: group for group in self.frames for plate in group.plates}
        runs: dict[object, list[int]] = {}
        for piece, plate in enumerate(plates):
            runs.setdefault(plate if plate in self.turns else groups[plate], []).append(piece)
        for run in runs.values():
            plate, rows = plates[run[0]], np.array(run)
            group, points = groups[plate], corners[rows].reshape(-1, 3)
            origin = self.craft.hinge[group.owner]
            if plate in self.turns:
                pivot = self.craft.pivot[plate]
                origin += pivot if group.drive == "inertial" else self.out_of(group, pivot)
                points = (points - pivot) @ self.turns[plate].T
            corners = corners.at[rows].set((origin + self.out_of(group, points.T).T).reshape(-1, 4, 3))
        return corners

    def lit_shares(self) -> Array:
        """The share of each plate that no other shades. It means nothing for a plate that faces away."""
        craft, layout = self.craft, self.craft.layout
        if not layout.receivers:
            return jnp.ones(len(craft.area))
        if craft.table is not None:
            return craft.table.shares(self.sunward)
        receivers = np.array(layout.receivers)
        shares = occlusion.lit_shares(
            self.placed(craft.corners, layout.pieces), self.sunward, receivers, np.array(layout.blockers)
        )
        sizes, plates = occlusion.areas(craft.corners), np.array(layout.pieces)
        whole = jnp.zeros(len(craft.area)).at[plates].add(sizes)
        shaded = (1 - shares) * sizes[receivers] / whole[plates[receivers]]
        return jnp.ones(len(craft.area)).at[plates[receivers]].add(-shaded)

    def _frame(self, group: PlateGroup) -> Matrix | None:
        axis = self.craft.axis[group.owner]
        if group.drive == "one_axis":
            y, x, z = triad(axis, self.sunward)
            return jnp.stack([x, y, z])
        if group.drive == "sun_facing":
            z, x, y = triad(self.sunward, axis)
            return jnp.stack([-x, y, z])
        return self.matrix.T if group.drive == "inertial" else None
