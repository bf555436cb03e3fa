"""A campaign's orbit determination: its geometry, what the filter is told of the burns, and its story."""

import dataclasses

import jax
import numpy as np

from gltgjax.core.backend import Array, is_traced, xp
from gltgjax.core.checks import known
from gltgjax.core.covariance import cholesky
from gltgjax.core.drivers import host_or_jit
from gltgjax.dispersion.determination import OrbitDetermination, geometry_of
from gltgjax.dispersion.errors import Spread, for_each_burn
from gltgjax.dispersion.linear import linear_covariance
from gltgjax.dispersion.setup import Setup, Tracked
from gltgjax.dispersion.story import Outline, Story, story_of
from gltgjax.dispersion.table import CampaignInputs
from gltgjax.navigation.filtering import NEVER
from gltgjax.targeting.nodes import Nodes
from gltgjax.targeting.plan import Plan

_ROUNDS = 2  # of finding the burns' sizes, first with no errors of navigation


@host_or_jit
def tracked(setup: Setup) -> Setup:
    """`setup` with a story, if its errors need one. The numbers must be concrete.

    The filter is told of each burn's error by its Gates model, for the burn's typical size and direction.
    Those depend on the navigation in turn, so they come from linear covariance in rounds.
    """
    inputs, plan = setup.inputs, setup.plan
    errors, problem = inputs.errors, inputs.problem
    if not (errors.navigation or errors.acceleration):
        return setup
    if inputs.propulsion and inputs.propulsion.has_low_thrust:
        raise ValueError(
            "low thrust can have neither navigation nor random accelerations; give it a knowledge error"
        )
    _check_cutoffs(inputs, plan)
    bodies = tuple(target.body for target in problem.targets if target.body)
    geometry = geometry_of(setup.table().flight, setup.adaptive, errors, bodies)
    for _ in range(_ROUNDS if errors.navigation and errors.execution else 1):
        spreads = linear_covariance(setup).dv
        moments = np.nan_to_num(plan.dv[:, :, None] * plan.dv[:, None] + spreads @ spreads.swapaxes(1, 2))
        setup = retold(dataclasses.replace(setup, tracked=Tracked(geometry, moments)))
    story = setup.inputs.story
    if story is None or not np.isfinite(story.by_normals).all():
        raise ValueError("the filter's covariance is not finite; check the sigmas of the navigation")
    return setup


def retold(setup: Setup) -> Setup:
    """`setup`, whose numbers may have moved, with their story.

    Raises:
        ValueError: Its errors do not suit the geometry that it has, or a cutoff is before the start.
    """
    errors = setup.inputs.errors
    if setup.tracked is None:
        if errors.navigation or errors.acceleration:
            raise ValueError("navigation and random accelerations need a campaign that is built with them")
        return setup
    setup.tracked.geometry.check(errors.navigation, errors.acceleration)
    inputs = dataclasses.replace(setup.inputs, story=None, tunings=())
    if not is_traced((inputs.problem, errors.navigation)):
        _check_cutoffs(inputs, setup.plan)
    return setup.with_inputs(story=_story(inputs, setup.plan, setup.tracked))


@host_or_jit
def determination_of(inputs: CampaignInputs, plan: Plan, learnt: Tracked) -> OrbitDetermination:
    gates = for_each_burn(inputs.errors.execution, len(plan.dv), "execution")
    burns = zip(gates, learnt.moments, strict=True)
    return OrbitDetermination.of_parts(
        geometry=learnt.geometry,
        errors=inputs.errors,
        x0=inputs.problem.x0,
        force_form=jax.tree.structure(inputs.problem.force),
        burn_times=_times(inputs, plan)[np.array(inputs.timeline.burns)],
        burn_roots=xp.stack(
            [
                cholesky(burn_gates.covariance(moment)) if burn_gates else 0 * moment
                for burn_gates, moment in burns
            ]
        ),
    )


@host_or_jit
def cutoffs_of(inputs: CampaignInputs, plan: Plan) -> Array:
    """The time at which the data for each burn end, or NEVER if it is not navigated."""
    times, found = _times(inputs, plan), []
    for burn, (node, lead) in enumerate(zip(inputs.timeline.burns, _leads(inputs), strict=True)):
        in_window = inputs.timeline.places[node].timing == "window"
        due = inputs.problem.windows[burn, 0] if in_window else times[node]
        found.append(xp.asarray(NEVER) if lead is None else due - lead)
    return xp.stack(found)


@host_or_jit
def _story(inputs: CampaignInputs, plan: Plan, learnt: Tracked) -> Story:
    timeline, burns = inputs.timeline, range(len(plan.dv))
    targets = tuple(timeline.targets[inputs.problem.target_of(burn)].node for burn in burns)
    outline = Outline(tuple(timeline.burns), targets, tuple(lead is not None for lead in _leads(inputs)))
    determination = determination_of(inputs, plan, learnt)
    return story_of(determination, outline, _times(inputs, plan), cutoffs_of(inputs, plan))


def _leads(inputs: CampaignInputs) -> tuple[Array | None, ...]:
    navigation = inputs.errors.navigation
    return for_each_burn(navigation.cutoffs if navigation else (), len(inputs.problem.rules), "cutoff")


def _times(inputs: CampaignInputs, plan: Plan) -> Array:
    """The time of each node. One that the problem states is taken from it, and so has a derivative."""
    problem, places = inputs.problem, inputs.timeline.places
    is_stated = np.array([places[node].timing == "time" for node in inputs.timeline.burns])
    of_burns = xp.where(is_stated, problem.windows[:, 0], plan.times)
    pairs = zip(problem.targets, plan.target_times, strict=True)
    of_targets = xp.stack([time if target.end_time is None else target.end_time for target, time in pairs])
    return xp.append(Nodes.of(problem).times(of_burns, of_targets), of_targets[-1])[: len(places)]


def _check_cutoffs(inputs: CampaignInputs, plan: Plan) -> None:
    leads, start = _leads(inputs), float(inputs.problem.start)
    knowledge = for_each_burn(inputs.errors.knowledge, len(leads), "knowledge")
    if inputs.errors.navigation and all(lead is None for lead in leads):
        raise ValueError("navigation has no burn to navigate: every cutoff is None")
    for number, (lead, cutoff, stated) in enumerate(
        zip(leads, cutoffs_of(inputs, plan), knowledge, strict=True), 1
    ):
        if lead is None:
            continue
        if stated and not (isinstance(stated, Spread) and not np.any(known(stated.root))):
            raise ValueError(f"maneuver {number} has both a knowledge error and navigation; give it only one")
        if cutoff < start:
            raise ValueError(
                f"the data cutoff of maneuver {number} is {start - cutoff:,.0f} s before the start; "
                "shorten it, or give that maneuver a knowledge error"
            )
