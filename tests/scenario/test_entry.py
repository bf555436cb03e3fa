"""Landers: aim points before an entry, its B-plane, and the errors of its angle, time and place."""

import numpy as np
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import gltgjax as gj
from gltgjax.formats.results.chunks import chunk_path, encode, list_chunks, read_chunk
from tests.scenario.scenarios import APPROACH, changed

MARS, ALTITUDE, SAMPLES = gj.body("Mars"), 125.0, 2000
AIM = {"b_dot_t_km": -6900, "b_dot_r_km": -1000}
LANDER = changed(
    APPROACH,
    forces=None,
    maneuvers=[{"name": "wide", "at_hours": 2, "aim": AIM}, {"name": "last", "at_hours": 24}],
    target={"altitude_km": ALTITUDE, "gamma_deg": -14},
    knowledge={"position_sigma_km": 5, "velocity_sigma_mm_s": 50},
    dispersion__samples=SAMPLES,
)
LANDER["maneuvers"][0]["knowledge"] = {"position_sigma_km": 150, "velocity_sigma_mm_s": 50}


@pytest.fixture(scope="module")
def landed(tmp_path_factory):
    result = gj.run(LANDER, out=tmp_path_factory.mktemp("lander"))
    table = pq.read_table(result.folder / "samples")
    return result, {name: table[name].to_numpy() for name in table.column_names}


def states(columns, suffix):
    keys = [f"{axis}{suffix}_km" for axis in "xyz"] + [f"v{axis}{suffix}_km_s" for axis in "xyz"]
    return np.array([columns[key] for key in keys])


def after_the_first_burn(columns):
    """Every sample's state by SciPy, all in one system."""

    def rates(_, x):
        r, v = x.reshape(2, 3, -1)
        return np.ravel([v, -MARS.mu * r / np.linalg.norm(r, axis=0) ** 3])

    x = solve_ivp(rates, (0, 7200), states(columns, "0").ravel(), "DOP853", rtol=1e-12).y[:, -1]
    r, v = x.reshape(2, 3, -1)
    return r, v + [columns[f"dv1_{axis}_km_s"] for axis in "xyz"]


def test_a_count_of_impacts_confirms_the_probability_after_a_biased_burn(landed):
    result, columns = landed
    r, v = after_the_first_burn(columns)
    h = np.cross(r, v, axis=0)
    e = np.linalg.norm(np.cross(v, h, axis=0) / MARS.mu - r / np.linalg.norm(r, axis=0), axis=0)
    share = np.mean(np.sum(h**2, axis=0) / MARS.mu / (1 + e) < MARS.radius)
    assert result.summary["monte_carlo"]["failed"] == 0 and 0.02 < share < 0.5
    for method in ("monte_carlo", "linear"):
        wide, last = (burn["b_plane"] for burn in result.summary[method]["maneuvers"])
        assert_allclose(wide["impact_probability"], share, atol=3 * np.sqrt(share / SAMPLES))
        assert_allclose([wide[key] for key in AIM], list(AIM.values()), atol=15)
        assert last["semi_minor_km"] < wide["semi_minor_km"] / 5  # the angle around the planet is free


def test_the_sigmas_of_an_entry_are_those_of_its_samples_and_of_linear_covariance(landed):
    result, columns = landed
    r, v = states(columns, "_end").reshape(2, 3, -1)
    speed, sampled = np.linalg.norm(v, axis=0), result.summary["monte_carlo"]["entry"]
    gamma = np.arcsin(np.sum(r * v, axis=0) / np.linalg.norm(r, axis=0) / speed)
    own = {"gamma_rad": gamma, "time_s": columns["end_s"], "speed_km_s": speed}
    assert_allclose([sampled["sigma"][key] for key in own], np.std(list(own.values()), axis=1, ddof=1))

    t0 = result.summary["inputs"]["epoch_tdb_s"]
    axes = gj.Orientation.load("Mars", t0, t0 + 3e5)
    fixed = np.array([axes.matrix(t0 + t) @ own for t, own in zip(columns["end_s"][:400], r.T, strict=False)])
    widths = np.sqrt(np.linalg.eigvalsh(np.cov(fixed.T)))[:0:-1]
    linear = result.summary["linear"]["entry"]
    for found in (sampled, linear):
        assert_allclose(
            [found["footprint"][f"semi_{axis}_km"] for axis in ("major", "minor")], widths, rtol=0.1
        )
    assert_allclose(list(linear["sigma"].values()), list(sampled["sigma"].values()), rtol=0.1)


def test_the_report_has_the_corridor_and_no_periapsis_underground(landed):
    result, _ = landed
    assert "Entry angle" in repr(result) and "Periapsis height" not in repr(result)
    assert 'alt="Plot: Entry"' in (result.folder / "report.html").read_text()


def test_a_folder_whose_samples_have_no_b_plane_is_extended(tmp_path):
    """Release 0.2.0 stored none for an entry."""
    gj.run(LANDER, samples=100, out=tmp_path)
    for chunk in list_chunks(folder := tmp_path / "samples"):
        kept = {
            key: own
            for key, own in read_chunk(folder, chunk).items()
            if not key.startswith(("after", "sample"))
        }
        chunk_path(folder, chunk).write_bytes(encode(chunk.start, kept)[1])
    sampled = gj.run(LANDER, samples=250, out=tmp_path).summary["monte_carlo"]
    assert (sampled["samples"], sampled["maneuvers"][0]["b_plane"]["samples"]) == (250, 150)


def test_a_burn_before_an_aimed_one_needs_an_aim_too():
    with pytest.raises(ValueError, match="each earlier maneuver needs one too"):
        gj.run(changed(LANDER, maneuvers=[{"at_hours": 1}, *LANDER["maneuvers"]]))


@pytest.mark.slow
def test_the_example_misses_mars_until_its_third_burn():
    summary = gj.run("mars-lander", samples=1000).summary
    chances = [burn["b_plane"]["impact_probability"] for burn in summary["monte_carlo"]["maneuvers"]]
    assert summary["monte_carlo"]["failed"] == 0 and not summary["warnings"]
    assert max(chances[:2]) < 0.01 < 0.5 < min(chances[2:])
