"""Linear covariance through a sequence of corrections."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from gltgjax.core.arrays import replaced
from gltgjax.core.backend import Array, xp
from gltgjax.core.covariance import cholesky
from gltgjax.core.display import displayed
from gltgjax.core.drivers import host_or_jit
from gltgjax.core.linalg import length
from gltgjax.core.vectors import Scalar
from gltgjax.dispersion import statistics
from gltgjax.dispersion.delivery import b_plane
from gltgjax.dispersion.draws import Draws, EngineDraws, as_seed, draw
from gltgjax.dispersion.errors import Errors, Gates
from gltgjax.dispersion.flights import Flights, OnModel
from gltgjax.dispersion.gaussian import gaussian, gaussian_start
from gltgjax.dispersion.linear_table import LinearTable
from gltgjax.dispersion.navigation import Stated
from gltgjax.dispersion.pilots import pilot_draws, widened
from gltgjax.dispersion.setup import Setup
from gltgjax.dispersion.simulate import ClosedLoop, FlightState, Navigator, Step, Vectors, simulate
from gltgjax.dispersion.table import goals_of_targets
from gltgjax.dispersion.timeline import TimelineNode
from gltgjax.goals.constraints import Constraints
from gltgjax.trajectory.flight import Trajectory, fly
from gltgjax.twobody.osculating import impact_parameter, speed_at_infinity

_SQUARE_DRAWS, _SOLVED_DRAWS = 10_000, 2000  # through the loop; it is slower with controls to spare
_PILOT_LEVEL = 0.9  # of pilots that are drawn 1.5 times as wide, which is about the samples' 99th percentile
_AGREEMENT, _NEGLIGIBLE = 0.15, 1e-6  # of the delta-v beyond the plan's; km/s

SIGMA_POINT = np.sqrt(3.0)
"""The sigmas from the mean to each sigma point, which match a Gaussian's fourth moment."""


def _spreads(linear: "Linear") -> list[tuple[str, Any, str]]:
    """Rows for the display: the sizes of the deviations, which the matrices do not show at a glance."""
    states = np.asarray(linear.states)
    rows = [
        ("rms deviation of each burn", np.linalg.norm(np.asarray(linear.dv), axis=(1, 2)), "km/s"),
        ("rms position at each target", np.linalg.norm(states[:, :3], axis=(1, 2)), "km"),
        ("rms velocity at each target", np.linalg.norm(states[:, 3:], axis=(1, 2)), "km/s"),
    ]
    if linear.b_plane is not None:
        sigmas = np.linalg.norm(np.asarray(linear.b_plane)[-1], axis=1)
        rows.append(("sigma of B·T, B·R and time", sigmas, "km, km, s"))
    return rows


