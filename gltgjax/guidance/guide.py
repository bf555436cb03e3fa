"""`guide`: a plan of impulses, flown with real engines."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from gltgjax.core.arrays import replaced
from gltgjax.core.autodiff import by_forward_mode
from gltgjax.core.backend import is_traced, xp
from gltgjax.core.checks import known, positive
from gltgjax.core.display import displayed
from gltgjax.core.drivers import host_or_jit
from gltgjax.core.status import Status, then
from gltgjax.core.vectors import Scalar, State
from gltgjax.forces.base import Force
from gltgjax.forces.legs import body_state, leg_changes
from gltgjax.goals.constraints import CROSSINGS, Constraints, Ending
from gltgjax.goals.target import Target
from gltgjax.guidance.onboard import Options
from gltgjax.guidance.predictor import Model
from gltgjax.guidance.schedule import Impulses, from_impulses
from gltgjax.guidance.simulation import Cycles, World, simulate
from gltgjax.guidance.vehicle import Engine, Stages, Truth
from gltgjax.propagation.coast import DEFAULT_TOL
from gltgjax.runtime.programs import program
from gltgjax.targeting.plan import Plan
from gltgjax.targeting.problem import Problem
from gltgjax.targeting.solve import checked_tol

_ROWS = 8


@displayed(
    {
        "status": "",
        "met": "",
        "miss": "tolerances",
        "ignitions": "s",
        "cutoffs": "s",
        "dv": "km/s",
        "propellant": "kg",
        "mass": "kg",
        "end_time": "s",
        "min_altitude": "km",
    }
)
class GuidedFlight(eqx.Module):
    """The result of `guide`: the true flight. Times are in seconds after `t0`.

    Attributes:
        status, ok: A `Status` code, and whether the finite burns could be planned and were flown to the end.
        met: Whether, besides, the miss is within the target's tolerances. Errors that no burn can take
            out leave a miss even if the flight is `ok`.
        end_time, state: When the goals apply, and the state about the target body then. They are NaN,
            like `values` and `miss`, if the flight was given up.
        values, miss: The target's rows as achieved, and their miss in tolerances.
        mass: The final mass (kg), less any stages dropped.
        ignitions, cutoffs: Of each burn; NaN for one that was never reached.
        propellant, dv: What each burn used (kg) and the delta-v that its engine delivered (km/s).
        lowest, min_altitude: The minimum altitude (km) above any body.
        history: The `time`, `duration`, `alpha`, `beta`, `mass`, `state`, predicted `miss` and `burn`
            of each segment, in the first `history.used` rows.
    """

    status: Int[Array, ""]
    end_time: Scalar
    state: State
    values: Float[Array, " rows"]
    miss: Float[Array, " rows"]
    mass: Scalar
    ignitions: Float[Array, " burns"]
    cutoffs: Float[Array, " burns"]
    propellant: Float[Array, " burns"]
    dv: Float[Array, " burns"]
    lowest: Scalar
    history: Cycles

    @property
    def ok(self) -> Bool[Array, "..."]:
        return self.status == Status.OK

    @property
    def min_altitude(self) -> Array:
        """Another name for `lowest`."""
        return self.lowest

    @property
    def met(self) -> Bool[Array, "..."]:
        return self.ok & jnp.all(jnp.abs(self.miss) <= 1, axis=-1)


def guide(
    problem: Problem,
    plan: Plan,
    engines: Engine | Sequence[Engine],
    mass: ArrayLike,
    *,
    cycle: ArrayLike = 2.0,
    truth: Truth | None = None,
    closed_loop: ArrayLike = True,
    estimate: ArrayLike = True,
    max_cycles: int = 2048,
    tol: ArrayLike = DEFAULT_TOL,
) -> GuidedFlight:
    """Fly the impulses of `plan` as finite burns, solving `problem` again at every guidance cycle.

    The impulses first become fixed-attitude burns that meet the target under the on-board model,
    which is `problem` and `engines`. It is jitted and can be mapped. Derivatives, forward and
    reverse, are those of the flight as flown, with its numbers of cycles and iterations held fixed.

    Args:
        problem: A `Problem` with one target, and no maneuver at an event, along a direction or with an aim.
        plan: Its `Plan`.
        engines: One engine and tank for all the burns, or a stage for each burn.
        mass: At the start (kg), with all stages and propellant.
        cycle: The longest time (s) that an attitude is held. A burn has about eight segments at least.
        truth: How the real flight differs from the on-board model; in nothing unless given.
        closed_loop: If false, the burns are flown as planned, by the clock.
        estimate: Whether guidance learns the thrust, specific impulse and pointing error from the
            sensed acceleration. If not, it goes by the state and the sensed delta-v alone.
        max_cycles: The rows of the history. A flight with more segments ends with NO_CUTOFF.
        tol: The relative tolerance of the flights, as in `propagate`.

    Returns:
        The `GuidedFlight`. A failure raises nothing, and is named by its `status`.

    Raises:
        TypeError: One of `engines` is not an `Engine`.
        ValueError: The problem is not of that kind; the plan, the engines or the truth do not match its
            maneuvers; or the stages weigh more than `mass`.
    """
    engines = (engines,) if isinstance(engines, Engine) else tuple(engines)
    truth, target = Truth() if truth is None else truth, problem.target
    mass = positive(mass, "mass")
    _check(problem, plan, engines, mass, truth)
    if not isinstance(max_cycles, int | np.integer) or max_cycles < 1:
        raise ValueError(f"max_cycles must be a whole number of at least 1, not {max_cycles}")
    switches = jnp.asarray(closed_loop, bool), jnp.asarray(estimate, bool)
    options = Options(positive(cycle, "cycle"), *switches, checked_tol(tol))
    model = Model(replaced(problem, target=None, guesses=None, rules=()), _padded(target))
    if target.ending == "burn" and target.goals.keys() & {"r_vec", "v_vec"}:
        # A rendezvous is at the time of its impulse; a cut-off that came late would overshoot the point.
        fixed = np.asarray(Ending.FIXED, np.int32), plan.end_time
        model = eqx.tree_at(lambda model: (model.goals.ending, model.goals.end_time), model, fixed)
    stated, real, sized = _vehicles(engines, mass, truth, problem.magnitudes)
    world = World(
        force=problem.force if truth.force is None else truth.force,
        x0=problem.x0 if truth.x0 is None else truth.x0,
        vehicle=real,
        searches=target.free_end,
    )
    impulses = Impulses(plan.times, plan.dv, plan.end_time, plan.states, plan.state)
    flight = _guide(model, impulses, stated, sized, options, world, int(max_cycles))
    padded = _rows(flight)
    return eqx.tree_at(_rows, flight, tuple(part[..., : len(target.rows)] for part in padded))


@host_or_jit
def _padded(target: Target) -> Constraints:
    """The target's rows, then copies whose miss is zero, so that targets of all sizes share a program."""

    def padded(column: Array, **how: Any) -> Array:
        return xp.pad(column, [(0, -len(column) % _ROWS), *[(0, 0)] * (column.ndim - 1)], **how)

    goals = target.constraints()
    fields: dict[str, Any] = {
        name: padded(getattr(goals, name), mode="edge") for name in ("index", "wraps", "wanted", "scales")
    }
    if goals.limits is not None:
        fields["limits"] = xp.stack([padded(ends) for ends in goals.limits])
    return dataclasses.replace(
        goals, **fields, polar=None, tolerances=padded(goals.tolerances, constant_values=np.inf)
    )


