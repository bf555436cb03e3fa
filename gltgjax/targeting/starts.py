"""The starts of the search: burns at times spread over the windows, aimed at the target where that is easy.

The random numbers are a fixed table, so a search always gives the same answer. Burns are drawn in
the axes of the orbit and in units of its speed, so the starts turn and scale with the problem.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gltgjax.core.programs import program
from gltgjax.core.vectors import Scalar, State, Vector, cross, direction, dot, norm, unit
from gltgjax.targeting.conics import next_descent
from gltgjax.targeting.constraints import Ending
from gltgjax.targeting.controls import Controls, join
from gltgjax.targeting.model import Model
from gltgjax.targeting.target import Target
from gltgjax.twobody.frames import rtn
from gltgjax.twobody.kepler import kepler
from gltgjax.twobody.lambert import lambert


class Aims(NamedTuple):
    """The goals at which a start can aim in closed form; None where there is no such goal."""

    position: Vector | None
    velocity: Vector | None
    escape: tuple[Scalar, Scalar, Scalar] | None  # C3, RLA, DLA
    entry: tuple[Scalar, Scalar] | None  # altitude, flight-path angle

    @classmethod
    def of(cls, target: Target) -> "Aims":
        goals = target.goals
        escapes, enters = {"c3", "rla", "dla"} <= goals.keys(), target.ending == "entry"
        return cls(
            goals.get("r_vec"),
            goals.get("v_vec") if "r_vec" in goals else None,
            (goals["c3"], goals["rla"], goals["dla"]) if escapes else None,
            (goals["altitude"], goals.get("gamma", jnp.asarray(-0.02))) if enters else None,
        )


class _Draw(NamedTuple):
    shares: Array  # of each window
    kicks: Array  # radial, transverse and normal, in circular speeds
    choices: (
        Array  # uniform numbers: whether to aim, from which burn, on how many turns, which way, which branch
    )


def _draws(count: int, burns: int) -> _Draw:
    random = np.random.default_rng(0)
    # A Latin hypercube that overhangs the windows a little, as a minimum often lies at an end.
    shares = np.stack([random.permutation(np.linspace(-0.04, 1.04, count)) for _ in range(burns)], axis=1)
    kicks = random.normal(size=(count, burns, 3)) * [0.4, 1.0, 0.4]
    kicks *= np.exp(random.uniform(np.log(0.01), np.log(0.5), (count, 1, 1)))
    return _Draw(*map(jnp.asarray, (shares.clip(0, 1), kicks, random.uniform(size=(count, 5)))))


@program
def starts(model: Model, aims: Aims, count: int) -> Float[Array, "count controls"]:
    """`count` sets of controls for a model whose force is a point mass."""
    problem, goals = model
    limits, mu, burns = model.limits, goals.mu, len(problem.active)
    last = jnp.max(jnp.where(limits.active, jnp.arange(burns), 0))

    def start(draw: _Draw) -> Controls:
        times = limits.lower[:-1] + draw.shares * (limits.upper - limits.lower)[:-1]
        times = jnp.clip(jnp.sort(times), limits.lower[:-1], limits.upper[:-1])
        end = jnp.where(goals.ending == Ending.FIXED, goals.end_time, times[-1])
        aimed = draw.choices[0] < 0.75
        # With a velocity to match, the transfer ends at the last burn, on the target's own orbit.
        meeting, goal = end, aims.position
        if aims.position is not None and aims.velocity is not None:
            meeting = times[last]
            goal = kepler(jnp.concatenate([aims.position, aims.velocity]), meeting - end, mu)
        leaving = jnp.floor(draw.choices[1] * jnp.sum(times < meeting))

        def burn(past: tuple[State, Scalar], k: Array) -> tuple[tuple[State, Scalar], Vector]:
            x = kepler(past[0], times[k] - past[1], mu)
            kick = jnp.sqrt(mu / norm(x[:3])) * draw.kicks[k] @ rtn(x)
            wish = jnp.full(3, jnp.nan)
            if goal is not None:
                wish = jnp.where(
                    k == leaving, _transfer(x, goal[:3], meeting - times[k], mu, draw.choices[2:]), wish
                )
                kick *= jnp.where(aimed & (k > leaving), 1e-3, 1.0)
                if aims.velocity is not None:
                    wish = jnp.where(k == last, goal[3:], wish)
            elif aims.escape is not None:
                wish = jnp.where(k == last, _escape(x[:3], mu, *aims.escape, draw.choices[3] < 0.6), wish)
            elif aims.entry is not None:
                wish = jnp.where(
                    k == last, _descent(x, mu, goals.radius + aims.entry[0], aims.entry[1]), wish
                )
            kick = jnp.where(aimed & jnp.isfinite(wish.sum()), wish - x[3:], kick)
            kick = limits.resized(jnp.broadcast_to(kick, (burns, 3)))[k]
            return (x.at[3:].add(kick), times[k]), kick

        (x, _), dv = jax.lax.scan(burn, (problem.x0, problem.start), jnp.arange(burns))
        if aims.entry is not None:
            end += next_descent(x, mu, goals.radius + aims.entry[0])[0]
        return join(jnp.append(times, end), dv)

    return jax.vmap(start)(_draws(count, burns))


def _transfer(x: State, goal: Vector, duration: Scalar, mu: Scalar, choices: Array) -> Vector:
    """The velocity of one of the Lambert arcs to `goal`; NaN if the one drawn does not exist."""
    least_axis = (norm(x[:3]) + norm(goal) + norm(goal - x[:3])) / 4
    most = jnp.floor(duration * jnp.sqrt(mu / least_axis**3) / (2 * jnp.pi))
    # Arcs with nearly the most turns stay nearest to both ends, so they are drawn more often.
    revs, normal = jnp.floor(jnp.sqrt(choices[0]) * (most + 1)), cross(x[:3], x[3:])
    options = {"revs": revs, "prograde": choices[1] < 0.85, "normal": normal}

    def arc(branch: str) -> Vector:
        return lambert(x[:3], goal, duration, mu, branch=branch, **options).v1

    return jnp.where(choices[2] < 0.5, arc("smaller_sma"), arc("larger_sma"))


def _escape(r: Vector, mu: Scalar, c3: Scalar, rla: Scalar, dla: Scalar, short_way: Array) -> Vector:
    """The velocity at `r` on one of the two hyperbolas that have the wanted asymptote."""
    s, up = direction(rla, dla), unit(r)
    k = jnp.where(short_way, 1.0, -1.0) * jnp.sqrt(1 + 4 * mu / (norm(r) * c3 * (1 + dot(s, up))))
    return jnp.sqrt(c3) / 2 * ((k + 1) * s + (k - 1) * up)


def _descent(x: State, mu: Scalar, floor: Scalar, gamma: Scalar) -> Vector:
    """The velocity, in the present direction, that reaches the radius `floor` at the angle `gamma`."""
    along = unit(x[3:])
    gain = (norm(cross(x[:3], along)) / (floor * jnp.cos(gamma))) ** 2
    return along * jnp.sqrt(2 * mu * (1 / floor - 1 / norm(x[:3])) / (gain - 1))
