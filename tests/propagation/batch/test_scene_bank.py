"""The polynomials of a bank against the scenes that the force itself gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gltgjax import Ephemeris, Force, Legs, ThirdBodies
from gltgjax.core.backend import host
from gltgjax.core.drivers import to_host
from gltgjax.environment.series import spans_in
from gltgjax.propagation.batch.scene_bank import BankSize, SceneBank
from tests.propagation.batch.fleets import DAY

T0 = 8e8
EPHEMERIS = Ephemeris.load(["Sun", "Moon"], T0, T0 + 30 * DAY)
OPENS, CLOSES = np.asarray(spans_in(EPHEMERIS)[0]) - T0
CHANGES = 9.3 * DAY, 20.1 * DAY
ABOUT = [ThirdBodies(EPHEMERIS.about(center), ["Earth", "Moon"]) for center in ("Earth", "Moon", "Earth")]
LEGS = Legs(ABOUT[0], [(T0 + CHANGES[0], "Moon"), (T0 + CHANGES[1], "Earth")])


def bank_of(force, first, last):
    with host():
        force, epoch = to_host(force), np.asarray(T0)
        return SceneBank.of(force, epoch, first, last, BankSize.of(force, epoch, first, last))


@jax.jit
def from_bank(bank, leg, time, times):
    """The scene of the force's one term at some `times`, from the row that serves another `time`."""
    return bank.around(leg, time).at((times - time) / bank.reach)[0]


@jax.jit
def direct(force, times):
    return jax.vmap(lambda time: force.scene(T0, time), out_axes=-1)(times)


def assert_serves(bank, leg, time):
    times = np.clip(time + bank.spread * np.linspace(-1, 1, 9), OPENS, CLOSES)
    for found, wanted in zip(from_bank(bank, leg, time, times), direct(ABOUT[leg], times), strict=True):
        assert np.abs(found - wanted).max() <= 1e-10 * np.abs(wanted).max()


@pytest.fixture(scope="module")
def bank():
    bank = bank_of(LEGS, OPENS, CLOSES)
    assert 600 < bank.reach < 5 * DAY  # or the flight would not need many rows
    return bank


def test_each_leg_is_served_about_its_own_centre_up_to_its_changes_and_beyond(bank):
    for leg, (begin, end) in enumerate(zip((OPENS, *CHANGES), (*CHANGES, CLOSES), strict=True)):
        for time in np.linspace(begin, end, 41):
            assert_serves(bank, leg, time)


@pytest.mark.parametrize(("leg", "end", "outwards"), [(0, OPENS, -1), (2, CLOSES, 1)])
def test_a_short_flight_is_served_to_the_end_of_the_ephemeris_and_not_far_beyond(leg, end, outwards):
    bank = bank_of(LEGS, *sorted([end, end - outwards * 3600]))
    for time in end - outwards * np.array([0.0, 1.0, 1800.0, 3600.0]):
        assert_serves(bank, leg, time)
    beyond = end + outwards * bank.reach * np.linspace(0.1, 3, 9)
    assert np.isnan(from_bank(bank, leg, end, beyond)[0]).all()


def test_a_time_that_is_too_far_from_its_row_has_no_scene(bank):
    far = 15 * DAY + bank.reach * np.array([-9, -4, -2, -1.4, 1.4, 2, 4, 9, 99])
    assert np.isnan(from_bank(bank, 1, 15 * DAY, far)[0]).all()


class Switched(Force):
    def scene(self, epoch, dt):
        return jnp.where(dt < 5000.3, 1.0, 2.0) * (2 + jnp.sin(dt / 700))

    def acceleration(self, scene, x):
        return 1e-9 * scene * x[3:]


def test_a_scene_that_jumps_is_right_or_missing_and_never_smoothed():
    bank, missing = bank_of(Switched(), 0.0, 1e4), []
    for time in np.linspace(0, 1e4, 101):
        times = time + bank.spread * np.linspace(-1, 1, 9)
        found, wanted = from_bank(bank, 0, time, times), (1 + (times >= 5000.3)) * (2 + np.sin(times / 700))
        assert not np.any(np.abs(found - wanted) > 1e-9 * wanted)
        missing.append(np.isnan(found).any())
    assert missing[50] and np.mean(missing) < 0.2
