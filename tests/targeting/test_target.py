import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gltgjax import Maneuver, Problem, Target, ZonalGravity, elements
from gltgjax.goals import quantities
from gltgjax.goals.formulation import B_PLANE_GOALS
from gltgjax.goals.kinds import Group
from gltgjax.goals.place import TargetBody

MU, RADIUS = 398600.4418, 6378.137
UNITS = np.repeat([7000.0, 7.0], 3)
angle = st.floats(-3.1, 3.1)


def state(a, e, i, node, argp, anomaly=0.9):
    return np.asarray(elements.from_classical([a * (1 - e**2), e, i, node, argp, anomaly], MU))


def goal_functions(x):
    body = TargetBody(MU, jnp.array([0.3, -0.2, 0.9]), RADIUS, 1 / 298, jnp.array([0.6, 0.0, 0.8]))
    return {name: q for group in Group for name, q in quantities.measure(group, 0.0, x, body).items()}


@jax.jit
def with_autodiff(x):
    return goal_functions(x), jax.jacfwd(lambda x: {name: q.value for name, q in goal_functions(x).items()})(
        x
    )


@given(st.floats(0.02, 0.9) | st.floats(1.1, 4), st.floats(0.05, 3.05), angle, angle, st.floats(-1.5, 1.5))
def test_every_row_of_h_matches_jacfwd(e, i, node, argp, anomaly):
    found, expected = with_autodiff(state(7000 / (1 - e), e, i, node, argp, anomaly))
    assert found.keys() == quantities.KINDS.keys()
    for name in found.keys() - set(B_PLANE_GOALS if e < 1 else ()):
        slope = np.asarray(expected[name]) * UNITS
        np.testing.assert_allclose(
            found[name].slope * UNITS, slope, rtol=0, atol=1e-10 * np.abs(slope).max(), err_msg=name
        )


@given(st.floats(0.02, 0.9) | st.floats(1.1, 4), st.floats(0.05, 3.05), angle, angle)
def test_values_are_the_elements_that_made_the_state(e, i, node, argp):
    a = 7000 / (1 - e)
    found = with_autodiff(state(a, e, i, node, argp))[0]
    expected = {"a": a, "e": e, "i": i, "node": node, "argp": argp, "periapsis_radius": 7000}
    expected["true_anomaly"] = 0.9
    expected["e_local"] = e * np.array([np.cos(0.9), np.sin(0.9)])
    if e < 1:
        expected |= {"apoapsis_altitude": a * (1 + e) - RADIUS, "period": 2 * np.pi * np.sqrt(a**3 / MU)}
    if e > 1:
        far = state(a, e, i, node, argp, np.arccos(-1 / e) - 1e-11)[3:]
        expected["asymptote"] = far * np.linalg.norm(far)
    for name, value in expected.items():
        np.testing.assert_allclose(found[name].value, value, rtol=1e-9, atol=1e-8, err_msg=name)


def test_rows_are_finite_on_a_circular_equatorial_orbit():
    found = with_autodiff(np.array([MU / 64, 0, 0, 0, 8.0, 0]))[0]
    for name in found.keys() - set(B_PLANE_GOALS):
        assert np.isfinite(found[name].value).all() and np.isfinite(found[name].slope).all(), name


