"""Störmer's method for use in `diffeqsolve`. The batch kernel does not go through it."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gltgjax.core.arrays import as_float
from gltgjax.propagation.batch.stormer import RAMP, RAMP_ORDERS, RING, SolverState, in_slots, weigh


class _Carry(NamedTuple):
    memory: SolverState
    times: Float[Array, " ring"]
    taken: Array


class Stormer(diffrax.AbstractSolver):
    """The 12-step Störmer method as a diffrax solver, for `diffeqsolve` with `StepTo(Stormer.mesh(...))`.

    The state has positions and then velocities on its first axis, and may have a batch on further
    axes. Of the `ODETerm`'s vector field only the second half, the acceleration, is used. The method
    is stable above some 80 steps a revolution, and gives no error estimate to a step controller.
    """

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., Any]] = diffrax.ThirdOrderHermitePolynomialInterpolation

    @staticmethod
    def mesh(t0: float, t1: float, steps: int) -> np.ndarray:
        """Times from `t0` to `t1`: the short steps with which the method starts, then `steps` even ones."""
        nodes = np.cumsum(np.concatenate([[0.0], RAMP, np.ones(steps)]))
        return np.interp(nodes, [0.0, nodes[-1]], [t0, t1])

    def order(self, terms: Any) -> int:
        return RING

    def init(self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any) -> _Carry:
        return _Carry(SolverState.start(y0), jnp.full(RING, as_float(t0)), jnp.array(0))

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Array, args: Any, solver_state: _Carry, made_jump: Any
    ) -> tuple[Array, None, dict[str, Array], _Carry, Any]:
        past, times, count = solver_state
        # diffrax runs a backward solve in negated time; the control's sign tells.
        sign = jnp.sign(terms.contr(t0, t1))
        slot, before = count % RING, t0 - times[(count - 1) % RING]
        times = times.at[slot].set(t0)
        order = jnp.asarray(RAMP_ORDERS)[jnp.minimum(count, len(RAMP) - 1)]
        weights = in_slots(weigh(in_slots(times, count) - t0, order, before, t1 - t0), count)
        h, a = sign * (t1 - t0), jnp.split(terms.vf(t0, y0, args), 2)[1]
        now = past.step(a, slot, weights.kick, h, sign)
        y1 = now.state(weights.lead, sign)
        v0, v1 = jnp.split(y0, 2)[1], jnp.split(y1, 2)[1]
        k0, k1 = jnp.concatenate([v0, a]), jnp.concatenate([v1, 2 * (v1 - v0) / h - a])
        dense = {"y0": y0, "y1": y1, "k0": h * k0, "k1": h * k1}
        return y1, None, dense, _Carry(now, times, count + 1), diffrax.RESULTS.successful

    def func(self, terms: Any, t0: Any, y0: Array, args: Any) -> Array:
        return terms.vf(t0, y0, args)
