"""Differentiable targeting, guidance and delta-v budgets in JAX.

Importing this package switches JAX to 64 bits. The public names are those listed here; each is
imported on first use, so that the command line starts at once.
"""

import importlib
import os
import sys
from typing import Any

if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

_MODULES = {"bplane": "twobody.bplane", "elements": "twobody.elements", "time": "environment.time"}
_NAMES = {
    "core.status": ["Status"],
    "twobody.kepler": ["kepler"],
    "twobody.lambert": ["lambert"],
    "environment.ephemeris": ["Ephemeris"],
    "forces.base": ["Force"],
    "forces.gravity": ["ZonalGravity"],
    "forces.third_bodies": ["AboutBody", "ThirdBodies"],
    "forces.legs": ["Legs"],
    "forces.solar.cannonball": ["CannonballPressure"],
    "propagation.events": ["Event"],
    "propagation.flight": ["Flight", "propagate"],
    "targeting.target": ["Target"],
    "targeting.problem": ["Maneuver", "Problem"],
    "targeting.plan": ["Plan"],
    "targeting.loop": ["solve"],
    "targeting.search": ["least_dv"],
    "uncertainty.errors": ["Errors", "Gates", "Spread"],
    "uncertainty.campaign": ["Campaign"],
    "commands.run": ["Result", "read_result", "run"],
}
_HOME = {name: module for module, names in _NAMES.items() for name in names}

__all__ = sorted([*_MODULES, *_HOME])  # noqa: PLE0605


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"gltgjax.{_MODULES[name]}")
    if name in _HOME:
        return getattr(importlib.import_module(f"gltgjax.{_HOME[name]}"), name)
    raise AttributeError(f"module 'gltgjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