@pytest.mark.parametrize(
    ("orbit", "names", "rank"),
    [
        ((9000, 0.2, 0.5), "a", 1),
        ((9000, 0.2, 0.5), "e i", 2),
        ((9000, 0.2, 0.5), "a node argp", 3),
        ((9000, 0.2, 0.5), "a e i node argp", 5),
        ((-9000, 2.0, 2.5), "e i node argp", 4),
        ((9000, 0.2, 0.5), "a e i node argp true_anomaly", 6),
        ((9000, 0.0, 0.5), "a e i", 4),
        ((9000, 0.0, 0.0), "a e i node argp", 5),
        ((9000, 0.2, 0.0), "a i argp node", 4),
        ((9000, 0.2, np.pi), "e i argp node", 4),
        ((9000, 0.2, np.pi), "i argp node", 3),
        ((9000, 0.0, 0.0), "h h_z c3", 5),
        ((9000, 1e-3, 1e-3), "h h_z c3", 3),
    ],
)
def test_any_subset_of_the_elements_is_well_posed(orbit, names, rank):
    a, e, i = orbit
    # With periapsis at 270° the memo's row e_z would lose rank.
    goals = {"a": a, "e": e, "i": i, "node": 0.7, "argp": 1.5 * np.pi, "h": np.sqrt(MU * a * (1 - e**2))}
    goals |= {"h_z": goals["h"] * np.cos(i), "c3": -MU / a, "true_anomaly": 0.9}
    target = Target(MU, **{name: goals[name] for name in names.split()})
    x = state(a, e, i, 0.7, 1.5 * np.pi)
    assert np.abs(target.miss(0.0, x)).max() < 1e-3
    scaled = np.asarray(target.jacobian(0.0, x)) * UNITS / np.asarray(target.scales)[:, None]
    singular = np.append(np.linalg.svd(scaled, compute_uv=False), 0.0)
    assert singular[rank - 1] > 0.05 and singular[rank] < 1e-9


def test_miss_wraps_angles_and_follows_tolerances_and_replaced_goals():
    def height(t, x):
        return x[2] - t

    target = Target(
        MU, node=-3.14, a=9000.0, functions={"height": height}, tolerances={"node": 0.01, "height": 2.0}
    )
    assert [tuple(row) for row in target.rows] == [("node", "rad"), ("c3", "km²/s²"), ("height", "")]
    x = state(9500, 0.1, 0.5, 3.14, 0.0)

    @jax.jit
    def look(target, a):
        return (
            target.replace(a=a).miss(5.0, x),
            target.values(5.0, x),
            target.jacobian(5.0, x),
            target.achieved(5.0, x),
        )

    miss, values, slopes, achieved = look(target, 9500.0)
    np.testing.assert_allclose(miss, [(6.28 - 2 * np.pi) / 0.01, 0, (x[2] - 5) / 2], atol=1e-6)
    np.testing.assert_allclose(values, [3.14, -MU / 9500, x[2] - 5])
    np.testing.assert_array_equal(slopes[2], np.eye(6)[2])
    np.testing.assert_allclose([achieved["a"], achieved["node"]], [9500, 3.14])


@pytest.mark.parametrize(
    ("goals", "ending"),
    [
        ({"c3": -30}, "burn"),
        ({"periapsis_radius": 7000}, "burn"),
        ({"periapsis_radius": 2000, "body": "moon"}, "periapsis"),
        ({"periapsis_altitude": 100, "e": 0.1, "body": "moon"}, "burn"),
        ({"b_dot_t": 1e4, "b_dot_r": 0}, "periapsis"),
        ({"b_dot_t": 1e4, "periapsis_time": 100}, "fixed"),
        ({"altitude": 120, "radius": RADIUS}, "entry"),
        ({"altitude": 120, "gamma": 0.1, "radius": RADIUS, "at": 50}, "fixed"),
    ],
)
def test_where_the_goals_apply(goals, ending):
    assert Target(MU, **goals).ending == ending


