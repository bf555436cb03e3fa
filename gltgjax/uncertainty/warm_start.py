"""First guesses for the solves of a dispersed flight: from the linear model, or from a pilot sample."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from gltgjax.core.autodiff import detach
from gltgjax.core.backend import Array, xp
from gltgjax.core.linalg import apply, decompose, inner, length
from gltgjax.core.status import Status
from gltgjax.targeting.controls import Controls
from gltgjax.targeting.corrector import Settings, correct
from gltgjax.targeting.nodes import Nodes
from gltgjax.targeting.shooting import Point, Shooting, Start
from gltgjax.trajectory.linear import Linearised
from gltgjax.uncertainty.linear_model import LinearModel
from gltgjax.uncertainty.response import ResponseSurface

_FOR_A_GUESS = Settings(passes=20, precision=1e-2, polish=1.0)
_ILL_CONDITIONED = 1e3
_SMOOTH = 5e-3  # the error of a response surface that is used, as a share of each control's spread
_LINEAR_TIMES = 0.05  # of its time scale: how far a burn's time may move on the linear model


class PilotSolutions(NamedTuple):
    """At each burn of the pilot samples: the estimated state, and the controls that were solved from it.

    They are NaN for a pilot that failed, as is its total delta-v as flown. Where the controls are smooth in
    the state, a burn has a response surface of them, which is so good a guess that most need one flight.
    """

    estimates: Float[Array, "burns 6 pilots"]
    controls: Float[Array, "burns controls pilots"]
    totals: Float[Array, " pilots"]
    surfaces: dict[int, ResponseSurface]


def linear_guess(
    shooting: Shooting, start: Start, plan: Controls, square: bool, skip: Array
) -> tuple[Array, Array]:
    """The solution on the linear model, or the `plan` where there is none; and Γ."""
    if square:
        point = shooting.evaluate(start, plan)
        dv = apply(decompose(point.jacobian[:, 2:, :1]).inverse, point.residual)
        return plan - xp.concatenate([0 * dv[:2], dv]), point.jacobian
    found = correct(shooting, start, plan, _FOR_A_GUESS, skip=skip).best
    return xp.where(xp.isfinite(found.controls.sum(axis=0)), found.controls, plan), found.jacobian


def fit_solutions(shooting: Shooting, start: Start, point: Point, status: Array) -> ResponseSurface | None:
    """The pilots' controls and Γ as a function of the state, unless the controls are not smooth in it."""
    jacobian = (
        point.jacobian
        if start.bounds.freedoms[0] <= shooting.equations()
        else shooting.differences(start, point)
    )
    outputs = np.vstack([point.controls, *jacobian])
    surface = ResponseSurface.fit(
        start.x0, np.where((status == Status.OK) | (status == Status.IMPACT), outputs, np.nan)
    )
    return surface if surface and surface.errors[: len(point.controls)].max() <= _SMOOTH else None


def surface_guess(surface: ResponseSurface, x: Array, controls: int) -> tuple[Controls, Array]:
    """The controls and Γ that `fit_solutions` expects for the states `x`."""
    outputs = surface(x)
    return outputs[:controls], outputs[controls:].reshape(-1, controls, x.shape[1])


def pilot_guess(
    shooting: Shooting, start: Start, model: LinearModel, guess: Controls, states: Array, solved: Array
) -> Controls:
    """For each sample, `guess` or else burns that end where the nearest pilot does, whichever misses by less.

    The pilots had these `states` and `solved` controls. Where the least delta-v lies far along a curved
    constraint, as it does for several burns or near 180°, they are much nearer to it than the linear model
    is. Their burns are changed by that model's fixed-time-of-arrival guidance law.
    """
    linear, goals = model.propagator, model.nodes.goals
    assert shooting.stops is not None and goals.expansion is not None
    first, *burns, last = shooting.stops
    weights = np.diag(1 / length(goals.expansion.state.reshape(2, 3), 1).repeat(3))
    if len(burns) == 1:  # it cannot fix the whole state
        weights = np.asarray(goals.pick(goals.expansion.rows).slopes)[..., 0] / goals.scales
    columns = np.stack([(weights @ linear.transitions[stop, last, :, 3:]).T for stop in burns])
    nominal = linear.times[burns, None], columns, linear.arriving[burns, :, None]
    by_burns = np.vstack(shooting.nodes.local(shooting.propagator, *nominal)).T
    if len(burns) == 1 and not np.linalg.cond(by_burns) > _ILL_CONDITIONED:
        return guess
    gain = -np.linalg.pinv(by_burns, 1e-10) @ weights @ linear.transitions[first, last]
    own, others = (gain @ (x - linear.arriving[first, :, None]) for x in (start.x0, states))
    distances = inner(others, others)[:, None] - 2 * others.T @ own
    nearest = np.argmin(np.nan_to_num(distances, nan=np.inf), axis=0)
    other = solved[:, nearest] + np.pad(own - others[:, nearest], ((len(burns) + 1, 0), (0, 0)))
    misses = [
        length(shooting.evaluate(start, start.bounds.confine(each)).residual) for each in (guess, other)
    ]
    return np.where(misses[1] < np.nan_to_num(misses[0], nan=np.inf), other, guess)


def near_the_plan(nodes: Nodes, linear: Linearised, stops: Array) -> Nodes:
    """`nodes` with those parts of the burns' windows within which a change of time is of first order."""
    x, times = linear.arriving[stops], linear.times[stops, None]
    reach = detach(_LINEAR_TIMES * length(x[:, :3], 1) / length(x[:, 3:], 1))[:, None] * np.array([-1, 1])
    beyond = (xp.abs(nodes.windows - times) > xp.abs(reach)) & ~nodes.pinned[:, None]
    return dataclasses.replace(nodes, windows=xp.where(beyond, times + reach, nodes.windows))
