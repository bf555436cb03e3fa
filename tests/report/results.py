"""Small results of each kind, with round numbers that a test can look for.

They are made of the typed objects that a run makes and saves, so their form cannot drift from a real one.
"""

import math

import numpy as np

import gltgjax as gj
from gltgjax.formats.units import END_KEYS, START_KEYS
from gltgjax.report import terminal
from gltgjax.report.contents import outline
from gltgjax.results.details import (
    ConvergenceHistory,
    Details,
    Histogram,
    Histograms,
    PlottedArc,
    SteeringHistory,
)
from gltgjax.results.dispersion import (
    BurnDispersion,
    DeliveryEllipse,
    FlightDispersion,
    MeanAndSigma,
    MonteCarlo,
    StateDispersion,
)
from gltgjax.results.nominal import (
    ConstraintResult,
    EclipseTimes,
    FlightPoint,
    FlybyGeometry,
    GoalResult,
    GuidanceResult,
    GuidedBurn,
    InjectionError,
    LaunchResult,
    PlannedBurn,
    ReferenceBurn,
    TargetResult,
)
from gltgjax.results.summary import (
    DesignPerformance,
    DesignVariable,
    OptimizationResult,
    ReplayedBurn,
    ReplayedSample,
    Summary,
)

MU = 398600.4418
TIMES = np.linspace(0, 4 * 86400, 41)


def result(details=None, **summary):
    common = {"name": "A test", "converged": True, "status": "ok", "devices": ["4 × GPU"], "version": "1"}
    stored = (details or Details()).to_json()
    return gj.Result(Summary(**common | summary).to_json(), lambda: stored, None)


def outline_of(summary):
    return outline(Summary.from_json(summary))


def as_text(summary):
    return terminal.as_text(outline_of(summary))


def point(at, center, position, velocity, mu=None):
    when = {"at_s": at, "epoch_utc": "2026-04-06T23:00:40.104"}
    return FlightPoint(**when, center=center, position_km=position, velocity_km_s=velocity, mu_km3_s2=mu)


def plane(major, minor, **more):
    center = {"b_dot_t_km": -12000, "b_dot_r_km": 5000, "periapsis_time_s": 0}
    shape = {"semi_major_km": major, "semi_minor_km": minor, "angle_rad": math.pi / 6, "time_sigma_s": 1.5}
    return DeliveryEllipse(**center | shape | {"impact_probability": 0.025} | more)


def delta_v(dv99, interval=None):
    spread = {"dv_mean_km_s": dv99 / 2, "dv_sigma_km_s": dv99 / 10}
    return spread | {"dv99_km_s": dv99, "dv99_interval_km_s": interval}


def row(name, unit, wanted, miss=0.0):
    return ConstraintResult(
        name=name, unit=unit, wanted=wanted, achieved=wanted + miss, miss=miss, tolerance=1e-3
    )


def lone_target(body, rows, after, goals=(), state=None, flyby=None):
    """The parts of a summary that its only target fills."""
    target = TargetResult(
        name="target", after=after, body=body, rows=rows, goals=goals, state=state, flyby=flyby
    )
    return {"target": target, "targets": [target], "end": state, "flyby": flyby}


