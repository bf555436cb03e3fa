"""Where a scenario starts and ends: objects in files, names of bodies, barycentres and surfaces."""

import re

import equinox as eqx
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import gltgjax as gj
from gltgjax.scenario.analysis import prepare
from tests.formats.ccsds_files import MU, ellipse
from tests.scenario.scenarios import APPROACH, changed

T0, DAY = 8e8, 86400.0
T = np.arange(0.0, 3000, 120)
FAR = {
    "duration_days": 5,
    "initial": {"epoch_tdb_s": T0, "position_km": [1.5e6, 0, 0], "velocity_km_s": [0, 0.3, 0.1]},
    "forces": {"bodies": ["Sun", "Earth", "Moon", 1, 2, 4, 5, 6, 7, 8]},
}


def state(point):
    return np.r_[point["position_km"], point["velocity_km_s"]]


def test_the_object_of_a_file_is_chosen_and_shown(tmp_path):
    labels = {8e3: {"OBJECT_NAME": "ALPHA", "OBJECT_ID": "25544"}, 9e3: {"OBJECT_NAME": "BETA"}}
    segments = [gj.Segment(T0 + T, ellipse(T, a), "Earth", metadata=label) for a, label in labels.items()]
    gj.write_oem(tmp_path / "pair.oem", segments)
    scenario = {"duration_s": 60, "initial": {"file": tmp_path / "pair.oem"}}
    with pytest.raises(ValueError, match=r"several objects: 'ALPHA'.*'BETA'.*initial\.object"):
        gj.run(scenario)
    for choice, name, a in (("alpha", "ALPHA", 8e3), (25544, "ALPHA", 8e3), ("Beta", "BETA", 9e3)):
        result = gj.run(changed(scenario, initial__object=choice))
        assert_allclose(state(result.summary["start"]), ellipse(0.0, a), rtol=0, atol=1e-9)
        assert result.summary["start"]["object_name"] == name
        assert f"The object is {name}" in repr(result)


def test_a_start_between_rough_rows_draws_a_warning(tmp_path):
    burned = ellipse(T) + 1e-3 * np.outer(T > 1500, np.eye(6)[3])
    burned[:, 0] += 1e-3 * np.maximum(T - 1500, 0)
    gj.write_oem(tmp_path / "a.oem", [gj.Segment(T0 + T, burned, "Earth")])
    scenario = {"duration_s": 60, "initial": {"file": tmp_path / "a.oem"}}
    assert not gj.run(changed(scenario, initial__epoch_tdb_s=T0 + 500)).summary["warnings"]
    result = gj.run(changed(scenario, initial__epoch_tdb_s=T0 + 1490))
    assert "Warning: The rows around this epoch are far apart or not smooth" in repr(result)


def test_a_body_is_the_same_by_name_id_or_ccsds_spelling():
    numbered = changed(
        "mars",
        initial__center=399,
        forces__bodies=[10, 299, "EARTH", "Luna", 4, "JUPITER BARYCENTER", "301"],
        forces__body_mu_km3_s2={"301": 4902.800118},
        legs__0__center=10,
        legs__1__center="MARS BARYCENTER",
        target__body=4,
        spacecraft__srp__shadows=[399, "4"],
    )
    ours, named = prepare(numbered), prepare("mars")
    assert (ours.targets[0].body, ours.dynamics.legs) == (named.targets[0].body, named.dynamics.legs)
    assert ours.dynamics.bodies == named.dynamics.bodies
    assert eqx.tree_equal(ours.dynamics.force, named.dynamics.force)


# DE440 moves each centre under forces that the scenario leaves out. Relativity alone is 17 m in these days.
@pytest.mark.parametrize(
    ("center", "name", "km"), [(0, "Solar System Barycenter", 0.03), ("emb", "Earth-Moon Barycenter", 0.001)]
)
@pytest.mark.slow
def test_a_flight_about_a_barycentre_is_that_about_a_body(center, name, km, tmp_path):
    ephemeris = gj.Ephemeris.load([center], T0, T0 + 5 * DAY)
    x0 = state(FAR["initial"]) - ephemeris.state(center, T0)
    right = state(gj.run(FAR).summary["end"]) - ephemeris.state(center, T0 + 5 * DAY)
    start = {"center": center, "epoch_tdb_s": T0, "position_km": x0[:3], "velocity_km_s": x0[3:]}
    errors = {"position_sigma_m": 1, "samples": 8}
    for k, changes in enumerate([{"initial": start}, {"legs": [{"from_days": 1, "center": center}]}]):
        result = gj.run(FAR | changes | {"dispersion": errors}, out=tmp_path / str(k), gmat=True)
        assert result.summary["end"]["center"] == name
        assert_allclose(state(result.summary["end"])[:3], right[:3], rtol=0, atol=km)
        assert_allclose(result.summary["monte_carlo"]["end"]["mean"][:3], right[:3], rtol=0, atol=km + 0.003)
        assert gj.read_oem(result.folder / "trajectory.oem").segments[-1].center == name
        assert gj.read_oem(result.folder / "trajectory-gmat.oem").segments[-1].center in ("Sun", "Earth")
        gj.plots.height(result, Figure().subplots(), center=center)


