"""A porkchop's transfer as a scenario that arrives.

The patched conic misses the planet by far more than a correction should have to take out, so the injection
is aimed on the full force.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from gltgjax.core.files import write_whole
from gltgjax.environment.bodies import BODIES, DAY, Body
from gltgjax.report import failures
from gltgjax.scenario.mission import Mission
from gltgjax.scenario.source import load
from gltgjax.search.injection import aimed_injection
from gltgjax.search.porkchop import departure

_PARKING = 200.0  # km high, or 3 % of the radius of a larger planet
_FLYBY = 1.5  # radii, at periapsis
_NEAR_CIRCLE = 100.0  # km between the heights of the apsides
_FIRST_BURN = 15  # days
_CLEAR = math.radians(30)  # either side of 180°
_NEAR = 5e3  # km for each (km³/s²)^0.4: about the Earth's sphere of influence, and within a giant's
_DISPERSION = {"position_sigma_km": [1, 1, 1], "velocity_sigma_m_s": [1, 1, 1], "samples": 2000}
_HEADER = """\
# The transfer that `gltgjax porkchop` chose. On conics it has a C3 of {c3_km2_s2:.3f} km2/s2 and arrives at
# {arrival_speed_km_s:.3f} km/s. The injection was then targeted on the forces below.

"""

Heights = tuple[float, float]


def write_scenario(summary: dict[str, Any], file: Path, capture: Heights | None = None) -> dict[str, Any]:
    """Write the chosen transfer of a porkchop's summary. Returns what that adds to the summary.

    It ends in a flyby, or in an orbit with the periapsis and apoapsis heights (km) of `capture`.
    """
    origin, destination = BODIES[summary["origin"]], BODIES[summary["destination"]]
    transfer = summary["transfers"][summary["chosen"]]
    scenario = patched_conic(origin, destination, transfer)
    if capture:
        scenario = _captured(scenario, {"periapsis_altitude_km": capture[0], "b_angle_deg": 0}, capture)
    conic = np.array(scenario["initial"]["velocity_km_s"])
    source, radius = load(scenario), origin.radius + _parking_height(origin)
    guess = np.array(transfer["departure_v_inf_km_s"])
    state = aimed_injection(Mission(source).problem, origin.mu, radius, guess, source.scenario.tol).state
    if np.isfinite(state).all():
        scenario["initial"] |= {
            "position_km": state[:3].round(6).tolist(),
            "velocity_km_s": state[3:].round(9).tolist(),
        }
    mission = Mission(load(scenario))
    if (aimed := mission.solve()).failure:
        advice = "No scenario was written, since the injection could not be aimed; try other dates with --at."
        advice += " An orbit of --capture must lie well within the planet's reach." * bool(capture)
        cause = failures.message(aimed.failure, aimed.nominal, mission)
        return {"converged": False, "message": f"{advice}\n{cause}"}
    if capture:  # unlike the height, B is almost linear in the errors
        flyby = aimed.nominal.targets[0].flyby if aimed.nominal.targets else None
        assert flyby is not None
        approach = scenario["targets"][0]
        del approach["periapsis_altitude_km"], approach["b_angle_deg"]
        approach |= {"b_dot_t_km": round(float(flyby.b_dot_t_km), 3), "b_dot_r_km": 0}

    document: Any = tomlkit.item(scenario | {"dispersion": _DISPERSION})
    height, flyby_height = _parking_height(origin), (_FLYBY - 1) * destination.radius
    document["initial"].comment(
        f"{height:,.0f} km high, near periapsis of the least inclined departure hyperbola"
    )
    document["legs"][0].comment("where the centre of integration changes")
    document["maneuvers"][0].comment("a burn about 180 degrees before the arrival would be dear")
    if capture:
        document["targets"][0].comment(f"periapsis {capture[0]:,.0f} km high, on the least inclined orbit")
    else:
        document["target"].comment(f"a flyby about {flyby_height:,.0f} km high")
    document["dispersion"].comment("one sigma on each axis; illustrative, so put your launcher's here")
    write_whole(file, _HEADER.format(**transfer) + document.as_string())
    correction, *later = np.linalg.norm(np.array([burn.dv_km_s for burn in aimed.nominal.maneuvers]), axis=1)
    change = float(np.linalg.norm(state[3:] - conic))
    added = {"scenario": str(file), "injection_change_km_s": change, "correction_km_s": correction}
    return added | ({"capture_km_s": later[0]} if capture else {})


def patched_conic(origin: Body, destination: Body, transfer: dict[str, Any]) -> dict[str, Any]:
    """The scenario of a transfer, with the injection that the conics give."""
    days, speed = transfer["flight_time_s"] / DAY, transfer["arrival_speed_km_s"]
    given = (transfer["departure_v_inf_km_s"], origin.mu, origin.radius + _parking_height(origin))
    state, periapsis = np.asarray(departure(*map(np.asarray, given))), _FLYBY * destination.radius
    bodies = {"Sun", origin.name, destination.name, "Jupiter"}
    bodies |= {"Moon"} if "Earth" in bodies else set()
    return {
        "format": 1,
        "name": f"{origin.name} to {destination.name}, leaving {transfer['departure_utc']:.10}",
        "initial": {
            "epoch": f"{transfer['departure_utc']} UTC",
            "center": origin.name,
            "position_km": state[:3].round(3).tolist(),
            "velocity_km_s": state[3:].round(6).tolist(),
        },
        "forces": {"bodies": [name for name in BODIES if name in bodies]},
        "legs": [
            {"from_days": _days_near(origin, math.sqrt(transfer["c3_km2_s2"]), days), "center": "Sun"},
            {"from_days": round(days - _days_near(destination, speed, days), 2), "center": destination.name},
        ],
        "maneuvers": [{"name": "TCM-1", "at_days": min(_burn_day(transfer), round(days / 3, 2))}],
        "target": {
            "body": destination.name,
            "b_dot_t_km": round(periapsis * math.sqrt(1 + 2 * destination.mu / (periapsis * speed**2))),
            "b_dot_r_km": 0,
            "periapsis_epoch": f"{transfer['arrival_utc']} UTC",
        },
    }


def _captured(flyby: dict[str, Any], aim: dict[str, float], heights: Heights) -> dict[str, Any]:
    """A flyby's scenario with the goals `aim`, then a burn at periapsis into an orbit of these `heights`."""
    body, epoch, (low, high) = flyby["target"]["body"], flyby["target"]["periapsis_epoch"], heights
    burn = {"name": "Insertion", "at": "periapsis", "body": body, "direction": "anti_velocity"}
    approach = {"name": "Approach", "after": flyby["maneuvers"][-1]["name"], "body": body, "frame": "equator"}
    approach |= aim | {"periapsis_epoch": epoch}
    # A dispersed flight that passes above the apoapsis of a near circle could not meet that as a goal.
    axis = BODIES[body].radius + (low + high) / 2
    size = {"apoapsis_altitude_km": high} if high - low > _NEAR_CIRCLE else {"a_km": round(axis, 3)}
    orbit = {"name": "Capture", "after": burn["name"], "body": body, "frame": "equator", **size}
    rest = {key: value for key, value in flyby.items() if key != "target"}
    return rest | {"maneuvers": [*flyby["maneuvers"], burn], "targets": [approach, orbit]}


def _parking_height(planet: Body) -> float:
    return max(_PARKING, 0.03 * planet.radius)


def _burn_day(transfer: dict[str, Any]) -> int:
    """Early, but not half a turn before the arrival, where no burn can move that out of the plane."""
    beyond, rate = transfer["transfer_angle_rad"] - math.pi, transfer["first_rate_rad_s"] * DAY
    if abs(beyond - rate * _FIRST_BURN) < _CLEAR:
        return math.ceil((beyond + _CLEAR) / rate)
    return _FIRST_BURN


def _days_near(planet: Body, speed: float, flight: float) -> float:
    """For how long a planet is the better centre, but no more than a fifth of the `flight`."""
    return min(math.ceil(_NEAR * planet.mu**0.4 / speed / DAY), round(flight / 5, 2))
