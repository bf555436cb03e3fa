"""The bodies of a scenario, with the constants that it gives them."""

import dataclasses

from gltgjax.environment.bodies import BARYCENTERS, BODIES, Body, body
from gltgjax.formats.messages import within
from gltgjax.scenario.schema.forces import Forces


def bodies_of(center: str, forces: Forces) -> dict[str, Body]:
    gravity = forces.gravity
    known = center in BODIES or (center in BARYCENTERS and not gravity.mu_km3_s2)
    if not (known or (gravity.mu_km3_s2 and gravity.radius_km)):
        raise ValueError(f"forces.gravity must give mu_km3_s2 and radius_km of the unknown centre {center!r}")
    bodies = {center: BODIES.get(center, Body(center, 0, 0.0, 0.0))}
    with within("forces.bodies"):
        bodies |= {each.name: each for each in map(body, forces.bodies)}
    given = {pulling(name, bodies, "forces.body_mu_km3_s2"): mu for name, mu in forces.body_mu_km3_s2.items()}
    if len(given) < len(forces.body_mu_km3_s2):
        raise ValueError(f"forces.body_mu_km3_s2 names one body twice: {', '.join(forces.body_mu_km3_s2)}")
    bodies |= {name: dataclasses.replace(bodies[name], mu=mu) for name, mu in given.items()}
    own = {"mu": gravity.mu_km3_s2, "radius": gravity.radius_km, "flattening": gravity.flattening}
    bodies[center] = dataclasses.replace(bodies[center], **{k: v for k, v in own.items() if v is not None})  # type: ignore[arg-type]
    return bodies


def pulling(name: str, bodies: dict[str, Body], key: str) -> str:
    """The proper name of the body that `key` names, which must have gravity in this scenario."""
    with within(key):
        name = name if name in bodies and bodies[name].mu else body(name).name
        if name not in bodies:
            raise ValueError(f"{name} has no gravity in this scenario; add it to forces.bodies")
    return name
