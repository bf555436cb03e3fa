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
from gltgjax.forces.base import Force
from gltgjax.forces.drag import Drag, PlateDrag
from gltgjax.forces.gravity import ZonalGravity
from gltgjax.forces.harmonics import HarmonicGravity
from gltgjax.forces.solar.cannonball import CannonballPressure
from gltgjax.forces.solar.plate_pressure import PlatePressure
from gltgjax.forces.solar.spacecraft import Spacecraft
from gltgjax.forces.third_bodies import AboutBody, ThirdBodies
from gltgjax.formats.table import Table
from gltgjax.formats.units import split
from gltgjax.scenario.analysis import Analysis
from gltgjax.scenario.bodies import named
from gltgjax.scenario.coast import Coast
from gltgjax.scenario.dynamics import Dynamics
from gltgjax.scenario.launch import Launch
from gltgjax.scenario.mission import Mission
from gltgjax.scenario.schema.errors import Execution
from gltgjax.scenario.schema.forces import Air, Forces
from gltgjax.scenario.schema.scenario import Elements
from gltgjax.scenario.source import Source, digest

Values = dict[str, Any]

_AXES = {"Earth": "ITRF, by IAU 2006/2000A and IERS EOP", "Moon": "principal axes of DE421"}
_ATTITUDES = {"Nadir": "nadir", "Inertial": "inertial", "SunPointing": "Sun pointing"}
_SHOWN_ELSEWHERE: Values = dict.fromkeys(
    ["name", "at_s", "epoch", "knowledge", "execution", "reference"], True
)
_OPTIMISED: Values = {"vary_s": True, "aim": {"vary_km"}}


def inputs_of(analysis: Analysis) -> Values:
    """The models, errors and files of a scenario. What it does not have is left out."""
    own = _of_launch(analysis) if isinstance(analysis, Launch) else _of_flight(analysis)
    return _given(own | {"files": list(_files(analysis.source))})


def _of_launch(launch: Launch) -> Values:
    transfer = launch.transfer
    masses = {"Earth": transfer.mu_earth, "Sun": transfer.mu_sun}
    gravity = [_body(name, mu, BODIES[name].radius) for name, mu in masses.items()]
    stated = _stated(launch.table, "epoch") | {"epoch_tdb_s": launch.table.epoch}
    return {
        "forces": _given({"gravity": gravity, "ephemeris": transfer.ephemeris and ["DE440"]}),
        "launch": _given(stated),
        "errors": {"injection": _stated(launch.errors)},
    }


def _of_flight(analysis: Mission | Coast) -> Values:
    scenario, craft = analysis.source.scenario, analysis.source.scenario.spacecraft
    inputs: Values = {
        "epoch_tdb_s": analysis.start.epoch,
        "elements": scenario.initial and scenario.initial.elements and _elements(scenario.initial.elements),
        "tle": scenario.initial and scenario.initial.tle,
        "tol": scenario.tol,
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
            | ({"pole": target.pole} if target.is_flyby else {})
            | ({"flattening": target.flattening} if target.goals.keys() & {"altitude", "latitude"} else {})
            for stated, target in zip(analysis.targets, analysis.problem.targets, strict=True)
            if stated.key
        ]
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
    force, center = jax.device_get(dynamics.force), dynamics.legs[0][1]
    files = {named(key, dynamics.bodies).name: field.file for key, field in stated.fields.items()}
    gravity = [
        body | {"field": _name(files[body["body"]] or "EGM2008")} if "degree" in body else body
        for body in gravity_of(force, center)
    ]
    spk = [stated.ephemeris] if isinstance(stated.ephemeris, str) else ["DE440", *(stated.ephemeris or ())]
    axes = _AXES | ({"Moon": _name(stated.lunar_axes)} if stated.lunar_axes else {})
    found: Values = {
        "gravity": gravity,
        "centers": [{"from_s": since, "center": name} for since, name in dynamics.legs],
        "ephemeris": dynamics.ephemeris and [_name(file) for file in spk],
        "body_axes": {name: axes.get(name, "IAU 2015") for name in dynamics.axes.loaded},
    }
    for _, term in _terms(force, center):
        if isinstance(term, CannonballPressure | PlatePressure):
            found["solar_pressure"] = _surface(term, "cr") | {
                "flux_w_m2": term.light.flux,
                "shadows": list(term.light.bodies),
            }
        if isinstance(term, Drag | PlateDrag):
            found["drag"] = _surface(term) | {"cd": term.cd, "density_scale": term.atmosphere.scale}
            found["drag"] |= {"flattening": term.atmosphere.flattening}
            found["drag"] |= {"density_km_kg_m3": air.table_km_kg_m3} if air and air.table_km_kg_m3 else {}
        if isinstance(term, PlatePressure | PlateDrag):
            found["plates"] = _plates(term.spacecraft)
    return _given(found)