def flyby(name="Correction", **more):
    """A straight pass 8,000 km from a Moon that stands still, with a planned and a cleanup burn."""
    reference = ReferenceBurn(
        source="NASA", dv_km_s=[0, 0, 0.003167], magnitude_km_s=0.003167, difference_km_s=2e-5
    )
    burn = PlannedBurn(
        name=name,
        at_s=86400,
        epoch_utc="2026-04-03T01:02:03.400",
        dv_km_s=[0, 0, 0.003147],
        magnitude_km_s=0.003147,
    )
    trim = burn.replace(name="Trim", at_s=259200, dv_km_s=[0, 0, 0], magnitude_km_s=0, cleanup=True)
    path = np.outer(TIMES / TIMES[-1], [380000, 0, 0]) + np.array([20000, -8000, 0])
    moon = {"Moon": [[400000, 0, 0]] * len(TIMES)}
    histogram = Histogram(edges_km_s=[0, 0.004, 0.008, 0.012], counts=[500, 400, 97])
    details = Details(
        trajectory=[
            PlottedArc(center="Earth", radius_km=6378, elapsed_s=TIMES, position_km=path, bodies_km=moon)
        ],
        convergence=ConvergenceHistory(
            miss_tolerances=[1e5, math.nan, 0], dv_total_km_s=[0, math.nan, 0.003]
        ),
        histograms=Histograms(total=histogram, maneuvers=[histogram, histogram]),
        b_plane_km=[[[-12030, 5010], [math.nan, math.nan]], [[-12001, 5002], [-11999, 4997]]],
    )
    passed = FlybyGeometry(
        b_dot_t_km=-12000,
        b_dot_r_km=5000,
        v_inf_km_s=0.85,
        periapsis_radius_km=8000,
        impact_radius_km=5154,
        body_radius_km=1737.4,
    )
    rows = [row("b_dot_t", "km", -12000), row("b_dot_r", "km", 5000)]
    end = point(TIMES[-1], "Moon", [0, -8000, 0], [1.4, 0, 0], 4902.8)
    return result(
        details,
        name=name,
        dv_total_km_s=0.003147,
        propellant_kg=3.2,
        maneuvers=[burn.replace(reference=reference), trim],
        start=point(0, "Earth", path[0], [1.1, 0, 0]),
        **lone_target("Moon", rows, 2, state=end, flyby=passed),
        lowest_km=6262.6,
        linear=_linear_flyby(),
        monte_carlo=_sampled_flyby(),
        warnings=[f"Something about {name}."],
        **more,
    )


def _linear_flyby():
    shares = {"start": 0.7, "knowledge": 0.2, "execution": 0.1, "parameters": 0.0}
    burn = BurnDispersion(**delta_v(0.009), dv_rms_km_s=0.001, shares=shares)
    return FlightDispersion(
        **delta_v(0.0097),
        uncorrected_b_plane=plane(4000, 900, shares=shares),
        maneuvers=[burn.replace(b_plane=plane(size, 1, shares=shares)) for size in (40, 2)],
    )


def _sampled_flyby():
    burn = BurnDispersion(**delta_v(0.01, [0.0098, 0.0104]), dv_rms_km_s=0.001, made=990)
    return MonteCarlo(
        **delta_v(0.0101, [0.0099, 0.0107]),
        samples=1000,
        failed=3,
        failures={"impact": 3},
        seed=7,
        propellant99_kg=10.5,
        goals={
            "b_dot_t_km": MeanAndSigma(mean=-12000, sigma=2.1),
            "b_dot_r_km": MeanAndSigma(mean=5000, sigma=1.1),
        },
        maneuvers=[burn.replace(b_plane=plane(size, 1.1)) for size in (41, 2.1)],
    )


def orbit():
    """The start, the end and the details of three quarters of a tilted circle."""
    turn = np.linspace(0, 1.5 * np.pi, 46)
    path = 7000 * np.column_stack([np.cos(turn), -0.6 * np.sin(turn), 0.8 * np.sin(turn)])
    speed = math.sqrt(MU / 7000)
    arc = PlottedArc(
        center="Earth", radius_km=6378, elapsed_s=turn * 7000 / speed, position_km=path, bodies_km={}
    )
    start = point(0, "Earth", path[0], [0, -0.6 * speed, 0.8 * speed])
    return start, point(arc.elapsed_s[-1], "Earth", path[-1], [speed, 0, 0]), Details(trajectory=[arc])


def coast():
    start, end, details = orbit()
    spread = StateDispersion(
        covariance=np.diag([9, 1, 1, 1e-6, 1e-6, 1e-6]),
        position_sigma_rtn_km=[1, 3, 1],
        velocity_sigma_rtn_km_s=[0.001] * 3,
    )
    times = {"penumbra_entry_s": 600, "umbra_entry_s": 610, "umbra_exit_s": 2690, "penumbra_exit_s": 2700}
    eclipse = EclipseTimes(body="Earth", kind="total", **times)
    return result(
        details.replace(end_rtn_km=[[1, 2, 3]]),
        start=start,
        end=end,
        lowest_km=622,
        eclipses=[eclipse, eclipse.replace(**dict.fromkeys(times) | {"penumbra_entry_s": 4300})],
        linear=FlightDispersion(end=spread),
        monte_carlo=MonteCarlo(samples=10, failed=0, failures={}, seed=0, end=spread),
    )


