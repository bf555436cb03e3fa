"""A scenario with a `[launch]` table: injection errors carried to the arrival at a planet."""

from typing import Any

import jax
import numpy as np

from gltgjax.core.programs import program
from gltgjax.environment.bodies import BODIES, DAY
from gltgjax.environment.ephemeris import Ephemeris
from gltgjax.propagation.devices import map_chunks
from gltgjax.scenario.budget import plane_summary
from gltgjax.scenario.dispersion import spin_of
from gltgjax.scenario.messages import about
from gltgjax.scenario.source import Source
from gltgjax.scenario.study import Progress, Sampler, Study, first_columns, named
from gltgjax.scenario.tally import Columns, Tally
from gltgjax.uncertainty.draws import normals
from gltgjax.uncertainty.launch.analysis import Analysis, analyze
from gltgjax.uncertainty.launch.injection import LONGITUDE, NAMES, TIME, ground_spin, state_of, to_inertial
from gltgjax.uncertainty.launch.transfer import Transfer

_BLOCK = 65536
_LONGEST_ESCAPE = 200 * DAY
_UNITS = ("km", "km/s", "rad", "s", "rad", "rad", "rad")
_MISS_KEYS = ["b_dot_t_km", "b_dot_r_km", "delay_s"]
_ARRIVAL_KEYS = [
    f"arrival_{key}"
    for key in (
        "radius_km",
        "longitude_rad",
        "latitude_rad",
        "speed_km_s",
        "velocity_longitude_rad",
        "velocity_latitude_rad",
        "time_s",
    )
]


class Launching(Study):
    dispersed = True

    def __init__(self, source: Source) -> None:
        super().__init__(source)
        launch, dispersion = self.scenario.launch, self.scenario.dispersion
        assert launch is not None
        if not (dispersion and dispersion.injection) or dispersion.parameter_sigmas:
            raise ValueError("[launch] needs its errors, and only those, in dispersion.injection")
        self.launch, self.errors = launch, dispersion.injection
        self.spin = spin_of(self.errors, BODIES["Earth"])
        self.injection = np.array(
            [
                launch.radius_km,
                launch.speed_km_s,
                launch.gamma_rad,
                launch.time_s,
                launch.longitude_rad,
                launch.latitude_rad,
                launch.azimuth_rad,
            ]
        )
        if launch.radius_km < BODIES["Earth"].radius:
            raise ValueError(
                f"launch.radius_km: the injection is inside the Earth, at {launch.radius_km:g} km"
            )
        for key in ("gamma_rad", "latitude_rad"):
            if abs(getattr(launch, key)) >= np.pi / 2:
                raise ValueError(f"launch.{key} must lie between -90 and 90 degrees")
        earth: Any = {"earth_longitude": launch.earth_longitude_rad}
        if launch.epoch is not None:
            with about("launch.epoch"):
                begin = launch.epoch + launch.time_s
                ephemeris = Ephemeris.load(["Earth"], begin, begin + _LONGEST_ESCAPE, center="Sun")
            earth = {"ephemeris": ephemeris, "epoch": launch.epoch}
        velocity = launch.planet_velocity_km_s
        with about("launch"):
            self.transfer = Transfer(
                launch.arrival_radius_km,
                1 if launch.branch == "outbound" else -1,
                planet_velocity=None if velocity is None else np.array(velocity),
                sphere_radius=launch.sphere_radius_km,
                **earth,
            )

    def solve(self) -> None:
        errors = self.errors
        options: Any = {
            "spin": self.spin,
            "relative": errors.relative,
            "first_order": self.launch.first_order,
        }
        self.analysis = analyze(self.transfer, self.injection, errors.sigmas, errors.correlation, **options)
        found = jax.device_get(self.analysis)
        if not found.ok:
            self.fail(found.status, "The nominal flight does not arrive")
            return
        each = zip(NAMES, _UNITS, errors.sigmas, found.miss_by_error.T, found.shares.T, strict=True)
        self.summary["launch"] = {
            "arrival": dict(zip(_ARRIVAL_KEYS, found.arrival, strict=True)),
            "errors": [
                {"name": name, "unit": unit, "sigma": sigma, "miss": miss, "shares": shares}
                for name, unit, sigma, miss, shares in each
            ],
        }
        self.summary["linear"] = _spreads(np.zeros(3), found.miss_covariance, found.arrival_covariance)
        if found.near_tangency:
            self.warnings.append(
                f"The orbit's apsis is only {abs(found.tangency_sigmas):.2g} sigma from the arrival radius, "
                "so the sigmas at that radius mean little; go by the B-plane."
            )

    def sampler(self, seed: int) -> tuple[Sampler, int]:
        shared = (
            self.analysis,
            self.injection,
            ground_spin(self.spin, self.errors.relative),
            np.asarray(self.spin),
        )

        def fly(samples: range, progress: Progress) -> Columns:
            x0, status, miss, arrival = map_chunks(
                _fly, shared, normals(seed, 0, samples, 7), chunk=2048, progress=progress
            )
            # Longitudes are given beside the nominal's, so that the cut at ±π does not split the samples.
            nominal = np.asarray(self.analysis.arrival)[[1, 4], None]
            arrival[[1, 4]] = nominal + (arrival[[1, 4]] - nominal + np.pi) % (2 * np.pi) - np.pi
            return first_columns(status, x0.T) | named(miss.T, _MISS_KEYS) | named(arrival.T, _ARRIVAL_KEYS)

        return fly, _BLOCK

    def tally(self, samples: int) -> Tally:
        return Tally(samples, 0, {"miss": _MISS_KEYS, "arrival": _ARRIVAL_KEYS})

    def conclude(self, tally: Tally) -> dict[str, Any]:
        miss = tally.moments["miss"]
        sampled = _spreads(miss.mean, miss.covariance, tally.moments["arrival"].covariance)
        labels = {
            "semi_major_km": "the ellipse's length, in km",
            "semi_minor_km": "the ellipse's width, in km",
            "time_sigma_s": "the arrival time, in s",
        }
        linear = self.summary["linear"]["b_plane"]
        self.compare(
            [(label, linear[key], sampled["b_plane"][key], 1e-3) for key, label in labels.items()], miss.count
        )
        return sampled

    def details(self, tally: Tally | None) -> dict[str, Any]:
        return {"b_plane_km": [tally.first_rows["miss"][:, :2]]} if tally else {}


def _spreads(mean: np.ndarray, miss: Any, arrival: Any) -> dict[str, Any]:
    plane = plane_summary(mean, np.asarray(miss), 1.0)
    del plane["impact_probability"]  # the planet has no size here
    plane["delay_s"] = plane.pop("periapsis_time_s")
    sigmas = np.sqrt(np.maximum(np.diag(arrival), 0))
    return {
        "b_plane": plane,
        "miss_sigma": np.sqrt(np.diag(miss)),
        "arrival_sigma": dict(zip(_ARRIVAL_KEYS, sigmas, strict=True)),
    }


@program
def _fly(shared: tuple[Analysis, jax.Array, jax.Array, jax.Array], draws: jax.Array) -> tuple[jax.Array, ...]:
    analysis, injection, ground, spin = shared
    errors = analysis.errors(draws.T)
    flown = analysis.fly(errors)
    injections = (injection + errors).at[:, LONGITUDE].add(spin * errors[:, TIME])
    x0 = jax.vmap(lambda each: state_of(to_inertial(each, ground)))(injections)
    return x0.T, flown.status, flown.miss.T, flown.arrival.T
