"""The errors of an entry: its angle, time and speed, and its place over the turning body."""

import math
from typing import Any

import numpy as np

from gltgjax.core.drivers import host_or_jit
from gltgjax.core.vectors import direction, norm
from gltgjax.dispersion import statistics
from gltgjax.dispersion.setup import Setup
from gltgjax.goals.target import Target
from gltgjax.results.dispersion import EntryDispersion, EntryErrors, Footprint
from gltgjax.scenario.statistics import sigmas

ENTRY_KEYS = tuple(EntryErrors.model_fields)

_STEP = 1e-4  # of the distance from the body's centre, for central differences


@host_or_jit
def entry_errors(target: Target, planned: tuple[Any, Any], t: Any, x: Any) -> dict[str, np.ndarray]:
    """The differences of the entries at `t` and `x` from the `planned` time and state. Samples are last.

    The angle and the speed are inertial. North and east are in the plane that is level at the plan's entry.
    """
    (time, state), goal_functions = planned, target.constraints().goal_functions
    rows = goal_functions.rows("gamma", "v", "longitude", "latitude")
    gamma, speed, *place = goal_functions.measure(t, x, False).values[rows]
    own_gamma, own_speed, longitude, latitude = goal_functions.measure(
        time[None], state[:, None], False
    ).values[rows, 0]
    level = np.stack([direction(longitude, latitude + np.pi / 2), direction(longitude + np.pi / 2, 0.0)])
    north, east = norm(state[:3]) * level @ direction(*place)
    return dict(zip(ENTRY_KEYS, (gamma - own_gamma, t - time, speed - own_speed, north, east), strict=True))


@host_or_jit
def linear_entry(setup: Setup, deviation: Any) -> EntryDispersion:
    """The linear dispersion of the last target's entry.

    The columns of `deviation` are a square root of the state's covariance at the plan's time.
    """
    table, target = setup.linear_table(), setup.inputs.problem.target
    time, state, stop = setup.plan.end_time, setup.plan.state, table.places[-1].stop
    rate = table.linear.nominal_rates.before[stop] - table.linear.body(target.body, time[None], stop)[3:]

    # Each error delays the entry by as long as the flight takes to lose the altitude that it adds.
    goal_functions = target.constraints().goal_functions
    altitude = goal_functions.measure(time[None], state[:, None], True).rows(goal_functions.rows("altitude"))
    assert altitude.jacobian is not None
    upwards = altitude.jacobian[0, :, 0]
    delays = -(upwards @ deviation) / (upwards @ rate)
    moves = deviation + rate * delays

    sizes = norm(moves[:3]) / norm(state[:3]) + norm(moves[3:]) / norm(state[3:])
    steps = _STEP / np.maximum(sizes, _STEP)
    ahead, behind = (
        entry_errors(target, (time, state), time + step * delays, state[:, None] + step * moves)
        for step in (steps, -steps)
    )
    columns = np.stack([(ahead[key] - behind[key]) / (2 * steps) for key in ENTRY_KEYS])
    return entry_dispersion(np.zeros(len(ENTRY_KEYS)), columns @ columns.T)


@host_or_jit
def entry_dispersion(mean: Any, covariance: Any) -> EntryDispersion:
    """The sigmas and the footprint of a Gaussian in the `ENTRY_KEYS`."""

    def named(values: Any) -> EntryErrors:
        return EntryErrors(**dict(zip(ENTRY_KEYS, values, strict=True)))

    major, minor, azimuth = map(float, statistics.ellipse(covariance[-2:, -2:]))
    footprint = Footprint(semi_major_km=major, semi_minor_km=minor, azimuth_rad=azimuth % math.pi)
    return EntryDispersion(mean=named(mean), sigma=named(sigmas(covariance)), footprint=footprint)
