"""The solves within a dispersed flight, with their derivatives; and the solve for an event on it."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from gltgjax.core.autodiff import detach
from gltgjax.core.backend import Array, on_host, xp
from gltgjax.core.status import Status, then
from gltgjax.propagation.parameters import Deviations
from gltgjax.targeting.constraints import Constraints
from gltgjax.targeting.controls import Bounds, Controls, join, with_end
from gltgjax.targeting.corrector import Settings, correct
from gltgjax.targeting.events import on_conic
from gltgjax.targeting.nodes import Nodes
from gltgjax.targeting.sensitivity import at_solution
from gltgjax.targeting.shooting import PerSample, Point, Shooting, Start
from gltgjax.trajectory.flight import Propagator, States
from gltgjax.trajectory.mesh import OnMesh
from gltgjax.twobody.osculating import eccentricity, period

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


def expected(
    truth: Propagator, event: Constraints, x: States, time: PerSample, stop: Any, aimed: PerSample
) -> tuple[PerSample, Array]:
    """When the conic of `x` meets an event, on the pass nearest to `aimed`; and `x` about its body."""
    relative = x - truth.body(event.body, time, stop)[:6]
    end, turn = time + on_conic(event, relative, time), period(relative, event.catalogue.mu)
    end = xp.where(xp.isfinite(turn), end + xp.round((aimed - end) / turn) * turn, end)
    # Far from the body, or on a nearly circular orbit, the conic is no guide.
    return detach(xp.where(xp.abs(end - aimed) < xp.abs(aimed - time), end, aimed)), relative


def own_event(
    truth: Propagator,
    event: Constraints,
    kind: str,
    stop: Any,
    earliest: PerSample,
    time: PerSample,
    x: States,
    aimed: PerSample,
    deviations: Deviations | None,
    skip: Array,
    known: Solved | None,
) -> tuple[Point, Solved]:
    """Fly from `x` at `time` and `stop` to an event at the next stop, whose time is a control held by a row.

    It was `aimed` at a time, and cannot come before `earliest`. `kind` is "periapsis", "entry" or "other".
    """
    end, relative = expected(truth, event, x, time, stop, aimed)
    # The corrector's controls always hold a burn, which here is inactive.
    no = xp.zeros((1, len(time)), bool)
    lower, upper = xp.stack([time, earliest]), xp.stack([time, time + xp.inf])
    start = Start(x, time, Bounds(lower, upper, with_end(no, True), no, no, 1.0 + no), deviations)
    nodes, stops = Nodes(xp.zeros((1, 2)), xp.zeros(1), xp.zeros(1, bool), event), stop + xp.array([0, 0, 1])
    shooting, jacobian = Shooting(truth, nodes, stops), None
    if isinstance(truth, OnMesh):
        shooting = Shooting(truth.with_free_end(), nodes, stops, differenced=(1,))
        if kind == "periapsis":  # where the row of a conic falls at e/(1 + e)
            e = eccentricity(relative, event.catalogue.mu)
            jacobian = detach(-e / (1 + e)) / event.scales[..., None] * np.eye(5)[1, :, None]
    guess = join(xp.stack([time, end]), xp.zeros((1, 3, len(time))))
    point, status = solved(shooting, start, guess, _ARRIVING, skip, known, jacobian)
    missed = (status == Status.NOT_CONVERGED) | (status == Status.OVERDETERMINED)
    status = xp.where(
        missed, np.int32(Status.NO_ENTRY if kind == "entry" else Status.EVENT_NOT_FOUND), status
    )
    if kind == "other" and known is None:
        status = then(status, event.wrong_way(point.jacobian[0, 1] * point.time_scales[-1]))
    return point, Solved(point.controls, status)
