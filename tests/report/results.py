"""Small results of each kind, built by hand, with round numbers that a test can look for."""

import math
from types import SimpleNamespace

import numpy as np

from gltgjax.formats.results.jsonfile import plain

MU = 398600.4418
TIMES = np.linspace(0, 4 * 86400, 41)


def result(details=None, **summary):
    common = {"format": 1, "name": "A test", "converged": True, "status": "ok", "dv_total_km_s": 0.0}
    common |= {"maneuvers": [], "warnings": [], "devices": ["4 × GPU"], "processes": 1, "version": "1"}
    return SimpleNamespace(summary=plain(common | summary), details=plain(details or {}))


def point(at, center, position, velocity):
    state = {"center": center, "position_km": position, "velocity_km_s": velocity}
    return {"at_s": at, "epoch_utc": "2026-04-06T23:00:40.104", **state}


def plane(major, minor, **more):
    center = {"b_dot_t_km": -12000, "b_dot_r_km": 5000, "periapsis_time_s": 0}
    shape = {"semi_major_km": major, "semi_minor_km": minor, "angle_rad": math.pi / 6, "time_sigma_s": 1.5}
    return center | shape | {"impact_probability": 0.025} | more


def budget(dv99, **more):
    return {"dv_mean_km_s": dv99 / 2, "dv_sigma_km_s": dv99 / 10, "dv99_km_s": dv99} | more


def row(name, unit, wanted, miss=0.0):
    return {"name": name, "unit": unit, "wanted": wanted, "achieved": wanted + miss} | {
        "miss": miss,
        "tolerance": 1e-3,
    }


def flyby(name="Correction"):
    """A straight pass 8,000 km from a Moon that stands still, with a planned and a cleanup burn."""
    shares = {"start": 0.7, "knowledge": 0.2, "execution": 0.1, "parameters": 0.0}
    reference = {
        "source": "NASA",
        "dv_km_s": [0, 0, 0.003167],
        "magnitude_km_s": 0.003167,
        "difference_km_s": 2e-5,
    }
    burn = {"epoch_utc": "2026-04-03T01:02:03.400", "cleanup": False, "magnitude_km_s": 0.003147}
    burns = [
        burn | {"name": name, "at_s": 86400, "dv_km_s": [0, 0, 0.003147], "reference": reference},
        burn | {"name": "Trim", "at_s": 259200, "dv_km_s": [0, 0, 0], "magnitude_km_s": 0, "cleanup": True},
    ]
    sampled = {"dv99_interval_km_s": [0.0098, 0.0104], "made": 990, "dv_rms_km_s": 0.001}
    path = np.outer(TIMES / TIMES[-1], [380000, 0, 0]) + np.array([20000, -8000, 0])
    histogram = {"edges_km_s": [0, 0.004, 0.008, 0.012], "counts": [500, 400, 97]}
    piece = {"center": "Earth", "radius_km": 6378, "elapsed_s": TIMES, "position_km": path}
    return result(
        {
            "trajectory": [piece | {"bodies_km": {"Moon": [[400000, 0, 0]] * len(TIMES)}}],
            "convergence": {"miss_tolerances": [1e5, None, 0.0], "dv_total_km_s": [0, None, 0.003]},
            "histograms": {"total": histogram, "maneuvers": [histogram, histogram]},
            "b_plane_km": [[[-12030, 5010], [None, None]], [[-12001, 5002], [-11999, 4997]]],
        },
        name=name,
        dv_total_km_s=0.003147,
        propellant_kg=3.2,
        maneuvers=burns,
        start=point(0, "Earth", path[0], [1.1, 0, 0]),
        end=point(TIMES[-1], "Moon", [0, -8000, 0], [1.4, 0, 0]) | {"mu_km3_s2": 4902.8},
        lowest_km=6262.6,
        target={"body": "Moon", "rows": [row("b_dot_t", "km", -12000), row("b_dot_r", "km", 5000)]},
        flyby={"b_dot_t_km": -12000, "b_dot_r_km": 5000, "v_inf_km_s": 0.85, "periapsis_radius_km": 8000}
        | {"impact_radius_km": 5154, "body_radius_km": 1737.4},
        linear=budget(0.0097, uncorrected_b_plane=plane(4000, 900, shares=shares))
        | {
            "maneuvers": [
                budget(0.009, dv_rms_km_s=0.001, shares=shares, b_plane=plane(size, 1, shares=shares))
                for size in (40, 2)
            ]
        },
        monte_carlo=budget(
            0.0101, samples=1000, failed=3, failures={"impact": 3}, seed=7, propellant99_kg=10.5
        )
        | {
            "dv99_interval_km_s": [0.0099, 0.0107],
            "goals": {
                "b_dot_t_km": {"mean": -12000, "sigma": 2.1},
                "b_dot_r_km": {"mean": 5000, "sigma": 1.1},
            },
        }
        | {"maneuvers": [budget(0.01, **sampled, b_plane=plane(size, 1.1)) for size in (41, 2.1)]},
        warnings=[f"Something about {name}."],
    )


def orbit():
    """The start, the end and the trajectory of three quarters of a tilted circle."""
    turn = np.linspace(0, 1.5 * np.pi, 46)
    path = 7000 * np.column_stack([np.cos(turn), -0.6 * np.sin(turn), 0.8 * np.sin(turn)])
    speed = math.sqrt(MU / 7000)
    piece = {"center": "Earth", "radius_km": 6378, "elapsed_s": turn * 7000 / speed, "position_km": path}
    ends = {"start": point(0, "Earth", path[0], [0, -0.6 * speed, 0.8 * speed])}
    ends["end"] = point(piece["elapsed_s"][-1], "Earth", path[-1], [speed, 0, 0])
    return ends, {"trajectory": [piece | {"bodies_km": {}}]}


