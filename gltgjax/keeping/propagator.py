"""One cycle's mesh, on which every cycle is flown.

A cycle has a few kinds of arc, such as from apoapsis to periapsis. Each kind is one arc of the mesh, whose
steps are stretched to each sample's own times in any cycle. So the mesh, the memory and the compiled programs
are the same for ten years as for one.
"""

from collections import defaultdict
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from gltgjax.core.backend import Array, for_all, only_for
from gltgjax.core.status import Status
from gltgjax.core.vectors import Scalar
from gltgjax.dispersion.flights import Flights
from gltgjax.propagation.batch.integrator import Integrator
from gltgjax.propagation.batch.planning import PILOTS, Pilots, plan_mesh
from gltgjax.propagation.batch.scene_bank import BankSize, SceneBank
from gltgjax.propagation.batch.table import Table, tabulate
from gltgjax.trajectory.adaptive import Adaptive
from gltgjax.trajectory.flight import Arcs, Propagator, States, Trajectory, fly, impulses
from gltgjax.trajectory.mesh import OnMesh

_PILOTS_OF_AN_ARC = 3 * PILOTS
# Of the tolerance. Held tighter, the Earth's orientation would fail at the kinks between its days.
_SCENE_ERROR = 0.1


class Surveying(Flights):
    """Flies with adaptive steps, on the host, and keeps the `pilots` of each kind of arc."""

    def __init__(self, adaptive: Adaptive) -> None:
        super().__init__(adaptive)
        self.pilots: dict[int, list[np.ndarray]] = defaultdict(list)

    def fly(self, trajectory: Trajectory) -> Arcs:
        arcs = super().fly(trajectory)
        starts = [trajectory.x0, *(arcs.states + impulses(trajectory))[:-1]]
        for number, (x, status) in enumerate(zip(starts, arcs.status, strict=True)):
            rows = np.vstack(for_all((x, trajectory.times[number : number + 2]), len(status)))
            self.pilots[int(trajectory.stop(number))].append(rows[:, status == Status.OK])
        return arcs


class CycleMesh(eqx.Module):
    """The `table` of a mesh whose arcs have these `stops`, and the `size` of one cycle's bank of scenes.

    No flight of a cycle lasts beyond `horizon` seconds after its beginning.
    """

    table: Table
    stops: Float[Array, " arcs+1"]
    size: BankSize
    horizon: Scalar
    edges: tuple[bool, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, survey: Surveying, adaptive: Adaptive, begins: np.ndarray) -> "CycleMesh":
        """One that holds the pilots of a `survey` to the tolerance. Its cycles had these `begins`."""
        force, epoch = adaptive.force, adaptive.epoch
        flown = [np.hstack(survey.pilots[arc] or [np.zeros((8, 0))]) for arc in range(max(survey.pilots) + 1)]
        pilots = [_chosen(rows) if rows.size else None for rows in flown]
        stops = np.cumsum([0.0, *(np.mean(own.end - own.begin) if own else 0.0 for own in pilots)])
        ends = np.hstack(flown)[-1]
        error = _SCENE_ERROR * float(adaptive.tol)
        span = begins[0], ends.max()
        bank = SceneBank.of(force, epoch, *span, BankSize.of(force, epoch, *span, error))
        mesh = plan_mesh(force, epoch, stops, pilots, float(adaptive.tol), width=PILOTS, bank=bank)
        horizon = 1.2 * max(ends.max() - begins[-1], np.ptp(begins) / len(begins), np.diff(stops).max())
        size = BankSize.of(force, epoch, begins[0], begins[0] + horizon, error)
        return cls(
            tabulate(force, mesh, epoch, stops), stops, size, np.asarray(horizon), mesh.arcs_with_edges()
        )

    def propagator(self, adaptive: Adaptive, begin: Scalar) -> Propagator:
        """That of the cycle with this beginning."""
        force, epoch = adaptive.force, adaptive.epoch
        bank = SceneBank.of(force, epoch, begin, begin + self.horizon, self.size)
        integrator, leaders = Integrator(force, self.table, bank), tuple(range(len(self.stops)))
        return _Checked(
            force, epoch, OnMesh(force, epoch, integrator, self.stops, leaders, self.edges), adaptive
        )


class _Checked(Propagator):
    """On the `mesh`; but an arc that this does not hold to the tolerance is flown again by `adaptive`."""

    mesh: OnMesh
    adaptive: Adaptive

    @property
    def gives_transitions(self) -> bool:
        return False

    def arc(self, trajectory: Trajectory, number: Any, x: States) -> Arcs:
        def again(samples: tuple[Any, ...]) -> Arcs:
            x, begin, end, deviations = samples
            flown = fly(Trajectory.coast(x, begin, end, None, deviations), self.adaptive)
            return Arcs(flown.states[0], flown.lowest[0], flown.status[0])

        flown = self.mesh.arc(trajectory, number, x)
        samples = x, trajectory.times[number], trajectory.times[number + 1], trajectory.deviations
        return only_for(flown.status == Status.OVER_TOLERANCE, again, samples, flown, 1)


def _chosen(rows: Float[np.ndarray, "8 flights"]) -> Pilots:
    """Some of the flights of an arc. The first few, which give its steps, span the lengths and the dates."""
    count = rows.shape[1]
    by_length = np.argsort(rows[7] - rows[6])[np.linspace(0, count - 1, PILOTS // 2).astype(int)]
    evenly = [
        np.linspace(0, count - 1, size).astype(int) for size in (PILOTS // 2, _PILOTS_OF_AN_ARC - PILOTS)
    ]
    chosen = rows[:, np.concatenate([by_length, *evenly])]
    return Pilots(chosen[:6], chosen[6], chosen[7])
