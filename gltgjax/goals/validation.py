"""Refusing goals that no orbit can meet, by name.

Whatever the goals imply is worked out step by step, and each result remembers the goals that it
came from. Two routes to different values, or a broken inequality, are a contradiction.
"""

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import norm

from gltgjax.goals.kinds import ANY
from gltgjax.goals.quantities import KINDS

_SLACK = 1e-6  # relative; goals that agree this well are left to the solver


class _Fact(NamedTuple):
    value: Any
    sources: frozenset[str]


def _direction(rla: float, dla: float) -> np.ndarray:
    return np.array([np.cos(dla) * np.cos(rla), np.cos(dla) * np.sin(rla), np.sin(dla)])


def _square_to(a: np.ndarray, b: np.ndarray, least: float = 0.0) -> bool:
    return bool(abs(a @ b) <= _SLACK * norm(a) * np.maximum(norm(b), least))


# A rule derives a quantity from those that its arguments name. Squares stand in where a root would lose
# digits.
_RULES: list[tuple[str, Callable[..., Any]]] = [
    ("r", lambda r_vec: norm(r_vec)),
    ("v", lambda v_vec: norm(v_vec)),
    ("h", lambda h_vec: norm(h_vec)),
    ("h_z", lambda h_vec: h_vec[2]),
    ("e", lambda e_vec: norm(e_vec)),
    ("e_z", lambda e_vec: e_vec[2]),
    ("periapsis_radius", lambda periapsis_altitude, radius: radius + periapsis_altitude),
    ("apoapsis_radius", lambda apoapsis_altitude, radius: radius + apoapsis_altitude),
    ("a", lambda period, mu: np.cbrt(mu * (period / (2 * np.pi)) ** 2)),
    ("a", lambda periapsis_radius, apoapsis_radius: (periapsis_radius + apoapsis_radius) / 2),
    ("a", lambda apoapsis_radius, e: apoapsis_radius / (1 + e)),
    ("e", lambda apoapsis_radius, a: apoapsis_radius / a - 1),
    ("c3", lambda a, mu: -mu / a),
    ("h_vec", lambda r_vec, v_vec: np.cross(r_vec, v_vec)),
    ("gamma", lambda r_vec, v_vec: np.arctan2(r_vec @ v_vec, norm(np.cross(r_vec, v_vec)))),
    ("e_vec", lambda r_vec, v_vec, h_vec, mu: np.cross(v_vec, h_vec) / mu - r_vec / norm(r_vec)),
    ("c3", lambda r, v, mu: v**2 - 2 * mu / r),
    ("v", lambda r, c3, mu: np.sqrt(c3 + 2 * mu / r)),
    ("h", lambda r, v, gamma: r * v * np.cos(gamma)),
    ("e²", lambda e: e**2),
    ("e²", lambda h, c3, mu: 1 + c3 * (h / mu) ** 2),
    ("h", lambda a, e, mu: np.sqrt(mu * a * (1 - e**2))),
    ("periapsis_radius", lambda h, e, mu: h**2 / mu / (1 + e)),
    ("h", lambda periapsis_radius, c3, mu: np.sqrt(periapsis_radius * (c3 * periapsis_radius + 2 * mu))),
    ("h", lambda b_dot_t, b_dot_r, c3: np.hypot(b_dot_t, b_dot_r) * np.sqrt(c3)),
    ("r", lambda h, e, true_anomaly, mu: h**2 / mu / (1 + e * np.cos(true_anomaly))),
    ("gamma", lambda e, true_anomaly: np.arctan2(e * np.sin(true_anomaly), 1 + e * np.cos(true_anomaly))),
    ("h_z", lambda h, i: h * np.cos(i)),
    ("e_z", lambda e, i, argp: e * np.sin(i) * np.sin(argp)),
    ("b_angle", lambda b_dot_t, b_dot_r: np.arctan2(b_dot_r, b_dot_t) if b_dot_t or b_dot_r else np.nan),
    (
        "node",
        lambda h_vec: np.arctan2(h_vec[0], -h_vec[1]) if norm(h_vec[:2]) > 1e-3 * norm(h_vec) else np.nan,
    ),
]
# A law is a test of the quantities that its arguments name, with the reason to give if it fails.
_LAWS: list[tuple[str, Callable[..., Any]]] = [
    (
        "apoapsis cannot be below periapsis",
        lambda periapsis_radius, apoapsis_radius: periapsis_radius <= apoapsis_radius,
    ),
    (
        "apoapsis must lie between a and 2a",
        lambda apoapsis_radius, a: a * (1 - _SLACK) <= apoapsis_radius < 2 * a,
    ),
    ("periapsis cannot be below the centre", lambda periapsis_radius: periapsis_radius >= 0),
    ("h_z cannot exceed h", lambda h, h_z: abs(h_z) <= h * (1 + _SLACK)),
    ("e_z cannot exceed e", lambda e, e_z: abs(e_z) <= e + _SLACK),
    ("e_z cannot exceed e sin i", lambda e, e_z, i: abs(e_z) <= e * np.sin(i) + _SLACK),
    ("a must be positive for e < 1 and negative for e > 1", lambda a, e: a * (1 - e) > 0),
    ("C3 must be negative for e < 1 and positive for e > 1", lambda c3, e: c3 * (1 - e) <= _SLACK * abs(c3)),
    (
        "h cannot exceed that of a circle with this energy",
        lambda h, c3, mu: c3 * (h / mu) ** 2 >= -1 - _SLACK,
    ),
    ("an orbit of this energy never reaches this radius", lambda r, c3, mu: c3 * r / mu > -2 - _SLACK),
    ("r cannot be below periapsis", lambda r, periapsis_radius: r >= periapsis_radius * (1 - _SLACK)),
    ("r cannot be above apoapsis", lambda r, h, e, mu: r * (1 - e) <= h**2 / mu * (1 + _SLACK)),
    (
        "periapsis cannot be above a",
        lambda periapsis_radius, c3, mu: -c3 * periapsis_radius <= mu * (1 + _SLACK),
    ),
    ("a circle has no true anomaly", lambda e, true_anomaly: e > 0),
    ("the true anomaly lies beyond the asymptote", lambda e, true_anomaly: e * np.cos(true_anomaly) > -1),
    ("h cannot exceed r v", lambda h, r, v: h <= r * v * (1 + _SLACK)),
    ("e_vec must be perpendicular to h_vec", lambda h_vec, e_vec: _square_to(h_vec, e_vec, 1.0)),
    ("r_vec must be perpendicular to h_vec", lambda h_vec, r_vec: _square_to(h_vec, r_vec)),
    ("v_vec must be perpendicular to h_vec", lambda h_vec, v_vec: _square_to(h_vec, v_vec)),
    ("the asymptote must lie in the plane", lambda h_vec, rla, dla: _square_to(h_vec, _direction(rla, dla))),
    ("dla cannot exceed the inclination", lambda i, dla: abs(np.sin(dla)) <= np.sin(i) + _SLACK),
    ("dla cannot exceed the inclination", lambda h, h_z, dla: abs(h_z) <= h * (np.cos(dla) + _SLACK)),
    (
        "B must be longer than the periapsis radius",
        lambda b_dot_t, b_dot_r, periapsis_radius: np.hypot(b_dot_t, b_dot_r) > periapsis_radius,
    ),
]


