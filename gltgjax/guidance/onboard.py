"""The on-board computer. It sees the clock, the state and the sensed acceleration, never the truth model."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from gltgjax.core.backend import choose
from gltgjax.core.linalg import apply
from gltgjax.core.status import Status, first_failure
from gltgjax.core.vectors import Scalar, State, angles, norm, turned, unit
from gltgjax.environment.bodies import STANDARD_GRAVITY
from gltgjax.guidance.correction import correct
from gltgjax.guidance.predictor import Model, Prediction, predict
from gltgjax.guidance.schedule import BurnLimits, BurnSequence
from gltgjax.guidance.vehicle import Stages
from gltgjax.twobody.flight_conditions import horizon_axes

_FLIGHTS = 60  # allowed to one solve in flight
_PLANNING_FLIGHTS = 600  # to the first, which for two fixed-size stages may have a long way to creep
_FEWEST_SEGMENTS = 8  # of a burn, so that a short one is guided too
_NEGLIGIBLE = 1e-13  # of the mass: a smaller burn is not made


class GuidanceMode(enum.IntEnum):
    PLANNING = 0  # before the flight, from the nominal start
    COASTING = 1
    IGNITING = 2  # the first segment of a burn
    FIRING = 3
    SEARCHING = 4  # for an entry or a periapsis


class Options(NamedTuple):
    cycle: Scalar
    closed_loop: Bool[Array, ""]
    estimate: Bool[Array, ""]
    tol: Scalar


class Computer(NamedTuple):
    """What is believed on board.

    Attributes:
        burn: The number of the burn that is under way or next.
        attitude: The body axes as rows. The first is the commanded direction.
        segment: The length (s) of the present burn's segments.
    """

    vehicle: Stages
    schedule: BurnSequence
    prediction: Prediction
    phase: Int[Array, ""]
    burn: Int[Array, ""]
    attitude: Float[Array, "3 3"]
    segment: Scalar

    @property
    def firing(self) -> Bool[Array, ""]:
        return (self.phase == GuidanceMode.IGNITING) | (self.phase == GuidanceMode.FIRING)

    @property
    def current(self) -> Int[Array, ""]:
        """`burn`, or the last one once all are made."""
        return jnp.minimum(self.burn, len(self.schedule.ignitions) - 1)

    @property
    def time_to_go(self) -> Scalar:
        return (self.schedule.propellant / self.vehicle.flows)[self.current]


def replan(
    computer: Computer, model: Model, nominal: BurnLimits, options: Options, now: Scalar, x: State
) -> tuple[Computer, Int[Array, ""]]:
    """Solve from the state `x`, or in open loop only predict. The status tells why the solve fell short."""
    limits, planning = _limits_now(computer, model, nominal, now), computer.phase == GuidanceMode.PLANNING
    schedule = limits.move(computer.schedule, jnp.zeros(4 * len(limits.lit) + 1))
    flights = jnp.where(
        planning, _PLANNING_FLIGHTS, jnp.where(options.closed_loop, _FLIGHTS, computer.firing)
    )
    schedule, found, stalled = correct(
        lambda trial: predict(model, computer.vehicle, now, x, computer.burn, trial, options.tol),
        schedule,
        limits,
        computer.prediction,
        jnp.where(computer.burn < len(limits.lit), flights, 0),
    )
    missed = planning & ~(jnp.abs(found.miss).max() <= 1)
    status = first_failure(
        ((found.status != Status.OK) & (options.closed_loop | planning), found.status),
        (missed & jnp.any((schedule.ignitions > limits.latest) & limits.steered), Status.BURNS_OVERLAP),
        (missed & stalled, Status.OVERDETERMINED),
        (missed, Status.NOT_CONVERGED),
    )
    return computer._replace(schedule=schedule, prediction=found), status


def _limits_now(computer: Computer, model: Model, nominal: BurnLimits, now: Scalar) -> BurnLimits:
    """The limits at this point of the flight.

    A cleanup burn comes into play when it is the next. Windows widen by half a burn's length once
    the plan is made, since a plan on the edge of one would leave guidance a control short.
    """
    flying = computer.phase != GuidanceMode.PLANNING
    slack = flying * computer.schedule.propellant / computer.vehicle.flows / 2
    numbers = jnp.arange(len(nominal.lit))
    this, past = numbers == computer.burn, numbers < computer.burn
    begun, lit = past | (this & computer.firing), this & (computer.phase == GuidanceMode.FIRING)
    usable = ~past & (model.problem.active | (this & flying))
    ending = lit & (computer.time_to_go < 0.4 * computer.segment)
    return BurnLimits(
        now=now,
        flows=computer.vehicle.flows,
        earliest=jnp.where(begun, now, nominal.earliest - slack),
        latest=jnp.where(begun, now, nominal.latest + slack),
        time_units=nominal.time_units * jnp.append(usable & ~begun, True),
        mass_units=nominal.mass_units * usable,
        steered=nominal.steered & usable & ~ending,
        lit=lit,
    )


def steer(computer: Computer, options: Options) -> tuple[Computer, Scalar, Bool[Array, ""]]:
    """Take up the attitude of the next segment. Also its length, and whether cut-off follows it."""
    k, igniting, to_go = computer.current, computer.phase != GuidanceMode.FIRING, computer.time_to_go
    wanted = computer.schedule.directions[k]
    attitude = jnp.where(igniting, horizon_axes(*angles(wanted)), computer.attitude)
    nozzle = unit(apply(attitude.T, computer.vehicle.nozzles[k]))
    attitude = turned(attitude.T, nozzle[:, None], unit(wanted)[:, None]).T
    segment = jnp.clip(to_go / (_FEWEST_SEGMENTS - 0.5), 1e-3 * options.cycle, options.cycle)
    segment = jnp.where(igniting, segment, computer.segment)

    # The last two segments are alike, because the steering of a very short one would be singular.
    commanded = ~computer.vehicle.sized[k]
    last = commanded & (to_go <= segment)
    duration = jnp.where(last, to_go, jnp.where(commanded & (to_go < 2 * segment), to_go / 2, segment))
    void = commanded & (computer.schedule.propellant[k] < _NEGLIGIBLE * computer.vehicle.mass)
    return computer._replace(attitude=attitude, segment=segment), jnp.where(void, 0.0, duration), last


def observe(
    computer: Computer, options: Options, duration: Scalar, sensed: Float[Array, "2 3"], ended: Array
) -> Computer:
    """Account for a segment, given the accelerometer's readings at its two ends and whether thrust has ended.

    The first reading times the mass is the thrust. The reciprocal of the acceleration falls linearly
    in time, at one over the exhaust speed. The readings' direction in body axes is the pointing error.
    """
    k, vehicle, schedule = computer.current, computer.vehicle, computer.schedule
    first, second = norm(sensed.T)
    learns = vehicle.shared[k] & options.estimate & options.closed_loop & (duration > 0)
    resolved = second > first * (1 + 1e-9)
    speed = duration * first * second / jnp.where(resolved, second - first, 1.0)
    vehicle = vehicle._replace(
        thrust_n=jnp.where(learns, 1e3 * first * vehicle.mass, vehicle.thrust_n),
        isp=jnp.where(learns & resolved, speed / STANDARD_GRAVITY, vehicle.isp),
        nozzles=jnp.where(learns[:, None], apply(computer.attitude, sensed[0]) / first, vehicle.nozzles),
    )
    # The sensed delta-v always counts: a solid motor steered for the wrong rest does worse than open loop.
    counted = -vehicle.mass * jnp.expm1(-duration * jnp.sqrt(first * second) / vehicle.exhaust_speeds[k])
    burnt = jnp.where(options.closed_loop & ~options.estimate, counted, vehicle.flows[k] * duration)
    burnt = jnp.where(ended & vehicle.sized[k], vehicle.loads[k], burnt)
    vehicle, left = vehicle.after_burning(k, burnt), schedule.propellant[k] - burnt
    return computer._replace(
        vehicle=choose(ended, vehicle.after_staging(k), vehicle),
        schedule=schedule._replace(
            propellant=schedule.propellant.at[k].set(jnp.where(ended | (left < 0), 0.0, left))
        ),
        phase=jnp.where(ended, GuidanceMode.COASTING, GuidanceMode.FIRING),
        burn=computer.burn + ended,
    )
