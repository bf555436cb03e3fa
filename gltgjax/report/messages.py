"""The warnings of a summary. Their figures are rounded as in the tables."""

import functools
import math
from collections.abc import Callable, Iterator

from gltgjax.formats.results.folder import VERSION, RunFolder, libraries
from gltgjax.launch.analysis import TANGENCY_SIGMAS
from gltgjax.report import formatting as fmt
from gltgjax.report.error_tables import from_plan
from gltgjax.report.flight_tables import orbit_scale
from gltgjax.scenario import results
from gltgjax.scenario.analysis import Analysis
from gltgjax.scenario.mission import Mission
from gltgjax.scenario.results import MonteCarlo, Nominal, Optimization
from gltgjax.scenario.solution import Solution

_AGREEMENT = 0.1  # between a linear and a sampled sigma, beyond the sampling error
# Each figure of an orbit in words, and the least gap between two of its errors that matters.
_ORBIT = {
    "periapsis_radius_km": ("periapsis", ", in km", 1e-2),
    "apoapsis_radius_km": ("apoapsis", ", in km", 1e-2),
    "period_s": ("period", ", in s", 1e-2),
    "e": ("eccentricity", "", 1e-6),
    "i_rad": ("inclination", ", in deg", 1e-6),
}
_FEW_SAMPLES = 1000
_DEAR, _SMALL_BURN = 1.1, 0.05  # times the estimate by patched conics; km/s

_Comparisons = Iterator[tuple[str, Callable[[float], str], float, float, float]]
"""Each sigma's name, its format in the tables, the least gap that matters, and both of its values."""


def warnings(
    analysis: Analysis,
    solution: Solution,
    sampled: MonteCarlo | None,
    optimization: Optimization | None,
    folder: RunFolder | None,
) -> Iterator[str]:
    if isinstance(analysis, Mission) and analysis.guidance and analysis.errors:
        yield "The dispersed flights are impulsive; only the nominal is flown with the engine."
    if isinstance(analysis, Mission) and analysis.propulsion and analysis.errors:
        yield "The dispersed flights are impulsive, so delta-v 99 leaves out the gravity loss."
    yield from analysis.notes
    if isinstance(analysis, Mission) and not solution.failure:
        yield from _of_late_burns(analysis, solution.nominal)
        yield from _of_propellant(analysis, solution.nominal, sampled)
    yield from of_estimate(solution.nominal.dv_total_km_s, solution.nominal.estimate_km_s)
    if solution.nominal.unsettled:
        yield (
            "The plan meets the goals, but its delta-v was still falling when the search stopped. It settles "
            "sooner with a date for each arrival, or with B·T and B·R as goals."
        )
    if solution.nominal.launch and solution.nominal.launch.near_tangency:
        yield (
            f"The orbit's apsis is within {TANGENCY_SIGMAS:g} sigma of the arrival radius, "
            "so the sigmas at that radius mean little; go by the B-plane."
        )
    if folder and sampled and (folder.version, folder.libraries) != (VERSION, libraries()):
        others = [f"{name} {own}" for name, own in folder.libraries.items() if libraries().get(name) != own]
        using = f" with {', '.join(others)}" * bool(others)
        yield f"Some samples may be from gltgjax {folder.version}{using}, which began this run."
    if folder and folder.redone:
        yield f"Damaged samples were flown again: {', '.join(folder.redone)}."
    if isinstance(linear := solution.nominal.linear, results.Budget) and not linear.applies:
        yield (
            "Linear covariance does not apply to this delta-v, or to the orbits that it leads to: the "
            "retargeted burns are far from linear in the errors. Go by the Monte Carlo."
        )
    if sampled:
        yield from _of_samples(solution.nominal, sampled)
    if sampled and isinstance(analysis, Mission):
        yield from _of_directions(analysis, sampled)
    if (found := optimization) and found.file and not found.after.dv99_km_s < found.before.dv99_km_s:
        cause = (
            "No better design was found" if found.began_within_limits else "The start did not keep the limits"
        )
        yield f"{cause}, and on fresh draws delta-v 99 is no lower than before."


def of_estimate(total: float, estimate: float | None) -> Iterator[str]:
    if estimate is not None and total > _DEAR * estimate + _SMALL_BURN:
        yield (
            f"The plan costs {fmt.speed(total)} m/s, where patched conics promise {fmt.speed(estimate)} m/s. "
            "A cheaper one may exist: widen the windows, or free the arrival's time or angle."
        )


def _of_late_burns(mission: Mission, nominal: Nominal) -> Iterator[str]:
    """An arrival whose time is free may come before a burn that the plan does not need."""
    for burn, (earliest, _) in zip(nominal.maneuvers, mission.problem.windows.tolist(), strict=True):
        unmade = isinstance(burn, results.Burn) and not burn.magnitude_km_s
        if unmade and (early := earliest - burn.at_s) > 1e-3:
            yield (
                f"{burn.name} is due {fmt.duration(early)} after the plan has arrived, so it is listed at "
                "the arrival, where it can correct nothing. Make it earlier, or fix the time of arrival."
            )


def _of_propellant(mission: Mission, nominal: Nominal, sampled: MonteCarlo | None) -> Iterator[str]:
    budget, on_board = sampled.dispersion if sampled else nominal.linear, mission.propellant_on_board
    if not isinstance(budget, results.Budget) or budget.applies is False:
        return
    if (needed := mission.propellant(budget.dv.dv99_km_s)) > on_board:
        yield (
            f"Delta-v 99 takes {fmt.rounded(needed, 4)} kg of propellant, but only "
            f"{fmt.rounded(on_board, 4)} kg is on board."
        )


