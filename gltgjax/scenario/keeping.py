"""A scenario with a `[station_keeping]` table."""

import functools

import jax
import numpy as np
from jaxtyping import Float

from gltgjax.core.messages import within
from gltgjax.core.status import Status
from gltgjax.dispersion.errors import Errors
from gltgjax.environment.bodies import DAY, YEAR
from gltgjax.keeping.altitude import AltitudeBand
from gltgjax.keeping.crossing import CrossingControl
from gltgjax.keeping.cycles import InitialOrbit
from gltgjax.keeping.geostationary import GeostationaryBox
from gltgjax.keeping.loop import Unloading
from gltgjax.keeping.rule import KeepingRule
from gltgjax.keeping.station_keeping import TOL, StationKeeping
from gltgjax.keeping.target_points import TargetPoints
from gltgjax.libration.reference import ReferenceOrbit
from gltgjax.results.details import Details, KeptNominal, RotatingPath
from gltgjax.results.nominal import KeepingResult, Nominal
from gltgjax.scenario.dispersion import errors_of
from gltgjax.scenario.dynamics import dynamics_of
from gltgjax.scenario.initial import start_of
from gltgjax.scenario.keeping_samples import SampledKeeping
from gltgjax.scenario.libration import reference_of
from gltgjax.scenario.propellant import propellant_for
from gltgjax.scenario.rotating_paths import path_of_reference
from gltgjax.scenario.schema.scenario import Initial
from gltgjax.scenario.solution import Failure, Solution
from gltgjax.scenario.source import Source
from gltgjax.scenario.systems import System, periodic_orbit_of

_GEOSTATIONARY_CYCLE, _ALTITUDE_CYCLE = 7 * DAY, DAY
_NO_BURN = 5e-7  # km/s; a smaller one only undoes the errors of integration
_CROSSINGS = "far_crossing", "near_crossing"


