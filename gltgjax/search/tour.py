"""Where to aim a flyby so that the encounters after it cost least, on linked conics. It runs on the host.

Each flyby turns the velocity at infinity. The flight then coasts to a burn, from which a Lambert arc leads
to the next body. This is the model with one deep-space maneuver a leg of Vasile and De Pascale, "Preliminary
design of multiple gravity-assist trajectories". Gauss-Newton steps lower the sum of the burns from many
starts at once.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from gltgjax.core.backend import Array
from gltgjax.core.linalg import length
from gltgjax.core.vectors import cross, norm, unit
from gltgjax.environment.bodies import BODIES
from gltgjax.environment.ephemeris import ephemerides_in
from gltgjax.goals.target import Target
from gltgjax.propagation.centers import body_motion
from gltgjax.search.scatter import lambert_arcs
from gltgjax.targeting.problem import Phase, Problem
from gltgjax.trajectory.conic import Conic
from gltgjax.trajectory.flight import Trajectory, fly

_STARTS, _STEPS = 128, 30
_DIFFERENCE = 1e-6  # of a variable's range
_ARCS = np.array([(0.0, 0.0, 0.0), *itertools.product((0.1, 0.3, 0.6, 0.99), (0.0,), (0.0, 1.0))]).T
_LONGEST = 3.0  # Hohmann transfers, for a leg whose arrival is free
_SOON = 0.02  # of a leg: the shortest, and when a leg that has no burn is charged for one
_MOST = 3  # aim points
_MARGIN, _RESOLUTION = 1.1, 0.1  # a tour is dropped if it costs that many times the best, plus that many km/s
_ALIKE = 0.05  # of its length, within which two aim points count as one


class Leg(NamedTuple):
    """From a flyby at one of some `radii` to the `target`, with a burn in one of some `windows`.

    `pole` is that of the flyby's B-plane, and `angle` its B-plane angle, or NaN if that is free.
    """

    flyby: Target
    radii: tuple[float, float]
    pole: Array
    angle: float
    windows: Float[Array, "burns 2"]
    target: Target


class Aims(NamedTuple):
    """`points` to try for a flyby, as B·T and B·R; and the `next_burn` (km/s) after the best, if known."""

    points: list[Array]
    next_burn: float = np.nan


def is_encounter(target: Target, primary: str) -> bool:
    """Whether a target is at a known place: at a body that orbits the `primary`, or at a stated position."""
    return "r_vec" in target.goals or target.body not in (None, primary)


def windows_of(problem: Problem, phase: Phase) -> Float[Array, "burns 2"]:
    """The windows of those burns of a phase that a tour may use."""
    usable = [k for k in phase.burns if problem.active[k] and not problem.rules[k].event]
    return problem.windows[np.array(usable, int)]


class Tour:
    """Some `legs` about a `primary`, the first of which begins with a flyby at `time`, arriving at `v_inf`.

    Each leg has four variables from 0 to 1: the flyby's radius and angle, and the times of the burn and the
    arrival. Tours are on the last axis.
    """

    def __init__(self, problem: Problem, primary: str, legs: list[Leg], time: float, v_inf: Array) -> None:
        self.problem, self.primary, self.legs, self.time, self.v_inf = problem, primary, legs, time, v_inf
        self.conic = Conic(problem.force, problem.t0, np.asarray(BODIES[primary].mu), np.zeros(()))

    def aims(self) -> Aims:
        """The aim points at the first flyby of the cheapest tours that differ there."""
        variables = np.random.default_rng(0).uniform(size=(4 * len(self.legs), _STARTS))
        costs, damping = _total(self._burns(variables)[0]), np.ones(_STARTS)
        for _ in range(_STEPS):
            trial = self._stepped(variables, damping)
            better = (found := _total(self._burns(trial)[0])) < costs
            variables, costs = np.where(better, trial, variables), np.where(better, found, costs)
            damping *= np.where(better, 0.2, 5.0)
        points = _turned(self.legs[0], self.v_inf[:, None], *variables[:2])[1]
        next_burn = length(self._burns(variables[:, [np.argmin(costs)]])[0][0])[0]
        most, chosen = _MARGIN * costs.min() + _RESOLUTION, list[Array]()
        while len(chosen) < _MOST and costs.min() <= most < np.inf:
            chosen.append(point := points[:, np.argmin(costs)])
            costs[length(points - point[:, None]) < _ALIKE * length(point)] = np.inf
        return Aims(chosen, next_burn)

    def _stepped(self, variables: Array, damping: Array) -> Array:
        """The `variables` after one damped Gauss-Newton step.

        It lowers the sum of the squared burns, each divided by its present size.
        """
        size, count = variables.shape
        burns, arcs = self._burns(variables)
        moved = variables[:, None] + _DIFFERENCE * np.eye(size)[..., None]
        changes = self._burns(moved.reshape(size, -1), np.tile(arcs, size))[0].reshape(-1, 3, size, count)
        weights = (length(burns, 1)[:, None] + 1e-6) ** -0.5
        slopes = ((changes - burns[:, :, None]) * weights[:, None] / _DIFFERENCE).reshape(-1, size, count).T
        residuals = (burns * weights).reshape(-1, count).T[..., None]
        slopes, residuals = np.nan_to_num(slopes, posinf=0, neginf=0), np.nan_to_num(residuals)
        gradient, is_angle = (slopes @ residuals)[..., 0].T, (np.arange(size) % 4 == 1)[:, None]
        held = ~is_angle & (((variables <= 0) & (gradient > 0)) | ((variables >= 1) & (gradient < 0)))
        slopes = slopes * ~held.T[..., None]
        matrix = slopes @ slopes.mT + damping[:, None, None] * np.eye(size)
        stepped = variables - (np.linalg.pinv(matrix, hermitian=True) @ slopes @ residuals)[..., 0].T
        return np.where(is_angle, stepped, stepped.clip(0, 1))

    def _burns(
        self, variables: Array, arcs: Array | None = None
    ) -> tuple[Float[Array, "legs 3 tours"], Array]:
        """The burn of each leg, and which of the `_ARCS` follows it: the cheapest, unless they are given."""
        count = variables.shape[1]
        time, v_inf, burns, chosen = np.full(count, self.time), self.v_inf[:, None], [], []
        for number, (leg, leg_variables) in enumerate(
            zip(self.legs, variables.reshape(-1, 4, count), strict=True)
        ):
            x = self._state(leg.flyby.body, time) + np.pad(
                _turned(leg, v_inf, *leg_variables[:2])[0], ((3, 0), (0, 0))
            )
            arrival = self._arrival(leg, time, leg_variables[3])
            burn_time = _burn_time(leg, time, arrival, leg_variables[2])
            x = self._coasted(x, time, burn_time)
            body = self._state(leg.target.body, arrival) + np.zeros_like(x)
            goal = body[:3] + leg.target.goals.get("r_vec", np.zeros(3))[:, None]
            options = (
                np.arange(_ARCS.shape[1])[:, None] + np.zeros(count, int) if arcs is None else arcs[[number]]
            )
            starts, ends, spans = (np.tile(array, len(options)) for array in (x, goal, arrival - burn_time))
            velocities = lambert_arcs(self.conic.mu, starts, ends, spans, _ARCS[:, options.ravel()]).reshape(
                3, -1, count
            )
            best = np.argmin(np.nan_to_num(length(velocities - x[3:, None]), nan=np.inf), axis=0)
            velocity = velocities[:, best, np.arange(count)]
            burns.append(velocity - x[3:])
            chosen.append(options[best, np.arange(count)])
            time, v_inf = (
                arrival,
                (self._coasted(np.vstack([x[:3], velocity]), burn_time, arrival) - body)[3:],
            )
        return np.array(burns), np.array(chosen)

    def _arrival(self, leg: Leg, time: Array, share: Array) -> Array:
        if leg.target.end_time is not None:
            return leg.target.end_time + 0 * time
        axis = sum(norm(self._state(end.body, time[:1])) for end in (leg.flyby, leg.target)) / 2
        longest = _LONGEST * np.pi * np.sqrt(axis**3 / self.conic.mu)
        loaded = ephemerides_in(self.problem.force)[0].series.span[1] - self.problem.t0
        earliest, latest = leg.target.ranges.get("periapsis_time", (-np.inf, np.inf))
        earliest = np.maximum(time + _SOON * longest, leg.windows[:, 0].max(initial=earliest))
        latest = np.minimum(latest if latest < loaded else time + longest, loaded)
        return earliest + share * (latest - earliest)

    def _state(self, body: str | None, times: Array) -> Array:
        """The state of a `body` about the primary, at some `times`."""
        force, t0 = self.problem.force, self.problem.t0
        return (body_motion(force, body, t0, times) - body_motion(force, self.primary, t0, times))[:6]

    def _coasted(self, x: Array, begin: Array, end: Array) -> Array:
        return fly(Trajectory.coast(x, begin, end), self.conic).states[0]


def _turned(leg: Leg, v_inf: Array, height: Array, angle: Array) -> tuple[Array, Array]:
    """The velocity at infinity after a leg's flyby, and its B·T and B·R, for two of the variables."""
    mu, speed, s_hat = leg.flyby.mu, norm(v_inf), unit(v_inf)
    most, least = (1 / (1 + radius * speed**2 / mu) for radius in leg.radii)
    half_turn = np.arcsin(most + height * (np.maximum(least, np.minimum(most, 1e-4)) - most))
    angle = np.where(np.isnan(leg.angle), 2 * np.pi * angle, leg.angle)
    t_hat = unit(cross(s_hat, leg.pole[:, None]))
    b_hat = np.cos(angle) * t_hat + np.sin(angle) * cross(s_hat, t_hat)
    point = mu / (speed**2 * np.tan(half_turn)) * np.stack([np.cos(angle), np.sin(angle)])
    return speed * (s_hat * np.cos(2 * half_turn) - b_hat * np.sin(2 * half_turn)), point


def _burn_time(leg: Leg, time: Array, arrival: Array, share: Array) -> Array:
    """The time of a leg's burn for a `share` from 0 to 1, of which each window takes an equal part."""
    if not len(leg.windows):
        return time + _SOON * (arrival - time)
    place = share.clip(0, 1 - 1e-12) * len(leg.windows)
    opens, closes = leg.windows[place.astype(int)].T
    opens, closes = np.clip([opens, closes], time, arrival - _SOON * (arrival - time))
    return opens + place % 1 * (closes - opens)


def _total(burns: Array) -> Array:
    return np.nan_to_num(length(burns, 1).sum(axis=0), nan=np.inf, posinf=np.inf)