def _of_samples(nominal: Nominal, sampled: MonteCarlo) -> Iterator[str]:
    if sampled.failed:
        counts = sorted(sampled.failures.items(), key=lambda item: -item[1])
        causes = ", ".join(f"{count:,} {name}" for name, count in counts)
        ending = "." if math.isfinite(sampled.dv.dv99_km_s) else ", which so has no value."
        effect = f" They count against delta-v 99{ending}" if nominal.maneuvers else ""
        yield f"{sampled.failed:,} of {sampled.samples:,} samples failed ({causes}).{effect}"
    if nominal.maneuvers and sampled.samples < _FEW_SAMPLES:
        yield (
            f"{sampled.samples:,} samples are too few for a 99th percentile, as only one in a hundred "
            f"lies beyond it; use at least {_FEW_SAMPLES:,}."
        )
    allowed = _AGREEMENT + 4 / math.sqrt(2 * max(sampled.samples - sampled.failed, 1))
    if apart := [
        f"{name} ({shown(a)} against {shown(b)})"
        for name, shown, least, a, b in _compared(nominal, sampled.dispersion)
        if abs(a - b) > allowed * max(a, b) + least
    ]:
        yield f"Linear covariance and the Monte Carlo disagree on {'; on '.join(apart)}. Trust the latter."


def _of_directions(mission: Mission, sampled: MonteCarlo) -> Iterator[str]:
    """A burn with a fixed direction shrinks to nothing in the samples that would need it reversed."""
    assert isinstance(sampled.dispersion, results.Budget) and mission.errors
    rules, sound = mission.problem.rules, sampled.samples - sampled.failed
    small = " or it would be too small" * any(gates.smallest_burn > 0 for gates in mission.errors.execution)
    among = f"the {sound:,} samples that did not fail" if sampled.failed else f"{sound:,} samples"
    for name, rule, burn in zip(mission.names, rules, sampled.dispersion.maneuvers, strict=True):
        if rule.directed and not rule.given and (unmade := sound - (burn.made or 0)) > 0:
            yield (
                f"{name} is not made in {unmade:,} of {among}, as its "
                f"direction cannot be reversed{small}. Those may miss their goals without counting against "
                "delta-v 99; leave the direction free to budget for them."
            )


def _compared(nominal: Nominal, dispersion: results.Dispersion) -> _Comparisons:
    match nominal.linear, dispersion:
        case results.CoastDispersion(linear), results.CoastDispersion(sampled):
            pairs = zip(linear.position_sigma_rtn_km, sampled.position_sigma_rtn_km, strict=True)
            for axis, pair in zip(("radial", "transverse", "normal"), pairs, strict=True):
                yield f"the {axis} sigma at the end", lambda km: fmt.rounded(km, 4), 1e-6, *pair
        case results.LaunchDispersion(a), results.LaunchDispersion(b):
            yield "the ellipse's length, in km", fmt.spread, 1e-3, a.semi_major_km, b.semi_major_km
            yield "the ellipse's width, in km", fmt.spread, 1e-3, a.semi_minor_km, b.semi_minor_km
            yield "the arrival time, in s", fmt.spread, 1e-3, a.time_sigma_s, b.time_sigma_s
        case results.Budget() as linear, results.Budget() as sampled:
            if linear.applies:
                yield from _compared_burns(nominal, linear, sampled)
                yield from _compared_orbits(linear, sampled)
            yield from _compared_planes(nominal, linear, sampled)


def _compared_burns(nominal: Nominal, linear: results.Budget, sampled: results.Budget) -> _Comparisons:
    """Delta-v can shift between several planned burns at no cost, so there the rms says little."""
    shared = sum(isinstance(burn, results.Burn) and not burn.cleanup for burn in nominal.maneuvers) > 1
    for (name, *_), *both in zip(nominal.maneuvers, linear.maneuvers, sampled.maneuvers, strict=True):
        a, b = (burn.dv.dv_sigma_km_s if shared else burn.dv_rms_km_s for burn in both)
        yield f"the {'σ' if shared else 'rms'} of {name}, in m/s", fmt.speed, 1e-7, a, b


def _compared_orbits(linear: results.Budget, sampled: results.Budget) -> _Comparisons:
    for one, other in zip(linear.targets or (), sampled.targets or (), strict=True):
        if one.orbit and other.orbit:
            where = f" at {one.name}" * (len(linear.targets or ()) > 1)
            for key, (name, unit, least) in _ORBIT.items():
                shown = functools.partial(fmt.rounded, scale=orbit_scale(key))
                plan = one.orbit[key]
                *_, rms = from_plan(other.orbit[key], plan["mean"])
                assert rms is not None  # only a stored summary has None for NaN
                yield f"the rms error of the {name}{where}{unit}", shown, least, plan["sigma"], rms


def _compared_planes(nominal: Nominal, linear: results.Budget, sampled: results.Budget) -> _Comparisons:
    least = 10 * max((row.tolerance for target in nominal.targets or () for row in target.rows), default=0)
    burns = zip(nominal.maneuvers, linear.maneuvers, sampled.maneuvers, strict=True)
    for (name, *_), one, other in burns:
        if (p := one.b_plane) and (q := other.b_plane):
            yield f"the ellipse after {name}, in km", fmt.spread, least, p.semi_major_km, q.semi_major_km
            yield f"the arrival time after {name}, in s", fmt.spread, least, p.time_sigma_s, q.time_sigma_s
