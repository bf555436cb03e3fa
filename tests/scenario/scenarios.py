"""Small scenarios for tests."""

import copy

from gltgjax.formats.text import read_toml
from gltgjax.scenario.shipped import example

APPROACH = {
    "name": "Approach",
    "initial": {
        "epoch": "2030-01-01T00:00:00",
        "center": "Mars",
        "position_km": [-5e5, 7000, 3000],
        "velocity_km_s": [3, 0, 0],
    },
    "forces": {"gravity": {"j": [1.96e-3], "pole": [0, 0, 1]}},
    "maneuvers": [{"at_s": 2e4}],
    "target": {"b_dot_t_km": -6800, "b_dot_r_km": -2900, "periapsis_time_s": 1.62e5},
    "dispersion": {"position_sigma_km": 30, "velocity_sigma_m_s": 0.5, "samples": 1000},
}


def changed(scenario, **changes):
    """A copy of a scenario or an example with `table__key=value` set; None takes a key out."""
    scenario = read_toml(example(scenario)) if isinstance(scenario, str) else copy.deepcopy(scenario)
    for path, value in changes.items():
        *steps, key = (int(step) if step.isdigit() else step for step in path.split("__"))
        table = scenario
        for step in steps:
            table = table[step] if isinstance(step, int) else table.setdefault(step, {})
        if value is None:
            del table[key]
        else:
            table[key] = value
    return scenario
