"""The Gaussians that stand for other errors, in linear covariance and in a filter."""

import numpy as np
from jaxtyping import Float

from gltgjax.core.arrays import replaced
from gltgjax.core.backend import Array, xp
from gltgjax.core.covariance import cholesky
from gltgjax.dispersion.draws import as_seed, normals
from gltgjax.dispersion.errors import Distribution, Errors, Spread

_DRAWS = 20_000  # from which a user's distribution gets its covariance


def gaussian(distribution: Distribution, x: Array) -> Spread:
    """The Gaussian with the second moments that a distribution has at the state `x`."""
    if isinstance(distribution, Spread):
        return distribution
    (draws,) = normals(as_seed(0), [(0, 6)], xp.arange(_DRAWS))
    return _spread_of(distribution.error(x[:, None], draws))


def gaussian_start(errors: Errors, x0: Array) -> Spread:
    """The error of the start about `x0` as a Gaussian, from a distribution or from given states."""
    if errors.initial_states is None:
        return gaussian(errors.start, x0)
    return _spread_of((errors.initial_states - x0).T)


def _spread_of(errors: Float[Array, "6 samples"]) -> Spread:
    """The Gaussian of some sampled `errors`. Those that are not finite are left out, as they would fail."""
    finite = xp.isfinite(errors).all(axis=0)
    errors = xp.where(finite, errors, 0.0)
    return replaced(Spread(np.zeros(6)), root=cholesky(errors @ errors.T / finite.sum()), in_rtn=np.False_)
