"""The tables of what a result was computed from, which close the report."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gltgjax.environment.bodies import DAY
from gltgjax.formats.results.folder import VERSION
from gltgjax.formats.units import factors, split
from gltgjax.report import formatting as fmt
from gltgjax.report.outline import Block, Data, TextTable, Topic
from gltgjax.results.summary import Summary

_UNITS = {"km_s": "km/s", "km_s2": "km/s²", "rad": "deg", "m2": "m²", "w_m2": "W/m²", "n": "N"}
_WORDS = fmt.GOALS | {"isp": "Isp", "cr": "Cr", "cd": "Cd", "cp": "Cp", "j2": "J2", "dv": "delta-v"}
_WORDS |= {word: word.upper() for word in ("rtn", "vnb", "srp", "tdb")}
_WORDS |= {"missed": "share missed"}
_WORDS |= {"earth": "Earth's", "sphere_radius": "sphere of influence", "estimate": "estimating"}
_AXES = {"inertial": "inertial axes", "equator": "the body's equator of date"}
_STATE = ("x", "y", "z", "vx", "vy", "vz")
_RTN = ("R", "T", "N", "vR", "vT", "vN")
_SIGMAS = {"injection": "Injection", "elements": "Elements", "parameter_sigmas": "Force model"}
_FORCE_ERRORS = {"parameter_sigmas", "random_acceleration", "cr", "cp", "srp_area_m2", "cd", "j2"}
_GATES = {
    "magnitude_fixed_km_s": ("Magnitude, fixed (m/s)", 1e3),
    "magnitude_proportional": ("Magnitude (%)", 100),
    "pointing_fixed_km_s": ("Pointing, fixed (m/s)", 1e3),
    "pointing_proportional_rad": ("Pointing (mrad)", 1e3),
    "smallest_burn_km_s": ("Smallest burn (m/s)", 1e3),
}
_ATMOSPHERE = "static and exponential, from the U.S. Standard Atmosphere 1976 and CIRA-72"
_TURNING = "x towards the smaller body, and z along the pair's angular momentum"
_NOT_RECORDED = (
    "The release that made these results did not record the force model, the spacecraft, the errors, the "
    "ephemeris, the tolerance or the versions of its libraries. What the scenario itself stated is in "
    "scenario.toml, in the folder of the results."
)


def inputs(summary: Summary) -> dict[Topic, list[Block]]:
    """The sections that state a summary's inputs."""
    writers = {Topic.MISSION: _mission, Topic.FORCES: _forces, Topic.ERRORS: _errors, Topic.RUN: _run}
    stated = summary.inputs or {}
    return {topic: blocks for topic, write in writers.items() if (blocks := list(write(summary, stated)))}


def _mission(summary: Summary, stated: Data) -> Iterator[Block]:
    rows = []
    if start := summary.start:
        epochs = [f"{start.epoch_utc.replace('T', ' ')} UTC"] if start.epoch_utc else []
        if "epoch_tdb_s" in stated:
            epochs.append(f"{fmt.fixed(stated['epoch_tdb_s'] + start.at_s, 3)} s past J2000, TDB")
        rows += [["Epoch", "; ".join(epochs)]] * bool(epochs)
        axes = "ICRF" if epochs else "the scenario's own" if summary.axes == "Inertial" else _TURNING
        rows += [["Centre", start.center], [f"{summary.axes} axes", axes]]
        rows += [["Position (km)", _value(start.position_km.tolist(), digits=15)]]
        rows += [["Velocity (km/s)", _value(start.velocity_km_s.tolist(), digits=15)]]
    if elements := dict(stated.get("elements", {})):
        axes = _AXES[elements.pop("frame")]
        rows.append(["From the elements", f"{_phrase(elements)}; in {axes}"])
    if "orbit" in stated:
        rows.append(["On the orbit", _orbit(stated["orbit"])])
    if "system" in stated:
        rows.append(["System", stated["system"]])
    rows += [["" if k else "From the TLE", line] for k, line in enumerate(stated.get("tle", []))]
    rows += [[_label(key), _quantity(key, value)] for key, value in stated.get("launch", {}).items()]
    rows += [
        [_label(key), _phrase(stated[key])] for key in ("spacecraft", "engine", "guidance") if key in stated
    ]
    if keeping := stated.get("station_keeping"):
        rows.append(["Station-keeping", _phrase(_in_days(keeping))])
    for burn, own in zip(summary.maneuvers, stated.get("maneuvers", []), strict=False):
        rows.append([burn.name, _phrase(own)])
    for target in stated.get("targets", []):
        axes, when = _AXES[target["frame"]], f"at {_value(target['at_s'])} s; " if "at_s" in target else ""
        pole = f"; T is along S × {_value(target['pole'])}" if "pole" in target else ""
        shape = f"; flattening {_value(target['flattening'])}" if "flattening" in target else ""
        where = f" at {target['name']}" * (len(stated["targets"]) > 1)
        when += f"at the {target['at'].replace('_', ' ')}; " if "at" in target else ""
        system = f"; rotating with {target['system']}" if "system" in target else ""
        goals = _orbit(target["orbit"]) if "orbit" in target else f"in {axes}{pole}{shape}{system}"
        rows.append([f"Goals{where}", f"{when}{goals}"])
    if rows:
        yield TextTable(["Input", "Value"], rows, 2)


