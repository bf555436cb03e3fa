"""The bodies of a scenario, with the constants that it gives them."""

import dataclasses
from collections.abc import Collection

from gltgjax.core.messages import within
from gltgjax.environment.bodies import BARYCENTERS, BODIES, Body, body, built_in, includes
from gltgjax.scenario.schema.forces import Forces


def bodies_of(center: str, forces: Forces) -> dict[str, Body]:
    """The centre and every body that pulls, by name, with any constants that `forces` states for them."""
    gravity, custom = forces.gravity, custom_bodies(forces)
    known = center in BODIES | custom or (center in BARYCENTERS and not gravity.mu_km3_s2)
    if not (known or (gravity.mu_km3_s2 and gravity.radius_km)):
        raise ValueError(f"forces.gravity must give mu_km3_s2 and radius_km of the unknown centre {center!r}")
    bodies = {center: BODIES.get(center, Body(center, BARYCENTERS.get(center, 0), 0.0, 0.0))} | custom
    for key, names in (("forces.bodies", forces.bodies), ("forces.fields", forces.fields)):
        with within(key):
            bodies |= {each.name: each for each in (named(name, custom) for name in names)}
    bodies |= {name: _without_moons(each, custom.values()) for name, each in bodies.items() if name in BODIES}
    given = {pulling(name, bodies, "forces.body_mu_km3_s2"): mu for name, mu in forces.body_mu_km3_s2.items()}
    if len(given) < len(forces.body_mu_km3_s2):
        raise ValueError(f"forces.body_mu_km3_s2 names one body twice: {', '.join(forces.body_mu_km3_s2)}")
    bodies |= {name: dataclasses.replace(bodies[name], mu=mu) for name, mu in given.items()}
    own = {"mu": gravity.mu_km3_s2, "radius": gravity.radius_km, "flattening": gravity.flattening}
    bodies[center] = dataclasses.replace(bodies[center], **{k: v for k, v in own.items() if v is not None})  # type: ignore[arg-type]
    return bodies


def custom_bodies(forces: Forces) -> dict[str, Body]:
    """The bodies that the scenario itself defines."""
    bodies: dict[str, Body] = {}
    for name, table in forces.custom_bodies.items():
        for spelling in (name, str(table.naif_id)):
            if taken := _meaning(spelling, bodies):
                raise ValueError(f"forces.custom_bodies.{name}: {spelling} already means {taken}")
        bodies[name] = Body(name, table.naif_id, table.mu_km3_s2, table.radius_km)
    return bodies


def named(name: str, bodies: dict[str, Body]) -> Body:
    """One of `bodies` or else a built-in body, by its name in any letter case or by its NAIF id."""
    meaning = _meaning(name, bodies)
    return bodies[meaning] if meaning in bodies and bodies[meaning].mu else body(name)


def pulling(name: str, bodies: dict[str, Body], key: str) -> str:
    """The proper name of the body that `key` names, which must have gravity in this scenario."""
    with within(key):
        if (name := named(name, bodies).name) not in bodies:
            raise ValueError(f"{name} has no gravity in this scenario; add it to forces.bodies")
    return name


def _meaning(name: str, bodies: dict[str, Body]) -> str | None:
    """The one of `bodies`, of the built-in bodies or of the barycentres that `name` stands for."""
    for each in bodies.values():
        if name.strip().casefold() in (each.name.casefold(), str(each.naif_id or "")):
            return each.name
    return built_in(name)


def _without_moons(system: Body, others: Collection[Body]) -> Body:
    """A planet stands for its whole system, unless some of its moons are among `others`."""
    planet = 100 * system.naif_id + 99
    moons = [each for each in others if includes(system.naif_id, each.naif_id)]
    if not moons:
        return system
    if (mu := system.mu - sum(moon.mu for moon in moons)) <= 0 or any(m.naif_id == planet for m in moons):
        raise ValueError(
            f"forces.custom_bodies: {moons[0].name} counts the mass of {system.name} a second time"
        )
    return dataclasses.replace(system, naif_id=planet, mu=mu)
