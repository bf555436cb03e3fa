"""The circular restricted three-body problem (Szebehely, "Theory of Orbits")."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gltgjax.core.arrays import as_float, as_rows, as_shape
from gltgjax.core.backend import materialised, scan, xp
from gltgjax.core.checks import known, positive
from gltgjax.core.drivers import host_or_jit, to_device
from gltgjax.core.vectors import Scalar, State, Vector
from gltgjax.environment.bodies import AU, BODIES, DAY, EMB, identify
from gltgjax.environment.rotating import Corotating
from gltgjax.forces.base import Force

SYNODIC_MONTH = 29.530589 * DAY

_DISTANCES = {  # mean semi-major axes (km)
    ("Earth", "Moon"): 384400.0,
    ("Sun", "Mercury"): 0.38710 * AU,
    ("Sun", "Venus"): 0.72333 * AU,
    ("Sun", EMB): AU,
    ("Sun", "Mars"): 1.52371 * AU,
    ("Sun", "Jupiter"): 5.2029 * AU,
    ("Sun", "Saturn"): 9.537 * AU,
    ("Sun", "Uranus"): 19.189 * AU,
    ("Sun", "Neptune"): 30.070 * AU,
    ("Sun", "Pluto"): 39.482 * AU,
}
_NEWTON_STEPS = 8  # from Hill's approximation; six reach the rounding for equal masses


def orbiting_pair(larger: str | int, smaller: str | int) -> tuple[str, str]:
    """The proper names of two built-in bodies that circle each other.

    Beside the Sun, the Earth stands for the Earth-Moon barycentre.

    Raises:
        ValueError: A body is unknown, or the smaller does not circle the larger.
    """
    names = identify(larger), identify(smaller)
    pair = ("Sun", EMB) if names == ("Sun", "Earth") else (str(names[0]), str(names[1]))
    if pair not in _DISTANCES:
        raise ValueError(
            f"{names[1]} does not circle {names[0]}; name the Earth and the Moon, or the Sun and a planet, "
            "with the larger first"
        )
    return pair


_X, _Y = np.eye(2, 3)


class ThreeBody(Force):
    """Two bodies on circles about their barycentre, seen from axes that turn with them.

    States are about the barycentre, with the larger body on −x, the smaller on +x, and z along their angular
    momentum. Velocities are relative to those axes. States are in km and km/s, or with the default `length`
    and `time` in the problem's own units.

    Args:
        mu: The smaller body's share of the mass.
        length: The distance between the bodies (km).
        time: The seconds in which they turn by a radian.
        radii: Those of the larger and of the smaller body (km), above which altitudes are counted.
        cycle: The time (s) that a resonance counts; the bodies' own period unless given.

    Raises:
        ValueError: `mu` is not above 0 and at most 0.5, or a unit is not positive.
    """

    mu: Scalar
    length: Scalar
    time: Scalar
    radii: Float[Array, "2"]
    cycle: Scalar

    def __init__(
        self,
        mu: ArrayLike,
        length: ArrayLike = 1.0,
        time: ArrayLike = 1.0,
        *,
        radii: Any = (0.0, 0.0),
        cycle: ArrayLike | None = None,
    ) -> None:
        self.mu = positive(mu, "mu")
        if (share := known(mu)) is not None and share > 0.5:
            raise ValueError(f"mu is the smaller body's share of the mass, so at most 0.5, not {share}")
        self.length = positive(length, "length")
        self.time = positive(time, "time")
        self.radii = as_shape(radii, (2,), "radii")
        self.cycle = positive(2 * math.pi * time if cycle is None else cycle, "cycle")

    @classmethod
    def of(cls, larger: str | int, smaller: str | int) -> "ThreeBody":
        """The problem of a `larger` and a `smaller` body: the Earth and the Moon, or the Sun and a planet.

        They are at their mean distance, and have DE440's masses. Beside the Sun, the Earth has the Moon's
        mass too. Resonances of the Earth and the Moon count synodic months.

        Raises:
            ValueError: A body is unknown, or the smaller does not circle the larger.
        """
        pair = orbiting_pair(larger, smaller)
        primary = BODIES[pair[0]]
        parts = [BODIES[name] for name in (("Earth", "Moon") if pair[1] == EMB else pair[1:])]
        own = sum(part.mu for part in parts)
        total, length = primary.mu + own, _DISTANCES[pair]
        time, cycle = math.sqrt(length**3 / total), SYNODIC_MONTH if pair[1] == "Moon" else None
        return cls(own / total, length, time, radii=(primary.radius, parts[0].radius), cycle=cycle)

    def libration_points(self) -> Float[Array, "5 3"]:
        """The positions (km) of L1 to L5, at which a spacecraft can rest in these axes."""
        return to_device(libration_points(self))

    def jacobi(self, x: ArrayLike) -> Float[Array, "..."]:
        """Jacobi's constant of a state `x` (km, km/s), or of several on leading axes.

        In the problem's own units it is x² + y² + 2 (1 − μ) / r₁ + 2 μ / r₂ − v², as in JPL's catalogue.
        """
        return to_device(jacobi_constant(self, as_rows(x, 6, "x")))

    @property
    def frame(self) -> Corotating:
        """The view from the smaller body, as a `RotatingFrame` gives it in the real ephemeris."""
        return Corotating(as_float([(1 - self.mu) * self.length, 0.0, 0.0]))

    def acceleration(self, scene: Any, x: State) -> Vector:
        # In a batch XLA would otherwise sum the velocity anew for each use, which more than doubles the time.
        x = materialised(x)
        r, rate = x[:3], 1 / self.time
        centrifugal = rate**2 * (_X + _Y) * r
        coriolis = 2 * rate * (_X * x[4] - _Y * x[3])
        total = centrifugal + coriolis
        shares, places = (1 - self.mu, self.mu), (-self.mu, 1 - self.mu)
        for share, place, square in zip(shares, places, self._square_distances(x), strict=True):
            pull = share * self.length**3 * rate**2 / (square * xp.sqrt(square))
            total = total + pull * (place * self.length * _X - r)
        return total

    def heights(self, scene: Any, x: State) -> Float[Array, "2"]:
        return jnp.stack(
            [jnp.sqrt(square) - self.radii[k] for k, square in enumerate(self._square_distances(x))]
        )

    def _square_distances(self, x: State) -> tuple[Scalar, Scalar]:
        """From the larger body and from the smaller."""
        off_axis = x[1] ** 2 + x[2] ** 2
        larger, smaller = -self.mu * self.length, (1 - self.mu) * self.length
        return (x[0] - larger) ** 2 + off_axis, (x[0] - smaller) ** 2 + off_axis


@host_or_jit
def jacobi_constant(system: ThreeBody, x: Array) -> Array:
    """As `ThreeBody.jacobi`, for either driver."""
    x, mu, length = xp.moveaxis(x, -1, 0), system.mu, system.length
    to_larger, to_smaller = (xp.sqrt(square) / length for square in system._square_distances(x))
    potential = (x[0] ** 2 + x[1] ** 2) / length**2 + 2 * (1 - mu) / to_larger + 2 * mu / to_smaller
    return potential - xp.sum(x[3:] ** 2, axis=0) * (system.time / length) ** 2


@host_or_jit
def libration_points(system: ThreeBody) -> Array:
    """As `ThreeBody.libration_points`, for either driver."""
    mu = system.mu

    def newton(x: Array, _: Any) -> tuple[Array, None]:
        by_larger, by_smaller = (1 - mu) / xp.abs(x + mu) ** 3, mu / xp.abs(x - 1 + mu) ** 3
        pull = x - by_larger * (x + mu) - by_smaller * (x - 1 + mu)
        return x - pull / (1 + 2 * by_larger + 2 * by_smaller), None

    hill = (mu / 3) ** (1 / 3)
    collinear = scan(newton, xp.stack([1 - mu - hill, 1 - mu + hill, -1 - 5 * mu / 12]), _NEWTON_STEPS)[0]
    x = xp.concatenate([collinear, xp.stack([0.5 - mu] * 2)])
    y = np.array([0, 0, 0, 1, -1]) * math.sqrt(3) / 2
    return system.length * xp.stack([x, y, 0 * y], axis=1)
