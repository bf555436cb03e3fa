"""Starts by elements and by TLE, errors of elements, and burns in VNB."""

import numpy as np
import pytest
import spiceypy
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gltgjax as gj
from gltgjax.scenario.analysis import prepare
from gltgjax.scenario.inputs import inputs_of

MU, RADIUS = 398600.435507, 6378.137
GTO = {"periapsis_altitude_km": 250, "apoapsis_altitude_km": 35786, "i_deg": 6, "argp_deg": 178}
# The worked example of Vallado, Crawford, Hujsak and Kelso, "Revisiting Spacetrack Report #3", appendix C.
TLE = [
    "1 00005U 58002B   00179.78495062  .00000023  00000-0  28098-4 0  4753",
    "2 00005  34.2682 348.7242 1859667 331.7664  19.3264 10.82419157413667",
]


def coast(dispersion=None, **initial):
    errors = {"dispersion": {"elements": dispersion}} if dispersion else {}
    return prepare({"duration_s": 1, "initial": initial} | errors)


def measured(x):
    """The apsis heights, a, e, i, node and argument of periapsis of states, from their invariants."""
    r, v = x[..., :3], x[..., 3:]
    h, size = np.cross(r, v), lambda a: np.linalg.norm(a, axis=-1)
    e, a = np.cross(v, h) / MU - r / size(r)[..., None], 1 / (2 / size(r) - size(v) ** 2 / MU)
    node = np.cross([0, 0, 1], h)
    argp = np.arctan2(np.sum(np.cross(node, e) * h, -1) / size(h), np.sum(node * e, -1))
    angles = np.arccos(h[..., 2] / size(h)), np.arctan2(node[..., 1], node[..., 0]), argp
    return np.array([a * (1 - size(e)) - RADIUS, a * (1 + size(e)) - RADIUS, a, size(e), *angles])


@given(st.floats(100, 5e3), st.floats(10, 4e4), st.permutations(range(4)), st.integers(0, 2**31))
def test_any_two_sizes_give_the_orbit(low, rise, order, seed):
    a = RADIUS + low + rise / 2
    sizes = [low, low + rise, a, rise / (2 * a)]
    angles = np.random.default_rng(seed).uniform(0.1, 3, 4).tolist()
    names = ["periapsis_altitude_km", "apoapsis_altitude_km", "a_km", "e"]
    elements = {names[k]: sizes[k] for k in order[:2]}
    elements |= dict(zip(["i_rad", "node_rad", "argp_rad", "true_anomaly_rad"], angles, strict=True))
    x = coast(elements=elements).start.state
    assert_allclose(measured(x), [*sizes, *angles[:3]], rtol=1e-8)
    assert_allclose(np.linalg.norm(x[:3]), a * (1 - sizes[3] ** 2) / (1 + sizes[3] * np.cos(angles[3])))


def test_elements_are_about_the_scenarios_own_centre():
    x = coast(center="Mars", elements={"periapsis_altitude_km": 300, "e": 2}).start.state
    mars = prepare({"duration_s": 1, "initial": {"center": "Mars", "elements": GTO}}).dynamics.bodies["Mars"]
    assert_allclose(x, [mars.radius + 300, 0, 0, 0, np.sqrt(3 * mars.mu / (mars.radius + 300)), 0])


def test_elements_and_their_errors_may_be_against_the_equator():
    """An equatorial orbit turns about the IAU's pole of Mars, and an error of its node moves it along."""
    elements = {"a_km": 5000, "e": 0, "frame": "equator"}
    flight = coast({"node_sigma_deg": 1}, center="Mars", epoch="2030-01-01", elements=elements)
    x, error = flight.start.state, np.asarray(flight.errors.start.root)[:3]
    pole = np.cross(x[:3], x[3:]) / np.linalg.norm(np.cross(x[:3], x[3:]))
    angles = np.degrees([np.arctan2(pole[1], pole[0]) % (2 * np.pi), np.arcsin(pole[2])])
    assert_allclose(angles, [317.681 - 0.106 * 0.3, 52.887 - 0.061 * 0.3], atol=0.01)
    along = x[3:] / np.linalg.norm(x[3:])
    assert_allclose([np.linalg.norm(along @ error), np.linalg.norm(error)], 5000 * np.radians(1))


@pytest.mark.parametrize("e", [0.0, 0.74, 0.999, 1.001, 3.0])
@pytest.mark.parametrize("degrees", [0, 1e-3, 30, 180, -250, 1000])
def test_a_mean_anomaly_gives_the_state_of_spice(e, degrees):
    angles = {"i_deg": 63.4, "node_deg": 10, "argp_deg": 270, "mean_anomaly_deg": degrees}
    analysis = coast(elements={"periapsis_altitude_km": 500, "e": e} | angles)
    right = spiceypy.conics([RADIUS + 500, e, *np.radians(list(angles.values())), 0, MU], 0)
    for ours, theirs in zip(analysis.start.state.reshape(2, 3), right.reshape(2, 3), strict=True):
        assert np.linalg.norm(ours - theirs) < 1e-10 * np.linalg.norm(theirs)
    assert "true_anomaly_rad" not in inputs_of(analysis)["elements"]


