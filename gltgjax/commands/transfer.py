"""A porkchop's transfer as a scenario that arrives.

The patched conic misses the planet by far more than a correction should have to take out. So the
scenario is first solved with a burn at the start, and that burn becomes part of the injection.
"""

import math
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

from gltgjax.commands.run import run
from gltgjax.environment.bodies import BODIES, DAY, Body
from gltgjax.formats.text import write_whole
from gltgjax.targeting.porkchop import departure

_PARKING = 200.0  # km high, or 3 % of the radius of a larger planet
_FLYBY = 1.5  # radii, at periapsis
_FIRST_BURN = 15  # days
_CLEAR, _HALF_TURN = math.radians(30), math.radians(10)  # either side of 180°
_NEAR = 5e3  # km for each (km³/s²)^0.4: about the Earth's sphere of influence, and within a giant's

_TEMPLATE = """\
# The transfer that `gltgjax porkchop` chose. On conics it has a C3 of {c3:.3f} km2/s2 and arrives at
# {arrival_speed:.3f} km/s. The injection is already aimed at the target on the forces below.

format = 1
name = "{origin} to {destination}, leaving {departure:.10}"

[initial]               # {height:,.0f} km high, near periapsis of the least inclined departure hyperbola
epoch = "{departure} UTC"
center = "{origin}"
position_km = {position}
velocity_km_s = {velocity}

[forces]
bodies = [{bodies}]

[[legs]]                # where the centre of integration changes
from_days = {escape:g}
center = "Sun"

[[legs]]
from_days = {approach:g}
center = "{destination}"

[[maneuvers]]
name = "TCM-1"
at_days = {burn:g}            # a burn about 180 degrees before the arrival would be dear

[target]                # a flyby about {flyby_height:,.0f} km high
body = "{destination}"
b_dot_t_km = {b:.0f}
b_dot_r_km = 0
periapsis_epoch = "{arrival} UTC"

[dispersion]            # one sigma on each axis; illustrative, so put your launcher's here
position_sigma_km = [1, 1, 1]
velocity_sigma_m_s = [1, 1, 1]
samples = 2000
"""


def write_scenario(summary: dict[str, Any], file: Path) -> dict[str, Any]:
    """Write the chosen transfer of a porkchop's summary. Returns what that adds to the summary."""
    fields = patched_conic(summary)
    aiming = tomllib.loads(scenario_text(fields))
    del aiming["dispersion"]
    # Half a turn ahead, the injection cannot move the arrival out of the plane, so the correction must help.
    half_turn = abs(summary["transfers"][summary["chosen"]]["transfer_angle_rad"] - math.pi) < _HALF_TURN
    aiming["maneuvers"] = [{"at_s": 0}, *(aiming["maneuvers"] if half_turn else [])]
    aimed = run(aiming).summary
    if not aimed["converged"]:
        message = (
            "No scenario was written, since the injection could not be aimed; try other dates with --at."
        )
        return {"converged": False, "message": f"{message}\n{aimed['message']}"}
    injection, *later = aimed["maneuvers"]
    velocity = np.add(fields["velocity"], injection["dv_km_s"]).round(6).tolist()
    write_whole(file, scenario_text(fields | {"velocity": velocity}))
    return {
        "scenario": str(file),
        "injection_change_km_s": injection["magnitude_km_s"],
        "correction_km_s": sum(burn["magnitude_km_s"] for burn in later),
    }


def scenario_text(fields: dict[str, Any]) -> str:
    return _TEMPLATE.format(**fields)


def patched_conic(summary: dict[str, Any]) -> dict[str, Any]:
    """The fields of the scenario, with the injection that the conics give."""
    origin, destination = BODIES[summary["origin"]], BODIES[summary["destination"]]
    transfer = summary["transfers"][summary["chosen"]]
    days, speed = transfer["flight_time_s"] / DAY, transfer["arrival_speed_km_s"]
    height, periapsis = max(_PARKING, 0.03 * origin.radius), _FLYBY * destination.radius
    given = (transfer["departure_v_inf_km_s"], origin.mu, origin.radius + height)
    state = np.asarray(departure(*map(np.asarray, given)))
    pulling = {"Sun", origin.name, destination.name, "Jupiter"}
    pulling |= {"Moon"} if "Earth" in pulling else set()
    return {
        "origin": origin.name,
        "destination": destination.name,
        "departure": transfer["departure_utc"],
        "arrival": transfer["arrival_utc"],
        "c3": transfer["c3_km2_s2"],
        "arrival_speed": speed,
        "height": height,
        "position": state[:3].round(3).tolist(),
        "velocity": state[3:].round(6).tolist(),
        "bodies": ", ".join(f'"{name}"' for name in BODIES if name in pulling),
        "escape": _days_near(origin, math.sqrt(transfer["c3_km2_s2"]), days),
        "approach": round(days - _days_near(destination, speed, days), 2),
        "burn": min(_burn_day(transfer), round(days / 3, 2)),
        "flyby_height": periapsis - destination.radius,
        "b": periapsis * math.sqrt(1 + 2 * destination.mu / (periapsis * speed**2)),
    }


def _burn_day(transfer: dict[str, Any]) -> int:
    """Early, but not half a turn before the arrival, where no burn can move that out of the plane."""
    beyond, rate = transfer["transfer_angle_rad"] - math.pi, transfer["first_rate_rad_s"] * DAY
    if abs(beyond - rate * _FIRST_BURN) < _CLEAR:
        return math.ceil((beyond + _CLEAR) / rate)
    return _FIRST_BURN


def _days_near(planet: Body, speed: float, flight: float) -> float:
    """For how long a planet is the better centre, but no more than a fifth of the `flight`."""
    return min(math.ceil(_NEAR * planet.mu**0.4 / speed / DAY), round(flight / 5, 2))
