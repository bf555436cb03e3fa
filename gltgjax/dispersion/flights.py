"""How the parts of the closed loop propagate and solve. Swapping this object changes the loop's use."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax

from gltgjax.core.autodiff import detach
from gltgjax.core.backend import is_traced, scan, xp
from gltgjax.dispersion.solutions import Freedom, Sensitivity, Solved
from gltgjax.targeting.sensitivity import at_solution
from gltgjax.targeting.shooting import SampleStart, Shooting
from gltgjax.trajectory.flight import Arcs, Propagator, Trajectory, fly
from gltgjax.trajectory.recorded import Differenced, Recorded, Recording

T = TypeVar("T")


class Tape:
    """A list of results that is recorded on one pass of the loop and replayed, in order, on the next."""

    def __init__(self, entries: Sequence[Any] = ()) -> None:
        self.entries, self._read = list(entries), 0

    def next(self, make: Callable[[], T]) -> T:
        """The next recorded entry; or, at the end of the tape, the result of `make()`, which is recorded."""
        if self._read == len(self.entries):
            self.entries.append(make())
        self._read += 1
        return self.entries[self._read - 1]


class Flights:
    """Propagates with a `propagator`, and records the `solutions` of solves.

    Use one for each pass of the loop.
    """

    def __init__(self, propagator: Propagator, solutions: Sequence[Solved] = ()) -> None:
        self.propagator, self.solutions = propagator, Tape(solutions)

    def fly(self, trajectory: Trajectory) -> Arcs:
        return fly(trajectory, self.propagator)

    def repeat(
        self, body: Callable[[T, Any, "Flights"], tuple[T, Any]], state: T, count: int
    ) -> tuple[T, Any]:
        """As `scan`, with `body(state, turn, flights)`. The body may `fly`, but may not `solve`."""
        return scan(lambda state, turn: body(state, turn, self), state, count)

    def constant(self, make: Callable[[Propagator], T]) -> T:
        """`make(propagator)`, treated as a constant when the loop is differentiated."""
        return make(self.propagator)

    def solve(
        self, shooting: Shooting, start: SampleStart, freedom: Freedom, search: Callable[[], Solved]
    ) -> Solved:
        """The result of `search()`, which must solve `shooting` from `start`.

        Subclasses use `shooting`, `start` and `freedom` to give that solution its derivative.
        """
        return self.solutions.next(search)


class OnModel(Flights):
    """Flies on a linear model. A solution has derivatives by the model as well as by its start."""

    def solve(
        self, shooting: Shooting, start: SampleStart, freedom: Freedom, search: Callable[[], Solved]
    ) -> Solved:
        found = self.solutions.next(search)
        if not is_traced((shooting, start)):
            return found
        shooting = dataclasses.replace(shooting, differenced=None)
        point = detach(shooting).evaluate(detach(start), found.controls)
        point = at_solution(shooting, start, point, found.status, freedom.fully_determined)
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

    def repeat(self, body: Callable[[T, Any, Flights], tuple[T, Any]], state: T, count: int) -> tuple[T, Any]:
        """As `Flights.repeat`. All turns share one entry of the tape, on the axis before the samples."""

        def recorded(state: T, turn: Any) -> tuple[T, Any]:
            flights = Differentiable(self._differenced, ())
            return body(state, turn, flights)[0], tuple(flights.tape.entries)

        def tapes() -> Any:
            by_turn = scan(recorded, detach(state), count)[1]
            return jax.tree.map(lambda leaf: xp.moveaxis(leaf, 0, -2), by_turn)

        def replayed(state: T, turn: Any) -> tuple[T, Any]:
            of_turn = jax.tree.map(lambda leaf: xp.asarray(leaf)[..., turn, :], entries)
            return body(state, turn, Differentiable(self._differenced, (), of_turn))

        entries = self.tape.next(tapes)
        return scan(replayed, state, count)

    def constant(self, make: Callable[[Propagator], T]) -> T:
        return self.tape.next(lambda: make(detach(self._differenced.propagator)))

    def solve(
        self, shooting: Shooting, start: SampleStart, freedom: Freedom, search: Callable[[], Solved]
    ) -> Solved:
        found = self.solutions.next(search)
        sensitivity = self.tape.next(
            lambda: Sensitivity.of(*detach((shooting, start)), found.controls, found.status, freedom)
        )
        return sensitivity.solved(shooting, start, found)
