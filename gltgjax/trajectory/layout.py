"""How burns become the arcs of a trajectory, by the transcription of Sims and Flanagan (AAS 99-338).

Each segment of a burn has an ideal delta-v, as an impulse has, and the rocket equation gives the masses. But
a segment is integrated at constant thrust: in a window its length is fixed and its delta-v sets the throttle,
and in a finite burn the throttle is open and its delta-v sets the length.

The flight coasts to a finite burn's time or event, and goes back from there to the ignition. So events and
targets before the burn mean what they do before an impulse. Samples are on the last axis, and the numbers
may be complex.
"""

import dataclasses
import enum
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from gltgjax.core.backend import Array, for_all, xp
from gltgjax.forces.powered import INERTIAL, Firing
from gltgjax.trajectory.axes import Axes, NodeAxes
from gltgjax.trajectory.flight import States, Trajectory


class BurnKind(enum.IntEnum):
    IMPULSE = 0
    FINITE = 1
    WINDOW = 2


class Engines(NamedTuple):
    """Each node's greatest thrust (N), its exhaust speed (km/s) and the ends of any window."""

    thrust_n: Float[Array, "nodes samples"]
    exhaust_speeds: Float[Array, "nodes samples"]
    windows: Float[Array, "nodes 2 samples"]


class Burns(NamedTuple):
    """What is done at some nodes. An impulse counts as one segment, and so does a node without a burn.

    Attributes:
        times: Of the nodes and of the end.
        leads: The share of each finite burn that comes before its node's time.
        sizes, directions: Of each segment's delta-v, in its node's axes.
    """

    times: Float[Array, "nodes+1 *samples"]
    leads: Float[Array, "nodes *samples"]
    sizes: Float[Array, "segments *samples"]
    directions: Float[Array, "segments 3 *samples"]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Layout:
    """The arcs of nodes of these `kinds`, with so many segments (`counts`) in these `axes`.

    `frames` are the axes in which any burn of the whole mission thrusts.
    """

    kinds: tuple[BurnKind, ...]
    counts: tuple[int, ...]
    axes: tuple[Axes | None, ...]
    frames: tuple[Axes, ...] = ()

    @classmethod
    def of(cls, kinds: Sequence[BurnKind], counts: Sequence[int], axes: Sequence[Axes | None]) -> "Layout":
        frames = (
            burn_axes
            for burn_axes, kind in zip(axes, kinds, strict=True)
            if burn_axes and kind != BurnKind.IMPULSE
        )
        return cls(tuple(kinds), tuple(counts), tuple(axes), tuple(dict.fromkeys(frames)))

    def picked(self, nodes: Sequence[int]) -> "Layout":
        kinds, counts, axes = (
            tuple(column[n] for n in nodes) for column in (self.kinds, self.counts, self.axes)
        )
        return Layout(kinds, counts, axes, self.frames)  # type: ignore[arg-type]

    @functools.cached_property
    def owners(self) -> np.ndarray:
        """The node of each segment."""
        return np.repeat(np.arange(len(self.kinds)), self.counts)

    @functools.cached_property
    def arrivals(self) -> np.ndarray:
        """The arc that ends at each node's time, or where its window opens; and then the last arc."""
        return np.cumsum([0, *(self._coasts + self._powered)])

    @property
    def departures(self) -> np.ndarray:
        """The arc that ends with each node's burn, or at its impulse."""
        return self.arrivals[1:] - 1

    @property
    def ignitions(self) -> np.ndarray:
        """The first arc of each node's burn, or that after its impulse."""
        return self.arrivals[:-1] + self._coasts

    @functools.cached_property
    def firing(self) -> np.ndarray:
        """Which arcs fly a segment."""
        lengths = np.stack([self._coasts, self._powered], axis=1).ravel()
        return np.append(np.tile([False, True], len(self.kinds)).repeat(lengths), False)

    @functools.cached_property
    def segments(self) -> np.ndarray:
        """For each arc, the segment that it flies or that comes next."""
        ends_segment = self.firing | np.isin(np.arange(len(self.firing)), self.departures)
        return np.cumsum(ends_segment) - ends_segment

    def frame_of(self, node: int) -> float:
        """The code of a node's axes, as its `Firing` takes it."""
        axes = self.axes[node]
        return float(self.frames.index(axes)) if axes else INERTIAL

    def arc_of(self, node: int, after: bool) -> int:
        """The arc that ends just before a node or just `after` it. The end counts as one more node."""
        return int((self.departures if after else self.arrivals)[node])

    def trajectory(
        self, x0: States, start: Array, mass: Array, engines: Engines, burns: Burns, at_burn: Array | bool
    ) -> Trajectory:
        """The flight from `x0` at `start`, with this `mass`. It may end `at_burn`, with the last cut-off."""
        count = max(leaf.shape[-1] for leaf in jax.tree.leaves((start, mass, engines, burns)))
        sizes, speeds = for_all((burns.sizes, engines.exhaust_speeds[self.owners]), count)
        masses = mass * xp.exp(-xp.cumsum(xp.concatenate([0 * sizes[:1], sizes / speeds]), axis=0))
        impulses = -1e3 * speeds * masses[:-1] * xp.expm1(-sizes / speeds)  # N s
        ends, newtons = self._timed(start, engines, burns, impulses)
        times = xp.concatenate([ends, xp.where(at_burn, ends[-1], burns.times[-1])[None]])

        segments = np.minimum(self.segments, len(self.owners) - 1)
        nodes, directions = self.owners[segments], burns.directions[segments]
        frames = [
            self.frame_of(node) if fires else INERTIAL for node, fires in zip(nodes, self.firing, strict=True)
        ]
        thrusts, flows = newtons[:, None] * directions, newtons / (1e3 * speeds[segments])
        firings = Firing(
            thrusts, masses[self.segments], flows, times[:-1], np.array(frames)[:, None], self.frames
        )

        kicks = np.array(self.kinds)[nodes[:-1]] == BurnKind.IMPULSE
        dv = kicks[:, None, None] * sizes[segments[:-1], None] * directions[:-1]
        arc_axes = tuple(self.axes[node] if kick else None for node, kick in zip(nodes, kicks, strict=False))
        return Trajectory(x0, times, dv, firings=firings, axes=NodeAxes(arc_axes) if any(arc_axes) else None)

    def _timed(self, start: Array, engines: Engines, burns: Burns, impulses: Array) -> tuple[Array, Array]:
        """The start and the ends of all arcs but the last; and the thrust (N) on all, from its `impulses`."""
        zero = 0 * impulses[:1]
        ends, newtons = [start + zero], []
        for node, kind in enumerate(self.kinds):
            of_node, time = impulses[self.owners == node], burns.times[node] + zero
            if kind == BurnKind.WINDOW:
                opens, closes = engines.windows[node]
                ends.append(zero + opens + (closes - opens) * np.linspace(0, 1, len(of_node) + 1)[:, None])
                newtons += [zero, of_node * len(of_node) / (closes - opens)]
            elif kind == BurnKind.FINITE:
                elapsed = xp.cumsum(xp.concatenate([zero, of_node / engines.thrust_n[node]]), axis=0)
                ends += [time, time + elapsed - burns.leads[node] * elapsed[-1]]
                newtons += [zero, zero, 0 * of_node + engines.thrust_n[node]]
            else:
                ends.append(time)
                newtons.append(zero)
        return xp.concatenate(ends), xp.concatenate([*newtons, zero])

    @property
    def _coasts(self) -> np.ndarray:
        return 1 + (np.array(self.kinds) == BurnKind.FINITE)

    @property
    def _powered(self) -> np.ndarray:
        return np.array(self.counts) * (np.array(self.kinds) != BurnKind.IMPULSE)
