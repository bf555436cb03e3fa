"""A spacecraft's `Plate` resources and attitude in a GMAT script, with GMAT's defaults."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from gltgjax.core import checks
from gltgjax.core.messages import unknown, within
from gltgjax.core.text import excerpt
from gltgjax.forces.solar.attitude import Attitude
from gltgjax.forces.solar.plates import Panel, Plate, checked
from gltgjax.forces.solar.spacecraft import MAX_HISTORIES, MAX_PLATES
from gltgjax.formats.plates.description import Description, beside, number
from gltgjax.formats.plates.history_file import inertial_axes, read_history
from gltgjax.formats.plates.script import Resource, Script

_TYPES = ("FixedInBody", "SunFacing", "File")
_NUMBERS = {  # field: the argument of Plate, GMAT's default, and the check
    "Area": ("area", 1.0, checks.positive),
    "AreaCoefficient": ("area_coefficient", 1.0, checks.positive),
    "LitFraction": ("lit_fraction", 1.0, checks.share),
    "SpecularFraction": ("specular", 1.0, checks.share),
    "DiffuseFraction": ("diffuse", 0.0, checks.share),
}
_OWN_FIELDS = (*_NUMBERS, "PlateNormal", "PlateNormalHistoryFile")
_NO_FORCE = ("PlateX", "PlateY", "PlateZ", "SolveFors")
_SIGMAS = ("AreaCoefficientSigma", "SpecularFractionSigma", "DiffuseFractionSigma")
_FIELDS = {name.lower(): name for name in ("Type", *_OWN_FIELDS, *_NO_FORCE, *_SIGMAS)}


def describe_script(text: str, folder: Path, spacecraft: str | None, with_attitude: bool) -> Description:
    """The plates added to `spacecraft`, or to the only one that has any; all plates if none has."""
    script = Script(text, folder)
    for name, resource in script.of_kind("").items():
        if any(key.lower() in resource.fields for key in (*_OWN_FIELDS, "AddPlates")):
            raise ValueError(f"{resource.place}: {excerpt(name)} is given a value, but is never created")
    owner = _owner(script, spacecraft)
    systems = {
        name: _text(system, "Axes", "MJ2000Eq") for name, system in script.of_kind("coordinatesystem").items()
    }
    chosen = _plates_of(script, owner)
    if (
        len(chosen) > MAX_PLATES
        or sum(_type(resource) == "File" for resource in chosen.values()) > MAX_HISTORIES
    ):
        raise ValueError(
            f"a spacecraft may have at most {MAX_PLATES:,} plates, and {MAX_HISTORIES} with a history"
        )
    body: list[Plate] = []
    sun_facing: list[Plate] = []
    for name, resource in chosen.items():
        with within(f"plate {name!r}"):
            plate = _plate(name, resource, systems, script.files)
        (sun_facing if _type(resource) == "SunFacing" else body).append(plate)
    panels = [Panel(name="SunFacing", drive="sun_facing", plates=sun_facing)] if sun_facing else []
    return Description(body, panels, _attitude(owner, systems) if with_attitude else None, script.files)


def _owner(script: Script, name: str | None) -> Resource:
    crafts = script.of_kind("spacecraft")
    if name is not None:
        if not crafts:
            raise ValueError("the script creates no spacecraft")
        if name not in crafts:
            raise unknown("spacecraft", name, crafts)
        return crafts[name]
    plated = {name: craft for name, craft in crafts.items() if _words(_text(craft, "AddPlates", ""))}
    if len(plated or crafts) > 1:
        raise ValueError(
            f"the script has several spacecraft; choose one of {excerpt(', '.join(plated or crafts))}"
        )
    return next(iter((plated or crafts).values()), Resource("spacecraft", ""))


def _plates_of(script: Script, owner: Resource) -> dict[str, Resource]:
    plates, names = script.of_kind("plate"), _words(_text(owner, "AddPlates", ""))
    if not plates:
        raise ValueError("the script has no 'Create Plate' line")
    if not names:
        if any(_words(_text(craft, "AddPlates", "")) for craft in script.of_kind("spacecraft").values()):
            raise ValueError(f"{owner.place}: this spacecraft has no AddPlates")
        return plates
    for name in names:
        if name not in plates:
            raise ValueError(f"{owner.fields['addplates'].place}: {unknown('plate', name, plates)}")
    return {name: plates[name] for name in names}


def _plate(name: str, resource: Resource, systems: dict[str, str], files: dict[str, Path]) -> Plate:
    for key, setting in resource.fields.items():
        if key not in _FIELDS:
            raise ValueError(f"{setting.place}: {unknown('field', key, _FIELDS.values())}")
    values: dict[str, Any] = {}
    for key, (argument, default, check) in _NUMBERS.items():
        values[argument] = _number(resource, key, default)
        with within(_place(resource, key)):
            check(values[argument], key)
    if _type(resource) == "SunFacing":
        values["normal"] = (0.0, 0.0, 1.0)
    elif _type(resource) == "FixedInBody":
        with within(_place(resource, "PlateNormal")):
            values["normal"] = [number(word) for word in _words(_text(resource, "PlateNormal", "1 0 0"))]
            checks.direction(values["normal"], "PlateNormal")
    else:
        if "platenormalhistoryfile" not in resource.fields:
            raise ValueError(
                f"{_place(resource, 'Type')}: Type is File, but no PlateNormalHistoryFile is given"
            )
        setting = resource.fields["platenormalhistoryfile"]
        with within(setting.place):
            files[setting.text] = beside(setting.folder, setting.text)
            values["history"] = read_history(files[setting.text], systems)
    plate = Plate(name=name, **values)
    by_default = (
        "" if "specularfraction" in resource.fields else ", with SpecularFraction at GMAT's default of 1"
    )
    with within(_place(resource, "DiffuseFraction") + by_default):
        checked(plate)
    return plate


def _type(plate: Resource) -> str:
    word = _text(plate, "Type", "SunFacing")
    for kind in _TYPES:
        if kind.lower() == word.lower():
            return kind
    raise ValueError(f"{_place(plate, 'Type')}: {unknown('Type', word, _TYPES)}")


def _attitude(craft: Resource, systems: dict[str, str]) -> Attitude:
    model = _text(craft, "Attitude", "CoordinateSystemFixed")
    if model.lower() == "nadirpointing":
        return _nadir(craft)
    key = "AttitudeCoordinateSystem" if model.lower() == "coordinatesystemfixed" else "Attitude"
    try:
        if key == "Attitude":
            raise ValueError(f"only CoordinateSystemFixed and NadirPointing are read, not {excerpt(model)}")
        return Attitude.inertial(inertial_axes(_text(craft, key, "EarthMJ2000Eq"), systems))
    except ValueError as error:
        raise ValueError(f"{_place(craft, key)}: {error}; give an attitude to use in its place") from None


def _nadir(craft: Resource) -> Attitude:
    def vector(stem: str, default: tuple[float, ...]) -> list[float]:
        return [_number(craft, stem + axis, value) for axis, value in zip("XYZ", default, strict=True)]

    down, second = vector("BodyAlignmentVector", (1, 0, 0)), vector("BodyConstraintVector", (0, 0, 1))
    constraint = _text(craft, "AttitudeConstraintType", "OrbitNormal")
    if constraint.lower() not in ("orbitnormal", "velocity"):
        error = unknown("AttitudeConstraintType", constraint, ["OrbitNormal", "Velocity"])
        raise ValueError(f"{_place(craft, 'AttitudeConstraintType')}: {error}")
    body = _text(craft, "AttitudeReferenceBody", "Earth")
    with within(f"{_place(craft, 'Attitude')}: NadirPointing"):
        units = (
            checks.direction(down, "BodyAlignmentVector"),
            checks.direction(second, "BodyConstraintVector"),
        )
        if np.linalg.norm(np.cross(*units)) < 1e-9:
            raise ValueError("BodyAlignmentVector and BodyConstraintVector must not be parallel")
        forward = second if constraint.lower() == "velocity" else np.cross(*units)
        return Attitude.nadir("Moon" if body.lower() == "luna" else body, down=down, forward=forward)


def _text(resource: Resource, key: str, default: str) -> str:
    return resource.fields[key.lower()].text if key.lower() in resource.fields else default


def _place(resource: Resource, key: str) -> str:
    return resource.fields.get(key.lower(), resource).place


def _number(resource: Resource, key: str, default: float) -> float:
    with within(f"{_place(resource, key)}: {key}"):
        return number(_text(resource, key, str(default)))


def _words(text: str) -> list[str]:
    return re.findall(r"[^\s,;'{}\[\]]+", text)
