"""The force model of a scenario."""

import dataclasses
import functools
import itertools
import operator
from dataclasses import dataclass

import numpy as np

from gltgjax.environment.bodies import BODIES, DAY, Body, body
from gltgjax.environment.ephemeris import Ephemeris
from gltgjax.forces.base import Force
from gltgjax.forces.gravity import ZonalGravity
from gltgjax.forces.legs import Legs
from gltgjax.forces.third_bodies import AboutBody, ThirdBodies
from gltgjax.scenario.messages import about
from gltgjax.scenario.schema import Forces
from gltgjax.scenario.source import Source
from gltgjax.scenario.start import Start
from gltgjax.scenario.surface import surface_forces


@dataclass(frozen=True)
class Model:
    """A scenario's `force`, the `bodies` that pull, and `legs` as (seconds from the start, centre)."""

    force: Force
    bodies: dict[str, Body]
    legs: list[tuple[float, str]]
    ephemeris: Ephemeris | None
    notes: list[str]

    def center_at(self, elapsed: float) -> str:
        return next(center for since, center in reversed(self.legs) if since <= max(elapsed, 0))


def model_of(source: Source, start: Start, forces: Forces, end: float, spare: float) -> Model:
    """The model until `end` seconds after the start, and up to `spare` more if the ephemeris allows."""
    scenario, craft, gravity = source.scenario, source.scenario.spacecraft, forces.gravity
    bodies = _bodies(start.center, forces)
    center = bodies[start.center]
    if (distance := np.linalg.norm(start.state[:3])) < center.radius * (1 - center.flattening):
        raise ValueError(
            f"initial.position_km: the start is inside {center.name}, "
            f"{distance:.6g} km from the centre of a body of radius {center.radius:.6g} km"
        )
    legs = [(0.0, start.center)]
    for number, leg in enumerate(scenario.legs, 1):
        legs.append((leg.from_s, pulling(leg.center, bodies, f"legs[{number}].center")))
    if any(later <= earlier for (earlier, _), (later, _) in itertools.pairwise(legs)):
        raise ValueError("legs are out of order: each from_s must be later than the one before")

    visited = [name for _, name in legs]
    if scenario.target and scenario.target.body:
        visited.append(pulling(scenario.target.body, bodies, "target.body"))
    shadows = [name for name in dict.fromkeys(visited) if name != "Sun"]
    if craft.srp and craft.srp.shadows is not None:
        with about("spacecraft.srp.shadows"):
            shadows = list(dict.fromkeys(body(name).name for name in craft.srp.shadows))
    ephemeris, lit = None, bool(craft.srp or (craft.drag and craft.plates))
    if len(bodies) > 1 or len(legs) > 1 or lit:
        ephemeris = _ephemeris(
            source, start, forces, [*bodies, *(["Sun", *shadows] if lit else [])], end, spare
        )

    terms: list[Force] = []
    masses, moves = {name: each.mu for name, each in bodies.items()}, len(legs) > 1
    if gravity.j or not moves:
        own = ZonalGravity(masses.pop(center.name), center.radius, gravity.j, pole=gravity.pole)
        terms.append(AboutBody(own, ephemeris, center.name) if ephemeris and moves else own)
    if ephemeris and masses:
        terms.append(ThirdBodies(ephemeris, masses))
    radii = {name: (bodies.get(name) or body(name)).radius for name in shadows}
    terms += surface_forces(source, start, center, gravity.pole, ephemeris, radii, end, moves)
    force = functools.reduce(operator.add, terms)
    if moves:
        force = Legs(force, [(start.t0 + since, name) for since, name in legs[1:]])
    tilted = center.name in BODIES and center.name != "Earth" and any(gravity.j) and gravity.pole is None
    note = (
        f"The zonal field of {center.name} is about the z axis, the Earth's pole; give forces.gravity.pole."
    )
    return Model(force, bodies, legs, ephemeris, [note] * tilted)


def pulling(name: str, bodies: dict[str, Body], key: str) -> str:
    """The proper name of a body that `key` names, which must be one of those that pull."""
    with about(key):
        name = name if name in bodies else body(name).name
        if name not in bodies:
            raise ValueError(f"{name} has no gravity in this scenario; add it to forces.bodies")
    return name


def _bodies(center: str, forces: Forces) -> dict[str, Body]:
    gravity = forces.gravity
    if center not in BODIES and not (gravity.mu_km3_s2 and gravity.radius_km):
        raise ValueError(f"forces.gravity must give mu_km3_s2 and radius_km of the unknown centre {center!r}")
    bodies = {center: BODIES.get(center, Body(center, 0, 0.0, 0.0))}
    with about("forces.bodies"):
        bodies |= {each.name: each for each in map(body, forces.bodies)}
    for name, mu in forces.body_mu_km3_s2.items():
        name = pulling(name, bodies, "forces.body_mu_km3_s2")
        bodies[name] = dataclasses.replace(bodies[name], mu=mu)
    own = {"mu": gravity.mu_km3_s2, "radius": gravity.radius_km, "flattening": gravity.flattening}
    bodies[center] = dataclasses.replace(bodies[center], **{k: v for k, v in own.items() if v is not None})  # type: ignore[arg-type]
    return bodies


def _ephemeris(
    source: Source, start: Start, forces: Forces, names: list[str], end: float, spare: float
) -> Ephemeris:
    if start.center not in BODIES:
        raise ValueError(
            f"initial.center: other bodies and sunlight need a centre in the ephemeris, not {start.center!r}"
        )
    if start.epoch is None:
        raise ValueError("initial.epoch is missing: other bodies and sunlight need a date")
    path = None if forces.ephemeris is None else source.find(forces.ephemeris)
    load = functools.partial(Ephemeris.load, names, start.epoch, center=start.center, path=path)
    with about("initial.epoch" if path is None else "initial.epoch or forces.ephemeris"):
        load(start.epoch)
    while abs(spare) > DAY:
        try:
            return load(start.epoch + end + spare)
        except ValueError:
            spare /= 2
    with about("the end of the flight"):
        return load(start.epoch + end)
