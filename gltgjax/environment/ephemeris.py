"""Positions and velocities of bodies, under `jit` and differentiable in time."""

from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from gltgjax.core.arrays import as_float, as_shape
from gltgjax.core.text import FilePath
from gltgjax.core.vectors import State, Vector
from gltgjax.environment.bodies import BODIES, EMB, Body, identify, includes, naif_id
from gltgjax.environment.series import Series, ordered_span
from gltgjax.environment.spk import read_positions

T = TypeVar("T")


class Ephemeris(eqx.Module):
    """Geometric states of some bodies about one of them, in the axes of DE440.

    Times are TDB seconds past J2000, given as `epoch` plus an optional `dt` whose digits are kept.
    Both are scalars; use `jax.vmap` for many times.
    Outside the loaded span the answer is NaN. The centre is data, so changing it never recompiles.
    `ids` are the NAIF ids of the `bodies`; a scenario's own `Body` keeps its name among them.
    """

    series: Series
    center: Int[Array, ""]
    bodies: tuple[str | int, ...] = eqx.field(static=True)
    ids: tuple[int, ...] = eqx.field(static=True, default=())

    def __post_init__(self) -> None:
        self.ids = self.ids or tuple(map(naif_id, self.bodies))

    @classmethod
    def load(
        cls,
        bodies: Sequence[str | int | Body],
        start: float,
        end: float,
        *,
        center: str | int | Body = "Earth",
        path: FilePath | Sequence[FilePath] | None = None,
    ) -> "Ephemeris":
        """Read a span of DE440, or of your own SPK files, into arrays.

        Args:
            start, end: The span, in TDB seconds past J2000.
            center: The body or barycentre that states are about. It is loaded too.
            bodies: Names, NAIF ids or CCSDS spellings, of bodies or barycentres.
            path: An SPK file to use in place of DE440. Or a list of them, in which later files win, as in
                SPICE, and to which DE440 adds the bodies that none of them has. Types 1, 2, 3, 9, 13 and 21
                are read, in J2000 or ECLIPJ2000 axes.

        Returns:
            The ephemeris about `center`. Its `bodies` has each once, by name if it has one.

        Raises:
            ValueError: A file is damaged, or does not hold a body or a time.
        """
        check_not_one_name(bodies)
        entries = [
            (b.name, b.naif_id) if isinstance(b, Body) else (identify(b), naif_id(b))
            for b in [*bodies, center]
        ]
        names, ids = zip(*dict.fromkeys(entries), strict=True)
        series = Series.of(*read_positions(path, ids, *ordered_span(start, end)))
        return cls(series, jnp.asarray(names.index(entries[-1][0])), names, ids)

    def index(self, name: str | int) -> int:
        """The row of a body in `positions`."""
        if name in self.bodies:
            return self.bodies.index(name)
        if naif_id(name) not in self.ids:
            raise ValueError(f"{name} is not among the bodies loaded into this ephemeris: {self.bodies}")
        return self.ids.index(naif_id(name))

    def about(self, center: str | int) -> "Ephemeris":
        """The same ephemeris about `center`, which is another of its bodies."""
        return recentered(self, jnp.asarray(self.index(center)))

    def positions(self, epoch: ArrayLike, dt: ArrayLike = 0.0) -> Float[Array, "bodies 3"]:
        """The positions of all the bodies (km) at `epoch` plus `dt`."""
        chains = jax.lax.stop_gradient(self.series.chains)
        vectors = self.series.evaluate(as_shape(epoch, (), "epoch"), as_shape(dt, (), "dt"))
        # Links that a body shares with the centre cancel exactly here, so the Moon keeps its digits.
        return (chains - chains[self.center]) @ vectors

    def states(self, epoch: ArrayLike, dt: ArrayLike = 0.0) -> Float[Array, "bodies 6"]:
        """The positions and velocities of all the bodies (km, km/s) at `epoch` plus `dt`."""
        pair = jax.jvp(lambda dt: self.positions(epoch, dt), (as_float(dt),), (as_float(1.0),))
        return jnp.concatenate(pair, axis=1)

    def position(self, name: str | int, epoch: ArrayLike, dt: ArrayLike = 0.0) -> Vector:
        """The position (km) of the body `name` at `epoch` plus `dt`."""
        return self.positions(epoch, dt)[self.index(name)]

    def state(self, name: str | int, epoch: ArrayLike, dt: ArrayLike = 0.0) -> State:
        """The position and velocity (km, km/s) of the body `name` at `epoch` plus `dt`."""
        return self.states(epoch, dt)[self.index(name)]

    def pulls_center(self, rows: Sequence[int]) -> Bool[Array, " rows"]:
        """Whether the gravity of the body in each of `rows` accelerates the centre.

        It does not if the body is the centre, is part of the system whose barycentre that is, or is the
        system of the planet at the centre.
        """
        ids = self.ids
        within = [[includes(center, ids[i]) or center == 100 * ids[i] + 99 for i in rows] for center in ids]
        return ~jnp.array(within)[self.center]

    def center_masses(self, positions: Array) -> list[tuple[float, Array]]:
        """The shares of the centre's mass, each with its row of `positions` (or of states).

        Other bodies accelerate the Earth-Moon barycentre by pulling on the Earth and on the Moon, if
        both are loaded. Any other centre is one point, at the origin.
        """
        if not {EMB, "Earth", "Moon"} <= set(self.bodies):
            return [(1.0, jnp.zeros_like(positions[0]))]
        apart, total = self.center == self.index(EMB), BODIES["Earth"].mu + BODIES["Moon"].mu
        return [(BODIES[name].mu / total, apart * positions[self.index(name)]) for name in ("Earth", "Moon")]


def check_not_one_name(bodies: Any) -> None:
    """Refuse a bare name in place of a list of bodies, which would be read letter by letter."""
    if isinstance(bodies, str):
        raise TypeError(f"bodies must be a list, such as [{bodies!r}]")


def ephemerides_in(tree: Any) -> list[Ephemeris]:
    """Every ephemeris that a pytree, such as a sum of forces, holds."""
    return [node for node in jax.tree.leaves(tree, is_leaf=_is_ephemeris) if _is_ephemeris(node)]


def other_center(tree: Any, center: int) -> str | None:
    """The centre of an ephemeris in `tree` that is not about the body with the NAIF id `center`, if any."""
    for ephemeris in ephemerides_in(tree):
        if ephemeris.ids[int(ephemeris.center)] != center:
            return str(ephemeris.bodies[int(ephemeris.center)])
    return None


def recentered(tree: T, center: Int[Array, ""]) -> T:
    """`tree` with every ephemeris in it centred on the body in row `center`."""

    def move(node: Any) -> Any:
        return eqx.tree_at(lambda e: e.center, node, center) if _is_ephemeris(node) else node

    return jax.tree.map(move, tree, is_leaf=_is_ephemeris)


def _is_ephemeris(node: Any) -> bool:
    return isinstance(node, Ephemeris)
