"""Accelerations and flights from GMAT, and lit areas from Shapely."""

import equinox as eqx
import jax
import numpy as np
import pytest

from gltgjax import (
    Attitude,
    CannonballPressure,
    Panel,
    Plate,
    PlatePressure,
    Spacecraft,
    ZonalGravity,
    propagate,
)
from gltgjax.environment.bodies import LIGHT_SPEED
from gltgjax.formats.plates.history_file import read_history
from tests.forces.skies import tabulated
from tests.reference.cases import load

REFERENCE = load("srp")
CONSTANTS = REFERENCE["about"]["constants"]


def cases(kind):
    return pytest.mark.parametrize("case", REFERENCE[kind], ids=lambda case: case["name"])


def spacecraft(case, folder):
    body, sun_facing, panels = [], [], []
    for i, plate in enumerate(case["plates"]):
        keys = ("area", "specular", "diffuse", "area_coefficient", "lit_fraction")
        numbers = {key: plate[key] for key in keys}
        if plate["type"] == "SunFacing":
            sun_facing.append(Plate(normal=(0, 0, 1), **numbers))
        elif plate["type"] == "File":
            (folder / f"{i}.txt").write_text("\n".join(plate["history_lines"]))
            history = read_history(folder / f"{i}.txt")
            # GMAT takes the file's UTC epoch for atomic time, and so reads the table too late.
            elapsed = plate["history_time"] - CONSTANTS["a1_minus_utc"]
            assert case["tdb"] - history.epoch == pytest.approx(elapsed, abs=1e-3)
            late = case["tdb"] - plate["history_time"]
            body.append(Plate(history=eqx.tree_at(lambda h: h.epoch, history, np.array(late)), **numbers))
        elif "panel_axis" in plate:
            panels.append(Panel(axis=plate["panel_axis"], plates=[Plate(normal=(0, 0, 1), **numbers)]))
        else:
            body.append(Plate(normal=plate["normal"], **numbers))
    if sun_facing:
        panels.append(Panel(drive="sun_facing", plates=sun_facing))
    nadir = case["attitude"] == "nadir"
    return Spacecraft(
        body, panels, attitude=Attitude.nadir() if nadir else Attitude.inertial(case["inertial_to_body"])
    )


def pressure(case, times, sun, folder):
    center = case["center"]
    ephemeris = tabulated(case["tdb"], times, **{center: np.zeros(6)} | {"Sun": sun})
    options = {
        "mass": case["mass"],
        "shadows": {} if center == "Sun" else {center: CONSTANTS["shadow_radius"][center]},
        "flux": case["flux"] * LIGHT_SPEED / (1e3 * CONSTANTS["speed_of_light"]),
        "au": CONSTANTS["au"],
        "sun_radius": CONSTANTS["sun_radius"],
    }
    if "cannonball" in case:
        return CannonballPressure(ephemeris, **case["cannonball"], **options)
    return PlatePressure(ephemeris, spacecraft(case, folder), **options)


@cases("accelerations")
def test_acceleration(case, tmp_path):
    force = pressure(case, [0.0, 1.0], [*case["sun"], 0, 0, 0], tmp_path)
    with jax.disable_jit():  # the cases are too unlike to share a program
        acceleration = force(case["tdb"], case["state"])
        fraction = force.light.fraction(force.light.sky(case["tdb"], 0.0), np.array(case["state"][:3]))
    from_file = any(plate["type"] == "File" for plate in case.get("plates", []))
    tolerance = 1e-7 if from_file or 0 < case["shadow_fraction"] < 1 else 1e-12
    error, size = (
        np.linalg.norm(acceleration - np.array(case["acceleration"])),
        np.linalg.norm(case["acceleration"]),
    )
    assert error <= tolerance * size
    assert fraction == pytest.approx(case["shadow_fraction"], rel=tolerance, abs=0)


@eqx.filter_jit
def fly(force, x0, epoch, duration):
    return propagate(force, x0, epoch, epoch + duration, tol=1e-14)


@cases("propagations")
def test_flight(case, tmp_path):
    table = np.array(case["sun_table"])
    gravity = ZonalGravity(case["mu"], 1.0)
    forces = {"with": gravity + pressure(case, table[:, 0], table[:, 1:], tmp_path), "without": gravity}
    for kind, force in forces.items():
        flight = fly(force, np.array(case["state"]), np.array(case["tdb"]), np.array(case["duration"], float))
        error = np.linalg.norm(flight.state[:3] - np.array(case[f"final_{kind}_srp"][:3]))
        assert flight.ok
        assert error < (1e-3 if case["center"] == "Sun" else 5e-6)


@cases("self_shadowing")
def test_lit_area(case):
    craft = Spacecraft([Plate(vertices=plate["vertices"]) for plate in case["plates"]])
    lit = eqx.filter_jit(Spacecraft.lit_areas)(craft, np.array(case["sun_direction"]))
    wanted = np.array([[plate["area"], plate["lit_area"]] for plate in case["plates"]])
    np.testing.assert_allclose(np.transpose([craft.area, lit]), wanted, rtol=0, atol=1e-9)