def test_a_tle_gives_the_published_state():
    own = coast(tle=["0 VANGUARD 1", *(f" {line}\r" for line in TLE)]).start
    assert (own.utc(0.0), own.object_name, own.notes) == ("2000-06-27T18:50:19.734", "VANGUARD 1", ())
    x = coast(tle=TLE, epoch_tdb_s=own.epoch + 3 * 86400).start.state
    assert_allclose(x[:3], [-9059.9413786, 4659.6972000, 813.9588875], rtol=0, atol=2e-3)
    assert_allclose(x[3:], [-2.233348094, -4.110136162, -3.157394074], rtol=0, atol=2e-6)
    assert "34 days from" in coast(tle=TLE, epoch="2000-08-01").notes[0]


@pytest.mark.parametrize(
    ("initial", "message"),
    [
        ({"tle": [TLE[0], TLE[1].replace("34.2682", "34.2683")]}, "line 2 ends in the checksum 7.*give 8"),
        ({"elements": GTO | {"frame": "equator"}}, "frame needs the axes of Earth.*a date"),
        ({"tle": TLE[::-1]}, "line 1 must begin with 1"),
        ({"tle": [" ".join(TLE[0].split()), TLE[1]]}, "69 characters, but has 63; keep all its spaces"),
        ({"tle": [TLE[0], TLE[1].replace("00005", "00014")]}, "two objects"),
        ({"tle": [TLE[0], TLE[1].replace("34.2682", "34,2682")]}, "not a possible number"),
        ({"tle": TLE, "center": "Mars"}, "about the Earth"),
        ({"tle": TLE, "elements": GTO}, "only one of elements and tle"),
        ({"elements": {"a_km": 7000}}, "two of a_km"),
        ({"elements": {"a_km": 7000, "e": 1.5}}, "negative a_km"),
        ({"elements": {"apoapsis_altitude_km": 7000, "e": 1.5}}, "no apoapsis"),
        ({"elements": GTO | {"apoapsis_altitude_km": 100}}, "above the apoapsis"),
        ({"elements": {"a_km": -7000, "e": 2, "true_anomaly_deg": 130}}, "within 120 degrees"),
        ({"elements": GTO | {"true_anomaly_deg": 0, "mean_anomaly_deg": 1}}, "only one of the true anomaly"),
        ({"elements": {"periapsis_altitude_km": 1, "e": 1, "mean_anomaly_deg": 1}}, "parabola has no mean"),
        ({"elements": GTO | {"eccentric_anomaly_deg": 1}}, "the keys here are"),
        ({"elements": GTO | {"i_deg": 190}}, "at most 180"),
        ({"elements": GTO, "center": "emb", "epoch": "2030-01-01"}, "no mass"),
    ],
)
def test_a_bad_start_is_named(initial, message):
    with pytest.raises(ValueError, match=f"initial.*{message}"):
        coast(**initial)


@pytest.mark.parametrize(
    ("sizes", "rows"),
    [
        ({"a_sigma_km": 40, "e_sigma": 4.5e-4}, [2, 3]),
        ({"periapsis_altitude_sigma_km": 1.3, "apoapsis_altitude_sigma_km": 80}, [0, 1]),
    ],
)
def test_errors_of_elements_come_back_from_the_dispersed_states(sizes, rows):
    correlation = np.eye(6)
    correlation[3, 4] = correlation[4, 3] = -0.9
    angles = {"i_sigma_rad": 3e-4, "node_sigma_rad": 2e-3, "argp_sigma_rad": 3e-3}
    x0 = coast(elements=GTO | {"true_anomaly_deg": 40}).start.state
    state = {"position_km": x0[:3].tolist(), "velocity_km_s": x0[3:].tolist()}
    errors = coast(sizes | angles | {"correlation": correlation.tolist()}, **state).errors
    steps = 1e-3 * np.asarray(errors.start.root).T
    columns = (measured(x0 + steps) - measured(x0 - steps))[[*rows, 4, 5, 6]] / 2e-3
    whitened = columns / np.array([*sizes.values(), *angles.values()])[:, None]
    assert_allclose(whitened @ whitened.T, correlation[:5, :5], atol=1e-5)


def test_a_hohmann_transfer_is_along_the_velocity():
    transfer = {
        "initial": {"elements": {"a_km": 7000, "e": 0, "i_deg": 30, "node_deg": 50}},
        "maneuvers": [{"at_s": 100}, {"window_s": [2000, 5000]}],
        "target": {"a_km": 9000, "e": 0},
    }
    result = gj.run(transfer)
    speeds = np.sqrt(MU / np.array([7000, 9000])) * np.abs(np.sqrt(np.array([9000, 7000]) / 8000) - 1)
    for burn, speed in zip(result.summary["maneuvers"], speeds, strict=True):
        assert_allclose(burn["dv_vnb_km_s"], [speed, 0, 0], atol=1e-6)
        assert burn["vnb_body"] == "Earth"
    assert "In VNB" in repr(result)
