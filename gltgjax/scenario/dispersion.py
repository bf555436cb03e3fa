"""The errors of a scenario."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from gltgjax.core.covariance import check_covariance
from gltgjax.core.messages import within
from gltgjax.dispersion.errors import Errors, Gates, Spread
from gltgjax.environment.bodies import Body
from gltgjax.forces.base import Force
from gltgjax.forces.drag import Drag, PlateDrag
from gltgjax.forces.gravity import ZonalGravity
from gltgjax.forces.solar.cannonball import CannonballPressure
from gltgjax.forces.solar.plate_pressure import PlatePressure
from gltgjax.forces.third_bodies import AboutBody
from gltgjax.launch.injection import injection_covariance
from gltgjax.runtime.programs import program
from gltgjax.scenario.dynamics import Dynamics
from gltgjax.scenario.initial import Start
from gltgjax.scenario.schema import errors as schema
from gltgjax.scenario.schema.scenario import Scenario
from gltgjax.twobody.elements import from_classical, to_classical

_PARAMETERS: dict[str, tuple[Any, Any]] = {
    "cr": (CannonballPressure, lambda term: term.cr),
    "srp_area_m2": (CannonballPressure, lambda term: term.area),
    "cp": (PlatePressure, lambda term: term.spacecraft.cp),
    "cd": (Drag | PlateDrag, lambda term: term.cd),
    "j2": (ZonalGravity, lambda term: term.j),
}


@dataclass(frozen=True)
class _Parameters:
    """Picks parameters of a force by name. Unlike a lambda it compares equal, and so compiles once."""

    names: tuple[str, ...]

    def __call__(self, force: Force) -> tuple[Any, ...]:
        return tuple(_PARAMETERS[name][1](_holders(force, name)[0]) for name in self.names)


def errors_of(scenario: Scenario, start: Start, dynamics: Dynamics) -> Errors | None:
    """The errors that the scenario's tables switch on, or None if it has no such table."""
    knowledge = [_spread(burn.knowledge or scenario.knowledge) for burn in scenario.maneuvers]
    tables = [burn.execution or scenario.execution for burn in scenario.maneuvers]
    execution = [Gates(**table.by_stem()) if table else None for table in tables]
    table = scenario.dispersion or schema.Dispersion()
    spread = _spread(table)
    if table.injection:
        spread = _injection(table.injection, start, dynamics)
    elif table.elements:
        with within("dispersion.elements"):
            spread = _of_elements(table.elements, start, dynamics.bodies[start.center])
    elif spread is None and scenario.dispersion and start.covariance is not None:
        spread = Spread(check_covariance(start.covariance, "the covariance in initial.file"))
    parameters = _parameters(table.parameter_sigmas, dynamics.force)
    if spread or parameters or any(knowledge) or any(execution):
        return Errors(spread, knowledge=knowledge, execution=execution, parameters=parameters)
    if scenario.dispersion:
        raise ValueError(
            "dispersion gives no errors: add position_sigma_km, velocity_sigma_km_s or a covariance"
        )
    return None


def spin_of(injection: schema.Injection, body: Body) -> float:
    """The rate at which a late injection is carried round."""
    if injection.turns_with_body and body.name != "Earth":
        raise ValueError("dispersion.injection.turns_with_body is for the Earth, whose axis is z")
    return body.spin if injection.turns_with_body else 0.0


def _spread(table: schema.StateError | None) -> Spread | None:
    if table is None or not table.given("position_sigma_km", "velocity_sigma_km_s", "covariance"):
        return None
    if table.covariance is not None:
        return Spread(table.covariance, table.frame)
    sigmas = np.array([*(table.position_sigma_km or [0.0] * 3), *(table.velocity_sigma_km_s or [0.0] * 3)])
    return Spread(
        sigmas if table.correlation is None else np.outer(sigmas, sigmas) * table.correlation, table.frame
    )


def _injection(table: schema.Injection, start: Start, dynamics: Dynamics) -> Spread:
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


def _parameters(table: schema.Parameters | None, force: Force) -> tuple[_Parameters, list[np.ndarray]] | None:
    names = tuple(table.given(*_PARAMETERS)) if table else ()
    for name in names:
        if not (_holders(force, name) and np.size(_Parameters((name,))(force)[0])):
            raise ValueError(
                f"dispersion.parameter_sigmas.{name}: no force of this scenario has that parameter"
            )
    sigmas = [
        np.full(np.shape(value), getattr(table, n))
        for n, value in zip(names, _Parameters(names)(force), strict=True)
    ]
    if "j2" in names:
        sigmas[names.index("j2")][1:] = 0.0
    return (_Parameters(names), sigmas) if names else None


def _holders(force: Force, name: str) -> list[Force]:
    terms = [term.force if isinstance(term, AboutBody) else term for term in force.terms()]
    return [term for term in terms if isinstance(term, _PARAMETERS[name][0])]
