"""Deadbands for a geostationary satellite (Soop, "Handbook of Geostationary Orbits")."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from gltgjax.core.backend import Array, xp
from gltgjax.core.checks import finite, positive
from gltgjax.core.linalg import apply, inner, length, transposed
from gltgjax.core.vectors import Scalar, State, cross, dot, norm, unit, wrap
from gltgjax.dispersion.flights import Flights
from gltgjax.dispersion.simulate import Command, Commander, FlightState, Schedule
from gltgjax.environment.bodies import DAY, body
from gltgjax.environment.orientation import Orientation
from gltgjax.keeping.cycles import Course
from gltgjax.keeping.rule import CycleView, KeepingRule, Opportunity
from gltgjax.runtime.devices import NARROW
from gltgjax.runtime.programs import each_sample
from gltgjax.trajectory.flight import ok_for
from gltgjax.twobody.frames import rtn_axes

EARTH = body("Earth")
RADIUS = (EARTH.mu / EARTH.spin**2) ** (1 / 3)  # km

_J2 = 1.08263e-3
_HALF_A_DAY = 1.01 * np.pi / EARTH.spin  # s, in which a satellite passes a node of any change of plane
_SHORTEST_CYCLE = DAY
_ESCAPE = 10  # deadbands
# In deadbands: how far from the centre a burn puts the pole, how much of that may lie across its drift, and
# where a burn aims the longitude.
_POLE_AFTER, _ACROSS_THE_DRIFT, _LONGITUDE_AFTER = 0.85, 0.5, 0.5


class _Slot(NamedTuple):
    """A satellite's place in its box.

    Attributes:
        longitude: The mean one, which lacks the daily swing of twice the `eccentricity`, less the slot's.
        pole: The orbit's unit normal, along the equinox and across it. Its length is the inclination.
        heading: The same two components of the transverse direction.
    """

    longitude: Array
    eccentricity: Array
    pole: Array
    heading: Array


class GeostationaryBox(KeepingRule):
    """Keeps a satellite's mean longitude and its inclination within deadbands.

    In each cycle the estimate is flown on to the next. If the inclination would be out by then, a burn at the
    next node moves the pole to the far side of its circle, against the drift that the Sun and the Moon give
    it. If the longitude would be out, a burn along the track half a day later aims it halfway to the centre.
    The eccentricity is not controlled.

    Args:
        orientation: The Earth's `Orientation`, which must reach a day beyond the end.
        longitude: That of the slot (rad, east).
        longitude_deadband: How far (rad) the mean longitude may be from it.
        inclination_deadband: The greatest inclination (rad), or None to let it drift.

    Raises:
        ValueError: A deadband is not positive.
    """

    orientation: Orientation
    longitude: Scalar
    longitude_deadband: Scalar
    inclination_deadband: Scalar | None

    def __init__(
        self,
        orientation: Orientation,
        longitude: ArrayLike,
        longitude_deadband: ArrayLike,
        inclination_deadband: ArrayLike | None = None,
    ) -> None:
        self.orientation, self.longitude = orientation, finite(longitude, "longitude")
        self.longitude_deadband = positive(longitude_deadband, "longitude_deadband")
        self.inclination_deadband = (
            None if inclination_deadband is None else positive(inclination_deadband, "inclination_deadband")
        )

    @property
    def arcs(self) -> int:
        return self.burns

    @property
    def burns(self) -> int:
        return 1 if self.inclination_deadband is None else 2

    @property
    def kinds(self) -> tuple[str, ...]:
        return () if self.inclination_deadband is None else ("north_south", "east_west")

    def prepare(self, course: Course) -> tuple[()]:
        if course.at_events or np.diff(course.times).min() < _SHORTEST_CYCLE:
            raise ValueError("a geostationary box is checked at an interval, of a day or more")
        radius = np.linalg.norm(course.states[0, :3])
        if abs(radius / RADIUS - 1) > 0.02:
            raise ValueError(
                f"the start is {radius:,.0f} km from the centre, and a geostationary orbit {RADIUS:,.0f} km"
            )
        return ()

    def opportunities(self, view: CycleView) -> tuple[Opportunity, ...]:
        if self.inclination_deadband is None:
            return (Opportunity(_EastWest(self, view)),)
        north_south = Opportunity(_NorthSouth(self, view), waits=True)
        return north_south, Opportunity(_EastWest(self, view), xp.asarray(_HALF_A_DAY))

    def distance(self, view: CycleView, truth: FlightState, flights: Flights) -> Float[Array, " samples"]:
        """The most that the day's swings can take it from the centre, in the directions that are kept."""
        slot = self.slot(view, truth)
        latitude = 0.0 if self.inclination_deadband is None else length(slot.pole)
        return RADIUS * xp.hypot(xp.abs(slot.longitude) + 2 * slot.eccentricity, latitude)

    def limit(self, course: Course) -> float:
        return _ESCAPE * RADIUS * float(np.hypot(self.longitude_deadband, self.inclination_deadband or 0.0))

    def slot(self, view: CycleView, flight: FlightState) -> _Slot:
        shared = self.orientation, self.longitude, view.surface.epoch
        return each_sample(_slot, shared, flight.time, flight.x, width=NARROW, title="the geostationary box")


