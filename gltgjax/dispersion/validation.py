"""Refusing what would give a campaign wrong numbers without a sign."""

from typing import Any

import jax
import numpy as np

from gltgjax.core.checks import known
from gltgjax.core.drivers import host_or_jit
from gltgjax.core.status import Status
from gltgjax.core.vectors import Scalar, norm
from gltgjax.dispersion.errors import Errors, uncertain_arrays
from gltgjax.dispersion.policies import Policy
from gltgjax.dispersion.table import CampaignInputs
from gltgjax.goals.target import Target
from gltgjax.propagation.batch.table import scenes_of_steps
from gltgjax.propagation.centers import legs_at
from gltgjax.propagation.parameters import Deviations, perturbed
from gltgjax.targeting.plan import Plan
from gltgjax.targeting.problem import Problem
from gltgjax.thrust.plan import ThrustPlan
from gltgjax.trajectory.adaptive import Adaptive
from gltgjax.trajectory.flight import Trajectory, fly

_MISS = 2.0  # tolerances, by which a plan's own end may miss the goals
# Relative: how far a plan's state may be from that of its flight at the first burn, and anywhere.
_AT_FIRST, _ANYWHERE = 1e-5, 1e-2
_PROBES = 16  # times at which a scene is looked at


def check_kinds(**arguments: tuple[Any, type]) -> None:
    """`TypeError` unless each argument is of the public class that is given with it."""
    for name, (given, kind) in arguments.items():
        if not isinstance(given, kind):
            raise TypeError(f"{name} must be a gj.{kind.__name__}, not {type(given).__name__}")


def check_solved(plan: Plan | ThrustPlan, lack: str) -> None:
    if (status := Status(int(plan.status))) != Status.OK:
        raise ValueError(f"{lack} ({status.name.lower()}): {status.advice}")


@host_or_jit
def check_plan(problem: Problem, plan: Plan, tol: Scalar) -> None:
    """`ValueError` unless the plan's burns are the problem's, follow from its start, and meet its goals."""

    def refuse(cause: str) -> None:
        raise ValueError(
            f"plan is that of another problem: {cause}; leave it out, or pass it to solve as a guess"
        )

    if (len(plan.times), len(plan.target_times)) != (len(problem.rules), len(problem.targets)):
        refuse(f"it has {len(plan.times)} burns and {len(plan.target_times)} targets")
    sizes, (opens, closes) = np.linalg.norm(plan.dv, axis=1), problem.windows.T
    outside = (plan.times < opens) | (plan.times > np.maximum(closes, problem.start))
    # A burn of zero gives way to those before it, but to no others.
    is_timed = plan.times > np.append(problem.start, plan.times[:-1])
    wrong_size = np.where(problem.active, np.abs(sizes - problem.magnitudes) > 1e-9 * sizes, sizes > 0)
    for burn in np.flatnonzero((outside & ((sizes > 0) | is_timed)) | wrong_size):
        refuse(f"burn {burn + 1} has a time or a size that its maneuver does not allow")
    for number, (target, time, x) in enumerate(
        zip(problem.targets, plan.target_times, plan.target_states, strict=True)
    ):
        goals = target.constraints()
        miss = goals.difference(goals.pick(goals.at(time[None], x[:, None], True)).values) / goals.tolerances
        if not np.all(np.abs(miss) <= _MISS) or target.end_time not in (None, time):
            refuse(f"it does not meet the goals of target {number + 1}")

    times = np.concatenate([[problem.start], plan.times, [plan.end_time]])[:, None]
    adaptive = Adaptive(problem.force, problem.t0, tol)
    flown = fly(Trajectory(problem.x0[:, None], times, plan.dv[..., None]), adaptive).states[..., 0]
    end = plan.state + adaptive.body(problem.target.body, times[-1])[:6, 0]
    stated = np.vstack([plan.states, end]).T
    gaps = np.maximum(
        *(norm((flown.T - stated)[part]) / norm(stated[part]) for part in (slice(3), slice(3, 6)))
    )
    if gaps[0] > max(_AT_FIRST, 1e3 * tol) or gaps[: problem.afters[0] + 2].max() > _ANYWHERE:
        refuse("its states do not follow from this start under this force")


