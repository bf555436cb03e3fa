"""The points that a schedule takes along a plan, with their partials by the unknowns. On the host."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, Int

from gltgjax.core.arrays import replaced
from gltgjax.core.backend import Array
from gltgjax.core.vectors import Scalar, State, Vector
from gltgjax.navigation.measurements import Measurement
from gltgjax.navigation.passes import LinkWindow, PassPoints, count_of, tags_in, windows_of
from gltgjax.navigation.path import Path
from gltgjax.navigation.settings import Navigation
from gltgjax.navigation.stations import Station
from gltgjax.navigation.tracking import Link, Tracking
from gltgjax.navigation.unknowns import Unknowns
from gltgjax.navigation.view import Sky, View
from gltgjax.runtime.programs import each_sample

MOST_POINTS = 1_000_000

_SURVEY = 1800.0  # s, at most, between the times at which passes are looked for
_POINTS_AT_A_TIME = 1056


class Observations(NamedTuple):
    """The points of all the tracking.

    Attributes:
        tags, times: When each is received, and the time of the spacecraft's state that it tells of.
        partials: By the unknowns then, for a noise of the stated sigma. A point that has fewer components
            than some other is filled up with zeros.
        kinds, passes: The numbers of its `Tracking` and of its pass.
    """

    tags: Float[Array, " points"]
    times: Float[Array, " points"]
    partials: Float[Array, "points components unknowns"]
    kinds: Int[Array, " points"]
    passes: Int[Array, " points"]

    @classmethod
    def none(cls, unknowns: Unknowns, start: float) -> "Observations":
        """One point at the `start` of a flight, which tells nothing."""
        time, first = np.full(1, start), np.zeros(1, int)
        return cls(time, time, np.zeros((1, 1, unknowns.size)), first, first)

    @classmethod
    def joined(cls, parts: list["Observations"]) -> "Observations":
        components = max(part.partials.shape[1] for part in parts)

        def filled(part: Observations) -> Observations:
            missing = components - part.partials.shape[1]
            return part._replace(partials=np.pad(part.partials, ((0, 0), (0, missing), (0, 0))))

        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *map(filled, parts))


class Scenery(NamedTuple):
    """A `path` under a `sky`.

    Attributes:
        centers: For each leg, the row of its centre in the sky's ephemeris.
        body: 1 at the row of the body whose position is uncertain, and 0 at the others.
    """

    path: Path
    sky: Sky | None
    centers: Int[Array, " legs"]
    body: Float[Array, " bodies"]


class _Offsets(NamedTuple):
    """The errors that a point is differentiated by."""

    state: State
    body: Vector
    range_bias: Scalar
    sites: Float[Array, "stations 3"]


class _AlongPath(View):
    """The view of a `scenery`, whose spacecraft is off by a `state` at the time `since`.

    An uncertain body is off by `shift`, and the spacecraft with it.
    """

    scenery: Scenery
    state: State
    since: Scalar
    shift: Vector

    def __init__(self, scenery: Scenery, sites: Array, masks: Array) -> None:
        self.sky, self.flight, self.center, self.scenery = scenery.sky, None, 0, scenery  # type: ignore[assignment]
        self.sites, self.masks, self.range_bias = sites, masks, jnp.zeros(())
        self.state, self.since, self.shift = jnp.zeros(6), jnp.zeros(()), jnp.zeros(3)

    def about_center(self, t: ArrayLike) -> State:
        state, leg = self.scenery.path.at(t)
        moved = self.state[:3] + self.state[3:] * (t - self.since)
        shift = self.shift * (1 - self.scenery.body[self.scenery.centers[leg]])
        return state + jnp.concatenate([moved + shift, self.state[3:]])

    def spacecraft(self, t: ArrayLike) -> State:
        return self.about_center(t) + self._bodies(t)[self.scenery.centers[self.scenery.path.at(t)[1]]]

    def _bodies(self, t: ArrayLike) -> Array:
        return super()._bodies(t) + self.scenery.body[:, None] * jnp.pad(self.shift, (0, 3))


def observations_of(
    scenery: Scenery, span: tuple[float, float], navigation: Navigation, unknowns: Unknowns
) -> tuple[Observations, list[PassPoints]]:
    """The observations of a flight over a `span` of time, and the spans in which they are made.

    The observations' `passes` are still the numbers of those spans, which have not been merged.

    Raises:
        ValueError: There would be too many, or some kind of data has none.
    """
    parts, spans = list[Observations](), list[PassPoints]()
    for kind, windows in enumerate(_windows(scenery, span, navigation.tracking)):
        tracking, before = navigation.tracking[kind], len(spans)
        for number, link in enumerate(tracking.links):
            tags = [tags_in(tracking.timetable, window) for window in windows if window.link == number]
            if (points := _points(scenery, span[0], tracking, link, tags)) is None:
                continue
            in_spans = len(spans) + np.unique(points.windows, return_inverse=True)[1]
            spans += _spans(points, tracking, link, kind)
            partials = _by_unknowns(points.partials, link, navigation.stations, unknowns)
            parts.append(Observations(points.tags, points.times, partials, 0 * in_spans + kind, in_spans))
        if len(spans) == before:
            raise ValueError(
                f"tracking {kind + 1} ({tracking.name}) has no visible pass: at none of its times during the "
                "flight is the spacecraft in view; check the stations, their masks and the schedule"
            )
    return Observations.joined(parts), spans


def _windows(
    scenery: Scenery, span: tuple[float, float], tracking: tuple[Tracking, ...]
) -> list[list[LinkWindow]]:
    """The windows of each kind of tracking, from a survey of when each link is in view."""
    knots = scenery.path.starts[np.isfinite(scenery.path.starts)]
    survey = np.unique(np.concatenate([knots, np.arange(*span, _SURVEY), span]))

    @functools.cache
    def in_view(station: Station) -> np.ndarray:
        return _for_each(_is_visible, scenery, None, (station,), survey)

    def conditions(measurement: Measurement, link: Link) -> np.ndarray:
        has_own = type(measurement).visible is not Measurement.visible
        own = (
            _for_each(_is_visible, scenery, measurement, link, survey)
            if has_own
            else np.ones(len(survey), bool)
        )
        return np.stack([own, *map(in_view, link)])

    windows = [
        windows_of(source.timetable, survey, [conditions(source.measurement, link) for link in source.links])
        for source in tracking
    ]
    count = sum(count_of(source.timetable, own) for source, own in zip(tracking, windows, strict=True))
    if count > MOST_POINTS:
        raise ValueError(
            f"the schedule has about {count:,.0f} points, and at most {MOST_POINTS:,} can be taken; space "
            "them out, with a smaller sigma for each"
        )
    return windows


class _Points(NamedTuple):
    """The points that one link makes, on the last axis, with the number of each one's window."""

    tags: Array
    times: Array
    windows: Array
    partials: _Offsets


