import numpy as np
import pytest
import tomlkit
from numpy.testing import assert_allclose

import gltgjax as gj
from gltgjax.commands.optimize import improve
from gltgjax.commands.shell import Progress
from gltgjax.scenario.analysis import prepare
from gltgjax.scenario.editing import document_of
from gltgjax.scenario.optimization import Optimizer
from tests.scenario.scenarios import APPROACH, changed

# An early burn is cheap, but its errors have longer to grow: the limit on the ellipse sets its time.
SCENARIO = changed(
    APPROACH,
    maneuvers=[{"at_hours": 30, "vary_hours": [1, 35]}],
    execution={"magnitude_fixed_mm_s": 10, "pointing_fixed_mm_s": 10},
    optimize={"samples": 256, "steps": 40, "largest_ellipse_km": 1.0},
)


@pytest.mark.slow
def test_the_improved_scenario_burns_as_early_as_the_limit_allows(tmp_path):
    (tmp_path / "first.toml").write_text("# kept\n" + tomlkit.dumps(SCENARIO))
    found = improve(str(tmp_path / "first.toml"), tmp_path / "better.toml", None, 0, Progress())[
        "optimization"
    ]
    text = (tmp_path / "better.toml").read_text()
    assert text.startswith("# kept")
    assert_allclose(tomlkit.parse(text)["maneuvers"][0]["at_hours"] * 3600, found["free"][0]["after"])
    better = gj.run(tmp_path / "better.toml", samples=256).summary["monte_carlo"]
    assert 0.98 < better["maneuvers"][0]["b_plane"]["semi_major_km"] <= 1
    assert found["saving"] > 0.3
    assert found["ending"] == "converged"
    assert len(found["dv99_history_km_s"]) < 20
    with pytest.raises(ValueError, match="exists already"):
        improve(str(tmp_path / "first.toml"), tmp_path / "better.toml", None, 0, Progress())


@pytest.mark.slow
def test_an_interrupt_keeps_the_best_design_so_far(tmp_path):
    class Impatient(Progress):
        steps = 0

        def advance(self, count):
            self.steps += count
            if self.steps == 2:
                raise KeyboardInterrupt

    (tmp_path / "first.toml").write_text(tomlkit.dumps(SCENARIO))
    found = improve(str(tmp_path / "first.toml"), tmp_path / "better.toml", None, 0, Impatient())[
        "optimization"
    ]
    assert found["ending"] == "interrupted"
    assert tomlkit.parse((tmp_path / "better.toml").read_text())["maneuvers"][0]["at_hours"] < 29


@pytest.mark.slow
def test_a_limit_that_cannot_be_met_is_named(tmp_path):
    scenario = changed(SCENARIO, optimize__largest_ellipse_km=0.01, optimize__steps=6)
    (tmp_path / "first.toml").write_text(tomlkit.dumps(scenario))
    summary = improve(str(tmp_path / "first.toml"), tmp_path / "better.toml", None, 0, Progress())
    assert summary["status"] == "limits_not_met"
    assert summary["optimization"]["unmet"] == ["largest_ellipse_km"]
    assert "breaks largest_ellipse_km" in summary["message"]
    assert not (tmp_path / "better.toml").exists()


def test_aim_points_are_written_back_without_their_ranges():
    aim = {"b_dot_t_m": -9e6, "b_dot_r_km": -3000, "vary_km": 500}
    mission = prepare(changed(SCENARIO, maneuvers=[{"at_hours": 5, "aim": aim}, {"at_hours": 30}]))
    optimizer, document = Optimizer(mission), document_of(mission.source)
    assert [free.bounds for free in optimizer.free] == [(-9500, -8500), (-3500, -2500)]
    optimizer.rewrite(document, [-8800.0, -3100.0])
    assert document["maneuvers"][0]["aim"] == {"b_dot_t_m": -8.8e6, "b_dot_r_km": -3100}
    assert_allclose(optimizer.problem_at(np.array([-8800.0, -3100.0])).aims[0], [-8800, -3100])


def test_every_kind_of_free_number_is_written_back_in_the_users_units():
    marked = {"b_dot_t_km": [-7000, -6000], "periapsis_shift_hours": [-1, 1], "velocity_shift_m_s": [0, 2, 0]}
    scenario = changed(
        SCENARIO,
        optimize=marked,
        target__periapsis_time_s=None,
        target__periapsis_epoch="2030-01-02T21:00:00",
    )
    mission = prepare(scenario)
    values = np.array([7200, -6500, 163000, 1e-3])
    document = document_of(mission.source)
    Optimizer(mission).rewrite(document, values.tolist())
    problem = prepare(tomlkit.parse(document.as_string()).unwrap()).problem
    goals = problem.target.goals
    assert_allclose(
        [problem.windows[0, 0], goals["b_dot_t"], goals["periapsis_time"], problem.x0[4]], values, rtol=1e-10
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"maneuvers__0__vary_hours": None}, "nothing is marked"),
        ({"maneuvers__0__vary_hours": [1, 20]}, "must hold its present value"),
        ({"maneuvers__0__vary_hours": [1, 50]}, "after the target's time"),
        ({"dispersion": None, "execution": None}, "without errors"),
    ],
)
def test_bad_marks_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        Optimizer(prepare(changed(SCENARIO, **changes)))


@pytest.mark.parametrize(
    "start",
    [
        {"system": "Earth-Moon", "position_km": [5000, 0, 0], "velocity_km_s": [0, 1, 0]},
        {"geostationary_longitude_deg": 0},
    ],
)
def test_a_start_that_could_not_be_written_back_is_not_shifted(start):
    scenario = changed(
        SCENARIO,
        initial={"epoch": "2025-01-01", **start},
        forces={"bodies": ["Earth", "Moon"]},
        target={"e": 0.1},
        optimize={"position_shift_km": 1},
    )
    with pytest.raises(ValueError, match="cannot be shifted"):
        Optimizer(prepare(scenario))


@pytest.mark.slow
def test_the_protected_example_keeps_its_limit_after_every_burn():
    summary = gj.run("mars-protected", samples=2000, seed=3).summary
    planes = [burn["b_plane"] for burn in summary["monte_carlo"]["maneuvers"]]
    assert summary["monte_carlo"]["failed"] == 0
    assert 1e-6 < max(plane["impact_probability"] for plane in planes) < 1e-4
    assert_allclose([planes[0]["b_dot_t_km"], planes[0]["b_dot_r_km"]], [2725, -8305], atol=200)