@host_or_jit
def check_parameters(problem: Problem, errors: Errors, plan: Plan) -> None:
    """`ValueError` if the force reads an uncertain parameter in its `scene`, which all samples share."""
    if errors.where is None:
        return
    times = np.linspace(problem.start, plan.end_time, _PROBES)
    # A sigma of zero may be moved later, so every parameter is tried.
    steps = np.where(errors.sigmas > 0, errors.sigmas, 1e-3) * np.linspace(1, 2, len(errors.sigmas))
    forces = problem.force, perturbed(problem.force, Deviations(steps, errors.where))
    legs = legs_at(problem.force, problem.t0, times)
    scenes = [scenes_of_steps(force, False, problem.t0, legs, times, np.zeros(()))[0] for force in forces]
    for term, *both in zip(problem.force.terms(), *scenes, strict=True):
        if not all(jax.tree.leaves(jax.tree.map(lambda a, b: np.array_equal(a, b, equal_nan=True), *both))):
            raise ValueError(
                f"{type(term).__name__} reads an uncertain parameter in its `scene`, which all samples "
                "share; read it in `acceleration` instead"
            )


def check_same_form(
    inputs: CampaignInputs,
    old: Problem,
    problem: Problem,
    errors: Errors,
    policies: tuple[Policy | None, ...],
) -> None:
    """`ValueError` unless only numbers differ from the `inputs`, whose problem was stated as `old`.

    What is traced is taken on trust.
    """

    def refuse(change: str) -> None:
        raise ValueError(f"a campaign can move only to other numbers, but {change}; build a new Campaign")

    if (len(problem.rules), problem.afters) != (len(old.rules), old.afters):
        refuse("the number or the order of the maneuvers and targets differs")
    windows, active, magnitudes = map(known, (problem.windows, problem.active, problem.magnitudes))
    places = [inputs.timeline.places[node] for node in inputs.timeline.burns]
    for burn, (rule, before, place) in enumerate(zip(problem.rules, old.rules, places, strict=True)):
        in_window = rule.windowed if windows is None else np.ptp(windows[burn]) > 0 and not rule.event
        same = rule._replace(guessed=before.guessed, windowed=before.windowed) == before
        same &= in_window == (place.timing == "window" or (place.thrusts and before.windowed)) or (
            windows is None and rule.windowed == before.windowed
        )
        same &= active is None or active[burn] == place.planned
        if magnitudes is not None and (sizes := known(old.magnitudes)) is not None:
            same &= np.isnan(magnitudes[burn]) == np.isnan(sizes[burn])
        if not same:
            refuse(f"maneuver {burn + 1} is of another kind")
    for number, (target, before_move) in enumerate(zip(problem.targets, old.targets, strict=True), 1):
        if _form(target) != _form(before_move):
            refuse(f"target {number} has other goals")
    if _parameters(problem, errors) != _parameters(old, inputs.errors):
        refuse("the errors have other uncertain parameters")
    if [policy is None for policy in policies] != [policy is None for policy in inputs.policies]:
        refuse("other burns have a policy")


def check_needs_no_vehicle(errors: Errors, guidance: Any, vehicle: Any = None) -> None:
    if errors.engine or known(errors.mass) or any(guidance) or vehicle:
        raise ValueError(
            "guidance and the errors of an engine or a mass need a campaign that is built with a `vehicle`"
        )


def _parameters(problem: Problem, errors: Errors) -> tuple[list[int], int]:
    return uncertain_arrays(jax.tree.structure(problem.force), errors)


def _form(target: Target) -> Any:
    return target.body, target.frame, target.ending, target.rows, target.ranges.keys(), target.is_flyby
