"""Periodic orbits of the three-body problem, chosen by one number and found with no guess."""

import math
import re
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from gltgjax.core.autodiff import detach
from gltgjax.core.backend import host, is_traced, xp
from gltgjax.core.checks import finite, positive
from gltgjax.core.drivers import host_or_jit, to_device, to_host
from gltgjax.core.vectors import Scalar, State
from gltgjax.environment.bodies import DAY
from gltgjax.environment.rotating import RotatingFrame
from gltgjax.forces.base import Force
from gltgjax.forces.three_body import ThreeBody, jacobi_constant
from gltgjax.libration.families import Family, Member, from_first_zero, members
from gltgjax.libration.patching import joined, placed
from gltgjax.libration.reference import ReferenceOrbit, ending_at
from gltgjax.libration.symmetric import Symmetric, Unknowns

_SCANNED = 32  # intervals of half a revolution, among which the extreme distances are sought
_PATCHES = 5  # in a revolution; an odd number keeps them from the near crossing, where the motion is fastest


class PeriodicOrbit(eqx.Module):
    """A periodic orbit of a `ThreeBody` problem, as `periodic_orbit` finds it.

    Attributes:
        system, family: The problem, and the name of the family.
        state: Where it crosses y = 0 farther from the smaller body (km, km/s), in the system's axes.
        opposite: The state at the other crossing, half a period later.
        period, jacobi, size: As `periodic_orbit` takes them.
        monodromy: The state transition matrix Φ of one revolution from `state`.
    """

    system: ThreeBody
    state: State
    opposite: State
    period: Scalar
    jacobi: Scalar
    size: Scalar
    monodromy: Float[Array, "6 6"]
    family: str = eqx.field(static=True)

    @property
    def stability_indices(self) -> Float[Array, "2"]:
        """(λ + 1/λ) / 2 for each pair of `eigenvalues`. The orbit is stable if both lie between −1 and 1.

        Where all four leave both the real axis and the unit circle, these are the real parts.
        """
        return jnp.real(self._indices())

    @property
    def eigenvalues(self) -> Complex[Array, "2"]:
        """One of each reciprocal pair of the monodromy's eigenvalues, the less stable pair first.

        It is the larger of a real pair. The third pair is always 1 and 1, and is left out.
        """
        indices = self._indices()
        root = jnp.sqrt(indices**2 - 1)
        root = jnp.where(root.imag < 0, -root, root)
        inside = jnp.abs(indices + root) < 1 - 1e-9
        return indices + jnp.where(inside, -root, root)

    @property
    def distances(self) -> Float[np.ndarray, "2"]:
        """The least and the greatest distance (km) from the smaller body. It needs concrete numbers."""
        from scipy.optimize import minimize_scalar  # slow to import

        period, origin = float(self.period), np.asarray(self.system.frame.origin)
        reference, times = self.reference(period), np.linspace(0, period / 2, _SCANNED + 1)

        def distance(t: Any) -> Any:
            return np.linalg.norm(reference.at(t)[..., :3] - origin, axis=-1)

        def extreme(sign: int) -> float:
            best = np.argmin(sign * scanned)
            if best in (0, _SCANNED):  # a crossing, where the mirror symmetry makes the distance stationary
                return scanned[best]
            bounds, options = times[[best - 1, best + 1]], {"xatol": 1e-7 * period}
            return sign * minimize_scalar(lambda t: sign * distance(t), bounds=bounds, options=options).fun

        scanned = distance(times)
        return np.array([extreme(1), extreme(-1)])

    def reference(self, duration: float, phase: float = 0.0) -> ReferenceOrbit:
        """The orbit repeated from time 0, with a patch point at each crossing.

        It starts a share `phase` of a period after `state`, and ends at the first crossing that is `duration`
        seconds or more from the start.
        """
        if not 0 <= phase < 1:
            raise ValueError(f"phase is a share of the period, from 0 to below 1, not {phase}")
        half, begin = float(self.period) / 2, phase * float(self.period)
        crossings = np.arange(math.ceil((begin + float(positive(duration, "duration"))) / half) + 1)
        states = np.stack([np.asarray(self.state), np.asarray(self.opposite)])[crossings % 2]
        whole = ReferenceOrbit(self.system, 0.0, half * crossings, states, self.system.frame)
        if not phase:
            return whole
        later = half * crossings > begin
        times = np.append(0.0, half * crossings[later] - begin)
        states = np.vstack([whole.at(begin), states[later]])
        return ReferenceOrbit(self.system, 0.0, times, states, self.system.frame)

    def in_ephemeris(
        self, force: Force, frame: RotatingFrame, t0: float, duration: float, *, phase: float = 0.0
    ) -> ReferenceOrbit:
        """A flight under real forces that stays near this orbit, and keeps its mean period.

        It needs no burn, and is found by multiple shooting. It needs concrete numbers.

        Args:
            force: The gravity of both bodies and whatever else acts, about the same centre as `frame`.
            frame: The `RotatingFrame` of the system's two bodies.
            t0: The start, in TDB seconds past J2000.
            duration: In seconds. The ephemeris must hold that long, and at least one revolution.
            phase: As for `reference`.

        Raises:
            ValueError: The ephemeris ends too soon, or no such flight is found.
        """
        period, duration = float(self.period), float(positive(duration, "duration"))
        span = max(duration, period)
        times = _patch_times(period, phase, span)
        guess = placed(self.reference(span, phase), times, force, frame, float(finite(t0, "t0")))
        hill = float(self.system.length * (self.system.mu / 3) ** (1 / 3))
        states = joined(guess, np.repeat([hill, hill / float(self.system.time)], 3))
        return ending_at(duration, force, t0, times, states, frame)

    def _indices(self) -> Complex[Array, "2"]:
        """By Broucke's method, from traces, which the rounding of the pair at 1 does not disturb."""
        total = (jnp.trace(self.monodromy) - 2) / 2
        squares = (jnp.sum(self.monodromy * self.monodromy.T) + 2) / 4
        spread = jnp.sqrt(2 * squares - total**2 + 0j) * jnp.where(total < 0, -1.0, 1.0)
        return jnp.stack([total + spread, total - spread]) / 2


