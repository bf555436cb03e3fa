"""A response surface: a polynomial fitted by least squares to the outputs of some samples."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from gltgjax.core.backend import Array, xp

_DEGREE = 3
_FLAT = 1e-7  # input directions with less than this share of the widest spread are left out
_SAMPLES_A_TERM = 2


class ResponseSurface(NamedTuple):
    """A cubic polynomial in the centred and whitened inputs. Samples are on the last axis.

    `errors` holds, for each output, the 90th percentile of the leave-one-out residuals (Allen's PRESS),
    over its standard deviation. `fit` needs concrete numbers.
    """

    center: Float[np.ndarray, "inputs 1"]
    whitening: Float[np.ndarray, "directions inputs"]
    coefficients: Float[np.ndarray, "terms outputs"]
    errors: Float[np.ndarray, " outputs"]

    @classmethod
    def fit(cls, inputs: np.ndarray, outputs: np.ndarray) -> "ResponseSurface | None":
        """The surface through the finite samples; None if they are too few, or all alike."""
        sound = np.isfinite(inputs.sum(axis=0) + outputs.sum(axis=0))
        inputs, outputs = inputs[:, sound], outputs[:, sound]
        if not sound.any() or not np.ptp(inputs, axis=1).any():
            return None
        center, sizes = inputs.mean(axis=1, keepdims=True), inputs.std(axis=1) + 1e-300
        axes, spreads, _ = np.linalg.svd((inputs - center) / sizes[:, None], full_matrices=False)
        kept = spreads > _FLAT * spreads[0]
        whitening = np.sqrt(sound.sum()) * (axes[:, kept] / spreads[kept]).T / sizes
        terms = _monomials(whitening @ (inputs - center)).T
        if len(terms) < _SAMPLES_A_TERM * terms.shape[1]:
            return None
        basis, triangle = np.linalg.qr(terms)
        offsets = outputs.T - outputs[:, 0]  # which leaves a constant exact
        parts, leverage = basis.T @ offsets, np.square(basis).sum(axis=1, keepdims=True)
        misses = np.quantile(np.abs(offsets - basis @ parts) / (1 - leverage), 0.9, axis=0)
        coefficients = np.linalg.solve(triangle, parts)
        coefficients[0] += outputs[:, 0]
        return cls(center, whitening, coefficients, misses / (offsets.std(axis=0) + 1e-300))

    def __call__(self, inputs: Array) -> Array:
        # Not by BLAS, whose rounding would depend on the number of samples.
        terms = _monomials(xp.einsum("di,is->ds", self.whitening, inputs - self.center))
        return xp.einsum("to,ts->os", self.coefficients, terms)


def _monomials(x: Array) -> Array:
    """All products of the rows of `x` up to `_DEGREE`, the first being 1."""
    factors = xp.concatenate([xp.ones((1, x.shape[1])), x])
    terms, leading = factors, np.arange(len(factors))
    for _ in range(_DEGREE - 1):
        # Each factor multiplies the terms that have no earlier one, and those stand together at the end.
        firsts = np.searchsorted(leading, np.arange(len(factors)))
        leading = np.repeat(np.arange(len(factors)), len(terms) - firsts)
        terms = xp.concatenate([factors[row] * terms[first:] for row, first in enumerate(firsts)])
    return terms
