"""The report states what its results were computed from."""

import hashlib
import json

import jax
import numpy as np
import pytest

from gltgjax.formats.results.folder import VERSION, libraries, open_run
from gltgjax.formats.results.jsonfile import plain
from gltgjax.report import messages
from gltgjax.report.input_tables import inputs
from gltgjax.results.dispersion import MonteCarlo
from gltgjax.results.nominal import Nominal, PlannedBurn
from gltgjax.results.summary import Summary
from gltgjax.scenario.analysis import prepare
from gltgjax.scenario.inputs import inputs_of
from gltgjax.scenario.solution import Solution
from tests.environment.field_files import text_of
from tests.environment.spk_files import START, write_spk
from tests.report import results
from tests.scenario.scenarios import APPROACH, changed


def text(summary):
    blocks = [block for section in inputs(Summary.from_json(summary)).values() for block in section]
    rows = [row for block in blocks for row in ([[block]] if isinstance(block, str) else block.rows)]
    return "\n".join(" | ".join(row) for row in rows)


def stated(scenario):
    analysis = prepare(scenario)
    burns = [PlannedBurn.unsolved(name) for name in getattr(analysis, "names", [])]
    return text(results.result(maneuvers=burns, inputs=plain(inputs_of(analysis))).summary)


def lacking(shown, *lines):
    return [line for line in lines if line not in shown]


def test_the_forces_are_those_flown_with_their_defaults():
    air = {"cd": 2.2, "area_m2": 3, "table_km_kg_m3": [[0, 0.02], [100, 1e-7]]}
    craft = {"mass_kg": 900, "srp": {"area_cm2": 5e4, "cr": 1.3}, "drag": air}
    forces = {"forces__bodies": ["Sun", "Jupiter"], "forces__body_mu_km3_s2": {"Jupiter": 1.25e8}}
    assert not lacking(
        stated(changed(APPROACH, spacecraft=craft, tol=1e-11, **forces)),
        "Mars | J2 = 0.00196; pole (0, 0, 1) | 42,828.375816 | 3,396.19",
        "Jupiter | point mass | 125,000,000 | 71,492",
        "Ephemeris | DE440\n",
        "cannonball; area 5 m²; Cr 1.3; flux 1,361 W/m²; shadows Mars",
        "area 3 m²; Cd 2.2",
        "100 | 1e-07",
        "mass 900 kg",
        "Integration tolerance | 1e-11",
    )


def test_files_are_named_with_their_digests_and_without_their_folders(tmp_path):
    field, kernel = tmp_path / "moon.cof", tmp_path / "eros.bsp"
    field.write_text(text_of("cof"))
    write_spk(str(kernel), 21, body=2000433)
    forces = {"fields": {"luna": {"degree": 3, "order": 2, "file": field}}, "ephemeris": [kernel]}
    initial = {"epoch_tdb_s": START, "position_km": [7000, 0, 0], "velocity_km_s": [0, 7.6, 0]}
    shown = stated({"duration_s": 60, "initial": initial, "forces": forces})
    assert str(tmp_path) not in shown
    assert not lacking(
        shown,
        "Moon | moon.cof to degree 3 and order 2",
        "Axes of the Moon | principal axes of DE421",
        "Ephemeris | DE440, eros.bsp",
        f"eros.bsp | forces.ephemeris | {hashlib.sha256(kernel.read_bytes()).hexdigest()}",
    )


def test_each_burn_has_its_own_errors_and_a_covariance_its_correlations():
    covariance = np.diag([4.0, 9, 1, 1e-6, 0, 1e-6])
    covariance[0, 1] = covariance[1, 0] = -3
    burns = [{"at_s": 2e4}, {"at_s": 9e4, "cleanup": True, "execution": {"pointing_proportional_deg": 0.18}}]
    tables = {
        "knowledge": {"position_sigma_m": 500, "frame": "rtn"},
        "execution": {"magnitude_fixed_mm_s": 4},
    }
    assert not lacking(
        stated(changed(APPROACH, maneuvers=burns, dispersion={"covariance": covariance}, **tables)),
        "Initial dispersion | inertial | (2, 3, 1) | (1, 0, 1)",
        "x | 1.0000 | -0.5000 | 0.0000",
        "Knowledge at all burns | RTN | (0.5, 0.5, 0.5) | (0, 0, 0)",
        "burn 1 | 0.004 | 0 | 0 | 0 | 0\nburn 2 | 0 | 0 | 0 | 3.14159 | 0",
        "Taken as exact: the force model.",
    )


def test_the_start_and_the_times_are_given_as_stated():
    elements = {"periapsis_altitude_km": 300, "e": 0.1, "i_deg": 75, "frame": "equator"}
    scenario = {
        "initial": {"epoch": "2030-01-01 TDB", "center": "Mars", "elements": elements},
        "maneuvers": [{"at_hours": 1}, {"epoch": "2030-01-01T02:00 TDB", "cleanup": True}],
        "target": {"at_hours": 3, "r_km": 5000},
    }
    assert not lacking(
        stated(scenario),
        "e 0.1; periapsis altitude 300 km; i 75 deg",
        "true anomaly 0 deg; in the body's equator of date",
        "burn 1 | at 3,600 s\nburn 2 | at 7,200 s; cleanup",
        "Goals | at 10,800 s; in inertial axes",
    )


def test_errors_of_an_injection_are_given_as_stated():
    correlation = np.eye(7)
    correlation[0, 1] = correlation[1, 0] = 0.25
    shown = stated(changed("launch-errors", dispersion__injection__correlation=correlation))
    assert not lacking(shown, "Speed | 3 m/s", "Speed | 0.2500 | 1.0000", "Azimuth | 110 deg")


def test_a_rebuilt_report_gives_the_versions_that_made_the_results():
    summary = results.flyby().summary | {"libraries": {"jax": "0.0.7"}, "inputs": {"tol": 1e-12}}
    shown = text(summary)
    assert not lacking(
        shown, "Computed by | gltgjax 1\n", "jax 0.0.7", f"written by | gltgjax {VERSION}", "Seed | 7"
    )
    assert "did not record" not in shown


@pytest.mark.parametrize("other", [False, True])
def test_a_run_that_other_libraries_began_says_so(other, tmp_path):
    assert libraries()["jax"] == jax.__version__
    with open_run(tmp_path, fingerprint="test", seed=0):
        record = json.loads((tmp_path / "run.json").read_text())
    record["libraries"] |= {"jax": "0.0.7"} if other else {}
    (tmp_path / "run.json").write_text(json.dumps(record))
    sampled = MonteCarlo(samples=10, failed=0, failures={}, seed=0)
    with open_run(tmp_path, fingerprint="test", seed=0) as folder:
        said = list(messages.warnings(prepare("launch-errors"), Solution(Nominal()), sampled, None, folder))
    assert (
        said == [f"Some samples may be from gltgjax {VERSION} with jax 0.0.7, which began this run."] * other
    )
