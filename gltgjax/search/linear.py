"""Guesses from a linear model of the goals about one flight, on the host.

At given times the least total delta-v of that model is a convex problem. Iteratively reweighted least squares
solves it for hundreds of sets of times at once: each burn is scaled by its primer vector until that is of
length one, or the burn has vanished (Neustadt, "Optimization, a moment problem, and nonlinear programming").
The times are searched by mutating the best sets. A miss is allowed at a price, so that every set has a cost.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from gltgjax.core.backend import Array
from gltgjax.core.linalg import length
from gltgjax.core.status import Status
from gltgjax.goals.constraints import Ending
from gltgjax.search.no_burn import is_a_guide
from gltgjax.search.probes import FlightProbes
from gltgjax.search.ranking import CORRECTION, Offer, Search
from gltgjax.targeting.controls import join, sizes_of, split
from gltgjax.targeting.nodes import Waypoint
from gltgjax.targeting.shooting import Point

_SETS, _PARENTS, _ROUNDS = 512, 32, 5  # of times
_REWEIGHTINGS = 30
_PRICE = 20.0  # of a miss of a row's natural size, in orbital speeds
_MOST = 4  # guesses
_ALIKE = 4.0  # probes, within which two times count as one
_NEGLIGIBLE = 0.02  # of the total; such a burn's time does not matter
_WORTH_MOVING = 1e-3  # the share of the burns in windows that other times must promise to save


def about_no_burn(search: Search) -> list[Offer]:
    """The best burns by the model about the uncorrected flight, if they are small enough for it to hold."""
    if not is_a_guide(search) or search.uncorrected.status[0] != Status.OK:
        return []
    offers = _Model(search, search.uncorrected).cheapest()
    return [offer for offer in offers if offer.promise < CORRECTION * search.uncorrected.speed[0]]


def about_the_plan(search: Search) -> list[Offer]:
    """Other times for the small burns in windows, where the model about the best plan promises less."""
    if (plan := search.plan) is None:
        return []
    movable = sizes_of(plan.controls)[search.shooting.nodes.windowed(search.start.bounds)]
    if not len(movable) or movable.sum() > CORRECTION * plan.speed[0] or not plan.total[0]:
        return []
    model = _Model(search, plan)
    present = min(plan.total[0], model.solved(model.present[:, None]).costs[0])
    return [offer for offer in model.cheapest() if offer.promise < present - _WORTH_MOVING * movable.sum()]


class _Waypoint(NamedTuple):
    """One waypoint of the model, with a first axis for the probes. All rows are in their natural sizes.

    Attributes:
        levers: The change of its state on the flight, for each component of an impulse at a probe.
        gaps, jacobian: If it is at the `timed_by` node's probe: the gap without any burns, and its derivative
            by that state. Otherwise they have one entry.
    """

    node: int
    timed_by: int | None
    levers: Float[Array, "probes 6 3"]
    gaps: Float[Array, "probes rows"]
    jacobian: Float[Array, "probes rows 6"]


class _Solved(NamedTuple):
    """For each set of `places`, which count probes and may lie between two: the burns and their `costs`."""

    places: Float[Array, "nodes sets"]
    dv: Float[Array, "sets nodes 3"]
    costs: Float[Array, " sets"]


class _Model:
    """The rows as linear functions of the burns, at any times, about the flight of a `point`."""

    def __init__(self, search: Search, point: Point) -> None:
        self.point, self.bounds, nodes = point, search.start.bounds, search.shooting.nodes
        self.windowed = nodes.windowed(self.bounds)
        windows = np.hstack([self.bounds.lower[:-1], self.bounds.upper[:-1]])
        if nodes.goals.ending != Ending.BURN:
            windows = np.minimum(windows, split(point.controls)[0][-1])
        self.probes = probes = FlightProbes.along(
            search.shooting, search.start, point, windows[self.windowed]
        )
        self.present = probes.before[:-1].astype(float)
        ranges = np.interp(windows, probes.times, np.arange(len(probes.times)))
        self.ranges = np.where(self.windowed[:, None], ranges, self.present[:, None])
        self.bases = [self._basis(node) for node in range(len(nodes.active))]
        self.rows = [self._rows(waypoint) for waypoint in nodes.constrained]

        # The times of events and of a free arrival take up whatever part of the miss they can.
        free = (
            np.append(~self.windowed, True)
            & (self.bounds.pinned & (self.bounds.upper > self.bounds.lower))[:, 0]
        )
        units = search.shooting.row_units(self.bounds) / nodes.column("scales")
        rates = (units * point.jacobian[:, : len(free), 0] * self._binding()[:, None])[:, free]
        self.projection = (np.eye(len(rates)) - rates @ np.linalg.pinv(rates)) * self._binding()

    def cheapest(self) -> list[Offer]:
        """The best sets of times that differ, as guesses."""
        found = self.solved(self.present[:, None])
        if self.windowed.any():
            random = np.random.default_rng(0)
            found = self.solved(self._anywhere(random))
            for round_ in range(_ROUNDS):
                parents = found.places[:, _distinct(found, _PARENTS)]
                found = self.solved(self._mutated(parents, random, _ALIKE / 2**round_))
        return [self._offer(found, k) for k in _distinct(found, _MOST)]

    def solved(self, places: Array) -> _Solved:
        matrices, gaps = zip(*(self._at(rows, places) for rows in self.rows), strict=True)
        matrix = self.projection @ np.concatenate(matrices, axis=1)
        wanted = -np.concatenate(gaps, axis=1) @ self.projection.T
        one_way = np.broadcast_to(self.bounds.directed[:, 0], len(places))
        dv, costs = _least_total(np.nan_to_num(matrix), wanted, one_way, _PRICE * self.point.speed[0])
        return _Solved(places, dv, np.nan_to_num(costs, nan=np.inf, posinf=np.inf))

    def _at(self, rows: _Waypoint, places: Array) -> tuple[Array, Array]:
        """For each set, the derivative of some rows by all the burns, and their gap without any."""
        at_probe = np.zeros(places.shape[1]) if rows.timed_by is None else places[rows.timed_by]
        levers = [
            _between(rows.levers, place) @ _between(basis, place) * (node <= rows.node)
            for node, (place, basis) in enumerate(zip(places, self.bases, strict=True))
        ]
        matrix = _between(rows.jacobian, at_probe) @ np.concatenate(levers, axis=-1)
        return matrix, _between(rows.gaps, at_probe)

    def _rows(self, waypoint: Waypoint) -> _Waypoint:
        probes, goals, last = self.probes, waypoint.goals, len(self.windowed) - 1
        node = min(waypoint.node - (not waypoint.after), last)
        at_burn = waypoint.after or (waypoint.node > last and goals.ending == Ending.BURN)
        timed_by = node if at_burn and self.windowed[node] else None
        here = np.array([probes.at(waypoint)])
        where = here if timed_by is None else np.arange(len(probes.times))

        transitions, rows = probes.transitions_to(int(here[0])), probes.rows(waypoint, where)
        gaps = goals.residual(rows.values, True)
        if goals.limits is not None:
            gaps = gaps - np.clip(goals.residual(probes.rows(waypoint, here).values, True), *goals.limits)
        slopes = np.moveaxis(rows.jacobian / goals.scales[:, None], -1, 0) @ np.linalg.pinv(
            transitions[where], 0
        )
        made = np.cumsum(transitions[..., 3:] @ probes.kicks[..., None], axis=0)[where]
        return _Waypoint(
            node, timed_by, transitions[..., 3:], (gaps / goals.scales).T - (slopes @ made)[..., 0], slopes
        )

    def _basis(self, node: int) -> Float[Array, "probes 3 3"]:
        """The inertial impulse for each of a node's controls. One that has a direction has only the first."""
        probes, nodes, every = self.probes, self.probes.shooting.nodes, np.arange(len(self.probes.times))
        basis = np.broadcast_to(np.eye(3), (len(every), 3, 3))
        if axes := nodes.axes and nodes.axes.each[node]:
            basis = np.moveaxis(axes.matrix(probes.about(axes.body, every)), -1, 0)
        if nodes.directions is not None and nodes.directions[node].any():
            basis = basis @ np.outer(nodes.directions[node], np.eye(3)[0])
        return basis * self.bounds.active[node]

    def _binding(self) -> Array:
        """Which rows count. A range does not if the flight is well within it."""
        if (slack := self.point.slack) is None:
            return np.ones(len(self.point.residual))
        return 1.0 * ((slack.back == 0) | (slack.forward == 0))[:, 0]

    def _anywhere(self, random: np.random.Generator) -> Array:
        """A Latin hypercube that overhangs the windows a little, as a minimum often lies at an end."""
        shares = random.permuted(np.tile(np.linspace(-0.04, 1.04, _SETS), (len(self.ranges), 1)), axis=1)
        return self._in_order(self.ranges[:, :1] + shares * np.diff(self.ranges))

    def _mutated(self, parents: Array, random: np.random.Generator, spread: float) -> Array:
        """The parents, and children that are nearby or have some times drawn afresh."""
        children = np.resize(parents.T, (_SETS, len(parents))).T
        nearby = children + spread * random.normal(size=children.shape)
        afresh = random.uniform(size=children.shape) < 0.4 / self.windowed.sum()
        return np.hstack([parents, self._in_order(np.where(afresh, self._anywhere(random), nearby))])

    def _in_order(self, places: Array) -> Array:
        places = np.clip(places, *self.ranges.T[..., None])
        places[self.windowed] = np.sort(places[self.windowed], axis=0)
        return np.clip(places, *self.ranges.T[..., None])

    def _offer(self, found: _Solved, number: int) -> Offer:
        places, dv, probes = found.places[:, number], found.dv[number, ..., None], self.probes
        times = split(self.point.controls)[0].copy()
        times[:-1, 0] = np.where(self.windowed, _between(probes.times, places), times[:-1, 0])
        states = np.where(self.windowed[:, None], np.nan, probes.states[probes.before[:-1]])
        return Offer(join(times, self.bounds.along(dv)), found.costs[number], states)


