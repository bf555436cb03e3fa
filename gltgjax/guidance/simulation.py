"""The real flight, one guidance cycle after another. The predictor and the flight are each traced once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from gltgjax.core.backend import choose
from gltgjax.core.linalg import apply
from gltgjax.core.status import Status, first_failure, then
from gltgjax.core.vectors import Scalar, State, angles, direction, dot
from gltgjax.forces.base import Force
from gltgjax.forces.powered import INERTIAL, Firing, powered
from gltgjax.forces.thrust import Thrust
from gltgjax.goals.constraints import Constraints, Ending
from gltgjax.guidance.onboard import Computer, GuidanceMode, Options, observe, replan, steer
from gltgjax.guidance.predictor import Model, Prediction
from gltgjax.guidance.schedule import BurnLimits, BurnSequence
from gltgjax.guidance.vehicle import Stages
from gltgjax.propagation.coast import coast
from gltgjax.propagation.events import Event
from gltgjax.twobody.geodetic import geodetic

_LONG_WAIT = 10  # cycles: a longer coast is interrupted at nine tenths, to solve again
_APPROACH = 0.75  # of the last coast, after which the first periapsis is the encounter


class Cycles(NamedTuple):
    """A row for the start of each fixed-attitude segment. Rows from `used` on are NaN, or −1 in `burn`.

    Attributes:
        time, duration: In seconds; `time` is counted from `t0`.
        alpha, beta: The commanded right ascension and declination (rad).
        mass, state: The real mass, and the real state about the centre of that time.
        miss: The on-board prediction of the final miss, in tolerances, after that cycle's solve.
        burn: The number of the burn, from 0.
    """

    time: Float[Array, " cycles"]
    duration: Float[Array, " cycles"]
    alpha: Float[Array, " cycles"]
    beta: Float[Array, " cycles"]
    mass: Float[Array, " cycles"]
    state: Float[Array, "cycles 6"]
    miss: Float[Array, "cycles rows"]
    burn: Int[Array, " cycles"]
    used: Int[Array, ""]


class World(NamedTuple):
    """The real flight. It `searches` for its end if that time is free."""

    force: Force
    x0: State
    vehicle: Stages
    searches: bool


class GuidedState(NamedTuple):
    """The flight so far. `lost` means that it was given up before its end."""

    computer: Computer
    vehicle: Stages
    now: Scalar
    x: State
    lowest: Scalar
    ignitions: Float[Array, " burns"]
    cutoffs: Float[Array, " burns"]
    propellant: Float[Array, " burns"]
    dv: Float[Array, " burns"]
    rows: Float[Array, "cycles columns"]
    used: Int[Array, ""]
    status: Int[Array, ""]
    lost: Bool[Array, ""]
    done: Bool[Array, ""]

    @property
    def segments(self) -> Cycles:
        rows = self.rows
        burn = jnp.where(jnp.isnan(rows[:, 0]), -1, rows[:, 0]).astype(int)
        time, duration, alpha, beta, mass = rows[:, 1:6].T
        return Cycles(time, duration, alpha, beta, mass, rows[:, 6:12], rows[:, 12:], burn, self.used)


def simulate(
    model: Model,
    vehicle: Stages,
    schedule: BurnSequence,
    nominal: BurnLimits,
    options: Options,
    world: World,
    cycles: int,
) -> GuidedState:
    """Plan the finite burns from the problem's start, then fly them in `world`."""
    problem, goals = model
    burns, rows = len(schedule.ignitions), len(goals.index)
    zero, no, none, fine = jnp.zeros(()), jnp.array(False), jnp.zeros((), int), jnp.int32(Status.OK)
    unknown, nothing = jnp.full(burns, jnp.nan), jnp.zeros(burns)
    blank = Prediction(jnp.zeros(rows), jnp.zeros((rows, 4 * burns + 1)), fine)
    begin = GuidedState(
        computer=Computer(
            vehicle, schedule, blank, none + GuidanceMode.PLANNING, none, jnp.eye(3), options.cycle
        ),
        vehicle=world.vehicle,
        now=problem.start,
        x=world.x0,
        lowest=zero + jnp.inf,
        ignitions=unknown,
        cutoffs=unknown,
        propellant=nothing,
        dv=nothing,
        rows=jnp.full((cycles, 12 + rows), jnp.nan),
        used=none,
        status=fine,
        lost=no,
        done=no,
    )

    def one_cycle(past: GuidedState) -> GuidedState:
        planning = past.computer.phase == GuidanceMode.PLANNING
        # In a batch, a flight that has ended must not hold up the others with solves that are thrown away.
        computer = past.computer._replace(burn=jnp.where(past.done, burns, past.computer.burn))
        x = jnp.where(planning, problem.x0, past.x)
        computer, status = replan(computer, model, nominal, options, past.now, x)
        lost = planning & (computer.prediction.status != Status.OK)
        past = past._replace(computer=computer, status=then(past.status, status), lost=lost)
        return _fly_on(past, model, options, world)

    return jax.lax.while_loop(lambda progress: ~progress.done, one_cycle, begin)


