"""A day in low orbit with J2 and eclipses: `propagate_batch` against `jax.vmap` of the adaptive solve.

Run `python -m benchmarks.eclipses`. Both sides are pinned to one core, and each is timed after
compilation at the loosest tolerance that keeps the worst of the first 128 samples within 1 cm of a
flight at a tolerance of 1e-14 that steps to every edge. The adaptive side flies only those samples.
"""

import functools

import jax
import numpy as np

from benchmarks.propagation import dispersed, oblate, worst
from benchmarks.timing import best_time, compile_time, loosest, on_cores, show
from gltgjax.environment.bodies import DAY
from gltgjax.environment.ephemeris import Ephemeris
from gltgjax.forces.base import Force
from gltgjax.forces.solar.cannonball import CannonballPressure
from gltgjax.forces.solar.plate_pressure import PlatePressure
from gltgjax.forces.solar.plates import Panel, Plate
from gltgjax.forces.solar.spacecraft import Spacecraft
from gltgjax.propagation.batch.propagate import propagate_batch
from gltgjax.propagation.flight import propagate

EPOCH = 8e8
SAMPLES, CHECKED = 2048, 128
CENTIMETRE = 1e-5
CASES = ("Eclipses, 8-plate box-wing", "Eclipses, cannonball")


def pressures() -> dict[str, Force]:
    """Two spacecraft that show the Sun about 0.02 m²/kg."""
    sun = Ephemeris.load(["Sun"], EPOCH, EPOCH + DAY)
    bus = [
        Plate(area=area, normal=sign * axis, specular=0.3, diffuse=0.4)
        for area, axis in zip((2.0, 4.0, 5.0), np.eye(3), strict=True)
        for sign in (1, -1)
    ]
    wing = Panel(
        plates=[Plate(area=16.0, normal=(0, 0, sign), specular=0.1, diffuse=0.3) for sign in (1, -1)]
    )
    return {
        CASES[0]: PlatePressure(sun, Spacecraft(bus, [wing]), mass=1000.0),
        CASES[1]: CannonballPressure(sun, mass=1000.0, area=20.0, cr=1.3),
    }


def shaded(case: str = CASES[1]) -> Force:
    return oblate() + pressures()[case]


def against_vmap(case: str) -> dict:
    force, states = shaded(case), dispersed("Low orbit", SAMPLES)
    mapped = jax.jit(
        jax.vmap(lambda x0, tol: propagate(force, x0, EPOCH, EPOCH + DAY, tol=tol).state, (0, None))
    )
    flyers = {
        "ours": lambda tol: propagate_batch(force, states, EPOCH, EPOCH + DAY, tol=tol).state,
        "peer": lambda tol: mapped(states[:CHECKED], tol),
    }
    row: dict = {"case": case, "against": "jax.vmap"}
    row |= {f"{side}_compile_s": compile_time(functools.partial(fly, 1e-10)) for side, fly in flyers.items()}
    truth = np.asarray(flyers["peer"](1e-14))
    for (side, fly), count in zip(flyers.items(), (SAMPLES, CHECKED), strict=True):
        error = functools.cache(lambda tol, fly=fly: worst(np.asarray(fly(tol))[:CHECKED], truth))
        tol, found = loosest(lambda tol, _, error=error: error(tol), CENTIMETRE, CHECKED, start=3e-10)
        seconds = best_time(functools.partial(fly, tol), 2)
        row |= {f"{side}_us": seconds / count * 1e6, f"{side}_tol": tol, f"{side}_error_mm": found * 1e6}
    return row | {"ratio": row["peer_us"] / row["ours_us"]}


def measure() -> list[dict]:
    """One row a spacecraft. Times are µs a sample, and `ratio` is the peer's over ours."""
    return [on_cores(1, against_vmap, case) for case in CASES]


if __name__ == "__main__":
    show(measure())
