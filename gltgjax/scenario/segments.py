"""The nominal trajectory as the segments of an OEM, whose rows a reader interpolates to within a metre."""

import functools

import numpy as np

from gltgjax.core.backend import host
from gltgjax.formats.ccsds.centers import STAND_INS
from gltgjax.formats.ccsds.messages import Segment
from gltgjax.formats.ccsds.sampling import sample_segment
from gltgjax.propagation.arc import one_step
from gltgjax.propagation.centers import legs_at
from gltgjax.propagation.dynamics import EquationsOfMotion
from gltgjax.runtime.programs import each_sample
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


@host()
def _states_at(trajectory: NominalFlight, arc: Arc, center: str, times: np.ndarray) -> np.ndarray:
    force, t0 = trajectory.force_with(arc.thrust), np.asarray(trajectory.start.t0)
    leg, elapsed = legs_at(force, t0, arc.elapsed.mean())[0], times - t0
    before = np.searchsorted(abs(arc.elapsed[1:-1]), abs(elapsed), "right")
    dynamics, steps = EquationsOfMotion(force, leg, t0), (arc.states[before].T, arc.elapsed[before], elapsed)
    states = each_sample(one_step, dynamics, *steps, width=_BLOCK, title="the trajectory's file").T
    return states if center == arc.center else states - trajectory.bodies(arc.center, elapsed)[center]
