import re

import numpy as np
import pytest
import tomlkit
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gltgjax as gj
from gltgjax.scenario.analysis import prepare
from gltgjax.scenario.shipped import example, examples
from gltgjax.scenario.source import load
from tests.scenario.scenarios import APPROACH, changed

INDEFINITE = (np.eye(6) + 2 * np.eye(6)[::-1]).tolist()
NO_SIGMAS = {"dispersion__position_sigma_km": None, "dispersion__velocity_sigma_m_s": None}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial": None}, "initial is missing"),
        ({"initial__velocity_km_s": None}, "initial: velocity_km_s is missing"),
        ({"initial__epoch": None}, "needs initial.epoch"),
        ({"initial__epoch": "2013-02-30"}, "initial.epoch: "),
        (
            {"initial__epoch": "1500-01-01 TDB", "target__periapsis_epoch": "1501-01-01 TDB"},
            "initial.epoch: ephemeris",
        ),
        ({"target__periapsis_epoch": "2700-01-01"}, "the end of the flight: ephemeris"),
        ({"target__periapsis_epoch": "2013-01-01"}, "target.periapsis_epoch is .* before initial.epoch"),
        ({"initial__position_km": [1000, 0, 0]}, "initial.position_km: the start is inside Earth"),
        ({"initial__position_km": [1, np.nan, 0]}, r"initial.position_km\[2\] must be a finite number"),
        ({"initial__position_km": [7000, 0]}, "position_km must have at least 3 entries, not 2"),
        ({"initial__position_m": [7e6, 0, 0]}, "give only one of position_km and position_m"),
        ({"initial__center": "Erth"}, "initial.center: .*did you mean 'Earth'"),
        ({"spacecraft__mass": 5}, "spacecraft: unknown key 'mass'; did you mean 'mass_kg'"),
        ({"spacecraft__mass_kg": "2450"}, "spacecraft.mass_kg must be a number, not the text '2450'"),
        ({"spacecraft__mass_kg": True}, "spacecraft.mass_kg must be a number"),
        ({"spacecraft__mass_kg": None}, "spacecraft.mass_kg is missing"),
        ({"spacecraft__srp__cr": None}, "spacecraft.srp.cr is missing"),
        ({"spacecraft__plates": "none.toml"}, "spacecraft.plates: .*none.toml"),
        ({"target__b_dot_t_kms": 1}, "did you mean 'b_dot_t_km'"),
        ({"target__body": "Saturn"}, "target.body: Saturn has no gravity.*forces.bodies"),
        ({"target__periapsis_radius_km": 5e4}, "target: .*contradictory"),
        ({"forces__ephemeris": "none.bsp"}, "forces.ephemeris: .*none.bsp"),
        ({"legs__1__from_days": 2}, "legs are out of order"),
        ({"maneuvers__0__at_days": -1}, r"maneuvers\[1\].at_days must be at least 0, not -1"),
        ({"maneuvers__0__at_days": 400}, "maneuvers: .*after the target's time"),
        ({"maneuvers": [{"window_s": [5, 1]}]}, r"maneuvers\[1\].window_s: is out of order"),
        ({"maneuvers": [{"at_s": 9}, {"at_s": 1}]}, "maneuvers: windows are out of order"),
        ({"maneuvers": [{"at_s": 1}] * 17}, "maneuvers must have at most 16 entries"),
        ({"maneuvers": {"at_s": 1}}, r"each headed \[\[maneuvers\]\]"),
        ({"maneuvers": None}, "maneuvers is missing"),
        ({"target": None}, "target is missing"),
        ({"maneuvers__0__cleanup": True}, "every one is a cleanup"),
        ({"target__periapsis_epoch": None, "target__within_days": 5}, "within_s .* after the last burn"),
        ({"dispersion": {"frame": "rtn", "injection": {}}}, "frame has no meaning"),
        ({"format": 2}, "upgrade gltgjax"),
        (
            {"dispersion__velocity_sigma_m_s": [2, -2, 2]},
            r"velocity_sigma_m_s\[2\] must be at least 0, not -2",
        ),
        ({"dispersion__samples": 10**10}, "dispersion.samples must be at most"),
        ({"dispersion__correlation": INDEFINITE}, "dispersion.correlation: .*between -1 and 1"),
        (
            {"dispersion__covariance": INDEFINITE, **NO_SIGMAS},
            "dispersion.covariance: .*not positive semi-definite",
        ),
        ({"dispersion__injection__time_sigma_s": 1, **NO_SIGMAS}, "turns_with_body"),
        (NO_SIGMAS, "dispersion gives no errors"),
        ({"dispersion__parameter_sigmas__cd": 1}, "parameter_sigmas.cd: no force"),
        ({"guidance__cycle_s": 1}, r"maneuvers\[1\] has no engine"),
    ],
)
def test_bad_input_names_the_key_and_the_cause(changes, message):
    with pytest.raises(ValueError, match=message):
        gj.run(changed("mars", **changes))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scenario": "marz"}, "did you mean 'mars'"),
        ({"scenario": "nowhere/mars.toml"}, "nowhere/mars.toml"),
        ({"scenario": 7}, "a path, an example's name or a dict"),
        ({"scenario": "mars", "samples": -1}, "samples must be a whole number"),
        ({"scenario": "mars", "seed": 0.5}, "seed must be a whole number"),
        ({"scenario": "deorbit", "samples": 5}, "no errors to sample"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        gj.run(**arguments)


@pytest.mark.parametrize(
    ("target", "body", "ending"),
    [
        ({"at_days": 100, "r_km": 2e8}, "Sun", "fixed"),
        ({"c3_km2_s2": -700}, "Sun", "burn"),
        ({"periapsis_radius_km": 4000}, "Mars", "periapsis"),
    ],
)
def test_the_target_body_is_the_centre_of_its_time_unless_given(target, body, ending):
    mission = prepare(changed("mars", target=target))
    assert (mission.targets[0].body, mission.problem.target.ending) == (body, ending)


def test_a_zonal_field_of_mars_about_the_earths_pole_draws_a_warning():
    assert prepare(APPROACH).notes == []
    assert "forces.gravity.pole" in prepare(changed(APPROACH, forces__gravity__pole=None)).notes[0]


def test_any_sensible_unit_means_the_same():
    other = changed(
        APPROACH,
        initial={
            "epoch": "2030-001T01:00:00+01:00",
            "center": "MARS",
            "position_m": np.array([-5e8, 7e6, 3e6]),
            "velocity_m_s": (3000, 0, 0),
        },
        maneuvers=[{"at_hours": 2e4 / 3600, "magnitude_km_s": None}],
        target={"b_dot_t_mm": -6.8e9, "b_dot_r_cm": -2.9e8, "periapsis_time_days": 1.875},
    )
    ours, theirs = (prepare(scenario).problem for scenario in (APPROACH, other))
    for pick in (lambda p: p.x0, lambda p: p.t0, lambda p: p.windows, lambda p: p.target.wanted):
        assert_allclose(pick(theirs), pick(ours), rtol=1e-15)


@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")]
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    text = example("launch-errors").read_text(encoding="utf-8")
    (tmp_path / "saved.toml").write_text(text, encoding=encoding, newline=newline)
    assert load(tmp_path / "saved.toml").scenario == load("launch-errors").scenario


def test_the_fingerprint_ignores_the_number_of_samples_and_nothing_that_they_depend_on(tmp_path):
    def fingerprint(**changes):
        return load(changed(APPROACH, **changes)).fingerprint()

    assert fingerprint() == fingerprint(dispersion__samples=5)
    assert fingerprint() != fingerprint(dispersion__position_sigma_km=31)
    (tmp_path / "a.opm").write_text("one")
    before = fingerprint(initial={"file": tmp_path / "a.opm"})
    (tmp_path / "a.opm").write_text("two")
    assert fingerprint(initial={"file": tmp_path / "a.opm"}) != before


def test_an_opm_gives_the_state_the_covariance_and_the_spacecraft(tmp_path):
    state = dict(zip(["X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT"], [0, 7000, 0, 0, 0, 7.6], strict=True))
    rows = list(state)
    covariance = {f"C{a}_{b}": (i + 1) * (a == b) for i, a in enumerate(rows) for b in rows[: i + 1]}
    keys = {
        "CCSDS_OPM_VERS": "3.0",
        "CREATION_DATE": "2025-01-01T00:00:00",
        "ORIGINATOR": "T",
        "OBJECT_NAME": "T",
        "OBJECT_ID": "T",
    }
    keys |= {
        "CENTER_NAME": "EARTH",
        "REF_FRAME": "EME2000",
        "TIME_SYSTEM": "TDB",
        "EPOCH": "2000-01-02T12:00:00",
    }
    keys |= {
        **state,
        "MASS": 100,
        "SOLAR_RAD_AREA": 2,
        "SOLAR_RAD_COEFF": 1.3,
        "COV_REF_FRAME": "RTN",
        **covariance,
    }
    (tmp_path / "start.opm").write_text("".join(f"{key} = {value}\n" for key, value in keys.items()))
    scenario = {
        "duration_s": 60,
        "initial": {"file": "start.opm"},
        "spacecraft": {"srp": {}},
        "dispersion": {},
    }
    (tmp_path / "scenario.toml").write_text(tomlkit.dumps(scenario))
    coast = prepare(tmp_path / "scenario.toml")
    sunlight, root = coast.dynamics.force[1], coast.errors.start.root
    assert_allclose([coast.start.epoch, *coast.start.state], [86400, *state.values()])
    assert_allclose([sunlight.mass, sunlight.area, sunlight.cr], [100, 2, 1.3])
    assert_allclose(root @ root.T, np.diag([3, 1, 2, 6, 4, 5]), rtol=0, atol=1e-12)


VALUES = st.recursive(
    st.one_of(st.booleans(), st.integers(), st.floats(), st.text(max_size=8), st.dates()),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=8), inner, max_size=2),
    max_leaves=6,
)


def paths(node, prefix=""):
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        yield f"{prefix}{key}"
        if isinstance(value, dict | list):
            yield from paths(value, f"{prefix}{key}__")


@settings(max_examples=300)
@given(st.sampled_from(sorted(examples())), st.data(), st.none() | VALUES)
def test_a_wrong_value_anywhere_gets_a_message_and_never_a_traceback(name, data, value):
    scenario = changed(name, **{data.draw(st.sampled_from(list(paths(changed(name))))): value})
    assert_read_or_refused(scenario)


@settings(max_examples=150)
@given(st.integers(0, 2000), st.integers(0, 40), st.binary(max_size=6))
def test_a_damaged_file_gets_a_message_and_never_a_traceback(tmp_path_factory, at, lost, junk):
    data, path = example("mars").read_bytes(), tmp_path_factory.getbasetemp() / "damaged.toml"
    path.write_bytes(data[:at] + junk + data[at + lost :])
    assert_read_or_refused(path)


def assert_read_or_refused(scenario):
    try:
        prepare(scenario)
    except ValueError as error:
        assert not re.search(r"[\x00-\x09\x0b-\x1f]|pydantic|Traceback", str(error))
        assert len(str(error)) > 10
