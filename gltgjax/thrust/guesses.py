"""First guesses of the controls of thrust arcs, on the host."""

import numpy as np

from gltgjax.core.linalg import length
from gltgjax.core.vectors import norm
from gltgjax.targeting.controls import split
from gltgjax.targeting.events import next_event
from gltgjax.targeting.plan import Plan
from gltgjax.targeting.solve import Guess, first_controls, formulate
from gltgjax.thrust.coordinates import NEGLIGIBLE
from gltgjax.thrust.transcription import Transcription
from gltgjax.trajectory.flight import fly, impulses
from gltgjax.trajectory.layout import BurnKind, Burns

_SPIRALS = (0.2, -0.2)  # delta-v along the velocity, as shares of the speed at the start


def first_guess(layout: Transcription, impulsive: Plan | None) -> Burns:
    """The impulses of a plan, or else the maneuvers' own guesses, spread over the segments.

    In a window the impulse of a plan goes into the one segment that holds its time, which changes it least.
    """
    problem, bounds, owners = layout.problem, layout.bounds, layout.owners
    times, dv = split(
        first_controls(problem, *formulate(problem, layout.tol), Guess.of(impulsive) if impulsive else None)
    )
    sizes = length(dv[..., 0], 1)
    directions = np.where(sizes[:, None] > 0, dv[..., 0] / sizes[:, None], np.eye(3)[0])
    times = np.clip(times, bounds.lower, bounds.upper)[:, 0]
    # A finite burn is centred, unless its time is also that of what comes before it or after it.
    gaps = np.diff([problem.start, *times[:-1], np.inf if layout.at_burn else times[-1]])
    leads = np.select([gaps[:-1] == 0, gaps[1:] == 0], [0.0, 1.0], 0.5)
    shares = 1 / layout.counts[owners]
    for node in np.flatnonzero(layout.kinds == BurnKind.WINDOW) if impulsive else ():
        edges = np.linspace(bounds.lower[node, 0], bounds.upper[node, 0], layout.counts[node] + 1)
        shares[owners == node] = np.histogram(times[node], edges)[0]
    guess = Burns(times, leads, np.maximum(sizes[owners] * shares, NEGLIGIBLE), directions[owners])
    return with_events(layout, layout.confined(guess, False, False))


def with_events(layout: Transcription, controls: Burns) -> Burns:
    """`controls` with each burn's event after a window found on their flight, counting from its end."""
    coasting = formulate(layout.problem, layout.tol)[0].propagator
    for event in layout.nodes.events:
        if event.node in layout.nodes.burns and BurnKind.WINDOW in layout.kinds[: event.since + 1]:
            trajectory, arc = layout.trajectory(controls), layout.arcs.departures[event.since]
            arcs, times = fly(trajectory, layout.propagator), controls.times.copy()
            x = arcs.states[arc] + impulses(trajectory.as_flown(arcs))[arc]
            kicked = layout.kinds[event.since] != BurnKind.WINDOW
            (times[event.node],) = next_event(
                coasting, event.goals, x, trajectory.times[arc + 1], event.number, kicked
            )
            controls = controls._replace(times=times)
    return controls


def spirals(layout: Transcription, guess: Burns) -> list[Burns]:
    """Guesses that thrust along and against the velocity, and so may reach the target in other revolutions.

    There are none for a window of under half a revolution, or one that has a direction or a guess.
    """
    x0, bounds, owners = layout.problem.x0, layout.bounds, layout.owners
    long = (bounds.upper - bounds.lower)[:-1, 0] > np.pi * norm(x0[:3]) / norm(x0[3:])
    free = (layout.kinds == BurnKind.WINDOW) & long & np.array([bool(axes) for axes in layout.arcs.axes])
    free = (free & (np.bincount(owners, guess.sizes > NEGLIGIBLE) == 0))[owners] & ~layout.directed
    guesses = [
        guess._replace(
            sizes=np.where(free, abs(share) * norm(x0[3:]) / free.sum(), guess.sizes),
            directions=np.where(free[:, None], [np.sign(share), 0.0, 0.0], guess.directions),
        )
        for share in _SPIRALS * bool(free.any())
    ]
    return [with_events(layout, guess) for guess in guesses]
