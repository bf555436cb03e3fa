"""A problem as the iteration sees it: controls in, a miss and Γ = H Γx out."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from gltgjax.core.status import Status, first_failure, then
from gltgjax.core.vectors import norm
from gltgjax.targeting.constraints import Constraints, Ending
from gltgjax.targeting.controls import Controls, Limits, split
from gltgjax.targeting.flight import Coaster, through_burns
from gltgjax.targeting.householder import length, product
from gltgjax.targeting.problem import Problem
from gltgjax.targeting.step import Point


class Model(NamedTuple):
    """A problem without its `Target`, whose rows are static, and those rows as data."""

    problem: Problem
    goals: Constraints

    @classmethod
    def of(cls, problem: Problem) -> "Model":
        return cls(eqx.tree_at(lambda p: p.target, problem, None), problem.target.constraints())

    @property
    def limits(self) -> Limits:
        return Limits.of(self.problem, self.goals)

    @property
    def overdetermined(self) -> Array:
        """Whether there are more rows than controls that can move."""
        limits = self.limits
        timing = (limits.upper > limits.lower) & jnp.append(limits.active, True)
        return self.goals.used.sum() > timing.sum() + 3 * limits.active.sum() - limits.sized.sum()

    @property
    def row_units(self) -> Array:
        """What each row is divided by: its natural size, or its tolerance if not all can be met."""
        goals = self.goals
        tightest = jnp.min(jnp.where(goals.used, goals.tolerances / goals.scales, jnp.inf))
        return jnp.where(self.overdetermined, goals.tolerances / tightest, goals.scales)

    def evaluate(self, controls: Controls, coaster: Coaster) -> Point:
        """Fly `controls`. The point keeps the fields of a `Plan` that depend on the flight."""
        goals, units = self.goals, self.row_units
        flown = through_burns(self.problem, goals, controls, coaster)
        values, slopes, rate = goals.linearised(flown.end_time, flown.state)
        moments, dv = split(controls)
        ends = jnp.arange(len(controls)) == len(dv) - (goals.ending == Ending.BURN)
        jacobian = product(slopes, flown.gamma) + jnp.outer(rate, ends & (goals.ending != Ending.FIXED))
        difference = goals.difference(values)
        miss = difference / goals.tolerances
        broken = first_failure((~jnp.isfinite(jacobian.sum() + miss.sum()), Status.NOT_FINITE))
        kept: dict[str, Any] = {
            "times": moments[:-1],
            "dv": dv,
            "dv_total": length(dv).sum(),
            "values": values,
            "miss": miss,
            **{
                name: getattr(flown, name)
                for name in ("end_time", "state", "states", "transitions", "lowest")
            },
        }
        return Point(
            controls=controls,
            residual=difference / units,
            jacobian=jacobian / units[:, None],
            worst=jnp.abs(miss).max(),
            paces=flown.paces,
            speed=jnp.max(norm(flown.states.T) / flown.paces[:-1]),
            status=then(then(flown.status, goals.undefined(flown.state)), broken),
            flaw=goals.flaw(flown.state, flown.lowest, flown.dip),
            kept=kept,
        )
