"""Bodies' axes, gravity fields and flights in them, against ERFA, SPICE, mpmath, Orekit and real orbits.

The lunar and Martian fields and the real orbits are other people's files. Their cases run if
`GLTGJAX_REFERENCE_DIR`, or the folder above it, has them under `samples/`.
"""

import json
import os
from pathlib import Path

import equinox as eqx
import erfa
import jax
import numpy as np
import pytest
import spiceypy

import gltgjax as gj
from gltgjax.environment.axes import from_frame
from gltgjax.environment.bodies import DAY
from gltgjax.environment.rotation import iau_rotation
from gltgjax.forces.harmonics import FieldScene
from tests.reference.cases import load

REFERENCE = load("fields")
CONSTANTS, TOLERANCE = REFERENCE["constants"], REFERENCE["about"]["tolerance"]

matrix = jax.jit(gj.Orientation.matrix)
body_fixed = eqx.filter_jit(lambda field, x: field.acceleration_and_partials(FieldScene(np.eye(3), None), x))


def cases(key, *names, slow=lambda case: False):
    marked = [pytest.param(case, marks=[pytest.mark.slow] * slow(case)) for case in REFERENCE[key]]
    return pytest.mark.parametrize("case", marked, ids=lambda case: "-".join(str(case[n]) for n in names))


def offered(name):
    folder = os.environ.get("GLTGJAX_REFERENCE_DIR")
    places = [Path(folder, name), Path(folder, "..", name), Path(folder, Path(name).name)] if folder else []
    return next(filter(Path.is_file, places), None) or pytest.skip(f"GLTGJAX_REFERENCE_DIR has no {name}")


def field_of(case, t0=0.0, t1=0.0, axes=None):
    path = None if case["body"] == "Earth" else offered(CONSTANTS["fields"][case["body"]]["file"])
    return gj.HarmonicGravity.load(case["body"], t0, t1, case["degree"], case["order"], path, axes=axes)


def distance(a, b):
    return np.linalg.norm(np.asarray(a) - b)


@pytest.fixture(scope="module")
def de440_axes(tmp_path_factory):
    """A user's PCK file, which SPICE writes."""
    path = tmp_path_factory.mktemp("pck") / "moon_pa_de440.bpc"
    records = json.loads((Path(__file__).parent / "librations.json").read_text())["records"]
    handle = spiceypy.pckopn(str(path), "DE440", 0)
    for start, record in records.items():
        start, length = float(start), 8 * DAY
        spiceypy.pckw02(handle, 31008, "J2000", start, start + length, "DE440", length, 1, 9, record, start)
    spiceypy.pckcls(handle)
    return path


@cases("earth", "tdb")
def test_the_earths_axes(case):
    found = matrix(gj.Orientation.load("Earth", case["tdb"], case["tdb"]), case["tdb"])
    assert distance(found, case["matrix"]) / np.sqrt(2) < TOLERANCE["earth_given_eop"]


@cases("stations", "name", "tdb")
def test_earth_fixed_states(case):
    found = from_frame("ITRF", "Earth", case["tdb"]) @ [*case["itrf"], 0, 0, 0]
    assert distance(found[:3], case["state"][:3]) < TOLERANCE["station_position"]
    assert distance(found[3:], case["state"][3:]) < TOLERANCE["station_velocity"]


@cases("rotations", "frame", "tdb")
def test_other_bodies_axes(case, de440_axes):
    frame, t = case["frame"], case["tdb"]
    path = de440_axes if frame == "MOON_PA_DE440" else None
    found = matrix(gj.Orientation.load("Moon" if "MOON" in frame else frame[4:], t, t, path=path), t)
    if frame == "MOON_ME_DE421":
        z, y, x = -np.array(CONSTANTS["pa_to_me"]["DE421"]) * erfa.DAS2R
        found = erfa.rx(x, erfa.ry(y, erfa.rz(z, found)))
    if frame == "IAU_MOON":  # what stands in beyond the kernel
        equator, angle, _ = iau_rotation("Moon", np.array(t))
        found = erfa.rz(angle, equator)
    assert distance(found, case["matrix"]) / np.sqrt(2) < TOLERANCE["body_rotation"]


def test_a_date_outside_a_users_pck_is_named(de440_axes):
    with pytest.raises(ValueError, match=r"moon_pa_de440\.bpc: it covers .* but 2050-09-\d\d.* is needed"):
        gj.Orientation.load("Moon", 1.6e9, 1.6e9, path=de440_axes)