def _fly_on(past: GuidedState, model: Model, options: Options, world: World) -> GuidedState:
    """Fly one segment of a burn, or one stretch of a coast."""
    computer, real, (problem, goals) = past.computer, past.vehicle, model
    k, firing, searching = computer.current, computer.firing, computer.phase == GuidanceMode.SEARCHING
    steered, duration, commanded = steer(computer, options)
    supply = jnp.where(real.loads[k] < real.tanks[k], real.loads[k], real.tanks[k])
    empty = real.flows[k] * duration >= supply
    duration = jnp.where(empty, supply / real.flows[k], duration)
    stop, phase, arrived = _next_stop(past, goals, options, world.searches)
    stop = jnp.where(past.done | past.lost, past.now, jnp.where(firing, past.now + duration, stop))

    alpha, beta = angles(apply(steered.attitude.T, real.nozzles[k]))
    newtons = firing * real.thrust_n[k]
    thrust = Thrust(newtons, real.isp[k], alpha, beta, mass=real.mass, t0=problem.t0, start=past.now)
    until = None
    if world.searches:
        until = Event(jax.tree_util.Partial(_arrives, goals, searching), 1, goals.body)
    burnt = thrust.flow * duration
    consumed = burnt >= real.mass
    stop = jnp.where(consumed, past.now, stop)
    pushes = newtons * direction(alpha, beta)
    force = powered(world.force, Firing(pushes, real.mass, thrust.flow, past.now, INERTIAL), problem.t0)
    arc = coast(force, past.x, problem.t0, past.now, stop, tol=options.tol, until=until)

    sensed = jax.vmap(thrust.push)(jnp.stack([0.0, duration]))
    ended = commanded | empty
    recorded, cycles = firing & (duration > 0), len(past.rows)
    missing = arc.status == Status.EVENT_NOT_FOUND
    failure = first_failure(
        (consumed, Status.OUT_OF_PROPELLANT),
        (missing & searching & (goals.ending == Ending.ENTRY), Status.NO_ENTRY),
        (~arc.ok & (searching | ~missing), arc.status),
        (recorded & (past.used >= cycles), Status.NO_CUTOFF),
    )
    starved = firing & empty & (real.loads[k] > real.tanks[k] * (1 + 1e-12))
    status = then(then(past.status, first_failure((starved, Status.OUT_OF_PROPELLANT))), failure)
    lost = past.lost | (failure != Status.OK)

    head = jnp.stack([k, past.now, duration, *angles(steered.attitude[0]), real.mass])
    row = jnp.concatenate([head, past.x, computer.prediction.miss])
    this, lighter = firing & (jnp.arange(len(past.dv)) == k), real.after_burning(k, burnt)
    return GuidedState(
        computer=choose(
            firing, observe(steered, options, duration, sensed, ended), computer._replace(phase=phase)
        ),
        vehicle=choose(firing & ended, lighter.after_staging(k), lighter),
        now=arc.time,
        x=arc.state,
        lowest=jnp.where((stop >= past.now) & (arc.lowest < past.lowest), arc.lowest, past.lowest),
        ignitions=jnp.where(this & (computer.phase == GuidanceMode.IGNITING), past.now, past.ignitions),
        cutoffs=jnp.where(this & ended, stop, past.cutoffs),
        propellant=past.propellant + this * burnt,
        dv=past.dv - this * real.exhaust_speeds * jnp.log1p(-burnt / real.mass),
        rows=past.rows.at[jnp.where(recorded, past.used, cycles)].set(row, mode="drop"),
        used=jnp.minimum(past.used + recorded, cycles),
        status=status,
        lost=lost,
        done=lost | arrived,
    )


def _next_stop(
    past: GuidedState, goals: Constraints, options: Options, searches: bool
) -> tuple[Scalar, Array, Array]:
    """When the coming coast ends, the phase after it, and whether it is the last."""
    computer, now = past.computer, past.now
    ignition, end = computer.schedule.ignitions[computer.current], computer.schedule.end_time
    early = options.closed_loop & (ignition - now > _LONG_WAIT * options.cycle)
    planning, searching = computer.phase == GuidanceMode.PLANNING, computer.phase == GuidanceMode.SEARCHING
    over = computer.burn == len(past.dv)
    stop = jnp.select(
        [planning, searching, ~over, goals.ending == Ending.FIXED, goals.ending == Ending.PERIAPSIS],
        [
            now,
            2 * end - past.cutoffs[-1],
            jnp.where(early, now + 0.9 * (ignition - now), ignition),
            end,
            now + _APPROACH * (end - now),
        ],
        now,
    )
    phase = jnp.where(
        over,
        GuidanceMode.SEARCHING,
        jnp.where(planning | early, GuidanceMode.COASTING, GuidanceMode.IGNITING),
    )
    return stop, phase, searching if searches else over


def _arrives(goals: Constraints, searching: Array, t: Scalar, x: State) -> Scalar:
    """Rises through zero at the entry or the periapsis, but only once that is being searched for."""
    body = goals.goal_functions
    r = x[:3] if body.orientation is None else apply(body.orientation.matrix(t), x[:3])
    depth = goals.floor - geodetic(r, body.radius, body.flattening)[2]
    return jnp.where(searching, jnp.where(goals.ending == Ending.ENTRY, depth, dot(x[:3], x[3:])), 1.0)
