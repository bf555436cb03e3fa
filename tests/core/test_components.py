import jax
import jax.numpy as jnp
import numpy as np
import pytest
from equinox.internal import unvmap_any
from numpy.testing import assert_allclose, assert_array_equal

from gltgjax.core.components import by_component
from gltgjax.core.vectors import cross, norm, product

RANDOM = np.random.default_rng(0)
X, SCALES, MATRIX = RANDOM.normal(size=(6, 5)), RANDOM.normal(size=(2, 5)), RANDOM.normal(size=(3, 3))


@jax.custom_jvp
def with_a_slope_of_its_own(x):
    return jnp.sin(x)


with_a_slope_of_its_own.defjvp(lambda primals, tangents: (jnp.sin(*primals), 7 * tangents[0]))

OF_ONE_SAMPLE = {
    "vectors": lambda x, s: cross(x[:3], product(MATRIX, x[3:])) / norm(x[:3]) ** 3 * s[0],
    "moves": lambda x, s: jnp.concatenate([x.reshape(2, 3).T.ravel()[1::2], *jnp.split(x, 2)[::-1], s]),
    "reductions": lambda x, s: jnp.outer(x[:2], x[2:]).max(axis=0) + jnp.any(x > 1) + x.reshape(3, 2).sum(),
    "choices": lambda x, s: jnp.where(x > s[1], jnp.arctan2(x, 2.0), jnp.abs(x).astype(int)),
    "left whole": lambda x, s: jnp.sort(x) @ jnp.outer(x, x) + jax.lax.fori_loop(0, 3, lambda _, y: y * x, x),
    "nothing": lambda x, s: jnp.concatenate([x[:0] * 2, x[:0].sum(keepdims=True), s * s]),
    "an effect": lambda x, s: (jax.debug.callback(lambda _: None, x), x)[1],
    "own derivative": lambda x, s: with_a_slope_of_its_own(x) * jax.lax.stop_gradient(x),
}


@pytest.mark.parametrize("name", OF_ONE_SAMPLE)
def test_values_and_derivatives_are_those_of_the_function(name):
    function, seeds = jax.vmap(OF_ONE_SAMPLE[name], -1, -1), (np.cos(X), np.cos(SCALES))
    found = jax.jit(lambda *given: jax.jvp(lambda *own: by_component(function, *own)[0], given, seeds))
    assert_allclose(found(X, SCALES), jax.jvp(function, (X, SCALES), seeds), rtol=1e-13, atol=1e-14)


def test_the_arithmetic_is_on_bare_rows_of_samples():
    function = jax.vmap(OF_ONE_SAMPLE["vectors"], -1, -1)
    equations = jax.make_jaxpr(lambda x: by_component(function, x, SCALES))(X).eqns
    products = [each for each in equations if each.primitive.name in ("mul", "div")]
    assert len(products) > 20 and {each.outvars[0].aval.shape for each in products} == {(5,)}


def test_the_samples_that_needed_a_rare_branch_are_flagged():
    def one(x):
        rare = x[0] > 0
        return jax.lax.cond(unvmap_any(rare), lambda: jnp.where(rare, 0.0, 2 * x), lambda: 2 * x)

    found, branched = by_component(lambda x, _: jax.vmap(one, -1, -1)(x), X, None)
    assert 0 < branched.sum() < 5
    assert_array_equal(branched, X[0] > 0)
    assert_array_equal(found, 2 * X)
