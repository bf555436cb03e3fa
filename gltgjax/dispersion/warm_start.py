"""First guesses for the solves of a dispersed flight: from the linear model, or from a pilot sample."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from gltgjax.core.autodiff import detach
from gltgjax.core.backend import Array, choose, xp
from gltgjax.core.linalg import apply, decompose, inner, length
from gltgjax.core.status import Status, ok_or_impact
from gltgjax.dispersion.linear_model import LinearModel
from gltgjax.dispersion.response import ResponseSurface
from gltgjax.targeting.controls import Controls, sizes_of
from gltgjax.targeting.corrector import Settings, correct
from gltgjax.targeting.nodes import Nodes
from gltgjax.targeting.shooting import Point, Shooting, Start
from gltgjax.trajectory.linear import Linearised

_FOR_A_GUESS = Settings(passes=20, precision=1e-2, polish=1.0)
_ILL_CONDITIONED = 1e3
_SMOOTH = 5e-3  # the error of a response surface that is used, as a share of each control's spread
_NEIGHBOURS = 1 / 3  # the share of the pilots, the nearest, whose burns another may start from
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
    controls, jacobian = np.where(ok_or_impact(status), point.controls, np.nan), point.jacobian
    if not ((trial := ResponseSurface.fit(start.x0, controls)) and trial.errors.max() <= _SMOOTH):
        return None
    if start.bounds.freedoms[0] > shooting.equations():
        jacobian = shooting.differences(start, point)
    return ResponseSurface.fit(start.x0, np.vstack([controls, *jacobian]))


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
    is. Their burns are changed by that model's guidance law.
    """
    if (law := _guidance_law(shooting, model)) is None:
        return guess
    own, others = law(start.x0), law(states)
    other = _borrowed(solved, others, np.argmin(_distances(others, own), axis=0), own)
    misses = [
        length(shooting.evaluate(start, start.bounds.confine(each)).residual) for each in (guess, other)
    ]
    return np.where(misses[1] < np.nan_to_num(misses[0], nan=np.inf), other, guess)


def from_neighbours(
    shooting: Shooting, start: Start, model: LinearModel, settings: Settings, point: Point, status: Array
) -> Point:
    """The pilots' solutions `point`, or cheaper ones that are found from their neighbours' burns.

    One burn near 180° has a local minimum on either side, and samples would follow their pilot into the
    dearer one. No other problem is solved again.
    """
    if len(shooting.nodes.active) > 1 or (law := _guidance_law(shooting, model)) is None:
        return point
    own, ok = law(start.x0), status == Status.OK
    distances, numbers = _distances(own, own), np.arange(own.shape[1])
    each = _borrowed(np.where(ok, point.controls, np.nan), own, numbers[:, None], own[:, None])
    totals = sizes_of(each).sum(axis=0)
    near = (distances <= np.quantile(distances, _NEIGHBOURS, axis=0, method="lower")) & np.isfinite(totals)
    guess = each[:, np.argmin(np.where(near, totals, np.inf), axis=0), numbers]
    other = correct(shooting, start, guess, settings, skip=~ok)
    return choose(ok & (other.status == Status.OK) & (other.best.total < point.total), other.best, point)


def _guidance_law(shooting: Shooting, model: LinearModel) -> Callable[[Array], Array] | None:
    """From states to the change of the burns, by fixed-time-of-arrival guidance on the linear model.

    It is None for one well-conditioned burn, for which that model's own solution is as good a guess.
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
        return None
    gain = -np.linalg.pinv(by_burns, 1e-10) @ weights @ linear.transitions[first, last]
    return lambda x: gain @ (x - linear.arriving[first, :, None])


def _distances(others: Array, own: Array) -> Float[Array, "pilots samples"]:
    """Their squares, up to a constant for each sample."""
    return np.nan_to_num(inner(others, others)[:, None] - 2 * others.T @ own, nan=np.inf)


def _borrowed(solved: Controls, others: Array, chosen: Array, own: Array) -> Controls:
    """The `chosen` pilots' controls, with the samples' `own` changes of the burns in place of theirs."""
    change = own - others[:, chosen]
    return solved[:, chosen] + np.concatenate([np.zeros((len(solved) - len(own), *change.shape[1:])), change])


def near_the_plan(nodes: Nodes, linear: Linearised, stops: Array) -> Nodes:
    """`nodes` with those parts of the burns' windows within which a change of time is of first order."""
    x, times = linear.arriving[stops], linear.times[stops, None]
    reach = detach(_LINEAR_TIMES * length(x[:, :3], 1) / length(x[:, 3:], 1))[:, None] * np.array([-1, 1])
    beyond = (xp.abs(nodes.windows - times) > xp.abs(reach)) & ~nodes.pinned[:, None]
    return dataclasses.replace(nodes, windows=xp.where(beyond, times + reach, nodes.windows))