def _rows(flight: GuidedFlight) -> tuple[Array, ...]:
    return flight.values, flight.miss, flight.history.miss


def _check(problem: Problem, plan: Plan, engines: tuple[Engine, ...], mass: Scalar, truth: Truth) -> None:
    burns = len(problem.active)
    if not all(isinstance(engine, Engine) for engine in engines):
        raise TypeError(f"engines must hold Engines, not {[type(engine).__name__ for engine in engines]}")
    if not problem.is_simple:
        raise ValueError("guidance takes one target, and no maneuver at an event or along a direction")
    if problem.target.ending in CROSSINGS:
        raise ValueError("guidance cannot aim at a crossing; give the target a time")
    if problem.biased:
        raise ValueError("guidance steers every burn to the target, so no maneuver may have an aim")
    if plan.times.shape != (burns,):
        raise ValueError(
            f"the plan's times have shape {plan.times.shape}, but the problem has {burns} maneuvers"
        )
    if len(engines) not in (1, burns):
        raise ValueError(
            f"engines must be one Engine, or one for each of the {burns} maneuvers, not {len(engines)}"
        )
    if len(engines) < burns and engines[0].solid and engines[0].propellant is not None:
        raise ValueError(
            f"a solid motor burns its propellant once; give one for each of the {burns} maneuvers"
        )
    for name, shape in (("thrust_scale", ()), ("isp_scale", ()), ("pointing", (2,))):
        if (found := getattr(truth, name).shape) not in (shape, (burns, *shape)):
            raise ValueError(f"the truth's {name} must have shape {shape} or {(burns, *shape)}, not {found}")
    if truth.force is not None and not _change_centre_together(truth.force, problem.force):
        raise ValueError("the truth's force must change centre where the problem's does")
    masses = known([mass, *jax.tree.leaves([(engine.propellant, engine.dry_mass) for engine in engines])])
    if masses is not None and masses[1:].sum() >= masses[0]:
        raise ValueError(
            f"mass is {masses[0]} kg, but the stages' propellant and dry mass come to {masses[1:].sum()} kg"
        )


