"""Lawden's primer vector along a plan, which tells whether moving or adding a burn would save delta-v.

It is the goals' derivative by an impulse, weighted by the plan's multipliers. Where it is longer than one, a
small burn along it spares the others more than it costs (Lion and Handelsman, "Primer vector on fixed-time
impulsive trajectories").
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from gltgjax.core.backend import Array
from gltgjax.core.drivers import host_or_jit
from gltgjax.core.linalg import length
from gltgjax.core.vectors import Scalar
from gltgjax.goals.constraints import Ending
from gltgjax.search.probes import FlightProbes
from gltgjax.targeting.controls import split
from gltgjax.targeting.plan import Plan
from gltgjax.targeting.problem import Problem
from gltgjax.targeting.sensitivity import cost_gradient, without_noise
from gltgjax.targeting.shooting import Point, SampleStart, is_timed
from gltgjax.targeting.solve import Guess, first_controls, formulate
from gltgjax.targeting.step import ALONG, binding, frame_at

_WEAK = 1e-10  # of the strongest; a weaker combination of the rows leaves its multiplier open
_REWEIGHTINGS = 60
_NEAR_ONE = 5e-3


class Primer(NamedTuple):
    """The length of the primer vector at some `times`, and the derivative of the total by each burn's time.

    Such a slope (km/s²) is NaN for a burn that is not made, or that is tied to an event, a target or a
    direction.
    """

    times: Float[Array, " probes"]
    lengths: Float[Array, " probes"]
    slopes: Float[Array, " burns"]


@host_or_jit
def primer_of(problem: Problem, plan: Plan, tol: Scalar) -> Primer | None:
    """The primer vector of a plan that is `ok` and has no aim points. Nothing may be traced.

    It is None unless its length is one at each free burn, as theory demands. A chain of flybys magnifies the
    noise of the integration until that fails.
    """
    shooting, start = formulate(problem, tol, is_timed(problem))
    point = shooting.evaluate(start, first_controls(problem, shooting, start, Guess.of(plan)))
    probes = FlightProbes.along(shooting, start, point, np.array([[problem.start, plan.end_time]]))
    influences = _influences(probes) / shooting.row_units(start.bounds)
    multipliers, open_ones = _multipliers(start, without_noise(shooting, point))
    multipliers = _least_peak(influences[..., 3:], multipliers, open_ones)
    costates = multipliers @ influences

    nodes, (_, dv) = shooting.nodes, split(without_noise(shooting, point).controls)
    lengths, is_made = length(costates[:, 3:], 1), dv.any(axis=(1, 2))
    is_free = is_made & ~(start.bounds.directed | start.bounds.sized)[:, 0]
    if not np.allclose(lengths[probes.before[:-1] + 1][is_free], 1, rtol=0, atol=_NEAR_ONE):
        return None
    slopes = -np.sum(costates[probes.before[:-1] + 1, :3] * point.impulses[..., 0], axis=1)
    tied = nodes.pinned | start.bounds.directed[:, 0] | ~is_made
    tied[-1] |= nodes.goals.ending == Ending.BURN
    return Primer(probes.times, lengths, np.where(tied, np.nan, slopes)[list(nodes.burns)])


def _influences(probes: FlightProbes) -> Float[Array, "probes rows 6"]:
    """The derivative of all rows by the state at each probe, which is zero for those that came before it."""
    parts = []
    for waypoint in probes.shooting.nodes.constrained:
        here = probes.at(waypoint)
        slopes = np.asarray(probes.rows(waypoint, np.array([here])).jacobian)[..., 0]
        parts.append(
            slopes @ probes.transitions_to(here) * (np.arange(len(probes.times)) <= here)[:, None, None]
        )
    return np.concatenate(parts, axis=1)


def _multipliers(start: SampleStart, point: Point) -> tuple[Array, Array]:
    """The Lagrange multipliers that the burns imply, and as columns the directions that they leave free."""
    frame = frame_at(point, start.bounds, 0 * split(point.controls)[1] + ALONG, np.array(True))
    active, held = binding(point, frame.bounded)
    axes = np.where(held, 0.0, frame.axes)[..., 0]
    counted = np.eye(len(point.residual))[:, active.jacobian.any(axis=(1, 2))]
    matrix = axes.T @ active.jacobian[..., 0].T @ counted
    scales = 1 / np.maximum(length(matrix), 1e-300)
    left, strengths, right = np.linalg.svd(matrix * scales)
    rank = np.sum(strengths > _WEAK * strengths.max(initial=0.0))
    gradient = cost_gradient(point, start.bounds)
    solution = right[:rank].T @ (left[:, :rank].T @ axes.T @ -gradient[:, 0] / strengths[:rank])
    return counted @ (scales * solution), counted @ (right[rank:] * np.minimum(scales, 1e30)).T


def _least_peak(influences: Array, multipliers: Array, open_ones: Array) -> Array:
    """Of the multipliers that suit the plan, those with the shortest primer vector, by Lawson's method."""
    primers, changes = multipliers @ influences, (open_ones.T @ influences).mT
    weights, mix = np.ones(len(primers)), np.zeros(open_ones.shape[1])
    for _ in range(_REWEIGHTINGS if len(mix) else 0):
        roots = np.sqrt(weights / weights.sum())[:, None]
        matrix = (roots[..., None] * changes).reshape(-1, len(mix))
        mix = np.linalg.lstsq(matrix, -(roots * primers).ravel())[0]
        weights = weights * length(primers + changes @ mix, 1) + 1e-300
    return multipliers + open_ones @ mix
