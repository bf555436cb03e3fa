"""Injection errors as launchers state them.

An injection is [radius, speed, flight-path angle, time, longitude, latitude, azimuth]: the flight
conditions of `twobody.flight_conditions`, with the time in the fourth place. Its longitude is a right
ascension, in inertial axes whose z is the body's axis of rotation.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gltgjax.core.arrays import as_float, as_shape
from gltgjax.core.backend import xp
from gltgjax.core.checks import known
from gltgjax.core.covariance import check_correlation
from gltgjax.core.drivers import host_or_jit
from gltgjax.core.vectors import Scalar, State, unit
from gltgjax.twobody import flight_conditions

Injection = Float[Array, "7"]

NAMES = ("radius", "speed", "flight-path angle", "time", "longitude", "latitude", "azimuth")
TIME, LONGITUDE = 3, 4


def injection_covariance(
    x: ArrayLike,
    rate: ArrayLike,
    sigmas: ArrayLike,
    correlation: ArrayLike | None = None,
    *,
    spin: ArrayLike,
    relative: bool = False,
) -> Float[Array, "6 6"]:
    """Turn injection errors into a Cartesian covariance, for a flight under any forces.

    Args:
        x: The injection state (km, km/s).
        rate: The velocity and acceleration at `x`, along which a late injection is taken back.
        sigmas: Of radius, speed, flight-path angle, time, longitude, latitude and azimuth.
        correlation: Their 7 × 7 correlation matrix; independent errors if left out.
        spin, relative: As in `analyze`, about z.

    Returns:
        The 6 × 6 inertial covariance of `x`, at its own epoch.

    Raises:
        ValueError: A sigma is negative or the correlation is invalid, unless it is traced.
    """
    given: tuple[Array, ...] = (as_shape(x, (6,), "x"), as_shape(rate, (6,), "rate"))
    given += (*checked_errors(sigmas, correlation), as_float(spin), ground_spin(spin, relative))
    return as_float(_covariance(*given))


@host_or_jit
def _covariance(x: Any, rate: Any, sigmas: Any, correlation: Any, spin: Any, ground: Any) -> Any:
    """Each angle turns the position, the stated velocity or both about an axis. NaN if one is undefined."""

    def change(position: Any, velocity: Any) -> Any:
        return xp.concatenate([position, velocity + ground * xp.cross(z, position)])

    r, z, none = x[:3], xp.asarray([0.0, 0.0, 1.0]), xp.zeros(3)
    v, up, west = x[3:] - ground * xp.cross(z, r), unit(r), unit(xp.cross(r, z))
    longitude, latitude = (change(xp.cross(axis, r), xp.cross(axis, v)) for axis in (z, west))
    gamma, azimuth = (change(none, xp.cross(axis, v)) for axis in (unit(xp.cross(v, up)), -up))
    columns = [change(up, none), change(none, unit(v)), gamma, spin * longitude - rate]
    effects = xp.stack([*columns, longitude, latitude, azimuth], axis=1) * sigmas
    return effects @ correlation @ effects.T


def to_inertial(injection: ArrayLike, spin: ArrayLike) -> Injection:
    """Make inertial an injection whose speed, flight-path angle and azimuth are against the ground.

    Args:
        injection: Its seven numbers, as in `analyze`.
        spin: The ground's rate about z (rad/s). The opposite rate converts the other way.

    Returns:
        The inertial injection.
    """
    injection = as_shape(injection, (7,), "injection")
    _, speed, gamma, _, _, azimuth = flight_conditions.from_cartesian(
        _carried(state_of(injection), as_float(spin))
    )
    return injection.at[jnp.array([1, 2, 6])].set(jnp.stack([speed, gamma, azimuth]))


def state_of(injection: Injection) -> State:
    return flight_conditions.to_cartesian(jnp.delete(injection, TIME))


def _carried(x: State, spin: Scalar) -> State:
    """`x` with the velocity of the turning ground added."""
    return x.at[3].add(-spin * x[1]).at[4].add(spin * x[0])


def ground_spin(spin: ArrayLike, relative: bool) -> Scalar:
    """The rate of the axes in which the velocity is stated."""
    concrete = known((spin, relative)) is not None
    if concrete and relative and spin == 0:
        raise ValueError("relative=True needs the rate at which the ground turns, but spin is 0")
    return as_float(np.multiply(spin, relative) if concrete else jnp.where(relative, spin, 0.0))


def checked_errors(sigmas: ArrayLike, correlation: ArrayLike | None) -> tuple[Array, Array]:
    """The sigmas and the correlation matrix as arrays, refusing untraced ones that are not valid."""
    correlation = np.eye(7) if correlation is None else correlation
    arrays = as_shape(sigmas, (7,), "sigmas"), as_shape(correlation, (7, 7), "correlation")
    if known(sigmas) is not None:
        for name, sigma in zip(NAMES, np.asarray(sigmas, float), strict=True):
            if not 0 <= sigma < np.inf:
                raise ValueError(f"the sigma of the {name} must be finite and not negative, not {sigma}")
    if known(correlation) is not None:
        check_correlation(correlation, "the correlation matrix", NAMES)
    return arrays