def _in_days(table: Data) -> Data:
    found: Data = {}
    for key, value in table.items():
        stem, unit = split(key)
        found |= {f"{stem}_days": np.divide(value, DAY).tolist()} if unit == "s" else {key: value}
    return found


def _orbit(orbit: Data) -> str:
    numbers = {key: value for key, value in orbit.items() if key not in ("system", "family")}
    return f"{orbit['system']} {orbit['family']}; {_phrase(numbers)}"


def _forces(summary: Summary, stated: Data) -> Iterator[Block]:
    if "launch" in stated:
        yield "The flight is by patched conics, and the planet that it arrives at has no mass."
    if "forces" in stated:
        yield from _force_model(stated["forces"])
    if "true_forces" in stated:
        yield "Guidance plans with those forces, but the spacecraft flies under these:"
        yield from _force_model(stated["true_forces"])


def _force_model(forces: Data) -> Iterator[Block]:
    if system := forces.get("three_body"):
        mu, km, seconds = (_value(system[key], digits=15) for key in ("mu", "length_km", "time_s"))
        yield (
            f"The circular restricted three-body problem, with μ = {mu}. The bodies are {km} km apart, and "
            f"turn by a radian in {seconds} s."
        )
        return
    rows = [
        [body["body"], _field(body), *(_value(body[key], digits=15) for key in ("mu_km3_s2", "radius_km"))]
        for body in forces["gravity"]
    ]
    yield TextTable(["Body", "Gravity", "μ (km³/s²)", "Radius (km)"], rows, 2)
    files = forces.get("ephemeris", ["none"])
    rows = [["Ephemeris", ", ".join(files) + "; later files take precedence" * (len(files) > 1)]]
    if centers := forces.get("centers"):
        changes = [f"{own['center']} from day {_value(own['from_s'], 1 / DAY, 6)}" for own in centers[1:]]
        rows.append(["Centre of integration", "; ".join([centers[0]["center"], *changes])])
    rows += [[f"Axes of {fmt.body(name)}", model] for name, model in forces.get("body_axes", {}).items()]
    light, drag, plates = (dict(forces.get(key, {})) for key in ("solar_pressure", "drag", "plates"))
    each, densities = plates.pop("each", None), drag.pop("density_km_kg_m3", None)
    rows += [["Solar pressure", _phrase(light) or "none"], ["Drag", _phrase(drag) or "none"]]
    rows += [["Atmosphere", "the table below" if densities else _ATMOSPHERE]] * bool(drag)
    yield TextTable(["Model", "Value"], rows + [["Plates", _phrase(plates)]] * bool(plates), 2)
    if densities:
        yield TextTable(
            ["Altitude (km)", "Density (kg/m³)"], [list(map(_value, row)) for row in densities], 0
        )
    if each:
        rows = [[name, *map(_value, row)] for name, *row in zip(*each.values(), strict=True)]
        yield TextTable(["Plate", "Area (m²)", "Specular", "Diffuse"], rows)


