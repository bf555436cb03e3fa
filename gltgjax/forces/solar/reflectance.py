"""The reflectance vector A of Nguyen's section 3, in m², and its derivatives from section 4."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gltgjax.core.vectors import Vector, dot, product
from gltgjax.forces.solar.layout import PlateGroup
from gltgjax.forces.solar.pose import Pose
from gltgjax.forces.solar.triad import Matrix, Slope

PerPlate = Float[Array, " plates"]


class _Surfaces(NamedTuple):
    """The plates of one group, in its axes."""

    area: PerPlate
    normal: Float[Array, "plates 3"]
    specular: PerPlate
    diffuse: PerPlate


def by_owner(pose: Pose, shares: PerPlate) -> list[Vector]:
    """A of the body and of each panel for Cp = 1, in body axes: the terms of eq 18, and eqs 21 and 22."""
    totals = [jnp.zeros(3)] * len(pose.craft.cp)
    for group in pose.frames:
        of_group = _summed(_surfaces(pose, group, shares), pose.into(group, pose.sunward))
        totals[group.owner] += pose.out_of(group, of_group)
    return totals


def total(pose: Pose, shares: PerPlate) -> Vector:
    """A of the whole spacecraft, in body axes, with these `shares` of its plates lit (eq 18)."""
    first, *rest = (cp * of_owner for cp, of_owner in zip(pose.craft.cp, by_owner(pose, shares), strict=True))
    return sum(rest, first)


def total_and_derivative(
    pose: Pose, shares: PerPlate, d_matrix: Array, d_sunward: Slope, d_shares: Float[Array, "plates n"] | None
) -> tuple[Vector, Slope]:
    """A and its derivative (eq 23), from those of the attitude, the Sun in body axes and the lit shares."""
    value, slope = jnp.zeros(3), jnp.zeros_like(d_sunward)
    for group, frame in pose.frames.items():
        sun, d_sun = pose.into(group, pose.sunward), pose.into(group, d_sunward)
        surfaces = _surfaces(pose, group, shares)
        of_group, turning = _summed(surfaces, sun), jnp.zeros_like(d_sunward)
        if frame is not None:
            d_frame = pose.frame_derivative(group, d_matrix, d_sunward)
            d_sun += dot(jnp.swapaxes(d_frame, 0, 1), pose.sunward)  # eqs 44 and 46, corrected
            turning = dot(d_frame, of_group)
        d_own = product(_by_sun(surfaces, sun), d_sun)  # eqs 34 and 35
        if d_shares is not None:
            sunward, outward = _terms(_surfaces(pose, group, jnp.ones_like(shares)), sun)
            d_own += (sunward * sun[:, None] + outward * surfaces.normal.T) @ d_shares[np.array(group.plates)]
        value += pose.craft.cp[group.owner] * pose.out_of(group, of_group)
        slope += pose.craft.cp[group.owner] * (pose.out_of(group, d_own) + turning)
    return value, slope


def _surfaces(pose: Pose, group: PlateGroup, shares: PerPlate) -> _Surfaces:
    craft, first, count = pose.craft, group.plates[0], len(group.plates)
    rows = slice(first, first + count) if group.plates[-1] == first + count - 1 else np.array(group.plates)
    area = craft.area * craft.area_coefficient * craft.lit_fraction * shares
    return _Surfaces(area[rows], pose.normals[rows], craft.specular[rows], craft.diffuse[rows])


def _terms(plates: _Surfaces, sun: Vector) -> tuple[PerPlate, PerPlate]:
    """Eq 20 for each plate, as its parts along the Sun's direction and along the normal."""
    cosine = plates.normal @ sun
    seen = jnp.where(cosine <= 0, 0.0, plates.area * cosine)
    return seen * (1 - plates.specular), 2 * seen * (plates.diffuse / 3 + plates.specular * cosine)


def _summed(plates: _Surfaces, sun: Vector) -> Vector:
    sunward, outward = _terms(plates, sun)
    return sunward @ jnp.ones_like(sunward) * sun + outward @ plates.normal


def _by_sun(plates: _Surfaces, sun: Vector) -> Matrix:
    """The derivative of `_summed` with respect to the Sun's direction: eq 28, with 30 and 32."""
    area, normal, specular, diffuse = plates
    cosine = normal @ sun
    area = jnp.where(cosine <= 0, 0.0, area)
    columns = area * ((1 - specular) * sun[:, None] + (2 * diffuse / 3 + 4 * specular * cosine) * normal.T)
    return columns @ normal + (area * (1 - specular)) @ cosine * jnp.eye(3)
