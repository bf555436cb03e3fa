"""Burns whose thrust keeps the shape that a plan gave it, so that each is controlled as an impulse is.

A burn's control is one vector. Its length is the delta-v of all the segments, and they all turn with it.
Samples are on the last axis, and the controls may be complex.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from gltgjax.core.backend import Array, for_all, xp
from gltgjax.core.vectors import dot, turned
from gltgjax.forces.powered import Firing
from gltgjax.trajectory.flight import States, Trajectory
from gltgjax.trajectory.layout import BurnKind, Burns, Engines, Layout


class Steering(NamedTuple):
    """The burns of a `layout`, made by some `engines` from a first `mass`.

    Attributes:
        leads: As those of `Burns`.
        shares: Of each segment in the delta-v of its burn.
        directions, means: Those of the segments, while each burn's control lies along its mean direction.
    """

    layout: Layout
    mass: Float[Array, " samples"]
    engines: Engines
    leads: Float[Array, "nodes samples"]
    shares: Float[Array, "segments samples"]
    directions: Float[Array, "segments 3 samples"]
    means: Float[Array, "nodes 3 samples"]

    def picked(self, nodes: Sequence[int]) -> "Steering":
        chosen, segments = np.array(nodes), np.flatnonzero(np.isin(self.layout.owners, nodes))
        engines = jax.tree.map(lambda leaf: leaf[chosen], self.engines)
        shape = self.leads[chosen], self.shares[segments], self.directions[segments], self.means[chosen]
        return Steering(self.layout.picked(nodes), self.mass, engines, *shape)

    def coasting(self) -> Firing:
        """The firing of a coast with the first mass."""
        return Firing.off(self.mass, self.layout.frames)

    def burns(self, times: Array, dv: Float[Array, "nodes 3 samples"]) -> Burns:
        """The segments that the impulses `dv`, which are in each node's axes, are spread over."""
        sizes, directions, count = [], [], max(dv.shape[-1], self.directions.shape[-1])
        for node, (control, mean) in enumerate(zip(dv, self.means, strict=True)):
            square, of_node = dot(control, control), self.layout.owners == node
            made = square.real > 0
            size = xp.sqrt(xp.where(made, square, 1.0))
            along = xp.where(made, control / size, mean)
            sizes.append(made * size * self.shares[of_node])
            planned = xp.swapaxes(self.directions[of_node], 0, 1)
            turned_directions = (
                along[:, None] if of_node.sum() == 1 else turned(planned, mean[:, None], along[:, None])
            )
            directions.append(xp.swapaxes(turned_directions, 0, 1))
        return Burns(
            times, self.leads, *(xp.concatenate(for_all(parts, count)) for parts in (sizes, directions))
        )

    def trajectory(
        self, x0: States, start: Array, times: Array, dv: Array, at_burn: Array | bool = False
    ) -> Trajectory:
        """The flight from `x0` at `start`, with the controls `dv` at the `times` of the nodes."""
        layout = self.layout
        flight = layout.trajectory(x0, start, self.mass, self.engines, self.burns(times, dv), at_burn)
        # An impulse is taken as it is, since one of zero has no direction to differentiate.
        kicks = [
            dv[node] if layout.kinds[node] == BurnKind.IMPULSE else 0 * dv[node] for node in range(len(dv))
        ]
        kicks = xp.stack(kicks)[layout.owners[layout.segments[:-1]]]
        return flight._replace(dv=kicks, arrivals=tuple(layout.arrivals.tolist()))
