"""A plan with thrust arcs, as a problem that the corrector can solve again from other states.

Each finite burn keeps the shape of its steering, and its size and direction are free as an impulse's are.
A window of low thrust is held as it was planned, as a given burn at the window's opening.
"""

import numpy as np

from gltgjax.core.arrays import replaced
from gltgjax.core.autodiff import detach
from gltgjax.core.drivers import host_or_jit
from gltgjax.core.linalg import length
from gltgjax.core.vectors import Scalar
from gltgjax.forces.powered import Firing, powered
from gltgjax.targeting.controls import join
from gltgjax.targeting.corrector import correct
from gltgjax.targeting.maneuver import Rule
from gltgjax.targeting.plan import Plan
from gltgjax.targeting.problem import Problem
from gltgjax.targeting.solve import PLANNING, formulate, plan_of
from gltgjax.thrust.plan import ThrustPlan
from gltgjax.thrust.transcription import Transcription
from gltgjax.thrust.vehicle import Vehicle
from gltgjax.trajectory.layout import BurnKind, Burns, Layout
from gltgjax.trajectory.steering import Steering

_FORWARD = np.array([1.0, 0.0, 0.0])


@host_or_jit
def held(problem: Problem, vehicle: Vehicle, plan: ThrustPlan, tol: Scalar) -> tuple[Problem, Plan]:
    """The problem with the steering of its `plan`, and that plan as one of this problem. It needs numbers.

    Raises:
        ValueError: The plan is not one of this problem and this vehicle.
    """
    layout, burns = Transcription(problem, vehicle, tol, problem.active.tolist()), plan.controls
    refusal = "plan is that of another problem or another vehicle: {}; leave it out"
    if burns is None or (len(burns.leads), len(burns.sizes)) != (len(layout.kinds), len(layout.owners)):
        raise ValueError(refusal.format("it has other burns or other segments"))
    steering, sizes = _steering(layout, burns), np.bincount(layout.owners, burns.sizes)
    problem = _with_steering(_with_windows_given(problem, layout.nodes.burns, steering, sizes), steering)
    shooting, start = formulate(problem, tol)
    controls = join(burns.times[:, None], sizes[:, None, None] * steering.means)
    found = plan_of(problem, correct(shooting, start, controls, PLANNING._replace(passes=1)), tol)
    if not np.all(np.abs(found.miss) <= 2):
        raise ValueError(refusal.format("its burns do not meet the goals"))
    return problem, replaced(found, status=plan.status, settled=plan.settled)


@host_or_jit
def steered_as(
    old: Steering, problem: Problem, vehicle: Vehicle, active: tuple[bool, ...], tol: Scalar
) -> Problem:
    """Another `problem` without windows of thrust, whose `vehicle` steers as the `old` one did."""
    engines = Transcription(problem, vehicle, tol, active).engines
    return _with_steering(problem, old._replace(mass=vehicle.mass[None], engines=engines))


def _with_steering(problem: Problem, steering: Steering) -> Problem:
    coasting = Firing.off(detach(steering.mass[0]), steering.layout.frames)
    return replaced(problem, force=powered(problem.force, coasting, problem.t0), steering=steering)


def _steering(layout: Transcription, burns: Burns) -> Steering:
    """The `Steering` of a plan's `burns`. A finite burn that is not made has no shape, and is an impulse."""
    kinds, shares, directions, means = [], [], [], []
    for node, kind in enumerate(layout.arcs.kinds):
        sizes, units = burns.sizes[layout.owners == node], burns.directions[layout.owners == node]
        if kind == BurnKind.FINITE and not sizes.any():
            kind, sizes, units = BurnKind.IMPULSE, sizes[:1], units[:1]
        burn_shares = sizes / sizes.sum() if sizes.any() else np.full(len(sizes), 1 / len(sizes))
        mean = burn_shares @ units
        kinds.append(kind)
        shares.append(burn_shares)
        directions.append(units)
        means.append(mean / length(mean) if kind != BurnKind.WINDOW or len(burn_shares) == 1 else _FORWARD)
    arcs = Layout.of(kinds, [len(of_burn) for of_burn in shares], layout.arcs.axes)
    shape = burns.leads, np.concatenate(shares), np.concatenate(directions), np.stack(means)
    return Steering(arcs, layout.mass[None], layout.engines, *(array[..., None] for array in shape))


def _with_windows_given(
    problem: Problem, nodes: tuple[int, ...], steering: Steering, sizes: np.ndarray
) -> Problem:
    """`problem` with each window of low thrust as a given burn, as the plan has it.

    `nodes` holds the node of each maneuver, and `sizes` the delta-v at each node.
    """
    layout, numbers = steering.layout, np.array(nodes)
    thrusts = np.array(layout.kinds)[numbers] == BurnKind.WINDOW
    if not thrusts.any():
        return problem

    def given(rule: Rule, node: int) -> Rule:
        frame, body = layout.axes[node] or ("inertial", None)
        return rule._replace(frame=frame, body=body, directed=True, given=True, guessed=False, windowed=False)

    stated = 0.0 if problem.directions is None else problem.directions
    return replaced(
        problem,
        rules=tuple(
            given(rule, node) if low else rule
            for rule, node, low in zip(problem.rules, nodes, thrusts, strict=True)
        ),
        windows=np.where(thrusts[:, None], steering.engines.windows[numbers, 0], problem.windows),
        magnitudes=np.where(thrusts, sizes[numbers], problem.magnitudes),
        directions=np.where(thrusts[:, None], steering.means[numbers, :, 0], stated),
    )