@pytest.mark.slow
def test_a_mission_may_cruise_about_a_barycentre():
    summary = gj.run(changed("mars", legs__0__center="SSB"), samples=200).summary
    assert summary["converged"] and not summary["monte_carlo"]["failed"]
    assert summary["dv_total_km_s"] == pytest.approx(2.952e-3, rel=0.1)


def test_a_body_of_the_users_own_may_bear_any_name():
    own = {"gravity": {"mu_km3_s2": 4e5, "radius_km": 6e3}}
    for name in ("EMB", "Earth-Moon Barycenter", "433"):
        assert prepare(changed(FAR, initial__center=name, forces=own)).dynamics.bodies[name].mu == 4e5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial__center": 3, "forces__bodies": ["Earth"]}, "initial.center: Moon has no gravity"),
        ({"legs": [{"from_s": 1, "center": 0}], "forces": {}}, r"legs\[1\].center: Sun has no gravity"),
        ({"initial__center": 3, "forces__gravity__j": [1e-3]}, "not of a barycentre"),
        ({"forces__bodies": ["Sun", 3]}, "forces.bodies: the Earth-Moon Barycenter has no known mass"),
        ({"forces__bodies": [499]}, "use 'Mars'"),
        ({"forces__bodies": [True]}, "must be text"),
        ({"forces__body_mu_km3_s2": {"Moon": 1, "301": 2}}, "one body twice"),
        ({"initial__object": "A"}, "object has no meaning without file"),
        (
            {"initial__center": 3, "duration_days": None, "maneuvers": [{"at_s": 1}], "target__e": 0},
            "target.body: the Earth-Moon Barycenter has no known mass",
        ),
    ],
)
def test_what_a_name_cannot_mean_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        prepare(changed(FAR, **changes))


def test_a_fall_stops_at_the_surface_and_says_when():
    start = {"epoch": "2025-01-01", "position_km": [7000, 0, 0], "velocity_km_s": [0, 5, 0]}
    result = gj.run({"duration_days": 100, "initial": start})
    right = solve_ivp(
        lambda _, x: [*x[3:], *(-MU * x[:3] / np.linalg.norm(x[:3]) ** 3)],
        (0, 1000),
        state(start),
        "DOP853",
        events=lambda _, x: np.linalg.norm(x[:3]) - 6378.137,
        rtol=1e-12,
        atol=1e-12,
    ).t_events[0][0]
    assert (result.summary["converged"], result.summary["status"]) == (False, "impact")
    assert result.summary["end"]["at_s"] == pytest.approx(right, abs=1e-4)
    assert f"reaches a surface at {right:.1f} s, on 2025-01-01 00:08:" in result.summary["message"]
    assert repr(result).count(f" {right:.1f} ") == 2


def test_a_decayed_orbit_stops_at_the_surface(tmp_path):
    start = {"position_km": [6578, 0, 0], "velocity_km_s": [0, 7.784, 0]}
    craft = {"mass_kg": 100, "drag": {"cd": 2.2, "area_m2": 1}}
    end = gj.run({"duration_days": 365, "initial": start, "spacecraft": craft}, out=tmp_path).summary["end"]
    assert DAY < end["at_s"] < 1.1 * DAY
    assert np.linalg.norm(end["position_km"]) == pytest.approx(6378.137, abs=1e-5)


def test_the_residual_of_a_failure_is_the_one_in_the_table():
    result = gj.run(changed(APPROACH, maneuvers__0__magnitude_m_s=1e-3))
    miss, goal, allowed = re.search(r"is (\S+) in (.*), where (\S+) is", result.summary["message"]).groups()
    assert [line.split()[-2:] for line in repr(result).splitlines() if line.strip().startswith(goal)] == [
        [miss, allowed]
    ]
