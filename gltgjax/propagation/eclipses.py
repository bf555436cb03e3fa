"""The times at which a flight enters and leaves shadows."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from gltgjax.core.drivers import host_or_jit
from gltgjax.core.status import Status
from gltgjax.core.vectors import Scalar, State
from gltgjax.forces.base import Force
from gltgjax.forces.legs import leg_at, on_leg
from gltgjax.forces.solar import shadow
from gltgjax.forces.solar.sunlight import Sunlight
from gltgjax.propagation.coast import DEFAULT_TOL
from gltgjax.propagation.flight import Steps, propagate
from gltgjax.runtime.programs import each_sample

_CHUNK = 256


@dataclass(frozen=True)
class Eclipse:
    """One passage through a body's shadow, in TDB seconds past J2000.

    An entry before the flight's earliest time, or an exit after its latest, is None.

    Attributes:
        body: The body that casts the shadow.
        kind: "total", "annular" or "partial".
        penumbra_entry, penumbra_exit: When the eclipse begins and ends.
        umbra_entry, umbra_exit: Those of the antumbra in an annular eclipse, and None in a partial one.
            If the umbra is crossed twice, they are the first entry and the last exit.
    """

    body: str | int
    kind: str
    penumbra_entry: float | None
    umbra_entry: float | None
    umbra_exit: float | None
    penumbra_exit: float | None


def eclipses(
    force: Force,
    x0: ArrayLike,
    t0: float,
    t1: float,
    *,
    tol: float = DEFAULT_TOL,
    max_steps: int | None = None,
) -> list[Eclipse]:
    """The eclipses of a flight, in order of time. This runs on the host, not under `jit`.

    Args:
        force: Its solar pressure names the bodies that cast shadows.
        x0, t0, t1, tol, max_steps: As in `propagate` with `dense=True`.

    Returns:
        One `Eclipse` for each passage through one body's penumbra.

    Raises:
        ValueError: The force has no solar pressure, or the flight fails.
    """
    from scipy.interpolate import CubicHermiteSpline

    bodies = _sunlight(force).bodies
    flight = propagate(force, x0, t0, t1, tol=tol, dense=True, max_steps=max_steps)
    status = Status(int(flight.status))
    if status != Status.OK:
        raise ValueError(f"the flight failed ({status.name.lower()}): {status.advice}")
    assert flight.trajectory is not None
    if not bodies:
        return []
    elapsed, values, rates, covers = _at_nodes(flight.trajectory, int(flight.steps) + 1)

    def inside(edge: int, body: int) -> list[tuple[float, float]]:
        """The stretches in which an edge function is negative; infinite at the ends of the flight."""
        if len(elapsed) == 1:
            return [(-np.inf, np.inf)] * int(values[edge, body, 0] < 0)
        # Steps end on these zeros, so the cubic through the steps is all but exact there.
        curve = CubicHermiteSpline(elapsed, values[edge, body], rates[edge, body])
        zeros = curve.roots(extrapolate=False)
        cuts = np.unique([elapsed[0], *zeros[np.isfinite(zeros)], elapsed[-1]])
        negative = np.pad(curve((cuts[:-1] + cuts[1:]) / 2) < 0, 1)
        cuts[[0, -1]] = -np.inf, np.inf
        return [(start, end) for start, end in cuts[np.diff(negative)].reshape(-1, 2)]

    found = []
    for i, body in enumerate(bodies):
        cores = inside(1, i)
        for start, end in inside(0, i):
            overlapping = [core for core in cores if core[0] <= end and core[1] >= start]
            kind, times = "partial", [start, np.inf, np.inf, end]
            if overlapping:
                during = np.clip([time for core in overlapping for time in core], elapsed[0], elapsed[-1])
                kind = "total" if np.interp(during, elapsed, covers[i]).max() > 0.5 else "annular"
                times[1:3] = overlapping[0][0], overlapping[-1][1]
            dates = [float(t0) + float(time) if np.isfinite(time) else None for time in times]
            found.append((start, Eclipse(body, kind, *dates)))
    return [eclipse for _, eclipse in sorted(found, key=lambda pair: pair[0])]


def _sunlight(force: Force) -> Sunlight:
    for node in jax.tree.leaves(force, is_leaf=lambda node: isinstance(node, Sunlight)):
        if isinstance(node, Sunlight):
            return node
    raise ValueError(
        "the force has no solar pressure to take shadows from; add CannonballPressure(..., area=0)"
    )


@host_or_jit
def _at_nodes(trajectory: Steps, count: int) -> tuple[Any, ...]:
    """The times of the steps in increasing order, and the results of `_edges` there, on a last axis."""
    elapsed, rows = np.unique(trajectory.elapsed[:count], return_index=True)
    shared, states = (trajectory.force, trajectory.epoch), trajectory.states[rows].T
    return elapsed, *each_sample(_edges, shared, elapsed, states, width=_CHUNK, title="the shadows' edges")


def _edges(shared: tuple[Force, Scalar], dt: Scalar, x: State) -> tuple[Array, Array, Array]:
    """The edge functions, their rates, and whether each body can cover the whole Sun."""
    force, epoch = shared
    light = _sunlight(on_leg(force, leg_at(force, epoch, dt)))

    def edges(dt: Scalar, r: Array) -> tuple[Array, Array]:
        view = light.view(light.sky(epoch, dt), r)
        return shadow.edges(view), shadow.covers_sun(view)

    return jax.jvp(edges, (dt, x[:3]), (jnp.ones(()), x[3:]), has_aux=True)
