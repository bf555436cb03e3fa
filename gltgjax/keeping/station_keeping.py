"""`StationKeeping`: a rule, an orbit and its errors, ready for a Monte Carlo."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import ArrayLike, Float

from gltgjax.core.arrays import replaced
from gltgjax.core.autodiff import by_forward_mode
from gltgjax.core.backend import Array, host, is_traced, xp
from gltgjax.core.checks import known, positive, share
from gltgjax.core.display import displayed
from gltgjax.core.drivers import host_or_jit, in_batches, to_host
from gltgjax.core.linalg import matmul
from gltgjax.dispersion.draws import Seed, as_seed, sample_numbers
from gltgjax.dispersion.errors import Errors
from gltgjax.dispersion.flights import Flights
from gltgjax.dispersion.policies import Policy
from gltgjax.dispersion.running import samples_first
from gltgjax.keeping.cycles import Course, InitialOrbit
from gltgjax.keeping.loop import Keeper, KeptFlights, Unloading
from gltgjax.keeping.noise import Noise, Seeded, Tabulated
from gltgjax.keeping.preparation import (
    Moments,
    surveyed,
    tracked_cycles,
    with_adaptive_steps,
    with_recursion,
    without_errors,
)
from gltgjax.keeping.propagator import CycleMesh
from gltgjax.keeping.rule import KeepingRule, OwnRule
from gltgjax.keeping.samples import KeptSamples
from gltgjax.keeping.stability import UNSTABLE, UnstableRuleWarning, growth_of, instability, open_loop
from gltgjax.keeping.tracking import TrackedCycles
from gltgjax.libration.reference import ReferenceOrbit
from gltgjax.runtime.devices import (
    CPU_CHUNK,
    chunk_size,
    copies_on_devices,
    map_parts,
    on_a_gpu,
    within_memory,
)
from gltgjax.runtime.programs import program
from gltgjax.trajectory.adaptive import Adaptive

TOL = 1e-8

_SAMPLE_CYCLES = 400_000  # in a block, which bounds its memory


@displayed({"times": "s", "growth": ""}, rank=("moments", 3))
class StationKeeping(eqx.Module):
    """Repeated burns that keep a spacecraft near a reference orbit or within a deadband.

    In each cycle the state is estimated, the `rule` aims its burns, and the truth is flown on under the full
    force. Building one needs concrete numbers. Then `moved` and `monte_carlo` work under `jit` and `grad`.

    Args:
        orbit: A `ReferenceOrbit`, or for a deadband a `keeping.InitialOrbit`.
        rule: One of those in `keeping`, or a `Policy` of your own.
        errors: `Errors` of the start, of knowledge or navigation, of execution and of the force.
        duration: The time (s) to cover, which is rounded up to whole cycles.
        at: The event of each cycle's burn: "apoapsis", "periapsis", or the "far_crossing" or "near_crossing"
            of the rotating x-z plane. The flight starts where the reference first has that event.
        every: In place of an event, the time (s) between burns.
        unloading: A `keeping.Unloading` of the wheels.
        missed: The probability that a cycle's burns are not made.
        limit: The distance (km) at which a flight has escaped. Unless given, it is a tenth of the reference's
            size, or ten deadbands.
        tol: The relative tolerance of each arc, as in `propagate_batch`.

    Attributes:
        times: The beginning of each cycle and the end of the last, in seconds after the orbit's `t0`.
        growth: The factor by which the worst small error grows in a cycle, under the rule. It is None for a
            deadband or a `Policy`. Over 1 the loop is unstable, and building it gives a warning.

    Raises:
        ValueError: The reference ends too soon, the rule does not suit the orbit or the cycle, or the errors
            are of a kind that station-keeping does not have.
    """

    keeper: Keeper
    adaptive: Adaptive
    mesh: CycleMesh
    tracked: TrackedCycles | None
    moments: Moments
    open_loop: tuple[Array, Array] | None

    def __init__(
        self,
        orbit: ReferenceOrbit | InitialOrbit,
        rule: KeepingRule | Policy,
        errors: Errors | None = None,
        *,
        duration: float,
        at: str | None = None,
        every: float | None = None,
        unloading: Unloading | None = None,
        missed: float = 0.0,
        limit: float | None = None,
        tol: float = TOL,
    ) -> None:
        if not isinstance(orbit, ReferenceOrbit | InitialOrbit):
            raise TypeError(f"orbit must be a ReferenceOrbit or an InitialOrbit, not {type(orbit).__name__}")
        if is_traced((orbit, rule, errors, unloading, missed, limit)):
            raise ValueError("build the StationKeeping outside jit and grad, and call its `moved` inside")
        own_rule, errors = to_host(_as_rule(rule)), to_host(_checked(errors or Errors()))
        interval = None if every is None else float(positive(every, "every"))
        threshold = _threshold(missed) if missed else None
        self.adaptive = to_host(Adaptive(orbit.force, orbit.t0, positive(tol, "tol"), stm=False))
        with host():
            course = Course.of(orbit, float(positive(duration, "duration")), at, interval)
            prepared = own_rule.prepare(course)
            limit = own_rule.limit(course) if limit is None else limit
            parts = own_rule, errors, unloading, threshold, positive(limit, "limit"), course.surface
            self.keeper = to_host(Keeper(*parts, course.cycles(), prepared, course.at_events))
            self.open_loop = None if own_rule.gains(prepared) is None else open_loop(course)
            self.tracked = tracked_cycles(self.keeper, course, self.adaptive)
            self.moments, self.mesh = surveyed(self.keeper, self.tracked, self.adaptive)
            self.keeper = with_recursion(self.keeper, self.tracked, self.moments)
        if (growth := self.growth) is not None and growth > UNSTABLE:
            warnings.warn(instability(growth, len(course.middles)), UnstableRuleWarning, stacklevel=4)

    @property
    def times(self) -> Float[np.ndarray, " cycles+1"]:
        return np.append(self.keeper.cycles.begin, self.keeper.cycles.end[-1])

    @property
    def growth(self) -> float | None:
        return None if self.open_loop is None else growth_of(np.asarray(self.linear_loop()))

    @host_or_jit
    def linear_loop(self) -> Float[Array, "cycles 7 7"]:
        """The offset at the end of each cycle by that at its beginning, under the rule and without errors.

        An offset is the state less the reference's, in its rotating frame (km, km/s), and the lateness (s).

        Raises:
            ValueError: The rule is a deadband or a `Policy`.
        """
        if self.open_loop is None:
            raise ValueError("only crossing control and target points have a linear loop")
        by_offset, by_burn = self.open_loop
        return xp.moveaxis(by_offset + matmul(by_burn, self.keeper.rule.gains(self.keeper.prepared)), -1, 0)

    def moved(
        self,
        rule: KeepingRule | Policy | None = None,
        errors: Errors | None = None,
        unloading: Unloading | None = None,
    ) -> "StationKeeping":
        """The same with other numbers, which may be traced.

        Args:
            rule: One with other gains, weights or deadbands, and the same horizon.
            errors: The same kinds of error, with other sigmas.
            unloading: As many unloadings, with another sigma.

        Raises:
            ValueError: One of them differs in more than its numbers.
        """
        parts = {"rule": None if rule is None else _as_rule(rule), "errors": errors, "unloading": unloading}
        given: dict[str, Any] = {name: part for name, part in parts.items() if part is not None}
        for name, part in given.items():
            if _form(part) != _form(getattr(self.keeper, name)):
                raise ValueError(
                    f"only the numbers of the {name} can change; for another form, build it anew"
                )
        keeper = dataclasses.replace(self.keeper, **given)
        if given.keys() - {"rule"}:
            keeper = with_recursion(keeper, self.tracked, self.moments)
        return replaced(self, keeper=keeper)

    def monte_carlo(self, samples: int | range, seed: Any = 0) -> KeptSamples:
        """Fly dispersed samples.

        Called plainly it uses all cores or GPUs and returns NumPy arrays. Under `jit` or `grad` it is a pure
        function with the same samples. A derivative holds each decision to make or to skip a burn, and costs
        about one more run for each number.

        Args:
            samples: How many, or a `range` of their numbers.
            seed: A whole number or a JAX key. Sample k depends only on this and k.

        Returns:
            The `KeptSamples`. One that fails has its own `status`.

        Raises:
            ValueError: There are no samples.
        """
        numbers, words = _numbers(samples), as_seed(seed)
        if is_traced((self, words)):
            return _traced(self, words, jnp.asarray(numbers))
        return self.sampler(seed)(samples)

    def sampler(self, seed: Any) -> Callable[..., KeptSamples]:
        """A function `(samples, progress=None)` for flying a long run in parts."""
        words = as_seed(seed)
        on_device = copies_on_devices((self, words))

        def part(numbers: np.ndarray) -> KeptFlights:
            if not on_a_gpu():
                return _on_host(self, words, numbers)
            with host():
                return within_memory(
                    functools.partial(_compiled, *on_device()), numbers, len(numbers), chunk_size()
                )

        def flown(samples: int | range, progress: Callable[[int], None] | None = None) -> KeptSamples:
            return _samples(self, map_parts(part, _numbers(samples), self.block, progress))

        return flown

    @property
    def block(self) -> int:
        """The most samples that a CPU core flies at a time."""
        return CPU_CHUNK * int(np.clip(_SAMPLE_CYCLES // (CPU_CHUNK * len(self.times)), 1, 8))

    def replay(self, sample: int, seed: Any = 0) -> KeptSamples:
        """The one `sample` of a `seed`, flown alone with adaptive steps. It has its `states`."""
        noise = Seeded(_numbers(range(sample, sample + 1)), as_seed(seed), np.ones(1))
        return _samples(self, with_adaptive_steps(self.keeper, self.adaptive, noise))

    def nominal(self) -> KeptSamples:
        """The one flight that has no errors and no smallest burn, as `replay` gives it."""
        return _samples(self, without_errors(self.keeper, self.adaptive))

    def with_draws(self, start: ArrayLike, knowledge: ArrayLike, execution: ArrayLike) -> KeptSamples:
        """Fly samples from standard normal numbers of your own. Those of any other error are zero.

        Args:
            start: Six for each sample.
            knowledge, execution: For each sample and each cycle, six and three for each of the rule's burns.

        Raises:
            ValueError: An array has another shape.
        """
        burns, cycles, count = self.keeper.rule.burns, len(self.times) - 1, len(np.asarray(start))
        wanted = {
            "start": (count, 6),
            "knowledge": (count, cycles, 6 * burns),
            "execution": (count, cycles, 3 * burns),
        }
        tables = {}
        for (name, shape), given in zip(wanted.items(), (start, knowledge, execution), strict=True):
            if np.shape(given) != shape:
                raise ValueError(f"{name} must have the shape {shape}, not {np.shape(given)}")
            tables[name] = np.moveaxis(np.asarray(given, float).reshape(count, -1, shape[-1]), 0, -1)
        return _samples(self, host_or_jit(_on_mesh)(self, Tabulated(np.arange(count), tables)))


def _as_rule(rule: Any) -> KeepingRule:
    if not isinstance(rule, KeepingRule | Policy):
        raise TypeError(f"rule must be one of gj.keeping's or a gj.Policy, not {type(rule).__name__}")
    return OwnRule(rule) if isinstance(rule, Policy) else rule


def _checked(errors: Errors) -> Errors:
    if not isinstance(errors, Errors):
        raise TypeError(f"errors must be gj.Errors, not {type(errors).__name__}")
    if errors.engine or known(errors.mass) or errors.initial_states is not None:
        raise ValueError(
            "station-keeping has impulses from a stated start: no engine, mass or initial_states"
        )
    cutoffs = errors.navigation.cutoffs if errors.navigation else ()
    if max(len(errors.knowledge), len(errors.execution), len(cutoffs)) > 1 or None in cutoffs:
        raise ValueError(
            "all the burns of station-keeping share one knowledge, execution and cutoff, not a list"
        )
    if errors.knowledge and errors.navigation:
        raise ValueError("the burns have both a knowledge error and navigation; give only one")
    return errors


def _threshold(missed: float) -> Array:
    return ndtri(share(missed, "missed"))


def _form(part: Any) -> Any:
    return jax.tree.structure(part), [np.shape(leaf) for leaf in jax.tree.leaves(part)]


def _numbers(samples: int | range) -> np.ndarray:
    numbers = sample_numbers(samples)
    return np.arange(numbers.start, numbers.stop)


def _on_mesh(keeping: StationKeeping, noise: Noise) -> KeptFlights:
    def flights_from(begin: Array) -> Flights:
        return Flights(keeping.mesh.propagator(keeping.adaptive, begin))

    return keeping.keeper.fly(noise, flights_from, len(keeping.keeper.cycles.begin))


def _seeded(keeping: StationKeeping, seed: Seed, numbers: Array) -> KeptFlights:
    return _on_mesh(keeping, Seeded(numbers, seed, xp.ones(1)))


_on_host = host_or_jit(_seeded)
_compiled = program(_seeded, title="the Monte Carlo", batch=True, gpu=True)


@eqx.filter_jit
def _traced(keeping: StationKeeping, seed: Seed, numbers: Array) -> KeptSamples:
    def flown(keeping: StationKeeping) -> KeptFlights:
        return in_batches(functools.partial(_seeded, keeping, seed), numbers, 0, chunk_size(CPU_CHUNK))

    return _samples(keeping, by_forward_mode(flown, keeping, finite=True))


def _samples(keeping: StationKeeping, flown: KeptFlights) -> KeptSamples:
    (status, x0, end_time, state, each), cycles = samples_first(flown), keeping.keeper.cycles
    lateness, duration = each.end_time - cycles.end, cycles.end[-1] - cycles.begin[0]
    return KeptSamples(
        status,
        x0,
        end_time,
        state,
        each.times,
        each.commanded,
        each.dv,
        each.distance,
        lateness,
        each.state,
        duration,
    )
