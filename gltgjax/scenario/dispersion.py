"""The errors of a scenario."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from gltgjax.core.covariance import check_covariance
from gltgjax.core.drivers import host_or_jit
from gltgjax.core.messages import within
from gltgjax.dispersion.errors import EngineErrors, Errors, Gates, Spread
from gltgjax.environment.bodies import Body
from gltgjax.forces.base import Force
from gltgjax.forces.description import parameters_of
from gltgjax.launch.injection import injection_covariance
from gltgjax.runtime.programs import program
from gltgjax.scenario.dynamics import Dynamics
from gltgjax.scenario.initial import Start
from gltgjax.scenario.navigation import acceleration_of, estimates_of, navigation_of
from gltgjax.scenario.schema import errors as schema
from gltgjax.scenario.schema.forces import FORCE_PARAMETERS
from gltgjax.scenario.schema.scenario import Scenario
from gltgjax.scenario.source import Source
from gltgjax.twobody.elements import from_classical, to_classical


@dataclass(frozen=True)
class _Parameters:
    """Picks parameters of a force by name. Unlike a lambda it compares equal, and so compiles once."""

    names: tuple[str, ...]

    def __call__(self, force: Force) -> tuple[Any, ...]:
        offered = parameters_of(force)
        return tuple(offered[name].value for name in self.names)


def errors_of(source: Source, start: Start, dynamics: Dynamics, target: str | None = None) -> Errors | None:
    """The errors that the scenario's tables switch on, or None if it has no such table.

    `target` is the body of its last target, if it has one.
    """
    scenario = source.scenario
    knowledge = [None if isinstance(stated, float) else _spread(stated) for stated in estimates_of(scenario)]
    tables = [burn.execution or scenario.execution for burn in scenario.burns]
    execution = [
        Gates(**table.by_stem(*schema.GatesTable.model_fields)) if table else None for table in tables
    ]
    engines = list(map(_engine, tables))
    table = scenario.dispersion or schema.Dispersion()
    _check_vehicle_errors(scenario)
    spread = _spread(table)
    if table.injection:
        spread = _injection(table.injection, start, dynamics)
    elif table.elements:
        with within("dispersion.elements"):
            spread = _of_elements(table.elements, start, dynamics.bodies[start.center])
    elif spread is None and scenario.dispersion and start.covariance is not None:
        spread = Spread(check_covariance(start.covariance, "the covariance in initial.file"))
    parameters = _parameters(scenario, dynamics.force)
    first = _spread(scenario.navigation.initial) if scenario.navigation else None
    root = None if first is None else host_or_jit(Spread.inertial_root)(first, start.state)
    names = parameter_names(scenario, dynamics.force)
    body = dynamics.bodies[target or start.center]
    others: dict[str, Any] = {
        "parameters": parameters,
        "mass": table.mass_sigma_kg or 0.0,
        "navigation": navigation_of(
            source, start, dynamics, body, names, None if root is None else root @ root.T
        ),
        "acceleration": acceleration_of(scenario.random_acceleration),
    }
    if others["navigation"] and not (spread or first):
        raise ValueError(
            "navigation needs a covariance to start from: add [dispersion], or navigation.initial"
        )
    if spread or any(knowledge) or any(execution) or any(others.values()):
        return Errors(spread, knowledge=knowledge, execution=execution, engine=engines, **others)
    if scenario.dispersion:
        raise ValueError(
            "dispersion gives no errors: add position_sigma_km, velocity_sigma_km_s or a covariance"
        )
    return None


def _check_vehicle_errors(scenario: Scenario) -> None:
    """Refuse an error of the vehicle that no burn would feel."""
    if scenario.dispersion and scenario.dispersion.mass_sigma_kg and not scenario.maneuvers:
        raise ValueError("dispersion.mass_sigma_kg needs maneuvers; for a coast, use parameter_sigmas")
    tables = [(f"maneuvers[{k}].execution", b.execution, [b]) for k, b in enumerate(scenario.maneuvers, 1)]
    shared = [burn for burn in scenario.maneuvers if not burn.execution]
    for key, table, burns in [("execution", scenario.execution, shared), *tables]:
        windows = [bool(burn.window_s) for burn in burns if burn.thrust]
        needs = {
            "thrust_proportional": ("thrust", bool(windows)),
            "isp_proportional": ("an impulse or thrust", bool(scenario.maneuvers)),
            "timing_s": ("a finite burn", not all(windows)),
            "outage_s": ("thrust in a window", any(windows)),
        }
        for name, (needed, is_met) in needs.items():
            if table and getattr(table, name) and not is_met:
                raise ValueError(f"{key}.{name} has no meaning without a maneuver that has {needed}")


def spin_of(injection: schema.InjectionTable, body: Body) -> float:
    """The rate at which a late injection is carried round."""
    if injection.turns_with_body and body.name != "Earth":
        raise ValueError("dispersion.injection.turns_with_body is for the Earth, whose axis is z")
    return body.spin if injection.turns_with_body else 0.0


def _engine(table: schema.Execution | None) -> EngineErrors | None:
    if not (table and table.given(*schema.EngineErrorsTable.model_fields)):
        return None
    return EngineErrors(
        thrust=table.thrust_proportional or 0.0,
        isp=table.isp_proportional or 0.0,
        timing=table.timing_s or 0.0,
        outage_rate=1 / (table.outage_every_s or np.inf),
        outage_duration=table.outage_s or 0.0,
    )


def _spread(table: schema.StateError | None) -> Spread | None:
    if table is None or not table.given("position_sigma_km", "velocity_sigma_km_s", "covariance"):
        return None
    if table.covariance is not None:
        return Spread(table.covariance, table.frame)
    sigmas = np.array([*(table.position_sigma_km or [0.0] * 3), *(table.velocity_sigma_km_s or [0.0] * 3)])
    return Spread(
        sigmas if table.correlation is None else np.outer(sigmas, sigmas) * table.correlation, table.frame
    )


def _injection(table: schema.InjectionTable, start: Start, dynamics: Dynamics) -> Spread:
    rate = np.pad(start.state[3:], (0, 3))
    if table.time_sigma_s:  # only a late injection needs the acceleration, which has to be compiled
        rate[3:] = _acceleration(dynamics.force, np.asarray(start.t0), start.state)
    spin = spin_of(table, dynamics.bodies[start.center])
    covariance = injection_covariance(
        start.state, rate, table.sigmas, table.correlation, spin=spin, relative=table.relative
    )
    return Spread(
        check_covariance(covariance, "the covariance that dispersion.injection gives at this start")
    )


def _of_elements(table: schema.ElementSigmas, start: Start, body: Body) -> Spread:
    """The Cartesian covariance, to first order, of errors in the classical elements."""
    if not body.mu:
        raise ValueError(f"{body.name} has no mass to orbit; choose a body as initial.center")
    elements = np.asarray(to_classical(start.state, body.mu) if start.elements is None else start.elements)
    p, e = elements[:2]
    if not np.isfinite(elements).all() or abs(e - 1) < 1e-9 or (table.heights and e > 1):
        raise ValueError(
            f"the start, with e = {e:.6g}, has no such elements; give its errors in another form"
        )
    a, to_p_and_e = p / (1 - e**2), np.eye(6)
    to_p_and_e[0, :2] = 1 - e**2, -2 * a * e
    if table.heights:
        to_p_and_e[:2, :2] = to_p_and_e[:2, :2] @ np.array([[a, a], [-1 - e, 1 - e]]) / (2 * a)
    columns = start.turn @ np.asarray(_by_elements(elements, np.asarray(body.mu))) @ to_p_and_e * table.sigmas
    correlation = np.eye(6) if table.correlation is None else np.array(table.correlation)
    return Spread(columns @ correlation @ columns.T)


@program
def _by_elements(elements: Any, mu: Any) -> Any:
    return jax.jacfwd(from_classical)(elements, mu)


@program
def _acceleration(force: Force, t: Any, x: Any) -> Any:
    return force(t, x)


def parameter_names(scenario: Scenario, force: Force) -> list[str]:
    """The name of each uncertain number of the force. Several may share one."""
    names = tuple(_parameter_sigmas(scenario))
    return [
        name
        for name, value in zip(names, _Parameters(names)(force), strict=True)
        for _ in range(np.size(value))
    ]


def _parameter_sigmas(scenario: Scenario) -> dict[str, tuple[str, float]]:
    """For each uncertain parameter, the table that states it and its sigma."""
    dispersion, navigation = scenario.dispersion, scenario.navigation
    tables: dict[str, Any] = {"dispersion.parameter_sigmas": dispersion and dispersion.parameter_sigmas}
    tables |= {
        f"navigation.{role}": navigation and getattr(navigation, role) for role in ("estimate", "consider")
    }
    found = {}
    for name in FORCE_PARAMETERS:
        keys = [key for key, table in tables.items() if table and table.given(name)]
        if len(keys) > 1:
            raise ValueError(f"the sigma of {name} is in both {keys[0]} and {keys[1]}; keep the latter")
        if keys:
            found[name] = keys[0], getattr(tables[keys[0]], name)
    return found


def _parameters(scenario: Scenario, force: Force) -> tuple[_Parameters, list[np.ndarray]] | None:
    """The `parameters` of the scenario's `Errors`, or None if it states no sigma of the force."""
    stated, offered, sigmas = _parameter_sigmas(scenario), parameters_of(force), []
    for name, (key, sigma) in stated.items():
        if name not in offered or not np.size(offered[name].value):
            raise ValueError(f"{key}.{name}: no force of this scenario has that parameter")
        sigmas.append(np.full(np.shape(offered[name].value), sigma))
        if offered[name].first_only:
            sigmas[-1][1:] = 0.0
    return (_Parameters(tuple(stated)), sigmas) if stated else None