def _patch_times(period: float, phase: float, span: float) -> np.ndarray:
    """The start, and the times within `span` at which the orbit has made a whole number of patches."""
    step = period / _PATCHES
    times = step * np.arange(math.ceil(span / step) + _PATCHES + 1) - phase * period
    return np.append(0.0, times[(times > step / 4) & (times <= span * (1 + 1e-9))])


def periodic_orbit(
    system: ThreeBody,
    family: str,
    *,
    period: ArrayLike | None = None,
    resonance: str | None = None,
    size: ArrayLike | None = None,
    jacobi: ArrayLike | None = None,
) -> PeriodicOrbit:
    """Find the orbit of a family that has a given period, resonance, size or Jacobi constant.

    The family is followed from its smallest orbit, and the first that fits is taken. The result has
    derivatives by that number and by the system's, from the implicit function theorem. The search itself
    needs concrete numbers, so it works under `jax.grad` and `jax.jacfwd` but not under `jit` or `vmap`.

    Args:
        system: A `ThreeBody`.
        family: "L1 Lyapunov", "L2 southern halo", "L1 northern NRHO" and so on, or "DRO". Lyapunov orbits and
            halos are about L1, L2 or L3. A northern halo is farthest from the smaller body at a positive z.
            NRHOs are the halos from the first that comes within a third of Hill's radius of that body.
        period: In seconds.
        resonance: Such as "9:2", for nine revolutions in two of the system's `cycle`.
        size: In km, at the crossing beyond the libration point as seen from the smaller body: a halo's
            distance from the plane z = 0, and a Lyapunov orbit's from its point. For a DRO it is the distance
            from the smaller body, on the side away from the larger.
        jacobi: The Jacobi constant, as `ThreeBody.jacobi` gives it.

    Returns:
        The `PeriodicOrbit`.

    Raises:
        ValueError: The family is unknown, not exactly one number is given, or the family has no such orbit.
            The message then gives its range.
    """
    kind = _family(system, family)
    quantity, value = _chosen(system, period=period, resonance=resonance, size=size, jacobi=jacobi)
    numbers = detach((system, value))
    if is_traced(numbers):
        raise TypeError("periodic_orbit searches with concrete numbers; call it outside jit and vmap")
    with host():
        known, wanted = to_host(numbers)
        unknowns = _sought(known, kind, quantity, float(wanted)).unknowns
    return to_device(_differentiable(system, kind, quantity, value, unknowns))


def orbit_family(system: ThreeBody, family: str) -> list[PeriodicOrbit]:
    """Follow a family of periodic orbits from its smallest, until one grazes a body or the family ends.

    Args:
        system, family: As for `periodic_orbit`, with concrete numbers.

    Returns:
        Orbits in order along the family, closer together where it bends.

    Raises:
        ValueError: The family is unknown.
    """
    kind = _family(system, family)
    with host():
        system = to_host(system)
        orbits = kind.orbits(system)
        return to_device([_orbit(system, kind, orbits, each.unknowns) for each in members(kind, orbits)])


def _family(system: ThreeBody, name: str) -> Family:
    if not isinstance(system, ThreeBody):
        raise TypeError(f'system must be a ThreeBody, such as ThreeBody.of("Earth", "Moon"), not {system!r}')
    return Family.named(name)


