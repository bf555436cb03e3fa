"""Typed results load from the JSON of every release, save it again, and show themselves."""

import json
import math
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import gltgjax as gj
from gltgjax.results.details import Details
from gltgjax.results.dispersion import DeltaV, FlightDispersion
from gltgjax.results.summary import Summary
from tests.report import results
from tests.scenario.scenarios import APPROACH

RECORDS = Path(__file__).parents[1] / "release" / "records"
STORED = sorted(path.parent for path in RECORDS.glob("*/*/summary.json"))
CAPTURE = RECORDS / "0.2.0" / "capture"


def leaves(value, path=()):
    if not (value and isinstance(value, dict | list)):
        return {path: value}
    items = value.items() if isinstance(value, dict) else enumerate(value)
    return {place: leaf for key, item in items for place, leaf in leaves(item, (*path, key)).items()}


@pytest.mark.parametrize("folder", STORED, ids=lambda folder: folder.name)
def test_what_a_release_stored_is_saved_again_with_every_key_and_value(folder):
    for kind, name in ((Summary, "summary.json"), (Details, "details.json")):
        stored = json.loads((folder / name).read_text())
        saved = leaves(kind.from_json(stored).to_json())
        assert {place: saved.get(place, "lost") for place in leaves(stored)} == leaves(stored)


@pytest.mark.parametrize("folder", STORED, ids=lambda folder: folder.name)
def test_a_stored_summary_without_any_number_still_prints(folder):
    summary = gj.read_result(folder).summary
    text = results.as_text(results.without_numbers(summary))
    assert "n/a" in text and "nan" not in text.split()


@pytest.mark.parametrize("folder", STORED, ids=lambda folder: folder.name)
def test_a_folder_of_a_release_has_its_plan_linear_covariance_and_samples(folder):
    result, stored = gj.read_result(folder), json.loads((folder / "summary.json").read_text())
    assert result.plan.converged
    assert [burn.at_s for burn in result.plan.maneuvers] == [b["at_s"] for b in stored.get("maneuvers", [])]
    for part, key in ((result.linear, "linear"), (result.samples, "monte_carlo")):
        assert isinstance(part, FlightDispersion) == bool(stored.get(key))
        assert (part and part.dv99_km_s) == (stored.get(key) or {}).get("dv99_km_s")
    if result.samples:
        assert result.samples.columns["sample"].tolist() == list(range(stored["monte_carlo"]["samples"]))


def test_the_lone_target_of_the_first_release_is_whole():
    result = gj.read_result(RECORDS / "0.1.0" / "flyby")
    (target,) = result.plan.targets
    assert target.flyby.b_dot_t_km == result.summary["flyby"]["b_dot_t_km"]
    assert target.state.position_km.tolist() == result.summary["end"]["position_km"]


def test_a_fresh_result_is_the_same_as_the_stored_one(tmp_path):
    fresh = gj.run(APPROACH, samples=200, out=tmp_path)
    stored = gj.read_result(tmp_path)
    for part in ("plan", "linear", "samples"):
        assert type(getattr(fresh, part)) is type(getattr(stored, part))
        assert getattr(fresh, part) == getattr(stored, part)
    assert fresh.plan.converged
    assert np.linalg.norm(fresh.plan.maneuvers[0].dv_km_s) == pytest.approx(fresh.plan.dv_total_km_s)
    assert np.quantile(fresh.samples.columns["dv_total_km_s"], 0.99) == pytest.approx(fresh.samples.dv99_km_s)


def test_the_columns_are_the_stored_table():
    columns, table = gj.read_result(CAPTURE).samples.columns, pq.read_table(CAPTURE / "samples")
    assert list(columns) == table.column_names
    for name, column in columns.items():
        assert_array_equal(column, table[name].to_pylist())


def test_columns_that_are_not_there_are_refused_with_the_cause(tmp_path):
    with pytest.raises(ValueError, match="only a run with a folder"):
        _ = results.flyby().samples.columns
    folder = shutil.copytree(CAPTURE, tmp_path / "run")
    min((folder / "samples").iterdir()).unlink()
    with pytest.raises(ValueError, match="sample 0 is not in"):
        _ = gj.read_result(folder).samples.columns


def test_a_failure_has_no_numbers_and_no_statistics():
    result = results.failure()
    assert (result.plan.converged, result.plan.status) == (False, "bound_orbit")
    assert math.isnan(result.plan.dv_total_km_s) and result.plan.maneuvers[0].dv_km_s is None
    assert result.linear is None and result.samples is None


@given(st.floats())
def test_a_number_without_a_value_is_null_and_then_nan_while_a_lacking_one_is_left_out(number):
    saved = json.loads(json.dumps(DeltaV(dv99_km_s=number).to_json(), allow_nan=False))
    assert list(saved) == ["dv99_km_s"]
    loaded = DeltaV.from_json(saved)
    assert_array_equal(loaded.dv99_km_s, number if math.isfinite(number) else math.nan)
    assert loaded.dv_mean_km_s is None


def test_a_key_of_a_later_release_is_ignored_but_a_misspelt_field_is_not():
    assert DeltaV.from_json({"dv99_km_s": 1, "dv999_km_s": 2}) == DeltaV(dv99_km_s=1)
    with pytest.raises(ValueError, match="dv999_km_s"):
        DeltaV(dv999_km_s=2)


def test_damage_is_named_by_its_key():
    result = results.flyby()
    result.summary["maneuvers"][1]["dv_km_s"] = "fast"
    with pytest.raises(ValueError, match=r"'maneuvers\.1\.dv_km_s' is wrong"):
        _ = result.plan


def test_they_show_their_numbers_with_units():
    result = results.flyby("<b>")
    words = " ".join(f"{result.plan} {result.samples!r}".split())
    for phrase in ("dv_total_km_s 0.003147 km/s", "maneuvers[1] Trim, at 259200 s", "failures['impact'] 3"):
        assert phrase in words
    table = result.plan._repr_html_()
    assert table.startswith("<table>") and "0.003147" in table and "<b>" not in table


def test_reading_and_showing_them_needs_no_jax():
    code = "import sys, gltgjax as gj; r = gj.read_result(sys.argv[1]); "
    code += "print(r.plan, r.linear._repr_html_(), r.samples.columns['ok']); sys.exit('jax' in sys.modules)"
    subprocess.run([sys.executable, "-c", code, CAPTURE], check=True, capture_output=True)
