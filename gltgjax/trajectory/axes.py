"""Impulses that are stated in axes which travel with the spacecraft. Samples are on the last axis."""

from collections.abc import Iterable
from dataclasses import field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from gltgjax.core.arrays import STATIC, record
from gltgjax.core.backend import Array, xp
from gltgjax.core.vectors import cross, dot, norm, unit
from gltgjax.twobody.frames import rtn_axes, vnb_axes


class Axes(NamedTuple):
    """The "vnb" or "rtn" `frame` of the state just before an impulse, about `body` or else the centre."""

    frame: str
    body: str | None

    def matrix(self, x: Float[Array, "6 samples"]) -> Float[Array, "3 3 samples"]:
        """The axes as columns, at the states `x` about the body."""
        return xp.swapaxes((vnb_axes if self.frame == "vnb" else rtn_axes)(_not_radial(x)), 0, 1)

    def turning(self, x: Array, dv: Array, dx: Float[Array, "6 columns samples"]) -> Array:
        """How the inertial vector of a local `dv` changes with each column of changes `dx` of the state."""

        def direction(a: Array, da: Array) -> tuple[Array, Array]:
            return unit(a), (da - unit(a) * dot(unit(a), da)) / norm(a)

        x = _not_radial(x)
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
        """Those of some nodes, or None if all of these are inertial."""
        each = tuple(self.each[node] for node in nodes)
        return NodeAxes(each) if any(each) else None

    def users(self) -> dict[Axes, np.ndarray]:
        """Which arcs end at an impulse in each of the axes."""
        return {axes: np.array([own == axes for own in (*self.each, None)]) for axes in self.each if axes}


def _not_radial(x: Array) -> Array:
    """Radial motion has no axes, so it is given those of a fixed state."""
    h = cross(x[:3], x[3:])
    return xp.where(dot(h, h) == 0, np.array([1.0, 0, 0, 0, 1, 0])[:, None], x)
