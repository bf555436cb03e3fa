import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from gltgjax import Attitude, History, Panel, Plate, PlatePressure, Spacecraft
from gltgjax.environment.bodies import LIGHT_SPEED
from gltgjax.forces.solar.attitude import PointingInputs
from tests.forces.skies import SUN, box, directions, rectangle, relative_errors, still, wing

PRESSURE = 1361 / LIGHT_SPEED / 1000  # km/s² for 1 m²/kg
COUNT = 120


def eccentric_states():
    """Half in sunlight and half in the penumbra, with every flight-path angle."""
    rng = np.random.default_rng(2)
    sunlit = directions(COUNT // 2, 3) * rng.uniform(7000, 40000, (COUNT // 2, 1))
    sunlit[:, 0] = np.abs(sunlit[:, 0])
    across = rng.uniform(6345, 6410, COUNT // 2) * np.exp(1j * rng.uniform(0, 7, COUNT // 2))
    dim = np.column_stack([np.full(COUNT // 2, -8000), across.real, across.imag])
    return np.hstack([np.vstack([sunlit, dim]), directions(COUNT, 4) * rng.uniform(2, 9, (COUNT, 1))])


def every_kind_of_plate():
    normals = directions(3, 5)
    aimed = History.of_normals(0.0, [-10, 20], normals[:2], axes=np.eye(3))
    turned = History.of_angles(0.0, [-10, 20], [0.3, 2.0], normals[2])
    tilted = Plate(area=4.0, normal=(0.3, 0.4, 1), specular=0.4, diffuse=0.1)
    return Spacecraft(
        [*box(), Plate(area=3.0, history=aimed, specular=0.5, diffuse=0.2)],
        [
            Panel(
                plates=[tilted, Plate(area=9.0, normal=(0, 0, 1), history=turned)], axis=(0.1, 1, 0.2), cp=1.2
            ),
            Panel(plates=[tilted], drive="sun_facing", axis=(1, 0, 0.3), cp=0.8),
        ],
        cp=0.9,
    )


@eqx.filter_jit
def both_ways(force, states):
    def one(x):
        def of_cp(cp, x):
            return eqx.tree_at(lambda force: force.spacecraft.cp, force, cp)(0.0, x)

        by_hand = force.cp_partials(0.0, x), force.partials(force.scene(0.0, 0.0), x)
        return by_hand, jax.jacfwd(of_cp, (0, 1))(force.spacecraft.cp, x)

    return jax.lax.map(one, states)


@pytest.fixture(scope="module")
def full_force():
    return PlatePressure(still(), every_kind_of_plate(), mass=500.0)


@pytest.mark.slow
def test_partials_on_eccentric_orbits(full_force):
    (cp, state), (cp_by_jax, state_by_jax) = both_ways(full_force, eccentric_states())
    errors = [relative_errors(state[..., part], state_by_jax[..., part]) for part in (np.s_[:3], np.s_[3:])]
    errors.append(relative_errors(cp, cp_by_jax))
    assert np.max(errors) < 1e-10


def test_radial_motion_rest_and_the_sun_on_a_hinge_are_finite(full_force):
    craft = eqx.tree_at(
        lambda force: force.spacecraft.axis, full_force, jnp.tile(jnp.array([0, 0, 1.0]), (3, 1))
    )
    states = [[7000, 0, 0, 0, 7, 0], [7000, 0, 0, 3, 0, 0], [0, 0, 7000, 0, 0, 1], [0, 7000, 0, 0, 0, 0]]
    results = both_ways(craft, np.resize(np.array(states, float), (COUNT, 6)))
    assert all(np.isfinite(result).all() for result in jax.tree.leaves(results))


@pytest.mark.slow
def test_partials_with_self_shadowing():
    roof = Plate(vertices=rectangle((0.2, 0.9), (0.1, 0.7), 0.0), specular=0.2)
    floor = Plate(vertices=rectangle((-1, 1), (-1, 1), 0.0), diffuse=0.5)
    craft = Spacecraft([floor], [Panel(plates=[roof], hinge=(0, 0, 0.5))])
    force = PlatePressure(still(), craft, mass=10.0, shadows=())

    @eqx.filter_jit
    def differences(force, states):
        def one(x):
            scene = force.scene(0.0, 0.0)
            return force.acceleration(scene, x), force.partials(scene, x)

        return jax.lax.map(one, states)

    x, step = np.array([-5000.0, 3000, 2000, 1, 6, -3]), np.diag([0.1] * 3 + [1e-4] * 3)
    pushes, partials = differences(force, np.vstack([x, x + step, x - step]))
    central = (pushes[1:7] - pushes[7:]) / (2 * step.diagonal()[:, None])
    assert relative_errors(partials[0].T, central).max() < 1e-6
    plain = eqx.tree_at(lambda force: force.spacecraft.hinge, force, 100 * craft.hinge)
    assert relative_errors(differences(plain, np.tile(x, (13, 1)))[1][:1], partials[:1]) > 0.01


def _yaw(t, x, to_sun):
    c, s = (
        jnp.cos(t + x[0] / 9000 + x[4] + to_sun[1] / 5000),
        jnp.sin(t + x[0] / 9000 + x[4] + to_sun[1] / 5000),
    )
    return jnp.array([[c, s, 0], [-s, c, 0], [0, 0, 1]])


def test_each_attitude_points_as_it_says_and_knows_its_derivative():
    x, down, forward = np.array([7000.0, 2000, -900, 3, 5, 4]), np.array([0.6, 0.8, 0]), np.array([0, 0.5, 1])
    turn = Rotation.from_rotvec([0.3, -1, 0.5]).as_matrix()
    attitudes = [
        Attitude.nadir(down=down, forward=forward),
        Attitude.sun_pointing(sunward=down, up=forward, pole=(0, 0, 1)),
        Attitude.inertial(turn.round(4)),
        Attitude.of(_yaw),
    ]

    @eqx.filter_jit
    def evaluate(attitudes, x):
        def matrices(x):
            return jnp.stack([attitude.matrix(PointingInputs(1.0, x, SUN - x[:3])) for attitude in attitudes])

        slopes = [attitude.derivative(PointingInputs(1.0, x, SUN - x[:3])) for attitude in attitudes]
        return matrices(x), jnp.stack(slopes), jax.jacfwd(matrices)(x)

    matrices, by_hand, by_jax = map(np.asarray, evaluate(attitudes, x))
    np.testing.assert_allclose(
        matrices @ matrices.transpose(0, 2, 1), [np.eye(3)] * 4, rtol=1e-13, atol=1e-15
    )
    np.testing.assert_allclose(np.linalg.det(matrices), 1)
    for matrix, first, second in ((matrices[0], -x[:3], x[3:]), (matrices[1], SUN - x[:3], [0, 0, 1])):
        np.testing.assert_allclose(matrix @ first / np.linalg.norm(first), down, rtol=1e-13, atol=1e-15)
        normal, wanted = matrix @ np.cross(first, second), np.cross(down, forward)
        np.testing.assert_allclose(
            normal / np.linalg.norm(normal), wanted / np.linalg.norm(wanted), rtol=0, atol=1e-14
        )
    np.testing.assert_allclose(matrices[2], turn, atol=1e-4)
    assert relative_errors(by_hand[[0, 1, 3]], by_jax[[0, 1, 3]]).max() < 1e-10
    assert not by_hand[2].any()


def push(plates, panels=()):
    """The force over the pressure, with the Sun along +x and the body in inertial axes."""
    craft = Spacecraft(plates, panels, attitude=Attitude.inertial())
    return np.asarray(_push(PlatePressure(still(), craft, mass=1.0, shadows=()))) / PRESSURE


@eqx.filter_jit
def _push(force):
    return force(0.0, jnp.zeros(6))


@pytest.mark.parametrize("degrees", [0, 30, 75, 120])
def test_a_mirror_a_black_plate_and_a_white_one(degrees):
    normal = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), 0])
    beam, light = 2 * max(normal[0], 0), np.array([-1, 0, 0])
    mirrored = light - 2 * (light @ normal) * normal
    leaving = {(1, 0): mirrored, (0, 0): np.zeros(3), (0, 1): 2 / 3 * normal}  # the mean momentum that leaves
    for (specular, diffuse), out in leaving.items():
        found = push([Plate(area=2.0, normal=normal, specular=specular, diffuse=diffuse)])
        np.testing.assert_allclose(found, beam * (light - out), rtol=1e-13, atol=1e-14)


def test_many_facets_approach_a_sphere():
    k = np.arange(400) + 0.5
    z, around = 1 - 2 * k / len(k), np.exp(1j * k * np.pi * (3 - 5**0.5))
    normals = np.column_stack([np.sqrt(1 - z * z) * around.real, np.sqrt(1 - z * z) * around.imag, z])
    found = push([Plate(area=4 * np.pi / len(k), normal=n, specular=0.3, diffuse=0.45) for n in normals])
    np.testing.assert_allclose(found / np.pi, [-(1 + 4 * 0.45 / 9), 0, 0], atol=5e-4)


@pytest.mark.parametrize("degrees", [23.44, 80, 90])
def test_a_one_axis_panel_loses_the_cosine_of_the_suns_angle(degrees):
    beta = np.radians(degrees)
    panel = Panel(plates=[Plate(area=1.0, normal=(0, 0, 1))], axis=(np.sin(beta), np.cos(beta), 0))
    np.testing.assert_allclose(push([], [panel]), [-np.cos(beta), 0, 0], rtol=0, atol=1e-14)


def test_only_distinct_planes_that_can_turn_edge_on_are_watched():
    craft = Spacecraft(box(), [wing(), wing(drive="sun_facing")])
    force = PlatePressure(still(), craft, mass=1.0)
    count = jax.eval_shape(lambda: force.switches(force.scene(0.0, 0.0), jnp.ones(6))).shape
    assert count == (2 + 3,)


def test_outside_a_history_the_force_is_nan_and_the_check_says_why(full_force):
    outside = eqx.filter_jit(
        lambda force: (force.scene(0.0, 20.1).t, force.spacecraft.histories[0].rotation(-10.1))
    )
    assert all(np.isnan(value).all() for value in outside(full_force))
    full_force.spacecraft.check_span(20.0, -10.0)
    with pytest.raises(ValueError, match=r"plate '7': its history covers 2000-01-01T11:59:50.* 5 s outside"):
        full_force.spacecraft.check_span(0.0, 25.0)


def test_a_spacecraft_can_be_built_from_traced_numbers():
    def along_x(area, tilt):
        craft = Spacecraft([Plate(area=area, normal=(1.0, tilt, 0.0))], attitude=Attitude.inertial())
        return PlatePressure(ephemeris, craft, mass=1.0, shadows=())(0.0, jnp.zeros(6))[0] / PRESSURE

    ephemeris = still()
    slopes = eqx.filter_jit(jax.grad(along_x, (0, 1)))(jnp.array(2.0), jnp.array(0.75))
    np.testing.assert_allclose(slopes, [-0.8, 2 * 0.75 * 0.8**3])
