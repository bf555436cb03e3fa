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
from gltgjax.dispersion.errors import Errors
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
    """What some samples gave, with the samples last; and the `solutions` in their flights, if kept."""

    rows: Any
    solutions: tuple[Solved, ...]


class Simulation(eqx.Module):
    """A closed `loop`, with the means to draw, fly and measure its samples.

    Attributes:
        outcomes: Makes the rows from the start, the steps, the `Flights` and whether those were adaptive.
            The rows have a `status`.
        ordering: Samples fly in the order of this combination of their draws of the start, if it is given.
        burns: The number of burns that draw errors.
    """

    loop: ClosedLoop
    outcomes: Callable[..., Any]
    mesh: Propagator
    adaptive: Propagator
    burns: int = eqx.field(static=True)
    parameters: int = eqx.field(static=True)
    ordering: Float[Array, " 6+parameters"] | None = None

    def on_mesh(self, seed: Seed, numbers: Array, keep: bool) -> Flown:
        """The samples with these `numbers`, whether or not the mesh holds them; `keep`ing their solutions."""
        draws = draw(seed, numbers, self.burns, self.parameters)
        if self.ordering is None:
            return self._fly(draws, False, keep)
        order = xp.argsort(
            xp.einsum("i,ik->k", self.ordering, xp.concatenate([draws.start, draws.parameters]))
        )
        return take(self._fly(take(draws, order), False, keep), xp.argsort(order))

    def adaptively(self, seed: Seed, numbers: Array, keep: bool) -> Flown:
        return self._fly(draw(seed, numbers, self.burns, self.parameters), True, keep)

    def _fly(self, draws: Draws, adaptive: bool, keep: bool) -> Flown:
        flights = Flights(self.adaptive if adaptive else self.mesh)
        rows = self.outcomes(*simulate(self.loop, draws, flights), flights, adaptive)
        return for_all(Flown(rows, tuple(flights.solutions.entries) if keep else ()), len(draws.numbers))


def streams_of(errors: Errors, burns: int) -> tuple[int, int]:
    """The `burns` and `parameters` of a simulation."""
    return burns if errors.knowledge or errors.execution else 0, len(errors.sigmas)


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
    """The samples with these `numbers`, under the driver that is running."""
    on_mesh, adaptively = (
        functools.partial(method, seed, keep=keep) for method in (simulation.on_mesh, simulation.adaptively)
    )
    first = in_batches(on_mesh, numbers, len(numbers), chunk_size(_TRACED_BATCH))
    return _completed(first, numbers, adaptively)


def _completed(first: Flown, numbers: Array, adaptively: Callable[[Array], Flown]) -> Flown:
    """The `first` flights, with adaptive ones for the samples whose failure may be the mesh's fault.

    Those are the ones that it does not hold, and the solves that do not settle on its estimate of Γ.
    """
    status = first.rows.status
    again = (status == Status.OVER_TOLERANCE) | (status == Status.NOT_CONVERGED)
    return only_for(again, adaptively, numbers, first, chunk_size(1))


def samples_first(rows: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.transpose(-1, *range(leaf.ndim - 1)), rows)


_on_host = host_or_jit(flown)


@program(title="the Monte Carlo", batch=True)
def _compiled(simulation: Simulation, seed: Seed, numbers: Array, keep: bool) -> Flown:
    return simulation.on_mesh(seed, numbers, keep)


@program(title="the Monte Carlo with adaptive steps")
def _compiled_adaptively(simulation: Simulation, seed: Seed, numbers: Array, keep: bool) -> Flown:
    return simulation.adaptively(seed, numbers, keep)
