"""The gravity of bodies other than the centre of integration."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from gltgjax.core.arrays import as_float
from gltgjax.core.vectors import State, Vector, dot
from gltgjax.environment.bodies import body
from gltgjax.environment.ephemeris import Ephemeris
from gltgjax.forces.base import Force

Scene = tuple[Float[Array, "3 bodies"], Float[Array, "3 bodies"]]


class ThirdBodies(Force):
    """Point masses at their geometric positions, with the direct and the indirect term.

    `bodies` lists names, or maps names or NAIF ids to μ (km³/s²). One of them may be the
    ephemeris's centre, which then gives its direct term alone: one model serves all legs of a flight.
    """

    ephemeris: Ephemeris
    mu: Float[Array, " bodies"]
    radius: Float[Array, " bodies"]
    rows: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, ephemeris: Ephemeris, bodies: Sequence[str] | Mapping[Any, Any]) -> None:
        self.ephemeris = ephemeris
        self.rows = tuple(ephemeris.index(name) for name in bodies)
        if not self.rows or len(set(self.rows)) < len(self.rows):
            raise ValueError(f"bodies must name at least one body, and each only once, not {list(bodies)}")
        self.mu = as_float([bodies[b] if isinstance(bodies, Mapping) else body(b).mu for b in bodies])
        self.radius = as_float([body(name).radius if isinstance(name, str) else 0.0 for name in bodies])

    def scene(self, epoch: Array, dt: Array) -> Scene:
        """Each body's position, and the centre's acceleration towards it for a unit μ."""
        rows = jnp.array(self.rows)
        positions = self.ephemeris.positions(epoch, dt)[rows].T
        square = jnp.where(rows == self.ephemeris.center, 1.0, dot(positions, positions))
        return positions, positions / (square * jnp.sqrt(square))

    def acceleration(self, scene: Scene, x: State) -> Vector:
        positions, indirect = scene
        total = -jnp.sum(self.mu * indirect, axis=1)
        r, components = x[:3], jnp.unstack(x)
        for i in range(len(self.rows)):
            square = _square_distance(positions[:, i], components)
            total += self.mu[i] / (square * jnp.sqrt(square)) * (positions[:, i] - r)
        return total

    def partials(self, scene: Scene, x: State) -> Float[Array, "3 6"]:
        offsets = scene[0] - x[:3, None]
        square = dot(offsets, offsets)
        pull = self.mu / (square * jnp.sqrt(square))
        tides = 3 * pull / square * offsets[:, None] * offsets[None] - pull * jnp.eye(3)[:, :, None]
        return jnp.pad(jnp.sum(tides, axis=2), ((0, 0), (0, 3)))

    def heights(self, scene: Scene, x: State) -> Float[Array, " bodies"]:
        return jnp.sqrt(_square_distance(scene[0], x)) - self.radius


def _square_distance(a: Array, b: Array | Sequence[Array]) -> Array:
    """By component: in a batch, XLA does not vectorise the components of a difference of vectors."""
    return (a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2 + (a[2] - b[2]) ** 2


class AboutBody(Force):
    """A force written about its own body, such as zonal gravity or drag, used about any centre.

    With `pulls_center`, as suits gravity, the same force acts on the centre of integration while
    that is another body, and is subtracted.
    """

    force: Force
    ephemeris: Ephemeris
    row: int = eqx.field(static=True)
    pulls_center: bool = eqx.field(static=True)

    def __init__(self, force: Force, ephemeris: Ephemeris, name: str, *, pulls_center: bool = True) -> None:
        self.force, self.ephemeris, self.pulls_center = force, ephemeris, pulls_center
        self.row = ephemeris.index(name)

    @property
    def rough(self) -> bool:  # type: ignore[override]
        return any(term.rough for term in self.force.terms())

    def scene(self, epoch: Array, dt: Array) -> tuple[Any, State, Array]:
        """The force's own scene, the body's state, and 1 if the centre is another body."""
        away = (self.ephemeris.center != self.row).astype(float)
        return self.force.scene(epoch, dt), self.ephemeris.states(epoch, dt)[self.row], away

    def acceleration(self, scene: tuple[Any, State, Array], x: State) -> Vector:
        own, origin, away = scene
        direct = self.force.acceleration(own, x - origin)
        if not self.pulls_center:
            return direct
        return direct - away * self.force.acceleration(own, jnp.where(away > 0.5, -origin, 1e9))

    def partials(self, scene: tuple[Any, State, Array], x: State) -> Float[Array, "3 6"]:
        return self.force.partials(scene[0], x - scene[1])

    def switches(self, scene: tuple[Any, State, Array], x: State) -> Float[Array, " switches"]:
        return self.force.switches(scene[0], x - scene[1])

    def heights(self, scene: tuple[Any, State, Array], x: State) -> Float[Array, " bodies"]:
        return self.force.heights(scene[0], x - scene[1])
