import numpy as np
import pytest
from scipy.integrate import solve_ivp

from gltgjax import Ephemeris, time
from gltgjax.commands import transfer
from gltgjax.environment.bodies import BODIES
from tests.commands.invoking import gltgjax

MOON = BODIES["Moon"].mu
WINDOW = "Earth Mars --depart 2020-06-20 2020-08-29 --arrive 2020-12-01 2021-04-30"

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")


def two_body(mu, x, times):
    def rate(_, x):
        return [*x[3:], *(-mu * x[:3] / np.linalg.norm(x[:3]) ** 3)]

    return solve_ivp(rate, (0, times[-1]), x, "DOP853", times, rtol=1e-12, atol=1e-12).y.T


def write_pass(folder, speed):
    """An OEM of a pass 8,000 km from the Moon at 12:00:20 UTC, anticlockwise in the xy plane."""
    periapsis = [8000, 0, 0, 0, speed, 0]
    states = two_body(MOON, two_body(MOON, periapsis, [-1220])[0], np.arange(41) * 60.0)
    epochs = np.datetime64("2026-04-06T11:40:00") + 60 * np.arange(41)
    head = (
        "CCSDS_OEM_VERS = 2.0\nCREATION_DATE = 2026-01-01T00:00:00\nORIGINATOR = TEST\nMETA_START\n"
        "OBJECT_NAME = X\nOBJECT_ID = X\nCENTER_NAME = MOON\nREF_FRAME = ICRF\nTIME_SYSTEM = UTC\n"
        f"START_TIME = {epochs[0]}\nSTOP_TIME = {epochs[-1]}\nMETA_STOP\n"
    )
    rows = [f"{epoch} {' '.join(map(str, state))}\n" for epoch, state in zip(epochs, states, strict=True)]
    (folder / "pass.oem").write_text(head + "".join(rows))


def test_the_b_plane_of_a_file_is_that_of_its_hyperbola(tmp_path):
    write_pass(tmp_path, 1.4)
    v_inf = np.sqrt(1.4**2 - 2 * MOON / 8000)
    found = gltgjax("bplane pass.oem --body moon --json")
    assert found["periapsis_epoch_utc"] == "2026-04-06T12:00:20.000"
    keys = ("periapsis_radius_km", "v_inf_km_s", "b_dot_t_km", "b_dot_r_km")
    assert [found[key] for key in keys] == pytest.approx([8000, v_inf, 8000 * 1.4 / v_inf, 0], abs=1e-3)
    other = gltgjax("bplane pass.oem --body Moon --outgoing --pole 0 0 -5 --json")
    assert other["b_dot_t_km"] == pytest.approx(-found["b_dot_t_km"])
    assert other["axes"]["s"] == pytest.approx(np.multiply(found["axes"]["s"], [-1, 1, 1]), abs=1e-7)
    assert "Closest approach 8,000.000 km" in gltgjax("bplane pass.oem --body Moon")
    along = " ".join(map(str, found["axes"]["s"]))
    assert "Try --pole 0 0 1" in gltgjax(f"bplane pass.oem --body Moon --pole {along}", 3)


def test_the_object_of_a_flyby_is_chosen_and_named(tmp_path):
    write_pass(tmp_path, 0.9)
    other = "META_START" + (tmp_path / "pass.oem").read_text().split("META_START")[1].replace("= X", "= Y")
    write_pass(tmp_path, 1.4)
    (tmp_path / "pair.oem").write_text((tmp_path / "pass.oem").read_text() + other)
    assert "several objects: 'X' (id 'X'), 'Y'" in gltgjax("bplane pair.oem --body Moon", 2)
    assert "Flyby of the Moon by X" in gltgjax("bplane pair.oem --body 301 --object x")
    assert gltgjax("bplane pair.oem --body Moon --object Y --json", 3)["status"] == "bound_orbit"


def test_a_bound_orbit_has_no_b_plane(tmp_path):
    write_pass(tmp_path, 0.9)
    assert f"eccentricity of {8000 * 0.81 / MOON - 1:.4f}" in gltgjax("bplane pass.oem --body Moon", 3)
    assert gltgjax("bplane pass.oem --body Moon --json", 3)["status"] == "bound_orbit"


def test_the_least_c3_transfer_reaches_mars_and_no_plot_is_overwritten(tmp_path):
    (tmp_path / "earth-mars.png").write_text("mine")
    found = gltgjax(f"porkchop {WINDOW} --json")
    assert (tmp_path / "earth-mars.png").read_text() == "mine"
    assert (tmp_path / found["plot"]).read_bytes().startswith(b"\x89PNG")
    assert (found["grid"], found["chosen"], found["warnings"]) == ([71, 151], "c3", [])
    best, total = found["transfers"]["c3"], found["transfers"]["total"]
    assert best["c3_km2_s2"] < total["c3_km2_s2"]
    assert best["arrival_speed_km_s"] > total["arrival_speed_km_s"]

    t0, t1 = time.parse_epoch(best["departure_utc"]), time.parse_epoch(best["arrival_utc"])
    sky = Ephemeris.load(["Earth", "Mars"], t0, t1, center="Sun")
    earth, mars = np.asarray(sky.state("Earth", t0)), np.asarray(sky.state("Mars", t1))
    end = two_body(BODIES["Sun"].mu, earth + np.pad(best["departure_v_inf_km_s"], (3, 0)), [t1 - t0])[0]
    assert end[:3] == pytest.approx(mars[:3], abs=0.1)
    assert np.linalg.norm(end[3:] - mars[3:]) == pytest.approx(best["arrival_speed_km_s"])
    assert np.cos(best["transfer_angle_rad"]) * np.linalg.norm(earth[:3]) * np.linalg.norm(
        mars[:3]
    ) == pytest.approx(earth[:3] @ mars[:3])

    scenario = transfer.patched_conic(BODIES["Earth"], BODIES["Mars"], best)
    r, v = (np.linalg.norm(scenario["initial"][key]) for key in ("position_km", "velocity_km_s"))
    assert v**2 - 2 * BODIES["Earth"].mu / r == pytest.approx(best["c3_km2_s2"], abs=1e-3)
    assert 0 < scenario["legs"][0]["from_days"] < scenario["legs"][1]["from_days"] < (t1 - t0) / 86400


