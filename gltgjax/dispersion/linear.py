"""Linear covariance through a sequence of corrections."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from gltgjax.core.arrays import replaced
from gltgjax.core.backend import Array, xp
from gltgjax.core.covariance import cholesky
from gltgjax.core.drivers import host_or_jit
from gltgjax.core.linalg import length
from gltgjax.core.vectors import Scalar
from gltgjax.dispersion import statistics
from gltgjax.dispersion.delivery import b_plane
from gltgjax.dispersion.draws import Draws, as_seed, draw, normals
from gltgjax.dispersion.engines import Impulse
from gltgjax.dispersion.errors import Distribution, Errors, Gates, Spread
from gltgjax.dispersion.flights import Flights, OnModel
from gltgjax.dispersion.linear_table import LinearTable
from gltgjax.dispersion.navigation import Stated
from gltgjax.dispersion.pilots import pilot_draws, widened
from gltgjax.dispersion.running import streams_of
from gltgjax.dispersion.setup import Setup
from gltgjax.dispersion.simulate import ClosedLoop, Executor, FlightState, Navigator, Step, Vectors, simulate
from gltgjax.dispersion.table import goals_of_targets
from gltgjax.dispersion.timeline import Place
from gltgjax.targeting.constraints import Constraints
from gltgjax.trajectory.flight import Trajectory, fly
from gltgjax.twobody.osculating import impact_parameter, speed_at_infinity

_GAUSSIAN_DRAWS, _SOLVED_DRAWS = 20_000, 2000
_PILOT_LEVEL = 0.9  # of pilots that are drawn 1.5 times as wide, which is about the samples' 99th percentile
_AGREEMENT, _NEGLIGIBLE = 0.15, 1e-6  # of the delta-v beyond the plan's; km/s

SIGMA_POINT = np.sqrt(3.0)
"""The sigmas from the mean to each sigma point, which match a Gaussian's fourth moment."""


class Linear(eqx.Module):
    """The result of `Campaign.linear`: first-order deviations from the plan, in km, km/s and s.

    Each is a matrix `d` with a column for each unit of error, whose covariance is `d @ d.T`.

    Attributes:
        departures: Of the state at the start and just after each burn.
        dv: Of each burn as executed.
        b_plane: Of B·T, B·R and the time of periapsis, were no correction made (row 0) and after each
            burn. It is NaN unless the next target is a flyby, and None if none is.
        aims, impact_radii: For each of those rows, the plan's own B-plane and the radius of the impact disc.
        aim, impact_radius: The last of each.
        states: Of the state about each target's body there; for an arrival, at the plan's time.
        arrivals: Of each target's B-plane; NaN unless it is a flyby.
        sources: The columns that belong to "start", "knowledge", "execution" and "parameters", as slices.
    """

    departures: Float[Array, "burns+1 6 columns"]
    dv: Float[Array, "burns 3 columns"]
    b_plane: Float[Array, "burns+1 3 columns"] | None
    aims: Float[Array, "burns+1 3"] | None
    impact_radii: Float[Array, " burns+1"] | None
    states: Float[Array, "targets 6 columns"]
    arrivals: Float[Array, "targets 3 columns"]

    @property
    def aim(self) -> Float[Array, "3"] | None:
        """The last of `aims`."""
        return None if self.aims is None else self.aims[..., -1, :]

    @property
    def impact_radius(self) -> Scalar | None:
        """The last of `impact_radii`."""
        return None if self.impact_radii is None else self.impact_radii[..., -1]

    @property
    def sources(self) -> dict[str, slice]:
        burns = len(self.dv)
        return {
            "start": slice(0, 6),
            "knowledge": slice(6, 6 + 6 * burns),
            "execution": slice(6 + 6 * burns, 6 + 9 * burns),
            "parameters": slice(6 + 9 * burns, None),
        }

    def ellipse(self, burn: int = -1) -> tuple[Scalar, Scalar, Scalar]:
        """The delivery ellipse after a `burn`, as in `Samples.ellipse`."""
        return statistics.ellipse(self._covariance(burn))

    def impact_probability(self, burn: int = -1) -> Scalar:
        """The probability of impact after a `burn`, as in `Samples.impact_probability`."""
        covariance = self._covariance(burn)
        assert self.aims is not None and self.impact_radii is not None
        return statistics.impact_probability(self.aims[1:][burn, :2], covariance, self.impact_radii[1:][burn])

    def _covariance(self, burn: int) -> Float[Array, "2 2"]:
        if self.b_plane is None:
            raise ValueError("the target is not a flyby, so there is no B-plane")
        deviation = self.b_plane[1:][burn, :2]
        return deviation @ deviation.T


