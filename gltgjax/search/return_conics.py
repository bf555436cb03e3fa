"""The conics of a return from an orbit about a moon to its planet. It runs on the host.

The moon's sphere of influence is shrunk to a point, so the velocity at infinity is that of a conic about the
planet less the moon's (Battin, "An Introduction to the Mathematics and Methods of Astrodynamics").
An entry or a periapsis does not say where on the planet that conic ends, so it is no Lambert arc: its plane
may turn about the line to the moon, and its radial speed there sets the time of flight.
"""

from typing import NamedTuple

import numpy as np

from gltgjax.core.backend import Array
from gltgjax.core.vectors import Scalar, cross, dot, norm, unit, wrap
from gltgjax.search.scatter import escape_velocity
from gltgjax.twobody.osculating import next_descent, periapsis_radius

_PLANES = np.radians(np.arange(0, 360, 10))  # from that of the moon's orbit
_FREE = np.linspace(-1.5, 0.5, 41)  # radial speeds, in circular speeds: 2 to 10 days from the Moon
_TIMED = np.linspace(-8.0, 1.2, 185)  # the same, among which a time of flight is interpolated
_MOST = 4  # returns
_MARGIN = 1.15  # a return that costs this much more than the best is dropped


class ReturnEnd(NamedTuple):
    """Where a return ends: at a `radius` and flight-path angle, from the `earliest` to the `latest` time."""

    mu: Scalar
    radius: float
    gamma: float
    earliest: float
    latest: float


class Return(NamedTuple):
    """The impulse `dv` at the time that it `leaves`, and the state `x` about the planet that this patches to.

    It `arrives` at a time, and `plane` is its angle from the moon's orbit.
    """

    leaves: Array
    dv: Array
    v_inf: Array
    x: Array
    arrives: Array
    plane: Array


def cheapest_returns(
    times: Array, parked: Array, moon: Array, mu: Scalar, floor: float, arrival: ReturnEnd, apart: float
) -> list[Return]:
    """The best of a grid of single impulses, and others nearly as good, best first.

    Args:
        times: At which the impulse may be made.
        parked, moon: At each of them, the state about the moon, and the moon's about the planet.
        mu, floor: The moon's gravitational parameter, and the least radius at which it may be passed.
        arrival: Where the returns end.
        apart: Those that leave within this time of one another, in much the same plane, count as one.
    """
    by_departure = [
        _in_each_plane(*departure, mu, floor, arrival)
        for departure in zip(times, parked.T, moon.T, strict=True)
    ]
    grid = Return(*(np.concatenate(parts, axis=-1) for parts in zip(*by_departure, strict=True)))
    costs, found = np.nan_to_num(norm(grid.dv), nan=np.inf, posinf=np.inf), list[Return]()
    most = _MARGIN * costs.min()
    while len(found) < _MOST and costs.min() <= most < np.inf:
        found.append(best := Return(*(part[..., np.argmin(costs)] for part in grid)))
        alike = (abs(grid.leaves - best.leaves) <= apart) & (abs(wrap(grid.plane - best.plane)) < np.pi / 2)
        costs[alike] = np.inf
    return found


def _in_each_plane(
    time: float, parked: Array, moon: Array, mu: Scalar, floor: float, arrival: ReturnEnd
) -> Return:
    """The cheapest return in each plane from one point of the orbit; its `dv` is infinite if it has none."""
    distance = norm(moon)
    flights = np.clip(_descents(distance, _FREE, arrival)[2], arrival.earliest - time, arrival.latest - time)
    speeds = np.interp(np.unique(flights), _descents(distance, _TIMED, arrival)[2], _TIMED, np.nan, np.nan)
    radial, across, flights = (np.tile(array, len(_PLANES)) for array in _descents(distance, speeds, arrival))
    planes = np.repeat(_PLANES, len(speeds))

    up, normal = unit(moon[:3])[:, None], unit(cross(moon[:3], moon[3:]))[:, None]
    velocity = radial * up + across * (np.cos(planes) * cross(normal, up) + np.sin(planes) * normal)
    v_inf, r = velocity - moon[3:, None], parked[:3, None] + 0 * velocity

    def impulses(short_way: bool) -> Array:
        leaving = escape_velocity(r, mu, dot(v_inf, v_inf), unit(v_inf), short_way)
        sinks = (dot(r, leaving) < 0) & (periapsis_radius(np.vstack([r, leaving]), mu) < floor)
        return np.where(sinks, np.inf, leaving - parked[3:, None])

    short, long = impulses(True), impulses(False)
    dv = np.where(norm(long) < norm(short), long, short)
    costs = np.nan_to_num(norm(dv), nan=np.inf).reshape(len(_PLANES), -1)
    best = np.argmin(costs, axis=1) + len(speeds) * np.arange(len(_PLANES))
    x = np.vstack([moon[:3, None] + 0 * velocity, velocity])
    every = Return(time + 0 * planes, dv, v_inf, x, time + flights, planes)
    return Return(*(part[..., best] for part in every))


def _descents(distance: float, speeds: Array, arrival: ReturnEnd) -> tuple[Array, Array, Array]:
    """The radial and transverse speed, and the time of flight, of conics from `distance` to the arrival.

    They follow from the energy and the angular momentum, given the radial `speeds` in circular speeds.
    """
    mu, radius = arrival.mu, arrival.radius
    radial, lever = speeds * np.sqrt(mu / distance), distance / (radius * np.cos(arrival.gamma))
    across = np.sqrt((radial**2 + 2 * mu * (1 / radius - 1 / distance)) / (lever**2 - 1))
    x = np.stack(np.broadcast_arrays(distance, 0.0, 0.0, radial, across, 0.0))
    return radial, across, next_descent(x, mu, radius)
