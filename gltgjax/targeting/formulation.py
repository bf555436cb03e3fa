"""From the goals as stated to a well-posed set of quantities, after Tables 1 and 2 of the GLTG memo.

The choice of quantities is made on the host from the goals whose values are known. A traced goal is
taken to be in general position: neither circular nor equatorial.
"""

from collections.abc import Mapping

import numpy as np

from gltgjax.core.backend import Array, xp
from gltgjax.core.vectors import Scalar, cross, direction

VECTOR_GOALS = ("h_vec", "e_vec", "r_vec", "v_vec")
B_PLANE_GOALS = ("b_dot_t", "b_dot_r", "b_angle", "periapsis_time")
GOALS = (
    *("r_vec", "v_vec", "h_vec", "h", "h_z", "e_vec", "e_z", "c3", "rla", "dla"),
    *("altitude", "r", "v", "gamma", "a", "e", "i", "node", "argp"),
    *("b_dot_t", "b_dot_r", "periapsis_radius", "b_angle", "periapsis_time"),
)

Posed = tuple[tuple[str, tuple[str, ...]], ...]
"""Each quantity to be met, with the goals that it stands for."""

_ROUNDING = 1e-12
_SMALL = 0.05  # an eccentricity, or the sine of an inclination


def pose(goals: Mapping[str, np.ndarray | None], mu: np.ndarray | None) -> Posed:
    """The quantities that stand for `goals`, whose values are None where they are traced."""
    posed: dict[str, tuple[str, ...]] = {name: (name,) for name in GOALS if name in goals}
    value = {name: number for name, number in goals.items() if number is not None}

    def merge(quantity: str, *names: str, keep: tuple[str, ...] = ()) -> None:
        sources = [source for name in names for source in posed.pop(name, ())]
        posed[quantity] = (*posed.get(quantity, ()), *sources, *keep)

    circular = value.get("e", 1.0) == 0
    equatorial = "i" in value and abs(np.sin(value["i"])) < _ROUNDING
    plane = equatorial or {"i", "node"} <= goals.keys()
    if circular:
        posed.pop("argp", None)
        merge("e_local", "e")
    elif plane and {"e", "argp"} <= goals.keys():
        merge("e_vec", "e", "argp")
    elif equatorial and "argp" in goals:
        merge("longitude", "argp")
    if plane and {"a", "e"} <= goals.keys():
        merge("h_vec", "a", "i", "node", keep=("e",))
    elif plane:
        merge("normal", "i", "node")
    if "a" in posed:
        merge("c3", "a")
    if {"c3", "rla", "dla"} <= posed.keys():
        merge("asymptote", "c3", "rla", "dla")

    # Beside h, the rows h_z and C3 lose rank on an equatorial and on a circular orbit, and are
    # badly conditioned near one.
    if {"h", "h_z"} <= value.keys():
        sine_squared = 1 - (value["h_z"] / value["h"]) ** 2
        if sine_squared < _ROUNDING:
            merge("h_vec", "h", "h_z")
        elif sine_squared < _SMALL**2:
            merge("i", "h_z")
    h = value.get("h", np.linalg.norm(value["h_vec"]) if "h_vec" in value else None)
    if h is not None and mu is not None and "c3" in value:
        e_squared = 1 + value["c3"] * (h / mu) ** 2
        if e_squared < _SMALL**2:
            merge("e_local" if e_squared < _ROUNDING else "e", "c3")
    return tuple(posed.items())


def wanted(quantity: str, goals: Mapping[str, Array], mu: Scalar) -> Array:
    """The value that a posed quantity must take."""
    if quantity in goals:
        return goals[quantity]
    if quantity in ("approach", "e_local"):
        return xp.zeros(1 if quantity == "approach" else 2)
    if quantity == "c3":
        return -mu / goals["a"]
    if quantity == "i":
        return xp.arccos(goals["h_z"] / goals["h"])
    if quantity == "e":
        return xp.sqrt(1 + goals["c3"] * xp.sum(goals["h" if "h" in goals else "h_vec"] ** 2) / mu**2)
    if quantity == "asymptote":
        return wanted("c3", goals, mu) * direction(goals["rla"], goals["dla"])
    if quantity == "h_vec" and "h_z" in goals and "h" in goals:
        return xp.array([0.0, 0.0, 1.0]) * goals["h_z"]

    i, node = goals["i"], goals.get("node", xp.zeros(()))
    normal = xp.stack([xp.sin(i) * xp.sin(node), -xp.sin(i) * xp.cos(node), xp.cos(i)])
    if quantity == "normal":
        return normal
    if quantity == "h_vec":
        return xp.sqrt(mu * goals["a"] * (1 - goals["e"] ** 2)) * normal
    if quantity == "longitude":
        return node + xp.sign(normal[2]) * goals["argp"]
    ascending = direction(node, xp.zeros(()))
    return goals["e"] * (xp.cos(goals["argp"]) * ascending + xp.sin(goals["argp"]) * cross(normal, ascending))