def _chosen(system: ThreeBody, **numbers: Any) -> tuple[str, Any]:
    """The quantity that chooses the orbit, and its value."""
    given = [name for name, value in numbers.items() if value is not None]
    if len(given) != 1:
        raise ValueError(f"give one of {', '.join(numbers)}; not {' and '.join(given) or 'none'}")
    name, value = given[0], numbers[given[0]]
    if name != "resonance":
        return name, finite(value, name) if name == "jacobi" else positive(value, name)
    if not (counts := re.fullmatch(r" *([1-9]\d{0,5}) *: *([1-9]\d{0,5}) *", str(value))):
        raise ValueError(f'resonance must be two whole numbers, as in "9:2", not {value!r}')
    return "period", system.cycle * (int(counts[2]) / int(counts[1]))


def _unit(system: ThreeBody, quantity: str) -> Any:
    return {"period": system.time, "size": system.length, "jacobi": 1.0}[quantity]


def _sought(system: ThreeBody, family: Family, quantity: str, wanted: float) -> Member:
    """The first member of a family at which a quantity has the value that is `wanted`."""
    orbits, unit = family.orbits(system), _unit(system, quantity)
    passed: list[float] = []

    def value_of(member: Member) -> float:
        return float(unit * orbits.measure(quantity, member.unknowns)[0])

    def noted(found: Iterator[Member]) -> Iterator[Member]:
        for member in found:
            passed.append(value_of(member))
            yield member

    onward = from_first_zero(orbits, noted(members(family, orbits)), lambda each: value_of(each) - wanted)
    if (member := next(onward, None)) is not None:
        return member
    if not passed:
        raise ValueError(f"this system has no {family.name} that stays above its bodies")
    scale, words = {"period": (DAY, " days"), "size": (1.0, " km"), "jacobi": (1.0, "")}[quantity]
    if unit == 1:
        scale, words = 1.0, ""
    asked, least, most = (f"{each / scale:,.7g}" for each in (wanted, min(passed), max(passed)))
    noun = "Jacobi constant" if quantity == "jacobi" else quantity
    raise ValueError(
        f"no {family.name} has a {noun} of {asked}{words}; the family's range is {least} to {most}{words}"
    )


@host_or_jit
def _differentiable(
    system: ThreeBody, family: Family, quantity: str, value: Scalar, unknowns: Unknowns
) -> PeriodicOrbit:
    """The orbit of some `unknowns`, as a function of the system and of the `value` that they have."""
    orbits = family.orbits(system)
    if is_traced(posed := (orbits, value / _unit(system, quantity))):
        unknowns = _at_solution(posed, unknowns, quantity=quantity)
    return _orbit(system, family, orbits, unknowns)


@eqx.filter_custom_jvp
def _at_solution(posed: tuple[Symmetric, Scalar], unknowns: Unknowns, *, quantity: str) -> Unknowns:
    return unknowns


@_at_solution.def_jvp
def _at_solution_jvp(primals: Any, tangents: Any, *, quantity: str) -> tuple[Unknowns, Unknowns]:
    unknowns = _at_solution(*primals, quantity=quantity)

    def equations(posed: tuple[Symmetric, Scalar]) -> tuple[Array, Array]:
        orbits, wanted = posed
        half, (value, gradient) = orbits.half(unknowns), orbits.measure(quantity, unknowns)
        return jnp.append(half.miss, value - wanted), jnp.vstack([half.slopes, gradient])

    (_, jacobian), (change, _) = eqx.filter_jvp(equations, primals[:1], tangents[:1])
    return unknowns, -jnp.linalg.inv(jacobian) @ change


def _orbit(system: ThreeBody, family: Family, orbits: Symmetric, unknowns: Unknowns) -> PeriodicOrbit:
    """The orbit of some `unknowns`, in the system's km and seconds."""
    half, smaller = orbits.half(unknowns), (1 - system.mu) * np.eye(3)[0]
    first, last = half.first, half.last * (np.arange(6) % 2 == 0)
    swapped = xp.sum((last[:3] - smaller) ** 2) > xp.sum((first[:3] - smaller) ** 2)
    from_last = half.transition @ half.monodromy @ xp.linalg.inv(half.transition)
    units = system.length / xp.where(np.arange(6) < 3, 1.0, system.time)
    return PeriodicOrbit(
        system=system,
        state=units * xp.where(swapped, last, first),
        opposite=units * xp.where(swapped, first, last),
        period=system.time * orbits.measure("period", unknowns)[0],
        jacobi=jacobi_constant(orbits.system, first),
        size=system.length * orbits.measure("size", unknowns)[0],
        monodromy=units[:, None] * xp.where(swapped, from_last, half.monodromy) / units,
        family=family.name,
    )