def _least_total(matrix: Array, wanted: Array, one_way: Array, price: float) -> tuple[Array, Array]:
    """The burns of least total, plus `price` times the miss, for which `matrix` gives what is `wanted`.

    The sets are on the first axis. A burn that goes `one_way` has only its first component, which is not
    negative.
    """
    count, rows, _ = matrix.shape
    sizes, miss = np.ones((count, len(one_way))), np.full(count, 1e-3)
    for _ in range(_REWEIGHTINGS):
        weights = sizes.repeat(3, axis=1)
        gram = (matrix * weights[:, None]) @ matrix.mT
        ridge = miss / price + 1e-15 * np.trace(gram, axis1=1, axis2=2) + 1e-300
        multipliers = np.linalg.solve(gram + ridge[:, None, None] * np.eye(rows), wanted[..., None])
        dv = (weights * (matrix.mT @ multipliers)[..., 0]).reshape(count, -1, 3)
        dv = np.where(one_way[:, None], np.maximum(dv, -1e-3 * dv), dv)
        sizes, miss = length(dv, 2), ridge * length(multipliers[..., 0], 1)
    left = wanted - (matrix @ dv.reshape(count, -1, 1))[..., 0]
    return dv, sizes.sum(axis=1) + price * length(left, 1)


def _distinct(found: _Solved, most: int) -> list[int]:
    """The cheapest sets, leaving out any that has its burns where a cheaper one does."""
    costs, chosen = found.costs.copy(), list[int]()
    while len(chosen) < most and np.isfinite(costs.min()):
        chosen.append(best := int(np.argmin(costs)))
        sizes = length(found.dv[best], 1)
        apart = np.abs(found.places - found.places[:, best, None])[sizes > _NEGLIGIBLE * sizes.sum()]
        costs[apart.max(axis=0, initial=0.0) < _ALIKE] = np.inf
    return chosen


def _between(table: Array, places: Array) -> Array:
    """The entries of a table at `places` that need not be whole numbers, by linear interpolation."""
    below = places.astype(int)
    above, share = np.ceil(places).astype(int), (places - below).reshape(-1, *[1] * (table.ndim - 1))
    return table[below] + share * (table[above] - table[below])
