import numpy as np
import pytest
import tomlkit
from numpy.testing import assert_allclose

import gltgjax as gj
from gltgjax.formats.ccsds.messages import Covariance
from gltgjax.scenario.analysis import prepare
from tests.commands.invoking import gltgjax
from tests.scenario.scenarios import changed

GRID = "Earth Mars --depart 2011-11-20 2011-12-20 --arrive 2012-08-01 2012-08-20 --step 10"

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")


@pytest.mark.slow
def test_each_day_has_the_injection_of_a_lambert_arc_and_no_planned_correction(tmp_path):
    """These are the dates of the Mars Science Laboratory, at first within 9° of a half turn about the Sun."""
    gltgjax(f"porkchop {GRID} --at 2011-11-26T15:45 2012-08-06T05:12 --scenario msl.toml")
    found = gltgjax("launch-period msl.toml --days 3 --step 8 --samples 400 --json")
    assert (tmp_path / found["plot"]).read_bytes().startswith(b"\x89PNG")
    assert [day["departure_utc"][:10] for day in found["days"]] == ["2011-11-26", "2011-12-04", "2011-12-12"]
    arrival = gj.time.parse_epoch("2012-08-06T05:12:00")
    sky = gj.Ephemeris.load(["Earth", "Mars"], arrival - 3e7, arrival, center="Sun")
    for day in found["days"]:
        launch = gj.time.parse_epoch(day["departure_utc"])
        earth, mars = sky.state("Earth", launch), sky.state("Mars", arrival)
        v_inf = gj.lambert(earth[:3], mars[:3], arrival - launch, gj.body("Sun").mu).v1 - earth[3:]
        assert_allclose(day["c3_km2_s2"], v_inf @ v_inf, rtol=0.03)
        assert_allclose(day["dla_rad"], np.arcsin(v_inf[2] / np.linalg.norm(v_inf)), atol=0.06)
        assert day["dv_total_km_s"] < 1e-5 < day["dv99_km_s"] < 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("mars --days 0", "--days must be from 1 to 366"),
        ("mars --days 3 --step 0", "--step must be a positive"),
        ("gto --days 3", "needs a dated start on a hyperbola"),
        ("launch-errors --days 3", "needs a dated start on a hyperbola"),
        ("mars --days 3 --out plot.doc", "must end in"),
    ],
)
def test_bad_input_is_refused_by_name_and_nothing_is_written(options, message, tmp_path):
    assert message in gltgjax(f"launch-period {options}", 2)
    assert not list(tmp_path.iterdir())


def test_the_covariance_of_an_initial_file_is_refused_and_not_dropped(tmp_path):
    start = prepare("mars").start
    covariance = Covariance(start.t0, 1e-6 * np.eye(6))
    gj.write_opm("start.opm", gj.Opm(start.t0, start.state, "Earth", covariance=covariance))
    scenario = changed(
        "mars", initial={"file": "start.opm"}, dispersion={}, execution={"magnitude_proportional": 0.01}
    )
    (tmp_path / "filed.toml").write_text(tomlkit.dumps(scenario))
    assert "state the sigmas in [dispersion]" in gltgjax("launch-period filed.toml", 2)