def gravity_of(force: Force, center: str) -> Iterator[Values]:
    """Each `body` that pulls, with its constants and its field. `center` names the one at the origin."""
    for name, term in _terms(force, center):
        if isinstance(term, ThirdBodies):
            for row, mu, radius in zip(term.rows, term.mu, term.radius, strict=True):
                yield _body(str(term.ephemeris.bodies[row]), mu, radius)
        elif isinstance(term, ZonalGravity):
            zonal = {"j": term.j, "pole": np.eye(3)[2] if term.pole is None else term.pole}
            yield _body(name, term.mu, term.radius) | (zonal if len(term.j) else {})
        elif isinstance(term, HarmonicGravity):
            size = {"degree": term.c.shape[0] - 1, "order": term.c.shape[1] - 1}
            yield _body(name, term.mu, term.radius) | size | ({"k2": term.tide.k2} if term.tide else {})


def _terms(force: Force, center: str) -> Iterator[tuple[str, Force]]:
    """Each term of a force, and the body that it is written about."""
    for term in force.terms():
        if isinstance(term, AboutBody):
            yield from _terms(term.force, str(term.ephemeris.bodies[term.row]))
        else:
            yield center, term


def _body(name: str, mu: Any, radius: Any) -> Values:
    return {"body": name, "mu_km3_s2": float(mu), "radius_km": float(radius)}


def _surface(term: Any, *coefficients: str) -> Values:
    if hasattr(term, "spacecraft"):
        return {"shape": "plates"}
    return {"shape": "cannonball", "area_m2": term.area} | {key: getattr(term, key) for key in coefficients}


def _plates(craft: Spacecraft) -> Values:
    columns = {"area_m2": craft.area, "specular": craft.specular, "diffuse": craft.diffuse}
    return {
        "attitude": _ATTITUDES.get(type(craft.attitude).__name__, "steered"),
        "cp": craft.cp,
        "self_shadowing": bool(craft.layout.receivers),
        "each": {"name": craft.names, **columns},
    }


def _errors(analysis: Mission | Coast) -> Values:
    if analysis.errors is None:
        return {}
    errors, stated = jax.device_get(analysis.errors), analysis.source.scenario.dispersion
    keys = ("injection", "elements", "parameter_sigmas")
    found = {key: _stated(getattr(stated, key)) for key in stated.given(*keys)} if stated else {}
    if errors.start.root.any() and not (stated and stated.given("injection", "elements")):
        found["start"] = _covariance(errors.start)
    execution = [
        {key: getattr(gates, split(key)[0]) for key in Execution.model_fields} for gates in errors.execution
    ]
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
    each = [
        *source.files().items(),
        *((("spacecraft", "plates"), path) for path in source.histories().values()),
    ]
    for key, path in each:
        named_by = ".".join(step for step in key if isinstance(step, str))
        yield {"key": named_by, "name": path.name, "sha256": digest(path)}


def _name(file: str) -> str:
    return file.replace("\\", "/").rpartition("/")[2]


def _stated(table: Table, *left_out: str) -> Values:
    return table.model_dump(exclude_none=True, exclude=set(left_out))


def _given(table: Values) -> Values:
    """Without None and what is empty."""
    return {key: value for key, value in table.items() if value or isinstance(value, int | float)}
