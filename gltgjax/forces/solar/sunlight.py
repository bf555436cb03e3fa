"""The light that reaches a spacecraft: the factor K of Nguyen's eq 6, and its derivative."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jaxtyping import Array, ArrayLike, Float

from gltgjax.core.arrays import as_float
from gltgjax.core.vectors import Scalar, Vector, dot
from gltgjax.environment.bodies import LIGHT_SPEED, body
from gltgjax.environment.ephemeris import Ephemeris
from gltgjax.forces.checks import known, positive
from gltgjax.forces.solar import shadow

Shadows = str | Sequence[str] | Mapping[Any, Any] | None
Sky = tuple[Vector, shadow.Columns]
"""The positions of the Sun and of the shadowing bodies."""


class Sunlight(eqx.Module):
    """The geometric Sun, with no light time or aberration, and the spheres that can hide it."""

    ephemeris: Ephemeris
    flux: Scalar
    au: Scalar
    sun_radius: Scalar
    radii: shadow.Radii
    bodies: tuple[str | int, ...] = eqx.field(static=True)

    def __init__(
        self, ephemeris: Ephemeris, shadows: Shadows, flux: ArrayLike, au: ArrayLike, sun_radius: ArrayLike
    ) -> None:
        ephemeris.index("Sun")
        if shadows is None:
            shadows = [name for name in [center_of(ephemeris, "shadows")] if name != "Sun"]
        elif isinstance(shadows, str):
            shadows = [shadows]
        self.bodies = tuple(ephemeris.bodies[ephemeris.index(name)] for name in shadows)
        if "Sun" in self.bodies or len(set(self.bodies)) < len(self.bodies):
            raise ValueError(f"shadows must name each body once, and not the Sun: {list(shadows)}")
        if not isinstance(shadows, Mapping):
            if not all(isinstance(name, str) for name in shadows):
                raise ValueError(
                    f"a NAIF id has no known radius; map each of {list(shadows)} to one in shadows"
                )
            shadows = {name: body(name).radius for name in shadows}
        self.radii = as_float([positive(radius, f"the radius of {name}") for name, radius in shadows.items()])
        self.ephemeris = ephemeris
        self.flux, self.au = positive(flux, "flux"), positive(au, "au")
        self.sun_radius = positive(sun_radius, "sun_radius")

    def sky(self, epoch: Array, dt: Array) -> Sky:
        positions = self.ephemeris.positions(epoch, dt)
        rows = jnp.array([self.ephemeris.index(name) for name in self.bodies], dtype=int)
        return positions[self.ephemeris.index("Sun")], positions[rows].T

    def fraction(self, sky: Sky, r: Vector) -> Scalar:
        """ν, from 0 in the umbra to 1 in full sunlight."""
        if not self.bodies:
            return jnp.ones(())

        def in_shadow(r: Vector) -> Scalar:
            outer, inner = self.edges(sky, r)
            larger = self.radii**2 * dot(sky[0] - r, sky[0] - r) > self.sun_radius**2 * _squares(sky[1], r)
            dark = jnp.any((inner <= 0) & larger)
            partial = jnp.any(outer < 0) & ~dark
            share = _if_any(partial, lambda r: shadow.fraction(*self._seen_from(sky, r)), r, jnp.ones(()))
            return jnp.where(partial, share, jnp.where(dark, 0.0, 1.0))

        return _if_any(self._near_shadow(sky, r), in_shadow, r, jnp.ones(()))

    def edges(self, sky: Sky, r: Vector) -> Float[Array, "2 bodies"]:
        """Negative inside each body's shadow (first row), and inside its umbra or antumbra (second)."""
        return shadow.edges(*self._seen_from(sky, r))

    def pressure(self, sky: Sky, r: Vector) -> tuple[Scalar, Vector]:
        """−K of eq 6, in kg km/s² for each m², and the unit vector to the Sun."""
        unshaded, sunward, _ = self._unshaded(sky, r)
        return unshaded * self.fraction(sky, r), sunward

    def gradients(self, sky: Sky, r: Vector) -> tuple[Vector, Float[Array, "3 3"]]:
        """The derivatives of both results of `pressure` by position: what eq 8 leaves open, and eq 37."""
        unshaded, sunward, inverse = self._unshaded(sky, r)
        slope = 2 * self.fraction(sky, r) * inverse * sunward
        if self.bodies:
            slope += _if_any(
                self._near_shadow(sky, r),
                lambda r: shadow.fraction_gradient(*self._seen_from(sky, r)),
                r,
                jnp.zeros(3),
            )
        return unshaded * slope, (jnp.outer(sunward, sunward) - jnp.eye(3)) * inverse

    def _unshaded(self, sky: Sky, r: Vector) -> tuple[Scalar, Vector, Scalar]:
        to_sun = sky[0] - r
        inverse = 1 / jnp.sqrt(dot(to_sun, to_sun))
        return 1e-3 * self.flux / LIGHT_SPEED * self.au**2 * inverse**2, to_sun * inverse, inverse

    def _seen_from(self, sky: Sky, r: Vector) -> tuple[Vector, Scalar, shadow.Columns, shadow.Radii]:
        return sky[0] - r, self.sun_radius, sky[1] - r[:, None], self.radii

    def _near_shadow(self, sky: Sky, r: Vector) -> Array:
        each = (
            shadow.within_cone(r, sky[0], self.sun_radius, sky[1][:, i], self.radii[i])
            for i in range(len(self.bodies))
        )
        return reduce(jnp.logical_or, each)


def center_of(ephemeris: Ephemeris, argument: str) -> Any:
    """The name of the ephemeris's centre, as the default of `argument`."""
    row = known(ephemeris.center)
    if row is None:
        raise ValueError(f"the ephemeris's centre is not known under jit or vmap; give `{argument}`")
    return ephemeris.bodies[int(row)]


def _squares(points: shadow.Columns, r: Vector) -> shadow.Radii:
    return dot(points - r[:, None], points - r[:, None])


def _if_any(needed: Array, function: Callable[[Vector], Array], r: Vector, otherwise: Array) -> Array:
    """`function(r)`, unless no sample of a batch needs it.

    The position goes in by component, because a mapped `cond` would move its batch axis to the front.
    """
    return jax.lax.cond(unvmap_any(needed), lambda *r: function(jnp.stack(r)), lambda *_: otherwise, *r)
