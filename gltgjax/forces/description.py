"""What a force says of itself, for the record of a result and for the errors of a scenario."""

from typing import Any

from gltgjax.forces.base import Description, Force, ForceParameter


def description_of(force: Force, center: str) -> Description:
    """The descriptions of all the terms of a `force`, merged. `center` names the body at the origin.

    Sections that are lists, such as "gravity", are joined.
    """
    merged: Description = {}
    for term in force.terms():
        for name, section in term.describe(center).items():
            merged[name] = [*merged.get(name, []), *section] if isinstance(section, list) else section
    return merged


def parameters_of(force: Force) -> dict[str, ForceParameter]:
    """The parameters of all the terms of a `force`, by name. If two share a name, the first is kept."""
    return {
        name: parameter
        for term in reversed(force.terms())
        for name, parameter in term.uncertain_parameters().items()
    }


def point_mass(body: str, mu: Any, radius: Any) -> dict[str, Any]:
    """One entry of the section "gravity". A field adds its own keys to it."""
    return {"body": body, "mu_km3_s2": float(mu), "radius_km": float(radius)}
