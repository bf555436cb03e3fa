"""The solves within a dispersed flight, with their derivatives; and the solve for its own arrival."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from gltgjax.core.autodiff import detach
from gltgjax.core.backend import Array, on_host, xp
from gltgjax.core.status import Status
from gltgjax.propagation.parameters import Deviations
from gltgjax.targeting.constraints import Constraints
from gltgjax.targeting.controls import Bounds, Controls, join, with_end
from gltgjax.targeting.corrector import Settings, correct
from gltgjax.targeting.sensitivity import at_solution
from gltgjax.targeting.shooting import PerSample, Point, Shooting, Start
from gltgjax.trajectory.conic import eccentricity, time_to_descent
from gltgjax.trajectory.flight import Propagator, States
from gltgjax.trajectory.mesh import OnMesh
from gltgjax.uncertainty.reference import Layout

_ARRIVING = Settings(passes=30, precision=1e-9, polish=1e-2, square=True)


class Solved(NamedTuple):
    """What a solve found: the controls, and its status."""

    controls: Controls
    status: Int[Array, " samples"]


def solved(
    shooting: Shooting,
    start: Start,
    guess: Controls,
    settings: Settings,
    skip: Array,
    known: Solved | None,
    jacobian: Array | None = None,
) -> tuple[Point, Array]:
    """The corrector's solution, or the `known` one, with its derivative; and its status."""
    fixed = detach((shooting, start))
    if known is None:
        point, status = correct(*fixed, detach(guess), settings, jacobian=jacobian, skip=skip)[:2]
    else:
        point, status = Shooting.evaluate(*fixed, known.controls), known.status
    return point if on_host() else at_solution(shooting, start, point, status, settings.square), status


def own_arrival(
    truth: Propagator,
    goals: Constraints,
    layout: Layout,
    earliest: PerSample,
    time: PerSample,
    x: States,
    aimed: PerSample,
    deviations: Deviations | None,
    skip: Array,
    known: Solved | None,
) -> tuple[Point, Solved]:
    """Fly from `x` at `time` to the periapsis or the entry, whose time is one control held by one row.

    It was `aimed` at a time, and cannot come before `earliest`, that of the last burn.
    """
    goals, body, enters = goals.arrival(), goals.catalogue, layout.ending == "entry"
    floor = body.radius * (1 - body.flattening / 2) + goals.floor if enters else 0.0
    relative = x - truth.body(goals.body, time)[:6]
    end = time + time_to_descent(relative, body.mu, floor)
    # Far from the body, or on a nearly circular orbit, the conic is no guide.
    end = xp.where(xp.abs(end - aimed) < xp.abs(aimed - time), end, aimed)
    # The corrector's controls always hold a burn, which here is inactive.
    no, lower, upper = (
        xp.zeros((1, len(time)), bool),
        xp.stack([time, earliest]),
        xp.stack([time, time + xp.inf]),
    )
    start = Start(x, time, Bounds(lower, upper, with_end(no, True), no, no, 1.0 + no), deviations)
    stops, jacobian = layout.end - xp.array([1, 1, 0]), None
    shooting = Shooting(truth, goals, stops)
    if isinstance(truth, OnMesh):
        shooting = Shooting(truth.with_free_end(), goals, stops, differenced=(1,))
        if not enters:
            e = eccentricity(relative, body.mu)  # at the periapsis of a conic, the row falls at e/(1 + e)
            jacobian = detach(-e / (1 + e)) / goals.scales[..., None] * np.eye(5)[1, :, None]
    guess = join(xp.stack([time, end]), xp.zeros((1, 3, len(time))))
    point, status = solved(shooting, start, guess, _ARRIVING, skip, known, jacobian)
    missed = (status == Status.NOT_CONVERGED) | (status == Status.OVERDETERMINED)
    unseen = np.int32(Status.NO_ENTRY if enters else Status.EVENT_NOT_FOUND)
    return point, Solved(point.controls, xp.where(missed, unseen, status))