def _change_centre_together(first: Force, second: Force) -> bool:
    """Whether two forces change centre at the same times. Times that are traced are taken on trust."""
    one, other = leg_changes(first, 0.0), leg_changes(second, 0.0)
    return one.shape == other.shape and (is_traced((one, other)) or np.array_equal(one, other))


@program
def _vehicles(
    engines: tuple[Engine, ...], mass: Scalar, truth: Truth, magnitudes: Array
) -> tuple[Stages, Stages, Array]:
    """The stated and the real vehicle, and which burns have a fixed size.

    They are made apart from the flight, so that its program serves every arrangement of stages.
    """
    stated = Stages.of(engines, mass, len(magnitudes))
    sized = jnp.array([engine.solid for engine in engines]) | jnp.isfinite(magnitudes)
    return stated, stated.with_errors(truth), sized


@program(title="guidance")
def _guide(
    model: Model,
    impulses: Impulses,
    stated: Stages,
    sized: Array,
    options: Options,
    world: World,
    cycles: int,
) -> GuidedFlight:
    def fly(model: Model, world: World) -> GuidedFlight:
        problem, goals = model
        end_time = jnp.where(goals.ending == Ending.FIXED, goals.end_time, impulses.end_time)
        vehicle, schedule, limits = from_impulses(
            problem, stated, sized, impulses._replace(end_time=end_time)
        )
        world = world._replace(vehicle=world.vehicle._replace(loads=vehicle.loads))
        end = simulate(model, vehicle, schedule, limits, options, world, cycles)

        void = jnp.where(end.lost, jnp.nan, 0.0)
        state = end.x - body_state(world.force, goals.body, problem.t0, end.now)
        measured = goals.goal_functions.measure(end.now[None], state[:, None], False)
        values = goals.pick(measured).values + void
        violation = then(
            goals.undefined(measured), goals.violation(state[:, None], measured, end.lowest, 0.0)
        )
        return GuidedFlight(
            status=then(end.status, violation[0]),
            end_time=end.now + void,
            state=state + void,
            values=values[:, 0],
            miss=(goals.difference(values) / goals.tolerances)[:, 0],
            mass=end.vehicle.mass,
            ignitions=end.ignitions,
            cutoffs=end.cutoffs,
            propellant=end.propellant,
            dv=end.dv,
            lowest=end.lowest,
            history=end.segments,
        )

    return by_forward_mode(fly, model, world)
