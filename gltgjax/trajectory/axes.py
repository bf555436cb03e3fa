"""Impulses that are stated in axes which travel with the spacecraft. Samples are on the last axis."""

from collections.abc import Iterable
from dataclasses import field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from gltgjax.core.arrays import STATIC, record
from gltgjax.core.backend import Array, xp
from gltgjax.core.vectors import cross, dot, norm, unit
from gltgjax.twobody.frames import local_axes, not_radial


class Axes(NamedTuple):
    """The "vnb" or "rtn" `frame` of the state just before an impulse, about `body` or else the centre."""

    frame: str
    body: str | None

    def matrix(self, x: Float[Array, "6 samples"]) -> Float[Array, "3 3 samples"]:
        """The axes as columns, at the states `x` about the body."""
        return xp.swapaxes(local_axes(self.frame, x), 0, 1)

    def turning(self, x: Array, dv: Array, dx: Float[Array, "6 columns samples"]) -> Array:
        """How the inertial vector of a local `dv` changes with each column of changes `dx` of the state."""

        def direction(a: Array, da: Array) -> tuple[Array, Array]:
            return unit(a), (da - unit(a) * dot(unit(a), da)) / norm(a)

        x = not_radial(self.frame, x)
        r, v, dr, dv_ = x[:3, None], x[3:, None], dx[:3], dx[3:]
        first, dfirst = direction(*((v, dv_) if self.frame == "vnb" else (r, dr)))
        normal, dnormal = direction(cross(r, v), cross(dr, v) + cross(r, dv_))
        dthird = cross(dfirst, normal) + cross(first, dnormal)
        rest = (dnormal, dthird) if self.frame == "vnb" else (-dthird, dnormal)
        return dv[0] * dfirst + dv[1] * rest[0] + dv[2] * rest[1]


@record
class NodeAxes:
    """The `Axes` of each node's impulse, or None where it is inertial."""

    each: tuple[Axes | None, ...] = field(metadata=STATIC)

    def picked(self, nodes: Iterable[int]) -> "NodeAxes | None":
        """The axes of some nodes, or None if all of these are inertial."""
        chosen = tuple(self.each[node] for node in nodes)
        return NodeAxes(chosen) if any(chosen) else None

    def users(self) -> dict[Axes, np.ndarray]:
        """Which arcs end at an impulse in each of the axes."""
        return {
            axes: np.array([node_axes == axes for node_axes in (*self.each, None)])
            for axes in self.each
            if axes
        }