def _field(body: Data) -> str:
    if "degree" in body:
        tides = f", with solid tides (k2 = {_value(body['k2'])}, by DE440)" if "k2" in body else ""
        return f"{body['field']} to degree {body['degree']} and order {body['order']}{tides}"
    if "j" in body:
        terms = ", ".join(f"J{n} = {_value(j)}" for n, j in enumerate(body["j"], 2))
        return f"{terms}; pole {_value(body['pole'], digits=6)}"
    return "point mass"


def _errors(summary: Summary, stated: Data) -> Iterator[Block]:
    if not (errors := stated.get("errors")):
        return
    names = ["each burn"] if summary.station_keeping else [burn.name for burn in summary.maneuvers]
    states = [("Initial dispersion", errors["start"])] if "start" in errors else []
    states += [(f"Knowledge at {name}", own) for name, own in _by_burn(names, errors.get("knowledge", []))]
    rows = [
        [name, _value(own["frame"])]
        + [
            _value(own[key], size, 6)
            for key, size in (("position_sigma_km", 1), ("velocity_sigma_km_s", 1e3))
        ]
        for name, own in states
    ]
    if rows:
        yield TextTable(["1σ error of the state", "Axes", "Position (km)", "Velocity (m/s)"], rows, 2)
    for name, own in states:
        yield from _correlations(name, own, _RTN if own["frame"] == "rtn" else _STATE)
    for table, name in _SIGMAS.items():
        if own := errors.get(table):
            rows = [
                [_label(key), _quantity(key, own[key], small=True)] for key in own if key != "correlation"
            ]
            yield TextTable([f"{name}, 1σ", "Value"], rows)
            yield from _correlations(name, own, _correlated(table, own))
    rows = [
        [name, *(_value(own[key], size, 6) for key, (_, size) in _GATES.items())]
        for name, own in _by_burn(names, errors.get("execution", []))
    ]
    if rows:
        yield TextTable(["1σ execution error (Gates)", *(label for label, _ in _GATES.values())], rows)
    rows = [[name, _phrase(own)] for name, own in _by_burn(names, errors.get("engines", [])) if own]
    rows += [["Mass", f"{_value(errors['mass_sigma_kg'])} kg"]] if "mass_sigma_kg" in errors else []
    if rows:
        yield TextTable(["Vehicle", "1σ errors, and outages"], rows, 2)
    yield from _navigation(errors)
    navigation = errors.get("navigation", {})
    uncertain = {*errors, *navigation.get("estimate", ()), *navigation.get("consider", ())}
    sources = {"navigation": {"knowledge", "navigation"}, "burn execution": {"execution"}} if names else {}
    sources["the force model"] = _FORCE_ERRORS
    exact = [name for name, keys in sources.items() if not keys & uncertain]
    outages = " but outages" * any("outage_s" in own for own in errors.get("engines", []))
    yield (
        f"All errors{outages} are Gaussian, with zero mean."
        + f" Taken as exact: {', '.join(exact)}." * bool(exact)
    )


def _navigation(errors: Data) -> Iterator[Block]:
    stated = errors.get("navigation", {})
    rows = [[own.get("name", _label(own["type"])), _settings(own)] for own in stated.get("tracking", [])]
    rows += [[own["name"], _settings(own)] for own in stated.get("stations", [])]
    others = {"estimate": "Estimated", "consider": "Considered", "initial": "First estimate"}
    rows += [[label, _settings(stated[key])] for key, label in others.items() if stated.get(key)]
    if acceleration := errors.get("random_acceleration"):
        rows.append(["Random acceleration", _settings(acceleration)])
    if rows:
        yield TextTable(["Navigation", "Schedule, and 1σ errors"], rows, 2)


