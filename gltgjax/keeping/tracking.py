"""Navigation and random accelerations in station-keeping, carried from one cycle to the next.

The filter runs once along the nominal flight. Over each cycle its errors are linear in those at the
beginning, in the errors of that cycle's impulses, and in Gaussian noise. So a sample costs in proportion to
the number of cycles. Its story has these parts, each a vector of the filter's unknowns:

- the error at the cycle's end, with all the data until then;
- the error there with the data until the cutoff, from which the next cycle's first burn is aimed;
- what the random accelerations have done to the truth by then;
- the error at each of this cycle's burns.
"""

import itertools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from gltgjax.core.arrays import replaced
from gltgjax.core.backend import Array, xp
from gltgjax.core.covariance import cholesky
from gltgjax.core.linalg import apply, inner, matmul, transposed
from gltgjax.core.vectors import Scalar, State
from gltgjax.dispersion.draws import Draws
from gltgjax.dispersion.engines import Idle
from gltgjax.dispersion.errors import Errors
from gltgjax.dispersion.flights import Flights
from gltgjax.dispersion.gaussian import gaussian_start
from gltgjax.dispersion.simulate import Executed, Executor, FlightState, Navigator, Node, Order
from gltgjax.keeping.noise import Noise
from gltgjax.keeping.passages import Surface
from gltgjax.keeping.rule import CycleView
from gltgjax.navigation.filtering import NEVER, Filter, Probes, respond
from gltgjax.navigation.geometry import TrackingGeometry
from gltgjax.navigation.observations import Observations
from gltgjax.navigation.path import TrackedFlight
from gltgjax.navigation.unknowns import Unknowns
from gltgjax.navigation.variations import Variations
from gltgjax.propagation.parameters import Deviations
from gltgjax.runtime.programs import program
from gltgjax.trajectory.adaptive import Adaptive
from gltgjax.trajectory.flight import Trajectory
from gltgjax.twobody.frames import rtn_axes

_AT_END, _AT_CUTOFF, _DRIFT, _FIRST_BURN = range(4)  # the parts of a story
_ROUNDING = 1e-3  # s


class TrackedCycles(NamedTuple):
    """The `geometry` of the whole flight, and its `variations` and `observations` with the cycles first.

    Attributes:
        ends: The time at which each cycle ends.
        impulses: The times of its burns, and then of its unloadings.
        states: The nominal ones at both its ends, if the samples may be elsewhere along the orbit.
    """

    geometry: TrackingGeometry
    variations: Variations
    observations: Observations
    ends: Float[Array, " cycles"]
    impulses: Float[Array, "cycles impulses"]
    states: Float[Array, "cycles 2 6"] | None

    @classmethod
    def of(
        cls,
        adaptive: Adaptive,
        errors: Errors,
        patches: tuple[np.ndarray, np.ndarray],
        ends: np.ndarray,
        impulses: np.ndarray,
        states: np.ndarray | None,
    ) -> "TrackedCycles":
        """Along the coasts from each of the `patches` to the next. Each cycle must begin at one."""
        times, starts = patches
        flights = [
            TrackedFlight.of(
                Trajectory.coast(x[:, None], *span[:, None]), adaptive, errors.where, len(errors.sigmas)
            )
            for x, span in zip(starts, map(np.array, itertools.pairwise(times)), strict=False)
        ]
        steps = jax.tree.map(lambda *each: np.concatenate(each, axis=-1), *(own.steps for own in flights))
        geometry = TrackingGeometry.of(
            flights[-1]._replace(steps=steps), errors.navigation, errors.acceleration
        )
        bounds = np.append(impulses[:, 0], ends[-1])
        variations, observations = jax.device_get((geometry.variations, geometry.observations))
        return cls(
            geometry, _cells(variations, bounds), _points(observations, bounds), ends, impulses, states
        )


def _cells(variations: Variations, bounds: np.ndarray) -> Variations:
    """Those of each cycle, padded with cells of a second after its end."""
    firsts = np.searchsorted(variations.edges, bounds - _ROUNDING)
    numbers = firsts[:-1, None] + np.arange(np.diff(firsts).max() + 1)
    beyond = np.maximum(numbers - firsts[1:, None], 0)
    return Variations(
        variations.edges[numbers - beyond] + beyond, variations.partials.take(numbers[:, :-1], 0, mode="clip")
    )


