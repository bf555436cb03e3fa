"""The state of a campaign, from which its table of nodes and its propagators are built."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from gltgjax.core.arrays import replaced
from gltgjax.core.backend import Array, xp
from gltgjax.core.drivers import host_or_jit
from gltgjax.core.vectors import Scalar
from gltgjax.dispersion.errors import Errors
from gltgjax.dispersion.linear_model import LinearModel
from gltgjax.dispersion.linear_table import LinearTable, WarmTable, linear_model
from gltgjax.dispersion.policies import Policy
from gltgjax.dispersion.propulsion import Propulsion
from gltgjax.dispersion.reference import Reference
from gltgjax.dispersion.running import Simulation
from gltgjax.dispersion.solutions import Freedom
from gltgjax.dispersion.table import BurnTuning, CampaignInputs, NodeBuilder
from gltgjax.dispersion.timeline import Timeline
from gltgjax.navigation.geometry import TrackingGeometry
from gltgjax.propagation.batch.integrator import Integrator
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
        gains: How much each arc magnifies a relative error, as `Differenced` takes it.
    """

    mesh: Mesh
    edges: tuple[bool, ...] = eqx.field(static=True)
    bank: BankSize
    gains: Float[Array, " stops-1"]

    @classmethod
    def of(cls, mesh: Mesh, bank: BankSize, gains: Array) -> "Meshing":
        return cls(mesh, mesh.arcs_with_edges(), bank, gains)

    def propagator(self, table: NodeBuilder, bank: SceneBank | None = None) -> OnMesh:
        """The propagator on this mesh, for the times of a `table`. It makes a `bank` if it needs one."""
        force, epoch = table.problem.force, table.problem.t0
        if bank is None and not table.is_on_time:
            bank = SceneBank.of(force, epoch, *span_of(table), self.bank)
        integrator = Integrator(force, tabulate(force, self.mesh, epoch, table.times), bank)
        return OnMesh(force, epoch, integrator, table.times, table.timeline.leaders, self.edges)


class Tracked(NamedTuple):
    """The `geometry` of a plan's navigation, and the mean of dv dvᵀ for each of its dispersed burns."""

    geometry: TrackingGeometry
    moments: Float[Array, "burns 3 3"]


class Setup(eqx.Module):
    """A campaign's inputs and `plan`, with what was learnt when it was built.

    Attributes:
        plan_freedoms: The `Freedom` of each solve that makes the plan.
        model: The linear model about the plan, or None if it is to be made when it is needed.
    """

    inputs: CampaignInputs
    plan: Plan
    tol: Scalar
    plan_freedoms: tuple[Freedom, ...]
    meshing: Meshing | None
    model: LinearModel | None
    tracked: Tracked | None = None

    @classmethod
    def of(
        cls,
        problem: Problem,
        errors: Errors,
        policies: tuple[Policy | None, ...],
        propulsion: Propulsion | None,
        plan: Plan,
        tol: Scalar,
    ) -> "Setup":
        """The setup before the pilots fly, without tunings or a mesh. The numbers must be concrete."""
        timeline, tunings = _timeline(problem, plan, tol), (BurnTuning(),) * len(problem.rules)
        inputs = CampaignInputs(problem, errors, policies, timeline, tunings, propulsion)
        setup = cls(inputs, plan, tol, plan_freedoms=(), meshing=None, model=None)
        return dataclasses.replace(setup, model=_model(setup))

    @property
    def adaptive(self) -> Adaptive:
        return Adaptive(self.inputs.problem.force, self.inputs.problem.t0, self.tol)

    def table(self) -> NodeBuilder:
        """The table of nodes, without warm starts."""
        return NodeBuilder(self.inputs, Reference.of(self.inputs.problem, self.plan, self.adaptive))

    def linear_table(self, parameters: bool = True) -> LinearTable:
        """The table of nodes on the linear model; without the uncertain `parameters` if that is false."""
        table, errors = self.table(), self.inputs.errors if parameters else None
        return LinearTable(table, self.model or linear_model(table, self.adaptive, errors))

    def in_open_loop(self) -> "Setup":
        propulsion = self.inputs.propulsion
        return self.with_inputs(propulsion=propulsion and propulsion.in_open_loop())

    def with_full_tanks(self) -> "Setup":
        """A copy with unlimited propellant, so that no pilot runs dry."""
        if (propulsion := self.inputs.propulsion) is None:
            return self
        vehicle = replaced(propulsion.vehicle, propellant=np.asarray(np.inf))
        return self.with_inputs(propulsion=replaced(propulsion, vehicle=vehicle))

    def with_inputs(self, **fields: Any) -> "Setup":
        return dataclasses.replace(self, inputs=dataclasses.replace(self.inputs, **fields))


@host_or_jit
def _timeline(problem: Problem, plan: Plan, tol: Scalar) -> Timeline:
    adaptive = Adaptive(problem.force, problem.t0, tol)
    return Timeline.of(problem, Reference.of(problem, plan, adaptive), adaptive)


@host_or_jit
def _model(setup: Setup) -> LinearModel:
    return setup.linear_table().model


@host_or_jit
def simulation_of(setup: Setup) -> Simulation:
    """What `running` needs to fly the samples of a finished `setup`."""
    assert setup.meshing is not None
    table, inputs = WarmTable(setup.linear_table(parameters=False)), setup.inputs
    propagators = setup.meshing.propagator(table), setup.adaptive
    return Simulation(table.loop(), table.outcomes(), *propagators, inputs.streams)


def span_of(table: NodeBuilder, whole: bool = False) -> tuple[Scalar, Scalar]:
    """The span of time within which samples may leave the plan's times; or that of the `whole` flight."""
    places = table.places
    free = [node for node, place in enumerate(places) if not place.is_instant]
    first = 0
    if free and not whole:
        early = places[free[0]]
        first = early.pause if early.timing == "window" else early.previous
    windows = np.array([node for node in free if places[node].timing == "window"], int)
    times = table.times[first:]
    times = xp.append(times, xp.asarray(table.nodes.windows)[windows].clip(table.times[0], 2 * times[-1]))
    return times.min(), times.max()
