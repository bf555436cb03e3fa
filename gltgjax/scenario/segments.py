"""The nominal trajectory as the segments of an OEM, whose rows a reader interpolates to within a metre."""

import functools
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from gltgjax.core.programs import program
from gltgjax.forces.base import Force
from gltgjax.forces.legs import leg_at, on_leg
from gltgjax.formats.ccsds.centers import STAND_INS
from gltgjax.formats.ccsds.messages import Segment
from gltgjax.formats.ccsds.sampling import sample_segment
from gltgjax.scenario.trajectory import Arc, NominalFlight

_BLOCK = 512  # states evaluated at once; always the same, so that there is one program


def segments_of(trajectory: NominalFlight, gmat: bool = False) -> list[Segment]:
    """One segment for each arc, in order of time. GMAT's are all about one body, that of the start."""
    start, segments = trajectory.start, []
    body = start.center if trajectory.dynamics.bodies[start.center].mu else STAND_INS[start.center]
    for arc in sorted(trajectory.arcs(), key=lambda arc: arc.elapsed.min()):
        center, steps = body if gmat else arc.center, start.t0 + arc.elapsed
        states_at = functools.partial(_states_at, trajectory, arc, center)
        noise = 0.1 * trajectory.tol * np.linalg.norm(arc.states[:, :3], axis=1).max()
        segments.append(sample_segment(states_at, steps, center, gmat=gmat, noise=noise))
    return segments


def _states_at(trajectory: NominalFlight, arc: Arc, center: str, times: np.ndarray) -> np.ndarray:
    t0, force, blocks = trajectory.start.t0, trajectory.dynamics.force, []
    step = functools.partial(_one_step, force, np.asarray(t0), np.asarray(arc.elapsed.mean()))
    elapsed = np.pad(times - t0, (0, -len(times) % _BLOCK), "edge").reshape(-1, _BLOCK)
    before = np.searchsorted(abs(arc.elapsed[1:-1]), abs(elapsed), "right")
    for end, steps in zip(elapsed, before, strict=True):
        states = np.asarray(step(arc.states[steps], arc.elapsed[steps], end))
        blocks.append(states if center == arc.center else states - trajectory.bodies(arc.center, end)[center])
    return np.concatenate(blocks)[: len(times)]


@program
def _one_step(force: Force, epoch: Any, inside: Any, *states_begins_ends: Any) -> jax.Array:
    """Advance each state by one step of the integrator's formula, on the leg that holds the time `inside`.

    Begun at one of a flight's steps, this lands on the next at any tolerance, whereas `Flight.at` jumps.
    """
    force, solver = on_leg(force, leg_at(force, epoch, inside)), diffrax.Dopri8(scan_kind="lax")

    @diffrax.ODETerm
    def term(t: Any, x: jax.Array, _: None) -> jax.Array:
        return jnp.append(x[3:], force.acceleration(force.scene(epoch, t), x))

    def step(x: jax.Array, begin: jax.Array, end: jax.Array) -> jax.Array:
        return solver.step(term, begin, end, x, None, solver.init(term, begin, end, x, None), False)[0]

    return jax.vmap(step)(*states_begins_ends)