@pytest.mark.parametrize(("angle", "day"), [(140, 15), (196, 46), (250, 15)])
def test_the_correction_is_not_half_a_turn_before_the_arrival(angle, day):
    chosen = {"departure_utc": "2026-10-31T00:00:00", "arrival_utc": "2027-08-20T00:00:00"}
    chosen |= {"flight_time_s": 293 * 86400, "c3_km2_s2": 9.0, "departure_v_inf_km_s": [0.0, 3.0, 0.0]}
    chosen |= {"transfer_angle_rad": np.radians(angle), "first_rate_rad_s": np.radians(1.01) / 86400}
    scenario = transfer.patched_conic(BODIES["Earth"], BODIES["Mars"], chosen | {"arrival_speed_km_s": 2.7})
    assert scenario["maneuvers"][0]["at_days"] == day


@pytest.mark.slow
def test_a_scenario_needs_no_correction_even_near_180_degrees():
    grid = "Earth Jupiter --depart 2029-12-01 2030-04-01 --arrive 2031-10-01 2033-12-01 --step 30"
    near, far = (
        gltgjax(f"porkchop {grid} --at 2030-01-28 {day} --scenario {day}.toml --json")
        for day in ("2032-08-10", "2032-05-12")
    )
    assert abs(np.degrees(near["transfers"]["given"]["transfer_angle_rad"]) - 180) < 10
    assert max(near["correction_km_s"], far["correction_km_s"]) < 1e-6


def test_a_choice_at_the_edge_of_the_grid_draws_a_warning():
    early = "Earth Mars --depart 2020-04-01 2020-06-20 --arrive 2020-06-01 2020-11-08"
    text = gltgjax(f"porkchop {early} --step 10 --choose total --out a.svg")
    assert "Earth to Mars: least total" in text
    assert "at an end of --arrive" in text


def test_given_dates_need_not_be_on_the_grid():
    found = gltgjax(f"porkchop {WINDOW} --step 10 --at 2020-07-30T11:50:00 2021-02-18T20:50:00 --json")
    assert (found["grid"], found["chosen"]) == ([8, 16], "given")
    assert found["transfers"]["given"]["flight_time_s"] == pytest.approx(203.375 * 86400, abs=0.01)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("bplane mine.png --body Mon", "--body: unknown body 'Mon'; did you mean 'Moon'?"),
        ("bplane mine.png --body Moon --pole 0 0 0", "--pole must be"),
        ("bplane none.oem --body Moon", "none.oem: No such file"),
        (f"porkchop {WINDOW.replace('Mars', 'Marz')}", "did you mean 'Mars'"),
        (f"porkchop {WINDOW.replace('Mars', 'Moon')}", "the Moon is not a planet"),
        (f"porkchop {WINDOW.replace('Mars', 'earth')}", "must differ"),
        (f"porkchop {WINDOW.replace('06-20', '06-31')}", "--depart: the epoch '2020-06-31'"),
        (f"porkchop {WINDOW.replace('2021', '2019')}", "--arrive: the last date"),
        (f"porkchop {WINDOW.replace('2020-0', '2022-0')}", "--arrive ends before"),
        (f"porkchop {WINDOW.replace('2021', '2921')}", "--depart and --arrive: "),
        (f"porkchop {WINDOW} --step 0.1", "limit of 1,000 dates"),
        (f"porkchop {WINDOW} --step nan", "--step must be"),
        (f"porkchop {WINDOW} --at 2021-01-01 2020-01-01", "--at: the arrival"),
        (f"porkchop {WINDOW} --at 2020-07-01 2021-01-01 --choose c3", "not both"),
        (f"porkchop {WINDOW} --out mine.png", "exists already"),
        (f"porkchop {WINDOW} --scenario mine.png", "exists already"),
        (f"porkchop {WINDOW} --out a.png --scenario a.png", "two files"),
        (f"porkchop {WINDOW} --capture 400 900", "--capture needs --scenario"),
        (f"porkchop {WINDOW} --scenario a.toml --capture 900 400", "the lower first"),
        (f"porkchop {WINDOW} --scenario a.toml --capture 0 400", "above 0 km"),
        (f"porkchop {WINDOW} --scenario a.toml --capture 400 nan", "two heights"),
        (f"porkchop {WINDOW} --out a.doc", "must end in"),
        (f"porkchop {WINDOW} --out no/a.png", "no folder"),
    ],
)
def test_bad_input_is_refused_by_name_and_nothing_is_written(line, message, tmp_path):
    (tmp_path / "mine.png").write_text("mine")
    assert message in gltgjax(line, 2)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("mine.png", "mine")]
