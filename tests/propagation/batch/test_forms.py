"""The forms of the steps that a GPU and a CPU with whole loops get, run here against the plain form."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gltgjax import (
    CannonballPressure,
    Ephemeris,
    HarmonicGravity,
    Legs,
    ThirdBodies,
    make_mesh,
    propagate_batch,
)
from gltgjax.core.backend import host
from gltgjax.propagation.batch.integrator import Integrator
from gltgjax.propagation.batch.scene_bank import BankSize, SceneBank
from gltgjax.propagation.batch.table import tabulate
from gltgjax.propagation.parameters import Deviations
from gltgjax.runtime import devices, placement, programs
from tests.propagation.batch.fleets import DAY, LOW, OBLATE, dispersed

T0 = 8e8
EPHEMERIS = Ephemeris.load(["Sun", "Moon"], T0 - DAY, T0 + DAY)
SUNLIT = OBLATE + CannonballPressure(EPHEMERIS, mass=1000.0, area=20.0, cr=1.3)


@pytest.fixture
def in_form(monkeypatch):
    """Calling it makes all later programs take a form."""

    def take(form):
        monkeypatch.setattr(programs, "_loaded", {})
        monkeypatch.setattr(programs, "store", None)
        if form == "gpu":
            monkeypatch.setattr(placement, "_accelerators", jax.local_devices)
            monkeypatch.setattr(devices, "gpus", list)  # which keeps the chunks small
            # A CPU's fusion would compute each component anew for every use of it.
            monkeypatch.setattr(programs, "_BATCH_ON_CPU", {"xla_disable_hlo_passes": "fusion"})
        else:  # XLA has read its flags already, so the tiles change and the compiler does not
            monkeypatch.setenv("XLA_FLAGS", programs.WHOLE_LOOPS)
        jax.clear_caches()

    yield take
    jax.clear_caches()


def assert_same(ours, plain):
    assert ours.ok.all()
    for name in ("state", "states", "stm", "min_altitude"):
        if getattr(plain, name) is not None:
            assert_allclose(getattr(ours, name), getattr(plain, name), rtol=0, atol=2e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("form", "force", "options"),
    [
        ("gpu", OBLATE, {"stm": True, "times": [T0 + 500.0]}),
        ("tiles", OBLATE, {"stm": True, "times": [T0 + 500.0]}),
        ("gpu", SUNLIT, {}),
        ("gpu", HarmonicGravity.load("Earth", T0, T0 + DAY, degree=3), {}),
    ],
)
def test_a_batch_is_the_same(in_form, form, force, options):
    x0s = dispersed(LOW, 100)
    mesh = make_mesh(force, x0s, T0, T0 + 6000)
    assert mesh.split == (force is SUNLIT)
    plain = propagate_batch(force, x0s, T0, T0 + 6000, mesh=mesh, **options)
    in_form(form)
    assert_same(propagate_batch(force, x0s, T0, T0 + 6000, mesh=mesh, **options), plain)


@pytest.mark.slow
def test_a_gpu_does_not_miss_a_shadow_that_has_no_edge_on_the_way(in_form):
    away = -np.asarray(EPHEMERIS.positions(T0, 0.0)[EPHEMERIS.index("Sun")])
    x0s = dispersed(np.append(3e4 * away / np.linalg.norm(away), np.zeros(3)), 40)
    mesh = make_mesh(SUNLIT, x0s, T0, T0 + 3000)
    assert not mesh.split
    unlit = propagate_batch(OBLATE, x0s, T0, T0 + 3000, mesh=mesh)
    in_form("gpu")
    assert_same(propagate_batch(SUNLIT, x0s, T0, T0 + 3000, mesh=mesh), unlit)


def masses(force):
    return (force.force.mu,)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["gpu", "tiles"])
def test_samples_with_times_and_forces_of_their_own_are_the_same_across_a_change_of_centre(in_form, form):
    force = Legs(ThirdBodies(EPHEMERIS, ["Earth", "Moon"]), [(T0 + 4000, "Moon")])
    x0s, stops = dispersed([20000.0, 0.0, 3000.0, 0.5, 5.0, 1.0], 100), np.array([0.0, 9000.0])
    epoch, random = np.array(T0), np.random.default_rng(0)
    delays, deviations = 20 * random.normal(size=(2, 100)), Deviations(random.normal(size=(2, 100)), masses)
    mesh = make_mesh(force, x0s, T0, T0 + stops[1])
    with host():
        table = tabulate(force, mesh, epoch, stops)
        bank = SceneBank.of(force, epoch, *stops, BankSize.of(force, epoch, *stops))
        fly = Integrator(force, table, bank, 100)
        plain = fly(x0s.T, 0, 1, delays, deviations, errors=True)
        in_form(form)
        ours = fly(x0s.T, 0, 1, delays, deviations, errors=True)
    assert np.all(plain.excess <= 1)
    assert_array_equal(ours.excess <= 1, True)
    assert_allclose(ours.x, plain.x, rtol=0, atol=2e-8)
    assert_allclose(ours.lowest, plain.lowest, rtol=0, atol=2e-8)
    assert_allclose(ours.errors, plain.errors, rtol=0, atol=0.1 * plain.errors.max())
