"""The parts of the closed loop that carry each sample's `Story`. Most wrap one that knows nothing of it."""

import equinox as eqx

from gltgjax.core.backend import Array, xp
from gltgjax.dispersion.draws import Draws
from gltgjax.dispersion.flights import Flights
from gltgjax.dispersion.simulate import (
    Command,
    Commander,
    Estimator,
    Executed,
    Executor,
    FlightState,
    Navigator,
    Node,
    Order,
    Schedule,
    Trigger,
)
from gltgjax.dispersion.story import Story
from gltgjax.targeting.shooting import PerSample


def narrated(node: Node, number: int, burn: int | None, retargeted: bool, story: Story) -> Node:
    """The node of this `number`, with all that a story has for it."""
    trigger, navigator, policy, engine = node
    if (place := story.place("kick", number)) is not None:
        trigger = _Drifting(trigger, place)
    if (place := story.place("error", number)) is not None:
        navigator = _Filtered(place)
    if retargeted and (place := story.place("allowance", number)) is not None:
        policy = _Allowing(policy, place)
    return Node(trigger, navigator, policy, engine if burn is None else _Noted(engine, story.by_burns[burn]))


class _Filtered(Navigator):
    place: int = eqx.field(static=True)

    def estimate(self, truth: FlightState, draws: Draws) -> FlightState:
        return truth.displaced(self.place, -1.0)._replace(deviations=None)


class _Drifting(Trigger):
    trigger: Trigger
    place: int = eqx.field(static=True)

    def reach(
        self, truth: FlightState, schedule: Schedule, flights: Flights, estimator: Estimator
    ) -> tuple[FlightState, Schedule]:
        return self.trigger.reach(truth.displaced(self.place), schedule, flights, estimator)

    def wait(self, truth: FlightState, time: PerSample, flights: Flights) -> FlightState:
        return self.trigger.wait(truth, time, flights)


class _Allowing(Commander):
    """Retargeting that allows for the forces which the filter has estimated."""

    policy: Commander
    place: int = eqx.field(static=True)

    def command(
        self, estimate: FlightState, schedule: Schedule, flights: Flights
    ) -> tuple[Command, Schedule]:
        return self.policy.command(estimate.displaced(self.place), schedule, flights)


class _Noted(Executor):
    """An engine whose error stays in the later estimates, by its `effects` on the story."""

    engine: Executor
    effects: Array

    def execute(self, truth: FlightState, order: Order, draws: Draws, flights: Flights) -> Executed:
        done = self.engine.execute(truth, order, draws, flights)
        # Navigation knows of a burn that was too small to be made.
        error = xp.where(done.dv.any(axis=0), done.dv - order.command.dv, 0.0)
        story = truth.story + xp.einsum("pij,js->pis", self.effects, error)
        return done._replace(truth=done.truth._replace(story=story))
