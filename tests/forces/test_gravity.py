import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import eval_legendre

import gltgjax as gj

RNG = np.random.default_rng(0)
STATES = RNG.normal(size=(50, 6)) * 7000
STATES[0, :3] = 0, 0, 7000


def assert_partials_match(force, t):
    scene = force.scene(jnp.asarray(t), jnp.asarray(0.0))
    by_hand = jax.jit(jax.vmap(lambda x: force.partials(scene, x)))(STATES)
    automatic = jax.jit(jax.vmap(lambda x: jax.jacfwd(force.acceleration, 1)(scene, x)))(STATES)
    assert (
        np.max(np.linalg.norm(by_hand - automatic, axis=(1, 2)) / np.linalg.norm(automatic, axis=(1, 2)))
        < 1e-12
    )


@pytest.mark.parametrize(("degree", "pole"), [(1, None), (2, None), (9, (0.3, -2.0, 1.0))])
def test_zonal_gravity_is_the_gradient_of_its_potential(degree, pole):
    j = np.random.default_rng(degree).normal(size=degree - 1) * 0.01
    force = gj.ZonalGravity(4e5, 3000.0, j, pole=pole)
    axis = np.array(pole or (0, 0, 1)) / np.linalg.norm(pole or (0, 0, 1))

    def potential(r):
        d = np.sqrt(r @ r)
        terms = [jn * (3000 / d) ** n * eval_legendre(n, r @ axis / d) for n, jn in enumerate(j, 2)]
        return 4e5 / d * (1 - sum(terms))

    for x in STATES[:5]:
        slope = [(potential(x[:3] + step) - potential(x[:3] - step)) / 0.02 for step in 0.01 * np.eye(3)]
        assert_allclose(force(0.0, x), slope, rtol=0, atol=1e-8 * np.linalg.norm(slope))
    assert_partials_match(force, 0.0)


def test_third_body_partials_match_autodiff():
    ephemeris = gj.Ephemeris.load(["Sun", "Moon"], 0.0, 1.0)
    assert_partials_match(gj.ThirdBodies(ephemeris, ["Sun", "Moon"]), 0.5)
    assert_partials_match(gj.AboutBody(gj.ZonalGravity(4902.8, 1738.0, [2e-4]), ephemeris, "Moon"), 0.5)
