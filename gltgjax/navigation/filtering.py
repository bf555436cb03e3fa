"""A square-root Kalman filter along a plan, and how its real errors follow from their causes.

A forward pass finds the gains, by Potter's update and a Gram-Schmidt time update (Bierman, "Factorization
Methods for Discrete Sequential Estimation"). To that filter the considered parameters are exact. A backward
pass then carries the adjoint of each error that is asked for, and so finds what every cause adds to it.
Each covariance is thus a sum of squares, and cannot lose its definiteness.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from gltgjax.core.autodiff import tangent_of
from gltgjax.core.linalg import apply, inner, matmul
from gltgjax.navigation.geometry import TrackingGeometry
from gltgjax.navigation.settings import Navigation, RandomAcceleration
from gltgjax.navigation.variations import noise_roots

NEVER = -1e30
"""A time before any other."""

_STEPS_AT_A_TIME = 256
_UNROLLED_ROWS = 16


class Filter(NamedTuple):
    """A filter, with the roots of its `prior` covariance and of the errors of the burns at `burn_times`."""

    geometry: TrackingGeometry
    navigation: Navigation | None
    acceleration: RandomAcceleration | None
    prior: Float[Array, "unknowns unknowns"]
    burn_times: Float[Array, " burns"]
    burn_roots: Float[Array, "burns 3 3"]


class Probes(NamedTuple):
    """Some errors that are asked for: each of `rows` times the truth less the estimate, at one of `times`.

    Attributes:
        cutoffs: The last tag of the data in that estimate. With NEVER the probe is of the truth alone.
        since: The state's error until this time is left out.
    """

    rows: Float[Array, "probes unknowns"]
    times: Float[Array, " probes"]
    cutoffs: Float[Array, " probes"]
    since: Float[Array, " probes"]


class Response(NamedTuple):
    """The derivatives of some probes by the unknowns at the start and by each burn's error.

    The rest is noise, with a covariance for each kind of tracking and for the random accelerations.
    """

    by_start: Float[Array, "probes unknowns"]
    by_burns: Float[Array, "burns probes 3"]
    of_tracking: Float[Array, "kinds probes probes"]
    of_acceleration: Float[Array, "probes probes"]


class _Steps(NamedTuple):
    """Steps from `begin` to `end`. Each ends at a numbered item: an edge, a point, a probe or a burn."""

    begin: Float[Array, " steps"]
    end: Float[Array, " steps"]
    items: Int[Array, " steps"]


class _StepModel(NamedTuple):
    """What happens in some steps. One without a point has a `weight` of zero."""

    transitions: Float[Array, "steps moving moving"]
    noise: Float[Array, "steps noisy columns"]
    is_noisy: Bool[Array, " steps"]
    burns: Bool[Array, "steps burns"]
    partials: Float[Array, "steps components unknowns"]
    weights: Float[Array, " steps"]
    variances: Float[Array, " steps"]
    kinds: Int[Array, " steps"]
    tags: Float[Array, " steps"]


def respond(estimator: Filter, probes: Probes) -> Response:
    """Run a filter, and find the response of some probes. It is a JAX function."""
    geometry, count = estimator.geometry, len(probes.times)
    edges, points = geometry.variations.edges, geometry.observations
    # At one time, a probe comes after the points and before the burn.
    times = jnp.concatenate([edges, points.times, probes.times, estimator.burn_times])
    items = jnp.argsort(times, stable=True)
    spare = -len(items) % _STEPS_AT_A_TIME
    ends = jnp.pad(times[items], (0, spare), mode="edge")
    steps = _Steps(jnp.append(ends[0], ends[:-1]), ends, jnp.pad(items, (0, spare)))
    chunks = jax.tree.map(lambda leaf: leaf.reshape(-1, _STEPS_AT_A_TIME), steps)
    first_probe, first_burn = len(edges) + len(points.times), len(times) - len(estimator.burn_times)

    @jax.checkpoint
    def forward(root: Array, steps: _Steps) -> tuple[Array, Array]:
        return _gains(estimator, root, _model(estimator, steps, first_burn))

    @jax.checkpoint
    def backward(later: Response, chunk: tuple[_Steps, Array]) -> tuple[Response, None]:
        steps, gains = chunk
        begun = steps.items[:, None] == first_probe + np.arange(count)
        model = _model(estimator, steps, first_burn)
        return _carried_back(estimator, probes, later, model, gains, begun, steps.end), None

    estimated, kinds = np.array(geometry.unknowns.estimated), len(_sigmas(estimator.navigation))
    gains = jax.lax.scan(forward, estimator.prior[np.ix_(estimated, estimated)], chunks)[1]
    shapes = probes.rows.shape, (len(estimator.burn_times), count, 3), (kinds, count, count), (count, count)
    return jax.lax.scan(backward, Response(*map(jnp.zeros, shapes)), (chunks, gains), reverse=True)[0]


def _sigmas(navigation: Navigation | None) -> Array:
    return jnp.stack([tracking.sigma for tracking in navigation.tracking]) if navigation else jnp.ones(1)


def _model(estimator: Filter, steps: _Steps, first_burn: int) -> _StepModel:
    variations, navigation = estimator.geometry.variations, estimator.navigation
    numbers = steps.items - len(variations.edges)
    points = jax.tree.map(
        lambda leaf: jnp.take(leaf, numbers, axis=0, mode="clip"), estimator.geometry.observations
    )
    weights = (numbers >= 0) & (numbers < len(estimator.geometry.observations.tags))
    noise = noise_roots(steps.end - steps.begin, estimator.acceleration)
    burns = steps.items[:, None] == first_burn + np.arange(len(estimator.burn_times))
    return _StepModel(
        variations.transitions(steps.begin, steps.end, estimator.acceleration),
        noise,
        burns.any(axis=1) | bool(noise.shape[2]),
        burns,
        points.partials,
        weights
        * (1.0 if navigation is None or navigation.weights is None else navigation.weights[points.passes]),
        _sigmas(navigation)[points.kinds] ** 2,
        points.kinds,
        points.tags,
    )


def _gains(
    estimator: Filter, root: Array, model: _StepModel
) -> tuple[Array, Float[Array, "steps components estimated"]]:
    """The root of the filter's covariance after some steps, and each gain over the weight of its point."""
    unknowns = estimator.geometry.unknowns
    estimated = np.array(unknowns.estimated)
    moving, count = estimated[estimated < unknowns.moving], len(estimated)
    transitions = jnp.zeros((len(model.tags), count, count)) + jnp.eye(count)
    transitions = transitions.at[:, : len(moving), : len(moving)].set(
        model.transitions[:, moving][..., moving]
    )
    kicks = jnp.einsum("sb,bij->sij", model.burns.astype(float), estimator.burn_roots)
    noise = jnp.concatenate(
        [
            jnp.pad(model.noise, ((0, 0), (0, count - model.noise.shape[1]), (0, 0))),
            jnp.pad(kicks, ((0, 0), (3, count - 6), (0, 0))),
        ],
        axis=2,
    )

    def step(root: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        transition, noise, is_noisy, partials, weight, variance = inputs
        root = jax.lax.cond(is_noisy, _joined, lambda root, _: root, matmul(transition, root), noise)
        gains = []
        for of_component in partials:
            seen = apply(root.T, of_component)
            innovation = weight * inner(seen, seen) + variance
            gains.append(apply(root, seen) / innovation)
            root -= jnp.outer(gains[-1], seen) * (weight / (1 + jnp.sqrt(variance / innovation)))
        return root, jnp.stack(gains)

    partials = model.partials[..., estimated]
    return jax.lax.scan(
        step, root, (transitions, noise, model.is_noisy, partials, model.weights, model.variances)
    )


def _joined(root: Array, noise: Array) -> Array:
    """A square root of the sum of two covariances, by the modified Gram-Schmidt method.

    Any root will do, so the rotation needs no derivative, which it would lack if the sum were singular.
    """

    def remove(rest: Array, row: Array) -> tuple[Array, tuple[Array, Array]]:
        products = apply(rest, rest[row])
        scale = 1 / jnp.sqrt(jnp.where(products[row] > 0, products[row], 1.0))
        column, axis = scale * products, scale * rest[row]
        return rest - jnp.outer(column, axis), (column, axis)

    both = jnp.hstack([root, noise])
    rows = jnp.arange(len(both))
    columns, axes = jax.lax.scan(remove, jax.lax.stop_gradient(both), rows, unroll=_UNROLLED_ROWS)[1]
    return columns.T + tangent_of(both @ axes.T)


def _carried_back(
    estimator: Filter,
    probes: Probes,
    later: Response,
    model: _StepModel,
    gains: Array,
    begun: Array,
    ends: Array,
) -> Response:
    """The response from before some steps, given that from after them. At their `ends` probes are `begun`."""
    unknowns, noisy = estimator.geometry.unknowns, model.noise.shape[1]
    gains = jnp.zeros_like(model.partials).at[..., np.array(unknowns.estimated)].set(gains)
    is_state = np.arange(unknowns.size) < 6

    def step(adjoint: Array, inputs: tuple[Array, ...]) -> tuple[Array, Any]:
        begun, is_over, is_used, gains, partials, transition = inputs
        adjoint = jnp.where(begun[:, None], probes.rows, adjoint)
        by_components = []
        for gain, of_component in zip(gains[::-1], partials[::-1], strict=True):
            by_components.append(is_used * apply(adjoint, gain))
            adjoint -= jnp.outer(by_components[-1], of_component)
        adjoint = jnp.where(is_over[:, None] & is_state, 0.0, adjoint)
        earlier = jnp.hstack(
            [matmul(adjoint[:, : unknowns.moving], transition), adjoint[:, unknowns.moving :]]
        )
        return earlier, (jnp.stack(by_components), adjoint[:, :noisy])

    used = _used(estimator.navigation, model, probes.cutoffs)
    weighted = model.weights[:, None, None] * model.partials
    by_step = begun, ends[:, None] <= probes.since, used, gains, weighted, model.transitions
    adjoint, (by_points, by_noise) = jax.lax.scan(step, later.by_start, by_step, reverse=True)

    variances = (model.kinds == np.arange(len(later.of_tracking))[:, None]) * model.weights * model.variances
    columns = jnp.einsum("spi,sic->psc", by_noise, model.noise).reshape(len(adjoint), -1)
    return Response(
        adjoint,
        later.by_burns + jnp.einsum("sb,spi->bpi", model.burns.astype(float), by_noise[..., 3:6]),
        later.of_tracking + jnp.einsum("kscp,scq->kpq", variances[..., None, None] * by_points, by_points),
        later.of_acceleration + columns @ columns.T,
    )


def _used(navigation: Navigation | None, model: _StepModel, cutoffs: Array) -> Float[Array, "steps probes"]:
    """A mask that is 1 where a point comes by a probe's cutoff, and else 0.

    A cutoff gains whole points, so it has no derivative of its own. This gives it the trend: what the next
    point would change, for each second of their spacing. That is the trapezoidal rule on the last point that
    is used and the first that is not.
    """
    spacings = jnp.array(
        [tracking.timetable.every for tracking in navigation.tracking] if navigation else [1.0]
    )
    ahead = (cutoffs - model.tags[:, None]) / spacings[model.kinds, None]
    return (ahead >= 0) + tangent_of(jnp.where((ahead >= -1) & (ahead < 1), ahead / 2, 0.0))
