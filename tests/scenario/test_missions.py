"""Several targets, burns at events and along directions, and ranges, against closed forms on a point mass."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gltgjax as gj
from gltgjax.scenario import mission
from gltgjax.scenario.analysis import prepare
from tests.scenario.scenarios import changed
from tests.twobody.orbits import apsis_speed

MU, RADIUS = 398600.435507, 6378.137
EXECUTION = {"magnitude_proportional": 0.002, "pointing_proportional_mrad": 2}
speed = partial(apsis_speed, MU)


def start(low=7000.0, high=9000.0, **angles):
    shape = {"a_km": (low + high) / 2, "e": (high - low) / (high + low)}
    return {
        "epoch": "2030-01-01",
        "elements": shape | {"i_deg": 30, "argp_deg": 40, "true_anomaly_deg": -50} | angles,
    }


def solved(maneuvers, *targets, initial=None, **more):
    scenario = {"initial": initial or start(), "maneuvers": maneuvers, "targets": list(targets)} | more
    result = gj.run({key: value for key, value in scenario.items() if value})
    assert result.summary["converged"], result.summary["message"]
    shown = repr(result)
    assert all(burn["name"] in shown for burn in result.summary["maneuvers"])
    return result.summary


def sizes(summary):
    return [burn["magnitude_km_s"] for burn in summary["maneuvers"]]


def hohmann(far, **more):
    burns = [{"name": "Up", "at": "periapsis"}, {"name": "Round", "at": "apoapsis", "direction": "velocity"}]
    return solved(burns, {"after": "Up", "apoapsis_radius_km": far}, {"after": "Round", "e": 0}, **more)


@pytest.mark.slow
@settings(max_examples=4)
@given(low=st.floats(6700, 8000), ratio=st.floats(1.05, 1.5), far=st.floats(15000, 60000))
def test_two_burns_at_apsides_cost_what_vis_viva_says(low, ratio, far):
    summary = hohmann(far, initial=start(low, ratio * low))
    expected = [speed(low, far) - speed(low, ratio * low), speed(far, far) - speed(far, low)]
    assert sum(sizes(summary)) <= sum(expected) + 1e-8
    assert_allclose(sizes(summary), expected, rtol=1e-6)
    first, second = summary["maneuvers"]
    assert_allclose(second["at_s"] - first["at_s"], np.pi * np.sqrt(((low + far) / 2) ** 3 / MU), rtol=1e-6)
    assert_allclose(second["dv_vnb_km_s"], [expected[1], 0, 0], atol=1e-6)


def test_a_start_with_no_eccentricity_has_a_periapsis_under_j2():
    initial = {"elements": {"a_km": 6878, "e": 0, "i_deg": 97.4, "true_anomaly_deg": 20}}
    scenario = {"initial": initial, "forces": {"gravity": {"j": [1.08262668e-3]}}}
    scenario["maneuvers"] = [{"at": "periapsis", "dv_m_s": [1, 0, 0]}]
    # SciPy's DOP853 has the first minimum of the distance at this time.
    assert_allclose(gj.run(scenario).summary["maneuvers"][0]["at_s"], 1264.841, atol=1e-3)


def test_a_true_anomaly_at_a_time_is_reached_by_the_phasing_orbit():
    """From periapsis back to periapsis a minute later than a coast would be, on the same ellipse."""
    period = 2 * np.pi * np.sqrt(8000**3 / MU) + 60
    orbit = {"a_km": 8000, "e": 0.125, "i_deg": 30, "node_deg": 0, "argp_deg": 40, "true_anomaly_deg": 0}
    summary = solved([{"at_s": 0}, {"at_s": period}], orbit, initial=start(true_anomaly_deg=0))
    far = 2 * np.cbrt(MU * (period / (2 * np.pi)) ** 2) - 7000
    assert_allclose(sizes(summary), speed(7000, far) - speed(7000, 9000), rtol=1e-5)


def test_count_takes_a_later_event():
    one, three = (
        solved([{"at": "apoapsis", "count": count}], {"periapsis_altitude_km": 1500})["maneuvers"][0]
        for count in (1, 3)
    )
    assert_allclose(three["at_s"] - one["at_s"], 4 * np.pi * np.sqrt(8000**3 / MU), rtol=1e-7)
    assert_allclose(three["magnitude_km_s"], speed(9000, RADIUS + 1500) - speed(9000, 7000), rtol=1e-6)


@pytest.mark.parametrize(("node", "latitude"), [("ascending_node", 360), ("descending_node", 180)])
def test_a_plane_change_at_a_node(node, latitude):
    circle = start(7000, 7000, argp_deg=0, true_anomaly_deg=20)
    (burn,) = solved([{"at": node}], {"a_km": 7000, "e": 0, "i_deg": 25}, initial=circle)["maneuvers"]
    assert_allclose(burn["at_s"], np.radians(latitude - 20) * np.sqrt(7000**3 / MU), rtol=1e-7)
    assert_allclose(burn["magnitude_km_s"], 2 * speed(7000, 7000) * np.sin(np.radians(2.5)), rtol=1e-6)


@pytest.mark.parametrize(
    ("goal", "far"),
    [
        ({"apoapsis_radius_km": {"min": 12000, "max": 20000}}, 12000),
        ({"apoapsis_altitude_km": {"max": 8000 - RADIUS}}, 8000),
        ({"apoapsis_radius_km": {"min": 8000}}, 9000),
        ({"period_s": {"min": 2 * np.pi * np.sqrt(10000**3 / MU)}}, 13000),
        ({"period_s": 2 * np.pi * np.sqrt(10000**3 / MU), "e": {"max": 0.5}}, 13000),
        ({"periapsis_radius_km": 7000, "apoapsis_radius_km": 7000}, 7000),
    ],
)
def test_a_range_is_met_at_its_nearest_end_or_left_alone(goal, far):
    summary = solved([{"at": "periapsis"}], goal)
    assert_allclose(sizes(summary), abs(speed(7000, far) - speed(7000, 9000)), atol=1e-6)
    assert_allclose(summary["targets"][0]["orbit"]["apoapsis_radius_km"], far, atol=0.01)


@pytest.mark.slow
def test_a_range_lets_the_burns_be_solved_together():
    """Neither target alone calls for a high apoapsis, but turning the plane there is far cheaper."""
    burns = [
        {"name": "Up", "at": "periapsis"},
        {"name": "Turn", "at": "apoapsis"},
        {"name": "Down", "at": "periapsis"},
    ]
    burns[0]["direction"], burns[2]["direction"] = "velocity", "anti_velocity"
    first, last = (
        {"after": "Up", "apoapsis_radius_km": {"max": 40000}},
        {"after": "Down", "a_km": 7000, "e": 0, "i_deg": 100},
    )
    summary = solved(burns, first, last, initial=start(argp_deg=0))
    expected = (
        2 * speed(7000, 40000)
        - speed(7000, 9000)
        - speed(7000, 7000)
        + 2 * speed(40000, 7000) * np.sin(np.radians(35))
    )
    assert_allclose(summary["dv_total_km_s"], expected, rtol=1e-6)


def test_two_targets_may_follow_one_burn():
    first = {"after": "Kick", "period_s": 9000}
    summary = solved(
        [{"name": "Kick", "at_s": 600}],
        first,
        {"after": "Kick", "at_s": 3500, "r_km": 10500},
        execution=EXECUTION,
        dispersion={"samples": 200},
    )
    x0, (burn,) = [*summary["start"]["position_km"], *summary["start"]["velocity_km_s"]], summary["maneuvers"]
    x = gj.kepler(x0, 600.0, MU) + np.pad(burn["dv_km_s"], (3, 0))
    assert_allclose(np.linalg.norm(gj.kepler(x, 2900.0, MU)[:3]), 10500, atol=2e-3)
    assert_allclose(gj.kepler(x, 9000.0, MU), x, atol=1e-2)
    means = [next(iter(own["goals"].values()))["mean"] for own in summary["monte_carlo"]["targets"]]
    assert_allclose(means, [9000, 10500], rtol=3e-4)


@pytest.mark.parametrize("frame", ["vnb", "rtn", "inertial"])
def test_given_burns_just_fly(frame):
    burns = [
        {"at_s": 900, "dv_m_s": [120, -30, 45], "frame": frame},
        {"at": "apoapsis", "dv_m_s": [50, 0, 0]},
    ]
    summary = solved(burns, duration_s=20000)
    x = gj.kepler([*summary["start"]["position_km"], *summary["start"]["velocity_km_s"]], 900.0, MU)
    axes = np.eye(3) if frame == "inertial" else getattr(gj, frame)(x)
    x += np.pad(np.array([0.12, -0.03, 0.045]) @ axes, (3, 0))
    x = gj.kepler(x, (at := summary["maneuvers"][1]["at_s"]) - 900, MU)
    assert abs(x[:3] @ x[3:]) < 1e-3 and np.linalg.norm(x[:3]) > 8000
    x = gj.kepler(x + np.pad(0.05 * x[3:] / np.linalg.norm(x[3:]), (3, 0)), 20000 - at, MU)
    assert_allclose(summary["end"]["position_km"], x[:3], atol=1e-4)
    assert "target" not in summary


def test_the_errors_of_a_given_burn_spread_the_orbit_as_vis_viva_says():
    burn = {"at": "periapsis", "dv_m_s": [500, 0, 0]}
    summary = solved(
        [burn], duration_s=3000, execution={"magnitude_proportional": 0.002}, dispersion={"samples": 2000}
    )
    v = speed(7000, 9000) + 0.5
    sigma = 4 * v * 0.001 / MU / (2 / 7000 - v**2 / MU) ** 2
    for method, share in (("linear", 0.01), ("monte_carlo", 0.06)):
        assert_allclose(
            summary[method]["targets"][0]["orbit"]["apoapsis_radius_km"]["sigma"], sigma, rtol=share
        )
    assert_allclose(
        *(summary[method]["end"]["position_sigma_rtn_km"][:2] for method in ("linear", "monte_carlo")),
        rtol=0.06,
    )
    assert (summary["monte_carlo"]["failed"], summary["monte_carlo"]["adaptive"]) == (0, 0)


def test_each_sample_burns_at_its_own_apsis_for_its_own_target():
    burns = [gj.Maneuver("periapsis"), gj.Maneuver("apoapsis", direction="velocity")]
    targets = [gj.Target(MU, apoapsis_radius=30000, after=0), gj.Target(MU, e=0)]
    problem = gj.Problem(gj.ZonalGravity(MU, RADIUS), [5000, -5500, 300, 5.5, 5.2, 2.1], 0.0, burns, targets)
    errors = gj.Errors(
        gj.Spread([2, 2, 2, 2e-3, 2e-3, 2e-3]), execution=gj.Gates(magnitude_proportional=0.003)
    )
    flown = (campaign := gj.Campaign(problem, errors)).monte_carlo(500)
    assert flown.ok.all() and not flown.adaptive.any()
    r, v = np.linalg.norm(flown.states[..., :3], axis=2), np.linalg.norm(flown.states[..., 3:], axis=2)
    assert np.abs(np.sum(flown.states[..., :3] * flown.states[..., 3:], axis=2) / (r * v)).max() < 1e-8
    expected = np.stack([speed(r[:, 0], 30000), speed(r[:, 1], r[:, 1])], axis=1) - v
    assert_allclose(np.linalg.norm(flown.commanded, axis=2), expected, atol=1e-6)
    assert_allclose(flown.arrivals[0].achieved["apoapsis_radius"], r[:, 1], rtol=1e-8)
    assert_allclose(campaign.replay(7).dv[0], flown.dv[7], atol=1e-5)


@pytest.mark.slow
def test_a_landing_site_is_fixed_to_the_ground():
    site = {"altitude_km": 120, "latitude_deg": 10, "longitude_deg": 60}
    summary = solved([{"window_s": [0, 6000]}], site, initial=start(6778, 6778))
    t = gj.time.parse_epoch("2030-01-01") + summary["end"]["at_s"]
    fixed = gj.Orientation.load("Earth", t, t + 1).matrix(t) @ np.array(summary["end"]["position_km"])
    assert_allclose(gj.geodetic(fixed, RADIUS, 1 / 298.257223563), [*np.radians([60, 10]), 120], atol=2e-6)


@pytest.mark.slow
def test_angles_may_be_against_the_equator_of_date():
    initial = start(4000, 6000) | {"center": "Mars"}
    end = solved([{"at": "ascending_node"}], {"i_deg": 0, "frame": "equator"}, initial=initial)["end"]
    h = np.cross(end["position_km"], end["velocity_km_s"])
    pole = np.degrees([np.arctan2(h[1], h[0]) % (2 * np.pi), np.arcsin(h[2] / np.linalg.norm(h))])
    assert_allclose(pole, [317.681 - 0.106 * 0.3, 52.887 - 0.061 * 0.3], atol=0.01)  # the IAU's


def test_a_guess_is_in_the_burns_frame():
    burn, target = gj.Maneuver(500.0, guess=[0, -2.0, 0]), gj.Target(MU, i=0.2)
    problem = gj.Problem(gj.ZonalGravity(MU, RADIUS), [7000, 0, 0, 0, 7.5, 0], 0.0, [burn], target)
    plan = gj.solve(problem)
    assert plan.ok and plan.dv[0, 2] < -0.5


UP, DOWN = {"name": "Up", "at_s": 100}, {"name": "Down", "at_s": 4000}
ROUND = {"after": "Down", "e": 0}


@pytest.mark.parametrize(
    ("maneuvers", "targets", "words"),
    [
        ([UP], [{"after": "Upp", "e": 0}], "targets.1..after: no maneuver is named 'Upp'; did you mean 'Up'"),
        ([UP, DOWN], [ROUND, {"after": "Up", "e": 0.1}], "out of order: target 2 follows maneuver 1"),
        ([UP, DOWN], [{"e": 0.1}, ROUND], "targets.1..after is missing"),
        ([UP, DOWN], [{"after": "Up", "e": 0.1}], "no target follows Down"),
        (
            [UP, DOWN],
            [{"after": "Up", "at_s": 5000, "e": 0.1}, ROUND],
            "maneuver 2 is due by 4000.0 s, before target 1",
        ),
        ([UP], [{"e": {"min": 0.2, "max": 0.1}}], "targets.1..e: the range is empty"),
        ([UP], [{"a_km": {"least": 7000}}], "a range has a min, a max or both"),
        ([UP], [{"node_deg": {"min": 10}}], "needs both a min and a max"),
        (
            [UP],
            [{"periapsis_altitude_km": 900, "apoapsis_altitude_km": 500}],
            "apoapsis cannot be below periapsis",
        ),
        ([{"at": "perigee"}], [{"e": 0}], "maneuvers.1..at must be 'periapsis'"),
        ([{"at": 100}], [{"e": 0}], "did you mean 'at_s'"),
        ([UP | {"direction": "prograde"}], [{"e": 0}], "must be velocity, anti_velocity"),
        ([UP | {"direction": [0, 0, 0]}], [{"e": 0}], "direction is zero"),
        ([UP | {"count": 2}], [{"e": 0}], "count has no meaning"),
        ([UP | {"dv_m_s": [1, 0, 0], "magnitude_m_s": 1}], [], "dv gives the whole burn"),
        ([UP], [], "target is missing"),
        ([{"at": "periapsis", "body": "Moon"}], [{"e": 0}], "maneuvers.1..body: Moon has no gravity"),
    ],
)
def test_bad_input_is_named(maneuvers, targets, words):
    with pytest.raises(ValueError, match=words):
        solved(maneuvers, *targets)


@pytest.mark.parametrize(
    ("event", "initial"),
    [
        ("apoapsis", {"elements": {"a_km": -20000, "e": 1.4, "i_deg": 10}}),
        ("ascending_node", start(i_deg=0)),
        ("periapsis", start(7000, 7000)),
    ],
)
def test_an_event_that_never_comes_is_named(event, initial):
    result = gj.run(
        {"initial": initial, "maneuvers": [{"name": "Trim", "at": event}], "target": {"a_km": 9000}}
    )
    assert result.summary["status"] == "event_not_found"
    assert (
        f"Trim is to be made at the {event.replace('_', ' ')}, which never comes" in result.summary["message"]
    )


def test_a_failure_speaks_of_the_goals_as_stated():
    result = gj.run(
        {"initial": start(), "maneuvers": [{"at_s": 900, "direction": "normal"}], "target": {"e": 0}}
    )
    assert not result.summary["converged"]
    assert "e is 0.1" in result.summary["message"] and "anomaly" not in repr(result)


@pytest.mark.slow
def test_from_a_parking_orbit_into_orbit_about_mars_costs_what_the_hyperbolas_do():
    parked = start(6578, 6578, i_deg=35, node_deg=100) | {"epoch": "2026-11-05"}
    burns = [{"window_s": [0, 5400]}, {"at": "periapsis", "body": "Mars"}]
    orbit = {
        "body": "Mars",
        "periapsis_altitude_km": 400,
        "period_hours": 35,
        "i_deg": 75,
        "frame": "equator",
    }
    more = {"forces": {"bodies": ["Sun", "Moon", "Mars"]}, "legs": [{"from_days": 3, "center": "Sun"}]}
    summary = solved(burns, orbit, initial=parked, **more)
    # That opportunity has a C3 of about 9 to 12, and an arrival at 2.5 to 3.5 km/s.
    leaving, capture = sizes(summary)
    assert np.sqrt(9 + 2 * MU / 6578) - speed(6578, 6578) < leaving < 3.95
    assert 0.7 < capture < 1.4
    assert_allclose(np.linalg.norm(summary["end"]["position_km"]), 3796.19, atol=1)


@pytest.mark.slow
def test_a_free_return_needs_no_second_burn():
    parked = {
        "epoch": "2022-06-25T19:27:11",
        "position_km": [3155.3, -4227.4, 3941.6],
        "velocity_km_s": [0.141, 5.366, 5.631],
    }
    burns = [{"name": "TLI", "window_s": [0, 5300]}, {"name": "Return", "at_days": 4.5}]
    flyby = {
        "after": "TLI",
        "body": "Moon",
        "periapsis_time_hours": {"min": 70, "max": 95},
        "periapsis_altitude_km": {"min": 100, "max": 10000},
    }
    entry = {"after": "Return", "altitude_km": 122, "gamma_deg": -6}
    leaving, returning = sizes(
        solved(burns, flyby, entry, initial=parked, forces={"bodies": ["Sun", "Moon"]})
    )
    assert 3.1 < leaving < 3.25 and returning < 0.05


@pytest.mark.slow
def test_the_periapsis_of_an_ellipse_has_the_spread_of_an_orbit_and_no_b_plane(tmp_path):
    scenario = {
        "initial": start(),
        "forces": {"bodies": ["Moon"]},
        "maneuvers": [
            {"name": "Up", "at": "apoapsis", "direction": "velocity"},
            {"name": "Down", "at": "periapsis", "direction": "anti_velocity"},
        ],
        "targets": [
            {"after": "Up", "body": "Earth", "periapsis_altitude_km": 1500},
            {"after": "Down", "apoapsis_radius_km": 8500},
        ],
        "execution": EXECUTION,
    }
    summary = gj.run(scenario, samples=500, out=tmp_path).summary
    # An error of the burn's size moves the periapsis in proportion to the 878 km that it is raised.
    for method in ("linear", "monte_carlo"):
        spread = summary[method]["targets"][0]
        assert "b_plane" not in spread
        assert_allclose(spread["orbit"]["periapsis_radius_km"]["sigma"], 0.002 * 878, rtol=0.15)
    assert "B·T" not in (tmp_path / "report.html").read_text()


def trimmed(**trim):
    """An apoapsis is raised, and a trim at the next periapsis takes out that burn's error."""
    along = {"at": "periapsis", "direction": "velocity"}
    burns = [{"name": "Raise", **along}, {"name": "Trim", "at": "periapsis", "cleanup": True, **trim}]
    targets = [{"name": name, "after": name, "apoapsis_radius_km": 20000} for name in ("Raise", "Trim")]
    return {"initial": start(), "maneuvers": burns, "targets": targets, "execution": EXECUTION}


