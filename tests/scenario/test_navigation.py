"""Scenarios with a tracking schedule."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gltgjax as gj
from gltgjax.scenario.analysis import prepare
from gltgjax.scenario.launch_days import launched_later
from gltgjax.scenario.source import load
from tests.scenario.scenarios import changed

KNOWLEDGE = {"position_sigma_km": 1}


def test_each_key_reaches_the_filter():
    site = {"name": "Cebreros", "latitude_deg": 40.45, "longitude_deg": -4.37, "altitude_m": 794}
    scenario = changed(
        "mars-navigated",
        navigation__stations=[site],
        navigation__tracking__0__stations=["cebreros", "Canberra"],
        navigation__tracking__0__mask_deg=15,
        navigation__tracking__4={"type": "optical", "sigma_arcsec": 1},
        maneuvers__1__knowledge=KNOWLEDGE,
    )
    navigation = prepare(scenario).errors.navigation
    assert [each and float(each) / 86400 for each in navigation.cutoffs] == [5, None, 5, 1]
    assert navigation.stations[:2] == ("Cebreros", "DSS-43") and navigation.estimated == {0}
    assert_allclose([station.mask for (station,) in navigation.tracking[0].links], np.radians(15))
    sigmas = navigation.range_bias, navigation.station_position, navigation.tracking[0].sigma
    assert_allclose(sigmas, [2e-3, 1e-4, 3e-8])
    assert navigation.body.name == navigation.tracking[4].measurement.body == "Mars"


def test_a_given_burn_is_navigated_only_if_the_estimate_times_it():
    given = {"dv_m_s": [1, 0, 0]}
    burns = [{"at_s": 0} | given, {"at_days": 15}, {"at": "apoapsis", "body": "Sun"} | given]
    cutoffs = prepare(changed("mars-navigated", maneuvers=burns)).errors.navigation.cutoffs
    assert [each is not None for each in cutoffs] == [False, True, True]


def test_the_approachs_tracking_keeps_its_dates_on_a_later_launch_day():
    later = launched_later(load("mars-navigated"), 20 * 86400.0, 150 * 86400.0).scenario.navigation.tracking
    assert later[0].to_s == later[1].from_s == 242 * 86400


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"navigation__tracking__0__stations": "Usuda"}, r"tracking\[1\]: unknown station 'Usuda'"),
        ({"navigation__tracking__2__sigma_m": 0}, r"tracking\[3\].sigma_m must be above 0"),
        ({"navigation__tracking__2__type": "doppler"}, "doppler needs one sigma, as sigma_km_s"),
        ({"knowledge": KNOWLEDGE}, r"maneuvers\[1\] has both \[knowledge\] and \[navigation\]"),
        ({"maneuvers__3__knowledge": KNOWLEDGE}, r"maneuvers\[4\] has both"),
        ({"navigation__consider__cr": 0.1}, "cr is both estimated and considered"),
        ({"navigation__estimate__cd": 0.1}, "navigation.estimate.cd: no force"),
        ({"navigation__stations": [{"name": "Idle", "position_km": [6378, 0, 0]}]}, "Idle tracks nothing"),
        ({"dispersion": None}, "needs a covariance to start from"),
        ({"navigation": None}, r"maneuvers\[4\].navigation needs a \[navigation\] table"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        prepare(changed("mars-navigated", **changes))


@pytest.mark.slow
def test_the_example_reports_what_is_known_and_why(tmp_path):
    result = gj.run("mars-navigated", samples=2000, out=tmp_path)
    summary, last = result.summary, result.summary["navigation"]["maneuvers"][-1]
    assert summary["monte_carlo"]["failed"] == 0 and not summary["warnings"]
    assert last["cutoff_s"] == 297 * 86400
    assert {"Doppler", "Range", "ΔDOR", "station position", "range bias", "cr"} <= last["shares"].keys()
    assert_allclose(sum(last["shares"].values()), 1)
    # The last burn delivers to what is known, widened only by its own error.
    delivered = summary["monte_carlo"]["maneuvers"][-1]["b_plane"]["semi_major_km"]
    own = summary["linear"]["maneuvers"][-1]["b_plane"]["shares"]["execution"]
    assert last["b_plane"]["semi_major_km"] < delivered < last["b_plane"]["semi_major_km"] / np.sqrt(1 - own)
    cutoffs, axes = gj.plots.knowledge(gj.read_result(tmp_path)).lines[0].get_data()
    assert_allclose(axes[cutoffs == 297], last["b_plane"]["semi_major_km"])
    page = (tmp_path / "report.html").read_text()
    assert "Share of the variance" in page and "passes per week 3" in page
