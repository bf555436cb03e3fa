"""The reflectance vector A of Nguyen's section 3, in m², and its derivatives from section 4."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gltgjax.core.vectors import Vector, dot
from gltgjax.forces.solar.layout import Group
from gltgjax.forces.solar.pose import Pose
from gltgjax.forces.solar.triad import Matrix, Slope, product

PerPlate = Float[Array, " plates"]


class _Surfaces(NamedTuple):
    """The plates of one group, in its axes. Normals are columns."""

    area: PerPlate
    normal: Float[Array, "3 plates"]
    specular: PerPlate
    diffuse: PerPlate


def by_owner(pose: Pose, shares: PerPlate) -> list[Vector]:
    """A of the body and of each panel for Cp = 1, in body axes: the terms of eq 18, and eqs 21 and 22."""
    totals = [jnp.zeros(3)] * len(pose.craft.cp)
    for group in pose.frames:
        each = _each_plate(_surfaces(pose, group, shares), pose.into(group, pose.sunward))
        totals[group.owner] += pose.out_of(group, jnp.sum(each, axis=1))
    return totals


def total(pose: Pose, shares: PerPlate) -> Vector:
    """A of the whole spacecraft, in body axes, with these `shares` of its plates lit (eq 18)."""
    first, *rest = (cp * own for cp, own in zip(pose.craft.cp, by_owner(pose, shares), strict=True))
    return sum(rest, first)


def total_and_derivative(
    pose: Pose, shares: PerPlate, d_matrix: Array, d_sunward: Slope, d_shares: Float[Array, "plates n"] | None
) -> tuple[Vector, Slope]:
    """A and its derivative (eq 23), from those of the attitude, the Sun in body axes and the lit shares."""
    value, slope = jnp.zeros(3), jnp.zeros_like(d_sunward)
    for group, frame in pose.frames.items():
        sun, d_sun = pose.into(group, pose.sunward), pose.into(group, d_sunward)
        surfaces = _surfaces(pose, group, shares)
        own, turning = jnp.sum(_each_plate(surfaces, sun), axis=1), jnp.zeros_like(d_sunward)
        if frame is not None:
            d_frame = pose.frame_derivative(group, d_matrix, d_sunward)
            d_sun += dot(jnp.swapaxes(d_frame, 0, 1), pose.sunward)  # eqs 44 and 46, corrected
            turning = dot(d_frame, own)
        d_own = product(_by_sun(surfaces, sun), d_sun)  # eqs 34 and 35
        if d_shares is not None:
            unshaded = _each_plate(_surfaces(pose, group, jnp.ones_like(shares)), sun)
            d_own += unshaded @ d_shares[np.array(group.plates)]
        value += pose.craft.cp[group.owner] * pose.out_of(group, own)
        slope += pose.craft.cp[group.owner] * (pose.out_of(group, d_own) + turning)
    return value, slope


def _surfaces(pose: Pose, group: Group, shares: PerPlate) -> _Surfaces:
    craft, first, count = pose.craft, group.plates[0], len(group.plates)
    rows = slice(first, first + count) if group.plates[-1] == first + count - 1 else np.array(group.plates)
    area = craft.area * craft.area_coefficient * craft.lit_fraction * shares
    return _Surfaces(area[rows], pose.normals[rows].T, craft.specular[rows], craft.diffuse[rows])


def _each_plate(plates: _Surfaces, sun: Vector) -> Float[Array, "3 plates"]:
    """Eq 20."""
    area, normal, specular, diffuse = plates
    cosine = dot(normal, sun)
    bracket = (1 - specular) * sun[:, None] + 2 * (diffuse / 3 + specular * cosine) * normal
    return jnp.where(cosine <= 0, 0.0, area * cosine) * bracket


def _by_sun(plates: _Surfaces, sun: Vector) -> Matrix:
    """The derivative of the sum of eq 20 with respect to the Sun's direction: eq 28, with 30 and 32."""
    area, normal, specular, diffuse = plates
    cosine = dot(normal, sun)
    area = jnp.where(cosine <= 0, 0.0, area)
    column = area * ((1 - specular) * sun[:, None] + (2 * diffuse / 3 + 4 * specular * cosine) * normal)
    return jnp.sum(column[:, None] * normal, axis=2) + jnp.sum(area * cosine * (1 - specular)) * jnp.eye(3)