def coast():
    ends, details = orbit()
    spread = {"position_sigma_rtn_km": [1, 3, 1], "velocity_sigma_rtn_km_s": [0.001] * 3}
    spread["covariance"] = np.diag([9, 1, 1, 1e-6, 1e-6, 1e-6])
    times = {"penumbra_entry_s": 600, "umbra_entry_s": 610, "umbra_exit_s": 2690, "penumbra_exit_s": 2700}
    eclipse = {"body": "Earth", "kind": "total"} | times
    return result(
        details | {"end_rtn_km": [[1, 2, 3]]},
        **ends,
        lowest_km=622,
        eclipses=[eclipse, eclipse | dict.fromkeys(times) | {"penumbra_entry_s": 4300}],
        linear={"end": spread},
        monte_carlo={"samples": 10, "failed": 0, "failures": {}, "seed": 0, "end": spread},
    )


def guided():
    ends, details = orbit()
    ends["end"]["mu_km3_s2"] = MU
    burn = {
        "name": "Main",
        "at_s": 4000,
        "epoch_utc": None,
        "dv_km_s": [3, 0, 0],
        "magnitude_km_s": 3,
        "cleanup": False,
    }
    history = {"maneuver": [1, 1, 1], "at_s": [3900, 3902, 3904], "alpha_rad": np.radians([179, -179, -178])}
    history |= {"beta_rad": [0.1] * 3, "mass_kg": [9, 8, 7], "miss_tolerances": [50, 0.5, 0.1]}
    flown = {"ignition_s": 3900, "cutoff_s": 4100, "propellant_kg": 510, "dv_km_s": 3.05}
    goals = [{"name": "rla", "unit": "rad", "wanted": -math.pi / 3, "achieved": -math.pi / 3}]
    return result(
        details | {"steering": history},
        **ends,
        dv_total_km_s=3,
        propellant_kg=500,
        maneuvers=[burn],
        target={"body": "Earth", "rows": [row("gamma", "rad", math.pi / 4)], "goals": goals},
        guidance={"status": "ok", "cycles": 3, "final_mass_kg": 490, "maneuvers": [flown], "miss": [1e-9]}
        | {"open_loop_status": "ok", "open_loop_miss": [-math.pi / 90], "improvement": 3e7},
    )


def launch():
    keys = ["radius_km", "longitude_rad", "latitude_rad", "speed_km_s", "time_s"]
    arrival = {f"arrival_{key}": 1.0 for key in [*keys, "velocity_longitude_rad", "velocity_latitude_rad"]}
    errors = [
        {"name": "azimuth", "unit": "rad", "sigma": math.pi / 1800, "miss": [-2e4, 7e3, 5], "shares": -0.1},
        {"name": "speed", "unit": "km/s", "sigma": 0.003, "miss": [179901, 59621, -57867], "shares": 1.1},
    ]
    spread = {"b_plane": plane(229826, 17078, b_dot_t_km=0, b_dot_r_km=0), "arrival_sigma": arrival}
    return result(launch={"arrival": arrival, "errors": errors}, linear=spread)


def failure():
    return result(
        {"convergence": {"miss_tolerances": [None], "dv_total_km_s": [None]}},
        converged=False,
        status="bound_orbit",
        message="The orbit is bound.",
        dv_total_km_s=None,
        maneuvers=[{"name": "TCM", "at_s": None, "dv_km_s": None}],
        target={"body": "Mars", "rows": [row("b_dot_t", "km", 2100) | {"achieved": None, "miss": None}]},
    )


def optimized():
    found = flyby()
    figures = {"failed": 0, "semi_major_km": 2.5, "impact_probability": 0.3}
    free = {"name": "Trim", "unit": "s", "before": 1296000, "after": 432000, "bounds": [432000, 3456000]}
    found.summary["optimization"] = {
        "samples": 500,
        "judging_samples": 10000,
        "free": [free],
        "limits": {"largest_ellipse_km": 12.5},
        "before": figures | {"dv99_km_s": 0.02},
        "after": figures | {"dv99_km_s": 0.015},
        "saving": 0.25,
        "file": "better.toml",
    }
    return found


def replayed():
    found, state = flyby(), [7000.5, 0, 0, 0, 7.5, 0]
    keys = ("x{}_km", "y{}_km", "z{}_km", "vx{}_km_s", "vy{}_km_s", "vz{}_km_s")
    burn = {"name": "Trim", "at_s": 60, "state": state, "estimate": [7001.25, *state[1:]]}
    found.summary["replay"] = {
        "sample": 17,
        "seed": 0,
        "ok": True,
        "status": "ok",
        "dv_total_km_s": 0.005,
        "b_dot_t_km": -12001.5,
        "maneuvers": [burn | {"commanded_km_s": [0, 0, 0.0051], "dv_km_s": [0.003, 0, 0.004]}],
    } | {key.format(end): value for end in ("0", "_end") for key, value in zip(keys, state, strict=True)}
    return found


KINDS = [flyby, coast, guided, launch, failure, optimized, replayed]


def without_numbers(value, spared=()):
    """`value` with None for every float, as if none were finite, except under the keys that are `spared`."""
    if isinstance(value, dict):
        return {key: item if key in spared else without_numbers(item, spared) for key, item in value.items()}
    if isinstance(value, list):
        return [without_numbers(item, spared) for item in value]
    return None if isinstance(value, float) else value
