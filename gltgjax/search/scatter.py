"""Initial guesses for the search: burns spread over their windows, aimed at the target where that is easy.

The random numbers are a fixed table, so a search always gives the same answer. Burns are drawn in
the axes of the orbit and in units of its speed, so the guesses turn and scale with the problem. They
are on the last axis.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from gltgjax.core.backend import Array, is_traced, scan, xp
from gltgjax.core.linalg import apply, transposed
from gltgjax.core.vectors import Scalar, State, Vector, cross, direction, dot, norm, unit
from gltgjax.goals.constraints import Ending
from gltgjax.runtime.programs import each_sample
from gltgjax.targeting.controls import Controls, join, split, with_end
from gltgjax.targeting.events import with_events
from gltgjax.targeting.shooting import SampleStart, Shooting
from gltgjax.trajectory.flight import Trajectory, fly
from gltgjax.twobody.frames import rtn_axes
from gltgjax.twobody.lambert import lambert
from gltgjax.twobody.osculating import next_descent

_GUESSES_PER_BURN, _FULL_BURNS = 128, 3
_ARCS_AT_A_TIME = 128
_STATE = ("r_vec", "v_vec")


def initial_guesses(shooting: Shooting, start: SampleStart, goals: dict[str, Array]) -> Controls:
    """Many sets of controls, for a conic propagator and a target with these `goals`."""
    bounds, target, conic = start.bounds, shooting.goals, shooting.propagator
    mu, burns, enters = target.goal_functions.mu, len(bounds.active), target.ending == Ending.ENTRY
    shares, kicks, choices = _draws_for(shooting.nodes.active)
    count = shares.shape[-1]
    events, lower, numbers = shooting.nodes.events, bounds.lower[:-1], np.arange(burns)[:, None]
    upper = xp.where(np.isin(numbers, [event.node for event in events]), lower, bounds.upper[:-1])
    times = xp.clip(xp.sort(lower + shares * (upper - lower), axis=0), lower, upper)
    end = xp.where(target.ending == Ending.FIXED, target.end_time, times[-1])
    last, aimed = xp.where(bounds.active, numbers, 0).max(), choices[0] < 0.75
    floor = target.goal_functions.radius + target.floor

    # With a velocity to match, the transfer ends at the last burn, on the target's own orbit.
    inertial = {
        n: apply(transposed(target.goal_functions.axes(end)), goals[n][:, None]) for n in _STATE if n in goals
    }
    meeting, goal = end, inertial.get("r_vec")
    if matches := len(inertial) == len(_STATE):
        meeting, state = times[last], xp.concatenate(list(inertial.values()))
        goal = fly(Trajectory.coast(state, end, meeting), conic).states[0]
    leaving = xp.floor(choices[1] * xp.sum(times < meeting, axis=0))

    def states(times: Array, dv: Array) -> Array:
        return fly(shooting.trajectory(start, join(with_end(times, times[-1]), dv)), conic).states

    def choose_burn(past: tuple[Array, Array], k: Any) -> tuple[tuple[Array, Array], None]:
        times, dv = past
        if at_node := [event for event in events if event.node == k]:
            times = split(with_events(shooting, start, join(with_end(times, end), dv), at_node))[0][:-1]
            times = xp.where(numbers > k, xp.maximum(times, times[k]), times)
        x = (before := states(times, dv))[k]
        kick = xp.sqrt(mu / norm(x[:3])) * xp.sum(xp.asarray(kicks)[k][:, None] * rtn_axes(x), axis=0)
        wish = xp.full(kick.shape, xp.nan)
        if goal is not None:
            arc = lambert_arcs(mu, x, goal[:3], meeting - times[k], choices[2:])
            wish = xp.where(matches & (k == last), goal[-3:], xp.where(k == leaving, arc, wish))
            kick = kick * xp.where(aimed & (k > leaving), 1e-3, 1.0)
        elif {"c3", "rla", "dla"} <= goals.keys():
            asymptote = direction(goals["rla"], goals["dla"])[:, None]
            escape = escape_velocity(x[:3], mu, goals["c3"], asymptote, choices[3] < 0.6)
            wish = xp.where(k == last, escape, wish)
        elif "altitude" in goals:
            wish = xp.where((k == last) & enters, _descent(x, mu, floor, goals.get("gamma", -0.02)), wish)
        kick = xp.where(aimed & xp.isfinite(wish.sum(axis=0)), wish - x[3:], kick)
        kick = shooting.nodes.local(conic, times, kick + 0 * dv, before)
        return (times, bounds.resized(bounds.along(xp.where((numbers == k)[:, None], kick, dv)))), None

    times, dv = scan(choose_burn, (times, xp.zeros((burns, 3, count))), burns, bool(events))[0]
    end = xp.where(target.ending == Ending.FIXED, end, times[-1])
    if "altitude" in goals:
        end = end + xp.where(enters, next_descent(states(times, dv)[-1], mu, floor), 0.0)
    return join(with_end(times, end), dv)


def lambert_arcs(mu: Scalar, x: Array, goal: Array, duration: Array, choices: Array) -> Array:
    """For each of the states `x`, the velocity of one Lambert arc to `goal`; NaN if that does not exist.

    The three `choices` lie from 0 to 1: how many turns, which way round, and on which branch.
    """
    return each_sample(
        _transfer, mu, x, goal, duration, choices, width=_ARCS_AT_A_TIME, title="Lambert's problem"
    )


def escape_velocity(r: Array, mu: Scalar, c3: Array, s: Array, short_way: Array) -> Array:
    """The velocity at `r` on one of the two hyperbolas of energy `c3` that leave along the direction `s`."""
    up = unit(r)
    k = xp.where(short_way, 1.0, -1.0) * xp.sqrt(1 + 4 * mu / (norm(r) * c3 * (1 + dot(s, up))))
    return xp.sqrt(c3) / 2 * ((k + 1) * s + (k - 1) * up)


def _draws_for(active: Array) -> tuple[Array, ...]:
    """The `_draws` for as many burns as are `active`.

    If that number is traced, they are repeated to fill the room that all the burns would need.
    """
    burns, made = len(active), xp.maximum(active.sum(), 1)
    if not is_traced(made):
        return _draws(_count(int(made)), burns)
    counts = [_count(number) for number in range(1, burns + 1)]
    places = np.arange(max(counts))
    filled = [[part.take(places, axis=-1, mode="wrap") for part in _draws(count, burns)] for count in counts]
    return tuple(jnp.asarray(np.stack(parts))[made - 1] for parts in zip(*filled, strict=True))


def _count(burns: int) -> int:
    """The number of guesses. With many burns each costs more to solve, and their minima differ less."""
    return int(_GUESSES_PER_BURN * min(burns, _FULL_BURNS**3 / burns**2)) + (burns > _FULL_BURNS)


def _draws(count: int, burns: int) -> tuple[np.ndarray, ...]:
    """The share of each window; kicks, radial, transverse and normal, in circular speeds; and choices.

    The choices are uniform numbers: whether to aim, from which burn, on how many turns, which way, and
    on which branch.
    """
    random = np.random.default_rng(0)
    # A Latin hypercube that overhangs the windows a little, as a minimum often lies at an end.
    shares = np.stack([random.permutation(np.linspace(-0.04, 1.04, count)) for _ in range(burns)])
    kicks = random.normal(size=(count, burns, 3)) * [0.4, 1.0, 0.4]
    kicks *= np.exp(random.uniform(np.log(0.01), np.log(0.5), (count, 1, 1)))
    return shares.clip(0, 1), np.moveaxis(kicks, 0, -1), random.uniform(size=(count, 5)).T


def _transfer(mu: Scalar, x: State, goal: Vector, duration: Scalar, choices: Array) -> Vector:
    least_axis = (norm(x[:3]) + norm(goal) + norm(goal - x[:3])) / 4
    most = jnp.floor(duration * jnp.sqrt(mu / least_axis**3) / (2 * jnp.pi))
    # Arcs with nearly the most turns stay nearest to both ends, so they are drawn more often.
    revs, normal = jnp.floor(jnp.sqrt(choices[0]) * (most + 1)), cross(x[:3], x[3:])
    options = {"revs": revs, "prograde": choices[1] < 0.85, "normal": normal}

    def arc(branch: str) -> Vector:
        return lambert(x[:3], goal, duration, mu, branch=branch, **options).v1

    return jnp.where(choices[2] < 0.5, arc("smaller_sma"), arc("larger_sma"))


def _descent(x: Array, mu: Scalar, floor: Scalar, gamma: Any) -> Array:
    """The velocity, in the present direction, that reaches the radius `floor` at the angle `gamma`."""
    along = unit(x[3:])
    gain = (norm(cross(x[:3], along)) / (floor * xp.cos(gamma))) ** 2
    return along * xp.sqrt(2 * mu * (1 / floor - 1 / norm(x[:3])) / (gain - 1))
