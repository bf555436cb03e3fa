"""The closed loop: a mission is a table of nodes, and a dispersed flight passes them in turn.

The Monte Carlo, its replays, its derivatives and linear covariance all run `simulate`. They differ in the
`Flights` that they give it, and in nothing that the loop asks about. Samples are on the last axis.
"""

import abc
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Bool, Float, Int

from gltgjax.core.backend import Array
from gltgjax.core.status import Status, then
from gltgjax.dispersion.draws import Draws
from gltgjax.dispersion.flights import Flights
from gltgjax.propagation.parameters import Deviations
from gltgjax.targeting.shooting import PerSample
from gltgjax.trajectory.flight import States

Vectors = Float[Array, "3 samples"]


def simulate(loop: "ClosedLoop", draws: Draws, flights: Flights) -> tuple["FlightState", list["Step"]]:
    """Fly the samples of some draws. Returns their true start, and what happened at each node."""
    start = loop.launcher.launch(draws)
    truth, estimate, schedule, steps = start, start, loop.schedule, []
    for node in loop.nodes:
        truth, schedule = node.trigger.reach(truth, schedule, flights)
        estimate = node.navigator.estimate(truth, estimate, draws)
        command, schedule = node.policy.command(estimate, schedule, flights)
        before = node.trigger.wait(truth.failing(command.status), command.time, flights)
        truth, dv = node.engine.execute(before, command, draws, flights)
        steps.append(Step(before, estimate.x, command.dv, dv, truth, schedule))
    return start, steps


class FlightState(NamedTuple):
    """The truth about each sample, or an estimate of it.

    Attributes:
        time, x: Seconds after the epoch, and the state about the centre of that time.
        status: Of the flight so far.
        last_burn: The time of the latest burn, or else of the start.
        deviations: Of the force from the nominal one.
    """

    time: PerSample
    x: States
    status: Int[Array, " samples"]
    last_burn: PerSample
    deviations: Deviations | None

    @property
    def ok(self) -> Bool[Array, " samples"]:
        return self.status == Status.OK

    def failing(self, status: Array) -> "FlightState":
        """The same, with this `status` for the samples that had not failed."""
        return self._replace(status=then(self.status, status))


class Intent(NamedTuple):
    """What is now meant to happen at a node: its `time`, and its impulse in the axes of its controls.

    At a target, `forecast` is the state about its body that the last retargeting predicted, if any did.
    """

    time: PerSample
    dv: Vectors
    forecast: States | None = None


Schedule = tuple[Intent, ...]
"""An `Intent` for each node. It begins as the plan, and each sample revises its own."""


class Command(NamedTuple):
    """An inertial impulse and its time. `status` says if there is none, and `outlook` if it ends badly."""

    time: PerSample
    dv: Vectors
    status: Int[Array, " samples"]
    outlook: Int[Array, " samples"]


class Step(NamedTuple):
    """The truth just `before` and `after` a node, what was done there, and the `schedule` from then on."""

    before: FlightState
    estimate: States
    commanded: Vectors
    dv: Vectors
    after: FlightState
    schedule: Schedule


class Launcher(eqx.Module):
    """Says where the flights start."""

    @abc.abstractmethod
    def launch(self, draws: Draws) -> FlightState: ...


class Trigger(eqx.Module):
    """Says when a node comes."""

    @abc.abstractmethod
    def reach(self, truth: FlightState, schedule: Schedule, flights: Flights) -> tuple[FlightState, Schedule]:
        """Propagate the truth from the node before, until a decision is due."""

    def wait(self, truth: FlightState, time: PerSample, flights: Flights) -> FlightState:
        """Propagate it on to the `time` that was commanded, if the policy may choose one."""
        return truth


class Navigator(eqx.Module):
    """Says what is known at a node."""

    @abc.abstractmethod
    def estimate(self, truth: FlightState, previous: FlightState, draws: Draws) -> FlightState:
        """The estimate of the `truth`, after the `previous` one."""


class Commander(eqx.Module):
    """A policy as the loop sees it: it says what is to be done at a node."""

    @abc.abstractmethod
    def command(
        self, estimate: FlightState, schedule: Schedule, flights: Flights
    ) -> tuple[Command, Schedule]:
        """The command, and the schedule with whatever was planned along with it."""


class Executor(eqx.Module):
    """An engine as the loop sees it: it says what a command does."""

    @abc.abstractmethod
    def execute(
        self, truth: FlightState, command: Command, draws: Draws, flights: Flights
    ) -> tuple[FlightState, Vectors]:
        """The truth afterwards, which is NaN for a sample that has failed; and the delta-v as flown."""


class Node(NamedTuple):
    """A burn, or a place at which a target applies."""

    trigger: Trigger
    navigator: Navigator
    policy: Commander
    engine: Executor


class ClosedLoop(NamedTuple):
    """A mission's `nodes`, with its start and the `schedule` of its plan."""

    launcher: Launcher
    nodes: tuple[Node, ...]
    schedule: Schedule
