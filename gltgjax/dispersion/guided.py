"""A finite burn under the closed-loop guidance of the GLTG memo.

At each cycle the on-board computer flies the rest of the burn, and on to the target, from its own state. It
takes one linear step against the miss: the corrector's restoring step, without a cost. Between cycles it
navigates by its accelerometers alone, from the estimate that the burn was targeted with.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from gltgjax.core.arrays import as_float
from gltgjax.core.autodiff import detach
from gltgjax.core.backend import Array, for_all, when, xp
from gltgjax.core.checks import known, not_negative
from gltgjax.core.linalg import apply, decompose, length, matmul
from gltgjax.core.vectors import Scalar, turned, unit
from gltgjax.dispersion.draws import Draws
from gltgjax.dispersion.engines import EnginePerformance, OpenLoopBurn, Request, propellant_for
from gltgjax.dispersion.flights import Flights
from gltgjax.dispersion.policies import Retarget
from gltgjax.dispersion.simulate import FlightState, Order, Vectors
from gltgjax.targeting.controls import Controls, join, split
from gltgjax.targeting.shooting import SampleStart, Shooting
from gltgjax.targeting.step import ALONG, binding, damping_for, frame_at
from gltgjax.trajectory.flight import Propagator

FEWEST_CYCLES, MOST_CYCLES = 8, 20_000
"""The limits on the number of guidance cycles in one finite burn."""

_REACH = 0.5  # the longest correction, as a share of one cycle's delta-v
_STALE = 1.25  # Γ is found again when the delta-v to go has fallen by this factor
_MEMORY = 0.8  # the weight that the readings so far keep at each cycle
_SHORTEST = 1e-6  # s, of a cycle


class Guidance(eqx.Module):
    """Closed-loop guidance of the thrust arcs of a `Campaign`.

    A finite burn is steered and cut off by the GLTG loop, from accelerometers that have these errors. Low
    thrust is corrected by linear feedback about the plan, from the burn's `knowledge`.

    Args:
        cycle: The time (s) between corrections. A finite burn has eight at least. Low thrust has one at
            the start of a segment at most, and with `math.inf` only that as its window opens.
        bias: The sigma of each accelerometer's constant error (km/s²).
        noise: The sigma of the error of the sensed velocity after one second (km/s), on each axis. It
            grows with the square root of the time.
        estimate: Whether the thrust and the pointing error are learnt from the accelerometers.

    Raises:
        ValueError: `cycle` is not a positive, known number, or a sigma is negative.
    """

    cycle: float = eqx.field(static=True)
    bias: Scalar
    noise: Scalar
    estimate: bool = eqx.field(static=True)

    def __init__(
        self, cycle: float = 2.0, *, bias: ArrayLike = 0.0, noise: ArrayLike = 0.0, estimate: bool = True
    ) -> None:
        if (seconds := known(as_float(cycle))) is None or not seconds > 0:
            raise ValueError(f"cycle must be a positive number of seconds that is not traced, not {cycle}")
        self.cycle, self.estimate = float(seconds), bool(estimate)
        self.bias, self.noise = not_negative(bias, "bias"), not_negative(noise, "noise")


class _Linear(NamedTuple):
    """The `axes` of the coordinates in which the controls may move, and Γ in those, the `matrix`."""

    axes: Array
    matrix: Array


class _Cycle(NamedTuple):
    """What one cycle hands to the next.

    Attributes:
        onboard: The flight as the computer has it.
        controls, linear: Those of the rest of the flight, and the latest linear model of its miss.
        commanded, sensed: The recent impulse (N s), as the stated engine would give it and as it was felt.
        impulse: The real one in this segment.
    """

    truth: FlightState
    onboard: FlightState
    controls: Controls
    linear: _Linear
    commanded: Vectors
    sensed: Vectors
    impulse: Vectors


class Guided(OpenLoopBurn):
    """The burn of a `policy`, solved again in each of so many `cycles` of each segment.

    The Gates error along the burn is that of the accelerometers' scale, which guidance cannot see. That
    across it is a misalignment of the engine, which it can.
    """

    guidance: Guidance
    policy: Retarget
    cycles: int = eqx.field(static=True)

    def burn(
        self, truth: FlightState, order: Order, request: Request, draws: Draws, flights: Flights
    ) -> tuple[FlightState, Array, Array]:
        assert truth.tanks is not None
        count, real = len(truth.status), self.supply.performance(draws)
        ignition = self.ignition(truth, request, real)
        onboard = order.estimate._replace(tanks=truth.tanks._replace(mass=truth.tanks.booked))
        onboard = onboard.with_firing(self.steering.coasting()).lighter(0.0, 0.0)
        times, dv = split(self.policy.scheduled(order.schedule, count))
        controls = join(
            times, xp.concatenate([request.asked[None] * (length(request.delivered) > 0), dv[1:]])
        )
        rows = len(self.policy.shooting.nodes.column("index"))
        unknown = _Linear(*(xp.zeros((size, len(controls), 1)) for size in (len(controls), rows)))
        prior = _SHORTEST**2 * self.thrust_n * self.direction(request.asked)
        lit, believed = (state.coasted(ignition, self.stops, flights) for state in (truth, onboard))
        now, ends, thrusts = _Cycle(lit, believed, controls, unknown, prior, prior, 0 * prior), [ignition], []
        for segment in range(len(self.steering.shares)):

            def one_cycle(
                now: _Cycle, cycle: Any, flights: Flights, segment: int = segment
            ) -> tuple[_Cycle, None]:
                now, size, direction = self._corrected(now, segment, cycle, flights)
                error = self._sensor_errors(draws, segment * self.cycles + cycle)
                now = self._thrusted(now, size, direction, (request, real, error), segment, flights)
                return for_all(now, count), None

            now = flights.repeat(one_cycle, for_all(now._replace(impulse=0 * prior), count), self.cycles)[0]
            thrusts.append(now.impulse / (now.truth.time - ends[-1]))
            ends.append(now.truth.time)
        assert now.onboard.tanks is not None
        after = now.truth.lighter(0.0, truth.tanks.booked - now.onboard.tanks.mass).failing(
            now.onboard.status
        )
        return after, xp.stack(for_all(ends, count)), xp.stack(thrusts)

    def _corrected(
        self, now: _Cycle, segment: int, cycle: Any, flights: Flights
    ) -> tuple[_Cycle, Array, Vectors]:
        """`now` with the controls that follow this cycle, and the size and direction of its own delta-v."""
        shooting, start, controls = self._rest_of_flight(now, segment, cycle, flights.propagator)

        number = segment * self.cycles + cycle

        def linearised(propagator: Propagator) -> _Linear:
            posed = detach((self.policy.flown_by(shooting, propagator), start, controls))
            return when(xp.asarray(self._refreshes)[number], lambda: _linearised(*posed), detach(now.linear))

        linear, predicted = flights.constant(linearised), shooting.trajectory(start, controls)
        gaps = shooting.gaps_of(start, predicted, arcs := flights.fly(predicted))
        lower, upper = shooting.nodes.limits() / shooting.row_units(start.bounds)
        miss = xp.where(
            gaps < lower, gaps - lower, xp.where(gaps > upper, gaps - upper, gaps * (lower == upper))
        )
        # Γ loses a row where a goal goes out of reach, as a periapsis does when it is passed.
        damping = damping_for(detach(miss), _REACH / (len(self._refreshes) - number))
        step = apply(linear.axes, apply(decompose(linear.matrix, damping).inverse, miss))
        times, dv = split(start.bounds.confine(controls - step))

        assert start.steering is not None
        burns = start.steering.burns(times, dv)
        size = burns.sizes[0] / (self.cycles - cycle)
        to_go = dv[0] - size * self.direction(dv[0])
        controls = join(times, xp.concatenate([to_go[None], dv[1:]]))
        now = now._replace(onboard=now.onboard.failing(arcs.failure), controls=controls, linear=linear)
        return now, size, burns.directions[0]

    def _rest_of_flight(
        self, now: _Cycle, segment: int, cycle: Any, propagator: Propagator
    ) -> tuple[Shooting, SampleStart, Controls]:
        """The policy's problem from now on, with what is left of this burn as its first."""
        onboard, (shooting, start) = now.onboard, self.policy.shooting_problem(propagator, now.onboard)
        assert start.steering is not None and onboard.tanks is not None and shooting.stops is not None
        whole, count = start.steering, len(self.steering.shares)
        left = (
            whole.shares[segment:count]
            * xp.where(np.arange(count - segment) == 0, 1 - cycle / self.cycles, 1)[:, None]
        )
        is_first = (np.arange(len(whole.leads)) == 0)[:, None]
        steering = whole._replace(
            layout=dataclasses.replace(whole.layout, counts=(count - segment, *whole.layout.counts[1:])),
            mass=onboard.tanks.mass,
            engines=whole.engines._replace(
                thrust_n=xp.where(is_first, self._learnt(now)[0], whole.engines.thrust_n)
            ),
            leads=xp.where(is_first, 0.0, whole.leads),
            shares=xp.concatenate([left / left.sum(), whole.shares[count:]]),
            directions=whole.directions[segment:],
        )
        stops = shooting.stops[2 + segment :]
        shooting = dataclasses.replace(shooting, stops=(stops[0], stops[0], *stops), tie_break=None)
        times, dv = split(now.controls)
        bounds = start.bounds._replace(magnitudes=xp.where(is_first, length(dv[0]), start.bounds.magnitudes))
        controls = join(xp.concatenate([onboard.time[None], times[1:]]), dv)
        return shooting, start._replace(steering=steering, bounds=bounds), controls

    def _thrusted(
        self,
        now: _Cycle,
        size: Array,
        direction: Vectors,
        errors: tuple[Request, EnginePerformance, tuple[Vectors, Vectors]],
        segment: int,
        flights: Flights,
    ) -> _Cycle:
        """`now` after the engine has fired for as long as that delta-v is believed to take."""
        assert now.truth.tanks is not None and now.onboard.tanks is not None
        (request, real, (bias, noise)), speed = errors, self.supply.exhaust_speed
        mass, booked = now.truth.tanks.mass, now.onboard.tanks.mass
        believed_n, felt, meant = self._learnt(now)
        duration = xp.maximum(1e3 * speed * propellant_for(size, booked, speed) / believed_n, _SHORTEST)
        commanded, end = turned(direction, felt, meant), now.truth.time + duration
        along = turned(commanded, self.direction(request.asked), self.direction(request.delivered))
        thrust = real.thrust_scale * self.thrust_n * along
        truth = self.flown(now.truth, thrust, real.exhaust_speed, end, segment, flights)

        assert truth.tanks is not None
        delivered = xp.sum(request.delivered * self.direction(request.asked), axis=0)
        scale = xp.where(delivered > 0, length(request.asked) / xp.where(delivered > 0, delivered, 1.0), 1.0)
        dv = scale * real.exhaust_speed * xp.log(mass / truth.tanks.mass) * along
        dv = dv + bias * duration + noise * xp.sqrt(duration)
        sensed = 1e3 * speed * propellant_for(length(dv), booked, speed) * unit(dv)
        return now._replace(
            truth=truth,
            onboard=self.flown(now.onboard, sensed / duration, speed, end, segment, flights),
            commanded=_MEMORY * now.commanded + self.thrust_n * duration * commanded,
            sensed=_MEMORY * now.sensed + sensed,
            impulse=now.impulse + thrust * duration,
        )

    def _learnt(self, now: _Cycle) -> tuple[Array, Vectors, Vectors]:
        """The thrust (N) that the engine is believed to have; a direction as felt, and as commanded."""
        sensed = now.sensed if self.guidance.estimate else now.commanded
        return self.thrust_n * length(sensed) / length(now.commanded), unit(sensed), unit(now.commanded)

    def _sensor_errors(self, draws: Draws, cycle: Any) -> tuple[Vectors, Vectors]:
        """The accelerometers' bias, and their noise in one second of this cycle."""
        burn = self.supply.burn
        bias, noise = draws.during(burn, 0, 3), draws.during(burn, 1 + cycle, 3)
        return self.guidance.bias * bias, self.guidance.noise * noise

    @property
    def _refreshes(self) -> np.ndarray:
        """The cycles at which Γ is found again."""
        to_go = np.arange(self.cycles * len(self.steering.shares), 0, -1)
        return np.diff(np.floor(np.log(to_go) / np.log(_STALE)), prepend=np.inf) < 0


def _linearised(shooting: Shooting, start: SampleStart, controls: Controls) -> _Linear:
    point = shooting.evaluate(start, controls)
    if shooting.differenced is not None:
        point = point._replace(jacobian=shooting.differences(start, point))
    frame = frame_at(point, start.bounds, xp.zeros_like(point.impulses) + ALONG, xp.asarray(True))
    point, held = binding(point, frame.bounded)
    axes = xp.where(held, 0.0, frame.axes)
    return for_all(_Linear(axes, matmul(point.jacobian, axes)), controls.shape[1])
