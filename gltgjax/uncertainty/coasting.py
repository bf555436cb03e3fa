"""The dispersion of a flight without burns."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gltgjax.core.arrays import as_float
from gltgjax.core.programs import program
from gltgjax.core.status import Status
from gltgjax.core.vectors import Scalar, State
from gltgjax.forces.base import Force
from gltgjax.propagation.batch.propagate import propagate_batch
from gltgjax.propagation.coast import coast
from gltgjax.propagation.devices import chunk_size, map_chunks
from gltgjax.uncertainty.draws import draw
from gltgjax.uncertainty.errors import Errors

_ADAPTIVE_CHUNK = 64


def linear_deviation(force: Force, x0: np.ndarray, t0: float, t1: float, errors: Errors, tol: float) -> Array:
    """The deviation of the end state for one sigma of each error, a column for each."""
    return _linear_deviation(force, errors, *map(as_float, (x0, t0, t1, tol)))


@program
def _linear_deviation(force: Force, errors: Errors, x0: State, t0: Scalar, t1: Scalar, tol: Scalar) -> Array:
    end = coast(force, x0, t0, 0.0, t1 - t0, stm=True, tol=tol, wrt=errors.where)
    by_start = end.stm @ errors.start.inertial_root(x0)  # type: ignore[operator]
    return by_start if end.sensitivity is None else jnp.hstack([by_start, end.sensitivity * errors.sigmas])


def fly_dispersed(
    force: Force, x0: np.ndarray, t0: float, t1: float, errors: Errors, samples: range, seed: int, tol: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The start, the status and the end of each sample. One that passes through a body fails by IMPACT."""
    draws = draw(seed, samples, 0, len(errors.sigmas))
    starts = x0[:, None] + np.asarray(errors.start.inertial_root(as_float(x0))) @ draws.start
    if errors.where is None:
        flight = propagate_batch(force, starts.T, t0, t1, tol=tol)
        end, status, lowest = map(np.asarray, (flight.state, flight.status, flight.lowest))
    else:
        shared = (force, errors, *map(as_float, (t0, t1, tol)))
        end, status, lowest = map_chunks(
            _own_forces, shared, (starts, draws.parameters), chunk=chunk_size(_ADAPTIVE_CHUNK)
        )
        end = end.T
    status = np.where(lowest < 0, Status.IMPACT, status)
    return starts.T, status, np.where(status[:, None] == Status.OK, end, np.nan)


@program
def _own_forces(
    shared: tuple[Force, Errors, Scalar, Scalar, Scalar], samples: tuple[Array, Array]
) -> tuple[Array, ...]:
    force, errors, t0, t1, tol = shared

    def fly(x: State, normal: Float[Array, " parameters"]) -> tuple[Array, ...]:
        end = coast(errors.true_force(force, normal), x, t0, 0.0, t1 - t0, tol=tol)
        return end.state, end.status, end.lowest

    return jax.vmap(fly, -1, -1)(*samples)
