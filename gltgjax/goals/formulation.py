"""From the goals as stated to a well-posed set of quantities, after Tables 1 and 2 of the GLTG memo.

The choice of quantities is made on the host from the goals whose values are known. A traced goal is
taken to be in general position: neither circular nor equatorial.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from gltgjax.core.backend import Array, xp
from gltgjax.core.vectors import Scalar, cross, direction
from gltgjax.goals.kinds import Group
from gltgjax.goals.quantities import KINDS

_FIRST_ROWS = (
    *("r_vec", "v_vec", "h_vec", "h", "h_z", "e_vec", "e_z", "c3", "rla", "dla"),
    *("altitude", "r", "v", "gamma", "a", "e", "i", "node", "argp"),
    *("b_dot_t", "b_dot_r", "periapsis_radius", "b_angle", "periapsis_time"),
    *("periapsis_altitude", "apoapsis_radius", "apoapsis_altitude", "period", "latitude", "longitude"),
)

GOALS = tuple(dict.fromkeys([*_FIRST_ROWS, *(name for name, kind in KINDS.items() if kind.domain)]))
"""The names of the goals, in the order of a target's rows. Programs rely on it, so a new goal comes last."""
VECTOR_GOALS = tuple(name for name in GOALS if KINDS[name].is_vector)
B_PLANE_GOALS = tuple(name for name in GOALS if KINDS[name].group == Group.FLYBY)

Formulated = tuple[tuple[str, tuple[str, ...]], ...]
"""Each quantity to be met, with the goals that it stands for."""

_ROUNDING = 1e-12
_SMALL = 0.05  # an eccentricity, or the sine of an inclination


def standard(goals: Mapping[str, Any], mu: Any, radius: Any) -> dict[str, tuple[Any, tuple[str, ...]]]:
    """The goals with heights as radii, and a period or an apoapsis as elements; and what each stands for."""
    found: dict[str, tuple[Any, tuple[str, ...]]] = {name: (value, (name,)) for name, value in goals.items()}

    def convert(old: str, new: str, function: Callable[[Any], Any]) -> None:
        if old in found and new not in found:
            found[new] = function(found.pop(old)[0]), (old,)

    convert("period", "a", lambda period: (mu * (period / (2 * np.pi)) ** 2) ** (1 / 3))
    for apsis in ("periapsis", "apoapsis"):
        convert(f"{apsis}_altitude", f"{apsis}_radius", lambda height: radius + height)
    pair = [name for name in ("a", "e", "periapsis_radius", "apoapsis_radius") if name in found]
    if len(pair) == 2 and pair[1] != "e" and (pair[1] == "apoapsis_radius" or pair[1] not in goals):
        # Neither apsis has a derivative on a circle.
        (first, sources), (apsis, more) = found.pop(pair[0]), found.pop(pair[1])
        side = 1 if pair[1] == "apoapsis_radius" else -1
        a = first if pair[0] == "a" else apsis / (1 + side * first) if pair[0] == "e" else (first + apsis) / 2
        e = first if pair[0] == "e" else side * (apsis / a - 1)
        found |= {"a": (a, sources + more), "e": (e, sources + more)}
    return found


def formulate(
    stated: Mapping[str, np.ndarray | None], mu: np.ndarray | None, radius: np.ndarray | None
) -> Formulated:
    """The quantities that stand for the `stated` goals. Any of these numbers is None where it is traced."""
    mu, radius, numbers = jax.tree.map(_or_nan, (mu, radius, dict(stated)), is_leaf=lambda leaf: leaf is None)
    goals = standard(numbers, mu, radius)
    formulated: dict[str, tuple[str, ...]] = {name: goals[name][1] for name in GOALS if name in goals}
    value = {name: number for name, (number, _) in goals.items() if np.isfinite(number).all()}

    def merge(quantity: str, *names: str, keep: tuple[str, ...] = ()) -> None:
        sources = [source for name in names for source in formulated.pop(name, ())]
        formulated[quantity] = (*formulated.get(quantity, ()), *sources, *keep)

    circular = value.get("e", 1.0) == 0
    equatorial = "i" in value and abs(np.sin(value["i"])) < _ROUNDING
    plane = equatorial or {"i", "node"} <= goals.keys()
    if circular:
        formulated.pop("argp", None)
        merge("e_local", "e")
    elif plane and {"e", "argp"} <= goals.keys():
        merge("e_vec", "e", "argp")
    elif equatorial and "argp" in goals:
        merge("periapsis_longitude", "argp")
    if plane and {"a", "e"} <= goals.keys():
        merge("h_vec", "a", "i", "node", keep=goals["e"][1])
    elif plane:
        merge("normal", "i", "node")
    if "a" in formulated:
        merge("c3", "a")
    if "apoapsis_radius" in formulated:
        merge("inverse_apoapsis", "apoapsis_radius")
    if {"c3", "rla", "dla"} <= formulated.keys():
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
    if h is not None and "c3" in value:
        e_squared = 1 + value["c3"] * (h / mu) ** 2
        if e_squared < _SMALL**2:
            merge("e_local" if e_squared < _ROUNDING else "e", "c3")
    return tuple(formulated.items())


def _or_nan(value: np.ndarray | None) -> np.ndarray:
    return np.asarray(np.nan) if value is None else value


def wanted(quantity: str, stated: Mapping[str, Array], mu: Scalar, radius: Scalar) -> Array:
    """The value that a formulated quantity must take."""
    return _wanted(quantity, {name: value for name, (value, _) in standard(stated, mu, radius).items()}, mu)


def _wanted(quantity: str, goals: Mapping[str, Array], mu: Scalar) -> Array:
    if quantity in goals:
        return goals[quantity]
    if quantity in ("approach", "rotating_y", "e_local"):
        return xp.zeros(len(KINDS[quantity].rows))
    if quantity == "c3":
        return -mu / goals["a"]
    if quantity == "inverse_apoapsis":
        return 1 / goals["apoapsis_radius"]
    if quantity == "i":
        return xp.arccos(goals["h_z"] / goals["h"])
    if quantity == "e":
        return xp.sqrt(1 + goals["c3"] * xp.sum(goals["h" if "h" in goals else "h_vec"] ** 2) / mu**2)
    if quantity == "asymptote":
        return _wanted("c3", goals, mu) * direction(goals["rla"], goals["dla"])
    if quantity == "h_vec" and "h_z" in goals and "h" in goals:
        return xp.array([0.0, 0.0, 1.0]) * goals["h_z"]

    i, node = goals["i"], goals.get("node", xp.zeros(()))
    normal = xp.stack([xp.sin(i) * xp.sin(node), -xp.sin(i) * xp.cos(node), xp.cos(i)])
    if quantity == "normal":
        return normal
    if quantity == "h_vec":
        return xp.sqrt(mu * goals["a"] * (1 - goals["e"] ** 2)) * normal
    if quantity == "periapsis_longitude":
        return node + xp.sign(normal[2]) * goals["argp"]
    ascending = direction(node, xp.zeros(()))
    return goals["e"] * (xp.cos(goals["argp"]) * ascending + xp.sin(goals["argp"]) * cross(normal, ascending))