@host_or_jit
def linear_covariance(setup: Setup) -> Linear:
    """Carry each unit of error through the closed loop, on the linear model.

    Each burn solves the least-delta-v problem on that model, which is not linear in the errors where
    several burns share the work. So the columns are divided differences between sigma points (Nørgaard,
    Poulsen and Ravn, "New developments in state estimation for nonlinear systems").
    """
    plain = setup.linear_table()
    table, burns = _GaussianTable(plain.exact, plain.model), len(plain.phases)
    count = 6 + 9 * burns + len(table.errors.sigmas)
    points = xp.asarray(SIGMA_POINT * np.hstack([np.eye(count), -np.eye(count)]))
    of_start, knowledge, execution, parameters = xp.split(points, [6, 6 + 6 * burns, 6 + 9 * burns])
    of_burns = knowledge.reshape(burns, 6, -1), execution.reshape(burns, 3, -1)
    flights = OnModel(table.linear)
    start, steps = simulate(
        table.loop(), Draws(xp.arange(2 * count), of_start, parameters, *of_burns), flights
    )

    made = [(steps[node], table.places[node].stop) for node in table.timeline.burns]
    departures = [start.x, *(_at_plans_time(table, step, True, stop) for step, stop in made)]
    planes = [_b_plane(table, table.aimed_at(0), start, 0)]
    for burn in range(burns):
        stop = table.places[table.timeline.targets[table.aimed_at(burn)].node].stop
        truth = table.lookahead(burn, stop).flown(made[burn][0], flights)
        deviation, aim, radius = _b_plane(table, table.aimed_at(burn), truth, stop)
        if burn < table.problem.biased:
            aim = xp.append(table.problem.aim_points()[burn], aim[2])
        planes.append((deviation, aim, radius))
    flybys: Any = map(xp.stack, zip(*planes, strict=True))
    b_planes, aims, radii = flybys if any(each.is_flyby for each in table.problem.targets) else [None] * 3

    states, arrivals = [], []
    for number, place in enumerate(table.timeline.targets):
        step, stop = steps[place.node], table.places[place.node].stop
        states.append(_at_plans_time(table, step, place.after, stop))
        arrivals.append(_b_plane(table, number, step.before, stop)[0])
    first, burned, ends = (_columns(xp.stack(each)) for each in (departures, [s.dv for s, _ in made], states))
    linear = Linear(first, burned, b_planes, aims, radii, ends, xp.stack(arrivals))
    return jax.tree.map(lambda leaf: xp.where(setup.plan.ok, leaf, xp.nan), linear)


@host_or_jit
def linear_burn_sizes(setup: Setup, linear: Linear, pilot_totals: Array) -> tuple[np.ndarray, bool]:
    """Draws of each burn's size on the linear model, and whether that model holds for their total.

    A burn that is solved alone is Gaussian. Where burns share the work, each draw solves for the least
    delta-v. The model holds if it agrees with the true flights of the pilot samples on their upper tail.
    """
    table, plan = setup.linear_table(), setup.plan
    loop, streams = table.loop(), streams_of(table.errors, len(table.phases))

    def sizes_of(loop: ClosedLoop, draws: Draws) -> np.ndarray:
        steps = simulate(loop, draws, Flights(table.linear))[1]
        made = [np.where(steps[node].before.ok, steps[node].dv, np.nan) for node in table.timeline.burns]
        return length(np.stack(made), 1)

    if all(tuning.freedom.square for tuning in setup.mission.tunings):
        (draws,) = normals(as_seed(0), [(0, linear.dv.shape[-1])], np.arange(_GAUSSIAN_DRAWS))
        sizes = length(plan.dv[..., None] + linear.dv @ draws, 1)
    else:
        sizes = sizes_of(loop, draw(as_seed(0), np.arange(_SOLVED_DRAWS), *streams))
    both = (
        np.stack([sizes_of(widened(loop), pilot_draws(*streams)).sum(axis=0), pilot_totals]) - plan.dv_total
    )
    both = both[:, np.isfinite(both).all(axis=0)]
    if both.shape[1] < len(pilot_totals) / 2:
        return sizes, False
    modelled, true = np.quantile(both, _PILOT_LEVEL, axis=1)
    return sizes, bool(abs(modelled - true) <= _AGREEMENT * abs(true) + _NEGLIGIBLE)


