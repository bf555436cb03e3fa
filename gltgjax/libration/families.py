"""Families of periodic orbits, each followed from where it is born by pseudo-arclength continuation.

Lyapunov orbits grow from the linear motion about a libration point, halos branch off them, and distant
retrograde orbits grow from small circles about the smaller body. The continuation is Keller's (Allgower and
Georg, "Introduction to Numerical Continuation Methods"). All of it runs on the host.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gltgjax.core.arrays import replaced
from gltgjax.core.backend import Array, xp
from gltgjax.core.messages import unknown
from gltgjax.forces.three_body import ThreeBody, libration_points
from gltgjax.libration.equations import root
from gltgjax.libration.symmetric import Half, Symmetric, Unknowns
from gltgjax.targeting.corrector import Settings

_SMALLEST = 1e-3  # the amplitude of the first Lyapunov orbit or halo, in the family's unit
_SMALLEST_CIRCLE = 0.02  # the least radius of the first retrograde orbit, in that unit
_LEAST_RADIUS = 2e-3  # of Hill's radius; a family ends this near to a body that is smaller
_RECTILINEAR = 1 / 3  # of Hill's radius; a halo that comes this near to the smaller body is an NRHO
_FIRST_STEP, _LEAST_STEP = 0.02, 1e-5
_MOST_STEP = 0.1  # a share of the unknowns, if those exceed 1
_USUAL_BEND, _MOST_BEND = 0.03, 0.15  # the correction of a step, as a share of its length
_GROWTH = 1.6
_MOST_MEMBERS = 600
_TOLERANCE = 1e-9  # of the miss at the second crossing, in the system's units
_STEP = Settings(passes=12, precision=1e-8, polish=1.0)
_POLISHED = Settings(passes=24, precision=1e-8)


class Family(NamedTuple):
    """A family: the number of its libration `point`, or 0 for the smaller body, and the sign of its z."""

    name: str
    point: int
    side: int = 0
    rectilinear: bool = False

    @classmethod
    def named(cls, name: str) -> "Family":
        """The family of that name, in any letter case."""
        key = " ".join(str(name).lower().split())
        for family in FAMILIES:
            if key == family.name.lower() or (family.point == 0 and key == "distant retrograde"):
                return family
        raise unknown("family", str(name), [family.name for family in FAMILIES])

    def orbits(self, system: ThreeBody) -> Symmetric:
        """The orbits of `system`, in its own units, among which this family lies."""
        hill, one = (system.mu / 3) ** (1 / 3), np.ones(())
        radii = xp.maximum(system.radii / system.length, _LEAST_RADIUS * hill)
        system = replaced(system, length=one, time=one, radii=radii)
        center = libration_points(system)[self.point - 1, 0] if self.point else 1 - system.mu
        return Symmetric(system, center, one if self.point == 3 else hill, planar=self.side == 0)


_SIDES = {"northern": 1, "southern": -1}
FAMILIES = (
    *(Family(f"L{k} Lyapunov", k) for k in (1, 2, 3)),
    *(Family(f"L{k} {word} halo", k, side) for k in (1, 2, 3) for word, side in _SIDES.items()),
    *(Family(f"L{k} {word} NRHO", k, side, True) for k in (1, 2) for word, side in _SIDES.items()),
    Family("DRO", 0),
)


class Member(NamedTuple):
    """An orbit of a family, and the flight of its first half."""

    unknowns: Unknowns
    half: Half


def members(family: Family, orbits: Symmetric) -> Iterator[Member]:
    """Orbits along a family, from its smallest until one grazes a body or it can be followed no further."""
    found = _above_ground(orbits, _followed(orbits, *_birth(family, orbits)))
    if family.side:
        found = itertools.takewhile(lambda member: family.side * member.unknowns[1] > 0, found)
    if not family.rectilinear:
        return found

    def beyond(member: Member) -> float:
        offset = member.half.last[:3] - [1 - orbits.system.mu, 0.0, 0.0]
        return np.linalg.norm(offset) - _RECTILINEAR * orbits.unit

    return from_first_zero(orbits, found, beyond)


def from_first_zero(
    orbits: Symmetric, found: Iterator[Member], function: Callable[[Member], float]
) -> Iterator[Member]:
    """The orbit at which a `function` of those `found` first passes zero, and all that follow it."""
    for before, after in itertools.pairwise(found):
        if function(before) * function(after) <= 0:
            yield _zero_between(orbits, before, after, function)
            yield after
            break
    yield from found


def _birth(family: Family, orbits: Symmetric) -> tuple[Unknowns, Array]:
    """A guess of a family's first orbit, and the direction in which it grows."""
    if family.point == 0:
        return _small_circle(orbits), np.eye(4)[0]
    if not family.side:
        return _linear_orbit(orbits)
    plane = Symmetric(orbits.system, orbits.center, orbits.unit, planar=True)
    lyapunovs = members(family._replace(side=0, rectilinear=False), plane)
    # Where a lift out of the plane leaves vz at zero, a neighbour out of the plane is periodic too.
    branch = next(from_first_zero(plane, lyapunovs, lambda member: member.half.transition[5, 2]), None)
    if branch is None:
        raise ValueError(f"no halo was found to branch off the L{family.point} Lyapunov family")
    lift = family.side * np.eye(4)[1]
    return branch.unknowns + _SMALLEST * lift, lift


