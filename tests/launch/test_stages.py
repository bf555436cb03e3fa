"""Each hand-derived matrix against `jax.jacfwd`, in all quadrants and on both conics."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gltgjax.launch import stages

RNG_SEED, COUNT = 5, 60


def conditions(rng):
    """With μ = 1, so that half of them are hyperbolas."""
    low, high = [1, 0.3, -1.4, -5, -np.pi, -1.4, -np.pi], [2, 2, 1.4, 5, np.pi, 1.4, np.pi]
    return rng.uniform(low, high)


def elements(rng):
    """Conics of either kind that cross the radius 2."""
    periapsis, e = rng.uniform(1, 1.8), rng.choice([rng.uniform(0.4, 0.9), rng.uniform(1.1, 4)])
    return np.r_[periapsis / abs(1 - e), e, rng.uniform([-5, 0.1, -np.pi, -np.pi], [5, 3, np.pi, np.pi])]


def transition(rng):
    return rng.uniform([0.01, -np.pi, -1.4, 0.1, -np.pi, -1.4, -5], [0.02, np.pi, 1.4, 0.6, np.pi, 1.4, 5])


def earth(t):
    """An Earth that wanders from the circle in every coordinate."""

    def place(t):
        return t + 0.1 * jnp.sin(t), np.array([1.0, 0, 0, 0, 1, 0]) + np.array(
            [2, 0, 0.1, 2, 2, 1]
        ) * jnp.cos(t) / 100

    values, rates = jax.jvp(place, (t,), (1.0,))
    return stages.Earth(*values, *rates)


def to_sphere(x):
    crossing = stages.to_radius(x, 1.0, 2.0, 1.0, 0.0)[0]
    return stages.to_transition(crossing, earth(crossing.value[6]))


def first_order(x):
    stage, inclination = stages.to_heliocentric_first_order(x, earth(x[6]))
    return stages.ChainStage(
        jnp.append(stage.value, inclination.value), jnp.vstack([stage.matrix, inclination.matrix])
    )


def view(rng):
    x = conditions(rng)
    return np.r_[x[:6], np.arccos(np.cos(x[5]) * np.sin(x[6]))]


STAGES = {
    "2 and 6": (lambda x: stages.to_elements(x, 1.0), conditions),
    "3": (lambda x: stages.to_ecliptic(x, 0.41), elements),
    "4": (to_sphere, elements),
    "5": (lambda x: stages.to_heliocentric(x, earth(x[6])), transition),
    "5 to first order": (first_order, transition),
    "7, inbound and turns later": (lambda x: stages.to_radius(x, 1.0, 2.0, -1.0, 100.0)[0], elements),
    "to the inclination view": (lambda x: stages.to_inclination_view(x)[0], conditions),
    "from the inclination view": (lambda x: stages.from_inclination_view(x, jnp.sign(x[3])), view),
}


@pytest.mark.parametrize(("stage", "draw"), STAGES.values(), ids=STAGES)
def test_matrix(stage, draw):
    both = jax.jit(jax.jacfwd(lambda x: tuple(stage(x)), has_aux=True))
    rng = np.random.default_rng(RNG_SEED)
    compared = 0
    for _ in range(COUNT):
        expected, by_hand = jax.device_get(both(draw(rng)))
        # The paper's first-order inclination does not exist close to the ecliptic.
        if stage is first_order and np.isnan(expected[-1]).all():
            continue
        compared += 1
        assert (np.abs(by_hand - expected) <= 1e-9 * np.abs(expected).max(1, keepdims=True)).all()
    assert compared > 0.9 * COUNT
