"""The gravity of bodies other than the centre of integration."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gltgjax.core.arrays import as_float
from gltgjax.core.vectors import State, Vector, dot
from gltgjax.environment.bodies import BODIES, body, includes, naif_id
from gltgjax.environment.ephemeris import Ephemeris, check_not_one_name
from gltgjax.forces.base import Description, Force, ForceParameter
from gltgjax.forces.description import description_of, parameters_of, point_mass

Scene = tuple[Float[Array, "3 bodies"], Float[Array, "3 bodies"]]


class ThirdBodies(Force):
    """Point masses at their geometric positions, with the direct and the indirect term.

    Args:
        ephemeris: The `Ephemeris` that holds them.
        bodies: Names or NAIF ids, or a mapping from them to μ (km³/s²). One may be the ephemeris's centre,
            which then gives its direct term alone: one model serves all legs of a flight. So do the
            members of a system about its barycentre, and all bodies about that of the solar system.
        radii: Maps any of them to the radius (km) above which its altitude is counted. By default that is
            a built-in body's own radius, and zero for any other.

    Raises:
        ValueError: A body is not in the ephemeris, is counted twice, or is listed but has no known μ.
    """

    ephemeris: Ephemeris
    mu: Float[Array, " bodies"]
    radius: Float[Array, " bodies"]
    rows: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        ephemeris: Ephemeris,
        bodies: Sequence[str | int] | Mapping[Any, Any],
        *,
        radii: Mapping[Any, float] | None = None,
    ) -> None:
        check_not_one_name(bodies)
        self.ephemeris = ephemeris
        self.rows = tuple(ephemeris.index(name) for name in bodies)
        ids = [ephemeris.ids[row] for row in self.rows]
        if not ids or any(includes(*pair) for pair in itertools.permutations(ids, 2)):
            raise ValueError(f"bodies must name at least one body, and each only once, not {list(bodies)}")
        self.mu = as_float([bodies[b] if isinstance(bodies, Mapping) else body(b).mu for b in bodies])
        by_row = {row: BODIES[name].radius for row, name in enumerate(ephemeris.bodies) if name in BODIES}
        for name, radius in (radii or {}).items():
            if name in ephemeris.bodies or naif_id(name) in ephemeris.ids:  # a table may hold other bodies
                by_row[ephemeris.index(name)] = radius
        self.radius = as_float([by_row.get(row, 0.0) for row in self.rows])

    def scene(self, epoch: Array, dt: Array) -> Scene:
        """Each body's position, and the centre's acceleration towards it for a unit μ."""
        everyone = self.ephemeris.positions(epoch, dt)
        positions, pulls = everyone[np.array(self.rows)].T, self.ephemeris.pulls_center(self.rows)
        indirect = jnp.zeros_like(positions)
        for share, place in self.ephemeris.center_masses(everyone):
            offsets = positions - place[:, None]
            square = jnp.where(pulls, dot(offsets, offsets), 1.0)
            indirect += offsets * (jnp.where(pulls, share, 0.0) / (square * jnp.sqrt(square)))
        return positions, indirect

    def acceleration(self, scene: Scene, x: State) -> Vector:
        positions, indirect = scene
        total = -jnp.sum(self.mu * indirect, axis=1)
        r, components = x[:3], jnp.unstack(x)
        for i in range(len(self.rows)):
            square = _square_distance(positions[:, i], components)
            total += self.mu[i] / (square * jnp.sqrt(square)) * (positions[:, i] - r)
        return total

    def partials(self, scene: Scene, x: State) -> Float[Array, "3 6"]:
        return ThirdBodies.acceleration_and_partials(self, scene, x)[1]

    def acceleration_and_partials(self, scene: Scene, x: State) -> tuple[Vector, Float[Array, "3 6"]]:
        offsets = scene[0] - x[:3, None]
        square = dot(offsets, offsets)
        pull = self.mu / (square * jnp.sqrt(square))
        tides = 3 * pull / square * offsets[:, None] * offsets[None] - pull * jnp.eye(3)[:, :, None]
        total = jnp.sum(pull * offsets - self.mu * scene[1], axis=1)
        return total, jnp.pad(jnp.sum(tides, axis=2), ((0, 0), (0, 3)))

    def heights(self, scene: Scene, x: State) -> Float[Array, " bodies"]:
        squares = [_square_distance(position, x) for position in jnp.unstack(scene[0], axis=1)]
        return jnp.stack([jnp.sqrt(square) - self.radius[i] for i, square in enumerate(squares)])

    def describe(self, center: str) -> Description:
        names = [str(self.ephemeris.bodies[row]) for row in self.rows]
        return {"gravity": list(map(point_mass, names, self.mu, self.radius))}


def _square_distance(a: Array, b: Array | Sequence[Array]) -> Array:
    """By component: in a batch, XLA does not vectorise the components of a difference of vectors."""
    return (a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2 + (a[2] - b[2]) ** 2


class BodyScene(NamedTuple):
    """A force's own scene, its body's state, and the centre's masses as (share, state about the body)."""

    own: Any
    origin: State
    center: list[tuple[Array, State]]