def _small_circle(orbits: Symmetric) -> Unknowns:
    radius = max(1.05 * orbits.system.radii[1], _SMALLEST_CIRCLE * orbits.unit)
    speed = math.sqrt(orbits.system.mu / radius) + radius
    return np.array([radius / orbits.unit, 0.0, -speed / orbits.unit, math.pi * radius / speed])


def _linear_orbit(orbits: Symmetric) -> tuple[Unknowns, Array]:
    """The bounded motion in the plane near a collinear point (Szebehely, "Theory of Orbits", chapter 5)."""
    mu, x = orbits.system.mu, orbits.center
    tide = (1 - mu) / abs(x + mu) ** 3 + mu / abs(x - 1 + mu) ** 3
    frequency = math.sqrt((2 - tide + math.sqrt(9 * tide**2 - 8 * tide)) / 2)
    outward = np.sign(x - 1 + mu)
    mode = outward * np.array([1.0, 0.0, -(frequency**2 + 1 + 2 * tide) / 2, 0.0])
    return _SMALLEST * mode + math.pi / frequency * np.eye(4)[3], outward * np.eye(4)[0]


def _followed(orbits: Symmetric, guess: Unknowns, direction: Array) -> Iterator[Member]:
    """The orbit near `guess`, and its neighbours in turn. Steps shorten where the family bends."""
    member, step = _corrected(orbits, guess, direction, _POLISHED), _FIRST_STEP
    for _ in range(_MOST_MEMBERS):
        if member is None:
            return
        yield member
        tangent = np.linalg.svd(member.half.slopes)[2][-1]
        direction = tangent * np.sign(tangent @ direction)
        member, step = _next(orbits, member.unknowns, direction, step)


def _next(orbits: Symmetric, unknowns: Unknowns, tangent: Array, step: float) -> tuple[Member | None, float]:
    """The orbit a `step` further, or less far if need be; and the length of the step after it."""
    step = min(step, _MOST_STEP * max(float(np.linalg.norm(unknowns[:3])), 1.0))
    while step > _LEAST_STEP:
        guess = unknowns + step * tangent
        member = _corrected(orbits, guess, tangent, _STEP)
        bend = np.inf if member is None else np.linalg.norm(member.unknowns - guess) / step
        if bend < _MOST_BEND:
            return member, step * min(_GROWTH, _USUAL_BEND / bend)
        step /= 3
    return None, step


def _above_ground(orbits: Symmetric, found: Iterator[Member]) -> Iterator[Member]:
    """Those `found`, as far as the one that grazes a body."""
    before = None
    for member in found:
        if member.half.lowest < 0:
            if before is not None:
                yield _zero_between(orbits, before, member, lambda member: member.half.lowest)
            return
        yield (before := member)


def _zero_between(
    orbits: Symmetric, before: Member, after: Member, function: Callable[[Member], float]
) -> Member:
    """The orbit between two neighbours at which `function` is zero, by Brent's method along their chord."""
    from scipy.optimize import brentq  # slow to import

    chord, known = after.unknowns - before.unknowns, {0.0: before, 1.0: after}

    def at(share: float) -> Member:
        if share not in known:
            nearest = min(known, key=lambda other: abs(other - share))
            guess = known[nearest].unknowns + (share - nearest) * chord
            if (member := _corrected(orbits, guess, chord / np.linalg.norm(chord), _POLISHED)) is None:
                raise ValueError("the corrector found no orbit between two members of the family")
            known[share] = member
        return known[share]

    return at(brentq(lambda share: function(at(share)), 0.0, 1.0, xtol=1e-12))


def _corrected(orbits: Symmetric, guess: Unknowns, normal: Array, settings: Settings) -> Member | None:
    """The periodic orbit in the plane through `guess` that has this `normal`; None if none is found."""

    def equations(unknowns: Unknowns) -> tuple[Array, Array]:
        half = orbits.half(unknowns)
        return np.append(half.miss, normal @ (unknowns - guess)), np.vstack([half.slopes, normal])

    unknowns = root(equations, guess, _TOLERANCE / orbits.unit, settings)
    return None if unknowns is None else Member(unknowns, orbits.half(unknowns))
