"""Small CCSDS files, and an exact orbit to fill them with."""

import numpy as np

from gltgjax import time

MU = 398600.435507

OPM = """\
CCSDS_OPM_VERS = 2.0
CREATION_DATE = 2024-03-01T00:00:00
ORIGINATOR = TEST
OBJECT_NAME = Kite
OBJECT_ID = 2024-001A
CENTER_NAME = EARTH
REF_FRAME = EME2000
TIME_SYSTEM = TDB
EPOCH = 2000-02-03T12:00:00.5
X = 0.0 [km]
Y = 7000.25 [km]
Z = 0.0 [km]
X_DOT = -7.5 [km/s]
Y_DOT = 0.125 [km/s]
Z_DOT = 0.0 [km/s]
MASS = 250.0 [kg]
SOLAR_RAD_AREA = 3.5 [m**2]
COV_REF_FRAME = RTN
{}
COMMENT Raise
MAN_EPOCH_IGNITION = 2000-02-03T13:00:00
MAN_DURATION = 20.0 [s]
MAN_DELTA_MASS = -1.5 [kg]
MAN_REF_FRAME = RSW
MAN_DV_1 = 0.001 [km/s]
MAN_DV_2 = 0.002 [km/s]
MAN_DV_3 = 0.003 [km/s]
"""
AXES = ["X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT"]
OPM = OPM.format(
    "\n".join(f"C{a}_{b} = {(i + 1.0) * (a == b)}" for i, a in enumerate(AXES) for b in AXES[: i + 1])
)
OPM_EPOCH = 33 * 86400 + 0.5

OEM = """\
CCSDS_OEM_VERS = 2.0
CREATION_DATE = 2024-03-01T00:00:00
ORIGINATOR = TEST
META_START
OBJECT_NAME = Kite
OBJECT_ID = 2024-001A
CENTER_NAME = MARS BARYCENTER
REF_FRAME = ICRF
TIME_SYSTEM = TDB
START_TIME = 2000-02-03T12:00:00
STOP_TIME = 2000-02-03T12:02:00
META_STOP
2000-02-03T12:00:00 9000.0 0.0 1.0 0.0 2.5 0.0
2000-02-03T12:01:00 9000.0 150.0 1.0 0.0 2.5 0.0 0.0 0.0 0.0
2000-02-03T12:02:00 9000.0 300.0 1.0 0.0 2.5 0.0
COVARIANCE_START
EPOCH = 2000-02-03T12:01:00
1.0
0.5 2.0
0.0 0.0 3.0
0.0 0.0 0.0 4.0
0.0 0.0 0.0 0.0 5.0
0.0 0.0 0.0 0.0 0.25 6.0
COVARIANCE_STOP
"""
OEM_EPOCH = 33 * 86400.0


def saved(folder, text, name="message.txt"):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def sixteen_digits(values):
    return np.vectorize(lambda value: float(f"{value:.16g}"))(values)


def ellipse(t, a=8000.0, e=0.1):
    """States about the Earth, at `t` after periapsis."""
    n = np.sqrt(MU / a**3)
    anomaly = mean = n * np.asarray(t, float)
    for _ in range(40):
        anomaly = mean + e * np.sin(anomaly)
    c, s, b, rate = np.cos(anomaly), np.sin(anomaly), a * np.sqrt(1 - e**2), n / (1 - e * np.cos(anomaly))
    return np.stack(
        [a * (c - e), 0.6 * b * s, 0.8 * b * s, -a * s * rate, 0.6 * b * c * rate, 0.8 * b * c * rate], -1
    )


def positions_by_oem_package(path, times):
    """An independent reader, which interpolates by the method that the file declares."""
    import oem
    from astropy.time import Time
    from astropy.utils import iers

    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        theirs = oem.OrbitEphemerisMessage.open(path)
        return np.array([theirs(epoch).position for epoch in Time(time.format_epochs(times, "UTC", 9))])