@pytest.mark.parametrize(
    ("goals", "words"),
    [
        ({}, "at least one goal"),
        ({"c_3": 1}, "did you mean 'c3'"),
        ({"r": -1}, "r must be positive"),
        ({"h_vec": [1, 2]}, "h_vec must have shape"),
        ({"c3": np.nan}, "c3 must be finite"),
        ({"i": 28.5}, "i must be from 0 to π"),
        ({"altitude": 100}, "radius"),
        ({"periapsis_time": 100, "after": 0}, "needs the radius of the body"),
        ({"altitude": 100, "radius": RADIUS, "flattening": 298.257}, "flattening must be from 0 to 1"),
        ({"c3": 1, "tolerances": {"h": 1}}, "'h' is not among the tolerances"),
        ({"b_dot_t": 1, "pole": (0, 0, 0)}, "pole"),
        ({"a": 8000, "c3": -30}, "a = .* and c3 = .* contradictory"),
        ({"h": 5e4, "h_z": 6e4}, "h = .* and h_z = .* contradictory"),
        ({"h_vec": [0, 0, 5e4], "e_vec": [0, 0.1, 0.1]}, "e_vec = .* and h_vec = .* perpendicular"),
        ({"h_vec": [0, 0, 5e4], "i": 0.3}, "h_vec = .* and i = .* contradictory"),
        ({"r": 7000, "v": 7.5, "c3": -20}, "c3 = .* and r = .* and v = .* contradictory"),
        ({"h": 9e4, "c3": -50}, "c3 = .* and h = .* circle"),
        ({"a": 8000, "e": 1.2}, "a = .* and e = .* contradictory"),
        ({"a": 8000, "e": 0.1, "r": 9000}, "apoapsis"),
        ({"e": 0, "true_anomaly": 1}, "a circle has no true anomaly"),
        ({"e": 2, "true_anomaly": 3}, "beyond the asymptote"),
        ({"e": 0.1, "true_anomaly": 1, "gamma": -0.1}, "give gamma as both"),
        ({"c3": -5, "rla": 1, "dla": 0}, "c3 = .* and rla = .* hyperbola"),
        ({"b_dot_t": 1e4, "b_dot_r": 0, "b_angle": 1}, "b_angle = .* contradictory"),
        ({"altitude": 120, "gamma": 0.02, "radius": RADIUS}, "altitude and gamma"),
    ],
)
def test_bad_goals_are_refused_by_name(goals, words):
    with pytest.raises(ValueError, match=words):
        Target(MU, **goals)


@given(
    st.just(0.0) | st.floats(0.01, 0.9) | st.floats(1.1, 4),
    st.just(0.0) | st.floats(0.01, 3.1),
    angle,
    st.data(),
)
def test_goals_taken_from_one_orbit_are_never_contradictory(e, i, argp, data):
    found = with_autodiff(state(7000 / (1 - e), e, i, 0.7, argp))[0]
    names = ["r_vec", "v_vec", "r", "v", "gamma", "h_vec", "h", "h_z", "e_vec", "e_z", "c3", "a", "e", "i"]
    names += ["node", "argp", "periapsis_radius"] + ["rla", "dla", "b_dot_t", "b_dot_r", "b_angle"] * (e > 1)
    names += ["true_anomaly"] * (e > 0)
    chosen = data.draw(st.sets(st.sampled_from(names), min_size=1))
    assert Target(MU, **{name: np.asarray(found[name].value) for name in chosen}).goals.keys() == chosen


@pytest.mark.parametrize(
    ("maneuvers", "words"),
    [
        (list, "at least one"),
        (lambda: [Maneuver()], "either `at` or `window`"),
        (lambda: [Maneuver(window=(50, 10))], "out of order"),
        (lambda: [Maneuver(np.inf)], "finite"),
        (lambda: [Maneuver(10, magnitude=-1)], "magnitude"),
        (lambda: [Maneuver(10, magnitude=1, cleanup=True)], "cleanup"),
        (lambda: [Maneuver(-5)], "maneuver 1 .* before the start"),
        (lambda: [Maneuver(10), Maneuver(500)], "maneuver 2 .* after the target's time"),
        (lambda: [Maneuver(50), Maneuver(window=(0, 60)), Maneuver(40)], "maneuver 3, .* maneuver 1"),
    ],
)
def test_bad_maneuvers_are_refused_by_name(maneuvers, words):
    with pytest.raises(ValueError, match=words):
        Problem(ZonalGravity(MU, RADIUS), UNITS, 0.0, maneuvers(), Target(MU, at=100, r=7000))


def test_a_target_may_follow_a_maneuver_that_numpy_numbers():
    target = Target(MU, a=8000, after=np.int64(0))
    assert Problem(ZonalGravity(MU, RADIUS), UNITS, 0.0, [Maneuver(0)], target).afters == [0]
