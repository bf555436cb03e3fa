"""The start of a flight, from `[initial]`."""

import dataclasses
from dataclasses import dataclass, field

import numpy as np

from gltgjax.environment import bodies
from gltgjax.scenario.messages import about
from gltgjax.scenario.source import Source


@dataclass(frozen=True)
class Start:
    """The `state` about `center` at `epoch`, which is None if the scenario has no date.

    A file may also give a `covariance`, the `spacecraft`'s numbers, and `notes` for the user.
    """

    epoch: float | None
    center: str
    state: np.ndarray
    covariance: np.ndarray | None = None
    spacecraft: dict[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @property
    def t0(self) -> float:
        return self.epoch or 0.0

    def elapsed(self, epoch: float, key: str) -> float:
        """The seconds from the start to the `epoch` that `key` gives."""
        if self.epoch is None:
            raise ValueError(f"{key} needs initial.epoch, to count from")
        if epoch < self.epoch:
            raise ValueError(f"{key} is {self.epoch - epoch:.6g} s before initial.epoch")
        return epoch - self.epoch


def start_of(source: Source) -> Start:
    initial = source.scenario.initial
    assert initial is not None
    epoch = initial.epoch_tdb_s if initial.epoch is None else initial.epoch
    center = initial.center and _center(initial.center, source)
    if initial.file is None:
        return Start(epoch, center or "Earth", np.concatenate([initial.position_km, initial.velocity_km_s]))

    from gltgjax.formats.ccsds.initial import initial_state

    with about("initial.file"):
        read = initial_state(source.find(initial.file), epoch)
        if center not in (None, read.center):
            raise ValueError(f"its state is about {read.center}, not {center}; leave initial.center out")
    given = {key: value for key, value in dataclasses.asdict(read.spacecraft).items() if value}
    unflown = ["The maneuvers in initial.file are not flown; only the scenario's are."] * bool(read.maneuvers)
    return Start(read.epoch, read.center, read.state, read.covariance, given, (*read.notes, *unflown))


def _center(name: str, source: Source) -> str:
    """A known body's proper name. Any other will do if the scenario gives its gravity."""
    gravity = source.scenario.forces.gravity
    try:
        return bodies.body(name).name
    except ValueError as error:
        if gravity.mu_km3_s2 and gravity.radius_km:
            return name
        raise ValueError(
            f"initial.center: {error} (any other needs forces.gravity with its mu and radius)"
        ) from None
