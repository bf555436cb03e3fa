"""How the parts of the closed loop fly and solve: for their values, or again for their derivatives."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from gltgjax.core.autodiff import detach
from gltgjax.core.backend import is_traced
from gltgjax.dispersion.solutions import Freedom, Sensitivity, Solved
from gltgjax.targeting.sensitivity import at_solution
from gltgjax.targeting.shooting import Shooting, Start
from gltgjax.trajectory.flight import Arcs, Propagator, Trajectory, fly
from gltgjax.trajectory.recorded import Differenced, Recorded, Recording

T = TypeVar("T")


class Tape:
    """Results in the order in which the loop asks for them. Any that it was not given, it makes."""

    def __init__(self, entries: Sequence[Any] = ()) -> None:
        self.entries, self._read = list(entries), 0

    def next(self, make: Callable[[], T]) -> T:
        if self._read == len(self.entries):
            self.entries.append(make())
        self._read += 1
        return self.entries[self._read - 1]


class Flights:
    """Flies by a `propagator`, and keeps the `solutions` that it finds. One serves one pass of the loop."""

    def __init__(self, propagator: Propagator, solutions: Sequence[Solved] = ()) -> None:
        self.propagator, self.solutions = propagator, Tape(solutions)

    def fly(self, trajectory: Trajectory) -> Arcs:
        return fly(trajectory, self.propagator)

    def solve(
        self, shooting: Shooting, start: Start, freedom: Freedom, search: Callable[[], Solved]
    ) -> Solved:
        """What `search` finds, which must be a solution of `shooting` from `start`."""
        return self.solutions.next(search)


class OnModel(Flights):
    """Flies on a linear model, whose solutions follow that model as well as their start."""

    def solve(
        self, shooting: Shooting, start: Start, freedom: Freedom, search: Callable[[], Solved]
    ) -> Solved:
        found = self.solutions.next(search)
        if not is_traced((shooting, start)):
            return found
        shooting = dataclasses.replace(shooting, differenced=None)
        point = detach(shooting).evaluate(detach(start), found.controls)
        point = at_solution(shooting, start, point, found.status, freedom.square)
        return found.changing_as(point.controls, point.impulses, point.state)


class Differentiable(Flights):
    """Flies the same samples again from their `solutions`, with first derivatives and without iterating.

    A first pass fills the `tape` with the Jacobians of every flight and solve. Given that tape, a second
    pass integrates nothing, so JAX differentiates only the algebra between the flights.
    """

    def __init__(
        self, propagator: Differenced, solutions: Sequence[Solved], tape: Sequence[Any] = ()
    ) -> None:
        super().__init__(propagator, solutions)
        self._differenced, self.tape = propagator, Tape(tape)

    def fly(self, trajectory: Trajectory) -> Arcs:
        recording = self.tape.next(lambda: Recording.of(*detach((trajectory, self._differenced))))
        return fly(trajectory, Recorded(self.propagator.force, self.propagator.epoch, recording))

    def solve(
        self, shooting: Shooting, start: Start, freedom: Freedom, search: Callable[[], Solved]
    ) -> Solved:
        found = self.solutions.next(search)
        sensitivity = self.tape.next(
            lambda: Sensitivity.of(*detach((shooting, start)), found.controls, found.status, freedom)
        )
        return sensitivity.solved(shooting, start, found)
