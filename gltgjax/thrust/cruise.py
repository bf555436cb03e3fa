"""Low thrust on the way to a flyby or a capture, solved before the burns that follow; on the host.

Those burns are far from linear in the steps that low thrust takes, so a joint search would only creep.
"""

import numpy as np

from gltgjax.core.arrays import replaced
from gltgjax.core.status import Status
from gltgjax.thrust.optimizer import ThrustOptimizer, ThrustOutcome
from gltgjax.thrust.transcription import Transcription
from gltgjax.thrust.vehicle import Vehicle
from gltgjax.trajectory.layout import BurnKind, Burns


def has_cruise(layout: Transcription) -> bool:
    """Whether a window thrusts before a first flyby, and something follows that."""
    first, *later = layout.problem.phases()
    flyby = layout.problem.targets[first.targets[-1]].is_flyby
    return bool(later) and flyby and BurnKind.WINDOW in layout.kinds[: len(first.burns)]


def cruise_first(optimizer: ThrustOptimizer, vehicle: Vehicle, guess: Burns) -> ThrustOutcome:
    """Solve the burns before the first flyby for that alone, and then the rest with those held."""
    layout, problem = optimizer.layout, optimizer.layout.problem
    phase, (lower, upper) = problem.phases()[0], (bound[:, 0] for bound in layout.bounds[:2])
    part = problem.part(phase, problem.start, problem.x0, problem.start)
    vehicle = replaced(vehicle, thrusters=vehicle.of_burns(problem.active)[: len(phase.burns)])
    alone = ThrustOptimizer(Transcription(part, vehicle, layout.tol, part.active), optimizer.history)
    nodes, segments = len(alone.layout.kinds), len(alone.layout.owners)
    times, leads, sizes, directions = map(np.copy, guess)
    arrival = times[layout.nodes.waypoints[phase.targets[-1]].node]
    outcome = alone.solve(
        Burns(np.append(times[:nodes], arrival), leads[:nodes], sizes[:segments], directions[:segments])
    )
    found = outcome.flown.controls
    times = np.clip(times + found.times[-1] - arrival, lower, upper)
    times[:nodes], leads[:nodes], sizes[:segments], directions[:segments] = found.times[:-1], *found[1:]
    guess, layout.held = Burns(times, leads, sizes, directions), nodes
    if outcome.status != Status.OK and not alone.limits.largest_miss(outcome.flown) <= 1:
        return outcome._replace(flown=optimizer.fly(guess))
    rest = optimizer.solve(guess)
    return rest._replace(settled=rest.settled and outcome.settled)
