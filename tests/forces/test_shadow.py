import equinox as eqx
import jax
import numpy as np
import pytest

from gltgjax import CannonballPressure
from gltgjax.environment.bodies import AU, BODIES
from tests.forces.skies import SUN, relative_errors, still

EARTH, MOON, SUN_RADIUS = (BODIES[name].radius for name in ("Earth", "Moon", "Sun"))
COUNT = 200


def ball(ephemeris, **options):
    return CannonballPressure(ephemeris, **{"mass": 100.0, "area": 2.0, "cr": 1.3} | options)


@eqx.filter_jit
def _survey(force, states):
    scene = force.scene(0.0, 0.0)

    def one(x):
        by_jax = jax.jacfwd(force.acceleration, 1)(scene, x)
        return force.light.fraction(scene, x[:3]), force.switches(scene, x), force.partials(scene, x), by_jax

    return jax.lax.map(one, states)


def survey(force, points):
    states = np.pad(np.resize(points, (COUNT, 3)), ((0, 0), (0, 3)))
    return [np.asarray(result)[: len(points)] for result in _survey(force, states)]


def earth_and(moon):
    return ball(still(Earth=np.zeros(3), Sun=SUN, Moon=moon), shadows=["Earth", "Moon"])


def share_of_rays(r, spheres):
    """Rays to an even spiral of points on the Sun's disc, tested against each sphere."""
    k = np.arange(100_000) + 0.5
    spiral = np.sqrt(k / len(k)) * np.exp(1j * k * np.pi * (3 - 5**0.5))
    rays = SUN - r + SUN_RADIUS * np.column_stack([0 * k, spiral.real, spiral.imag])
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    misses = [np.linalg.norm(np.cross(rays, center - r), axis=1) > radius for center, radius in spheres]
    return np.all(misses, axis=0).mean()


def test_one_shadow_from_umbra_to_sunlight():
    far = [(-2e6, y, 0) for y in (0, 1000, 5000, 12000)]  # beyond the tip of the umbra
    points = np.array([*((-42000, y, 0) for y in (0, 6100, 6250, 6400, 6550, 7000)), *far], float)
    fraction, switches, _, _ = survey(ball(still()), points)
    wanted = np.array([share_of_rays(r, [(np.zeros(3), EARTH)]) for r in points])
    np.testing.assert_allclose(fraction, wanted, atol=2e-4)
    assert fraction[0] == fraction[1] == 0 and fraction[5] == 1
    assert list(switches[:, 0] < 0) == list(wanted < 1)
    assert list(np.flatnonzero(switches[:, 1] < 0)) == [0, 1, 6, 7]


@pytest.mark.parametrize("moon", [(3e5, 0, 0), (3e5, 7500, 1500), (-3e5, -4000, 3000), (1e5, 0, -9500)])
def test_overlapping_bodies_hide_no_part_of_the_sun_twice(moon):
    points = np.array([(-2e6, 0, 0), (-2e6, 3000, -2000), (-1.2e6, 4000, 3000), (-1.6e6, -2500, 500)])
    wanted = [share_of_rays(r, [(np.zeros(3), EARTH), (np.array(moon), MOON)]) for r in points]
    np.testing.assert_allclose(survey(earth_and(moon), points)[0], wanted, atol=2e-4)


def test_a_body_beyond_the_sun_casts_no_shadow():
    fraction, switches, _, _ = survey(ball(still()), [(2 * AU, 0, 0)])
    assert fraction == 1 and (switches > 0).all()


@pytest.mark.parametrize(
    ("force", "behind", "aside"),
    [
        (lambda: ball(still()), 3000, (6366, 6390)),
        (lambda: ball(still()), 42000, (6190, 6570)),
        (lambda: ball(still()), 2e6, (0, 17000)),
        (lambda: earth_and((3e5, 5500, 4000)), 1.6e6, (0, 14000)),
        (lambda: earth_and((3.8e5, 5000, 4000)), 42000, (6200, 6600)),
    ],
)
def test_partials_in_shadow(force, behind, aside):
    rng = np.random.default_rng(1)
    across = rng.uniform(*aside, COUNT) * np.exp(1j * rng.uniform(0, 1.5, COUNT))
    fraction, _, by_hand, by_jax = survey(
        force(), np.column_stack([-behind + 0 * across.real, across.real, across.imag])
    )
    lit = fraction > 0
    assert np.sum(lit & (fraction < 1)) > COUNT / 2
    errors = relative_errors(by_hand[lit], by_jax[lit])
    assert errors.max() < 1e-10
    assert not by_hand[~lit].any() and not by_jax[~lit].any()


def test_gradients_are_finite_on_the_edges_on_the_axis_and_inside_the_body():
    sines = (SUN_RADIUS + np.array([EARTH, -EARTH])) / AU
    edges = (EARTH + 3000 * sines * [1, -1]) / np.sqrt(1 - sines**2)
    points = [(-3000, edge + shift, 0) for edge in edges for shift in (-1e-6, -1e-11, 0, 1e-11, 1e-6)]
    points += [(-7000, 0, 0), (-2e6, 0, 0), (7000, 0, 0), (0, 3000, 0), (0, EARTH, 0)]
    for force in (ball(still()), earth_and((3e5, 0, 0))):
        results = survey(force, points)
        assert all(np.isfinite(result).all() for result in results)
        np.testing.assert_allclose(results[0][:10], [1] * 5 + [0] * 5, rtol=0, atol=1e-9)


def test_a_mixed_batch_gives_each_sample_its_own_shadow_in_reverse_mode_too():
    force, points = ball(still()), np.array([(-3000, y, 0) for y in (0, 6370, 6385, 7000)], float)
    sky = SUN, np.zeros((3, 1))
    batch = eqx.filter_jit(
        lambda points: jax.vmap(jax.value_and_grad(force.light.fraction, 1), (None, -1))(sky, points)
    )
    fractions, slopes = batch(points.T)
    np.testing.assert_allclose(fractions, survey(force, points)[0], rtol=1e-11, atol=1e-12)
    assert np.isfinite(slopes).all() and list(slopes[:, 1] > 0) == [False, True, True, False]


def test_full_sunlight_at_two_astronomical_units():
    found = eqx.filter_jit(ball(still(Sun=np.zeros(3))))(0.0, np.array([0, 2 * AU, 0, 0, 0, 0]))
    np.testing.assert_allclose(found, [0, 1361 / 299792458 / 4 * 1.3 * 2 / 100 / 1000, 0], rtol=1e-14)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mass": 0}, "mass must be a positive number, not 0"),
        ({"area": -1}, "area must be zero or a positive"),
        ({"cr": np.nan}, "cr must be"),
        ({"shadows": ["Sun"]}, "not the Sun"),
        ({"shadows": "Mars"}, "Mars is not among"),
        ({"shadows": {"Earth": -1}}, "radius of Earth"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        ball(still(), **options)
