"""The vector of all that is uncertain to a filter, and what is known of it at the start."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gltgjax.navigation.settings import Navigation, RandomAcceleration

PARTS = "state", "acceleration", "parameters", "body_position", "range_bias", "station_position"
"""In the order of the vector. The first four move the spacecraft, and the rest only its measurements."""

_MOVING = 4


class Unknowns(NamedTuple):
    """The `sizes` of the `PARTS`, and the places of the numbers that are `estimated`.

    If a body's position is uncertain, the state is measured from where that body really is. Unless the flight
    starts about that body, the start is then `displaced` by the body's error.
    """

    sizes: tuple[int, ...]
    estimated: tuple[int, ...]
    displaced: bool

    @classmethod
    def of(
        cls,
        navigation: Navigation | None,
        acceleration: RandomAcceleration | None,
        parameters: int,
        displaced: bool,
    ) -> "Unknowns":
        """The unknowns of some settings. Raises `ValueError` if they estimate a parameter that is absent."""
        stations, chosen = (
            (len(navigation.stations), navigation.estimated) if navigation else (0, frozenset())
        )
        has_markov = acceleration is not None and acceleration.sigma is not None
        has_body = navigation is not None and navigation.body is not None
        every = cls((6, 3 * has_markov, parameters, 3 * has_body, stations, 3 * stations), (), displaced)
        numbers = [number for number in chosen if isinstance(number, int)]
        if any(number not in range(parameters) for number in numbers + [0] * ("parameters" in chosen)):
            raise ValueError(f"navigation estimates a parameter beyond the {parameters} that the errors have")
        places = {every.of_part("parameters").start + number for number in numbers}
        for part in {"state", "acceleration", *chosen}.intersection(PARTS):
            places.update(np.arange(every.size)[every.of_part(str(part))].tolist())
        return every._replace(estimated=tuple(sorted(places)))

    @property
    def size(self) -> int:
        return sum(self.sizes)

    @property
    def moving(self) -> int:
        """How many of the first numbers take part in the motion."""
        return sum(self.sizes[:_MOVING])

    def of_part(self, name: str) -> slice:
        first = sum(self.sizes[: PARTS.index(name)])
        return slice(first, first + self.sizes[PARTS.index(name)])

    def prior(
        self,
        start: Float[Array, "6 6"],
        parameters: Float[Array, " parameters"],
        navigation: Navigation | None,
        acceleration: RandomAcceleration | None,
    ) -> Float[Array, "size size"]:
        """The root of the covariance at the start, given that of the `start` and the sigmas of the force.

        Each column is one independent error, of the part that has the same place.
        """
        sigmas: dict[str, Any] = {
            "parameters": parameters,
            "acceleration": acceleration.sigma if acceleration else None,
        }
        if navigation:
            sigmas |= {name: getattr(navigation, name) for name in PARTS[_MOVING - 1 :]}
            start = start if navigation.initial is None else navigation.initial
        blocks = [
            jnp.ones(size) * sigmas[part]
            for part, size in zip(PARTS[1:], self.sizes[1:], strict=True)
            if size
        ]
        root = jnp.diag(jnp.concatenate([jnp.zeros(6), *blocks])).at[:6, :6].set(start)
        body = self.of_part("body_position")
        return root.at[:3, body].set(-root[body, body]) if self.displaced else root
