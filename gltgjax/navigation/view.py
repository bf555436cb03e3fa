"""What a measurement can ask about: where the spacecraft, the bodies and the stations are.

Light travels in straight lines, in axes that do not turn and are at rest with the sky's origin. There is no
relativity, and there are no media.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from gltgjax.core.arrays import as_float
from gltgjax.core.autodiff import detach
from gltgjax.core.text import FilePath
from gltgjax.core.vectors import Scalar, State, Vector, dot, norm, product, unit
from gltgjax.environment.bodies import BODIES, DAY, LIGHT_SPEED, SSB, Body
from gltgjax.environment.ephemeris import Ephemeris
from gltgjax.environment.orientation import Orientation
from gltgjax.navigation.stations import EARTH, Stations, stations_named

LIGHT = 1e-3 * LIGHT_SPEED  # km/s
_MARGIN = 2 * DAY  # the round trip of light to 170 au

Motion = Callable[[Scalar], State]
"""A state as a function of the seconds after an epoch."""


class Sky(eqx.Module):
    """The bodies and the Earth's axes over some span of time. Make one with `load`."""

    epoch: Scalar
    ephemeris: Ephemeris
    earth: Orientation
    radii: Float[Array, " bodies"]

    @classmethod
    def load(
        cls,
        bodies: Sequence[str | Body],
        t0: float,
        t1: float,
        *,
        origin: str = SSB,
        path: FilePath | Sequence[FilePath] | None = None,
    ) -> "Sky":
        """Load the Earth and some other bodies.

        Args:
            bodies: The centres of the flight, and the bodies that are observed or may hide the spacecraft.
            t0, t1: The span, in TDB seconds past J2000. Times of measurements count from `t0`.
            origin: What the speed of light is measured against: the solar system's barycentre, or "Earth".
            path: As in `Ephemeris.load`.

        Returns:
            The sky.
        """
        span = t0 - _MARGIN, t1 + _MARGIN
        ephemeris = Ephemeris.load(["Earth", *bodies], *span, center=origin, path=path)
        known: dict[Any, Body] = BODIES | {given.name: given for given in bodies if isinstance(given, Body)}
        radii = [known[name].radius if name in known else 0.0 for name in ephemeris.bodies]
        return cls(as_float(t0), ephemeris, Orientation.load("Earth", *span), as_float(radii))


class View(eqx.Module):
    """A spacecraft, and the stations that make one measurement of it.

    Times are seconds after the start of the `sky`, and states are about its origin (km, km/s).

    Args:
        sky: A `Sky`; None will do for a measurement that needs only `about_center`.
        flight: A JAX function from a time to the spacecraft's state about its centre.
        stations: Each a `Station` or a name, as in `Tracking`.
        center: That centre.

    Attributes:
        sites, masks: The ITRF position and the elevation mask of each station.
        range_bias: That of the first station (km).
    """

    sky: Sky | None
    flight: Motion
    sites: Float[Array, "stations 3"]
    masks: Float[Array, " stations"]
    range_bias: Scalar
    center: int = eqx.field(static=True)

    def __init__(
        self, sky: Sky | None, flight: Motion, stations: Stations = (), *, center: str = "Earth"
    ) -> None:
        named = stations_named(stations)
        self.sky, self.flight, self.center = sky, flight, sky.ephemeris.index(center) if sky else 0
        self.sites = as_float(np.reshape([station.position for station in named], (-1, 3)))
        self.masks, self.range_bias = as_float([station.mask for station in named]), as_float(0.0)

    def about_center(self, t: ArrayLike) -> State:
        """The spacecraft's state at the time `t`, about the centre of its flight."""
        return self.flight(t)

    def spacecraft(self, t: ArrayLike) -> State:
        """The spacecraft's state at the time `t`."""
        return self.about_center(t) + self._bodies(t)[self.center]

    def body(self, name: str, t: ArrayLike) -> State:
        """The state of the body of this `name` at the time `t`."""
        return self._bodies(t)[self._sky.ephemeris.index(name)]

    def station(self, number: int, t: ArrayLike) -> State:
        """The state of the station of this `number`, from 0, at the time `t`."""
        turning = jax.jvp(lambda t: self._inertial(self.sites[number], t), (as_float(t),), (as_float(1.0),))
        return self.body("Earth", t) + jnp.concatenate(turning)

    def down_leg(self, number: int, t: ArrayLike) -> tuple[Scalar, Vector]:
        """The light time to the station of this `number` that receives at `t`, and the ray from it (km)."""
        return light_path(self.spacecraft, self.station(number, t)[:3], t)

    def sees(self, number: int, t: ArrayLike) -> Bool[Array, ""]:
        """Whether the station of this `number` has the spacecraft above its mask at `t`, and not hidden."""
        ray, squeeze = self.down_leg(number, t)[1], np.array([1, 1, (1 - EARTH.flattening) ** -2])
        up = self._inertial(unit(squeeze * self.sites[number]), t)
        is_above = dot(up, unit(ray)) >= jnp.sin(self.masks[number])
        return is_above & self.is_clear(self.station(number, t)[:3], ray, t, "Earth")

    def is_clear(self, observer: Vector, ray: Vector, t: ArrayLike, ignored: str) -> Bool[Array, ""]:
        """Whether no body but the `ignored` one stands in a `ray` from an `observer` who receives at `t`."""
        bodies, length = self._bodies(t).T, norm(ray)
        along, offsets = (ray / length)[:, None], bodies[:3] - observer[:, None]
        # Each body is taken where it was when the light passed it.
        offsets = offsets - bodies[3:] * jnp.clip(dot(offsets, along), 0, length) / LIGHT
        nearest = offsets - along * jnp.clip(dot(offsets, along), 0, length)
        counts = np.arange(len(self._sky.radii)) != self._sky.ephemeris.index(ignored)
        return ~jnp.any(counts & (norm(nearest) < self._sky.radii))

    @property
    def _sky(self) -> Sky:
        if self.sky is None:
            raise ValueError("this measurement asks for a body or a station, so its view needs a sky")
        return self.sky

    def _bodies(self, t: ArrayLike) -> Float[Array, "bodies 6"]:
        return self._sky.ephemeris.states(self._sky.epoch, t)

    def _inertial(self, fixed: Vector, t: ArrayLike) -> Vector:
        return product(self._sky.earth.matrix(self._sky.epoch, t).T, fixed)


def light_path(emitter: Motion, receiver: Vector, t: Any, guess: Any = 0.0) -> tuple[Scalar, Vector]:
    """The time that light takes from an `emitter` to a `receiver` at `t`, and the ray back to the emitter.

    Each of two Newton steps places the emitter, and moves it in a straight line from there. The second is of
    milliseconds, so a station is never extrapolated across the light time.
    """

    def from_emission(emitted: Scalar) -> tuple[Scalar, Vector]:
        state = emitter(emitted)
        ray, velocity = state[:3] - receiver, state[3:]
        earlier = (norm(ray) - LIGHT * (t - emitted)) / (LIGHT + dot(unit(ray), velocity))
        return t - emitted + earlier, ray - earlier * velocity

    # The times at which it is placed need no derivative, as the last step has that.
    return from_emission(detach(t - from_emission(detach(t - guess))[0]))
