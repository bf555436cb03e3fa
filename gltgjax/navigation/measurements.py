"""The measurements. Each is tagged with the time at which it is received.

The radio types follow Moyer, "Formulation for Observed and Computed Values of Deep Space Network Data Types
for Navigation", without relativity, media or clocks.
"""

import abc
import functools
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from gltgjax.core.arrays import as_float, replaced
from gltgjax.core.autodiff import detach
from gltgjax.core.checks import positive
from gltgjax.core.vectors import Scalar, Vector, angles, norm
from gltgjax.navigation.view import LIGHT, View, light_path


class Measurement(eqx.Module):
    """A kind of tracking data. To write your own, subclass this and define `value`.

    Set the class attribute `stations` to the number of ground stations that one point needs. A point is
    made only where each of them sees the spacecraft. If it asks for bodies, name them in `bodies`.
    """

    stations: ClassVar[int] = 0
    needs_sky: ClassVar[bool] = True

    @abc.abstractmethod
    def value(self, view: View, t: ArrayLike) -> Array:
        """The number or vector that is measured in a `view` at the time `t`. It must be a JAX function."""

    def visible(self, view: View, t: ArrayLike) -> Bool[Array, ""]:
        """Whether it can be made in a `view` at the time `t`, if the stations see the spacecraft."""
        return jnp.array(True)

    @property
    def bodies(self) -> tuple[str, ...]:
        return ()

    @property
    def label(self) -> str:
        return type(self).__name__

    def sensed_at(self, view: View, t: ArrayLike) -> Scalar:
        """The time of the spacecraft's state that it tells of. For a station that is the signal's bounce."""
        return t - view.down_leg(0, t)[0] if self.stations else as_float(t)

    def noise_scales(self, value: Array) -> Array:
        """The sigma of each component of a `value`, over the stated one."""
        return jnp.ones_like(value)


class Range(Measurement):
    """Two-way range (km): half the round trip from a station and back, plus that station's bias."""

    stations = 1

    def value(self, view: View, t: ArrayLike) -> Scalar:
        return _half_trip(view, t) + view.range_bias


class Doppler(Measurement):
    """Counted two-way Doppler (km/s): the change of the range over a count, for each second of it.

    It is positive for a spacecraft that recedes, and is tagged at the middle of the count.

    Args:
        count: The length of the count (s).
    """

    stations = 1
    count: float = eqx.field(static=True)

    def __init__(self, count: float = 60.0) -> None:
        self.count = float(positive(count, "count"))

    def value(self, view: View, t: ArrayLike) -> Scalar:
        return (_half_trip(view, t + self.count / 2) - _half_trip(view, t - self.count / 2)) / self.count


class DeltaDor(Measurement):
    """Delta differential one-way range (km): how much further one wavefront goes to a second station.

    It is tagged as it reaches the first. The quasar is taken to cancel the errors of both stations.
    """

    stations = 2

    @property
    def label(self) -> str:
        return "ΔDOR"

    def value(self, view: View, t: ArrayLike) -> Scalar:
        view = replaced(view, sites=detach(view.sites))
        first, second = view.station(0, t), view.station(1, t)
        ray = view.down_leg(0, t)[1]

        def excess(baseline: Vector) -> Scalar:
            """As a difference of squares, which keeps its digits."""
            return jnp.dot(baseline, baseline - 2 * ray) / (norm(ray - baseline) + norm(ray))

        baseline = second[:3] - first[:3]
        return excess(baseline + second[3:] * excess(baseline) / LIGHT)


class Angles(Measurement):
    """The right ascension, from 0 to 2π, and the declination of the spacecraft from a station (rad)."""

    stations = 1

    def value(self, view: View, t: ArrayLike) -> Array:
        return _angles(view.down_leg(0, t)[1])


class PositionFix(Measurement):
    """The three inertial coordinates of the spacecraft about its centre (km), as from a GNSS receiver."""

    needs_sky = False

    @property
    def label(self) -> str:
        return "Position"

    def value(self, view: View, t: ArrayLike) -> Vector:
        return view.about_center(t)[:3]


class Optical(Measurement):
    """The right ascension and the declination of a body's centre, from the spacecraft's camera (rad).

    Its sigma is an angle on the sky. It cannot be made while another body hides that one.

    Args:
        body: Its name.
    """

    body: str = eqx.field(static=True)

    @property
    def bodies(self) -> tuple[str, ...]:
        return (self.body,)

    def value(self, view: View, t: ArrayLike) -> Array:
        return _angles(self._ray(view, t))

    def visible(self, view: View, t: ArrayLike) -> Bool[Array, ""]:
        return view.is_clear(view.spacecraft(t)[:3], self._ray(view, t), t, self.body)

    def noise_scales(self, value: Array) -> Array:
        return jnp.array([1 / jnp.cos(value[1]), 1.0])

    def _ray(self, view: View, t: ArrayLike) -> Vector:
        return light_path(functools.partial(view.body, self.body), view.spacecraft(t)[:3], t)[1]


def _half_trip(view: View, t: ArrayLike) -> Scalar:
    down, ray = view.down_leg(0, t)
    bounce = view.station(0, t)[:3] + ray
    return (norm(ray) + norm(light_path(functools.partial(view.station, 0), bounce, t - down, down)[1])) / 2


def _angles(ray: Vector) -> Array:
    right_ascension, declination = angles(ray)
    return jnp.stack([right_ascension % (2 * jnp.pi), declination])
