"""The keywords of the OPM, the OEM and the OMM, in the standard's order, with their units."""

STATE = {"X": "km", "Y": "km", "Z": "km", "X_DOT": "km/s", "Y_DOT": "km/s", "Z_DOT": "km/s"}
# The lower triangle, row by row.
COVARIANCE = {
    f"C{row}_{column}": ("km**2", "km**2/s", "km**2/s**2")[(row + column).count("DOT")]
    for i, row in enumerate(STATE)
    for column in list(STATE)[: i + 1]
}
SPACECRAFT = {
    "MASS": "kg",
    "SOLAR_RAD_AREA": "m**2",
    "SOLAR_RAD_COEFF": "",
    "DRAG_AREA": "m**2",
    "DRAG_COEFF": "",
}
BURN = {"MAN_DURATION": "s", "MAN_DELTA_MASS": "kg"}
DELTA_V = {"MAN_DV_1": "km/s", "MAN_DV_2": "km/s", "MAN_DV_3": "km/s"}
UNITS = STATE | COVARIANCE | SPACECRAFT | BURN | DELTA_V

METADATA = (
    "OBJECT_NAME",
    "OBJECT_ID",
    "CENTER_NAME",
    "REF_FRAME",
    "REF_FRAME_EPOCH",
    "TIME_SYSTEM",
    "START_TIME",
    "USEABLE_START_TIME",
    "USEABLE_STOP_TIME",
    "STOP_TIME",
    "INTERPOLATION",
    "INTERPOLATION_DEGREE",
)
USED = frozenset(
    {*UNITS, *METADATA, "EPOCH", "COV_REF_FRAME", "MAN_EPOCH_IGNITION", "MAN_REF_FRAME", "COMMENT"}
)
MARKERS = {"META_START", "META_STOP", "COVARIANCE_START", "COVARIANCE_STOP"}
ACCELERATION = {"X_DDOT", "Y_DDOT", "Z_DDOT"}

# What SGP4 needs of an OMM. The unit of BSTAR has many spellings and one meaning, so it is not checked.
MEAN_ELEMENTS = {
    "MEAN_MOTION": "rev/day",
    "ECCENTRICITY": "",
    "INCLINATION": "deg",
    "RA_OF_ASC_NODE": "deg",
    "ARG_OF_PERICENTER": "deg",
    "MEAN_ANOMALY": "deg",
    "BSTAR": "",
}
OMM = frozenset(
    {*MEAN_ELEMENTS, *SPACECRAFT, *COVARIANCE, "OBJECT_NAME", "OBJECT_ID", "NORAD_CAT_ID", "CENTER_NAME"}
    | {"REF_FRAME", "REF_FRAME_EPOCH", "TIME_SYSTEM", "EPOCH", "COV_REF_FRAME", "COMMENT"}
    | {"MEAN_ELEMENT_THEORY", "EPHEMERIS_TYPE", "MEAN_MOTION_DOT", "MEAN_MOTION_DDOT"}
)
