"""Störmer's multistep method for r″ = a(t, r, v), with one force evaluation a step.

With u the mean velocity over a step, a step is `u += Σ kick[j] a[j]` and `r += h u`. A step that
follows one of zero length starts from the true velocity, and one of zero length ends on it, so
starts and stops are only rows of weights. The method and this summed form, which keeps rounding small, are
in Hairer, Nørsett and Wanner, "Solving Ordinary Differential Equations I", section III.10.

The method keeps the last `RING` accelerations in a ring: node n's is in slot n mod `RING`. The weights
are integrals of the polynomial through them.
"""

import operator
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

RING = 12

_POINTS, _SHARES = np.polynomial.legendre.leggauss(RING // 2 + 1)
_POINTS, _SHARES = (_POINTS + 1) / 2, _SHARES / 2

GAUSS_POINTS = 0.5 + np.sqrt(0.15) * np.array([-1.0, 0.0, 1.0])
"""Where in a step, as a share of it, the nonsmooth forces are evaluated."""
GAUSS_SHARES = np.array([5.0, 8.0, 5.0]) / 18

_RATIOS = [5.0] * 4 + [2.0] * 6 + [1.4] * 5 + [1.15] * 6 + [1.06] * 8
RAMP = np.append(1 / np.cumprod(_RATIOS[::-1])[::-1], 1.0)
"""The first steps after a start, as shares of a full step."""
RAMP_ORDERS = np.repeat(np.arange(1, RING + 1), [1, 2, 2, 4, 3, 3, 3, 2, 3, 3, 3, 1])
"""Their orders: lower ones would truncate, and higher ones amplify rounding on nodes this uneven."""


class Weights(NamedTuple):
    """What the ring's accelerations are multiplied by in one step.

    Attributes:
        kick: Turns the mean velocity over the previous step into that over this one.
        lead: Turns the mean velocity over this step into the velocity at its end.
        check: The part of `kick` that is owed to the oldest node, which measures the local error.
        bend: Gives the acceleration at each of `GAUSS_POINTS`, along a second axis; or None.
    """

    kick: Any
    lead: Any
    check: Any
    bend: Any


def weigh(offsets: Any, order: Any, before: Any, after: Any, *, bend: bool = False) -> Weights:
    """The weights of an explicit step of length `after` that follows one of length `before`.

    Either may be zero. `offsets` is the time from the step's start to each node, newest first, of which
    only `order` are used. The arrays, of NumPy or of JAX, have the nodes on their first axis and any
    number of steps on the axes after it.
    """
    return _Newton.of(offsets, before, after, bend).weights(order)


def weigh_corrected(
    offsets: np.ndarray, orders: np.ndarray, lengths: np.ndarray, *, bend: bool = False
) -> tuple[Weights, np.ndarray]:
    """The weights of consecutive steps in PEC mode, and the part of `kick` that corrects the step before.

    Each step is predicted by Störmer's formula and corrected by Cowell's, with the acceleration at the
    predicted position. As that is not evaluated again, the predicted positions obey a recurrence of their
    own, of the explicit form with two more nodes. So correcting costs nothing once the weights are made.

    `lengths` has one more step at each end than the other arguments, and the results for the first two
    steps are void. A piece ends on a predicted position, so its last step takes one node more.
    """
    before, after, following = lengths[:-2], lengths[1:-1], lengths[2:]
    newton = _Newton.of(offsets, before, after, bend)
    predictors = np.maximum(orders - 2 + (following == 0), 1)
    explicit, moves = newton.weights(orders), after > 0
    ratio = np.divide(before, after, out=np.zeros_like(after), where=moves)

    # The corrector adds the next term of Newton's series, whose difference is known a step later.
    steps, terms = np.arange(len(orders)), np.roll(predictors, 1)
    correction = newton.kick[terms, steps - 1] * (before > 0) * newton.differences[terms, :, steps].T
    carried = correction - np.roll(ratio * correction, (1, 1), (0, 1))
    dropped = (_ages(orders) >= predictors) & (_ages(orders) < orders) & moves
    ahead = ratio * correction - newton.combined(np.where(dropped, newton.kick, 0.0))
    kick = _summing_to((before + after) / 2, explicit.kick + ahead + carried, orders)
    return explicit._replace(kick=kick, lead=explicit.lead - ahead), carried


def in_slots(weights: Any, node: Any) -> Any:
    """`weights`, newest node first, in the order of the ring when its newest is that `node`."""

    def turned(leaf: Any) -> Any:
        xp = leaf.__array_namespace__()
        return xp.take_along_axis(leaf, (node - _ages(leaf[0])) % RING, axis=0)

    return jax.tree.map(turned, weights)


class _Newton(NamedTuple):
    """Newton's form of the polynomial through the accelerations, with its terms on the first axis.

    Attributes:
        differences: What each acceleration is multiplied by in each divided difference.
        kick: With `lead` and `bend`, what each difference is multiplied by in those `Weights`.
    """

    differences: Any
    kick: Any
    lead: Any
    bend: Any

    @classmethod
    def of(cls, offsets: Any, before: Any, after: Any, bend: bool) -> "_Newton":
        xp, ages = offsets.__array_namespace__(), _ages(offsets[0])
        gaps = offsets - offsets[:, None]
        products = xp.stack(list(accumulate(gaps + (gaps == 0), operator.mul)))

        def basis(shares: np.ndarray, length: Any) -> Any:
            factors = length * shares.reshape(-1, *ages.shape[1:]) - offsets[:-1, None]
            return xp.stack(list(accumulate(factors, operator.mul, initial=xp.ones_like(factors[0]))))

        def integral(values: Any, shares: np.ndarray) -> Any:
            return xp.einsum("tp...,p->t...", values, shares)

        behind, ahead = basis(_POINTS, -before), basis(_POINTS, after)
        falling, rising = _SHARES * (1 - _POINTS), _SHARES * _POINTS
        return cls(
            (ages <= ages[:, None]) / products,
            before * integral(behind, falling) + after * integral(ahead, falling),
            after * integral(ahead, rising),
            basis(GAUSS_POINTS, after) if bend else None,
        )

    def combined(self, terms: Any) -> Any:
        return terms.__array_namespace__().einsum("t...,tn...->n...", terms, self.differences)

    def weights(self, order: Any) -> Weights:
        xp, ages = self.kick.__array_namespace__(), _ages(self.kick[0])

        def up_to_order(terms: Any) -> Any:
            return _summing_to(terms[0], self.combined(xp.where(ages < order, terms, 0.0)), order)

        check, bend = self.combined(xp.where(ages == order - 1, self.kick, 0.0)), None
        if self.bend is not None:
            bend = xp.stack([up_to_order(self.bend[:, k]) for k in range(len(GAUSS_POINTS))], axis=1)
        return Weights(up_to_order(self.kick), up_to_order(self.lead), check, bend)


def _ages(steps: Any) -> np.ndarray:
    """The numbers below `RING`, on an axis before those of `steps`."""
    return np.arange(RING).reshape(-1, *(1,) * steps.ndim)


def _summing_to(total: Any, weights: Any, order: Any) -> Any:
    """`weights` with their sum restored, which stops rounding from acting like a change of μ."""
    return weights + (_ages(weights[0]) == order - 1) * (total - weights.sum(axis=0))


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

    def step(self, a: Array, slot: Array | int, kick: Array, h: Array, scale: ArrayLike) -> "SolverState":
        """One step from where the acceleration is `a`, with `kick` in units of `scale` seconds."""
        if isinstance(slot, int):
            ring = jnp.concatenate([self.ring[:slot], a[None], self.ring[slot + 1 :]])
        else:
            ring = jax.lax.dynamic_update_index_in_dim(self.ring, a, slot, 0, allow_negative_indices=False)
        u = self.u + scale * combine(kick, ring)
        return SolverState(self.r + h * u, u, ring)


def combine(weights: Array, ring: Array) -> Array:
    """Σ weights[j] ring[j], written out, because XLA makes a product of matrices several times slower."""
    # In reverse mode, indexing would make a whole padded ring of each term.
    terms = [weight * a for weight, a in zip(jnp.unstack(weights), jnp.unstack(ring), strict=True)]
    return sum(terms[2::2], terms[0]) + sum(terms[3::2], terms[1])
