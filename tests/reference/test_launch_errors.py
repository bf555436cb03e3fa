import jax
import numpy as np
import pytest

from gltgjax import launch
from gltgjax.launch.stages import earth_at, to_heliocentric_first_order
from tests.launch.compiled import analyze, fly
from tests.reference.cases import load

REFERENCE = load("launch_errors")
CONSTANTS, DISPERSION = REFERENCE["about"]["constants"], REFERENCE["dispersion"]
ANGLES = {
    "equatorial": [4, 5],
    "ecliptic": [4, 5],
    "transition": [1, 4],
    "helio_injection": [4, 6],
    "helio_elements": [4, 5],
    "arrival": [1, 4],
}

cases = pytest.mark.parametrize("case", REFERENCE["cases"], ids=lambda case: case["name"])


def transfer_of(case):
    return launch.Transfer(
        case["arrival_radius"],
        case["branch"],
        earth_longitude=case["Sigma0"],
        sphere_radius=CONSTANTS["rho"],
        surface_radius=0,
        earth_distance=CONSTANTS["r_earth"],
        mu_earth=CONSTANTS["mu_earth"],
        mu_sun=CONSTANTS["mu_sun"],
        obliquity=CONSTANTS["obliquity"],
    )


def analysis_of(case):
    return analyze(transfer_of(case), case["vectors"]["injection"], DISPERSION["sigma"], spin=0)


def assert_vector(value, expected, angles=()):
    difference = np.array(value) - expected
    difference[list(angles)] = np.angle(np.exp(1j * difference[list(angles)]))
    assert (np.abs(difference) <= 1e-9 * np.maximum(1, np.abs(expected))).all()


def assert_matrix(value, expected):
    """Each entry to 1e-9 of itself; an exact zero to 1e-12 of the largest entry of its row."""
    expected = np.array(expected)
    scale = np.where(expected == 0, 1e-3 * np.abs(expected).max(-1, keepdims=True), np.abs(expected))
    assert (np.abs(np.asarray(value) - expected) <= 1e-9 * scale).all()


@cases
def test_every_stage(case):
    stages = analysis_of(case).chain
    assert stages.ok
    assert stages.revs == case["revs"]
    for number, (name, angles) in enumerate(ANGLES.items(), start=2):
        assert_vector(getattr(stages, name).value, case["vectors"][name], angles)
        assert_matrix(getattr(stages, name).matrix, case["matrices"][f"M{number}"])
    assert_matrix(stages.total, case["matrices"]["total"])


@cases
def test_route_in_vectors_and_b_plane(case):
    analysis = jax.device_get(analysis_of(case))
    assert analysis.ok
    assert_vector(analysis.arrival, case["vectors"]["arrival"], ANGLES["arrival"])
    assert_matrix(analysis.arrival_matrix, case["matrices"]["total"])
    assert_vector(analysis.planet[3:], case["bplane"]["planet_velocity"])
    assert_matrix(analysis.miss_matrix, case["bplane"]["matrix"])


@jax.jit
def inclination_form(stages):
    view, north = launch.to_inclination_view(stages.helio_injection.value)
    back = launch.from_inclination_view(view.value, north)
    m5, m6 = view.matrix @ stages.helio_injection.matrix, stages.helio_elements.matrix @ back.matrix
    return view.value, north, back.value, m5, m6


@cases
def test_inclination_form(case):
    expected = case["inclination_form"]
    view, north, back, m5, m6 = inclination_form(analysis_of(case).chain)
    assert north == expected["north"]
    assert_vector(view, expected["helio_injection"], [4])
    assert_vector(back, case["vectors"]["helio_injection"], ANGLES["helio_injection"])
    assert_matrix(m5, expected["M5"])
    assert_matrix(m6, expected["M6"])


@jax.jit
def first_order(transfer, injection):
    stages = launch.chain(transfer, injection, spin=0, first_order=True)
    earth = earth_at(transfer, stages.transition.value[6])
    return stages.helio_injection, to_heliocentric_first_order(stages.transition.value, earth)[1]


@cases
def test_first_order(case):
    expected = case["first_order"]
    helio, inclination = first_order(transfer_of(case), np.array(case["vectors"]["injection"]))
    assert_vector(helio.value, expected["helio_injection"], ANGLES["helio_injection"])
    assert_matrix(helio.matrix, expected["M5"])
    assert_vector([inclination.value], [expected["i"]])
    assert_matrix(inclination.matrix, expected["i_row"])


def test_dispersion():
    (case,) = (case for case in REFERENCE["cases"] if case["name"] == DISPERSION["case"])
    analysis, count = analysis_of(case), DISPERSION["samples"]
    assert_matrix(analysis.arrival_covariance, DISPERSION["linear"])

    samples = jax.device_get(fly(analysis, analysis.errors(np.random.default_rng(0).normal(size=(count, 7)))))
    assert samples.ok.all()
    offsets = (samples.arrival - np.asarray(analysis.arrival))[:, 1:]
    expected = np.array(DISPERSION["monte_carlo"])[1:, 1:]
    sigmas = np.sqrt(np.diag(expected))
    # Two independent runs, compared at four standard errors of their difference.
    assert np.abs(offsets.std(0) / sigmas - 1).max() < 4 / np.sqrt(count)
    assert np.abs((offsets.mean(0) - DISPERSION["monte_carlo_mean"][1:]) / sigmas).max() < 4 * np.sqrt(
        2 / count
    )
    assert np.abs(np.corrcoef(offsets.T) - expected / np.outer(sigmas, sigmas)).max() < 4 * np.sqrt(2 / count)