def guided():
    start, end, details = orbit()
    history = SteeringHistory(
        maneuver=[1, 1, 1],
        at_s=[3900, 3902, 3904],
        alpha_rad=np.radians([179, -179, -178]),
        beta_rad=[0.1] * 3,
        mass_kg=[9, 8, 7],
        miss_tolerances=[50, 0.5, 0.1],
    )
    flown = GuidedBurn(ignition_s=3900, cutoff_s=4100, propellant_kg=510, dv_km_s=3.05)
    goals = [GoalResult(name="rla", unit="rad", wanted=-math.pi / 3, achieved=-math.pi / 3)]
    return result(
        details.replace(steering=history),
        start=start,
        dv_total_km_s=3,
        propellant_kg=500,
        maneuvers=[PlannedBurn(name="Main", at_s=4000, epoch_utc=None, dv_km_s=[3, 0, 0], magnitude_km_s=3)],
        **lone_target("Earth", [row("gamma", "rad", math.pi / 4)], 1, goals, end.replace(mu_km3_s2=MU)),
        guidance=GuidanceResult(
            status="ok",
            cycles=3,
            final_mass_kg=490,
            maneuvers=[flown],
            miss=[1e-9],
            open_loop_status="ok",
            open_loop_miss=[-math.pi / 90],
            improvement=3e7,
        ),
    )


def launch():
    keys = ["radius_km", "longitude_rad", "latitude_rad", "speed_km_s", "time_s"]
    arrival = {f"arrival_{key}": 1.0 for key in [*keys, "velocity_longitude_rad", "velocity_latitude_rad"]}
    errors = [
        InjectionError(name="azimuth", unit="rad", sigma=math.pi / 1800, miss=[-2e4, 7e3, 5], shares=-0.1),
        InjectionError(name="speed", unit="km/s", sigma=0.003, miss=[179901, 59621, -57867], shares=1.1),
    ]
    linear = FlightDispersion(b_plane=plane(229826, 17078, b_dot_t_km=0, b_dot_r_km=0), arrival_sigma=arrival)
    return result(launch=LaunchResult(arrival=arrival, errors=errors), linear=linear)


def failure():
    return result(
        Details(convergence=ConvergenceHistory(miss_tolerances=[math.nan], dv_total_km_s=[math.nan])),
        converged=False,
        status="bound_orbit",
        message="The orbit is bound.",
        dv_total_km_s=math.nan,
        maneuvers=[PlannedBurn.unsolved("TCM")],
        **lone_target("Mars", [row("b_dot_t", "km", 2100, math.nan)], 1),
    )


def optimized():
    before = DesignPerformance(dv99_km_s=0.02, failed=0, semi_major_km=2.5, impact_probability=0.3)
    found = OptimizationResult(
        samples=500,
        judging_samples=10000,
        free=[DesignVariable(name="Trim", unit="s", before=1296000, after=432000, bounds=[432000, 3456000])],
        limits={"largest_ellipse_km": 12.5},
        before=before,
        after=before.replace(dv99_km_s=0.015),
        saving=0.25,
        dv99_history_km_s=[0.02, 0.015],
        began_within_limits=True,
        ending="converged",
        unmet=[],
        file="better.toml",
    )
    return flyby(optimization=found)


def replayed():
    state = [7000.5, 0, 0, 0, 7.5, 0]
    burn = ReplayedBurn(
        name="Trim",
        at_s=60,
        state=state,
        estimate=[7001.25, *state[1:]],
        commanded_km_s=[0, 0, 0.0051],
        dv_km_s=[0.003, 0, 0.004],
    )
    columns = dict(zip([*START_KEYS, *END_KEYS], state * 2, strict=True)) | {"b_dot_t_km": -12001.5}
    sample = ReplayedSample(
        sample=17, seed=0, ok=True, status="ok", dv_total_km_s=0.005, maneuvers=[burn], **columns
    )
    return flyby(replay=sample)


KINDS = [flyby, coast, guided, launch, failure, optimized, replayed]


def without_numbers(value):
    """Stored JSON with None for every float, as if none were finite."""
    if isinstance(value, dict):
        return {key: without_numbers(item) for key, item in value.items()}
    if isinstance(value, list):
        return [without_numbers(item) for item in value]
    return None if isinstance(value, float) else value