@cases("accelerations", "body", "degree", "order")
def test_accelerations_and_gradients(case):
    field, constants = field_of(case), CONSTANTS["fields"][case["body"]]
    assert [field.mu, field.radius] == pytest.approx([constants["gm"], constants["radius"]], rel=1e-15)
    acceleration, partials = map(np.asarray, body_fixed(field, np.array([*case["position"], 0, 0, 0])))
    assert distance(acceleration, case["acceleration"]) < TOLERANCE["acceleration_rel"] * distance(
        acceleration, 0
    )
    for gradient in (partials[np.triu_indices(3)], partials.T[np.triu_indices(3)]):
        assert distance(gradient, case["gradient"]) < TOLERANCE["gradient_rel"] * distance(gradient, 0)


@cases("flights", "name", slow=lambda case: case["name"] != "leo_20")
def test_flights(case, de440_axes):
    body, t0, t1 = case["body"], case["tdb"], case["tdb"] + case["duration"]
    path = de440_axes if case["frame"] == "MOON_PA_DE440" else None
    force = field_of(case, t0, t1, gj.Orientation.load(body, t0, t1, path=path))
    if others := case["third_bodies"]:
        force += gj.ThirdBodies(gj.Ephemeris.load(others, t0, t1, center=body), others)
    end = gj.propagate(force, case["state"], t0, t1, tol=1e-13).state
    assert distance(end[:3], case["final_state"][:3]) < TOLERANCE["flight_position"]
    assert distance(end[3:], case["final_state"][3:]) < TOLERANCE["flight_velocity"]


@pytest.mark.slow
@pytest.mark.parametrize("tides", [False, True])
@pytest.mark.parametrize("name", ["LAGEOS-2", "Sentinel-3A"])
def test_a_real_orbit_is_fitted(name, tides):
    """Gauss-Newton least squares of the state and two areas, through Φ and the sensitivities."""
    orbits = json.loads(offered("samples/real-orbits.json").read_text())["real"]
    orbit = next(each for each in orbits if each["name"] == name)
    tai = gj.time.format_epoch(gj.time.parse_epoch(orbit["start"], orbit["scale"]), "TAI", 6)
    steps = np.arange(len(orbit["positions"])) * np.timedelta64(int(orbit["step"]), "s")
    times = gj.time.parse_epochs(np.datetime64(tai) + steps, "TAI")
    turns = from_frame("ITRF", "Earth", times)
    seen = np.einsum("nij,nj->ni", turns[:, :3, :3], orbit["positions"])

    field = gj.HarmonicGravity.load("Earth", times[0], times[-1], 70, tides=tides)
    sky = gj.Ephemeris.load(["Sun", "Moon"], times[0], times[-1])
    air = gj.Atmosphere(CONSTANTS["air"], axes=field.axes)
    force = field + gj.ThirdBodies(sky, ["Sun", "Moon"]) + gj.CannonballPressure(sky, mass=1, area=0, cr=1)
    force += gj.Drag(mass=1, area=0, cd=1, atmosphere=air)

    guess = np.r_[turns[0] @ [*orbit["positions"][0], *orbit["first_velocity"]], 0.0, 0.0]
    fitted = 8 if orbit["cd_area_over_mass"] else 7
    for _ in range(2):
        flown, state, chain = (
            eqx.tree_at(areas, force, tuple(map(np.asarray, guess[6:]))),
            guess[:6],
            np.eye(8),
        )
        misses, rows = [seen[0] - state[:3]], [chain[:3]]
        for start, end, position in zip(times, times[1:], seen[1:], strict=False):
            arc = gj.propagate(flown, state, start, end, stm=True, wrt=areas)
            state, chain = (
                np.asarray(arc.state),
                np.vstack([np.hstack([arc.stm, *columns(arc)]), np.eye(8)[6:]]) @ chain,
            )
            misses.append(position - state[:3])
            rows.append(chain[:3])
        guess[:fitted] += np.linalg.lstsq(np.vstack(rows)[:, :fitted], np.ravel(misses))[0]
    rms = np.sqrt(np.sum(np.square(misses)) / len(misses))
    print(f"{name}, tides {tides}: {1e3 * rms:.3f} m rms")
    assert rms < 1.05 * orbit["residuals"]["70x70_and_tides" if tides else "70x70"]["rms"]


def areas(force):
    return force[2].area, force[3].area


def columns(arc):
    return [np.reshape(each, (6, -1)) for each in jax.tree.leaves(arc.sensitivity)]
