"""The state in an OPM or an OEM, converted to where a flight can start from it."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from gltgjax.environment.axes import EARTH_FIXED_ERROR, ORBIT_FRAMES, frame_kind, from_frame, from_orbit_frame
from gltgjax.environment.time import format_epoch
from gltgjax.formats.ccsds.centers import STAND_INS, SYSTEMS, center_states
from gltgjax.formats.ccsds.interpolation import SAME_TIME, interpolate, span
from gltgjax.formats.ccsds.messages import Covariance, Maneuver, Oem, Opm, Segment, Spacecraft, time_system
from gltgjax.formats.ccsds.reading import naming, read_message
from gltgjax.formats.text import FilePath

_SAME_EPOCH = 1e-3  # s; people type epochs to the millisecond
_NOTABLE_ERROR = (1e-3, 1e-5)  # km and km/s
_SPANS_SHOWN = 5


@dataclass(frozen=True, eq=False)
class InitialState:
    """A `state` at `epoch` (TDB) about the body `center`, and its `covariance`, in the axes of DE440.

    A maneuver's frame is "ICRF" (those axes), or "RTN" or "TNW", which depend on the state at the burn.
    `notes` are sentences for the user on what limits the accuracy or was left out.
    """

    epoch: float
    center: str
    state: np.ndarray
    covariance: np.ndarray | None
    spacecraft: Spacecraft
    maneuvers: tuple[Maneuver, ...]
    notes: tuple[str, ...]


def initial_state(path: FilePath, epoch: float | None = None) -> InitialState:
    """The state in an OPM, or that of an OEM at `epoch` (TDB seconds; by default its first useable one).

    An OEM is interpolated within one segment: the later one, where two meet or overlap. It gives a
    covariance only if it has one at that epoch. What cannot be converted raises `ValueError` by name.
    """
    message = read_message(path)
    with naming(path):
        return from_opm(message, epoch) if isinstance(message, Opm) else _from_oem(message, epoch)


def from_opm(opm: Opm, epoch: float | None = None) -> InitialState:
    """The state in an OPM, whose epoch must be `epoch` if that is given."""
    if epoch is not None and not abs(epoch - opm.epoch) <= _SAME_EPOCH:
        raise ValueError(
            f"an OPM has a state only at {_when(opm.epoch, opm)}, not at {_when(epoch, opm)}; "
            "leave the epoch out"
        )
    state = from_frame(opm.frame, opm.center, opm.epoch, opm.frame_epoch) @ opm.state
    start = _converted(opm, opm.epoch, state, opm.covariance, [])
    maneuvers = tuple(_converted_maneuver(opm, maneuver) for maneuver in opm.maneuvers)
    return dataclasses.replace(start, spacecraft=opm.spacecraft, maneuvers=maneuvers)


def _from_oem(oem: Oem, epoch: float | None) -> InitialState:
    spans = [(*span(segment), segment) for segment in oem.segments]
    spans = [(start, stop, segment) for start, stop, segment in spans if start <= stop]
    if not spans:
        raise ValueError("no state lies between USEABLE_START_TIME and USEABLE_STOP_TIME")
    epoch = float(min(start for start, _, _ in spans) if epoch is None else epoch)
    holding = [(a, b, segment) for a, b, segment in spans if a - SAME_TIME <= epoch <= b + SAME_TIME]
    if not holding:
        nearest = sorted(spans, key=lambda s: max(s[0] - epoch, epoch - s[1]))[:_SPANS_SHOWN]
        listed = "; ".join(f"{_when(a, segment)} to {_when(b, segment)}" for a, b, segment in nearest)
        raise ValueError(
            f"{_when(epoch, nearest[0][2])} is outside the useable span of every segment: {listed}"
        )
    start, stop, segment = max(reversed(holding), key=lambda s: s[0])
    state, error = interpolate(segment, min(max(epoch, start), stop))
    notes, sizes = [], np.linalg.norm(error.reshape(2, 3), axis=1)
    if (sizes > _NOTABLE_ERROR).any():
        notes.append(
            f"The rows around this epoch are far apart or not smooth: interpolation may be off by "
            f"{1e3 * sizes[0]:.2g} m and {1e3 * sizes[1]:.2g} m/s, or by more if a burn lies between them."
        )
    covariance = min(reversed(segment.covariances), key=lambda c: abs(c.epoch - epoch), default=None)
    if covariance and abs(covariance.epoch - epoch) > _SAME_EPOCH:
        notes.append(
            f"No covariance is used: the nearest in the file is at {_when(covariance.epoch, segment)}."
        )
        covariance = None
    return _converted(segment, epoch, state, covariance, notes)


def _converted(
    source: Opm | Segment, epoch: float, state: np.ndarray, covariance: Covariance | None, notes: list[str]
) -> InitialState:
    matrix = None
    if covariance:
        if frame_kind(covariance.frame) in ORBIT_FRAMES:
            turn = from_orbit_frame(covariance.frame, state)
        else:
            turn = _from_frame_of("the covariance", covariance.frame, source, epoch)
        matrix = turn @ covariance.matrix @ turn.T
        matrix = (matrix + matrix.T) / 2
    if frame_kind(source.frame) == "ITRF":
        r, v = 1e3 * EARTH_FIXED_ERROR * np.linalg.norm(state.reshape(2, 3), axis=1)
        notes.append(
            f"{source.frame} is Earth-fixed and is converted without UT1 or polar motion, "
            f"so the state may be off by up to {r:,.0f} m and {v:.2f} m/s."
        )
    if source.center in SYSTEMS[1:] and "BARYCENT" not in source.metadata.get("CENTER_NAME", "").upper():
        notes.append(
            f"The state is about {source.center} itself but is used about its system's barycentre, "
            f"up to {'2,200' if source.center == 'Pluto' else 'a few hundred'} km away."
        )
    center = STAND_INS.get(source.center, source.center)
    state = state + center_states(source.center, center, epoch, epoch)(np.array([epoch]))[0]
    return InitialState(epoch, center, state, matrix, Spacecraft(), (), tuple(notes))


def _converted_maneuver(opm: Opm, maneuver: Maneuver) -> Maneuver:
    kind = frame_kind(maneuver.frame)
    if kind in ORBIT_FRAMES:  # an impulse is the same whether or not the axes turn
        return dataclasses.replace(maneuver, frame=kind.removesuffix("_ROTATING"))
    turn = _from_frame_of("a maneuver", maneuver.frame, opm, maneuver.epoch)
    return dataclasses.replace(maneuver, dv=turn[:3, :3] @ maneuver.dv, frame="ICRF")


def _from_frame_of(what: str, frame: str, source: Opm | Segment, epoch: float) -> np.ndarray:
    frozen = source.frame_epoch if frame_kind(frame) == frame_kind(source.frame) else None
    try:
        return from_frame(frame, source.center, epoch, frozen)
    except ValueError as error:
        raise ValueError(f"for {what}, which may also be in RTN or TNW, {error}") from None


def _when(epoch: float, source: Opm | Segment) -> str:
    system = time_system(source.metadata)
    return f"{format_epoch(epoch, system)} {system}"
