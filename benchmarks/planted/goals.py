"""Goals that a state meets, worked out here and not by the targeter."""

import numpy as np

import gltgjax as gj

ELEMENTS = (
    *("a", "a e", "a e i", "a i", "i", "i node", "a e i node argp", "a e argp", "e argp", "period"),
    *(
        "periapsis_radius apoapsis_radius",
        "apoapsis_radius",
        "periapsis_radius i",
        "c3 h h_z",
        "h_vec",
        "e_z c3",
    ),
)
"""Sets of goals for an orbit, wherever on it the flight is."""
PLACES = ("r_vec", "r_vec", "r_vec v_vec", "v_vec", "r v gamma", "r", "r_vec v")
"""Sets that need a time."""
FLYBYS = (
    *("b_dot_t b_dot_r periapsis_time", "b_dot_t b_dot_r", "periapsis_radius b_angle periapsis_time"),
    *(
        "periapsis_radius b_angle",
        "periapsis_radius",
        "periapsis_radius periapsis_time",
        "periapsis_radius i",
    ),
)
ENTRIES = ("altitude gamma", "altitude gamma latitude", "altitude latitude longitude")


def count(names: str) -> int:
    """The numbers that a set of goals fixes."""
    return sum(3 if name.endswith("_vec") else 1 for name in names.split())


def met_at(
    names: str, body: gj.Body, x: np.ndarray, time: float, fixed_axes: np.ndarray | None = None
) -> dict:
    """The value of each of the `names` at the state `x` about a `body`, `time` seconds after the start."""
    (r, v), mu = np.split(x, 2), body.mu
    h, distance = np.cross(r, v), np.linalg.norm(r)
    e_vec = np.cross(v, h) / mu - r / distance
    p, e, i, node, argp, _ = np.asarray(gj.elements.to_classical(x, mu))
    a = p / (1 - e**2)
    found = {"r_vec": r, "v_vec": v, "r": distance, "v": np.linalg.norm(v), "h_vec": h, "h_z": h[2]}
    found |= {"a": a, "e": e, "i": i, "node": node, "argp": argp, "e_z": e_vec[2], "c3": -mu / a}
    found |= {"periapsis_radius": a * (1 - e), "apoapsis_radius": a * (1 + e), "h": np.linalg.norm(h)}
    found |= {"gamma": np.arctan2(r @ v, found["h"]), "period": 2 * np.pi * np.sqrt(abs(a) ** 3 / mu)}
    if e > 1:
        plane = gj.bplane.geometry(x, mu)
        found |= {"b_dot_t": plane.b_dot_t, "b_dot_r": plane.b_dot_r}
        found |= {"b_angle": np.arctan2(plane.b_dot_r, plane.b_dot_t)}
        found |= {"periapsis_time": time + plane.time_to_periapsis}
    if fixed_axes is not None:
        ground = gj.geodetic(fixed_axes @ r, body.radius, body.flattening)
        found |= dict(zip(("longitude", "latitude", "altitude"), ground, strict=True))
    return {name: np.asarray(found[name]) for name in names.split()}
