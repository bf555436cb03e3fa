"""The scenes of a force at any time of a flight, for samples that have times of their own.

Each row of the bank is a polynomial in time, fitted at Chebyshev points about a centre. The centres are
evenly spaced and the rows overlap, so samples whose times are near one another share one row at each step.
The bank does not depend on a mesh, so one serves all the meshes that are tried for a flight.
"""

from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, Int

from gltgjax.core.autodiff import Frozen, detach
from gltgjax.core.backend import Array, xp
from gltgjax.core.vectors import Scalar
from gltgjax.environment.series import spans_in
from gltgjax.forces.base import Force
from gltgjax.forces.legs import leg_changes
from gltgjax.propagation.batch.mesh import capacity_for
from gltgjax.propagation.batch.table import scenes_of_steps
from gltgjax.propagation.centers import legs_at
from gltgjax.runtime.programs import aligned

_POINTS = np.cos(np.pi * (np.arange(9) + 0.5) / 9).round(15)  # where a row is fitted, in reaches
_TO_POWERS = np.linalg.inv(np.vander(_POINTS, increasing=True))
_SPACING = 0.5  # of the centres, in reaches
_LEAST_ERROR = 1e-11
_TOLERATED = 30.0  # times the error that is meant, beyond which a row is not used
_FURTHEST = 1.05  # reaches from its centre, beyond which it is not used either
_LEAST_ROWS, _MOST_ROWS = 1024, 2**15
_ROUNDING = 1e-3  # s
_PROBES = 96  # rows that are tried in choosing the reach
_MARGIN = 0.1  # of the flight's duration, by which the bank reaches beyond each end


class BankSize(eqx.Module):
    """The `reach` (s) of each polynomial on either side of its centre, and the number of `rows`.

    A polynomial is meant to have the relative `error` at the end of its reach.
    """

    reach: Scalar
    error: Scalar
    rows: int = eqx.field(static=True)

    @classmethod
    def of(cls, force: Force, epoch: Scalar, first: float, last: float, error: float = 0.0) -> "BankSize":
        """The longest reach that is accurate from `first` to `last`, in seconds after `epoch`.

        A flight with a loose tolerance may allow a greater `error` than the least.
        """
        span, error = max(last - first, 1.0), max(error, _LEAST_ERROR)
        covered = (1 + 2 * _MARGIN) * span
        opens, closes = _tabulated(force, epoch)
        shortest, reach = covered / (_SPACING * _MOST_ROWS), min(2 * span, (closes - opens) / 2)
        times = np.linspace(first, last, _PROBES)
        while reach > shortest:
            centres = times.clip(opens + reach, closes - reach)
            worst = _fitted(force, epoch, legs_at(force, epoch, times), centres, reach)[1].max() / error
            if worst <= 1:
                break
            reach *= np.clip(0.9 * np.nan_to_num(worst, nan=1e6) ** (-1 / len(_POINTS)), 0.05, 0.8)
        reach = max(reach, shortest)
        rows = int(covered / (_SPACING * reach)) + len(leg_changes(force, epoch)) + 2
        return cls(np.asarray(reach), np.asarray(error), 2 ** rows.bit_length())


class Polynomial(NamedTuple):
    """A scene's `powers`, lowest first, and the `offset` of some time from their centre, in reaches."""

    powers: Any
    offset: Array

    def of_terms(self, terms: list[int]) -> "Polynomial":
        return Polynomial(tuple(self.powers[term] for term in terms), self.offset)

    def at(self, delays: Float[Array, " samples"]) -> Any:
        """The scene so many reaches after that time, with the samples last."""
        if not jax.tree.leaves(self.powers):  # the force does not depend on the time
            return self.powers
        unpack = ravel_pytree(jax.tree.map(lambda leaf: leaf[0], self.powers))[1]
        packed = jax.vmap(lambda power: ravel_pytree(power)[0])(self.powers)[..., None]
        u = self.offset + delays
        u = jnp.where(jnp.abs(u) <= _FURTHEST, u, jnp.nan)
        values = reduce(lambda total, k: total * u + packed[k], range(len(packed) - 2, -1, -1), packed[-1])
        # Without the barrier XLA would compile a copy of the polynomial into every use of the scene.
        return jax.vmap(unpack, -1, -1)(jax.lax.optimization_barrier(values))