@pytest.mark.slow
def test_samples_that_a_fixed_direction_cannot_trim_are_counted():
    (warning,) = [
        each
        for each in gj.run(trimmed(direction="velocity"), samples=400).summary["warnings"]
        if "reversed" in each
    ]
    assert warning.startswith("Trim is not made in ")
    assert int(warning.split()[5]) == pytest.approx(200, abs=40)  # half of the burns overshoot
    assert not any("reversed" in each for each in gj.run(trimmed(), samples=400).summary["warnings"])


@pytest.mark.slow
def test_a_target_that_has_only_a_cleanup_is_pointed_out():
    scenario = trimmed() | {"execution": None}
    scenario["targets"][1]["apoapsis_radius_km"] = 21000
    assert "so Trim is met without Trim; if it cannot be" in gj.run(scenario).summary["message"]


def test_a_scenario_has_a_plan_exactly_when_the_solver_says_so(monkeypatch):
    """The search is cut short at each iteration in turn."""
    seen = set()
    for limit in (1, 8, 10, 12, 200):
        plans = []

        def cut_short(problem, tol, limit=limit, plans=plans):
            plans.append(gj.solve(problem, tol=tol, max_iterations=limit))
            return plans[-1]

        monkeypatch.setattr(mission, "least_dv", cut_short)
        burns, target = [{"at": "apoapsis"}, {"at": "apoapsis"}], {"a_km": 9000, "i_deg": 35}
        summary = gj.run({"initial": start(), "maneuvers": burns, "target": target}).summary
        warned = any("still falling" in each for each in summary.get("warnings", ()))
        assert (summary["converged"], warned) == (bool(plans[0].ok), not plans[0].settled)
        seen.add((summary["converged"], warned))
    assert seen == {(False, False), (True, True), (True, False)}


@pytest.mark.slow
@pytest.mark.parametrize("tol", [5e-13, 9e-13, 1.1e-12, 1.5e-12])
def test_a_vanished_burn_returns_after_a_flyby_whatever_the_noise(tol):
    """In `galileo` the second burn first vanishes, and is then needed for some micrometres a second."""
    assert gj.least_dv(prepare(changed("galileo")).problem, tol=tol).ok
