"""What a campaign is made of, and the tables and propagators that follow from it."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from gltgjax.core.backend import Array, xp
from gltgjax.core.drivers import host_or_jit
from gltgjax.core.vectors import Scalar
from gltgjax.dispersion.errors import Errors
from gltgjax.dispersion.linear_model import LinearModel
from gltgjax.dispersion.linear_table import LinearTable, WarmTable, linear_model
from gltgjax.dispersion.policies import Policy
from gltgjax.dispersion.reference import Reference
from gltgjax.dispersion.running import Simulation, streams_of
from gltgjax.dispersion.solutions import Freedom
from gltgjax.dispersion.table import BurnTuning, Mission, Table
from gltgjax.dispersion.timeline import Timeline
from gltgjax.propagation.batch.integrator import Integrator, width_for
from gltgjax.propagation.batch.mesh import Mesh
from gltgjax.propagation.batch.scene_bank import BankSize, SceneBank
from gltgjax.propagation.batch.table import tabulate
from gltgjax.targeting.plan import Plan
from gltgjax.targeting.problem import Problem
from gltgjax.trajectory.adaptive import Adaptive
from gltgjax.trajectory.mesh import OnMesh


class Meshing(eqx.Module):
    """A `mesh`, with what is needed to fly on it.

    Attributes:
        edges: As in `OnMesh`.
        bank: The size of the bank of scenes, for samples that have times of their own.
        gains: As in `Differenced`.
    """

    mesh: Mesh
    edges: tuple[bool, ...] = eqx.field(static=True)
    bank: BankSize
    gains: Float[Array, " stops-1"]

    @classmethod
    def of(cls, mesh: Mesh, bank: BankSize, gains: Array) -> "Meshing":
        return cls(mesh, mesh.arcs_with_edges(), bank, gains)

    def propagator(self, table: Table, bank: SceneBank | None = None) -> OnMesh:
        """The mesh, fitted to the stops of a table. It makes its own `bank` if it needs one."""
        force, epoch = table.problem.force, table.problem.t0
        if bank is None and not table.is_on_time:
            bank = SceneBank.of(force, epoch, *span_of(table), self.bank)
        integrator = Integrator(force, tabulate(force, self.mesh, epoch, table.times), bank, width_for(force))
        return OnMesh(force, epoch, integrator, table.times, table.timeline.leaders, self.edges)


class Setup(eqx.Module):
    """A `mission` and its `plan`.

    Attributes:
        plan_freedoms: Those of the solves that make the plan.
        model: The linear model about the plan, or None if it is to be made when it is needed.
    """

    mission: Mission
    plan: Plan
    tol: Scalar
    plan_freedoms: tuple[Freedom, ...]
    meshing: Meshing | None
    model: LinearModel | None

    @classmethod
    def of(
        cls, problem: Problem, errors: Errors, policies: tuple[Policy | None, ...], plan: Plan, tol: Scalar
    ) -> "Setup":
        """Before the pilot run, and so without tunings or a mesh. It needs numbers."""
        timeline, tunings = _timeline(problem, plan, tol), (BurnTuning(),) * len(problem.rules)
        setup = cls(Mission(problem, errors, policies, timeline, tunings), plan, tol, (), None, None)
        return dataclasses.replace(setup, model=_model(setup))

    @property
    def adaptive(self) -> Adaptive:
        return Adaptive(self.mission.problem.force, self.mission.problem.t0, self.tol)

    def table(self) -> Table:
        """The table of nodes, without warm starts."""
        return Table(self.mission, Reference.of(self.mission.problem, self.plan, self.adaptive))

    def linear_table(self, parameters: bool = True) -> LinearTable:
        """The same on the linear model, which may leave out the force's uncertain `parameters`."""
        table, errors = self.table(), self.mission.errors if parameters else None
        return LinearTable(table, self.model or linear_model(table, self.adaptive, errors))

    def with_mission(self, **fields: Any) -> "Setup":
        return dataclasses.replace(self, mission=dataclasses.replace(self.mission, **fields))


@host_or_jit
def _timeline(problem: Problem, plan: Plan, tol: Scalar) -> Timeline:
    adaptive = Adaptive(problem.force, problem.t0, tol)
    return Timeline.of(problem, Reference.of(problem, plan, adaptive), adaptive)


@host_or_jit
def _model(setup: Setup) -> LinearModel:
    return setup.linear_table().model


@host_or_jit
def simulation_of(setup: Setup) -> Simulation:
    assert setup.meshing is not None
    table, mission = WarmTable(setup.linear_table(parameters=False)), setup.mission
    propagators = setup.meshing.propagator(table), setup.adaptive
    return Simulation(
        table.loop(), table.outcomes(), *propagators, *streams_of(mission.errors, len(table.phases))
    )


def span_of(table: Table, whole: bool = False) -> tuple[Scalar, Scalar]:
    """The earliest and the latest time at which samples have times of their own, or of the `whole` flight."""
    places = table.places
    free = [node for node, place in enumerate(places) if place.timing != "time"]
    first, last = 0, len(table.times) - 1
    if free and not whole:
        early = places[free[0]]
        first = early.pause if early.timing == "window" else early.previous
    windows = np.array([node for node in free if places[node].timing == "window"], int)
    times = table.times[np.array([first, last])]
    times = xp.append(times, xp.asarray(table.nodes.windows)[windows].clip(table.times[0], 2 * times[1]))
    return times.min(), times.max()
