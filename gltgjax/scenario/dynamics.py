"""The force model of a scenario."""

import functools
import itertools
import operator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from gltgjax.core.messages import within
from gltgjax.environment.bodies import BARYCENTERS, BODIES, DAY, EMB, SOLAR_FLUX, SSB, Body
from gltgjax.environment.ephemeris import Ephemeris
from gltgjax.environment.orientation import Orientation
from gltgjax.forces.atmosphere import Atmosphere
from gltgjax.forces.base import Force
from gltgjax.forces.description import description_of
from gltgjax.forces.drag import Drag, PlateDrag
from gltgjax.forces.gravity import ZonalGravity
from gltgjax.forces.legs import Legs
from gltgjax.forces.solar.attitude import Attitude
from gltgjax.forces.solar.cannonball import CannonballPressure
from gltgjax.forces.solar.plate_pressure import PlatePressure
from gltgjax.forces.solar.spacecraft import Spacecraft
from gltgjax.forces.third_bodies import AboutBody, ThirdBodies
from gltgjax.formats.ccsds.centers import center_from_ccsds
from gltgjax.formats.plates.read import plates_from, read_plates
from gltgjax.scenario.bodies import bodies_of, named, pulling
from gltgjax.scenario.fields import LoadedAxes, fields_of, tilt_notes
from gltgjax.scenario.initial import Start
from gltgjax.scenario.schema.forces import Air, Forces, SunlightTable
from gltgjax.scenario.source import Source

_MEMBERS = {SSB: ["Sun"], EMB: ["Earth", "Moon"]}  # whose gravity a flight about each barycentre needs


@dataclass(frozen=True)
class ForceModel:
    """A `force`, its `bodies`, and its `legs` as (seconds from the start, centre).

    The `bodies` are those with gravity and, with no mass or radius, the barycentres that are centres.
    """

    force: Force
    bodies: dict[str, Body]
    legs: list[tuple[float, str]]
    ephemeris: Ephemeris | None

    def center_at(self, elapsed: float) -> str:
        return next(center for since, center in reversed(self.legs) if since <= max(elapsed, 0))


@dataclass(frozen=True)
class Dynamics(ForceModel):
    """The model of a scenario, with the `axes` of its bodies and `notes` on what it had to assume."""

    notes: list[str]
    axes: LoadedAxes

    def orientation(self, name: str) -> Orientation | None:
        """A body's axes during the flight; None if the scenario has no date or the body no known axes."""
        return self.axes.of(name)


