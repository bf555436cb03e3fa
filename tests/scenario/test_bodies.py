"""Scenarios with gravity fields, true poles and bodies of their own."""

import re

import equinox as eqx
import numpy as np
import pyarrow.parquet as pq
import pytest
import spiceypy

import gltgjax as gj
from gltgjax.environment.bodies import BODIES, DAY
from gltgjax.scenario.analysis import prepare
from tests.environment.field_files import text_of
from tests.environment.spk_files import EPOCHS, START, write_spk
from tests.scenario.scenarios import changed

LOW = {
    "duration_s": 3000,
    "initial": {"epoch_tdb_s": START, "position_km": [4500, 0, 5200], "velocity_km_s": [0, 7.6, 0]},
    "forces": {"fields": {"Earth": {"degree": 4}}},
}
EROS = {"naif_id": 2000433, "mu_km3_s2": 4.463e-4, "radius_km": 16}
X = np.array([4500.0, 0, 5200, 0, 7.6, 0])

call = eqx.filter_jit(lambda force, t, x: force(t, x))


def dynamics(scenario=LOW, **changes):
    return prepare(changed(scenario, **changes)).dynamics


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "moon.cof").write_text(text_of("cof"))
    write_spk("eros.bsp", 21, body=EROS["naif_id"])


def test_fields_replace_the_point_masses_of_their_bodies(files):
    moon = {"degree": 4, "order": 2, "file": "moon.cof"}
    force = dynamics(forces__fields__luna=moon, forces__bodies=["Moon", "Sun"]).force
    sky = gj.Ephemeris.load(["Sun", "Moon"], START, START)
    there = np.asarray(eqx.filter_jit(sky.state)("Moon", START))
    x = there + X / 3
    lunar = gj.HarmonicGravity.load("Moon", START, START, 4, 2, "moon.cof")
    rest = gj.HarmonicGravity.load("Earth", START, START, 4) + gj.ThirdBodies(sky, ["Sun"])
    wanted = call(rest, START, x) + call(lunar, START, x - there) - call(lunar, START, -there)
    np.testing.assert_allclose(call(force, START, x), wanted, rtol=1e-12)


def test_a_stated_mu_replaces_the_files_and_assumptions_are_said():
    assert dynamics().force.mu == 398600.4415 and dynamics().notes == []
    assert dynamics(forces__gravity__mu_km3_s2=4e5).force.mu == 4e5
    (note,) = dynamics(initial__epoch_tdb_s=4e9).notes
    assert "keep their last values" in note


@pytest.mark.slow
def test_zonal_terms_stay_about_z_and_the_warning_gives_the_size_and_the_cure():
    zonal = changed(LOW, duration_s=DAY, forces={"gravity": {"j": [1.0826e-3]}})
    about_z = gj.run(zonal).summary
    (warning,) = about_z["warnings"]
    size, pole = re.search(
        r"0\.14° .* some (\S+) km a day.* forces\.gravity\.pole = (.*)\.", warning
    ).groups()
    mended = gj.run(changed(zonal, forces__gravity__pole=eval(pole))).summary
    true = gj.run(changed(LOW, duration_s=DAY, forces__fields__Earth={"degree": 2, "order": 0})).summary
    ends = np.array([summary["end"]["position_km"] for summary in (about_z, mended, true)])
    off, left = np.linalg.norm(ends[:2] - ends[2], axis=1)
    assert 0.5 < float(size) / off < 2 and left < off / 50 and mended["warnings"] == []


def test_jupiters_air_turns_with_it_about_its_pole():
    table = [[0, 1e-3], [100, 1e-5]]
    craft = {"mass_kg": 100, "drag": {"cd": 2, "area_m2": 1, "table_km_kg_m3": table}}
    model = dynamics(
        forces=None, spacecraft=craft, initial__center="Jupiter", initial__position_km=[8e4, 0, 0]
    )
    pole = spiceypy.radrec(1.0, *np.radians([268.057, 64.496]))
    r = 71492 * spiceypy.vhat(np.cross(pole, [0, 1, 0]))  # on the equator, where the density is 1e-3
    wind = np.radians(870.536) / DAY * np.cross(pole, r)
    at_rest = call(model.force[1], START, np.r_[r, 0, 0, 0])
    np.testing.assert_allclose(at_rest, 1e-2 * np.linalg.norm(wind) * wind, rtol=0, atol=1e-4)  # of 1.6