def _points(observations: Observations, bounds: np.ndarray) -> Observations:
    """Those of each cycle, padded with points at its end that tell nothing."""
    order = np.argsort(observations.times, kind="stable")
    firsts = np.searchsorted(observations.times[order], bounds)
    numbers = firsts[:-1, None] + np.arange(max(np.diff(firsts).max(), 1))
    points = jax.tree.map(lambda leaf: leaf[order.take(numbers, mode="clip")], observations)
    within = numbers < firsts[1:, None]
    return points._replace(
        times=np.where(within, points.times, bounds[1:, None]),
        partials=within[..., None, None] * points.partials,
    )


class Recursion(eqx.Module):
    """Each cycle's story, by the one before, by its impulses' errors and by standard normal numbers.

    Attributes:
        prior: The root of the covariance of the unknowns at the start.
        navigates: Whether the burns are aimed from the filter's estimate.
        has_start: Whether there is a first estimate, whose error is not the start's dispersion.
    """

    by_story: Float[Array, "cycles parts unknowns story"]
    by_impulses: Float[Array, "cycles impulses parts unknowns 3"]
    by_normals: Float[Array, "cycles parts unknowns story"]
    prior: Float[Array, "unknowns unknowns"]
    states: Float[Array, "cycles 2 6"] | None
    unknowns: Unknowns = eqx.field(static=True)
    navigates: bool = eqx.field(static=True)
    has_start: bool = eqx.field(static=True)

    def begun(self, start: FlightState, x0: State, noise: Noise) -> Float[Array, "parts unknowns samples"]:
        """The story before the first cycle, of flights with this true `start` and the nominal one `x0`."""
        size, parameters = self.unknowns.size, self.unknowns.of_part("parameters")
        errors = self.prior @ noise.draw("unknowns", size)
        own = errors[:6] if self.has_start else start.x - x0[:, None]
        of_force = start.deviations.values if start.deviations else errors[parameters]
        errors = xp.concatenate([own, errors[6 : parameters.start], of_force, errors[parameters.stop :]])
        return xp.stack([errors] * self.by_story.shape[1])

    def narrated(
        self, past: FlightState, nodes: list[Node], number: Any, noise: Noise, view: CycleView
    ) -> tuple[FlightState, list[Node]]:
        """The start of the cycle of this `number`, and its `nodes`, with their story."""
        by_story, by_impulses, by_normals = (
            xp.asarray(own)[number] for own in (self.by_story, self.by_impulses, self.by_normals)
        )
        assert past.story is not None
        earlier = past.story.reshape(by_story.shape[-1], -1)
        story = by_story @ earlier + by_normals @ noise.draw("tracking", len(earlier), number)
        at_begin, at_end = (None, None) if self.states is None else xp.asarray(self.states)[number]
        turn = _turn(at_begin, past.x)

        nodes = list(nodes)
        impulses = [place for place, node in enumerate(nodes) if not isinstance(node.engine, Idle)]
        for burn in range(len(story) - _FIRST_BURN) if self.navigates else ():
            nodes[burn] = nodes[burn]._replace(navigator=_Tracked(turn, _FIRST_BURN + burn, self.unknowns))
        for impulse, place in enumerate(impulses):
            nodes[place] = nodes[place]._replace(
                engine=_Unseen(nodes[place].engine, turn, by_impulses[impulse])
            )
        nodes[-1] = nodes[-1]._replace(engine=_Drift(at_end, view.cycle.end, view.surface))
        return past._replace(story=story), nodes