def _settings(table: Data) -> str:
    """As `_phrase`, with names as they were written, and with long lists only counted."""
    parts = []
    for key, value in table.items():
        if key in ("times_s", "intervals_s"):
            parts.append(fmt.counted(len(value), split(key)[0].removesuffix("s")))
        elif key in ("stations", "body"):
            parts.append(", ".join(value) if key == "stations" else value)
        elif key not in ("name", "type"):
            parts.append(_phrase({key: value}))
    return "; ".join(parts)


def _by_burn(names: list[str], each: list[Data]) -> list[tuple[str, Data]]:
    """One row for all burns, if they are alike."""
    if len(each) > 1 and all(own == each[0] for own in each):
        return [("all burns", each[0])]
    return list(zip(names, each, strict=False))


def _correlated(key: str, sigmas: Data) -> list[str]:
    """The quantities of a table's correlation matrix, in order. The table may leave out a or e."""
    names = [_label(name) for name in sigmas if "_sigma" in name]
    if key != "elements":
        return names
    heights = any("altitude" in name for name in names)
    return (["Periapsis altitude", "Apoapsis altitude"] if heights else ["a", "e"]) + names[-4:]


def _correlations(name: str, error: Data, labels: Sequence[str]) -> Iterator[Block]:
    if matrix := error.get("correlation"):
        rows = [
            [label, *(fmt.fixed(each, 4) for each in row)] for label, row in zip(labels, matrix, strict=True)
        ]
        yield TextTable([f"{name}: correlations", *labels], rows)


def _run(summary: Summary, stated: Data) -> Iterator[Block]:
    rows = [["Integration tolerance", _value(stated["tol"])]] if "tol" in stated else []
    if sampled := summary.monte_carlo:
        rows += [["Monte Carlo samples", f"{sampled.samples:,}"], ["Seed", str(sampled.seed)]]
    rows.append(["Computed by", f"gltgjax {summary.version}"])
    if libraries := summary.libraries:
        rows.append(["With", ", ".join(f"{name} {version}" for name, version in libraries.items())])
    rows += [["On", fmt.machine(summary)], ["Report written by", f"gltgjax {VERSION}"]]
    yield TextTable(["Input", "Value"], rows, 2)
    if files := stated.get("files"):
        yield TextTable(
            ["File", "Named by", "SHA-256"], [[f["name"], f["key"], f["sha256"]] for f in files], 3
        )
    if not stated:
        yield _NOT_RECORDED


def _phrase(table: Data) -> str:
    """The keys and values of a table in words, such as "area 1 m²; Cr 1.8"."""
    parts = []
    for key, value in table.items():
        name = _words(split(key)[0])
        if isinstance(value, bool):
            parts.append(name if value else f"not {name}")
        elif isinstance(value, dict):
            parts.append(f"{name} ({_phrase(value)})" if key in ("aim", "unloading") else _phrase(value))
        elif key == "window_s":
            parts.append(f"from {_value(value[0])} to {_value(value[1])} s")
        else:
            parts.append(value if key == "shape" else f"{name} {_quantity(key, value)}")
    return "; ".join(parts)


def _label(key: str) -> str:
    words = _words(split(key)[0].replace("_sigma", ""))
    return words if len(words) == 1 else words[0].upper() + words[1:]


def _words(stem: str) -> str:
    return _WORDS.get(stem) or " ".join(_WORDS.get(word, word) for word in stem.split("_"))


def _quantity(key: str, value: Any, small: bool = False) -> str:
    """A value in the unit of its key; but an angle in degrees, and a `small` speed in m/s."""
    unit = split(key)[1]
    shown = "m/s" if small and unit == "km_s" else _UNITS.get(unit, unit)
    scale = factors(shown)[unit] if unit in ("rad", "km_s") else 1.0
    return fmt.with_unit(_value(value, scale, 6 if small else 10), shown)


def _value(value: Any, scale: float = 1.0, digits: int = 10) -> str:
    if isinstance(value, list):
        items = ", ".join(_value(each, scale, digits).replace(",", "") for each in value)
        return f"({items})" if len(value) > 1 and not isinstance(value[0], str) else items or "none"
    if isinstance(value, str):
        return _words(value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value * scale:z,.{digits}g}" if fmt.known(value) else fmt.MISSING
