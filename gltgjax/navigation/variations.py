"""The motion of small errors along a plan: transition matrices, and the noise of random accelerations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from gltgjax.core.backend import Array
from gltgjax.core.linalg import matmul
from gltgjax.core.runge_kutta import classical_step
from gltgjax.environment.bodies import Body
from gltgjax.environment.ephemeris import ephemerides_in
from gltgjax.navigation.path import Path, TrackedFlight, states_on
from gltgjax.navigation.settings import RandomAcceleration
from gltgjax.propagation.centers import body_motion

MOST_CELLS = 1_000_000

_CELLS_A_STEP = 4  # of the integrator; an orbit then turns by some 3° in each
_CELLS_A_CORRELATION = 2
_LEAST_LENGTH = 1e-9  # s, that is added to a step so that the root of its noise has a derivative


def _gauss(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The points and the weights of Gauss's rule from 0 to 1."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


_TWO, _THREE = _gauss(2), _gauss(3)


class Variations(NamedTuple):
    """The acceleration's partials at the two Gauss points of each cell between some `edges`.

    They are by the state, the force's parameters and any body's position, and linear in time within a cell.
    """

    edges: Float[Array, " cells+1"]
    partials: Float[Array, "cells 2 3 columns"]

    @classmethod
    def of(cls, flight: TrackedFlight, path: Path, correlation: float, body: Body | None) -> "Variations":
        """The force's partials along a `flight`.

        Raises `ValueError` if the flight is too long, or the time of `correlation` too short.
        """
        starts = flight.steps.starts
        lengths = np.diff(starts, append=flight.end)
        counts = np.maximum(_CELLS_A_STEP, np.ceil(_CELLS_A_CORRELATION * lengths / correlation))
        if counts.sum() > MOST_CELLS:
            is_long = _CELLS_A_STEP * len(starts) > MOST_CELLS
            advice = "shorten it" if is_long else "a correlation this short is a white acceleration"
            raise ValueError(f"the filter would take over {MOST_CELLS:,} steps along this flight; {advice}")
        numbers = np.append(0, np.cumsum(counts))
        edges = np.interp(np.arange(numbers[-1] + 1), numbers, np.append(starts, flight.end))
        times = (edges[:-1, None] + np.diff(edges)[:, None] * _TWO[0]).ravel()
        x = states_on(path, times)
        partials = flight.forces(np.repeat(np.arange(len(starts)), 2 * counts.astype(int)), times, x)[1]
        if body:
            partials = np.concatenate([partials, _by_body(flight, body, times, x, partials[:, :3])], axis=1)
        return cls(edges, np.moveaxis(partials, -1, 0).reshape(-1, 2, *partials.shape[:2]))

    def transitions(
        self, begin: Array, end: Array, acceleration: RandomAcceleration | None
    ) -> Float[Array, "steps moving moving"]:
        """Φ of the moving unknowns over some steps, each within one cell, by the Runge-Kutta method."""
        cells = jnp.clip(jnp.searchsorted(self.edges, (begin + end) / 2) - 1, 0, len(self.partials) - 1)
        early, late = jnp.moveaxis(self.partials[cells], 0, -1)
        opens, span, h = self.edges[cells], self.edges[cells + 1] - self.edges[cells], end - begin
        correlation = acceleration.correlation if acceleration else None
        markov = 0 if correlation is None else 3

        def decay(share: float) -> Array:
            return jnp.ones_like(h) if correlation is None else jnp.exp(-share * h / correlation)

        def rate(share: float, rows: Array) -> Array:
            within = jnp.clip((begin + share * h - opens) / span, 0, 1)
            partials = early + (late - early) * (within - _TWO[0][0]) / np.ptp(_TWO[0])
            pushes = [jnp.zeros((3, 6, len(h))), np.eye(3, markov)[..., None] * decay(share), partials[:, 6:]]
            return jnp.concatenate(
                [rows[3:], matmul(partials[:, :6], rows) + jnp.concatenate(pushes, axis=1)]
            )

        size = early.shape[1] + markov
        same = np.eye(size)[..., None] + 0 * h
        of_state = classical_step(rate, same[:6], rate(0.0, same[:6]), h)
        rows = [of_state, same[6 : 6 + markov] * decay(1.0), same[6 + markov :]]
        return jnp.moveaxis(jnp.concatenate(rows), -1, 0)

    def between(
        self, times: Array, acceleration: RandomAcceleration | None
    ) -> Float[Array, "times moving moving"]:
        """Φ to each of some rising `times` from the one before, or from the start."""
        every = jnp.concatenate([self.edges, times])
        order = jnp.argsort(every)
        ends, restarts = every[order], order >= len(self.edges)
        by_step = self.transitions(jnp.append(ends[0], ends[:-1]), ends, acceleration)
        same = jnp.eye(by_step.shape[1])

        def step(so_far: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
            so_far = inputs[0] @ so_far
            return jnp.where(inputs[1], same, so_far), so_far

        return jax.lax.scan(step, same, (by_step, restarts))[1][jnp.argsort(order)[len(self.edges) :]]


def noise_roots(h: Array, acceleration: RandomAcceleration | None) -> Float[Array, "steps rows columns"]:
    """Roots of the covariance that steps of the lengths `h` add to the state and any Markov acceleration.

    Each column is the response to the noise about one Gauss point, on one axis. A cell is so short that
    gravity has no part in it.
    """
    h, blocks = h[:, None] + _LEAST_LENGTH, [jnp.zeros((len(h), 3, 0, 3))]
    if acceleration and acceleration.white is not None:
        lags, size = h * _TWO[0], jnp.sqrt(h * _TWO[1])
        blocks.append(jnp.stack([size * lags, size, 0 * size], axis=1)[..., None] * acceleration.white)
    if acceleration and acceleration.sigma is not None and (tau := acceleration.correlation) is not None:
        lags, size = h * _THREE[0], jnp.sqrt(2 * h * _THREE[1] / tau)
        velocity = -tau * jnp.expm1(-lags / tau)
        responses = jnp.stack([tau * (lags - velocity), velocity, jnp.exp(-lags / tau)], axis=1)
        blocks.append((size[:, None] * responses)[..., None] * acceleration.sigma)
    joined = jnp.concatenate(blocks, axis=2)
    roots = (joined[:, :, None] * np.eye(3)[:, None]).reshape(len(h), 9, 3 * joined.shape[2])
    return roots if acceleration and acceleration.correlation is not None else roots[:, :6]


def _by_body(flight: TrackedFlight, body: Body, times: Array, x: Array, gradient: Array) -> Array:
    """The partials by a body's position, of a spacecraft that is moved along with it.

    Only the other bodies then pull differently. If the body is the centre, they pull on it likewise.
    """
    if not ephemerides_in(flight.force):
        return 0 * gradient
    place = body_motion(flight.force, body.name, flight.epoch, times)[:3]
    offset = x[:3] - place
    distance = np.linalg.norm(offset, axis=0)
    of_body = body.mu / distance**3 * (3 * offset[:, None] * offset / distance**2 - np.eye(3)[..., None])
    return (gradient - of_body) * place.any(axis=0)
