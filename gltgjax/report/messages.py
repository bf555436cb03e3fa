"""The warnings of a summary. Their figures are rounded as in the tables."""

import functools
import math
from collections.abc import Callable, Iterator

from gltgjax.formats.results.folder import VERSION, RunFolder, libraries
from gltgjax.keeping.stability import UNSTABLE, instability
from gltgjax.launch.analysis import TANGENCY_SIGMAS
from gltgjax.report import advice
from gltgjax.report import formatting as fmt
from gltgjax.report.error_tables import from_plan
from gltgjax.report.flight_tables import orbit_scale
from gltgjax.results.dispersion import FlightDispersion, MonteCarlo
from gltgjax.results.nominal import Nominal, Optimality
from gltgjax.results.summary import OptimizationResult
from gltgjax.scenario.analysis import Analysis
from gltgjax.scenario.keeping import Keeping
from gltgjax.scenario.mission import Mission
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

_Comparisons = Iterator[tuple[str, Callable[[float], str], float, float, float]]
"""Each sigma's name, its format in the tables, the least gap that matters, and both of its values."""


def warnings(
    analysis: Analysis,
    solution: Solution,
    sampled: MonteCarlo | None,
    optimization: OptimizationResult | None,
    folder: RunFolder | None,
) -> Iterator[str]:
    if isinstance(analysis, Mission) and analysis.guidance and analysis.errors:
        yield "The dispersed flights are impulsive; only the nominal is flown with the engine."
    yield from analysis.notes
    if isinstance(analysis, Mission) and not solution.failure:
        yield from _of_late_burns(analysis, solution.nominal)
        yield from _of_propellant(analysis, solution.linear)
        yield from _of_the_search(analysis, solution.nominal)
    if (kept := solution.nominal.station_keeping) and (kept.growth or 0.0) > UNSTABLE:
        yield instability(kept.growth or 0.0, kept.cycles)
    if isinstance(analysis, Keeping) and not solution.failure:
        yield from _of_the_tank(analysis, solution.nominal, sampled)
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
    if solution.linear and solution.linear.applies is False:
        yield (
            "Linear covariance does not apply to this delta-v, or to the orbits that it leads to: the "
            "retargeted burns are far from linear in the errors. Go by the Monte Carlo."
        )
    if sampled:
        yield from _of_samples(solution, sampled)
    if sampled and isinstance(analysis, Mission):
        yield from _of_directions(analysis, sampled)
    if (found := optimization) and found.file and not found.after.dv99_km_s < found.before.dv99_km_s:
        cause = (
            "No better design was found" if found.began_within_limits else "The start did not keep the limits"
        )
        yield f"{cause}, and on fresh draws delta-v 99 is no lower than before."


def _of_the_search(mission: Mission, nominal: Nominal) -> Iterator[str]:
    if (found := nominal.optimality) and found.doubtful:
        remedies = advice.for_a_cheaper_plan(mission)
        yield f"{_doubt(nominal, found)}. A cheaper plan may exist: {remedies}."
    if nominal.unfinished:
        unsampled = ", and no samples were flown" * bool(mission.errors)
        yield f"The search was stopped at its time limit. A cheaper plan may exist{unsampled}."
    elif nominal.unsettled:
        yield (
            "The plan meets the goals, but its delta-v was still falling when the search stopped. "
            f"To settle it, {advice.for_settling(mission)}."
        )


def _doubt(nominal: Nominal, found: Optimality) -> str:
    total = nominal.dv_total_km_s
    models = {
        "patched conics promise": nominal.estimate_km_s,
        "a linear model promises": found.linear_estimate_km_s,
    }
    for model, promise in models.items():
        if promise is not None and promise < total:
            return f"The plan costs {fmt.speed(total)} m/s, where {model} {fmt.speed(promise)} m/s"
    return "The goals are far from linear in the burns, and no simpler model confirms this plan"


def _of_late_burns(mission: Mission, nominal: Nominal) -> Iterator[str]:
    """An arrival whose time is free may come before a burn that the plan does not need."""
    for burn, (earliest, _) in zip(nominal.maneuvers, mission.problem.windows.tolist(), strict=True):
        unmade = burn.magnitude_km_s == 0
        if unmade and (early := earliest - burn.at_s) > 1e-3:
            yield (
                f"{burn.name} is due {fmt.duration(early)} after the plan has arrived, so it is listed at "
                "the arrival, where it can correct nothing. Make it earlier, or fix the time of arrival."
            )


def _of_propellant(mission: Mission, linear: FlightDispersion | None) -> Iterator[str]:
    """Samples that run dry do not tell what they lacked, so this is by linear covariance."""
    on_board = mission.propellant_on_board
    if linear and linear.applies and (linear.propellant99_kg or 0) > on_board:
        yield (
            f"By linear covariance 99 % of flights need up to {fmt.rounded(linear.propellant99_kg, 4)} kg of "
            f"propellant, but only {fmt.rounded(on_board, 4)} kg is on board."
        )


def _of_the_tank(keeping: Keeping, nominal: Nominal, sampled: MonteCarlo | None) -> Iterator[str]:
    """No flight of station-keeping runs dry, so what they need is compared with what is on board."""
    if (on_board := keeping.source.scenario.spacecraft.propellant_kg) is None:
        return
    flights, needed = "The flight without errors needs", nominal.propellant_kg
    if sampled and fmt.known(sampled.propellant99_kg):
        flights, needed = "99 % of flights need up to", sampled.propellant99_kg
    if (needed or 0.0) > on_board:
        yield (
            f"{flights} {fmt.rounded(needed, 4)} kg of propellant, but only {fmt.rounded(on_board, 4)} kg is "
            "on board."
        )