def dynamics_of(source: Source, start: Start, forces: Forces, end: float, spare: float) -> Dynamics:
    """The model until `end` seconds after the start, and up to `spare` more if the ephemeris allows."""
    if start.three_body:
        return _circular(source, start, forces, end)
    scenario, craft, gravity = source.scenario, source.scenario.spacecraft, forces.gravity
    bodies = bodies_of(start.center, forces)
    center = bodies[start.center]
    if (distance := np.linalg.norm(start.state[:3])) < center.radius * (1 - center.flattening):
        raise ValueError(
            f"initial.position_km: the start is inside {center.name}, "
            f"{distance:.6g} km from the centre of a body of radius {center.radius:.6g} km"
        )
    if not center.mu and (gravity.model_fields_set or craft.drag):
        raise ValueError("initial.center: forces.gravity and drag are those of a body, not of a barycentre")
    legs = [(0.0, start.center if center.mu else _center(start.center, bodies, "initial.center"))]
    for number, leg in enumerate(scenario.legs, 1):
        legs.append((leg.from_s, _center(leg.center, bodies, f"legs[{number}].center")))
    bodies |= {name: Body(name, BARYCENTERS[name], 0.0, 0.0) for _, name in legs if name not in bodies}
    if any(later <= earlier for (earlier, _), (later, _) in itertools.pairwise(legs)):
        raise ValueError("legs are out of order: each from_s must be later than the one before")

    visited = [member for _, name in legs for member in ([name] if bodies[name].mu else _MEMBERS[name])]
    visited += [pulling(name, bodies, key) for key, name in scenario.visited.items()]
    shadows = {name: bodies[name] for name in visited if name != "Sun"}
    if craft.srp and craft.srp.shadows is not None:
        with within("spacecraft.srp.shadows"):
            shadows = {caster.name: caster for caster in (named(name, bodies) for name in craft.srp.shadows)}
    ephemeris, lit = None, bool(craft.srp or (craft.drag and craft.plates))
    if len(bodies) > 1 or len(legs) > 1 or lit:
        if (name := center.name) not in BODIES | forces.custom_bodies and center.mu:
            raise ValueError(
                f"initial.center: other bodies and sunlight need a centre in the ephemeris, not {name!r}"
            )
        placed = [*bodies.values(), *([BODIES["Sun"], *shadows.values()] if lit else [])]
        ephemeris = _ephemeris(source, start, forces, placed, end, spare)

    axes, moves = LoadedAxes(source, start, forces, end, spare), len(legs) > 1
    fields = fields_of(source, forces, bodies, axes)
    if center.mu and center.name not in fields and (gravity.j or not moves):
        fields = {center.name: ZonalGravity(center.mu, center.radius, gravity.j, pole=gravity.pole)} | fields
    terms = [
        AboutBody(term, ephemeris, name) if ephemeris and (moves or name != center.name) else term
        for name, term in fields.items()
    ]
    if ephemeris and (
        masses := {name: body.mu for name, body in bodies.items() if body.mu and name not in fields}
    ):
        radii = {name: bodies[name].radius for name in forces.custom_bodies}
        terms.append(ThirdBodies(ephemeris, masses, radii=radii))
    plates = _plates(source, start, end)
    if craft.srp and ephemeris:
        radii = {name: caster.radius for name, caster in shadows.items()}
        terms.append(_solar_pressure(craft.srp, start, plates, ephemeris, radii))
    if craft.drag:
        drag = _drag(craft.drag, start, plates, ephemeris, center, axes)
        if ephemeris and moves:  # the air stays with its body
            drag = AboutBody(drag, ephemeris, center.name, pulls_center=False)
        terms.append(drag)
    force = functools.reduce(operator.add, terms)
    if plates and "plates" not in description_of(jax.device_get(force), center.name):
        raise ValueError(
            "spacecraft.plates is not used: add `srp = {}` or `drag = { cd = ... }`, without an area"
        )
    if moves:
        force = Legs(force, [(start.t0 + since, name) for since, name in legs[1:]])
    if gravity.pole is None and any(gravity.j):
        axes.notes += tilt_notes(start, center, gravity.j[0], end)
    return Dynamics(force, bodies, legs, ephemeris, axes.notes, axes)


def _circular(source: Source, start: Start, forces: Forces, end: float) -> Dynamics:
    """The circular restricted problem, which has no other force."""
    scenario, craft = source.scenario, source.scenario.spacecraft
    others = [f"spacecraft.{key}" for key in craft.given("srp", "drag", "plates")]
    others += [f"forces.{key}" for key in sorted(forces.model_fields_set)] + ["legs"] * bool(scenario.legs)
    if others:
        raise ValueError(
            f"initial.epoch is missing: without it the flight is in the circular three-body problem, "
            f"which has no {others[0]}"
        )
    system = start.three_body
    assert system is not None
    mu = float(system.mu * system.length**3 / system.time**2)  # the smaller body's, which sets goals' scales
    bodies = {start.center: Body(start.center, 0, mu, 0.0)}
    axes = LoadedAxes(source, start, forces, end, 0.0)
    return Dynamics(system, bodies, [(0.0, start.center)], None, [], axes)


