"""Rows are chosen so that the `oem` package, which follows the declared method, recovers the arc."""

import numpy as np
import pytest

from gltgjax import time, write_oem
from gltgjax.formats.ccsds import sampling
from gltgjax.formats.ccsds.initial import initial_state
from gltgjax.formats.ccsds.sampling import sample_segment
from tests.formats.ccsds_files import ellipse, positions_by_oem_package

T0 = time.parse_epoch("2016-12-31T23:00:00")  # an hour before a leap second
DAY = 86400.0


def with_thrust(t):
    """1 m/s² from 3,000 s to 3,020 s."""
    burned, since = np.clip(t - 3000, 0, 20), np.maximum(t - 3020, 0)
    return (
        ellipse(t)
        + 1e-3 * np.outer(burned * (burned / 2 + since), np.eye(6)[0])
        + 1e-3 * np.outer(burned, np.eye(6)[3])
    )


def with_a_brief_excursion(t):
    """It leaves no trace a few seconds later, so only the integrator's steps show it."""
    bump = 0.01 * np.exp(-((t - 3001.0) ** 2))
    return ellipse(t) + np.outer(bump, np.eye(6)[0]) - np.outer(2 * (t - 3001) * bump, np.eye(6)[3])


def about_the_sun(t):
    n, r = 2 * np.pi / (200 * DAY), 1e8
    c, s = r * np.cos(n * t), r * np.sin(n * t)
    return np.stack([c, s, 0 * t, -n * s, n * c, 0 * t], axis=1)


ARCS = {
    "low orbit, with a step of 0.16 s": (ellipse, np.r_[np.arange(0, 20001, 400), 4000.16], 400),
    "eccentric": (lambda t: ellipse(t - 9000, 24400, 0.73), [0, 60000], 500),
    "thrust": (with_thrust, [0, 3000, 3020, 6000], 300),
    "brief excursion": (with_a_brief_excursion, [0, 2998, 3000, 3002, 3004, 6000], 300),
    "about the Sun": (about_the_sun, [0, 100 * DAY], 250),
    "backwards and short": (ellipse, [0, -0.5], 8),
}


@pytest.mark.parametrize("gmat", [False, True])
@pytest.mark.parametrize("arc", ARCS)
def test_an_independent_reader_is_within_a_metre_everywhere(tmp_path, arc, gmat):
    truth, steps, most_rows = ARCS[arc]
    segment = sample_segment(lambda t: truth(t - T0), T0 + np.array(steps), "Earth", gmat=gmat)
    assert segment.times[[0, -1]].tolist() == [T0 + min(steps), T0 + max(steps)]
    assert len(segment.times) <= most_rows
    write_oem(tmp_path / "a.oem", [segment], gmat=gmat)
    times = segment.times[:-1] + np.diff(segment.times) * np.resize([0.5, 0.25, 0.8], len(segment.times) - 1)
    times = np.append(times, T0 + np.convolve(steps, [0.5, 0.5], "valid"))
    positions = positions_by_oem_package(tmp_path / "a.oem", times)
    assert np.linalg.norm(positions - truth(times - T0)[:, :3], axis=1).max() < 1e-3
    ours = initial_state(tmp_path / "a.oem", times[0])
    assert np.linalg.norm(ours.state[:3] - truth(times[:1] - T0)[0, :3]) < 1e-3


def test_an_arc_of_no_length_is_one_row():
    assert sample_segment(ellipse, [5.0, 5.0], "Earth").states.tolist() == [ellipse(5.0).tolist()]


@pytest.mark.parametrize("gmat", [False, True])
@pytest.mark.parametrize(("jump", "cause"), [(1.0, "not continuous, 1,000.0 s into"), (np.nan, "finite")])
def test_states_that_cannot_be_interpolated_are_refused(jump, cause, gmat):
    def broken(t):
        return ellipse(t) + np.outer(np.where(t > 1000, jump, 0), np.eye(6)[0])

    with pytest.raises(ValueError, match=cause):
        sample_segment(broken, [0, 3000], "Earth", gmat=gmat)


def test_velocities_that_do_not_match_the_positions_cannot_fill_the_memory(monkeypatch):
    monkeypatch.setattr(sampling, "_MOST_ROWS", 1000)
    with pytest.raises(ValueError, match="more than 1,000 rows"):
        sample_segment(lambda t: ellipse(t) + np.eye(6)[3], [0, 3000], "Earth")
