"""Whole dispersed flights: the closed loop of each phase in turn. Samples are on the last axis."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from gltgjax.core.backend import Array, xp
from gltgjax.core.status import ok_or_impact
from gltgjax.dispersion.closed_loop import Burns, ClosedLoop, Handover
from gltgjax.dispersion.draws import Draws
from gltgjax.dispersion.samples import Arrival, Samples
from gltgjax.trajectory.mesh import OnMesh


class FlownPhase(NamedTuple):
    """The `burns` of a phase, and what `ClosedLoop.arrive` makes of them."""

    burns: Burns
    arrivals: list[Arrival]
    planes: Array | None
    status: Array

    @property
    def handover(self) -> Handover:
        return self.burns.handover._replace(status=self.status)


def fly_phase(loop: ClosedLoop, draws: Draws, begin: Handover, known: Any = None) -> tuple[FlownPhase, Any]:
    """The flights through one phase, and the solutions in them; see `fly_phases`."""
    burns = loop.burns(draws, begin, known and known[:2])
    arrivals, planes, status, arrival = loop.arrive(draws, burns, known and known[2])
    return FlownPhase(burns, arrivals, planes, status), (burns.solutions, burns.events, arrival)


def fly_phases(
    loops: Sequence[ClosedLoop], draws: Draws, known: Any = None, up_to_failure: bool = False
) -> tuple[Samples, Any]:
    """The flights of some draws, and the solutions in them.

    Given those as `known`, the same flights are made without iterating, and have first derivatives.
    With `up_to_failure`, a flight that fails keeps the burns that it made before.
    """
    begin, phases, solutions = loops[0].start(draws), [], []
    x0 = begin.x
    for number, loop in enumerate(loops):
        flown, solved = fly_phase(loop, draws, begin, known and known[number])
        phases.append(flown)
        solutions.append(solved)
        begin = flown.handover

    kept, burns, arrivals = ok_or_impact(begin.status), [], []
    flyby = any(flown.planes is not None for flown in phases)
    for loop, (own, arrived, planes, _) in zip(loops, phases, strict=True):
        made, real = own.made & (kept | up_to_failure), len(loop.layout.phase.burns)
        planes = xp.nan * own.dv if flyby and planes is None else planes
        burns.append(
            jax.tree.map(lambda leaf, made=made, real=real: _where(made, leaf)[:real], (*own[:5], planes))
        )
        arrivals += jax.tree.map(lambda leaf, got=made[-1] & kept: xp.where(got, leaf, xp.nan), arrived)
    *each, planes = jax.tree.map(lambda *parts: xp.concatenate(parts), *burns)
    adaptive = xp.full(kept.shape, not isinstance(loops[0].truth, OnMesh))
    aimed_at = tuple(loop.layout.phase.targets[-1] for loop in loops for _ in loop.layout.phase.burns)
    last = arrivals[-1]
    fields: Any = (
        begin.status,
        x0,
        *each,
        *last[:3],
        planes,
        last.impact_radius,
        adaptive,
        tuple(arrivals),
        aimed_at,
    )
    return Samples(*fields), solutions


def burn_sizes(loops: Sequence[ClosedLoop], draws: Draws) -> Array:
    """The size of each burn as flown, without the flights to the targets after them."""
    begin, sizes = loops[0].start(draws), []
    for loop in loops:
        begin = (flown := loop.burns(draws, begin)).handover
        sizes.append(xp.sqrt(xp.sum(flown.dv**2, axis=1))[: len(loop.layout.phase.burns)])
    return xp.concatenate(sizes)


def _where(made: Array, leaf: Array) -> Array:
    return xp.where(made if leaf.ndim == 2 else made[:, None], leaf, xp.nan)