def _points(
    scenery: Scenery, start: float, tracking: Tracking, link: Link, tags: list[np.ndarray]
) -> _Points | None:
    """The points that a link makes at the `tags` of each window; None if it can make none."""
    every, first = np.unique(np.concatenate([np.zeros(0), *tags]), return_index=True)
    if not len(every):
        return None
    windows = np.repeat(np.arange(len(tags)), [len(times) for times in tags])[first]
    visible, times, partials = _for_each(_point, scenery, tracking.measurement, link, every)
    made = visible & (times >= start)
    points = jax.tree.map(lambda leaf: leaf[..., made], _Points(every, times, windows, partials))
    if not all(np.isfinite(leaf).all() for leaf in points.partials):
        raise ValueError(f"{tracking.name} has a partial that is not finite")
    return points if made.any() else None


def _spans(points: _Points, tracking: Tracking, link: Link, kind: int) -> list[PassPoints]:
    name = " and ".join(station.name for station in link) or tracking.name
    reach = min(tracking.timetable.every, _SURVEY) / 2
    _, firsts, counts = np.unique(points.windows, return_index=True, return_counts=True)
    ends = zip(
        points.tags[firsts] - reach, points.tags[firsts + counts - 1] + reach, counts.tolist(), strict=True
    )
    return [
        PassPoints(name, *first_and_last, kind, tuple(station.name for station in link))
        for first_and_last in ends
    ]


def _by_unknowns(by: _Offsets, link: Link, stations: tuple[str, ...], unknowns: Unknowns) -> Array:
    """The partials of `Observations`, by a vector that has the errors of all these `stations`."""
    partials = np.zeros((len(by.state), unknowns.size, by.state.shape[-1]))
    partials[:, :6], body = by.state, unknowns.of_part("body_position")
    partials[:, body] = by.body[:, : body.stop - body.start]
    for k, station in enumerate(link):
        number = stations.index(station.name)
        partials[:, unknowns.of_part("range_bias").start + number] = by.range_bias * (k == 0)
        partials[:, unknowns.of_part("station_position").start + 3 * number + np.arange(3)] = by.sites[:, k]
    return np.moveaxis(partials, -1, 0)


def _for_each(
    function: Any, scenery: Scenery, measurement: Measurement | None, link: Link, tags: np.ndarray
) -> Any:
    sites = np.reshape([station.position for station in link], (-1, 3))
    shared = scenery, measurement, sites, np.array([station.mask for station in link])
    return each_sample(function, shared, tags, width=_POINTS_AT_A_TIME, title="the measurements")


def _is_visible(shared: tuple[Any, ...], t: Scalar) -> Array:
    """Whether a measurement's own condition holds at `t`; or with None, whether the station sees it."""
    scenery, measurement, sites, masks = shared
    view = _AlongPath(scenery, sites, masks)
    return view.sees(0, t) if measurement is None else measurement.visible(view, t)


def _point(shared: tuple[Any, ...], t: Scalar) -> tuple[Array, Scalar, _Offsets]:
    """Whether a point can be made, the time that it tells of, and the partials of its components."""
    scenery, measurement, sites, masks = shared
    view = _AlongPath(scenery, sites, masks)
    since = measurement.sensed_at(view, t)

    def value(by: _Offsets) -> tuple[Array, Array]:
        moved = replaced(
            view, state=by.state, since=since, shift=by.body, range_bias=by.range_bias, sites=sites + by.sites
        )
        return (jnp.atleast_1d(measurement.value(moved, t)),) * 2

    none = _Offsets(jnp.zeros(6), jnp.zeros(3), jnp.zeros(()), jnp.zeros_like(sites))
    partials, values = jax.jacrev(value, has_aux=True)(none)
    scales = measurement.noise_scales(values)
    visible = jnp.stack([measurement.visible(view, t), *(view.sees(k, t) for k in range(len(sites)))]).all()
    return visible, since, jax.tree.map(lambda leaf: (leaf.T / scales).T, partials)