@pytest.mark.parametrize("stated", [None, [0.3, 0, 1]])
def test_at_mars_the_target_and_the_air_agree_on_the_height(stated):
    scenario = {
        "initial": LOW["initial"] | {"center": "Mars"},
        "forces": {"gravity": {"pole": stated}},
        "spacecraft": {"mass_kg": 9, "drag": {"cd": 2, "area_m2": 1, "table_km_kg_m3": [[0, 1], [9, 0.1]]}},
        "maneuvers": [{"at_s": 0}],
        "target": {"altitude_km": 125},
    }
    problem = prepare(scenario).problem
    pole = spiceypy.vhat(stated or spiceypy.radrec(1.0, *np.radians([317.654, 52.871])))  # in 2025
    x = np.r_[
        spiceypy.georec(1.0, 0.8, 125, 3396.19, 1 - 3376.2 / 3396.19) @ spiceypy.twovec(pole, 3, X[:3], 1),
        X[3:],
    ]
    of_air = eqx.filter_jit(lambda drag: drag.heights(drag.scene(START, 0.0), x))(problem.force[1])
    np.testing.assert_allclose(of_air, 125, atol=1e-3)
    np.testing.assert_allclose(problem.target.values(0.0, x), of_air, rtol=0, atol=1e-8)


def test_a_body_of_the_scenarios_own_pulls_and_can_be_the_centre(files):
    forces = {"custom_bodies": {"Eros": EROS}, "ephemeris": ["eros.bsp"], "bodies": ["Sun"]}
    with spiceypy.KernelPool("eros.bsp"):
        eros = spiceypy.spkgeo(EROS["naif_id"], START, "J2000", 10)[0]
    offset = np.array([30.0, 40, 0, 0, 0, 0])
    near = dynamics(forces=forces, initial__center="Sun", initial__position_km=(eros + offset)[:3].tolist())
    about = dynamics(forces=forces, initial__center="eros", initial__position_km=[30, 40, 0])
    pull, sun = -EROS["mu_km3_s2"] * offset[:3] / 50**3, gj.ZonalGravity(BODIES["Sun"].mu, 1.0)
    direct = call(sun, START, eros + offset)
    # A position about the Sun is rounded to 3e-8 km, which is 1e-9 of this pull.
    np.testing.assert_allclose(call(near.force, START, eros + offset) - direct, pull, rtol=1e-8, atol=1e-15)
    np.testing.assert_allclose(
        call(about.force, START, offset), pull + direct - call(sun, START, eros), rtol=0, atol=1e-15
    )
    assert list(about.bodies) == ["Eros", "Sun"] and near.force[1].radius.tolist() == [16]


def test_a_named_moon_leaves_its_planet_the_rest_of_the_mass(files):
    europa, orbit = {"naif_id": 502, "mu_km3_s2": 3202.7, "radius_km": 1561}, [0, 0, 0, 0, 0, START]
    write_spk("europa.bsp", 13, body=502, center=5, epochs=EPOCHS[:9], orbit=[6.7e5, *orbit, 1.267e8])
    write_spk("jupiter.bsp", 13, body=599, center=5, epochs=EPOCHS[:9], orbit=[100, *orbit, 1e-4])
    forces = {"custom_bodies": {"Europa": europa}, "ephemeris": ["europa.bsp", "jupiter.bsp"]}
    model = dynamics(forces=forces, initial__center="Jupiter", initial__position_km=[6e5, 0, 0])
    wanted = -(BODIES["Jupiter"].mu - 3202.7) / 6e5**2 + 3202.7 * (1 / 69900**2 - 1 / 669900**2)
    assert call(model.force, START, np.r_[6e5, np.zeros(5)])[0] == pytest.approx(wanted, rel=1e-11)


@pytest.mark.slow
def test_a_rendezvous_with_another_spacecraft(files):
    orbit = [7000, 0.001, 1, 0, 0, 0, START, BODIES["Earth"].mu]
    write_spk("station.bsp", 13, body=-5, center=399, epochs=START + 60.0 * np.arange(80), orbit=orbit)
    x = spiceypy.conics([*orbit[:5], -0.002, *orbit[6:]], START)
    station = {"naif_id": -5, "mu_km3_s2": 3e-14, "radius_m": 50}
    scenario = {
        "initial": {"epoch_tdb_s": START, "position_km": x[:3], "velocity_km_s": x[3:]},
        "forces": {"ephemeris": ["station.bsp"], "custom_bodies": {"Station": station}},
        "maneuvers": [{"at_s": 100}, {"at_s": 4000}],
        "target": {"body": "station", "r_vec_km": [0.2, 0, 0], "v_vec_km_s": [0, 0, 0]},
    }
    for burn, coast in zip(gj.run(scenario).summary["maneuvers"], [100, 3900], strict=True):
        x = spiceypy.prop2b(orbit[-1], x, coast) + np.pad(burn["dv_km_s"], (3, 0))
    np.testing.assert_allclose(x - spiceypy.conics(orbit, START + 4000), [0.2, 0, 0, 0, 0, 0], atol=1e-5)


