"""The start of a flight, from `[initial]`."""

import dataclasses
import functools
import math
from dataclasses import dataclass, field

import numpy as np

from gltgjax.core.messages import within
from gltgjax.environment import bodies
from gltgjax.environment.orientation import Orientation
from gltgjax.environment.spk import is_spk
from gltgjax.environment.time import format_epoch
from gltgjax.forces.three_body import ThreeBody
from gltgjax.formats.ccsds.centers import STAND_INS, center_from_ccsds
from gltgjax.formats.ccsds.initial import initial_state
from gltgjax.formats.tracks import SpkTrack
from gltgjax.keeping.geostationary import in_slot
from gltgjax.libration.views import inertial_states
from gltgjax.results.nominal import FlightPoint
from gltgjax.scenario.bodies import bodies_of, custom_bodies, named
from gltgjax.scenario.schema.scenario import Elements, Initial
from gltgjax.scenario.source import Source
from gltgjax.scenario.systems import System, periodic_orbit_of
from gltgjax.twobody.elements import from_classical

_UTC_SPAN = (-1.26e9, 2.4e11)  # TDB seconds; from 1960, when UTC began, to the last year of four digits


@dataclass(frozen=True)
class Start:
    """The `state` about `center`, and the `mass`, at `epoch`, which is None if the scenario has no date.

    A file may also give a `covariance`, the `spacecraft`'s numbers, `notes` and an `object_name`.
    `elements` are the classical ones, from p on, if the start was stated by them; `turn` takes a state from
    their axes to the inertial ones. A start in the circular restricted problem has that as `three_body`, and
    its state is in that problem's axes.
    """

    epoch: float | None
    center: str
    state: np.ndarray
    mass: float | None
    covariance: np.ndarray | None = None
    spacecraft: dict[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    object_name: str | None = None
    elements: np.ndarray | None = None
    turn: np.ndarray = field(default_factory=lambda: np.eye(6))
    three_body: ThreeBody | None = None

    @property
    def t0(self) -> float:
        return self.epoch or 0.0

    def elapsed(self, epoch: float, key: str) -> float:
        """The seconds from the start to the `epoch` that `key` gives."""
        if self.epoch is None:
            raise ValueError(f"{key} needs initial.epoch, to count from")
        if epoch < self.epoch:
            raise ValueError(f"{key} is {self.epoch - epoch:.6g} s before initial.epoch")
        return epoch - self.epoch

    def utc(self, elapsed: float) -> str | None:
        """The date `elapsed` seconds after the start, if it has one in UTC."""
        dated = self.epoch is not None and _UTC_SPAN[0] < self.t0 + elapsed < _UTC_SPAN[1]
        return format_epoch(self.t0 + float(elapsed)) if dated else None

    def state_at(self, elapsed: float, center: str, x: np.ndarray) -> FlightPoint:
        return FlightPoint(
            at_s=elapsed,
            epoch_utc=self.utc(elapsed),
            center=center,
            position_km=x[:3],
            velocity_km_s=x[3:],
            object_name=self.object_name,
        )


def start_of(source: Source) -> Start:
    """The start as stated. On an `orbit` in the ephemeris it is a guess, which `flight_start` corrects."""
    initial, mass = source.scenario.initial, source.scenario.spacecraft.mass_kg
    assert initial is not None
    epoch = initial.epoch_tdb_s if initial.epoch is None else initial.epoch
    center = initial.center and _center(initial.center, source)
    if initial.tle:
        return _from_tle(initial.tle, epoch, center, mass)
    if initial.geostationary_longitude_rad is not None:
        return _in_slot(initial.geostationary_longitude_rad, epoch, center, mass)
    if initial.elements:
        body = bodies_of(center or "Earth", source.scenario.forces)[center or "Earth"]
        with within("initial.elements"):
            elements = _classical(initial.elements, body)
            axes = _equator(source, body.name, epoch) if initial.elements.frame == "equator" else np.eye(3)
        turn = np.kron(np.eye(2), axes.T)
        state = turn @ np.asarray(from_classical(elements, body.mu))
        return Start(epoch, body.name, state, mass, elements=elements, turn=turn)
    if initial.file is None and initial.pair:
        return _in_system(source, initial, epoch, center, mass)
    if initial.file is None:
        state = np.array([initial.position_km, initial.velocity_km_s]).ravel()
        return Start(epoch, center or "Earth", state, mass)
    if is_spk(path := source.find(initial.file)):
        center = center or (System.named(initial.system).home if initial.system else "Earth")
        with within("initial.file"):
            track = SpkTrack(path, initial.object, center)
            epoch = track.span[0] if epoch is None else epoch
            return Start(epoch, center, track.sampled(np.array([epoch]))[1][0], mass)

    with within("initial.file"):
        read = initial_state(path, epoch, object_name=initial.object)
        if center and read.center != STAND_INS.get(center, center):
            raise ValueError(f"its state is about {read.center}, not {center}; leave initial.center out")
    given = {key: value for key, value in dataclasses.asdict(read.spacecraft).items() if value}
    unflown = ["The maneuvers in initial.file are not flown; only the scenario's are."] * bool(read.maneuvers)
    mass, notes = mass or given.get("mass_kg"), (*read.notes, *unflown)
    return Start(read.epoch, read.center, read.state, mass, read.covariance, given, notes, read.object_name)


def _in_system(
    source: Source, initial: Initial, epoch: float | None, center: str | None, mass: float | None
) -> Start:
    """A start on a periodic orbit or in rotating axes: in the ephemeris if it has a date."""
    system = System.named(str(initial.pair))
    if initial.orbit:
        orbit = periodic_orbit_of(initial.orbit, "initial.orbit")
        state = orbit.reference(float(orbit.period), initial.orbit.phase).states[0]
        rotating = np.asarray(state) - system.smaller_state
    else:
        rotating = np.array([initial.position_km, initial.velocity_km_s]).ravel()
    if epoch is None:
        if center:
            raise ValueError("initial.center has no meaning in the three-body problem; give an epoch too")
        return Start(
            None, system.barycenter, rotating + system.smaller_state, mass, three_body=system.problem
        )
    center = center or system.home
    body = bodies_of(center, source.scenario.forces)[center]
    with within("initial.epoch"):
        frame = system.frame(source, [body], epoch, epoch)
    return Start(epoch, center, inertial_states(frame, np.array([epoch]), rotating[None])[0], mass)


def _in_slot(longitude: float, epoch: float | None, center: str | None, mass: float | None) -> Start:
    if epoch is None or center not in (None, "Earth"):
        raise ValueError(
            "initial.geostationary_longitude_deg needs an initial.epoch, and the Earth as centre"
        )
    return Start(epoch, "Earth", in_slot(Orientation.load("Earth", epoch, epoch), epoch, longitude), mass)


def _from_tle(lines: list[str], epoch: float | None, center: str | None, mass: float | None) -> Start:
    from gltgjax.formats.tle import read_tle, sgp4_state

    with within("initial.tle"):
        if center not in (None, "Earth"):
            raise ValueError(f"its state is about the Earth, not {center}; leave initial.center out")
        elements = read_tle(lines)
        start = sgp4_state(elements, epoch)
    return Start(start.epoch, "Earth", start.state, mass, notes=start.notes, object_name=elements.name)


def _classical(table: Elements, body: bodies.Body) -> np.ndarray:
    """p, e and the four angles. Heights are above the equatorial radius."""
    if not body.mu:
        raise ValueError(f"{body.name} has no mass to orbit; choose a body as initial.center")
    a, e, heights = table.a_km, table.e, (table.periapsis_altitude_km, table.apoapsis_altitude_km)
    low, high = (None if height is None else body.radius + height for height in heights)
    if low is not None and high is not None:
        a = (low + high) / 2
    if e is None:
        assert a is not None
        e = np.nan if a == 0 else 1 - low / a if low is not None else (high or 0.0) / a - 1
        if -1e-14 < e < 0:  # rounding, on a circle
            e = 0.0
    p = low * (1 + e) if low is not None else high * (1 - e) if high is not None else (a or 0.0) * (1 - e**2)
    if not e >= 0:
        raise ValueError("the periapsis would be above the apoapsis")
    if not p > 0 or (high is not None and e >= 1):
        raise ValueError(
            f"no orbit has this size with e = {e:g}: a hyperbola has a negative a_km and no apoapsis, "
            "and a periapsis must be above the centre"
        )
    anomaly = (
        table.true_anomaly_rad if table.mean_anomaly_rad is None else _true_anomaly(table.mean_anomaly_rad, e)
    )
    if 1 + e * np.cos(anomaly) <= 0:
        limit = np.degrees(np.arccos(-1 / e))
        raise ValueError(
            f"the true anomaly must be within {limit:.4g} degrees of periapsis on this hyperbola"
        )
    return np.array([p, e, table.i_rad, table.node_rad, table.argp_rad, anomaly])


def _true_anomaly(mean: float, e: float) -> float:
    """By Kepler's equation, which on a hyperbola is M = e sinh H - H."""
    from scipy.optimize import brentq

    if e == 1:
        raise ValueError("a parabola has no mean anomaly; give the true anomaly")
    solve = functools.partial(brentq, xtol=1e-16, maxiter=500)
    if e < 1:
        mean = math.remainder(mean, math.tau)
        eccentric = solve(lambda x: x - e * math.sin(x) - mean, mean - 1, mean + 1)
        return 2 * math.atan(math.sqrt((1 + e) / (1 - e)) * math.tan(eccentric / 2))
    bound = math.asinh(abs(mean) / (e - 1)) + 1
    hyperbolic = solve(lambda x: e * math.sinh(x) - x - mean, -bound, bound)
    return 2 * math.atan(math.sqrt((e + 1) / (e - 1)) * math.tanh(hyperbolic / 2))


def _equator(source: Source, name: str, epoch: float | None) -> np.ndarray:
    """The axes of a body's equator of date, as rows."""
    if epoch is None or name not in bodies.BODIES:
        raise ValueError(f"frame needs the axes of {name}: a known body, and a date in initial.epoch")
    path = source.axes_files(source.scenario.forces).get(name)
    return np.asarray(Orientation.load(name, epoch, epoch, path=path).equator(epoch))


def _center(name: str, source: Source) -> str:
    """The proper name of a known body or barycentre. Any other will do if the scenario gives its gravity."""
    gravity, custom = source.scenario.forces.gravity, custom_bodies(source.scenario.forces)
    try:
        return named(name, custom).name
    except ValueError as error:
        if gravity.mu_km3_s2 and gravity.radius_km:
            return name
        if (known := center_from_ccsds(name)) in STAND_INS:
            return known
        raise ValueError(
            f"initial.center: {error} (any other needs forces.gravity with its mu and radius)"
        ) from None