@displayed({"impact_probability": ""}, more=_spreads, rank=("dv", 3))
class Linear(eqx.Module):
    """The result of `Campaign.linear`: first-order deviations from the plan, in km, km/s and s.

    Each is a matrix `d` with a column for each unit of error, whose covariance is `d @ d.T`.

    Attributes:
        departures: Of the state at the start and just after each burn.
        dv: Of each burn as executed.
        b_plane: Of B·T, B·R and the time of periapsis, were no correction made (row 0) and after each
            burn. It is NaN unless the next target is a flyby or a hyperbolic entry, and None if none is.
        aims, impact_radii: For each of those rows, the plan's own B-plane and the radius of the impact disc.
        aim, impact_radius: The last of each.
        states: Of the state about each target's body there; for an arrival, at the plan's time.
        arrivals: Of each target's B-plane; NaN unless it has one.
        sources: The columns that belong to "start", "knowledge", "execution" and "parameters", as slices;
            and with a vehicle to "engines", which are its mass and each burn's thrust, Isp and timing. The
            noise of tracking, the errors of its stations and any random accelerations are "navigation".
        masses: Of the mass at the start and after each burn (kg); None without a vehicle.
        of_story: How many of the last columns are those of "navigation".
    """

    departures: Float[Array, "burns+1 6 columns"]
    dv: Float[Array, "burns 3 columns"]
    b_plane: Float[Array, "burns+1 3 columns"] | None
    aims: Float[Array, "burns+1 3"] | None
    impact_radii: Float[Array, " burns+1"] | None
    states: Float[Array, "targets 6 columns"]
    arrivals: Float[Array, "targets 3 columns"]
    masses: Float[Array, "burns+1 columns"] | None = None
    of_story: int = eqx.field(static=True, default=0)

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
        story = -self.of_story or None
        engines = story if self.masses is None else -1 - 3 * burns - self.of_story
        found = {
            "start": slice(0, 6),
            "knowledge": slice(6, 6 + 6 * burns),
            "execution": slice(6 + 6 * burns, 6 + 9 * burns),
            "parameters": slice(6 + 9 * burns, engines),
        }
        found |= {} if self.masses is None else {"engines": slice(engines, story)}
        return found | ({"navigation": slice(story, None)} if story else {})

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
    plain = setup.with_full_tanks().linear_table()
    table, burns = _GaussianTable(plain.exact, plain.model), len(plain.phases)
    flights = OnModel(table.linear)
    start, steps = simulate(table.loop(), _sigma_points(burns, *table.inputs.streams[1:]), flights)

    made = [(steps[node], table.places[node].resumes) for node in table.timeline.burns]
    departures = [start.x, *(_at_plans_time(table, step, True, stop) for step, stop in made)]
    planes = [_b_plane(table, table.aimed_at(0), start, 0)]
    for burn in range(burns):
        stop = table.places[table.timeline.targets[table.aimed_at(burn)].node].stop
        truth = table.lookahead(burn, stop).flown(made[burn][0], flights)
        deviation, aim, radius = _b_plane(table, table.aimed_at(burn), truth, stop)
        if table.problem.is_biased(burn):
            aim = xp.append(table.problem.aim_points()[burn], aim[2])
        planes.append((deviation, aim, radius))
    flybys: Any = map(xp.stack, zip(*planes, strict=True))
    b_planes, aims, radii = flybys if table.timeline.has_b_plane else [None] * 3

    states, arrivals = [], []
    for number, place in enumerate(table.timeline.targets):
        step, stop = steps[place.node], table.places[place.node].stop
        states.append(_at_plans_time(table, step, place.after, table.places[place.node].stop_of(place.after)))
        arrivals.append(_b_plane(table, number, step.before, stop)[0])
    first, burned, ends = (_columns(xp.stack(rows)) for rows in (departures, [s.dv for s, _ in made], states))
    masses = [state.tanks.mass for state in (start, *(step.after for step, _ in made)) if state.tanks]
    of_masses = _columns(xp.stack(masses)) if masses else None
    linear = Linear(
        first, burned, b_planes, aims, radii, ends, xp.stack(arrivals), of_masses, table.inputs.streams[3]
    )
    return jax.tree.map(lambda leaf: xp.where(setup.plan.ok, leaf, xp.nan), linear)


@host_or_jit
def linear_burn_sizes(setup: Setup, pilot_totals: Array) -> tuple[np.ndarray, np.ndarray | None, bool]:
    """Draws on the linear model: of each burn's size, and of a vehicle's propellant. Also whether it holds.

    Each draw is flown through the loop, as the sizes are far from Gaussian where an error is in proportion to
    a random burn. The model holds if it agrees with the pilots' true flights on their upper tail.
    """
    table, plan = setup.with_full_tanks().linear_table(), setup.plan
    loop, streams = table.loop(), table.inputs.streams

    def sizes_of(loop: ClosedLoop, draws: Draws) -> tuple[np.ndarray, np.ndarray | None]:
        steps = simulate(loop, draws, Flights(table.linear))[1]
        made = [np.where(steps[node].before.ok, steps[node].dv, np.nan) for node in table.timeline.burns]
        sizes, tanks = length(np.stack(made), 1), steps[-1].after.tanks
        return sizes, tanks.burnt + 0 * sizes.sum(axis=0) if tanks else None

    is_fully_determined = all(tuning.freedom.fully_determined for tuning in setup.inputs.tunings)
    numbers = np.arange(_SQUARE_DRAWS if is_fully_determined else _SOLVED_DRAWS)
    sizes, burnt = sizes_of(loop, draw(as_seed(0), numbers, *streams))
    both = (
        np.stack([sizes_of(widened(loop), pilot_draws(*streams))[0].sum(axis=0), pilot_totals])
        - plan.dv_total
    )
    both = both[:, np.isfinite(both).all(axis=0)]
    if both.shape[1] < len(pilot_totals) / 2:
        return sizes, burnt, False
    modelled, true = np.quantile(both, _PILOT_LEVEL, axis=1)
    return sizes, burnt, bool(abs(modelled - true) <= _AGREEMENT * abs(true) + _NEGLIGIBLE)