@pytest.mark.slow
def test_the_sun_synchronous_example_follows_the_sun_and_pays_for_its_drag():
    summary = gj.run("sun-synchronous").summary
    assert summary["converged"] and summary["warnings"] == []
    ends = [summary[key] for key in ("start", "end")]
    first, last = (np.cross(end["position_km"], end["velocity_km_s"]) for end in ends)
    turned = np.arctan2(last[1], last[0]) - np.arctan2(first[1], first[0])
    assert np.degrees(turned) == pytest.approx(360 / 365.2422, rel=2e-3)
    drag = 0.5 * 2.2e-13 * 7600**2 * 2.2 * 2 / 150 * DAY / 1000  # at a mean geodetic height of 575 km
    assert sum(burn["dv_vnb_km_s"][0] for burn in summary["maneuvers"]) == pytest.approx(drag, rel=0.15)
    sampled, linear = summary["monte_carlo"], summary["linear"]
    assert sampled["failed"] == 0
    assert sampled["dv99_km_s"] == pytest.approx(linear["dv99_km_s"], rel=0.1)


@pytest.mark.slow
def test_a_monte_carlo_in_a_field_is_that_of_single_flights(tmp_path):
    scenario = changed(
        LOW, forces__fields__Earth__tides=True, dispersion={"position_sigma_km": 1, "samples": 40}
    )
    gj.run(scenario, out=tmp_path / "run")
    row = pq.read_table(tmp_path / "run/samples").to_pylist()[-1]
    start, end = (
        [row[f"{v}{a}{when}_km{'_s' * len(v)}"] for v in ("", "v") for a in "xyz"] for when in ("0", "_end")
    )
    alone = gj.propagate(dynamics(scenario).force, start, START, START + 3000).state
    np.testing.assert_allclose(end, alone, rtol=0, atol=1e-6)
    assert not row["adaptive"]


def test_a_stored_run_knows_its_field_files_and_kernels(files, tmp_path):
    forces = {"fields": {"Moon": {"degree": 2, "file": "moon.cof"}}, "ephemeris": ["eros.bsp"]}
    source = prepare(changed(LOW, forces=forces)).source
    assert [path.name for path in source.files().values()] == ["eros.bsp", "moon.cof"]
    before = source.fingerprint()
    (tmp_path / "moon.cof").write_text(text_of("cof", 3))
    assert source.fingerprint() != before


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial__epoch_tdb_s": None}, "forces.fields.Earth: .* initial.epoch"),
        ({"forces__gravity__j": [1e-3]}, "takes the place of forces.gravity.j"),
        ({"forces__fields__399": {"degree": 2}}, "Earth has a field already"),
        ({"forces__fields__Earth__degree": 200}, "forces.fields.Earth: .* goes to degree 120"),
        ({"forces__fields__Earth__tides": "yes"}, "forces.fields.Earth.tides: must be true, false, or"),
        ({"forces__fields__Moom": {"degree": 2}}, "forces.fields: .* did you mean 'Moon'"),
        ({"forces__fields__Moon": {"degree": 2}, "forces__lunar_axes": "a.bpc"}, r"a\.bpc: No such file"),
        ({"forces__ephemeris": []}, "forces.ephemeris: must be the name of a file, or a list"),
        ({"forces__custom_bodies__Eros": EROS}, "forces.ephemeris is missing"),
        ({"forces__custom_bodies__Luna": EROS}, "Luna already means Moon"),
        ({"forces__custom_bodies": {"A": EROS, "B": EROS}}, "2000433 already means A"),
        ({"forces__bodies": ["Mars"], "forces__custom_bodies__M": EROS | {"naif_id": 499}}, "second time"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        dynamics(**changes)


def test_a_field_is_that_of_the_start_and_a_turn_of_its_axes_is_told(tmp_path):
    (tmp_path / "old.gfc").write_text(
        "gravity_constant 4.282837e13\nradius 3.3942e6\nmax_degree 2\nend_of_head\n"
        "gfct 2 0 -8.75e-4 0 20200101\ntrnd 2 0 1e-9 0\ngfc 2 1 0 0\ngfc 2 2 -8.43e-5 4.97e-5\n"
    )
    start = {
        "epoch": "2024-01-01 TT",
        "center": "Mars",
        "position_km": [4e3, 0, 0],
        "velocity_km_s": [0, 3.3, 0],
    }
    model = dynamics(initial=start, forces__fields={"Mars": {"degree": 2, "file": tmp_path / "old.gfc"}})
    assert np.asarray(model.force.c)[2, 0] == pytest.approx(-8.75e-4 + 4e-9, rel=0, abs=1e-16)
    assert ["axes of 1991" in note for note in model.notes] == [True]
