import numpy as np
import pytest
from numpy.testing import assert_allclose

import gltgjax as gj
from gltgjax.scenario.analysis import prepare
from tests.reference.cases import load

DATA = load("mars")
CONSTANTS, INPUTS = DATA["about"]["constants"], DATA["inputs"]
T0, TARGET = INPUTS["injection_tdb"], INPUTS["target"]
SOLUTIONS = pytest.mark.parametrize("solution", DATA["solutions"].values(), ids=DATA["solutions"])


def scenario(centers):
    """The injection is about the Earth, so a first leg about the Sun begins a microsecond after it."""
    craft, state, ends = INPUTS["spacecraft"], INPUTS["injection_state"], INPUTS["leg_ends"]
    first = ends[0] if centers[0] == "Earth" else 1e-6
    return {
        "initial": {
            "epoch_tdb_s": T0,
            "center": "Earth",
            "position_km": state[:3],
            "velocity_km_s": state[3:],
        },
        "spacecraft": {
            "mass_kg": craft["mass"],
            "srp": {"area_m2": craft["area"], "cr": craft["cr"], "flux_w_m2": CONSTANTS["flux"]},
        },
        "forces": {"bodies": sorted(CONSTANTS["mu"]), "body_mu_km3_s2": CONSTANTS["mu"]},
        "legs": [{"from_s": first, "center": centers[1]}, {"from_s": ends[2], "center": centers[3]}],
        "maneuvers": [{"at_s": ends[1]}],
        "target": {
            "body": "Mars",
            "b_dot_t_km": TARGET["BdotT"],
            "b_dot_r_km": TARGET["BdotR"],
            "periapsis_epoch_tdb_s": TARGET["periapsis_tdb"],
        },
    }


def test_the_lambert_arc():
    arc = DATA["lambert"]
    start, end = gj.time.parse_epoch(arc["departure_utc"]), gj.time.parse_epoch(arc["arrival_utc"])
    assert_allclose([start, end], [arc["departure_tdb"], arc["arrival_tdb"]], rtol=0, atol=5e-5)
    ephemeris = gj.Ephemeris.load(["Earth", "Mars"], start, end, center="Sun")
    earth, mars = ephemeris.state("Earth", arc["departure_tdb"]), ephemeris.state("Mars", arc["arrival_tdb"])
    found = gj.lambert(earth[:3], mars[:3], arc["arrival_tdb"] - arc["departure_tdb"], CONSTANTS["mu"]["Sun"])
    excess = found.v1 - earth[3:]
    assert_allclose([found.v1, found.v2], [arc["v1"], arc["v2"]], rtol=1e-11)
    assert_allclose(
        [excess, found.v2 - mars[3:]], [arc["v_inf_departure"], arc["v_inf_arrival"]], rtol=0, atol=1e-10
    )
    angles = np.arctan2(excess[1], excess[0]) % (2 * np.pi), np.arcsin(excess[2] / np.linalg.norm(excess))
    assert_allclose([excess @ excess, *angles], [arc["C3"], arc["RLA"], arc["DLA"]], rtol=1e-10)


@SOLUTIONS
def test_the_correction_from_a_zero_guess(solution):
    mission = prepare(scenario(solution["centers"]))
    solved, corrected = mission.solve(), solution["corrected"]
    nominal, plan = solved.nominal, solved.plan
    assert solved.failure is None
    assert np.linalg.norm(nominal.maneuvers[0].dv_km_s - corrected["delta_v"]) < 1e-7
    assert_allclose(nominal.flyby.periapsis_radius_km, corrected["RadPer"], rtol=0, atol=0.01)
    assert_allclose(plan.state, corrected["periapsis_state"], rtol=0, atol=0.01)

    slopes = mission.problem.target.jacobian(plan.end_time, plan.state) @ plan.transitions[-1][:, 3:]
    expected = np.array(solution["scipy_jacobian"])
    assert np.linalg.norm(slopes - expected) < 1e-4 * np.linalg.norm(expected)


@SOLUTIONS
def test_the_uncorrected_flight(solution):
    """GMAT counts atomic seconds, and its own agreement with SciPy, which counts as we do, sets the bound."""
    name = next(name for name, each in DATA["solutions"].items() if each is solution)
    bound = 2 * max(map(abs, DATA["about"]["agreement"][name]["scipy_minus_gmat_uncorrected"].values()))
    problem, expected = prepare(scenario(solution["centers"])).problem, solution["uncorrected"]
    flight = gj.propagate(problem.force, problem.x0, T0, expected["periapsis_tdb"], tol=1e-14)
    mars = gj.Ephemeris.load(["Mars"], flight.time, flight.time, center=solution["centers"][3]).state(
        "Mars", flight.time
    )
    plane = gj.bplane.geometry(flight.state - mars, CONSTANTS["mu"]["Mars"])
    found = [plane.b_dot_t, plane.b_dot_r, plane.time_to_periapsis]
    assert_allclose(found, [expected["BdotT"], expected["BdotR"], 0], rtol=0, atol=bound)
