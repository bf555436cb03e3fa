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

# The velocity comes from an explicit formula, which is stable only while a step times the size of ∂a/∂v is
# small. The limit is that of Adams and Bashforth's method, and about doubles with each order less.
_STABLE_AT_FULL_ORDER, _GAIN_OF_AN_ORDER, _LEAST_ORDER = 1.7e-3, 1.93, 5


def stable_orders(damping: np.ndarray) -> np.ndarray:
    """The highest order for each of some steps, given its length times the size of ∂a/∂v.

    It changes by one at most from a step to the next.
    """
    lost = np.log(np.maximum(damping / _STABLE_AT_FULL_ORDER, 1.0)) / np.log(_GAIN_OF_AN_ORDER)
    orders, steps = np.maximum(RING - np.ceil(lost), _LEAST_ORDER).astype(int), np.arange(len(lost))
    after_earlier = np.minimum.accumulate(orders - steps) + steps
    before_later = np.minimum.accumulate((orders + steps)[::-1])[::-1] - steps
    return np.minimum(after_earlier, before_later)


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
    only `order` are used. The arrays, of NumPy or of JAX, have the nodes on their first axis and the
    steps, if there are several, on a second.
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
    ages, term = _ages(orders), np.roll(predictors, 1)
    added = np.where((ages == term) & (before > 0), np.roll(newton.kick, 1, axis=1), 0.0)
    dropped = np.where((ages >= predictors) & (ages < orders) & moves, newton.kick, 0.0)
    correction, omission = newton.combined(added, dropped)
    carried = correction - np.roll(ratio * correction, (1, 1), (0, 1))
    ahead = ratio * correction - omission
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
        offsets: The nodes.
        kick: With `lead` and `bend`, what each divided difference is multiplied by in those `Weights`.
    """

    offsets: Any
    kick: Any
    lead: Any
    bend: Any

    @classmethod
    def of(cls, offsets: Any, before: Any, after: Any, bend: bool) -> "_Newton":
        xp, for_each_step = offsets.__array_namespace__(), (-1, *(1,) * before.ndim)

        def moments(length: Any, shares: np.ndarray, rules: np.ndarray) -> Any:
            """What each of some quadrature `rules`, at these `shares` of a step, makes of each term."""
            times = length * shares.reshape(for_each_step)
            factors = (times - offset for offset in offsets[:-1])
            basis = accumulate(factors, operator.mul, initial=xp.ones_like(times))
            return xp.stack([rules @ values for values in basis], axis=1)

        falling, rising = _SHARES * (1 - _POINTS), _SHARES * _POINTS
        (behind,) = moments(-before, _POINTS, falling[None])
        ahead, lead = moments(after, _POINTS, np.stack([falling, rising]))
        at_points = moments(after, GAUSS_POINTS, np.eye(len(GAUSS_POINTS))) if bend else ()
        return cls(offsets, before * behind + after * ahead, after * lead, at_points)

    def combined(self, *multipliers: Any) -> Any:
        """Each set of `multipliers` of the divided differences, as weights of the accelerations.

        It runs the table of differences backwards (Björck and Pereyra, "Solution of Vandermonde systems of
        equations").
        """
        xp = self.offsets.__array_namespace__()
        rows = list(xp.stack(multipliers, axis=1))
        for level in reversed(range(1, RING)):
            gaps = self.offsets[level:] - self.offsets[:-level]
            for node, inverse in enumerate(1 / (gaps + (gaps == 0)), level):
                rows[node] = rows[node] * inverse
                rows[node - 1] = rows[node - 1] - rows[node]
        return xp.stack(rows, axis=1)

    def weights(self, order: Any) -> Weights:
        xp, ages = self.kick.__array_namespace__(), _ages(self.kick[0])
        series = self.kick, self.lead, *self.bend
        last_term = xp.where(ages == order - 1, self.kick, 0.0)
        check, *found = self.combined(last_term, *(xp.where(ages < order, terms, 0.0) for terms in series))
        kick, lead, *bend = (
            _summing_to(terms[0], weights, order) for terms, weights in zip(series, found, strict=True)
        )
        return Weights(kick, lead, check, xp.stack(bend, axis=1) if bend else None)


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
