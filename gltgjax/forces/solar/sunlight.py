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
from gltgjax.core.checks import known, positive
from gltgjax.core.vectors import Scalar, Vector, dot, norm
from gltgjax.environment.bodies import BARYCENTERS, BODIES, EMB, LIGHT_SPEED, body
from gltgjax.environment.ephemeris import Ephemeris
from gltgjax.forces.solar import shadow

Shadows = str | int | Sequence[str | int] | Mapping[Any, Any] | None
Sky = tuple[Vector, shadow.Columns]
"""The positions of the Sun and of the shadowing bodies."""


class Sunlight(eqx.Module):
    """The geometric Sun, with no light time or aberration, and the spheres that can hide it."""

    ephemeris: Ephemeris
    flux: Scalar
    au: Scalar
    sun_radius: Scalar
    radii: shadow.PerBody
    bodies: tuple[str | int, ...] = eqx.field(static=True)

    def __init__(
        self, ephemeris: Ephemeris, shadows: Shadows, flux: ArrayLike, au: ArrayLike, sun_radius: ArrayLike
    ) -> None:
        ephemeris.index("Sun")
        if shadows is None:
            center = center_of(ephemeris, "shadows")
            near = ("Earth", "Moon") if center == EMB else {center} - {"Sun", *BARYCENTERS}
            shadows = [name for name in near if name in ephemeris.bodies]
        elif isinstance(shadows, str | int):
            shadows = [shadows]
        self.bodies = tuple(ephemeris.bodies[ephemeris.index(name)] for name in shadows)
        if "Sun" in self.bodies or len(set(self.bodies)) < len(self.bodies):
            raise ValueError(f"shadows must name each body once, and not the Sun: {list(shadows)}")
        if not isinstance(shadows, Mapping):
            if unknown := [name for name in self.bodies if name not in BODIES]:
                raise ValueError(f"{unknown[0]} has no known radius; map each body to one in shadows")
            shadows = {name: body(name).radius for name in shadows}
        self.radii = as_float([positive(radius, f"the radius of {name}") for name, radius in shadows.items()])
        self.ephemeris = ephemeris
        self.flux, self.au = positive(flux, "flux"), positive(au, "au")
        self.sun_radius = positive(sun_radius, "sun_radius")

    def sky(self, epoch: Array, dt: Array) -> Sky:
        positions = self.ephemeris.positions(epoch, dt)
        rows = jnp.array([self.ephemeris.index(name) for name in self.bodies], dtype=int)
        return positions[self.ephemeris.index("Sun")], positions[rows].T

    def view(self, sky: Sky, r: Vector) -> shadow.SunView:
        return shadow.SunView(sky[0] - r, self.sun_radius, sky[1] - r[:, None], self.radii)

    def switches(self, sky: Sky, r: Vector) -> Float[Array, " switches"]:
        """Each body's outer shadow edge, then each one's inner edge; negative inside."""
        return shadow.edges(self.view(sky, r)).ravel()

    def fraction(self, sky: Sky, r: Vector) -> Scalar:
        """ν, from 0 in the umbra to 1 in full sunlight."""
        return self._shaded(sky, r, shadow.fraction, jnp.ones(()))

    def unshaded(self, sky: Sky, r: Vector) -> Scalar:
        """−K of eq 6 for ν = 1, in kg km/s² for each m², divided by the Sun's distance."""
        square = dot(sky[0] - r, sky[0] - r)
        return 1e-3 / LIGHT_SPEED * self.flux * self.au**2 / (square * jnp.sqrt(square))

    def pressure(self, sky: Sky, r: Vector) -> Scalar:
        """−K of eq 6, in kg km/s² for each m²."""
        return self.fraction(sky, r) * self.unshaded(sky, r) * norm(sky[0] - r)

    def pressure_and_gradient(self, sky: Sky, r: Vector) -> tuple[Scalar, Vector]:
        """`pressure` and its derivative by position, which eq 8 needs and the paper does not give."""
        shade = self._shaded(sky, r, shadow.fraction_and_gradient, jnp.array([1.0, 0.0, 0.0, 0.0]))
        to_sun = sky[0] - r
        full = self.unshaded(sky, r) * norm(to_sun)
        return full * shade[0], full * (shade[1:] + 2 * shade[0] / dot(to_sun, to_sun) * to_sun)

    def describe(self) -> dict[str, Any]:
        """The light's keys in a pressure force's description."""
        return {"flux_w_m2": self.flux, "shadows": list(self.bodies)}

    def _shaded(
        self, sky: Sky, r: Vector, in_penumbra: Callable[[shadow.SunView, bool], Array], in_sunlight: Array
    ) -> Array:
        """A quantity that is zero in an umbra. The costly cases are skipped if no sample is in them."""
        if not self.bodies:
            return in_sunlight
        # One planet before another hides at most a dot of it, which spares compiling the general case.
        may_overlap = len(self.bodies) > 1 and any(b == "Moon" or b not in BODIES for b in self.bodies)

        def near_shadow(r: Vector) -> Array:
            view = self.view(sky, r)
            outer, inner = shadow.edges(view)
            dark = jnp.any((inner <= 0) & shadow.covers_sun(view))
            partial = jnp.any(outer < 0) & ~dark
            value = _if_any(partial, lambda r: in_penumbra(self.view(sky, r), may_overlap), r, in_sunlight)
            return jnp.where(partial, value, jnp.where(dark, 0.0, in_sunlight))

        cones = (
            shadow.within_cone(r, sky[0], self.sun_radius, sky[1][:, i], self.radii[i])
            for i in range(len(self.bodies))
        )
        return _if_any(reduce(jnp.logical_or, cones), near_shadow, r, in_sunlight)


def center_of(ephemeris: Ephemeris, argument: str) -> Any:
    """The name of the ephemeris's centre, as the default of `argument`."""
    row = known(ephemeris.center)
    if row is None:
        raise ValueError(f"the ephemeris's centre is not known under jit or vmap; give `{argument}`")
    return ephemeris.bodies[int(row)]


def _if_any(needed: Array, function: Callable[[Vector], Array], r: Vector, otherwise: Array) -> Array:
    """`function(r)`, unless no sample of a batch needs it.

    The position goes in by component, because a mapped `cond` would move its batch axis to the front.
    Reverse mode recomputes the branch, since it would otherwise store zeros for it at every step.
    """
    taken = jax.checkpoint(lambda *r: function(jnp.stack(r)), prevent_cse=False)
    return jax.lax.cond(unvmap_any(needed), taken, lambda *_: otherwise, *r)
