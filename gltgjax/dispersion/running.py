"""Flying the samples of a simulation: on the mesh, and again with adaptive steps where that could help.

The same functions run under each driver. A CPU core runs them as NumPy around compiled kernels, which keeps
a first run short. A GPU, or a user's `jit`, gets them as one program, from the draws to the final rows.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from gltgjax.core.backend import Array, for_all, host, only_for, take, xp
from gltgjax.core.drivers import host_or_jit, in_batches, in_chunks
from gltgjax.core.status import Status
from gltgjax.dispersion.draws import Draws, Seed, draw
from gltgjax.dispersion.flights import Flights
from gltgjax.dispersion.simulate import ClosedLoop, simulate
from gltgjax.dispersion.solutions import Solved
from gltgjax.runtime.devices import (
    CPU_CHUNK,
    NARROW,
    chunk_size,
    copies_on_devices,
    map_parts,
    on_a_gpu,
    within_memory,
)
from gltgjax.runtime.programs import program
from gltgjax.trajectory.flight import Propagator

BATCH = 32 * CPU_CHUNK
"""The most samples that one CPU core takes through the closed loop together.

With fewer, the threads hand Python's lock to one another more often.
"""

_TRACED_BATCH = 8 * NARROW


class Flown(NamedTuple):
    """The result for some samples, on the last axis: their `rows`, and their `solutions` if kept."""

    rows: Any
    solutions: tuple[Solved, ...]


class Simulation(eqx.Module):
    """A closed `loop`, with the means to draw, fly and measure its samples.

    Attributes:
        outcomes: Turns what `simulate` returns into the result's rows, which must have a `status`. It is
            also given the `Flights`, and whether they were adaptive.
        ordering: If given, samples are sorted by this linear combination of their initial draws before
            they fly, and put back in order afterwards.
        streams: How many random numbers `draw` makes: the counts of burns with errors, of uncertain
            parameters, of engines, and of the story's numbers.
    """

    loop: ClosedLoop
    outcomes: Callable[..., Any]
    mesh: Propagator
    adaptive: Propagator
    streams: tuple[int, ...] = eqx.field(static=True)
    ordering: Float[Array, " 6+parameters"] | None = None

    def on_mesh(self, seed: Seed, numbers: Array, keep: bool) -> Flown:
        """Fly the samples with these `numbers` on the mesh. With `keep`, their solutions are returned too."""
        draws = draw(seed, numbers, *self.streams)
        if self.ordering is None:
            return self._fly(draws, False, keep)
        order = xp.argsort(
            xp.einsum("i,ik->k", self.ordering, xp.concatenate([draws.start, draws.parameters]))
        )
        return take(self._fly(take(draws, order), False, keep), xp.argsort(order))

    def adaptively(self, seed: Seed, numbers: Array, keep: bool) -> Flown:
        """As `on_mesh`, with adaptive steps."""
        return self._fly(draw(seed, numbers, *self.streams), True, keep)

    def _fly(self, draws: Draws, adaptive: bool, keep: bool) -> Flown:
        flights = Flights(self.adaptive if adaptive else self.mesh)
        rows = self.outcomes(*simulate(self.loop, draws, flights), flights, adaptive)
        return for_all(Flown(rows, tuple(flights.solutions.entries) if keep else ()), len(draws.numbers))


def sampler(simulation: Simulation, seed: Seed, keep: bool = False) -> Callable[..., Flown]:
    """A function `(numbers, progress=None)` that flies samples on all cores or GPUs, outside any trace."""
    on_device = copies_on_devices((simulation, seed))
    without_mesh = dataclasses.replace(simulation, mesh=simulation.adaptive)

    def compiled_alone(numbers: np.ndarray) -> Flown:
        """Adaptive steps suit a GPU badly, so such samples go to a program on the CPU."""
        return in_chunks(
            lambda one: _compiled_adaptively(without_mesh, seed, one, keep), numbers, len(numbers), 1
        )

    def part(numbers: np.ndarray) -> Flown:
        if not on_a_gpu():
            return _on_host(simulation, seed, numbers, keep)
        whole_loop = functools.partial(_compiled, *on_device(), keep=keep)
        with host():
            first = within_memory(whole_loop, numbers, len(numbers), chunk_size())
            return _completed(first, numbers, compiled_alone)

    return lambda numbers, progress=None: map_parts(part, np.asarray(numbers), BATCH, progress)


def flown(simulation: Simulation, seed: Seed, numbers: Array, keep: bool) -> Flown:
    """Fly the samples with these `numbers` on the mesh, and then again adaptively those that need it."""
    on_mesh, adaptively = (
        functools.partial(method, seed, keep=keep) for method in (simulation.on_mesh, simulation.adaptively)
    )
    first = in_batches(on_mesh, numbers, len(numbers), chunk_size(_TRACED_BATCH))
    return _completed(first, numbers, adaptively)


def _completed(first: Flown, numbers: Array, adaptively: Callable[[Array], Flown]) -> Flown:
    """Replace by adaptive flights those of the `first` results whose failure may be the mesh's fault.

    These are samples for which the mesh is too coarse, and those whose solve did not converge with an
    estimated Γ.
    """
    status = first.rows.status
    again = (status == Status.OVER_TOLERANCE) | (status == Status.NOT_CONVERGED)
    return only_for(again, adaptively, numbers, first, chunk_size(1))


def samples_first(rows: Any) -> Any:
    """Move the sample axis of each array from last to first, as users get it."""
    return jax.tree.map(lambda leaf: leaf.transpose(-1, *range(leaf.ndim - 1)), rows)


_on_host = host_or_jit(flown)


@program(title="the Monte Carlo", batch=True, gpu=True)
def _compiled(simulation: Simulation, seed: Seed, numbers: Array, keep: bool) -> Flown:
    return simulation.on_mesh(seed, numbers, keep)


@program(title="the Monte Carlo with adaptive steps")
def _compiled_adaptively(simulation: Simulation, seed: Seed, numbers: Array, keep: bool) -> Flown:
    return simulation.adaptively(seed, numbers, keep)
