"""Differentiable targeting, guidance and delta-v budgets in JAX.

Importing this package switches JAX to 64 bits. The public names are those listed here, and all else
may change. Each is imported on first use, so that the command line starts at once.
"""

import ast
import importlib
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'gltgjax' has no attribute {name!r}")
    module, own = _HOMES[name]
    if module == __name__:  # a subpackage
        return importlib.import_module(f"{module}.{own}")
    return getattr(__import__(module, fromlist=[own]), own)


def __dir__() -> list[str]:
    return __all__


if TYPE_CHECKING:  # the public names: editors read these lines, and so does `_HOMES`
    from gltgjax import keeping, launch, navigation
    from gltgjax.commands.result import Result, read_result
    from gltgjax.commands.run import run
    from gltgjax.core.status import Status
    from gltgjax.dispersion.campaign import Campaign
    from gltgjax.dispersion.design import Design, optimize
    from gltgjax.dispersion.determination import Knowledge, OrbitDetermination
    from gltgjax.dispersion.errors import Distribution, EngineErrors, Errors, Gates, Spread, StateCovariance
    from gltgjax.dispersion.guided import Guidance
    from gltgjax.dispersion.linear import Linear
    from gltgjax.dispersion.policies import Policy
    from gltgjax.dispersion.samples import Samples
    from gltgjax.environment import time
    from gltgjax.environment.bodies import Body, body
    from gltgjax.environment.ephemeris import Ephemeris
    from gltgjax.environment.orientation import Orientation
    from gltgjax.environment.rotating import RotatingFrame
    from gltgjax.forces.atmosphere import Atmosphere
    from gltgjax.forces.base import Force
    from gltgjax.forces.drag import Drag, PlateDrag
    from gltgjax.forces.gravity import ZonalGravity
    from gltgjax.forces.harmonics import HarmonicGravity
    from gltgjax.forces.legs import CenterSwitch, Legs
    from gltgjax.forces.solar.attitude import Attitude
    from gltgjax.forces.solar.cannonball import CannonballPressure
    from gltgjax.forces.solar.history import History
    from gltgjax.forces.solar.plate_pressure import PlatePressure
    from gltgjax.forces.solar.plates import Panel, Plate
    from gltgjax.forces.solar.spacecraft import Spacecraft
    from gltgjax.forces.solar.tabulate import tabulate_shadows
    from gltgjax.forces.third_bodies import AboutBody, ThirdBodies
    from gltgjax.forces.three_body import ThreeBody
    from gltgjax.forces.thrust import Thrust
    from gltgjax.formats.ccsds.messages import Oem, Opm, Segment
    from gltgjax.formats.ccsds.reading import read_oem, read_opm
    from gltgjax.formats.ccsds.writing import write_oem, write_opm
    from gltgjax.formats.plates.read import read_plates
    from gltgjax.formats.tracks import read_reference
    from gltgjax.goals.goal import Goal
    from gltgjax.goals.target import Target
    from gltgjax.guidance.burn import Burn, finite_burn
    from gltgjax.guidance.guide import GuidedFlight, guide
    from gltgjax.guidance.vehicle import Engine, Truth
    from gltgjax.keeping.samples import KeptSamples
    from gltgjax.keeping.station_keeping import StationKeeping
    from gltgjax.libration.periodic import PeriodicOrbit, orbit_family, periodic_orbit
    from gltgjax.libration.reference import ReferenceOrbit
    from gltgjax.navigation.settings import Navigation, RandomAcceleration
    from gltgjax.propagation.batch.diffrax_solver import Stormer
    from gltgjax.propagation.batch.mesh import Mesh
    from gltgjax.propagation.batch.propagate import make_mesh, propagate_batch
    from gltgjax.propagation.eclipses import Eclipse, eclipses
    from gltgjax.propagation.events import Event
    from gltgjax.propagation.flight import Flight, propagate
    from gltgjax.report import plots
    from gltgjax.scenario.loaded import LoadedScenario, load
    from gltgjax.search.least_dv import least_dv
    from gltgjax.targeting.maneuver import Maneuver
    from gltgjax.targeting.plan import Plan
    from gltgjax.targeting.problem import Problem
    from gltgjax.targeting.solve import solve
    from gltgjax.thrust.plan import ThrustPlan
    from gltgjax.thrust.solve import least_propellant
    from gltgjax.thrust.thruster import Thruster
    from gltgjax.thrust.vehicle import Vehicle
    from gltgjax.twobody import bplane, elements
    from gltgjax.twobody.frames import rtn, vnb
    from gltgjax.twobody.geodetic import geodetic
    from gltgjax.twobody.kepler import kepler
    from gltgjax.twobody.lambert import LambertSolution, lambert

_HOMES = {
    alias.asname or alias.name: (node.module, alias.name)
    for node in ast.walk(ast.parse(Path(__file__).read_bytes()))
    if isinstance(node, ast.ImportFrom) and node.module and node.module.startswith(__name__)
    for alias in node.names
}
__all__ = sorted(_HOMES)