class Keeping:
    """Repeated burns on an orbit, with their errors."""

    kind = "a scenario of station-keeping"

    def __init__(self, source: Source) -> None:
        scenario = source.scenario
        assert scenario.station_keeping is not None
        self.source, self.table = source, scenario.station_keeping
        self.tol = scenario.tol if "tol" in scenario.model_fields_set else TOL
        self.at, self.every = self._cycle()
        self.orbit = self._initial_orbit() if self.table.rule == "deadband" else self._reference()
        with within("station_keeping"):
            self.rule = self._rule()
            wheels = self.table.unloading
            self.unloading = Unloading(**wheels.by_stem()) if wheels else None
        if scenario.spacecraft.propellant_kg and not (self.start.mass and scenario.spacecraft.isp_s):
            raise ValueError("spacecraft.propellant_kg needs mass_kg and isp_s")
        self.errors = errors_of(source, self.start, self.dynamics)
        if self.errors is None and (self.unloading or self.table.missed):
            self.errors = Errors()
        self.notes = [*self.start.notes, *self.dynamics.notes]

    @property
    def parts(self) -> tuple[str, ...]:
        follows = isinstance(self.orbit, ReferenceOrbit)
        return "errors", "station_keeping", *["reference"] * follows

    @property
    def reference(self) -> ReferenceOrbit:
        assert isinstance(self.orbit, ReferenceOrbit)
        return self.orbit

    @functools.cached_property
    def station_keeping(self) -> StationKeeping:
        with within("station_keeping"):
            return StationKeeping(
                self.orbit,
                self.rule,
                self.errors,
                duration=self.table.duration_s,
                at=self.at,
                every=self.every,
                unloading=self.unloading,
                missed=self.table.missed or 0.0,
                limit=self.table.escape_km,
                tol=self.tol,
            )

    def solve(self) -> Solution:
        """Fly without errors, and prepare the Monte Carlo."""
        keeping, start = self.station_keeping, self.start
        flown = jax.device_get(keeping.nominal())
        sizes = np.linalg.norm(flown.dv[0], axis=-1)
        sizes[sizes < _NO_BURN] = 0.0
        nominal = Nominal(
            start=start.state_at(keeping.times[0], start.center, flown.x0[0]),
            end=start.state_at(flown.end_time[0], start.center, flown.state[0]),
            dv_total_km_s=sizes.sum(),
            propellant_kg=self.propellant(sizes.sum()),
            station_keeping=self._result(sizes, flown.distances[0]),
        )
        spent = sizes.sum(axis=1).cumsum()
        history = KeptNominal(
            at_s=keeping.times, distance_km=np.append(np.nan, flown.distances[0]), dv_km_s=np.append(0, spent)
        )
        details = Details(kept_nominal=history, rotating=self._path())
        if (status := Status(int(flown.status[0]))) != Status.OK:
            return Solution(nominal, Failure("keeping", status, float(flown.end_time[0])), details=details)
        sampler = SampledKeeping(keeping, self.propellant).sampler() if self.errors else None
        return Solution(nominal, details=details, sampler=sampler)

    def propellant(self, dv: float) -> float:
        """The mass that a delta-v takes; NaN without a mass and an Isp."""
        return propellant_for(dv, self.start.mass, self.source.scenario.spacecraft.isp_s)

    def _cycle(self) -> tuple[str | None, float | None]:
        """The event or the interval: as stated, or else the rule's usual one."""
        table = self.table
        if table.given("at", "every_s"):
            return table.at, table.every_s
        if table.rule != "deadband":
            return "far_crossing", None
        return None, _ALTITUDE_CYCLE if table.altitude_km else _GEOSTATIONARY_CYCLE

    def _initial_orbit(self) -> InitialOrbit:
        """The last cycle may end one interval late, and its rule looks one more ahead."""
        assert self.every is not None
        source, end = self.source, self.table.duration_s + 2 * self.every + DAY
        self.start = start_of(source)
        self.dynamics = dynamics_of(source, self.start, source.scenario.forces, end, 0.0)
        return InitialOrbit(self.dynamics.force, self.start.state, self.start.t0)

    def _reference(self) -> ReferenceOrbit:
        """It must also last until the first event, to the end of the last cycle, and as far as that aims."""
        source, table = self.source, self.table
        assert source.scenario.initial is not None
        initial = source.scenario.initial
        if initial.file and not initial.system and (table.rule == "crossing" or self.at in _CROSSINGS):
            raise ValueError(
                'initial.system is missing: crossings are in the rotating axes of a pair, such as "Sun-Earth"'
            )
        period = _period(initial)
        to_whole_cycles = self.every or 2 * period
        horizon = max(table.points_s or [((table.revolutions_ahead or 0.0) + 0.25) * period])
        self.start, self.dynamics, reference, _ = reference_of(
            source, table.duration_s, to_whole_cycles + horizon
        )
        return reference

    def _rule(self) -> KeepingRule:
        table = self.table
        if table.revolutions_ahead:
            return CrossingControl(table.revolutions_ahead, table.phase_gain or 0.0)
        if table.points_s is not None:
            return TargetPoints(np.array(table.points_s), np.squeeze(table.weights or 1.0))
        if table.altitude_km and table.altitude_deadband_km:
            body = self.dynamics.bodies[self.start.center]
            return AltitudeBand(body.mu, body.radius, table.altitude_km, table.altitude_deadband_km)
        assert table.longitude_deadband_rad is not None
        if self.start.center != "Earth" or (axes := self.dynamics.orientation("Earth")) is None:
            raise ValueError("a geostationary box needs the Earth as initial.center, and an initial.epoch")
        x, y, _ = np.asarray(axes.matrix(self.start.t0)) @ self.start.state[:3]
        longitude = np.arctan2(y, x) if table.longitude_rad is None else table.longitude_rad
        return GeostationaryBox(axes, longitude, table.longitude_deadband_rad, table.inclination_deadband_rad)

    def _path(self) -> RotatingPath | None:
        """The reference in its rotating axes, if it has both."""
        initial = self.source.scenario.initial
        if not (isinstance(self.orbit, ReferenceOrbit) and initial and initial.pair):
            return None
        return path_of_reference(self.orbit, System.named(initial.pair))

    def _result(self, sizes: Float[np.ndarray, "cycles burns"], distances: np.ndarray) -> KeepingResult:
        """From the `sizes` of the burns of the flight without errors, and its `distances`."""
        keeping, duration = self.station_keeping, float(np.ptp(self.station_keeping.times))
        by_kind = sizes.sum(axis=0) * YEAR / duration
        return KeepingResult(
            cycles=len(keeping.times) - 1,
            duration_s=duration,
            escape_km=float(keeping.keeper.limit),
            growth=keeping.growth,
            dv_per_year_km_s=by_kind.sum(),
            burns_made=int(np.sum(sizes > 0)),
            largest_distance_km=distances.max(),
            parts_per_year_km_s=dict(zip(self.rule.kinds, by_kind, strict=False)) or None,
        )


def _period(initial: Initial) -> float:
    """That of the reference (s). For a file it is half a year, or half its pair's period if that is more."""
    if initial.orbit:
        return float(periodic_orbit_of(initial.orbit, "initial.orbit").period)
    of_pair = 2 * np.pi * float(System.named(initial.system).problem.time) if initial.system else 0.0
    return max(YEAR, of_pair) / 2
