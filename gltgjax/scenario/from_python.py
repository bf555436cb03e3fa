"""Plans, samples and linear covariances that were made in Python, as the typed results of a scenario."""

from typing import Any

import jax
import numpy as np

from gltgjax.core.backend import is_traced
from gltgjax.dispersion.campaign import Campaign
from gltgjax.dispersion.linear import Linear
from gltgjax.dispersion.samples import Samples
from gltgjax.environment.bodies import Body
from gltgjax.environment.ephemeris import ephemerides_in
from gltgjax.forces.description import description_of
from gltgjax.forces.legs import Legs
from gltgjax.propagation.coast import DEFAULT_TOL
from gltgjax.results.details import Details
from gltgjax.results.dispersion import BurnDispersion, FlightDispersion, MonteCarlo
from gltgjax.results.nominal import Nominal, PlannedBurn
from gltgjax.scenario import budget
from gltgjax.scenario.arrival import target_result
from gltgjax.scenario.columns import burn_columns, columns_of
from gltgjax.scenario.dynamics import ForceModel
from gltgjax.scenario.initial import Start
from gltgjax.scenario.rotating_paths import RotatingView
from gltgjax.scenario.solution import Solution
from gltgjax.scenario.statistics import SampleStatistics
from gltgjax.scenario.thrust import thrust_arc
from gltgjax.scenario.trajectory import NominalFlight
from gltgjax.targeting.plan import Plan
from gltgjax.targeting.problem import Problem
from gltgjax.thrust.plan import ThrustPlan

Described = tuple[Solution, MonteCarlo | None, Details]
"""The solution, the statistics of the samples if there are any, and the data for their plots."""

_UNNAMED = "the central body"  # a force without an ephemeris does not say which it is
_INSTEAD = {
    "Problem": "; give its plan, as in `trajectory(least_dv(problem), of=problem)`",
    "Campaign": "; give its samples, as in `delta_v(campaign.monte_carlo(1000), of=campaign)`",
}


def described(found: Any, of: Any, alone: bool) -> Described:
    """What `found` holds, with the problem or the campaign that it is `of`.

    A plot that can do with what a plan or samples hold by themselves asks for them `alone`.
    """
    _check(found, of, alone)
    found = jax.device_get(found)
    if isinstance(found, Plan | ThrustPlan):
        return _of_plan(found, of.problem if isinstance(of, Campaign) else of), None, Details()
    if of is None:
        statistics = SampleStatistics(len(found.status), found.dv.shape[1], {})
        statistics.add(statistics.of_block(burn_columns(found)))
        burns = [BurnDispersion(**dict(each.result()), dv_rms_km_s=np.nan) for each in statistics.burns]
        nominal = Nominal(dv_total_km_s=np.nan, maneuvers=list(map(PlannedBurn.unsolved, _names(len(burns)))))
        sampled = statistics.result(FlightDispersion(maneuvers=burns))
        return Solution(nominal), sampled, Details(histograms=statistics.histograms())
    nominal = _of_plan(jax.device_get(of.plan), of.problem).nominal
    targets, each = nominal.targets, not of.problem.is_simple
    linear = budget.linear_budget(
        of, budget.dispersed(targets, each), found if isinstance(found, Linear) else None
    )
    solution = Solution(nominal, linear=linear)
    if isinstance(found, Linear):
        return solution, None, Details()
    sampler = budget.sampler_of(of, _names(len(nominal.maneuvers)), targets, each, lambda dv: np.nan)
    statistics = sampler.statistics(len(found.status))
    statistics.add(statistics.of_block(columns_of(found, of, targets, each)))
    dispersion, plots = sampler.conclude(statistics)
    return solution, statistics.result(dispersion), plots


