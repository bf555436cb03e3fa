"""What a designer could change in a mission. It never asks for what the scenario already has."""

import numpy as np

from gltgjax.scenario.mission import Mission
from gltgjax.scenario.schema.scenario import MOST_MANEUVERS


def for_more_freedom(mission: Mission) -> str:
    """Ways to give the burns more to work with, or the goals less to ask."""
    burns = [burn for burn in mission.source.scenario.maneuvers if not burn.cleanup]
    return _either(
        {
            "widen the windows": any(burn.window_s for burn in burns),
            "give a burn a window": not all(burn.window_s for burn in burns),
            "free a burn's size": any(burn.magnitude_km_s for burn in burns),
            "free a burn's direction": any(burn.direction for burn in burns),
            "add a burn": len(mission.names) < MOST_MANEUVERS,
            "drop a goal": sum(target.conditions for target in mission.problem.targets) > 1,
        }
    )


def for_a_cheaper_plan(mission: Mission) -> str:
    """Ways to lead the search to another minimum."""
    problem, burns = mission.problem, mission.source.scenario.maneuvers
    flybys = [target for target in problem.targets if target.is_flyby]
    return _either(
        {
            "give a burn a guess": problem.guesses is None,
            "widen the windows": any(burn.window_s for burn in burns),
            "give a burn a window": not any(burn.window_s for burn in burns),
            "free the arrival's time": any(target.end_time is not None for target in flybys),
            "free the B-plane angle": any(target.fixes_b_plane for target in flybys),
        }
    )


def for_settling(mission: Mission) -> str:
    """Ways to take away freedoms along which the delta-v hardly changes."""
    problem = mission.problem
    flybys = [target for target in problem.targets if target.is_flyby]
    return _either(
        {
            "give each arrival a date": any(target.free_end for target in problem.targets),
            "state B·T and B·R": not all(target.fixes_b_plane for target in flybys),
            "fix the times in the windows": any(rule.windowed for rule in problem.rules),
            "plan fewer burns": int(np.sum(problem.active)) > len(problem.phases()),
        }
    )


def _either(remedies: dict[str, bool]) -> str:
    """Those that apply, as "a, b or c"."""
    *others, last = [words for words, applies in remedies.items() if applies] or ["move the burns"]
    return f"{', '.join(others)} or {last}" if others else last
