"""What a command does to the true flight: nothing, an impulse, or a finite burn in open loop."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from gltgjax.core.backend import Array, for_all, xp
from gltgjax.core.linalg import apply, length, transposed
from gltgjax.core.status import Status, first_failure
from gltgjax.core.vectors import Scalar
from gltgjax.dispersion.draws import Draws
from gltgjax.dispersion.errors import EngineErrors, Gates
from gltgjax.dispersion.flights import Flights
from gltgjax.dispersion.simulate import Executed, Executor, Fired, FlightState, Order, Vectors
from gltgjax.environment.bodies import STANDARD_GRAVITY
from gltgjax.forces.powered import Firing
from gltgjax.propagation.parameters import with_firing
from gltgjax.targeting.shooting import PerSample
from gltgjax.trajectory.flight import Trajectory
from gltgjax.trajectory.steering import Steering

_TOUCHING = 1e-6  # s, by which burns may overlap


class EnginePerformance(NamedTuple):
    """Each sample's real engine: its ratio of real to stated thrust, its exhaust speed and its delay (s)."""

    thrust_scale: PerSample
    exhaust_speed: PerSample
    delay: PerSample


class Supply(eqx.Module):
    """The engine of one `burn`: its stated `exhaust_speed`, its `errors`, and the initial `propellant`."""

    exhaust_speed: Scalar
    errors: EngineErrors
    propellant: Scalar
    burn: int = eqx.field(static=True)

    def performance(self, draws: Draws) -> EnginePerformance:
        assert draws.engines is not None
        (thrust, isp, timing), errors = draws.engines.performance[self.burn], self.errors
        speed = self.exhaust_speed * (1 + errors.isp * isp)
        return EnginePerformance(1 + errors.thrust * thrust, speed, errors.timing * timing)

    def checked(self, truth: FlightState) -> FlightState:
        """`truth`, with the status OUT_OF_PROPELLANT for samples that have burnt more than the tank held."""
        assert truth.tanks is not None
        return truth.failing(first_failure((truth.tanks.burnt > self.propellant, Status.OUT_OF_PROPELLANT)))


class Idle(Executor):
    """Does nothing, at a node without a burn."""

    def execute(self, truth: FlightState, order: Order, draws: Draws, flights: Flights) -> Executed:
        return Executed(truth._replace(x=xp.where(truth.ok, truth.x, xp.nan)), order.command.dv)


class Impulse(Executor):
    """Adds the commanded impulse, with the errors of `gates` if given. With a `supply` it uses propellant."""

    gates: Gates | None
    supply: Supply | None
    burn: int = eqx.field(static=True)

    def execute(self, truth: FlightState, order: Order, draws: Draws, flights: Flights) -> Executed:
        asked = order.command.dv
        dv = asked if self.gates is None else self.gates.fly(asked, draws.execution[self.burn])
        x = xp.where(truth.ok, truth.x + xp.pad(dv, ((3, 0), (0, 0))), xp.nan)
        truth = truth._replace(x=x, last_burn=truth.time)
        if self.supply and truth.tanks:
            burnt = propellant_for(length(dv), truth.tanks.mass, self.supply.performance(draws).exhaust_speed)
            booked = propellant_for(length(asked), truth.tanks.booked, self.supply.exhaust_speed)
            truth = self.supply.checked(truth.lighter(burnt, booked))
        return Executed(truth.failing(order.command.outlook), dv)


