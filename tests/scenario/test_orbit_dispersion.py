"""The dispersion of an orbit by linear covariance and by samples, and what a summary warns of."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gltgjax as gj
from tests.scenario.scenarios import changed
from tests.twobody.orbits import apsis_speed

MU = 398600.435507
RAISE = {
    "initial": {"elements": {"a_km": 7000, "e": 0, "i_deg": 50}},
    "maneuvers": [{"at_hours": 10}],
    "target": {"apoapsis_radius_km": 12000},
    "execution": {"magnitude_proportional": 0.001},
}
SPEED = apsis_speed(MU, 7000, 12000)
BURN = SPEED - apsis_speed(MU, 7000, 7000)


def rms(summary, method, key):
    found, planned = summary[method]["targets"][0]["orbit"][key], summary["target"]["orbit"][key]
    return np.hypot(found["sigma"], found["mean"] - planned)


def disagreements(summary):
    return " ".join(each for each in summary["warnings"] if "disagree" in each)


def test_an_error_along_the_track_does_not_spread_the_orbit(tmp_path):
    """By the burn the samples lie some 200 km apart, yet only its own error moves the apoapsis."""
    scenario = changed(RAISE, dispersion={"position_sigma_km": 1, "velocity_sigma_m_s": 1})
    result = gj.run(scenario, out=tmp_path)
    sigma = 4 * SPEED * 0.001 * BURN * 9500**2 / MU  # by vis-viva
    for method in ("linear", "monte_carlo"):
        assert_allclose(rms(result.summary, method, "apoapsis_radius_km"), sigma, rtol=0.07)
    assert "linear rms" in repr(result) and not disagreements(result.summary)
    assert len(result.details["apsides_km"][0]) == 1000


def test_a_large_burn_with_freedom_to_spare_keeps_to_the_dispersed_plane():
    """The least delta-v is along each flight's own velocity, so it leaves the inclination's error alone."""
    errors = {"elements": {"i_sigma_deg": 0.05}}
    summary = gj.run(changed(RAISE, maneuvers=[{"at_s": 0}], dispersion=errors)).summary
    for method, share in (("linear", 0.002), ("monte_carlo", 0.07)):
        assert_allclose(rms(summary, method, "i_rad"), np.radians(0.05), rtol=share)
        rms_burn = summary[method]["maneuvers"][0]["dv_rms_km_s"]
        assert_allclose(rms_burn, BURN * np.hypot(np.radians(0.05), 0.001), rtol=share)


@pytest.mark.slow
def test_orbits_that_linear_covariance_gets_wrong_are_pointed_out():
    """Burns of fixed size that barely reach the orbit are far from linear in the errors."""
    errors = {"position_sigma_km": 0.5, "velocity_sigma_m_s": 0.5}
    execution = {"magnitude_proportional": 0.003, "pointing_proportional_mrad": 3}
    summary = gj.run(changed("fixed-stages", dispersion=errors, execution=execution)).summary
    linear, sampled = (rms(summary, method, "apoapsis_radius_km") for method in ("linear", "monte_carlo"))
    assert f"the apoapsis, in km ({linear:,.0f} against {sampled:,.0f})" in disagreements(summary)


@pytest.mark.parametrize("samples", [0, 1000])
@pytest.mark.parametrize(("sigmas", "short"), [(1.5, True), (3.0, False)])
def test_a_tank_that_holds_the_plan_but_not_delta_v_99_is_pointed_out(sigmas, short, samples):
    tank = -1000 * np.expm1(-BURN * (1 + 0.001 * sigmas) / (300 * 0.00980665))
    craft = {"mass_kg": 1000, "isp_s": 300, "propellant_kg": tank}
    summary = gj.run(changed(RAISE, spacecraft=craft), samples=samples).summary
    assert summary["converged"]
    assert any(f"only {tank:.1f} kg is on board" in each for each in summary["warnings"]) == short


def test_a_cleanup_that_is_due_after_the_arrival_is_pointed_out():
    burns = [{"at_s": 100}, {"name": "Late", "at_hours": 3, "cleanup": True}]
    entry = {"altitude_km": 120, "gamma_deg": -2}
    summary = gj.run(changed(RAISE, maneuvers=burns, target=entry, execution=None)).summary
    early = (3 * 3600 - summary["end"]["at_s"]) / 3600
    assert summary["warnings"][0].startswith(f"Late is due {early:.2f} h after the plan has arrived")
