"""From a scenario to the analysis of its kind."""

from pathlib import Path

from gltgjax.core.arrays import as_float
from gltgjax.core.text import printable
from gltgjax.scenario.coast import Coast
from gltgjax.scenario.keeping import Keeping
from gltgjax.scenario.launch import Launch
from gltgjax.scenario.mission import Mission
from gltgjax.scenario.source import Given, load

Analysis = Mission | Coast | Keeping | Launch
"""Each has its `source`, its `errors` or None, `notes` on the input, and `solve()`, for a `Solution`.

Its `parts` name the attributes that `load` hands to a user, and its `kind` names it in messages.
"""


def prepare(scenario: Given, time_limit: float | None = None) -> Analysis:
    """Read and check a scenario, so that only solving is left. Bad input raises `ValueError`."""
    as_float(0.0)  # refuses 32 bits before any message about the scenario
    try:
        source = load(scenario)
        if source.scenario.launch:
            return Launch(source)
        if source.scenario.station_keeping:
            return Keeping(source)
        if source.scenario.eclipses and not source.scenario.spacecraft.srp:
            raise ValueError("eclipses needs spacecraft.srp, whose `shadows` cast them")
        return Mission(source, time_limit) if source.scenario.maneuvers else Coast(source)
    except ValueError as error:
        name = printable(scenario) if isinstance(scenario, str | Path) else ""
        raise ValueError(error if name in str(error) else f"{name}: {error}") from None
