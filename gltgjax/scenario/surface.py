"""The forces on a scenario's spacecraft: sunlight and air."""

from typing import Any

from gltgjax.environment.bodies import SOLAR_FLUX, Body
from gltgjax.environment.ephemeris import Ephemeris
from gltgjax.forces.atmosphere import Atmosphere
from gltgjax.forces.base import Force
from gltgjax.forces.drag import Drag, PlateDrag
from gltgjax.forces.solar.attitude import Attitude
from gltgjax.forces.solar.cannonball import CannonballPressure
from gltgjax.forces.solar.plate_pressure import PlatePressure
from gltgjax.forces.solar.spacecraft import Spacecraft
from gltgjax.forces.third_bodies import AboutBody
from gltgjax.formats.plates.read import plates_from, read_plates
from gltgjax.scenario.messages import about
from gltgjax.scenario.source import Source
from gltgjax.scenario.start import Start


def mass_of(source: Source, start: Start) -> float | None:
    return source.scenario.spacecraft.mass_kg or start.spacecraft.get("mass_kg")


def surface_forces(
    source: Source,
    start: Start,
    center: Body,
    pole: list[float] | None,
    ephemeris: Ephemeris | None,
    shadows: dict[str, float],
    end: float,
    moves: bool,
) -> list[Force]:
    """Solar pressure and drag: on the plates if there are any and no area is given, or else on a sphere."""
    craft = source.scenario.spacecraft
    plates = _plates(source, start, end)
    terms: list[Force] = []

    def needed(key: str, value: float | None, in_file: str) -> float:
        value = start.spacecraft.get(in_file) if value is None else value
        if value is None:
            raise ValueError(f"spacecraft.{key} is missing")
        return value

    if craft.srp or craft.drag:
        mass = needed("mass_kg", craft.mass_kg, "mass_kg")
    if (srp := craft.srp) and ephemeris:
        light: Any = {
            "mass": mass,
            "shadows": shadows,
            "flux": SOLAR_FLUX if srp.flux_w_m2 is None else srp.flux_w_m2,
        }
        if plates and not srp.given("area_m2", "cr"):
            terms.append(PlatePressure(ephemeris, plates, **light))
        else:
            area, cr = needed("srp.area_m2", srp.area_m2, "srp_area_m2"), needed("srp.cr", srp.cr, "cr")
            terms.append(CannonballPressure(ephemeris, area=area, cr=cr, **light))
    if drag := craft.drag:
        with about("spacecraft.drag"):
            shape: Any = {"radius": center.radius, "flattening": center.flattening, "pole": pole}
            atmosphere = Atmosphere(drag.table_km_kg_m3, body=center.name, scale=drag.density_scale, **shape)
        air: Any = {"mass": mass, "cd": needed("drag.cd", drag.cd, "cd"), "atmosphere": atmosphere}
        if plates and ephemeris and drag.area_m2 is None:
            terms.append(PlateDrag(ephemeris, plates, **air))
        else:
            sphere = Drag(area=needed("drag.area_m2", drag.area_m2, "drag_area_m2"), **air)
            terms.append(
                AboutBody(sphere, ephemeris, center.name, pulls_center=False)
                if ephemeris and moves
                else sphere
            )
    if plates and not any(isinstance(term, PlatePressure | PlateDrag) for term in terms):
        raise ValueError(
            "spacecraft.plates is not used: add `srp = {}` or `drag = { cd = ... }`, without an area"
        )
    return terms


def _plates(source: Source, start: Start, end: float) -> Spacecraft | None:
    craft = source.scenario.spacecraft
    if craft.plates is None:
        if stray := craft.given("attitude", "gmat_spacecraft"):
            raise ValueError(f"spacecraft.{stray[0]} has no meaning without spacecraft.plates")
        return None
    attitude = getattr(Attitude, craft.attitude)() if craft.attitude else None
    with about("spacecraft.plates"):
        if isinstance(craft.plates, str):
            plates = read_plates(
                source.find(craft.plates), spacecraft=craft.gmat_spacecraft, attitude=attitude
            )
        else:
            plates = plates_from(craft.plates, source.folder, attitude=attitude)
        plates.check_span(start.t0, start.t0 + end)
    return plates