def refuse_contradictions(
    goals: Mapping[str, np.ndarray], mu: np.ndarray, radius: np.ndarray, lenient: Collection[str]
) -> None:
    """Raise `ValueError` for a goal out of range, or for goals that cannot all hold.

    Disagreements that involve a `lenient` goal, one with a tolerance of its own, are left to the solver.
    """
    for name, value in goals.items():
        holds, words = KINDS[name].domain or ANY
        if not (np.isfinite(value).all() and holds(value)):
            raise ValueError(f"{name} must be {words if np.isfinite(value).all() else 'finite'}, not {value}")
    facts = {name: _Fact(value, frozenset([name])) for name, value in goals.items()}
    facts |= {"mu": _Fact(mu, frozenset()), "radius": _Fact(radius, frozenset())}

    def refuse(sources: frozenset[str], reason: str) -> None:
        if sources.isdisjoint(lenient):
            stated = " and ".join(f"{name} = {goals[name].tolist()}" for name in sorted(sources))
            raise ValueError(f"the goals {stated} are contradictory: {reason}")

    with np.errstate(all="ignore"):
        for name, rule in _RULES * 3:
            new = _apply(rule, facts)
            if new is not None and np.isfinite(new.value).all():
                old = facts.setdefault(name, new)
                if old.sources != new.sources and not _agree(name, old.value, new.value, facts):
                    refuse(old.sources | new.sources, f"they give {name} as both {old.value} and {new.value}")
        for reason, law in _LAWS:
            verdict = _apply(law, facts)
            if verdict is not None and not verdict.value:
                refuse(verdict.sources, reason)
    for name in (name for name in goals if KINDS[name].needs_escape):
        for size, bound in (("c3", 0.0), ("e", 1.0)):
            if size in facts and facts[size].value <= bound:
                refuse(facts[size].sources | {name}, f"only a hyperbola has {name}")


def _apply(function: Callable[..., Any], facts: Mapping[str, _Fact]) -> _Fact | None:
    names = inspect.signature(function).parameters
    if not names.keys() <= facts.keys():
        return None
    needed = [facts[name] for name in names]
    return _Fact(function(*(fact.value for fact in needed)), frozenset().union(*(f.sources for f in needed)))


def _agree(name: str, old: Any, new: Any, facts: Mapping[str, _Fact]) -> bool:
    kind = KINDS.get(name, KINDS["e"])
    size = np.maximum(norm(old), norm(new) if kind.unit.length or kind.unit.speed else 1.0)
    if name == "h_z" and "h" in facts:
        size = facts["h"].value
    if name == "c3" and "r" in facts:
        size += facts["mu"].value / facts["r"].value
    gap = 2 * np.sin((old - new) / 2) if kind.wraps else old - new
    return bool(norm(gap) <= _SLACK * size)