def _of_samples(solution: Solution, sampled: MonteCarlo) -> Iterator[str]:
    nominal = solution.nominal
    has_burns = nominal.maneuvers or nominal.station_keeping
    if sampled.failed:
        counts = sorted(sampled.failures.items(), key=lambda item: -item[1])
        causes = ", ".join(f"{count:,} {name}" for name, count in counts)
        ending = "." if fmt.known(sampled.dv99_km_s) else ", which therefore has no value."
        effect = f" They count against delta-v 99{ending}" if has_burns else ""
        yield f"{sampled.failed:,} of {sampled.samples:,} samples failed ({causes}).{effect}"
    if has_burns and sampled.samples < _FEW_SAMPLES:
        yield (
            f"{sampled.samples:,} samples are too few for a 99th percentile, as only one in a hundred "
            f"lies beyond it; use at least {_FEW_SAMPLES:,}."
        )
    allowed = _AGREEMENT + 4 / math.sqrt(2 * max(sampled.sound, 1))
    if apart := [
        f"{name} ({shown(a)} against {shown(b)})"
        for name, shown, least, a, b in _compared(nominal, solution.linear, sampled)
        if abs(a - b) > allowed * max(a, b) + least
    ]:
        yield f"Linear covariance and the Monte Carlo disagree on {'; on '.join(apart)}. Trust the latter."


def _of_directions(mission: Mission, sampled: MonteCarlo) -> Iterator[str]:
    """A burn with a fixed direction shrinks to nothing in the samples that would need it reversed."""
    assert mission.errors
    rules, sound = mission.problem.rules, sampled.sound
    small = " or it would be too small" * any(gates.smallest_burn > 0 for gates in mission.errors.execution)
    among = f"the {sound:,} samples that did not fail" if sampled.failed else f"{sound:,} samples"
    for name, rule, burn in zip(mission.names, rules, sampled.maneuvers, strict=True):
        if rule.directed and not rule.given and (unmade := sound - (burn.made or 0)) > 0:
            yield (
                f"{name} is not made in {unmade:,} of {among}, as its "
                f"direction cannot be reversed{small}. Those may miss their goals without counting against "
                "delta-v 99; leave the direction free to budget for them."
            )


def _compared(nominal: Nominal, linear: FlightDispersion | None, sampled: MonteCarlo) -> _Comparisons:
    """Guided samples are left out, since linear covariance is of the open loop."""
    if not linear or sampled.open_loop:
        return
    if linear.end and sampled.end and not nominal.maneuvers:
        pairs = zip(linear.end.position_sigma_rtn_km, sampled.end.position_sigma_rtn_km, strict=True)
        for axis, pair in zip(("radial", "transverse", "normal"), pairs, strict=True):
            yield f"the {axis} sigma at the end", lambda km: fmt.rounded(km, 4), 1e-6, *pair
    if (a := linear.b_plane) and (b := sampled.b_plane):
        yield "the ellipse's length, in km", fmt.spread, 1e-3, a.semi_major_km, b.semi_major_km
        yield "the ellipse's width, in km", fmt.spread, 1e-3, a.semi_minor_km, b.semi_minor_km
        yield "the arrival time, in s", fmt.spread, 1e-3, a.time_sigma_s, b.time_sigma_s
    if linear.applies:
        yield from _compared_burns(nominal, linear, sampled)
        yield from _compared_orbits(nominal, linear, sampled)
    yield from _compared_planes(nominal, linear, sampled)


def _compared_burns(nominal: Nominal, linear: FlightDispersion, sampled: MonteCarlo) -> _Comparisons:
    """Delta-v can shift between several planned burns at no cost, so there the rms says little."""
    shared = sum(not burn.cleanup for burn in nominal.maneuvers) > 1
    for burn, *both in zip(nominal.maneuvers, linear.maneuvers, sampled.maneuvers, strict=True):
        a, b = ((each.dv_sigma_km_s or 0.0) if shared else each.dv_rms_km_s for each in both)
        yield f"the {'σ' if shared else 'rms'} of {burn.name}, in m/s", fmt.speed, 1e-7, a, b


def _compared_orbits(nominal: Nominal, linear: FlightDispersion, sampled: MonteCarlo) -> _Comparisons:
    for target, one, other in zip(nominal.targets, linear.targets, sampled.targets, strict=False):
        if one.orbit and other.orbit and not target.is_perturbed:
            where = f" at {one.name}" * (len(linear.targets) > 1)
            for key, (name, unit, least) in _ORBIT.items():
                shown = functools.partial(fmt.rounded, scale=orbit_scale(key))
                plan = one.orbit[key]
                *_, rms = from_plan(other.orbit[key], plan.mean)
                yield f"the rms error of the {name}{where}{unit}", shown, least, plan.sigma, rms


def _compared_planes(nominal: Nominal, linear: FlightDispersion, sampled: MonteCarlo) -> _Comparisons:
    least = 10 * max((row.tolerance for target in nominal.targets for row in target.rows), default=0)
    for burn, one, other in zip(nominal.maneuvers, linear.maneuvers, sampled.maneuvers, strict=True):
        if (p := one.b_plane) and (q := other.b_plane):
            yield f"the ellipse after {burn.name}, in km", fmt.spread, least, p.semi_major_km, q.semi_major_km
            yield (
                f"the arrival time after {burn.name}, in s",
                fmt.spread,
                least,
                p.time_sigma_s,
                q.time_sigma_s,
            )