def _check(found: Any, of: Any, alone: bool) -> None:
    kind, is_plan = type(found).__name__, isinstance(found, Plan | ThrustPlan)
    if not (is_plan or isinstance(found, Samples | Linear)):
        hint = _INSTEAD.get(kind, "")
        raise TypeError(f"a plot takes a Result, a Plan, a ThrustPlan, Samples or a Linear, not {kind}{hint}")
    needed = "Problem" if is_plan else "Campaign"
    if of is None and (not alone or isinstance(found, Linear)):
        raise TypeError(f"to plot this from {kind}, also give the {needed} behind it: `of={needed.lower()}`")
    if of is not None and not isinstance(of, Problem | Campaign if is_plan else Campaign):
        raise TypeError(f"`of` must be the {needed} behind the {kind}, not {type(of).__name__}")
    if is_traced((found, of)):
        raise ValueError("a plot needs numbers; call it outside jit, vmap and grad")
    if found.dv.ndim != (2 if is_plan else 3):
        raise ValueError(
            f"this {kind} is a batch from vmap; take one, as by jax.tree.map(lambda a: a[0], ...)"
        )
    if of is not None:
        problem = of.problem if isinstance(of, Campaign) else of
        if isinstance(found, Samples):
            own = found.dv.shape[1], len(found.arrivals)
        else:
            own = len(found.dv), len(found.target_times if is_plan else found.states)
        if own != (wanted := (len(problem.rules), len(problem.targets))):
            raise ValueError(f"`of` is not behind the {kind}: it has (burns, targets) = {wanted}, not {own}")


def _names(burns: int) -> list[str]:
    return [f"burn {number}" for number in range(1, burns + 1)]


def _of_plan(plan: Any, problem: Problem | None) -> Solution:
    powered, burns = isinstance(plan, ThrustPlan), []
    for k, name in enumerate(_names(len(plan.dv))):
        size = plan.magnitudes[k] if powered else float(np.linalg.norm(plan.dv[k]))
        thrusts = powered and k in plan.segments.maneuver
        burn = PlannedBurn(
            name=name,
            at_s=plan.times[k],
            epoch_utc=None,
            dv_km_s=plan.dv[k],
            magnitude_km_s=size,
            cleanup=not size,
        )
        if problem and problem.aims is not None and problem.rules[k].aimed:
            burn = burn.replace(aim_km=np.asarray(problem.aims)[k])
        burns.append(burn.replace(thrust=thrust_arc(plan, k) if thrusts else None))
    nominal = Nominal(dv_total_km_s=plan.dv_total, maneuvers=burns)
    if problem is None or not plan.ok:
        return Solution(nominal, plan=plan)
    model, begin = _model(problem), float(problem.start)
    start = Start(float(problem.t0), model.center_at(begin), np.asarray(problem.x0), None)
    targets = [
        target_result(problem, plan, n, f"target {n + 1}", target.body or model.center_at(time), start)
        for n, (target, time) in enumerate(zip(problem.targets, plan.target_times, strict=True))
    ]
    flight = plan.times, plan.dv, float(plan.end_time), DEFAULT_TOL, plan.trajectory if powered else None
    trajectory = NominalFlight(start, model, *flight, begin)
    nominal = nominal.replace(
        start=start.state_at(begin, start.center, start.state),
        targets=list(map(trajectory.with_tide, targets)),
        end=targets[-1].state,
    )
    views = [RotatingView(target.rotating) for target in problem.targets if target.rotating]
    return Solution(nominal, plan=plan, trajectory=trajectory, rotating=views[-1] if views else None)


def _model(problem: Problem) -> ForceModel:
    """The problem's force, with the bodies that pull, and those that are its centres and its targets."""
    force, ephemeris = problem.force, next(iter(ephemerides_in(problem.force)), None)
    legs = [(0.0, str(ephemeris.bodies[int(ephemeris.center)]) if ephemeris else _UNNAMED)]
    if ephemeris and isinstance(force, Legs):
        changes = zip(np.asarray(force.times) - float(problem.t0), force.centers.tolist()[1:], strict=True)
        legs += [(since, str(ephemeris.bodies[row])) for since, row in changes]
    pulling = description_of(jax.device_get(force), legs[0][1]).get("gravity", [])
    masses = {body["body"]: body["mu_km3_s2"] for body in pulling}
    radii = {body["body"]: body["radius_km"] for body in pulling}
    radii |= {target.body: float(target.radius) for target in problem.targets if target.body}
    names = [*(name for _, name in legs), *(target.body for target in problem.targets if target.body)]
    names += [name for name in masses if ephemeris and name in map(str, ephemeris.bodies)]
    bodies = {name: Body(name, 0, masses.get(name, 0.0), radii.get(name, 0.0)) for name in names}
    return ForceModel(force, bodies, legs, ephemeris)
