"""A scenario with a `[launch]` table: injection errors carried to the arrival at a planet."""

from typing import Any

import jax
import numpy as np

from gltgjax.core.drivers import host_or_jit
from gltgjax.core.messages import within
from gltgjax.core.status import Status
from gltgjax.dispersion.draws import as_seed, normals
from gltgjax.environment.bodies import BODIES, DAY
from gltgjax.environment.ephemeris import Ephemeris
from gltgjax.launch.analysis import Analysis, analyze, injected_states
from gltgjax.launch.injection import NAMES
from gltgjax.launch.transfer import Transfer
from gltgjax.results.details import Details
from gltgjax.results.dispersion import FlightDispersion
from gltgjax.results.nominal import InjectionError, LaunchResult, Nominal
from gltgjax.runtime.devices import map_chunks
from gltgjax.runtime.programs import program
from gltgjax.scenario.arrival import ellipse_of
from gltgjax.scenario.columns import first_columns, named
from gltgjax.scenario.dispersion import spin_of
from gltgjax.scenario.solution import Failure, Flights, Sampler, Solution
from gltgjax.scenario.source import Source
from gltgjax.scenario.statistics import Columns, SampleStatistics, sigmas

_BLOCK = 65536
_LONGEST_ESCAPE = 200 * DAY
_UNITS = ("km", "km/s", "rad", "s", "rad", "rad", "rad")
_MISS_KEYS = ["b_dot_t_km", "b_dot_r_km", "delay_s"]
_ARRIVAL_KEYS = [
    *("arrival_radius_km", "arrival_longitude_rad", "arrival_latitude_rad"),
    *("arrival_speed_km_s", "arrival_velocity_longitude_rad", "arrival_velocity_latitude_rad"),
    "arrival_time_s",
]


class Launch:
    """The patched-conic transfer of a scenario, with its injection errors."""

    kind = "a [launch] scenario"
    parts = ()

    def __init__(self, source: Source) -> None:
        launch, dispersion = source.scenario.launch, source.scenario.dispersion
        assert launch is not None
        if not (dispersion and dispersion.injection) or dispersion.given("parameter_sigmas", "mass_sigma_kg"):
            raise ValueError("[launch] needs its errors, and only those, in dispersion.injection")
        self.source, self.table, self.errors, self.notes = source, launch, dispersion.injection, list[str]()
        self.spin = spin_of(self.errors, BODIES["Earth"])
        if (radius := launch.radius_km) < BODIES["Earth"].radius:
            raise ValueError(f"launch.radius_km: the injection is inside the Earth, at {radius:g} km")
        for key in ("gamma_rad", "latitude_rad"):
            if abs(getattr(launch, key)) >= np.pi / 2:
                raise ValueError(f"launch.{key} must lie between -90 and 90 degrees")
        ephemeris, velocity = None, launch.planet_velocity_km_s
        if launch.epoch is not None:
            with within("launch.epoch"):
                begin = launch.epoch + launch.time_s
                ephemeris = Ephemeris.load(["Earth"], begin, begin + _LONGEST_ESCAPE, center="Sun")
        with within("launch"):
            self.transfer = Transfer(
                launch.arrival_radius_km,
                1 if launch.branch == "outbound" else -1,
                earth_longitude=launch.earth_longitude_rad,
                ephemeris=ephemeris,
                epoch=launch.epoch,
                planet_velocity=None if velocity is None else np.array(velocity),
                sphere_radius=launch.sphere_radius_km,
            )

    def solve(self) -> Solution:
        """Carry the injection and its covariance to the planet."""
        errors, table = self.errors, self.table
        options: Any = {"spin": self.spin, "relative": errors.relative, "first_order": table.first_order}
        analysis = analyze(self.transfer, table.injection, errors.sigmas, errors.correlation, **options)
        found = jax.device_get(analysis)
        if not found.ok:
            return Solution(Nominal(), Failure("launch", Status(int(found.status))))

        def flights(seed: int) -> Flights:
            def fly(samples: range, progress: Any) -> Columns:
                (draws,) = host_or_jit(normals)(
                    as_seed(seed), [(0, 7)], np.arange(samples.start, samples.stop)
                )
                x0, status, miss, end = map_chunks(_fly_chunk, analysis, draws, chunk=2048, progress=progress)
                return first_columns(status, x0.T) | named(miss.T, _MISS_KEYS) | named(end.T, _ARRIVAL_KEYS)

            return fly

        each = zip(NAMES, _UNITS, errors.sigmas, found.miss_by_error.T, found.shares, strict=True)
        arrival = named(found.arrival, _ARRIVAL_KEYS)
        causes = [
            InjectionError(name=name, unit=unit, sigma=sigma, miss=miss, shares=share)
            for name, unit, sigma, miss, share in each
        ]
        launch = LaunchResult(arrival=arrival, errors=causes, near_tangency=bool(found.near_tangency))
        linear = _dispersion(np.zeros(3), found.miss_covariance, found.arrival_covariance)
        groups = {"miss": _MISS_KEYS, "arrival": _ARRIVAL_KEYS}
        sampler = Sampler(flights, _BLOCK, 0, groups, _conclude, b_planes=["miss"])
        return Solution(Nominal(launch=launch), linear=linear, sampler=sampler)


def _conclude(found: SampleStatistics) -> tuple[FlightDispersion, Details]:
    miss, arrival = found.moments["miss"], found.moments["arrival"]
    dispersion = _dispersion(miss.mean, miss.covariance, arrival.covariance, miss.count)
    return dispersion, Details(b_plane_km=[found.first_rows["miss"][:, :2]])


def _dispersion(
    mean: np.ndarray, miss: np.ndarray, arrival: np.ndarray, samples: int | None = None
) -> FlightDispersion:
    """The planet has no size here, so there is no probability of impact."""
    plane = ellipse_of(mean, miss, 1.0).replace(
        periapsis_time_s=None, impact_probability=None, delay_s=mean[2], samples=samples
    )
    return FlightDispersion(
        b_plane=plane, miss_sigma=sigmas(miss), arrival_sigma=named(sigmas(arrival), _ARRIVAL_KEYS)
    )


@program
def _fly_chunk(analysis: Analysis, draws: jax.Array) -> tuple[jax.Array, ...]:
    errors = analysis.errors(draws.T)
    flown = analysis.fly(errors)
    return injected_states(analysis, errors).T, flown.status, flown.miss.T, flown.arrival.T
