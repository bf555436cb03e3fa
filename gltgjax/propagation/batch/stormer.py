"""Störmer's multistep method for r″ = a(t, r, v), with one force evaluation a step.

With u the mean velocity over a step, a step is `u += Σ kick[j] a[j]` and `r += h u`. A step that
follows one of zero length starts from the true velocity, and one of zero length ends on it, so
starts and stops are only rows of weights. The method and this summed form, which keeps rounding small, are
in Hairer, Nørsett and Wanner, "Solving Ordinary Differential Equations I", section III.10.
"""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gltgjax.core.arrays import as_float
from gltgjax.propagation.batch.weights import RING, weigh

_RATIOS = [5.0] * 4 + [2.0] * 6 + [1.4] * 5 + [1.15] * 6 + [1.06] * 8
RAMP = np.append(1 / np.cumprod(_RATIOS[::-1])[::-1], 1.0)
"""The first steps after a start, as shares of a full step."""
RAMP_ORDERS = np.repeat(np.arange(1, RING + 1), [1, 2, 2, 4, 3, 3, 3, 2, 3, 3, 3, 1])
"""Their orders: lower ones would truncate, and higher ones amplify rounding on nodes this uneven."""


class SolverState(NamedTuple):
    """Position, mean velocity over the last step, and the ring of past accelerations."""

    r: Float[Array, "3 *samples"]
    u: Float[Array, "3 *samples"]
    ring: Float[Array, "ring 3 *samples"]

    @classmethod
    def start(cls, x: Float[Array, "6 *samples"]) -> "SolverState":
        r, v = jnp.split(x, 2)
        return cls(r, v, jnp.zeros((RING, *r.shape)))

    def state(self, lead: Array, scale: ArrayLike) -> Float[Array, "6 *samples"]:
        """Position and velocity, given the last step's `lead`. XLA drops the sum if nothing reads it."""
        return jnp.concatenate([self.r, self.u + scale * combine(lead, self.ring)])

    def step(self, a: Array, slot: Array, kick: Array, h: Array, scale: ArrayLike) -> "SolverState":
        """One step from where the acceleration is `a`, with `kick` in units of `scale` seconds."""
        ring = jax.lax.dynamic_update_index_in_dim(self.ring, a, slot, 0, allow_negative_indices=False)
        u = self.u + scale * combine(kick, ring)
        return SolverState(self.r + h * u, u, ring)


def combine(weights: Array, ring: Array) -> Array:
    """Σ weights[j] ring[j], written out, because XLA makes a product of matrices several times slower."""
    # In reverse mode, indexing would make a whole padded ring of each term.
    terms = [weight * a for weight, a in zip(jnp.unstack(weights), jnp.unstack(ring), strict=True)]
    return sum(terms[2::2], terms[0]) + sum(terms[3::2], terms[1])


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
        weights = weigh(times - t0, (count - jnp.arange(RING)) % RING, order, before, t1 - t0)
        h, a = sign * (t1 - t0), jnp.split(terms.vf(t0, y0, args), 2)[1]
        now = past.step(a, slot, weights.kick, h, sign)
        y1 = now.state(weights.lead, sign)
        v0, v1 = jnp.split(y0, 2)[1], jnp.split(y1, 2)[1]
        k0, k1 = jnp.concatenate([v0, a]), jnp.concatenate([v1, 2 * (v1 - v0) / h - a])
        dense = {"y0": y0, "y1": y1, "k0": h * k0, "k1": h * k1}
        return y1, None, dense, _Carry(now, times, count + 1), diffrax.RESULTS.successful

    def func(self, terms: Any, t0: Any, y0: Array, args: Any) -> Array:
        return terms.vf(t0, y0, args)