class _NorthSouth(Commander):
    box: GeostationaryBox
    view: CycleView

    def command(
        self, estimate: FlightState, schedule: Schedule, flights: Flights
    ) -> tuple[Command, Schedule]:
        box, view, deadband = self.box, self.view, self.box.inclination_deadband
        assert deadband is not None
        later = estimate.coasted(view.cycle.end[None] + _HALF_A_DAY, view.stops(1), flights, solid=False)
        now, leaves = box.slot(view, estimate), length(box.slot(view, later).pole) > deadband

        across = xp.clip(now.pole[1], -_ACROSS_THE_DRIFT * deadband, _ACROSS_THE_DRIFT * deadband)
        change = xp.stack([-xp.sqrt((_POLE_AFTER * deadband) ** 2 - across**2), across]) - now.pole
        # A normal burn tips the pole against the heading, so it waits until that is along the change.
        ahead = now.heading[0] * change[1] - now.heading[1] * change[0]
        angle = xp.arctan2(ahead, inner(now.heading, change))
        size = xp.where(angle < 0, 1.0, -1.0) * length(change) * length(estimate.x[3:])
        dv = xp.where(leaves, size, 0.0) * rtn_axes(estimate.x)[2]
        time = estimate.time + (angle % np.pi) / EARTH.spin
        return Command(time, dv, later.status, ok_for(dv)), schedule


class _EastWest(Commander):
    box: GeostationaryBox
    view: CycleView

    def command(
        self, estimate: FlightState, schedule: Schedule, flights: Flights
    ) -> tuple[Command, Schedule]:
        view, deadband = self.view, self.box.longitude_deadband
        interval = view.cycle.end - view.cycle.begin
        later = estimate.coasted(estimate.time + interval, view.stops(0), flights, solid=False)
        longitude = self.box.slot(view, later).longitude
        excess = longitude - xp.sign(longitude) * _LONGITUDE_AFTER * deadband
        # A burn along the track makes the longitude fall at three times its size over the radius.
        size = xp.where(xp.abs(longitude) > deadband, excess * RADIUS / (3 * interval), 0.0)
        dv = apply(transposed(rtn_axes(estimate.x)), xp.stack([0 * size, size, 0 * size]))
        return Command(estimate.time, dv, later.status, ok_for(dv)), schedule


def in_slot(orientation: Orientation, t: float, longitude: float) -> Float[np.ndarray, "6"]:
    """The inertial state of a satellite at rest over a `longitude`, where μ and J2 hold it."""
    radius = RADIUS * (1 + _J2 / 2 * (EARTH.radius / RADIUS) ** 2)
    up = np.array([np.cos(longitude), np.sin(longitude), 0.0])
    in_earth_axes = radius * np.stack([up, np.cross([0.0, 0.0, EARTH.spin], up)])
    return (in_earth_axes @ np.asarray(orientation.matrix(t))).ravel()


def _slot(shared: tuple[Orientation, Scalar, Scalar], t: Scalar, x: State) -> _Slot:
    orientation, longitude, epoch = shared
    r, v = x[:3], x[3:]
    momentum, equator = cross(r, v), orientation.equator(epoch, t)
    normal, fixed = unit(momentum), orientation.matrix(epoch, t) @ r
    e_cos = dot(momentum, momentum) / (EARTH.mu * norm(r)) - 1
    e_sin = norm(momentum) * dot(r, v) / (EARTH.mu * norm(r))
    pole, heading = equator @ normal, equator @ cross(normal, unit(r))
    # An inclined orbit's longitude swings twice a day about that in its own plane.
    up = equator[2] @ unit(r)
    swing = up * heading[2] / (1 + pole[2])
    mean = jnp.arctan2(fixed[1], fixed[0]) + swing - 2 * e_sin
    return _Slot(wrap(mean - longitude), jnp.hypot(e_cos, e_sin), pole[:2], heading[:2])
