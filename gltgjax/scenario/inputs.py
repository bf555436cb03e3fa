"""What a result was computed from, for the `inputs` of its summary.

Forces and errors are read from the objects that were flown, so defaults and values from files are stated
too. Each key ends in its unit, as in a scenario.
"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from gltgjax.dispersion.errors import Spread
from gltgjax.environment.bodies import BODIES
from gltgjax.forces.description import description_of, point_mass
from gltgjax.forces.three_body import ThreeBody
from gltgjax.formats.table import TomlTable
from gltgjax.formats.units import split
from gltgjax.scenario.analysis import Analysis
from gltgjax.scenario.bodies import named
from gltgjax.scenario.coast import Coast
from gltgjax.scenario.dynamics import Dynamics
from gltgjax.scenario.keeping import Keeping
from gltgjax.scenario.launch import Launch
from gltgjax.scenario.mission import Mission
from gltgjax.scenario.schema.errors import EngineErrorsTable, GatesTable
from gltgjax.scenario.schema.forces import Air, Forces
from gltgjax.scenario.schema.mission import GuidanceTable
from gltgjax.scenario.schema.scenario import Elements
from gltgjax.scenario.source import Source, digest

Values = dict[str, Any]

_AXES = {"Earth": "ITRF, by IAU 2006/2000A and IERS EOP", "Moon": "principal axes of DE421"}
_SHOWN_ELSEWHERE: Values = dict.fromkeys(
    ["name", "at_s", "epoch", "knowledge", "navigation", "execution", "reference"], True
)
_OPTIMISED: Values = {"vary_s": True, "aim": {"vary_km"}}


def inputs_of(analysis: Analysis) -> Values:
    """The models, errors and files of a scenario. What it does not have is left out."""
    models = _of_launch(analysis) if isinstance(analysis, Launch) else _of_flight(analysis)
    return _given(models | {"files": list(_files(analysis.source))})


def _of_launch(launch: Launch) -> Values:
    transfer = launch.transfer
    masses = {"Earth": transfer.mu_earth, "Sun": transfer.mu_sun}
    gravity = [point_mass(name, mu, BODIES[name].radius) for name, mu in masses.items()]
    stated = _stated(launch.table, "epoch") | {"epoch_tdb_s": launch.table.epoch}
    return {
        "forces": _given({"gravity": gravity, "ephemeris": transfer.ephemeris and ["DE440"]}),
        "launch": _given(stated),
        "errors": {"injection": _stated(launch.errors)},
    }


def _of_flight(analysis: Mission | Coast | Keeping) -> Values:
    scenario, craft = analysis.source.scenario, analysis.source.scenario.spacecraft
    inputs: Values = {
        "epoch_tdb_s": analysis.start.epoch,
        "elements": scenario.initial and scenario.initial.elements and _elements(scenario.initial.elements),
        "system": scenario.initial and scenario.initial.system,
        "orbit": scenario.initial and scenario.initial.orbit and _stated(scenario.initial.orbit),
        "tle": scenario.initial and scenario.initial.tle,
        "tol": analysis.tol if isinstance(analysis, Keeping) else scenario.tol,
        "station_keeping": scenario.station_keeping and _stated(scenario.station_keeping),
        "forces": _forces(analysis.dynamics, scenario.forces, craft.drag),
        "spacecraft": _given(
            {"mass_kg": analysis.start.mass, "isp_s": craft.isp_s, "propellant_kg": craft.propellant_kg}
        ),
        "errors": _errors(analysis),
    }
    if isinstance(analysis, Mission):
        inputs["maneuvers"] = [
            ({"at_s": window[0]} if burn.given("at_s", "epoch") else {})
            | burn.model_dump(exclude_defaults=True, exclude=_SHOWN_ELSEWHERE | _OPTIMISED)
            | ({"frame": burn.frame} if burn.dv_km_s or isinstance(burn.direction, list) else {})
            for burn, window in zip(scenario.maneuvers, np.asarray(analysis.problem.windows), strict=True)
        ]
        inputs["targets"] = [
            {"name": stated.name, "frame": target.frame}
            | ({"at_s": target.end_time} if stated.table.given("at_s", "epoch") else {})
            | stated.table.model_dump(include={"at", "system", "orbit"}, exclude_none=True)
            | ({"pole": target.pole} if target.is_flyby or target.is_entry else {})
            | ({"flattening": target.flattening} if target.goals.keys() & {"altitude", "latitude"} else {})
            for stated, target in zip(analysis.targets, analysis.problem.targets, strict=True)
            if stated.key
        ]
        if analysis.thrusters and scenario.guidance:
            inputs["guidance"] = _stated(
                scenario.guidance, *(key for key in GuidanceTable.model_fields if "true_" in key)
            )
        if guidance := analysis.guidance:
            inputs["engine"] = scenario.engine and _stated(scenario.engine)
            inputs["guidance"] = _stated(guidance.table, "true_forces")
            if guidance.true_dynamics and guidance.table.true_forces:
                inputs["true_forces"] = _forces(
                    guidance.true_dynamics, guidance.table.true_forces, craft.drag
                )
    return inputs


def _elements(table: Elements) -> Values:
    """The true anomaly has a default, which means nothing beside a mean anomaly."""
    return _stated(table, "true_anomaly_rad") if table.given("mean_anomaly_rad") else _stated(table)


def _forces(dynamics: Dynamics, stated: Forces, air: Air | None) -> Values:
    """What the force says of itself, and the files and the centres, which only the scenario knows."""
    if isinstance(system := dynamics.force, ThreeBody):
        return {"three_body": {"mu": system.mu, "length_km": system.length, "time_s": system.time}}
    described = description_of(jax.device_get(dynamics.force), center=dynamics.legs[0][1])
    files = {named(key, dynamics.bodies).name: field.file for key, field in stated.fields.items()}
    gravity = [
        body | {"field": _name(files[body["body"]] or "EGM2008")} if "degree" in body else body
        for body in described.pop("gravity", [])
    ]
    spk = [stated.ephemeris] if isinstance(stated.ephemeris, str) else ["DE440", *(stated.ephemeris or ())]
    axes = _AXES | ({"Moon": _name(stated.lunar_axes)} if stated.lunar_axes else {})
    found: Values = {
        "gravity": gravity,
        "centers": [{"from_s": since, "center": name} for since, name in dynamics.legs],
        "ephemeris": dynamics.ephemeris and [_name(file) for file in spk],
        "body_axes": {name: axes.get(name, "IAU 2015") for name in dynamics.axes.loaded},
    }
    found |= described
    if air and air.table_km_kg_m3 and "drag" in found:
        found["drag"] |= {"density_km_kg_m3": air.table_km_kg_m3}
    return _given(found)


def _errors(analysis: Mission | Coast | Keeping) -> Values:
    if analysis.errors is None:
        return {}
    errors, stated = jax.device_get(analysis.errors), analysis.source.scenario.dispersion
    keys = ("injection", "elements", "parameter_sigmas")
    found: Values = {key: _stated(getattr(stated, key)) for key in stated.given(*keys)} if stated else {}
    if errors.start.root.any() and not (stated and stated.given("injection", "elements")):
        found["start"] = _covariance(errors.start)
    execution = [
        {key: getattr(gates, split(key)[0]) for key in GatesTable.model_fields} for gates in errors.execution
    ]
    scenario = analysis.source.scenario
    tables = [burn.execution or scenario.execution for burn in scenario.maneuvers if errors.engine]
    found["engines"] = [
        table.model_dump(include=set(EngineErrorsTable.model_fields), exclude_none=True) if table else {}
        for table in tables
    ]
    for key in ("navigation", "random_acceleration"):
        found[key] = (table := getattr(scenario, key)) and table.model_dump(exclude_none=True)
    found["mass_sigma_kg"] = stated and stated.mass_sigma_kg
    return _given(found | {"knowledge": list(map(_covariance, errors.knowledge)), "execution": execution})


def _covariance(error: Spread) -> Values:
    sigmas = np.linalg.norm(error.root, axis=1)
    rows = error.root / np.where(sigmas > 0, sigmas, 1.0)[:, None]
    correlation = (rows @ rows.T).round(12)
    np.fill_diagonal(correlation, 1.0)
    found: Values = {"frame": "rtn" if error.in_rtn else "inertial"}
    found |= {"position_sigma_km": sigmas[:3], "velocity_sigma_km_s": sigmas[3:]}
    return found | ({"correlation": correlation} if (correlation != np.eye(6)).any() else {})


def _files(source: Source) -> Iterator[Values]:
    """The files that the scenario names, without their folders, which belong to one machine."""
    files = [
        *source.files().items(),
        *((("spacecraft", "plates"), path) for path in source.histories().values()),
    ]
    for key, path in files:
        named_by = ".".join(step for step in key if isinstance(step, str))
        yield {"key": named_by, "name": path.name, "sha256": digest(path)}


def _name(file: str) -> str:
    return file.replace("\\", "/").rpartition("/")[2]


def _stated(table: TomlTable, *left_out: str) -> Values:
    return table.model_dump(exclude_none=True, exclude=set(left_out))


def _given(table: Values) -> Values:
    """Without None and what is empty."""
    return {key: value for key, value in table.items() if value or isinstance(value, int | float)}
