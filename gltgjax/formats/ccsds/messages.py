"""What an OPM or an OEM holds, in km, km/s, kg and TDB seconds past J2000."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np

from gltgjax.core.text import excerpt
from gltgjax.environment.time import SCALES

T = TypeVar("T")


class _InTime(Generic[T]):
    """A field that refuses to be read when the file's time system, such as MRT, cannot be converted."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __set__(self, instance: Any, value: T) -> None:
        instance.__dict__[self.name] = value

    def __get__(self, instance: Any, owner: type) -> T:
        if instance is None:
            raise AttributeError(self.name)  # tells `dataclass` that there is no default
        system = time_system(instance.metadata)
        if system not in SCALES:
            relative = " is mission-relative, so it" if system in ("MET", "MRT", "SCLK") else ""
            raise ValueError(
                f"the time system {excerpt(system)}{relative} cannot be placed in time; "
                f"only {', '.join(SCALES)} can"
            )
        return instance.__dict__[self.name]


def time_system(metadata: Mapping[str, str]) -> str:
    """The time system that some metadata declare."""
    return metadata.get("TIME_SYSTEM", "TDB").upper()


@dataclass(frozen=True, eq=False)
class Covariance:
    """The 6×6 covariance `matrix` of the state at `epoch`, in `frame`."""

    epoch: float
    matrix: np.ndarray
    frame: str = "ICRF"


@dataclass(frozen=True, eq=False)
class OpmManeuver:
    """A burn of `dv` in `frame` that is lit at `epoch`. An impulse has no `duration`; `delta_mass` is ≤ 0."""

    epoch: float
    dv: np.ndarray
    frame: str = "ICRF"
    duration: float = 0.0
    delta_mass: float = 0.0
    name: str = ""


@dataclass(frozen=True)
class OpmSpacecraft:
    """An OPM's spacecraft parameters; None where it gives none."""

    mass_kg: float | None = None
    srp_area_m2: float | None = None
    cr: float | None = None
    drag_area_m2: float | None = None
    cd: float | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Segment:
    """One stretch of an ephemeris.

    Args:
        times: Ascending TDB seconds past J2000. In a time system that cannot be converted, reading them
            raises `ValueError`, and the other epochs are NaN.
        states: A row of position and velocity (km, km/s) for each time, as in the file.
        center, frame: The body and the axes that they refer to.
        covariances: Each has an `epoch`, a 6 × 6 `matrix` and a `frame`.
        useable: The span in which the states may be interpolated, if that is not all of it.
        interpolation: The method and degree that the file recommends.
        frame_epoch: Freezes a frame of date.
        metadata: The keywords as they were written.
    """

    times: _InTime[np.ndarray] = _InTime()
    states: np.ndarray  # type: ignore[misc]
    center: str  # type: ignore[misc]
    frame: str = "ICRF"
    covariances: tuple[Covariance, ...] = ()
    useable: tuple[float, float] = (-np.inf, np.inf)
    interpolation: tuple[str, int] | None = None
    frame_epoch: float | None = None
    metadata: Mapping[str, str] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<Segment of {len(self.states)} states {_setting(self)}>"


@dataclass(frozen=True, eq=False)
class Oem:
    """An orbit ephemeris message.

    Args:
        segments: Each `Segment` of the file, in its order.
    """

    segments: tuple[Segment, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Opm:
    """An orbit parameter message.

    Args:
        epoch: In TDB seconds past J2000.
        state: Position and velocity (km, km/s).
        center, frame, frame_epoch, metadata: As in a `Segment`.
        covariance: Its `epoch`, 6 × 6 `matrix` and `frame`, if there is one. A bare matrix is taken to be
            at the message's epoch and in its frame.
        spacecraft: Its `mass_kg`, `srp_area_m2`, `cr`, `drag_area_m2` and `cd`; None where not given.
        maneuvers: Each has an `epoch`, `dv` (km/s), `frame`, `duration` (s), `delta_mass` (kg) and `name`.
    """

    epoch: _InTime[float] = _InTime()
    state: np.ndarray  # type: ignore[misc]
    center: str  # type: ignore[misc]
    frame: str = "ICRF"
    covariance: Covariance | None = None
    spacecraft: OpmSpacecraft = field(default_factory=OpmSpacecraft)
    maneuvers: tuple[OpmManeuver, ...] = ()
    frame_epoch: float | None = None
    metadata: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.covariance, Covariance | None):
            covariance = Covariance(self.epoch, np.asarray(self.covariance), self.frame)
            object.__setattr__(self, "covariance", covariance)

    def __repr__(self) -> str:
        return f"<Opm with {len(self.maneuvers)} maneuvers {_setting(self)}>"


def _setting(part: Segment | Opm) -> str:
    system = time_system(part.metadata)
    unplaced = "" if system in SCALES else f"; {excerpt(system)} time, which cannot be placed"
    return f"about {part.center} in {part.frame}{unplaced}"
