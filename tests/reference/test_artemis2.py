import numpy as np
from numpy.testing import assert_allclose

import gltgjax as gj
from tests.reference.cases import load

DATA = load("artemis2")


def test_the_correction_before_the_flyby():
    constants, target = DATA["about"]["constants"], DATA["target"]
    summary = gj.run(
        {
            "initial": {
                "epoch": DATA["utc"],
                "position_km": DATA["state"][:3],
                "velocity_km_s": DATA["state"][3:],
            },
            "forces": {
                "bodies": ["Sun", "Moon"],
                "body_mu_km3_s2": constants["mu"],
                "gravity": {"radius_km": constants["radius"], "j": [constants["j2"]]},
            },
            "maneuvers": [{"at_s": DATA["burn_after"], "reference": {"dv_km_s": DATA["flown_dv"]}}],
            "target": {
                "body": "Moon",
                "b_dot_t_km": target["BdotT"],
                "b_dot_r_km": target["BdotR"],
                "periapsis_epoch_tdb_s": target["periapsis_tdb"],
            },
        }
    ).summary
    (burn,) = summary["maneuvers"]
    assert summary["converged"]
    assert np.linalg.norm(np.subtract(burn["dv_km_s"], DATA["targeted_dv"])) < 1e-6
    assert_allclose(burn["reference"]["magnitude_km_s"], np.linalg.norm(DATA["flown_dv"]))
    expected = np.linalg.norm(np.subtract(DATA["targeted_dv"], DATA["flown_dv"]))
    assert_allclose(burn["reference"]["difference_km_s"], expected, rtol=0, atol=1e-6)
