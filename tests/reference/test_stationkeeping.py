"""Periodic orbits and their station-keeping from heyoka, checked with SciPy and JPL's catalogue."""

import functools
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gltgjax as gj
from tests.keeping import by_scipy
from tests.reference.cases import load

REFERENCE = load("stationkeeping")
CONSTANTS, TOLERANCE = REFERENCE["constants"], REFERENCE["about"]["tolerance"]
FAMILIES = {
    "nrho_9_2": "L2 {side} NRHO",
    "l1_halo": "L1 {side} halo",
    "l2_halo": "L2 {side} halo",
    "dro": "DRO",
    "sun_earth_l2_halo": "L2 {side} halo",
}
SIX_DIGITS = 5e-6  # to which the file rounds its distances


def system_of(name):
    return gj.ThreeBody(**{key: CONSTANTS[name][key] for key in ("mu", "length", "time")})


def units_of(system):
    return np.repeat([system.length, system.length / system.time], 3)


def orbit_of(case):
    """The orbit of a case, from its family and from the one number that the case holds."""
    system, (_, z, _, period) = system_of(case["system"]), case["guess"]
    family = FAMILIES[case["name"]].format(side="northern" if z > 0 else "southern")
    if case["held"] == "z":
        return gj.periodic_orbit(system, family, size=abs(z) * system.length)
    if case["held"] == "period":
        return gj.periodic_orbit(system, family, period=period * system.time)
    return gj.periodic_orbit(system, family, jacobi=case["jacobi"])


@pytest.mark.parametrize("case", REFERENCE["orbits"], ids=lambda case: case["name"])
def test_an_orbit_is_found_with_no_guess(case):
    orbit = orbit_of(case)
    system, units = orbit.system, units_of(orbit.system)
    crossings = np.array([case["state"], case["half_period_state"]])
    distances = np.linalg.norm(crossings[:, :3] - [1 - system.mu, 0, 0], axis=1)
    found = np.array([orbit.state, orbit.opposite]) / units
    assert_allclose(found, crossings[np.argsort(-distances)], rtol=0, atol=TOLERANCE["state"])
    assert abs(orbit.period / system.time - case["period"]) < TOLERANCE["period"]
    assert abs(orbit.jacobi - case["jacobi"]) < TOLERANCE["jacobi"]
    assert_allclose(orbit.distances, case["distances_km"], rtol=SIX_DIGITS)

    monodromy = orbit.monodromy * units / units[:, None]
    if distances[0] < distances[1]:  # the case starts from the other crossing
        half = gj.propagate(system, orbit.state, 0.0, orbit.period / 2, stm=True, tol=1e-13).stm
        half = half * units / units[:, None]
        monodromy = half @ monodromy @ np.linalg.inv(half)
    error = np.linalg.norm(monodromy - np.array(case["monodromy"]))
    assert error < TOLERANCE["monodromy_rel"] * np.linalg.norm(case["monodromy"])
    eigenvalues = [complex(*each) for each in case["eigenvalues"]]
    assert_allclose(orbit.eigenvalues, eigenvalues, rtol=TOLERANCE["eigenvalues_rel"])
    assert_allclose(orbit.stability_indices, case["stability_indices"], rtol=TOLERANCE["eigenvalues_rel"])


@pytest.mark.parametrize("row", REFERENCE["catalogue"], ids=lambda row: f"{row['period']:.3f}")
def test_a_row_of_the_catalogue_is_found_by_its_period(row):
    system = gj.ThreeBody(CONSTANTS["earth_moon"]["mu"])
    orbit = gj.periodic_orbit(system, "L2 southern halo", period=row["period"])
    assert_allclose(orbit.state, row["state"], rtol=0, atol=TOLERANCE["state"])
    assert_allclose(
        abs(orbit.stability_indices[0]), row["stability_index"], rtol=TOLERANCE["eigenvalues_rel"]
    )
    if "jacobi" in row:
        assert abs(orbit.jacobi - row["jacobi"]) < TOLERANCE["jacobi"]


def test_the_nrho_of_the_earth_and_moon_resonates_with_the_synodic_month():
    orbit = gj.periodic_orbit(gj.ThreeBody.of("Earth", "Moon"), "L2 southern halo", resonance="9:2")
    system, period = orbit.system, 2 / 9 * CONSTANTS["synodic_month"]
    assert abs(orbit.period - period) < TOLERANCE["period"] * system.time


ORBITS = {case["name"]: case for case in REFERENCE["orbits"]}
KEEPING = pytest.mark.parametrize("case", REFERENCE["keeping"], ids=lambda case: case["name"])
SAMPLES = 792


def sigmas_of(table):
    return np.repeat([table["position"], table["velocity"]], 3)


@functools.cache
def _orbit(name):
    return orbit_of(ORBITS[name])


@functools.cache
def _keeping(name, crossing, phase_gain, burns):
    case = next(case for case in REFERENCE["keeping"] if case["name"] == name)
    orbit = _orbit(case["orbit"])
    errors = gj.Errors(
        gj.StateCovariance(sigmas_of(case["insertion"])),
        knowledge=gj.StateCovariance(sigmas_of(case["navigation"])),
        execution=gj.Gates(smallest_burn=case["smallest_burn"], **case["execution"]),
    )
    rule, period = gj.keeping.CrossingControl(crossing - 0.5, phase_gain), float(orbit.period)
    reference = orbit.reference((burns + crossing + 1) * period)
    with warnings.catch_warnings(action="ignore", category=gj.keeping.UnstableRuleWarning):
        return gj.StationKeeping(reference, rule, errors, duration=burns * period, at="far_crossing")


