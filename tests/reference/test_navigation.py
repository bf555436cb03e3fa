"""Measurements and covariances from an independent filter, which were checked with Orekit."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import polynomial
from numpy.testing import assert_allclose

import gltgjax as gj
from gltgjax.environment.bodies import LIGHT_SPEED
from tests.reference.cases import load

nav = gj.navigation
REFERENCE = load("navigation")
CONSTANTS, TOLERANCE = REFERENCE["constants"], REFERENCE["about"]["tolerance"]
TRAJECTORIES = {each["name"]: each for each in REFERENCE["trajectories"]}
SAMPLES = 4000
_NODES = np.cos(np.pi * (np.arange(6) + 0.5) / 6)


@functools.cache
def force_of(name):
    own, mu = TRAJECTORIES[name], CONSTANTS["mu"]
    center = own["center"]
    force = gj.ZonalGravity(mu[center], gj.body(center).radius, [CONSTANTS["j2"]] * own["j2"])
    if not own["bodies"]:
        return force
    span = own["tdb"] - 86400, own["tdb"] + own["end"] + 86400
    ephemeris = gj.Ephemeris.load(own["bodies"], *span, center=center)
    force += gj.ThirdBodies(ephemeris, {body: mu[body] for body in own["bodies"]})
    light = {"shadows": {}, "flux": CONSTANTS["flux"], "au": CONSTANTS["au"]}
    return force + gj.CannonballPressure(ephemeris, **own["spacecraft"], **light)


def own_cr(force):
    return force[2].cr


def stations_of(case):
    mask = np.radians(case.get("mask_deg", 0.0))
    return [nav.Station(name, CONSTANTS["stations"][name], mask) for name in case.get("stations", [])]


def measurement_of(case):
    if case["type"] == "doppler":
        return nav.Doppler(case["count"])
    kinds = {"range": nav.Range, "delta_dor": nav.DeltaDor, "angles": nav.Angles, "position": nav.PositionFix}
    return kinds[case["type"]]()


class Nearby(eqx.Module):
    """A flight about time zero: the `powers` of its state and of Φ, which carries a `change` at that time."""

    powers: jax.Array
    reach: jax.Array
    change: jax.Array

    def __call__(self, t):
        return jnp.polyval(self.powers[::-1], t / self.reach) @ jnp.append(1.0, self.change)


@eqx.filter_jit
def measured(measurement, view):
    def value(change, sites):
        moved = eqx.tree_at(lambda own: (own.flight.change, own.sites), view, (change, sites))
        return (measurement.value(moved, 0.0),) * 2

    return jax.jacrev(value, (0, 1), has_aux=True)(jnp.zeros(6), view.sites)


@pytest.mark.parametrize(
    "case", REFERENCE["measurements"], ids=lambda case: f"{case['trajectory']}-{case['type']}"
)
def test_a_measurement_and_its_partials(case):
    own, t = TRAJECTORIES[case["trajectory"]], case["tdb"]
    sky = nav.Sky.load(["Mars"], t, t, origin=case["origin"])
    center = sky.ephemeris.position(own["center"], t) - sky.ephemeris.position("Earth", t)
    reach = (
        1.0
        + case.get("count", 0.0) / 2
        + 1e3 * np.linalg.norm(center + np.array(case["state"][:3])) / LIGHT_SPEED
    )
    times = t + reach * _NODES
    flights = [gj.propagate(force_of(own["name"]), case["state"], t, end, stm=True) for end in times]
    columns = np.array([np.column_stack([each.state, each.stm]).ravel() for each in flights])
    powers = polynomial.polyfit((times - t) / reach, columns, len(_NODES) - 1).reshape(-1, 6, 7)
    flight = Nearby(powers, np.asarray(reach), np.zeros(6))
    (by_state, by_sites), value = measured(
        measurement_of(case), nav.View(sky, flight, stations_of(case), center=own["center"])
    )

    assert_allclose(value, case["value"], rtol=0, atol=TOLERANCE[case["type"]])
    blocks = [(by_state[..., k : k + 3], np.array(case["by_state"])[..., k : k + 3]) for k in (0, 3)]
    for found, wanted in [*blocks, (by_sites[..., 0, :], np.array(case.get("by_station", np.zeros(3))))]:
        error = np.linalg.norm(found - wanted, axis=-1)
        assert np.all(error <= TOLERANCE["partials_rel"] * np.linalg.norm(wanted, axis=-1))


@functools.cache
def flown(name, start, end, state=None):
    own = TRAJECTORIES[name]
    wrt = own_cr if own["spacecraft"] else None
    return gj.propagate(
        force_of(name), state or own["state"], own["tdb"] + start, own["tdb"] + end, stm=True, wrt=wrt
    )


@functools.cache
def mapping(name):
    """The partials of the mapped quantities by the state at the end."""
    own, end = TRAJECTORIES[name], flown(name, 0.0, TRAJECTORIES[name]["end"]).state
    if "target" not in own:
        return np.pad(np.asarray(gj.rtn(end)), ((0, 0), (0, 3)))
    ephemeris = gj.Ephemeris.load([own["target"]], own["tdb"], own["tdb"] + own["end"], center=own["center"])

    def b_plane(x):
        plane = gj.bplane.geometry(x, CONSTANTS["mu"][own["target"]])
        return jnp.array([plane.b_dot_t, plane.b_dot_r, plane.time_to_periapsis])

    return np.asarray(
        jax.jit(jax.jacfwd(b_plane))(end - ephemeris.state(own["target"], own["tdb"], own["end"]))
    )


@pytest.mark.parametrize("name", TRAJECTORIES)
def test_a_trajectory_and_its_map_to_the_end(name):
    own = TRAJECTORIES[name]
    for at in own["at_cutoffs"]:
        assert_allclose(
            flown(name, 0.0, at["cutoff"]).state[:3],
            at["state"][:3],
            rtol=0,
            atol=TOLERANCE["cutoff_position"],
        )
        rest = flown(name, at["cutoff"], own["end"], tuple(at["state"]))
        by_scale = rest.sensitivity * own["spacecraft"]["cr"] if own["spacecraft"] else np.zeros(6)
        errors = mapping(name) @ np.column_stack([rest.stm, by_scale]) - at["jacobian"]
        assert np.all(
            np.linalg.norm(errors, axis=1)
            <= TOLERANCE["jacobian_rel"] * np.linalg.norm(at["jacobian"], axis=1)
        )


def tracking_of(case, end):
    schedule = {key: case[key] for key in ("first", "every", "times") if key in case}
    if "cycle" in case:
        schedule["intervals"] = [(start, start + case["on"]) for start in np.arange(0, end, case["cycle"])]
    return nav.Tracking(
        measurement_of(case), case["sigma"], stations=stations_of(case), name=case["type"], **schedule
    )


def errors_of(case):
    own, stated, burns = TRAJECTORIES[case["trajectory"]], case["parameters"], case.get("burns", [])
    names = {"srp_scale": "parameters"}
    navigation = gj.Navigation(
        [tracking_of(each, own["end"]) for each in case["tracking"]],
        cutoff=[burn["at"] - cutoff for burn, cutoff in zip(burns, case["cutoffs"], strict=False)],
        estimate=[names.get(name, name) for name, each in stated.items() if each["role"] == "estimated"],
        **{name: each["sigma"] for name, each in stated.items() if name not in names},
    )
    acceleration, scale = None, stated.get("srp_scale")
    if "white_acceleration" in case:
        acceleration = gj.RandomAcceleration(white=np.sqrt(case["white_acceleration"]))
    if markov := case.get("markov_acceleration"):
        acceleration = gj.RandomAcceleration(markov["sigma"], markov["tau"])
    return gj.Errors(
        gj.StateCovariance(np.repeat([case["prior"]["position"], case["prior"]["velocity"]], 3)),
        execution=[gj.Gates(magnitude_fixed=burn["sigma"], pointing_fixed=burn["sigma"]) for burn in burns],
        parameters=scale and (own_cr, scale["sigma"] * own["spacecraft"]["cr"]),
        navigation=navigation,
        acceleration=acceleration,
    )


def campaign_of(case):
    own = TRAJECTORIES[case["trajectory"]]
    goals = dict(zip(("b_dot_t", "b_dot_r", "periapsis_time"), own["b_plane"], strict=True))
    target = gj.Target(CONSTANTS["mu"][own["target"]], body=own["target"], **goals)
    burns = [gj.Maneuver(burn["at"], cleanup=k > 0) for k, burn in enumerate(case["burns"])]
    return gj.Campaign(
        gj.Problem(force_of(own["name"]), own["state"], own["tdb"], burns, target), errors_of(case)
    )


def correlations(covariance):
    sigmas = np.sqrt(np.diag(covariance))
    return np.asarray(covariance) / np.outer(sigmas, sigmas)


def check_covariances(case, determination):
    name, cutoffs, tolerance = case["trajectory"], case["cutoffs"], case["tolerance"]
    own, close = (
        TRAJECTORIES[name],
        functools.partial(assert_allclose, rtol=TOLERANCE["same_model_sigma_rel"]),
    )
    known = determination.knowledge(cutoffs, at=cutoffs)
    at_end = determination.knowledge(cutoffs, at=[own["end"]] * len(cutoffs)).covariance
    considered = [key for key, each in case["parameters"].items() if each["role"] == "considered"]
    considered = [{"srp_scale": "parameter 0"}.get(key, key.replace("_", " ")) for key in considered]
    tags, kinds = (np.asarray(each) for each in determination.geometry.observations[::3])
    joint = correlations(np.reshape(known.joint, (6 * len(cutoffs), -1)))
    for k, wanted in enumerate(case["results"]):
        covariance, mapped = np.asarray(known.covariance[k]), mapping(name) @ at_end[k] @ mapping(name).T
        for kind, count in wanted["counts"].items():
            numbers = [number for number, each in enumerate(case["tracking"]) if each["type"] == kind]
            points = np.sum(np.isin(kinds, numbers) & (tags <= wanted["cutoff"]))
            assert_allclose(points, count, rtol=TOLERANCE["count_rel"])
        close(known.sigmas[k], wanted["sigma"])
        principal = [np.linalg.eigvalsh(block)[::-1] for block in (covariance[:3, :3], covariance[3:, 3:])]
        close(np.sqrt(np.concatenate(principal)), wanted["principal_sigma"])
        noise = covariance - sum(known.contributions[key][k] for key in considered)
        close(np.sqrt(np.diag(noise)), wanted["noise_only_sigma"])
        close(np.sqrt(np.diag(mapped)), wanted["mapped_sigma"])
        state_only = np.array(own["at_cutoffs"][k]["jacobian"])[:, :6]
        close(np.sqrt(np.diag(state_only @ covariance @ state_only.T)), wanted["mapped_state_only_sigma"])
        if "ellipse" in wanted:
            close(np.sqrt(np.linalg.eigvalsh(mapped[:2, :2])[::-1]), wanted["ellipse"])
        if "srp_scale_sigma" in wanted:
            close(known.parameter_sigmas[k, 0] / own["spacecraft"]["cr"], wanted["srp_scale_sigma"])
        assert_allclose(
            correlations(covariance),
            correlations(wanted["covariance"]),
            rtol=0,
            atol=tolerance["correlation"],
        )
        if "correlation_with_previous" in wanted:
            found = np.diag(joint[6 * k : 6 * k + 6, 6 * k - 6 : 6 * k])
            assert_allclose(found, wanted["correlation_with_previous"], rtol=0, atol=tolerance["correlation"])


def cases(with_burns):
    chosen = [case for case in REFERENCE["cases"] if ("burns" in case) == with_burns]
    return pytest.mark.parametrize("case", chosen, ids=lambda case: case["name"])


@pytest.mark.slow
@cases(with_burns=False)
def test_the_covariance_of_a_coast(case):
    own = TRAJECTORIES[case["trajectory"]]
    flight = force_of(own["name"]), own["state"], own["tdb"], own["end"]
    check_covariances(case, gj.OrbitDetermination(*flight, errors_of(case)))


@pytest.mark.slow
@cases(with_burns=True)
def test_the_covariance_and_the_monte_carlo_of_a_flight_with_burns(case):
    campaign = campaign_of(case)
    check_covariances(case, campaign.orbit_determination)
    samples, wanted = campaign.monte_carlo(SAMPLES), [each["rms_dv"] for each in case["results"]]
    assert samples.ok.all()
    rms = np.sqrt(np.mean(np.sum(samples.commanded**2, axis=2), axis=0))
    assert_allclose(rms, wanted, rtol=4 / np.sqrt(2 * SAMPLES))

    # The samples have their errors at the burns, and the reference at the cutoffs.
    errors, name = samples.states - samples.estimates, case["trajectory"]
    for k, (burn, cutoff) in enumerate(zip(case["burns"], case["cutoffs"], strict=True)):
        state = tuple(TRAJECTORIES[name]["at_cutoffs"][k]["state"])
        errors[:, k] = np.linalg.solve(flown(name, cutoff, burn["at"], state).stm, errors[:, k].T).T
    for k, result in enumerate(case["results"][1:], 1):
        found = [np.corrcoef(errors[:, k - 1, axis], errors[:, k, axis])[0, 1] for axis in range(3)]
        assert_allclose(found, result["correlation_with_previous"][:3], rtol=0, atol=4 / np.sqrt(SAMPLES))
