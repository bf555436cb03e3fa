"""What is worked out once, before any sample of station-keeping flies: the filter and the mesh."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float

from gltgjax.core.arrays import replaced
from gltgjax.core.backend import Array, xp
from gltgjax.core.covariance import cholesky
from gltgjax.core.drivers import host_or_jit
from gltgjax.core.status import Status
from gltgjax.dispersion.draws import as_seed
from gltgjax.dispersion.flights import Flights
from gltgjax.environment.bodies import DAY
from gltgjax.keeping.cycles import Course
from gltgjax.keeping.loop import Keeper, KeptFlights
from gltgjax.keeping.noise import Noise, Seeded, Tabulated
from gltgjax.keeping.propagator import CycleMesh, Surveying
from gltgjax.keeping.rule import CycleView
from gltgjax.keeping.tracking import TrackedCycles, recursion_of
from gltgjax.libration.reference import ReferenceOrbit
from gltgjax.trajectory.adaptive import Adaptive
from gltgjax.trajectory.flight import Trajectory, fly

Moments = Float[Array, "burns 3 3"]
"""The mean of Δv Δvᵀ for each burn of a cycle, which sizes its proportional errors for the filter."""

_PILOT_WIDTHS = np.array([0.0, 2.0, 3.0])  # in sigmas
_PILOT_CYCLES = 60
_TIGHTER = 0.01  # times the tolerance, for the few flights that are flown alone
_SAME_TIME = 1.0  # s


@host_or_jit
def with_adaptive_steps(keeper: Keeper, adaptive: Adaptive, noise: Noise) -> KeptFlights:
    """Fly every cycle without a mesh and more accurately, and keep the states."""
    flights = Flights(dataclasses.replace(adaptive, tol=_TIGHTER * adaptive.tol))
    return keeper.fly(noise, lambda _: flights, len(keeper.cycles.begin), keep_states=True)


def without_errors(keeper: Keeper, adaptive: Adaptive) -> KeptFlights:
    """The one flight that has no errors, and makes every burn however small."""
    exact = replaced(keeper.errors, execution=())
    reliable = dataclasses.replace(keeper, errors=exact, threshold=None)
    return with_adaptive_steps(reliable, adaptive, Tabulated(np.arange(1), {}))


def tracked_cycles(keeper: Keeper, course: Course, adaptive: Adaptive) -> TrackedCycles | None:
    """The filter's geometry, or None if the errors need no filter.

    It is along the reference, or else along the flight without errors.
    """
    errors, cycles = keeper.errors, keeper.cycles
    if not (errors.navigation or errors.acceleration):
        return None
    lead = float(errors.navigation.cutoffs[0] or 0.0) if errors.navigation else 0.0
    if lead >= np.diff(course.times).min():
        raise ValueError(f"the data cutoff of {lead / DAY:g} days must be shorter than a cycle")
    impulses = impulse_times(keeper)
    if isinstance(course.orbit, ReferenceOrbit):
        times = _with_patches(course.times, np.asarray(course.orbit.times))
        return TrackedCycles.of(adaptive, errors, (times, course.orbit.at(times)), cycles.end, impulses, None)
    nominal = without_errors(keeper, adaptive)
    if (status := Status(int(nominal.status[0]))) != Status.OK:
        raise ValueError(f"the flight without errors fails, so it cannot be tracked: {status.advice}")
    assert nominal.cycles.state is not None
    starts = np.vstack([cycles.state[0], nominal.cycles.state[:-1, :, 0]])
    ends = fly(Trajectory.coast(starts.T, cycles.begin, cycles.end), adaptive).states[0].T
    states = np.stack([starts, ends], axis=1)
    return TrackedCycles.of(adaptive, errors, (course.times, starts), cycles.end, impulses, states)


def impulse_times(keeper: Keeper) -> Float[np.ndarray, "cycles impulses"]:
    """Those of each cycle's burns, and then of its unloadings."""
    cycles = keeper.cycles
    cycle, prepared = jax.tree.map(lambda leaf: leaf[0], (cycles, keeper.prepared))
    opportunities = keeper.rule.opportunities(CycleView(cycle, prepared, keeper.surface))
    burns = cycles.begin[:, None] + [0.0 if own.delay is None else float(own.delay) for own in opportunities]
    shares = keeper.unloading.shares if keeper.unloading else []
    return np.column_stack([burns, *(keeper.time_in_coast(cycles, share, burns[:, -1]) for share in shares)])


def _with_patches(times: np.ndarray, patches: np.ndarray) -> np.ndarray:
    """The cycles' `times`, with those of the reference's `patches` that lie between them."""
    inner = patches[(patches > times[0]) & (patches < times[-1])]
    after = np.searchsorted(times, inner)
    apart = np.minimum(times[after] - inner, inner - times[after - 1]) > _SAME_TIME
    return np.union1d(times, inner[apart])


@host_or_jit
def with_recursion(keeper: Keeper, tracked: TrackedCycles | None, moments: Moments) -> Keeper:
    """`keeper` with its filter, which is told the errors of burns that have these `moments`."""
    if tracked is None:
        return keeper
    errors, wheels = keeper.errors, keeper.unloading
    roots = [
        cholesky(errors.execution[0].covariance(own)) if errors.execution else 0 * own for own in moments
    ]
    roots += [wheels.sigma * xp.eye(3)] * wheels.count if wheels else []
    recursion = recursion_of(tracked, errors, keeper.cycles.state[0], xp.stack(roots), keeper.rule.burns)
    return dataclasses.replace(keeper, recursion=recursion)


def surveyed(keeper: Keeper, tracked: TrackedCycles | None, adaptive: Adaptive) -> tuple[Moments, CycleMesh]:
    """Fly a few pilots with adaptive steps. They give the typical burn, and the mesh."""
    least = np.tile(1e-20 * np.eye(3), (keeper.rule.burns, 1, 1))
    survey, cycles = Surveying(adaptive), min(len(keeper.cycles.begin), _PILOT_CYCLES)
    pilots = Seeded(np.arange(len(_PILOT_WIDTHS)), as_seed(0), _PILOT_WIDTHS)
    dv = with_recursion(keeper, tracked, least).fly(pilots, lambda _: survey, cycles).cycles.commanded
    # A burn is that of the flight without errors, and a part that grows with them.
    steady = np.nan_to_num(dv[..., :1])
    typical = np.nan_to_num(steady + (dv[..., 1:] - steady) / _PILOT_WIDTHS[1:])
    moments = np.einsum("cbis,cbjs->bij", typical, typical) / (cycles * typical.shape[-1])
    return least + moments, CycleMesh.of(survey, adaptive, keeper.cycles.begin[:cycles])