class AboutBody(Force):
    """A force written about its own body, such as its gravity field or drag, used about any centre.

    Args:
        force: The force, with its body at the origin.
        ephemeris: It places that body about the centre of integration.
        name: The body's name or NAIF id.
        pulls_center: True for gravity, and False for drag. The same force then acts on the centre while
            that is another body, or the barycentre of other bodies, and is subtracted.

    Raises:
        ValueError: The body is not in the ephemeris.
    """

    force: Force
    ephemeris: Ephemeris
    row: int = eqx.field(static=True)
    pulls_center: bool = eqx.field(static=True)

    def __init__(
        self, force: Force, ephemeris: Ephemeris, name: str | int, *, pulls_center: bool = True
    ) -> None:
        self.force, self.ephemeris, self.pulls_center = force, ephemeris, pulls_center
        self.row = ephemeris.index(name)

    @property
    def rough(self) -> bool:  # type: ignore[override]
        return any(term.rough for term in self.force.terms())

    def scene(self, epoch: Array, dt: Array) -> BodyScene:
        states = self.ephemeris.states(epoch, dt)
        origin, pulls = states[self.row], self.ephemeris.pulls_center([self.row])[0]
        masses = self.ephemeris.center_masses(states) if self.pulls_center else []
        center = [(share * pulls.astype(float), jnp.where(pulls, at - origin, 1e9)) for share, at in masses]
        return BodyScene(self.force.scene(epoch, dt), origin, center)

    def acceleration(self, scene: BodyScene, x: State) -> Vector:
        return self._less_indirect(scene, self.force.acceleration(scene.own, x - scene.origin))

    def partials(self, scene: BodyScene, x: State) -> Float[Array, "3 6"]:
        return self.force.partials(scene.own, x - scene.origin)

    def acceleration_and_partials(self, scene: BodyScene, x: State) -> tuple[Vector, Float[Array, "3 6"]]:
        direct, partials = self.force.acceleration_and_partials(scene.own, x - scene.origin)
        return self._less_indirect(scene, direct), partials

    def switches(self, scene: BodyScene, x: State) -> Float[Array, " switches"]:
        return self.force.switches(scene.own, x - scene.origin)

    def heights(self, scene: BodyScene, x: State) -> Float[Array, " bodies"]:
        return self.force.heights(scene.own, x - scene.origin)

    def describe(self, center: str) -> Description:
        return description_of(self.force, str(self.ephemeris.bodies[self.row]))

    def uncertain_parameters(self) -> dict[str, ForceParameter]:
        return parameters_of(self.force)

    def _less_indirect(self, scene: BodyScene, total: Vector) -> Vector:
        for share, state in scene.center:
            total -= share * self.force.acceleration(scene.own, state)
        return total
