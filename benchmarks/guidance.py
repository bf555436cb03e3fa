"""How far guided flights miss with a faulty engine, against the open loop: the tables of docs/guidance.md."""

import itertools
from collections.abc import Iterator

import numpy as np

import gltgjax as gj
from benchmarks.timing import show

MU = 398600.4418
EARTH = gj.ZonalGravity(MU, 6378.137, j=[1.08262668e-3])
LOOPS = {"open loop": {"closed_loop": False}, "estimate=False": {"estimate": False}, "closed loop": {}}
POINTINGS = np.radians(0.5) * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])


def escape() -> list[dict]:
    x0 = [6100.963, -1236.101, -2643.397, 2.250670, 7.030664, 2.138756]
    target = gj.Target(MU, c3=9.5, rla=np.radians(-62), dla=np.radians(-33))
    problem = gj.Problem(EARTH, x0, 0.0, [gj.Maneuver(window=(0, 5000))], target)
    rows = []
    for loop, flight, gains in _flights(problem, [gj.Engine(99e3, 450)], 18000):
        c3, rla, dla = _asymptote(*np.asarray(flight.state).reshape(2, 3)) - [9.5, -62, -33]
        rows.append({"escape": loop, "C3": c3, "RLA deg": rla, "DLA deg": dla} | gains)
    return rows


def _asymptote(r: np.ndarray, v: np.ndarray) -> np.ndarray:
    """C3, and the outgoing asymptote's right ascension and declination in degrees."""
    h, c3 = np.cross(r, v), v @ v - 2 * MU / np.linalg.norm(r)
    e = np.cross(v, h) / MU - r / np.linalg.norm(r)
    x, y, z = (np.sqrt(c3) / MU * np.cross(h, e) - e) / (e @ e)
    return np.array([c3, *np.degrees([np.arctan2(y, x), np.arcsin(z)])])


def two_stages() -> list[dict]:
    """The flight of the example `fixed-stages`."""
    x0 = [5294.615, -2756.514, -2994.36, 4.068707, 6.44541, 1.260828]
    burns = [gj.Maneuver(window=(0, 2700), magnitude=2.7), gj.Maneuver(window=(12e3, 27e3), magnitude=2.0)]
    problem = gj.Problem(EARTH, x0, 0.0, burns, gj.Target(MU, a=42164, e=0, i=0))
    stages = [gj.Engine(185e3, 295, dry_mass=1100), gj.Engine(78e3, 300, dry_mass=1000)]
    rows = []
    for loop, flight, gains in _flights(problem, stages, 17000):
        a, e, i = (float(each) for each in gj.elements.to_classical(flight.state, MU, size="a")[:3])
        rows.append({"geostationary": loop, "a km": a - 42164, "e": e, "i deg": np.degrees(i)} | gains)
    return rows


def _flights(
    problem: gj.Problem, engines: list[gj.Engine], mass: float
) -> Iterator[tuple[str, gj.GuidedFlight, dict]]:
    """Each loop's flight with the first pointing error, and the range of its improvement over all four."""
    plan = gj.least_dv(problem)
    truths = [gj.Truth(thrust_scale=0.97, pointing=tuple(each)) for each in POINTINGS]
    flights = {
        loop: [gj.guide(problem, plan, engines, mass, truth=truth, cycle=2.0, **options) for truth in truths]
        for loop, options in LOOPS.items()
    }
    assert all(flight.ok for flight in itertools.chain(*flights.values()))
    misses = {loop: np.linalg.norm([flight.miss for flight in own], axis=1) for loop, own in flights.items()}
    for loop, own in flights.items():
        gains = misses["open loop"] / misses[loop]
        yield loop, own[0], {"least improvement": gains.min(), "most": gains.max()}


if __name__ == "__main__":
    show(escape())
    show(two_stages())
