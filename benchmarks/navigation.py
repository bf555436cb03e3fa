"""Orbit determination: a long cruise, one more sample, and the covariance beside Orekit's Kalman filter."""

import functools
from typing import Any

import numpy as np

import gltgjax as gj
from benchmarks import orekit_filter
from benchmarks.timing import best_time, on_cores, one_more, pinned, show
from gltgjax.core.arrays import replaced
from gltgjax.runtime.programs import ask_for_whole_loops
from gltgjax.scenario.analysis import prepare

nav = gj.navigation
DAY = 86400.0


def cruise(mission: Any) -> list[dict]:
    """Ten months to Mars under the whole DSN, from the schedule to the knowledge at four cutoffs."""
    problem, duration, rows = mission.problem, 300 * DAY, []
    for count in (1200.0, 120.0):
        tracking = [nav.Tracking(nav.Doppler(count), 1e-7), nav.Tracking(nav.Range(), 3e-3, every=3 * count)]
        navigation = gj.Navigation(tracking, range_bias=2e-3, station_position=1e-4, estimate="parameters")
        flight = (
            problem.force,
            problem.x0,
            problem.t0,
            duration,
            replaced(mission.errors, navigation=navigation),
        )
        determination = gj.OrbitDetermination(*flight)
        known = functools.partial(determination.knowledge, DAY * np.array([10.0, 95, 245, 297]))
        known()
        times = best_time(functools.partial(gj.OrbitDetermination, *flight), 2), best_time(known, 2)
        points = int(determination.passes.points.sum())
        rows.append({"points": points, "partials s": times[0], "filter s": times[1], "all s": sum(times)})
    return rows


def samples(mission: Any) -> list[dict]:
    """`mars-navigated`, and the same with a stated knowledge error and no random acceleration."""
    knowledge = (gj.StateCovariance([3, 3, 3, 2e-6, 2e-6, 2e-6]),)
    stated = replaced(mission.errors, navigation=None, acceleration=None, knowledge=knowledge)
    each = {"[knowledge]": stated, "[navigation]": mission.errors}
    campaigns = {name: gj.Campaign(mission.problem, errors) for name, errors in each.items()}
    costs = {name: one_more(own.monte_carlo, 3168, 19008) for name, own in campaigns.items()}
    return [
        {"a sample with": name, "µs": 1e6 * own, "ratio": own / costs["[knowledge]"]}
        for name, own in costs.items()
    ]


def against_orekit(whole_loops: bool) -> dict:
    """Two days of position fixes in low orbit, with J2 and a white acceleration."""
    if whole_loops:
        ask_for_whole_loops()
    case = orekit_filter.Case()
    force = gj.ZonalGravity(case.mu, case.radius, [case.j2])
    navigation = gj.Navigation(nav.Tracking(nav.PositionFix(), case.sigma, every=case.every))
    acceleration = gj.RandomAcceleration(white=case.white)
    errors = gj.Errors(gj.StateCovariance(case.prior), navigation=navigation, acceleration=acceleration)

    def ours() -> np.ndarray:
        return (
            gj.OrbitDetermination(force, case.x0, 0.0, case.duration, errors)
            .knowledge(case.duration)
            .sigmas[0]
        )

    theirs = orekit_filter.prepared(case)
    difference = float(np.abs(ours() / theirs() - 1).max())
    peer, own = best_time(theirs, 10), best_time(ours, 10)
    row = {"whole loops": whole_loops, "Orekit s": peer, "gltgjax s": own}
    return row | {"times faster": peer / own, "sigmas differ by": difference}


if __name__ == "__main__":
    with pinned():
        navigated = prepare("mars-navigated")
        show(cruise(navigated))
        show(samples(navigated))
    show([on_cores(1, against_orekit, whole_loops) for whole_loops in (False, True)])
