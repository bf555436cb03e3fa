"""`bplane`: the flyby in a CCSDS file."""

import contextlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from gltgjax.core.messages import within
from gltgjax.core.status import Status
from gltgjax.environment import bodies
from gltgjax.environment.time import format_epoch
from gltgjax.formats.ccsds.flyby import read_flyby
from gltgjax.formats.results.jsonfile import plain
from gltgjax.runtime.programs import program
from gltgjax.twobody.bplane import geometry

_ADVICE = {
    Status.BOUND_ORBIT: "Check --body: the nearest pass has an eccentricity of {e:.4f} about {body}.",
    Status.ASYMPTOTE_AT_POLE: "Try --pole {other}.",
}


def flyby(
    file: Path, name: str, pole: tuple[float, float, float], outgoing: bool, object_name: str | None
) -> dict[str, Any]:
    """The osculating hyperbola at an OEM's closest approach to a body, or at an OPM's state."""
    with within("--body"):
        body = bodies.body(name)
    if not (np.isfinite(pole).all() and any(pole)):
        raise ValueError(f"--pole must be a finite vector other than zero, not {list(pole)}")
    found = read_flyby(file, body.name, object_name=object_name)
    time, state = found.epoch, found.state
    axis = np.array(pole) / np.max(np.abs(pole))
    plane = jax.device_get(program(geometry)(state, np.asarray(body.mu), pole=axis, outgoing=outgoing))
    status = Status(int(plane.status))
    summary: dict[str, Any] = {
        "converged": status == Status.OK,
        "status": status.name.lower(),
        "object_name": found.object_name,
        "body": body.name,
        "body_radius_km": body.radius,
        "pole": pole,
        "outgoing": outgoing,
        "epoch_tdb_s": time,
        "position_km": state[:3],
        "velocity_km_s": state[3:],
        "periapsis_radius_km": plane.periapsis_radius,
        "periapsis_epoch_tdb_s": time + plane.time_to_periapsis,
        "periapsis_epoch_utc": None,
        "eccentricity": np.linalg.norm(plane.e),
        "v_inf_km_s": plane.v_inf,
        "b_dot_t_km": plane.b_dot_t,
        "b_dot_r_km": plane.b_dot_r,
        "axes": {"s": plane.s, "t": plane.t, "r": plane.r},
        "warnings": found.notes,
    }
    with contextlib.suppress(ValueError):  # a bound orbit has no such time, and UTC began in 1960
        summary["periapsis_epoch_utc"] = format_epoch(summary["periapsis_epoch_tdb_s"])
    if status != Status.OK:
        other = "0 0 1" if abs(axis[2]) < 0.5 else "1 0 0"
        advice = _ADVICE.get(status, "").format(e=summary["eccentricity"], body=body.name, other=other)
        summary["message"] = f"No B-plane: {status.advice}. {advice}".strip()
    return plain(summary)