def _sigma_points(burns: int, parameters: int, engines: int, story: int) -> Draws:
    """Draws of plus and minus `SIGMA_POINT` for each error in turn, in the order of a `Linear`'s columns."""
    sizes = [6, 6 * burns, 3 * burns, parameters, bool(engines), 3 * engines, story]
    units = np.eye(sum(sizes))
    points = xp.asarray(SIGMA_POINT * np.hstack([units, -units]))
    start, knowledge, execution, varied, mass, performance, told = xp.split(points, np.cumsum(sizes)[:-1])
    of_burns = knowledge.reshape(burns, 6, -1), execution.reshape(burns, 3, -1)
    draws = Draws(xp.arange(2 * len(units)), start, varied, *of_burns, None, told if story else None)
    if not engines:
        return draws
    return draws._replace(
        engines=EngineDraws(mass[0], performance.reshape(engines, 3, -1), as_seed(0), xp.zeros(1))
    )


class _GaussianTable(LinearTable):
    """The table for sigma points, in which every error stands as a Gaussian of the same covariance."""

    @property
    def errors(self) -> Errors:
        errors = self.inputs.errors
        return replaced(errors, start=gaussian_start(errors, self.problem.x0), initial_states=None)

    def navigator(self, place: TimelineNode) -> Navigator:
        navigator = super().navigator(place)
        if not (isinstance(navigator, Stated) and navigator.knowledge):
            return navigator
        return Stated(gaussian(navigator.knowledge, self.linear.arriving[place.stop]), navigator.burn)

    def gates(self, burn: int) -> Gates | None:
        gates = super().gates(burn)
        # The last execution errors have not yet moved their sigma points from the plan.
        return gates and _GaussianGates(gates, 5 + 9 * len(self.phases))

    def goals_of_solve(self, burn: int) -> Constraints:
        """A burn that the curvature of its goals steers keeps the exact ones.

        That is for central differences only. A linear state leaves the orbit at second order, which the
        exact goals would see in a single draw.
        """
        goals = super().goals_of_solve(burn)
        if not self.inputs.tunings[burn].freedom.curved:
            return goals
        return goals_of_targets(self.exact.nodes)[self.aimed_at(burn)]


class _GaussianGates(Gates):
    """An error in proportion to a random burn has the covariance that all the sigma points give it.

    One of those points is `on_plan`.
    """

    on_plan: int = eqx.field(static=True)

    def __init__(self, gates: Gates, on_plan: int) -> None:
        for name, sigma in vars(gates).items():
            setattr(self, name, sigma)
        self.on_plan = on_plan

    def fly(self, dv: Vectors, normal: Vectors) -> Vectors:
        planned, spread = dv[:, self.on_plan], _columns(dv)
        return dv + cholesky(self.covariance(xp.outer(planned, planned) + spread @ spread.T)) @ normal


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
    if not (table.timeline.targets[number].has_b_plane and goals.expansion):
        return xp.full((3, truth.x.shape[1] // 2), xp.nan), xp.full(3, xp.nan), xp.asarray(xp.nan)
    (time, planned, _), end = goals.expansion, table.places[table.timeline.targets[number].node].stop
    x, when = truth.x, truth.time
    if stop < end:
        coast = Trajectory.coast(x, when, time, (stop, end), truth.deviations)
        x, when = fly(coast, table.linear).states[0], time
    plane = b_plane(goals, when, x - table.linear.body(goals.body, when, end)[:6]).values
    radius = impact_parameter(target.mu, target.radius, speed_at_infinity(planned[:, 0], target.mu))
    return _columns(plane), b_plane(goals, time, planned).values[:, 0], radius
