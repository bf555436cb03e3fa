"""The axes of a scenario's bodies, and the gravity fields that turn with them."""

import equinox as eqx
import numpy as np

from gltgjax.core.arrays import as_float
from gltgjax.core.messages import within
from gltgjax.environment.bodies import BODIES, DAY, Body
from gltgjax.environment.earth import untabulated
from gltgjax.environment.orientation import Orientation, fixed_axes
from gltgjax.environment.rotation import pole_of
from gltgjax.forces.base import Force
from gltgjax.forces.harmonics import HarmonicGravity, field_at, with_tide
from gltgjax.scenario.bodies import pulling
from gltgjax.scenario.initial import Start
from gltgjax.scenario.schema.forces import Forces
from gltgjax.scenario.source import Source

_NOTABLE_DRIFT = 1e-3  # km a day


class LoadedAxes:
    """The axes of each body until `end` seconds after the start, and `spare` more, loaded on first use.

    `pole` is the one that the scenario states for its centre. `notes` gains what the axes had to assume.
    """

    def __init__(self, source: Source, start: Start, forces: Forces, end: float, spare: float) -> None:
        self.start, self.pole, self.end, self.notes = start, forces.gravity.pole, end, list[str]()
        self._files = source.axes_files(forces)
        self.span = start.t0, start.t0 + end + spare
        self.loaded: dict[str, Orientation] = {}

    def of(self, name: str) -> Orientation | None:
        """None if the scenario has no date or the body no known axes."""
        if name == "Earth" and self.start.epoch is not None:
            notes = untabulated(self.start.t0, self.start.t0 + self.end)
            self.notes += [note for note in notes if note not in (*self.notes, *self.start.notes)]
        return self._load(name)

    def of_shape(self, name: str) -> Orientation | None:
        """The axes of a body's ellipsoid and of its air, which a stated pole overrides."""
        if self.pole and name == self.start.center:
            return fixed_axes(np.array(self.pole))
        return self._load(name)

    def _load(self, name: str) -> Orientation | None:
        if self.start.epoch is None or name not in BODIES:
            return None
        if name not in self.loaded:
            self.loaded[name] = Orientation.load(name, *self.span, path=self._files.get(name))
        return self.loaded[name]


def fields_of(source: Source, forces: Forces, bodies: dict[str, Body], axes: LoadedAxes) -> dict[str, Force]:
    """The fields by body, each about its own. A μ that the scenario states replaces the file's."""
    gravity, center, fields = forces.gravity, axes.start.center, dict[str, Force]()
    stated = {pulling(name, bodies, "forces.body_mu_km3_s2") for name in forces.body_mu_km3_s2}
    for key, table in forces.fields.items():
        name = pulling(key, bodies, "forces.fields")
        with within(f"forces.fields.{key}"):
            if name in fields:
                raise ValueError(f"{name} has a field already")
            if name == center and (gravity.j or gravity.pole):
                raise ValueError("it takes the place of forces.gravity.j and pole; leave those out")
            if (own := axes.of(name)) is None:
                raise ValueError("a field turns with its body, so it needs a built-in body and initial.epoch")
            path = None if table.file is None else source.find(table.file)
            read = field_at(name, axes.start.t0, table.degree, table.order, path)
            read, tide = with_tide(read, name, *axes.span, table.tides)
            field = HarmonicGravity(read.mu, read.radius, read.c, read.s, own, tide)
        axes.notes += read.notes
        if name in stated or (name == center and gravity.mu_km3_s2):
            field = eqx.tree_at(lambda field: field.mu, field, as_float(bodies[name].mu))
        fields[name] = field
    return fields


def tilt_notes(start: Start, center: Body, j2: float, end: float) -> list[str]:
    """A sentence on what it costs to have the centre's zonal field about z, and not about its pole.

    The tilt changes the energy by some 1.5 J2 μ R² / r³ times its size, at the nearest r. That moves an
    orbit of mean speed v along its track at 3 / v times this change, and an escape at 1 / v times it.
    """
    if center.name not in BODIES or (center.name == "Earth" and start.epoch is None):
        return []
    pole, r, v = pole_of(center.name, start.t0), start.state[:3], start.state[3:]
    distance, tilt = float(np.linalg.norm(r)), np.arccos(pole[2])
    inverse_a, p = 2 / distance - v @ v / center.mu, np.sum(np.cross(r, v) ** 2) / center.mu
    half_period = np.pi / np.sqrt(center.mu * inverse_a**3) if inverse_a > 0 else np.inf
    if r @ v * end <= 0 or abs(end) > half_period:  # it may pass its periapsis
        distance = max(p / (1 + np.sqrt(max(1 - p * inverse_a, 0.0))), center.radius)
    energy = 1.5 * abs(j2) * center.mu * center.radius**2 / distance**3 * np.sin(tilt)
    speed = np.sqrt(max(center.mu * abs(inverse_a), energy))
    drift = (3 if inverse_a > 0 else 1) * energy / speed * DAY
    note = (
        f"The zonal field of {center.name} is about the z axis, {np.degrees(tilt):.2g}° from its pole, "
        f"which may move the flight by some {float(f'{drift:.1g}'):g} km a day. "
        f"Use [forces.fields.{center.name}], or forces.gravity.pole = {pole.round(6).tolist()}."
    )
    return [] if center.name == "Earth" and drift < _NOTABLE_DRIFT else [note]