class _GaussianTable(LinearTable):
    """The table for sigma points, in which every error stands as a Gaussian of the same covariance."""

    @property
    def errors(self) -> Errors:
        errors, x0 = self.mission.errors, self.problem.x0
        if errors.initial_states is None:
            return replaced(errors, start=_gaussian(errors.start, x0))
        return replaced(errors, start=_spread_of((errors.initial_states - x0).T), initial_states=None)

    def navigator(self, place: Place) -> Navigator:
        navigator = super().navigator(place)
        if not (isinstance(navigator, Stated) and navigator.knowledge):
            return navigator
        return Stated(_gaussian(navigator.knowledge, self.linear.arriving[place.stop]), navigator.burn)

    def engine(self, place: Place) -> Executor:
        engine = super().engine(place)
        return _GaussianImpulse(engine.gates, engine.burn) if isinstance(engine, Impulse) else engine

    def goals_of_solve(self, burn: int) -> Constraints:
        """A burn that the curvature of its goals steers keeps the exact ones.

        That is for central differences only. A linear state leaves the orbit at second order, which the
        exact goals would see in a single draw.
        """
        goals = super().goals_of_solve(burn)
        if not self.mission.tunings[burn].freedom.curved:
            return goals
        return goals_of_targets(self.exact.nodes)[self.aimed_at(burn)]


class _GaussianImpulse(Impulse):
    """An error in proportion to a random burn has the covariance that all the sigma points give it."""

    def with_errors(self, gates: Gates, commanded: Vectors, draws: Draws) -> Vectors:
        # The last execution errors have not yet moved their sigma points from the plan.
        planned, spread = commanded[:, 5 + 9 * len(draws.execution)], _columns(commanded)
        root = cholesky(gates.covariance(xp.outer(planned, planned) + spread @ spread.T))
        return commanded + root @ draws.execution[self.burn]


def _gaussian(distribution: Distribution, x: Array) -> Distribution:
    """The Gaussian with the second moments that a distribution has at the state `x`."""
    if isinstance(distribution, Spread):
        return distribution
    (draws,) = normals(as_seed(0), [(0, 6)], xp.arange(_GAUSSIAN_DRAWS))
    return _spread_of(distribution.error(x[:, None], draws))


def _spread_of(errors: Float[Array, "6 samples"]) -> Spread:
    """That of the samples which are finite. The others fail in a Monte Carlo, and are in no sigma there."""
    finite = xp.isfinite(errors).all(axis=0)
    errors = xp.where(finite, errors, 0.0)
    return replaced(Spread(np.zeros(6)), root=cholesky(errors @ errors.T / finite.sum()), in_rtn=np.False_)


def _columns(values: Array) -> Array:
    """The divided differences between opposite sigma points."""
    ahead, behind = xp.split(values, 2, axis=-1)
    return (ahead - behind) / (2 * SIGMA_POINT)


def _at_plans_time(table: LinearTable, step: Step, after: bool, stop: int) -> Array:
    """The state just before a node or just `after` it, coasted to the plan's time at its `stop`."""
    truth = step.after if after else step.before
    return truth.x - table.linear.nominal_rates[after][stop] * (truth.time - table.times[stop])


def _b_plane(table: LinearTable, number: int, truth: FlightState, stop: int) -> tuple[Array, Array, Array]:
    """At a target, of states that coast from a `stop`: the columns; the plan's B-plane; the impact radius."""
    target, goals = table.problem.targets[number], goals_of_targets(table.nodes)[number]
    if not (target.is_flyby and goals.expansion):
        return xp.full((3, truth.x.shape[1] // 2), xp.nan), xp.full(3, xp.nan), xp.asarray(xp.nan)
    (time, planned, _), end = goals.expansion, table.places[table.timeline.targets[number].node].stop
    x, when = truth.x, truth.time
    if stop < end:
        coast = Trajectory.coast(x, when, time, (stop, end), truth.deviations)
        x, when = fly(coast, table.linear).states[0], time
    plane = b_plane(goals, when, x - table.linear.body(goals.body, when, end)[:6]).values
    radius = impact_parameter(target.mu, target.radius, speed_at_infinity(planned[:, 0], target.mu))
    return _columns(plane), b_plane(goals, time, planned).values[:, 0], radius
