"""A response surface: a polynomial fitted by least squares to what some samples gave. It runs on the host."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_DEGREE = 3
_FLAT = 1e-7  # a direction in which the inputs spread this much less than in the widest is left out
_GAIN = 0.1  # the surface must leave no more than this share of what a plane leaves
_SAMPLES_A_TERM = 2


class ResponseSurface(NamedTuple):
    """A cubic in the inputs, once they are centred and whitened. Samples are on the last axis."""

    center: Float[np.ndarray, "inputs 1"]
    whitening: Float[np.ndarray, "directions inputs"]
    coefficients: Float[np.ndarray, "terms outputs"]

    @classmethod
    def fit(cls, inputs: np.ndarray, outputs: np.ndarray) -> "ResponseSurface | None":
        """The surface through the finite samples; None if they are too few, or if it is no help.

        It is judged by how well it predicts each sample from the others (Allen's PRESS).
        """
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
        middle = outputs.mean(axis=1)
        parts = basis.T @ (outputs.T - middle)

        def left(count: int) -> np.ndarray:
            leverage = np.square(basis[:, :count]).sum(axis=1, keepdims=True)
            misses = (outputs.T - middle - basis[:, :count] @ parts[:count]) / (1 - leverage)
            return np.quantile(np.abs(misses), 0.9, axis=0)

        if not np.all(left(len(parts)) <= _GAIN * left(1 + kept.sum()) + 1e-15 * np.abs(middle)):
            return None
        coefficients = np.linalg.solve(triangle, parts)
        coefficients[0] += middle
        return cls(center, whitening, coefficients)

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        # Not by BLAS, whose rounding would depend on the number of samples.
        terms = _monomials(np.einsum("di,is->ds", self.whitening, inputs - self.center))
        return np.einsum("to,ts->os", self.coefficients, terms)


def _monomials(x: np.ndarray) -> np.ndarray:
    """All products of the rows of `x` up to `_DEGREE`, by rising degree."""
    latest = [(0, np.ones(x.shape[1]))]
    terms = list(latest)
    for _ in range(_DEGREE):
        latest = [(k, term * x[k]) for first, term in latest for k in range(first, len(x))]
        terms += latest
    return np.stack([term for _, term in terms])