def keeping_of(case, **changes):
    stated = case | changes
    return _keeping(case["name"], stated["crossing"], stated["phase_gain"], stated["burns"])


@KEEPING
def test_the_linear_loop(case):
    keeping, linear, system = keeping_of(case), case["linear"], _orbit(case["orbit"]).system
    units, keeper = np.append(units_of(system), system.time), keeping.keeper

    def assert_near(found, expected):
        assert np.linalg.norm(found - np.array(expected)) < TOLERANCE["linear_rel"] * np.linalg.norm(expected)

    partials = keeper.prepared.by_offset[0] * units / units[[3, 6], None]
    assert_near(partials[:, :6], linear["goal_partials"])
    assert_near(keeper.rule.gains(keeper.prepared)[..., 0] * units / units[3], linear["gain"])
    moduli = np.sort(np.abs(np.linalg.eigvals(keeping.linear_loop()[0] * units / units[:, None])))[::-1]
    assert_allclose(moduli[:6], linear["loop_eigenvalues"], atol=1e-4)  # the file has five digits
    assert_allclose(keeping.growth, linear["loop_eigenvalues"][0], atol=1e-4)
    for other in case.get("other_rules", ()):
        growth = keeping_of(case, crossing=other["crossing"], phase_gain=other["phase_gain"], burns=1).growth
        assert_allclose(growth, other["largest_loop_eigenvalue"], atol=1e-4)


def vx_aimed_at(case, truth, commanded, burn):
    """By SciPy, the vx (km/s) at the targeted crossing that a `commanded` burn gives the estimate."""
    orbit, draws = ORBITS[case["orbit"]], np.array(case["sample"]["draws"])
    mu, units = CONSTANTS[orbit["system"]]["mu"], units_of(system_of(orbit["system"]))
    aimed = truth + draws[burn + 1, :6] * sigmas_of(case["navigation"]) + np.pad(commanded, (3, 0))
    _, states = by_scipy.crossings(mu, aimed / units, (case["crossing"] - 0.25) * orbit["period"])
    return states[2 * case["crossing"] - 2, 3] * units[3]


def breaks_its_rule(case, burn):
    """Whether a stored burn misses its goal, when SciPy flies the stored sample up to it."""
    orbit, stored = ORBITS[case["orbit"]], case["sample"]
    mu, units = CONSTANTS[orbit["system"]]["mu"], units_of(system_of(orbit["system"]))
    start = orbit["state"] + np.array(stored["draws"][0][:6]) * sigmas_of(case["insertion"]) / units
    truth = by_scipy.after_cycles(mu, orbit["period"], start, np.array(stored["executed"])[:burn] / units[3])
    return abs(vx_aimed_at(case, truth * units, stored["commanded"][burn], burn)) > 1e-4


def replayed(case, burns):
    draws = np.array(case["sample"]["draws"])[None, : burns + 1]
    return keeping_of(case, burns=burns).with_draws(draws[:, 0, :6], draws[:, 1:, :6], draws[:, 1:, 6:])


@KEEPING
def test_the_stored_sample_is_replayed(case):
    """The burns must agree, until after a stored one that SciPy shows to break the file's own rule.

    The tenth of `vx_only` does: it nulls vx at the far crossing six revolutions ahead, and leaves 0.44 m/s at
    the near one that it should have aimed at.
    """
    stored = case["sample"]
    commanded, executed = stored["commanded"], stored["executed"]
    flown = replayed(case, case["burns"])
    ours = flown.dv[0, :, 0], flown.commanded[0, :, 0]
    assert flown.ok.all()
    differs = ~(np.abs(np.hstack(ours) - np.hstack([executed, commanded])) < TOLERANCE["sample_burn"])
    if differs.any():
        burn = int(differs.any(axis=1).argmax())
        broken = (breaks_its_rule(case, k) for k in range(burn, -1, -1))
        assert any(broken), f"burn {burn} differs, though the stored ones until then keep the rule"
        by_burn = np.linalg.norm(case["linear"]["goal_partials"][0][3:])
        vx = vx_aimed_at(case, replayed(case, burn).state[0], flown.commanded[0, burn, 0], burn)
        assert abs(vx) < by_burn * TOLERANCE["sample_burn"] / 2
    else:
        assert_allclose(flown.dv_total[0], stored["dv_total"], rtol=TOLERANCE["sample_dv_total_rel"])


@KEEPING
def test_the_statistics_of_a_year(case):
    samples = keeping_of(case).monte_carlo(SAMPLES)
    assert samples.ok.all()
    columns = samples.dv_total, samples.burns_made, samples.lateness[:, -1], samples.distances[:, -1]

    def figures(dv, made, lateness, offset):
        return {
            "dv_mean": dv.mean(),
            "dv_sigma": dv.std(),
            "dv_99": np.quantile(dv, 0.99),
            "burns_made": made.mean(),
            "final_lateness_rms": np.sqrt(np.mean(lateness**2)),
            "final_offset_rms": np.sqrt(np.mean(offset**2)),
        }

    resamples = np.random.default_rng(0).integers(SAMPLES, size=(200, SAMPLES))
    again = [figures(*(column[rows] for column in columns)) for rows in resamples]
    for name, found in figures(*columns).items():
        expected, error = case["linear_monte_carlo"][name]["value"], np.std([own[name] for own in again])
        assert abs(found - expected) < TOLERANCE["statistics_rel"] * expected + 4 * error, name