def _center(name: str, bodies: dict[str, Body], key: str) -> str:
    """As `pulling`, but a barycentre will also do."""
    for member in _MEMBERS.get(known := center_from_ccsds(name), ()):
        pulling(member, bodies, key)
    return known if known in _MEMBERS else pulling(name, bodies, key)


def _ephemeris(
    source: Source, start: Start, forces: Forces, bodies: list[Body], end: float, spare: float
) -> Ephemeris:
    if start.epoch is None:
        raise ValueError("initial.epoch is missing: other bodies and sunlight need a date")
    if (path := source.kernels(forces)) is None and forces.custom_bodies:
        raise ValueError("forces.ephemeris is missing: list the SPK files that place the custom_bodies")
    load = functools.partial(Ephemeris.load, bodies, start.epoch, center=bodies[0], path=path)
    with within("initial.epoch" if path is None else "initial.epoch or forces.ephemeris"):
        load(start.epoch)
    while abs(spare) > DAY:
        try:
            return load(start.epoch + end + spare)
        except ValueError:
            spare /= 2
    with within("the end of the flight"):
        return load(start.epoch + end)


def _solar_pressure(
    srp: SunlightTable,
    start: Start,
    plates: Spacecraft | None,
    ephemeris: Ephemeris,
    shadows: dict[str, float],
) -> Force:
    """On the plates if there are any and no area is given, or else on a sphere."""
    flux = SOLAR_FLUX if srp.flux_w_m2 is None else srp.flux_w_m2
    light: Any = {"mass": _needed("mass_kg", start.mass), "shadows": shadows, "flux": flux}
    if plates and not srp.given("area_m2", "cr"):
        return PlatePressure(ephemeris, plates, **light)
    area = _needed("srp.area_m2", srp.area_m2, start.spacecraft.get("srp_area_m2"))
    cr = _needed("srp.cr", srp.cr, start.spacecraft.get("cr"))
    return CannonballPressure(ephemeris, area=area, cr=cr, **light)


def _drag(
    drag: Air,
    start: Start,
    plates: Spacecraft | None,
    ephemeris: Ephemeris | None,
    center: Body,
    axes: LoadedAxes,
) -> Force:
    """On the plates if there are any and no area is given, or else on a sphere."""
    mass, cd = _needed("mass_kg", start.mass), _needed("drag.cd", drag.cd, start.spacecraft.get("cd"))
    with within("spacecraft.drag"):
        shape: Any = {"radius": center.radius, "flattening": center.flattening}
        shape |= {"pole": axes.pole} if axes.pole else {"axes": axes.of_shape(center.name)}
        atmosphere = Atmosphere(drag.table_km_kg_m3, body=center.name, scale=drag.density_scale, **shape)
    if plates and ephemeris and drag.area_m2 is None:
        return PlateDrag(ephemeris, plates, mass=mass, cd=cd, atmosphere=atmosphere)
    area = _needed("drag.area_m2", drag.area_m2, start.spacecraft.get("drag_area_m2"))
    return Drag(area=area, mass=mass, cd=cd, atmosphere=atmosphere)


def _needed(key: str, stated: float | None, in_file: float | None = None) -> float:
    if (value := in_file if stated is None else stated) is None:
        raise ValueError(f"spacecraft.{key} is missing")
    return value


def _plates(source: Source, start: Start, end: float) -> Spacecraft | None:
    craft = source.scenario.spacecraft
    if craft.plates is None:
        if stray := craft.given("attitude", "gmat_spacecraft"):
            raise ValueError(f"spacecraft.{stray[0]} has no meaning without spacecraft.plates")
        return None
    attitude = getattr(Attitude, craft.attitude)() if craft.attitude else None
    with within("spacecraft.plates"):
        if isinstance(craft.plates, str):
            plates = read_plates(
                source.find(craft.plates), spacecraft=craft.gmat_spacecraft, attitude=attitude
            )
        else:
            plates = plates_from(craft.plates, source.folder, attitude=attitude)
        plates.check_span(start.t0, start.t0 + end)
    return plates
