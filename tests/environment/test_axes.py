import numpy as np
import pytest

from gltgjax import time
from gltgjax.environment.axes import from_frame, from_orbit_frame

# Vallado, Fundamentals of Astrodynamics and Applications, example 3-15.
EPOCH = time.parse_epoch("2004-04-06T07:51:28.386009")
GCRF = np.array([5102.5089579, 6123.0114007, 6378.1369282, -4.743220157, 0.790536497, 5.533755727])
J2000 = np.array([5102.5096, 6123.01152, 6378.1363])  # without observed corrections to the nutation
ITRF = np.array([-1033.4793830, 7901.2952754, 6380.3565958, -3.225636520, -2.872451450, 5.531924446])
PEF = np.array([-1033.4750313, 7901.3055856, 6380.3445328, -3.225632747, -2.872442511, 5.531931288])
POSITIONS = {
    "MOD": [5094.0283745, 6127.8708164, 6380.2485164],
    "TOD": [5094.5147804, 6127.3664612, 6380.3445328],
    "TEME": [5094.1801621, 6127.6446595, 6380.3445327],
}


@pytest.mark.parametrize("frame", POSITIONS)
def test_frames_of_date(frame):
    expected, tolerance = (GCRF[:3], 1e-6) if frame == "MOD" else (J2000, 1e-4)
    for matrix in (from_frame(frame, "Earth", EPOCH), from_frame(frame.lower(), "Earth", [0.0], EPOCH)[0]):
        assert np.linalg.norm(matrix[:3, :3] @ POSITIONS[frame] - expected) < tolerance


@pytest.mark.parametrize(("frame", "state"), [("ITRF-97", ITRF), ("PEF", PEF)])
def test_earth_fixed_frames(frame, state):
    """The book holds UT1 − UTC at its value at midnight, which is 0.5 ms or 0.3 m off by then."""
    error = from_frame(frame, "Earth", EPOCH) @ state - GCRF
    assert (np.linalg.norm(error.reshape(2, 3), axis=1) < [4e-4, 3e-7]).all()


def test_orbit_frames():
    state = np.array([0, 7000.0, 0, -3, 4, 0])
    rtn, tnw = from_orbit_frame("RIC", state), from_orbit_frame("TNW", state)
    np.testing.assert_allclose(rtn @ [1, 2, 3, 4, 5, 6], [-2, 1, 3, -5, 4, 6])
    np.testing.assert_allclose(tnw[:3, :3].T, [[-0.6, 0.8, 0], [-0.8, -0.6, 0], [0, 0, 1]])
    # A point at rest on the turning radial axis, as far out as the spacecraft, has its transverse velocity.
    turning = from_orbit_frame("RSW_ROTATING", state)
    np.testing.assert_allclose(turning @ [7000, 0, 0, 0, 0, 0], [0, 7000, 0, -3, 0, 0])
    with pytest.raises(ValueError, match="no angular momentum"):
        from_orbit_frame("RTN", np.array([1.0, 0, 0, 2, 0, 0]))


@pytest.mark.parametrize(
    ("frame", "center"), [("TOD", "Mars"), ("ITRF2000", "Moon"), ("MCI", "Mars"), ("RTN", "Earth")]
)
def test_what_cannot_be_converted_is_named(frame, center):
    with pytest.raises(ValueError, match=frame):
        from_frame(frame, center, EPOCH)