@program(title="the orbit determination", batch=True)
def recursion_of(tracked: TrackedCycles, errors: Errors, x0: State, roots: Array, burns: int) -> Recursion:
    """That of so many `burns` a cycle. The filter is told the `roots` of the covariance of each impulse."""
    unknowns, navigation = tracked.geometry.unknowns, errors.navigation
    size, parts, estimated = unknowns.size, _FIRST_BURN + burns, np.array(unknowns.estimated)
    start = gaussian_start(errors, x0).inertial_root(x0)
    prior = unknowns.prior(start, errors.sigmas, navigation, errors.acceleration)
    lead = navigation.cutoffs[0] if navigation else 0.0

    # Which part of the earlier story each probe is linear in. The first burn's error is only handed on.
    part = np.arange(parts)[:, None, None]
    is_markov = np.isin(np.arange(size), np.arange(size)[unknowns.of_part("acceleration")])
    is_error = (part != _DRIFT) & (part != _FIRST_BURN)
    handed_on = (part == _FIRST_BURN) * np.eye(size)

    def one_cycle(root: Array, own: tuple[Any, ...]) -> tuple[Array, tuple[Array, ...]]:
        variations, observations, end, impulses = own
        geometry = replaced(tracked.geometry, variations=variations, observations=observations)
        known = jnp.zeros((size, size)).at[np.ix_(estimated, estimated)].set(root)
        times = jnp.append(jnp.full(_FIRST_BURN, end), impulses[:burns]).repeat(size)
        cutoffs = jnp.array([-NEVER, end - lead, *[NEVER] * (1 + burns)]).repeat(size)
        probes = Probes(jnp.tile(jnp.eye(size), (parts, 1)), times, cutoffs, NEVER + 0 * times)
        response = respond(Filter(geometry, navigation, errors.acceleration, known, impulses, roots), probes)

        noise = response.of_tracking.sum(axis=0) + response.of_acceleration
        by_start = response.by_start.reshape(parts, size, size)
        by_impulses = is_error * response.by_burns.reshape(-1, parts, size, 3)
        by_parts = [is_error * by_start, handed_on, (part == _DRIFT) * is_markov * by_start]
        by_story = jnp.pad(jnp.concatenate(by_parts, axis=2), ((0, 0), (0, 0), (0, burns * size)))
        columns = jnp.hstack([by_start[_AT_END] @ known, *(by_impulses[:, _AT_END] @ roots)])
        covariance = (columns @ columns.T + noise[:size, :size])[np.ix_(estimated, estimated)]
        return cholesky(covariance), (by_story, by_impulses, cholesky(noise).reshape(parts, size, -1))

    each = tracked.variations, tracked.observations, tracked.ends, tracked.impulses
    _, (by_story, by_impulses, by_normals) = jax.lax.scan(
        one_cycle, prior[np.ix_(estimated, estimated)], each
    )
    has_start = navigation is not None and navigation.initial is not None
    return Recursion(
        by_story, by_impulses, by_normals, prior, tracked.states, unknowns, navigation is not None, has_start
    )


def _turn(nominal: State | None, x: Float[Array, "6 samples"]) -> Float[Array, "3 3 samples"]:
    """From the axes of a `nominal` state to those of each sample; none if they follow one reference."""
    if nominal is None:
        return xp.eye(3)[..., None]
    return matmul(transposed(rtn_axes(x)), rtn_axes(nominal[:, None]))


def _turned(turn: Array, state: Array) -> Array:
    return xp.concatenate([apply(turn, state[:3]), apply(turn, state[3:6])])


class _Tracked(Navigator):
    """The truth less a `part` of its story. `turn` takes vectors of the nominal flight to each sample's."""

    turn: Float[Array, "3 3 samples"]
    part: int = eqx.field(static=True)
    unknowns: Unknowns = eqx.field(static=True)

    def estimate(self, truth: FlightState, draws: Draws) -> FlightState:
        assert truth.story is not None
        error, real = truth.story[self.part], truth.deviations
        of_force = error[self.unknowns.of_part("parameters")]
        estimated = None if real is None else Deviations(real.values - of_force, real.where)
        return truth._replace(x=truth.x - _turned(self.turn, error), deviations=estimated, story=None)


class _Unseen(Executor):
    """An `engine` whose error the filter has yet to find, and which has these `effects` on the story."""

    engine: Executor
    turn: Float[Array, "3 3 samples"]
    effects: Float[Array, "parts unknowns 3"]

    def execute(self, truth: FlightState, order: Order, draws: Draws, flights: Flights) -> Executed:
        done = self.engine.execute(truth, order, draws, flights)
        # Navigation knows of a burn that was not made.
        error = xp.where(done.dv.any(axis=0), done.dv - order.command.dv, 0.0)
        story = truth.story + self.effects @ apply(transposed(self.turn), error)
        return done._replace(truth=done.truth._replace(story=story))


class _Drift(Idle):
    """At the end of a cycle, the truth is displaced by what its random accelerations have done."""

    nominal: State | None
    time: Scalar
    surface: Surface

    def execute(self, truth: FlightState, order: Order, draws: Draws, flights: Flights) -> Executed:
        assert truth.story is not None
        drifted = truth._replace(x=truth.x + self._at_samples(truth.story[_DRIFT, :6], truth))
        return super().execute(drifted, order, draws, flights)

    def _at_samples(self, drift: Array, truth: FlightState) -> Array:
        """Most of a `drift` is a lead along the nominal flight, and that becomes one along each sample's."""
        if self.nominal is None:
            return drift
        nominal = self.nominal[:, None]
        lead = inner(drift[:3], nominal[3:]) / inner(nominal[3:], nominal[3:])
        rest = drift - lead * self.surface.rates(self.time[None], nominal)
        return lead * self.surface.rates(truth.time, truth.x) + _turned(_turn(self.nominal, truth.x), rest)