class ThrustingEngine(Executor):
    """The base class of engines whose burns take time. Subclasses define `burn`.

    Attributes:
        steering: The plan's steering of this burn alone.
        stops: The stop of its node and that of its ignition. One more stop follows for each segment.
        follows_burn: Whether a planned burn comes before it, which it must not overlap.
    """

    gates: Gates | None
    supply: Supply
    steering: Steering
    stops: tuple[int, int] = eqx.field(static=True)
    follows_burn: bool = eqx.field(static=True)

    def execute(self, truth: FlightState, order: Order, draws: Draws, flights: Flights) -> Executed:
        count, asked, axes = truth.x.shape[1], order.command.dv, self._axes(order.estimate, flights)
        delivered = asked if self.gates is None else self.gates.fly(asked, draws.execution[self.supply.burn])
        asked, delivered = (for_all(apply(transposed(axes), dv), count) for dv in (asked, delivered))
        before = for_all(truth._replace(x=xp.where(truth.ok, truth.x, xp.nan)), count)
        after, times, thrusts = self.burn(before, order, Request(asked, delivered), draws, flights)

        assert before.tanks is not None and after.tanks is not None
        ratio = before.tanks.mass / after.tanks.mass
        overlaps = self.follows_burn & (times[0] < truth.last_burn - _TOUCHING)
        after = after._replace(status=before.status, last_burn=after.time).failing(
            first_failure((overlaps, Status.BURNS_OVERLAP), (True, after.status))
        )
        speed = self.supply.performance(draws).exhaust_speed
        size, along = speed * xp.log(ratio), self.direction(delivered)
        after = self.supply.checked(after).failing(order.command.outlook)
        return Executed(after, size * apply(axes, along), Fired(times, thrusts, speed / STANDARD_GRAVITY))

    def burn(
        self, truth: FlightState, order: Order, request: "Request", draws: Draws, flights: Flights
    ) -> tuple[FlightState, Array, Array]:
        """Fly the burn. Returns the truth at cut-off, the segments' boundaries, and each one's thrust (N)."""
        raise NotImplementedError

    @property
    def thrust_n(self) -> Array:
        return self.steering.engines.thrust_n[0]

    def direction(self, dv: Vectors) -> Vectors:
        """The unit vector along `dv`; the plan's mean direction where `dv` is zero."""
        size = length(dv)
        return xp.where(size > 0, dv / xp.where(size > 0, size, 1.0), self.steering.means[0])

    def flown(
        self,
        state: FlightState,
        thrust: Vectors,
        speed: Array,
        end: PerSample,
        segment: Any,
        flights: Flights,
    ) -> FlightState:
        """Propagate `state` to `end` within one `segment`, under a `thrust` (N) of this exhaust `speed`.

        The true mass falls; the booked mass is left as it is.
        """
        assert state.tanks is not None
        flow, frame = 1e-3 * length(thrust) / speed, np.array([self.steering.layout.frame_of(0)])
        firing = Firing(thrust, state.tanks.mass, flow, state.time, frame, self.steering.layout.frames)
        stops, deviations = (self.stops[1], self.stops[1] + 1), with_firing(state.deviations, firing)
        arcs = flights.fly(
            Trajectory.coast(state.x, state.time, end, stops, deviations)._replace(onward=segment)
        )
        burnt = flow * (end - state.time)
        status = first_failure((burnt >= state.tanks.mass, Status.OUT_OF_PROPELLANT))
        state = state.lighter(burnt, 0.0)._replace(time=end, x=arcs.states[0])
        return state.failing(status).failing(arcs.failure_or_impact(True))

    def _axes(self, estimate: FlightState, flights: Flights) -> Array:
        if (axes := self.steering.layout.axes[0]) is None:
            return np.eye(3)[..., None]
        return axes.matrix(estimate.x - flights.propagator.body(axes.body, estimate.time, self.stops[0])[:6])


class Request(NamedTuple):
    """A burn's delta-v in its own axes: as it was `asked` for, and as `delivered` with its Gates errors."""

    asked: Vectors
    delivered: Vectors


class OpenLoopBurn(ThrustingEngine):
    """A finite burn without guidance. A `timer` ends each segment, or else an accelerometer does."""

    timer: bool = eqx.field(static=True)

    def burn(
        self, truth: FlightState, order: Order, request: Request, draws: Draws, flights: Flights
    ) -> tuple[FlightState, Array, Array]:
        assert truth.tanks is not None
        real, stated = self.supply.performance(draws), self.steering._replace(mass=truth.tanks.booked)
        thrust_n, speed = real.thrust_scale * self.thrust_n, real.exhaust_speed
        engines = stated.engines._replace(thrust_n=thrust_n[None], exhaust_speeds=speed[None])
        cut_by = stated if self.timer else stated._replace(mass=truth.tanks.mass, engines=engines)
        ends, ignition = self.ends(cut_by, request.delivered), self.ignition(truth, request, real)
        ends = ignition + ends - ends[0]
        thrusts = thrust_n * stated.burns(None, request.delivered[None]).directions

        def one_segment(state: FlightState, segment: Any, flights: Flights) -> tuple[FlightState, None]:
            return self.flown(state, thrusts[segment], speed, ends[segment + 1], segment, flights), None

        after = flights.repeat(one_segment, truth.coasted(ignition, self.stops, flights), len(thrusts))[0]
        booked = propellant_for(length(request.asked), truth.tanks.booked, self.supply.exhaust_speed)
        return after.lighter(0.0, booked), ends, thrusts

    def ignition(self, truth: FlightState, request: Request, real: EnginePerformance) -> PerSample:
        assert truth.tanks is not None
        return (
            truth.time
            + self.ends(self.steering._replace(mass=truth.tanks.booked), request.asked)[0]
            + real.delay
        )

    @staticmethod
    def ends(steering: Steering, dv: Vectors) -> Array:
        """The boundaries of the segments of a burn of this `dv`, in seconds after its node."""
        zero = np.zeros((2, 1))
        return steering.trajectory(np.zeros((6, 1)), zero[0], zero, dv[None]).times[2:-1]


def propellant_for(size: Array, mass: Array, exhaust_speed: Array) -> Array:
    """The propellant (kg) that a delta-v of this `size` takes from a `mass`, by the rocket equation."""
    return -mass * xp.expm1(-size / exhaust_speed)
