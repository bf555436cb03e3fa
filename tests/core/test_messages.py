import pytest

from gltgjax.core.messages import suggestion


@pytest.mark.parametrize(
    ("written", "known"),
    [
        ("mean_anomaly_sigma_deg", "true_anomaly_sigma_deg"),
        ("periapsis_radius_km", "periapsis_altitude_km"),
        ("periapsis_km", "periapsis_altitude_km"),
        ("apoapsis_time_s", "periapsis_time_s"),
        ("altitude", "latitude"),
        ("b_dot_s_km", "b_dot_t_km"),
        ("p_km", "a_km"),
        ("min_thrust_n", "max_thrust_n"),
        ("mass_lb", "mass_kg"),
        ("TCM3", "TCM2"),
        ("Mimas", "Mars"),
    ],
)
def test_another_thing_is_not_offered_as_a_spelling(written, known):
    assert suggestion(written, [known], "the list") == "the list"


@pytest.mark.parametrize(
    "written",
    ["ture_anomaly_deg", "true_anomally_deg", "TrueAnomaly_deg", "true-anomaly-deg", "true_anomaly_dge"],
)
def test_a_slip_is_corrected(written):
    known = ["mean_anomaly_deg", "true_anomaly_rad", "true_anomaly_deg"]
    assert suggestion(written, known, "the list") == "did you mean 'true_anomaly_deg'?"
