"""The closed loop: a mission is a table of nodes, and a dispersed flight passes them in turn.

The Monte Carlo, its replays, its derivatives and linear covariance all run `simulate`. They differ in the
`Flights` that they give it, and in nothing that the loop asks about. Samples are on the last axis.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Bool, Float, Int

from gltgjax.core.backend import Array
from gltgjax.core.status import Status, then
from gltgjax.dispersion.draws import Draws
from gltgjax.dispersion.flights import Flights
from gltgjax.forces.powered import Firing
from gltgjax.propagation.parameters import Deviations, with_firing
from gltgjax.targeting.shooting import PerSample
from gltgjax.trajectory.flight import States, Trajectory

Vectors = Float[Array, "3 samples"]


def simulate(loop: "ClosedLoop", draws: Draws, flights: Flights) -> tuple["FlightState", list["Step"]]:
    """Fly a batch of samples through every node of the `loop`.

    Args:
        draws: The samples' random numbers.
        flights: Propagates and solves for them: on the mesh, adaptively, or on a linear model.

    Returns:
        The true initial state, and one `Step` for each node.
    """
    start = loop.launcher.launch(draws)
    truth, schedule, steps = start, loop.schedule, []
    for node in loop.nodes:
        estimator = functools.partial(node.navigator.estimate, draws=draws)
        truth, schedule = node.trigger.reach(truth, schedule, flights, estimator)
        estimate = estimator(truth)
        command, schedule = node.policy.command(estimate, schedule, flights)
        before = node.trigger.wait(truth.failing(command.status), command.time, flights)
        truth, dv, fired = node.engine.execute(before, Order(command, estimate, schedule), draws, flights)
        steps.append(Step(before, estimate.x, command.dv, dv, truth, schedule, fired))
    return start, steps


class Tanks(NamedTuple):
    """The true `mass`, the mass `booked` from the commanded burns, and the propellant `burnt` so far (kg)."""

    mass: PerSample
    booked: PerSample
    burnt: PerSample


class FlightState(NamedTuple):
    """The truth about each sample, or an estimate of it.

    Attributes:
        time, x: Seconds after the epoch, and the state about the centre of that time.
        status: OK, or the sample's first failure so far.
        last_burn: The time of the latest burn, or else of the start.
        deviations: How the sample's force differs from the nominal one. With thrust arcs they hold the
            mass too.
        tanks: None unless the flight has a vehicle.
        story: The sample's navigation errors and random displacements (see `Story`), updated for the burns
            made so far; None without navigation or random accelerations.
    """

    time: PerSample
    x: States
    status: Int[Array, " samples"]
    last_burn: PerSample
    deviations: Deviations | None
    tanks: Tanks | None = None
    story: Float[Array, "parts 6 samples"] | None = None

    @property
    def ok(self) -> Bool[Array, " samples"]:
        return self.status == Status.OK

    def failing(self, status: Array) -> "FlightState":
        """A copy in which the samples that were still OK take this `status`."""
        return self._replace(status=then(self.status, status))

    def displaced(self, part: int, sign: float = 1.0) -> "FlightState":
        """A copy with one `part` of its story, a displacement, added to the state."""
        assert self.story is not None
        return self._replace(x=self.x + sign * self.story[part])

    def with_firing(self, firing: Firing | None) -> "FlightState":
        return self._replace(deviations=with_firing(self.deviations, firing))

    def lighter(self, burnt: Array, booked: Array) -> "FlightState":
        """A copy whose true mass is less by `burnt`, and whose booked mass is less by `booked` (kg)."""
        assert self.tanks is not None
        tanks = Tanks(self.tanks.mass - burnt, self.tanks.booked - booked, self.tanks.burnt + burnt)
        coasting = self.deviations.firing if self.deviations else None
        return self._replace(tanks=tanks).with_firing(
            coasting and dataclasses.replace(coasting, mass=tanks.mass)
        )

    def coasted(
        self,
        time: PerSample,
        stops: tuple[int, ...],
        flights: Flights,
        on_time: bool = False,
        solid: bool = True,
    ) -> "FlightState":
        """Propagate without burns to `time`.

        `stops` and `on_time` are as in a `Trajectory`. If bodies are `solid`, a sample that passes through
        one gets the status IMPACT.
        """
        coast = Trajectory.coast(self.x, self.time, time, stops, self.deviations)
        arcs = flights.fly(coast._replace(on_time=on_time))
        return self._replace(time=time, x=arcs.states[0]).failing(arcs.failure_or_impact(solid))


Estimator = Callable[[FlightState], FlightState]
"""From the truth at a node to its estimate."""


class Intent(NamedTuple):
    """The time and the impulse that a sample currently plans for a node, in the axes of that node.

    At a target, `forecast` is the state about its body that the last retargeting predicted, if there was
    one.
    """

    time: PerSample
    dv: Vectors
    forecast: States | None = None


Schedule = tuple[Intent, ...]
"""An `Intent` for each node. It begins as the plan, and each sample revises its own."""


class Command(NamedTuple):
    """What a policy orders: an inertial impulse `dv` at a `time`.

    Attributes:
        status: Not OK if the policy found no burn, which ends the sample.
        outlook: A failure that applies only after the burn is made, such as a predicted impact.
    """

    time: PerSample
    dv: Vectors
    status: Int[Array, " samples"]
    outlook: Int[Array, " samples"]


class Order(NamedTuple):
    """What an engine is given: the `command`, the `estimate` that it came from, and the `schedule`."""

    command: Command
    estimate: FlightState
    schedule: Schedule


class Fired(NamedTuple):
    """A thrust arc as it was flown.

    Attributes:
        times: The boundaries of its segments, from the ignition to the cut-off.
        thrusts: The thrust vector (N) of each segment, in the burn's axes. Under guidance it is the mean
            over the cycles.
        isp: The engine's real specific impulse (s).
    """

    times: Float[Array, "segments+1 samples"]
    thrusts: Float[Array, "segments 3 samples"]
    isp: PerSample


class Executed(NamedTuple):
    """What an engine returns: the `truth` after the burn, the inertial `dv` as flown, and any thrust arc."""

    truth: FlightState
    dv: Vectors
    fired: Fired | None = None


class Step(NamedTuple):
    """The record of one node.

    Attributes:
        before, after: The truth just before and just after its burn.
        estimate: The estimated state that the burn was computed from.
        commanded, dv: The inertial impulse as ordered, and as flown.
        schedule: The sample's plan for all nodes from then on.
        fired: The thrust arc; None for an impulse.
    """

    before: FlightState
    estimate: States
    commanded: Vectors
    dv: Vectors
    after: FlightState
    schedule: Schedule
    fired: Fired | None


class Launcher(eqx.Module):
    """Gives each sample its true initial state, from its draws."""

    @abc.abstractmethod
    def launch(self, draws: Draws) -> FlightState: ...


class Trigger(eqx.Module):
    """Decides when a node is reached, and propagates the samples to it."""

    @abc.abstractmethod
    def reach(
        self, truth: FlightState, schedule: Schedule, flights: Flights, estimator: Estimator
    ) -> tuple[FlightState, Schedule]:
        """Propagate the `truth` from the previous node to the time at which this node's burn is decided.

        `estimator` gives the estimate of any true state, for a trigger whose time depends on it. Returns
        the truth there, and the `schedule` with any later times delayed.
        """

    def wait(self, truth: FlightState, time: PerSample, flights: Flights) -> FlightState:
        """Propagate the `truth` on to the commanded `time`. Only a burn in a window needs that."""
        return truth


class Navigator(eqx.Module):
    """Estimates the state at a node."""

    @abc.abstractmethod
    def estimate(self, truth: FlightState, draws: Draws) -> FlightState:
        """The estimate of the `truth`. Its error comes from the `draws`, or from the truth's story."""


class Commander(eqx.Module):
    """Computes the burn at a node from the estimate. It is the loop's form of a policy."""

    @abc.abstractmethod
    def command(
        self, estimate: FlightState, schedule: Schedule, flights: Flights
    ) -> tuple[Command, Schedule]:
        """The command for this node, and the `schedule` with any later burns that were planned with it."""


class Executor(eqx.Module):
    """Applies a command to the true state. It is the loop's form of an engine."""

    @abc.abstractmethod
    def execute(self, truth: FlightState, order: Order, draws: Draws, flights: Flights) -> Executed:
        """Make the burn of the `order`, with errors.

        The state is NaN for a sample that had already failed.
        """


class Node(NamedTuple):
    """A burn, or a point at which a target applies, with the four parts that handle it."""

    trigger: Trigger
    navigator: Navigator
    policy: Commander
    engine: Executor


class ClosedLoop(NamedTuple):
    """What `simulate` needs of a mission: how flights start, the `nodes`, and the plan's `schedule`."""

    launcher: Launcher
    nodes: tuple[Node, ...]
    schedule: Schedule