class SceneBank(Frozen):
    """Polynomials for the scene of each term of a force. Times are seconds after the epoch.

    Attributes:
        powers: The coefficients of each row; NaN where the scene has no value or is not smooth.
        centres: Evenly spaced from the `origin`, but repeated at a change of leg, and kept so far within the
            span of an ephemeris that the row has a value.
        last_rows: That of each leg.
    """

    powers: Any
    centres: Float[Array, " rows"]
    origin: Scalar
    reach: Scalar
    last_rows: Int[Array, " legs"]

    @classmethod
    def of(cls, force: Force, epoch: Scalar, first: Scalar, last: Scalar, size: BankSize) -> "SceneBank":
        """The bank for samples that have times of their own from `first` to `last`."""
        force, epoch, first, last = detach((force, epoch, first, last))
        spacing, rows, changes = _SPACING * size.reach, np.arange(size.rows), leg_changes(force, epoch)
        origin = (first + last - spacing * (size.rows - 1 - len(changes))) / 2
        at_changes = xp.round((changes - origin) / spacing).astype(int) + np.arange(len(changes))
        legs, (opens, closes) = xp.sum(at_changes[:, None] < rows, axis=0), _tabulated(force, epoch)
        centres = xp.clip(origin + spacing * (rows - legs), opens + size.reach, closes - size.reach)
        powers, errors = _fitted(force, epoch, legs, centres, size.reach)
        is_smooth = errors <= _TOLERATED * size.error

        def stored(leaf: Array) -> Array:
            """Padded, so that other flights give the same shapes."""
            leaf = xp.where(is_smooth.reshape(-1, *[1] * (leaf.ndim - 1)), leaf, xp.nan)
            padding = capacity_for(size.rows, _LEAST_ROWS) - size.rows
            return xp.pad(leaf, [(0, padding)] + [(0, 0)] * (leaf.ndim - 1))

        last_rows = xp.clip(xp.append(at_changes, size.rows - 1), -1, size.rows - 1)
        powers, centres = aligned(jax.tree.map(stored, (powers, centres)))
        return cls(powers, centres, xp.asarray(origin), size.reach, last_rows)

    @property
    def spread(self) -> Scalar:
        """How far (s) a sample's time may be from that which `around` is given."""
        return (1 - _SPACING / 2) * self.reach

    def around(self, leg: Array, times: Array) -> Polynomial:
        """The polynomials that serve some `times` on a `leg`, whose axes come first."""
        nearest = jnp.round((times - self.origin) / (_SPACING * self.reach)).astype(int) + leg
        rows = jnp.clip(nearest, jnp.append(-1, self.last_rows)[leg] + 1, self.last_rows[leg])
        offsets = (times - self.centres[rows]) / self.reach
        return Polynomial(jax.tree.map(lambda leaf: leaf[rows], self.powers), offsets)


def _tabulated(force: Force, epoch: Scalar) -> tuple[Scalar, Scalar]:
    """The span of the force's tables in seconds after `epoch`, less a margin for rounding."""
    spans = xp.stack([xp.asarray([-xp.inf, xp.inf]), *spans_in(force)]) - epoch
    return spans[:, 0].max() + _ROUNDING, spans[:, 1].min() - _ROUNDING


def _fitted(force: Force, epoch: Scalar, legs: Array, centres: Array, reach: Any) -> tuple[Any, Array]:
    """The powers of some rows, and each one's relative error at the end of its reach."""
    times = centres[:, None] + reach * np.append(_POINTS, 1.0)
    values = scenes_of_steps(force, False, epoch, legs[:, None], times, xp.zeros(()))[0]

    def fit(leaf: Array) -> Array:
        # Differences from the middle value keep their digits, and leave a constant exact.
        middle = leaf[:, len(_POINTS) // 2, None]
        higher = xp.einsum("pd,rd...->rp...", _TO_POWERS[1:], leaf[:, :-1] - middle)
        return xp.concatenate([middle, higher], axis=1)

    def error(leaf: Array, powers: Array) -> Array:
        sizes = xp.abs(leaf).max(axis=1).reshape(len(leaf), -1)
        scales = sizes + 1e-3 * sizes.max(axis=1, keepdims=True, initial=0.0) + 1e-289
        misses = xp.abs(powers.sum(axis=1) - leaf[:, -1]).reshape(len(leaf), -1)
        return xp.max(misses / scales, axis=1, initial=0.0)

    powers = jax.tree.map(fit, values)
    errors = jax.tree.leaves(jax.tree.map(error, values, powers))
    return powers, xp.max(xp.stack([xp.zeros(len(centres)), *errors]), axis=0)
