"""Scaled coordinates about some controls, in which the optimiser's first Hessian, the identity, is fair."""

import numpy as np

from gltgjax.core.linalg import length
from gltgjax.targeting.step import triads
from gltgjax.thrust.rows import FlownControls, Slopes
from gltgjax.thrust.transcription import Transcription
from gltgjax.trajectory.layout import BurnKind, Burns

NEGLIGIBLE = 1e-100
"""The size that stands for zero, so that a segment which is off still has derivatives by its direction."""

_SMALL = 1e-4  # of the total delta-v


class Coordinates:
    """The controls that can move, as a vector that is zero at a flight and lies between `lower` and `upper`.

    A segment has one coordinate along its delta-v and two across. Where those two only turn it, no thrust
    is a plain bound. That is so for a fixed size and, if `polar`, for segments that may well vanish.
    They suit the propellant as the cost, or else the `peak` throttle.
    """

    def __init__(self, layout: Transcription, flown: FlownControls, polar: bool, peak: bool) -> None:
        self.base, bounds, owners = flown.controls, layout.bounds, layout.owners
        sizes, window = self.base.sizes, layout.kinds[owners] == BurnKind.WINDOW
        active, sized = bounds.active[owners, 0], bounds.sized[owners, 0]
        time_scales, speed = scales_of(layout, flown)
        spans = (bounds.upper - bounds.lower)[:, 0]
        self.total = total = sizes.sum() if sizes.sum() > 1e-12 * speed else 0.1 * speed
        # A window's own delta-v, or if it has none yet, what full thrust would give.
        counts, burn_size = layout.counts[owners], np.bincount(owners, sizes)[owners]
        most = 1e-3 * layout.limits * spans[owners] / layout.mass
        burn_size = np.where(burn_size > _SMALL * total, burn_size, np.minimum(most, total))
        usual = np.where(
            window, np.clip(most / counts, burn_size / counts, burn_size), np.maximum(sizes, _SMALL * total)
        )
        unit = burn_size[window].max() if peak else total

        self.turned = sized | layout.directed | (polar & (window | (sizes < _SMALL * total)))
        self.triads = triads(self.base.directions[..., None])[..., 0]
        across = np.sqrt(usual * unit)
        along = np.where(polar & window, np.sqrt(burn_size * unit), across)
        across = np.where(self.turned, across / usual, across)
        ends = flown.trajectory.times[:, 0]
        durations = ends[layout.arcs.departures + 1] - ends[layout.arcs.ignitions]
        of_leads = time_scales[:-1] / np.maximum(durations, 1e-3 * time_scales[:-1])
        # An event holds its node by a row, and moves with the whole flight to there.
        flights = np.diff(self.base.times, prepend=layout.problem.start)
        of_times = np.maximum(time_scales, 0.1 * flights * np.append(layout.nodes.pinned, True))
        self.units = np.concatenate([of_times, of_leads, np.stack([along, across, across], 1).ravel()])

        timed = (spans > 0) & np.append(
            layout.ordered & (layout.kinds != BurnKind.WINDOW), not layout.at_burn
        )
        steered = active & ~layout.directed
        of_segments = np.stack([active & ~sized, steered, steered], axis=1)
        nodes = np.concatenate([np.arange(len(timed)), np.arange(len(timed) - 1), owners.repeat(3)])
        self.free = np.concatenate(
            [timed, timed[:-1] & (layout.kinds == BurnKind.FINITE), of_segments.ravel()]
        )
        self.free &= nodes >= layout.held
        along_windows = np.column_stack([window, np.zeros((len(sizes), 2), bool)]).ravel()
        self.throttles = np.pad(along_windows, (len(self.free) - len(along_windows), 0))[self.free]
        least = np.full((len(sizes), 3), -np.inf)
        least[self.turned, 0] = NEGLIGIBLE - sizes[self.turned]
        times, leads = self.base[:2]
        lower = np.concatenate([bounds.lower[:, 0] - times, -leads, least.ravel()])
        upper = np.concatenate([bounds.upper[:, 0] - times, 1 - leads, np.full(least.size, np.inf)])
        self.lower, self.upper = ((bound / self.units)[self.free] for bound in (lower, upper))

    def controls(self, z: np.ndarray) -> Burns:
        times, leads, change, vectors = self._parts(z)
        lengths = length(vectors, 1)
        sizes = np.where(self.turned, self.base.sizes + change[:, 0], lengths)
        directions = np.where(lengths[:, None] > 0, vectors / lengths[:, None], self.base.directions)
        return Burns(
            self.base.times + times, self.base.leads + leads, np.maximum(sizes, NEGLIGIBLE), directions
        )

    def jacobian(self, z: np.ndarray, slopes: Slopes) -> np.ndarray:
        """The derivative of the rows by the coordinates."""
        (sizes, directions), vectors = self.controls(z)[2:], self._parts(z)[3]
        across = np.eye(3) - directions[:, :, None] * directions[:, None]
        turning = (sizes / length(vectors, 1))[:, None, None] * across @ self.triads
        turning[..., 0] = directions
        blocks = np.where(self.turned[:, None, None], turning, self.triads)
        by_segments = np.einsum("rsi,sij->rsj", slopes.dv, blocks).reshape(len(slopes.dv), -1)
        return (np.hstack([slopes.times, slopes.leads, by_segments]) * self.units)[:, self.free]

    def _parts(self, z: np.ndarray) -> tuple[np.ndarray, ...]:
        """The changes of the times, the leads and the segments, and a vector along each segment."""
        change = np.zeros(len(self.free))
        change[self.free] = z
        times, leads, rest = np.split(change * self.units, np.cumsum([len(array) for array in self.base[:2]]))
        by_segment = rest.reshape(-1, 3)
        local = np.column_stack(
            [np.where(self.turned, 1.0, self.base.sizes + by_segment[:, 0]), by_segment[:, 1:]]
        )
        return times, leads, by_segment, np.einsum("sij,sj->si", self.triads, local)


def scales_of(layout: Transcription, flown: FlownControls) -> tuple[np.ndarray, float]:
    """The time in which the motion changes much at each node and at the end, and the greatest speed there."""
    states = flown.arcs.states[layout.arcs.arrivals, :, 0]
    for waypoint, reading in zip(layout.nodes.constrained, flown.readings, strict=True):
        if not waypoint.after:
            states[waypoint.node] = reading.state[:, 0]
    r, v = length(states[:, :3], 1), length(states[:, 3:], 1)
    return r / np.maximum(v, 1e-9 * v.max()), v.max()
