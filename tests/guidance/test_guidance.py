import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import gltgjax as gj
from tests.guidance import missions
from tests.guidance.missions import G0, MU, OBLATE, RADIUS, SPHERE, impulses

LIQUID, MASS = gj.Engine(99e3, 450.0), 18000.0
STAGES = [gj.Engine(185e3, 295.0, dry_mass=1100.0), gj.Engine(78e3, 300.0, dry_mass=1000.0)]


def faulty(clock=0.9, **more):
    """Thrust 3 % low and half a degree off."""
    return gj.Truth(
        thrust_scale=0.97, pointing=np.radians(0.5) * np.array([np.cos(clock), np.sin(clock)]), **more
    )


def fly(*args, cycle=5.0, max_cycles=256, **options):
    return jax.tree.map(np.asarray, gj.guide(*args, cycle=cycle, max_cycles=max_cycles, **options))


def gain(*args, **options):
    """The closed-loop flight, and how many times smaller its miss is than the open-loop one."""
    closed, opened = fly(*args, **options), fly(*args, closed_loop=False, **options)
    assert closed.ok and opened.ok
    return closed, np.linalg.norm(opened.miss) / np.linalg.norm(closed.miss)


def escape(force=OBLATE, at=1500.0, **numbers):
    x0, dv, target = missions.departure(at=at, **numbers)
    return gj.Problem(force, x0, 0.0, [gj.Maneuver(window=(0.0, 4000.0))], target), impulses([at], [dv], x0)


def two_solids(surplus=1.05, **numbers):
    x0, times, dv, target = missions.hohmann(**numbers)
    sizes = surplus * np.linalg.norm(dv, axis=1)
    burns = [
        gj.Maneuver(window=w, magnitude=s) for w, s in zip([(0, 2700), (12e3, 27e3)], sizes, strict=True)
    ]
    return gj.Problem(SPHERE, x0, 0.0, burns, target), impulses(times, surplus * dv, x0)


def commanded(history):
    alpha, beta = history.alpha[: history.used], history.beta[: history.used]
    return np.stack([np.cos(alpha) * np.cos(beta), np.sin(alpha) * np.cos(beta), np.sin(beta)], axis=1)


@settings(max_examples=6)
@given(
    radius=st.floats(6650, 7500),
    inclination=st.floats(0, 2.5),
    c3=st.floats(8, 40),
    tilt=st.floats(-0.15, 0.15),
    clock=st.floats(0, 6.28),
)
def test_an_escape_misses_a_hundred_times_less(clock, **numbers):
    problem, plan = escape(**numbers)
    flight, times = gain(problem, plan, LIQUID, MASS, truth=faulty(clock), cycle=10.0)
    assert times > 100 and flight.met
    error = missions.asymptote(flight.state) - [problem.target.goals[name] for name in ("c3", "rla", "dla")]
    assert np.abs(np.sin(error)).max() < 1e-5


@settings(max_examples=4)
@given(
    radius=st.floats(6650, 7200),
    inclination=st.floats(0.2, 0.9),
    surplus=st.floats(1.02, 1.12),
    clock=st.floats(0, 6.28),
)
def test_two_fixed_stages_miss_ten_times_less(clock, **numbers):
    problem, plan = two_solids(**numbers)
    flight, times = gain(problem, plan, STAGES, 17000.0, truth=faulty(clock))
    assert times > 10
    assert_allclose(flight.dv, problem.magnitudes, rtol=1e-12)
    assert_allclose(flight.mass, 17000 - 2100 - flight.propellant.sum(), rtol=1e-12)
    burn = flight.history.burn[: flight.history.used]
    turns = np.linalg.norm(np.diff(commanded(flight.history), axis=0), axis=1)[np.diff(burn) == 0]
    assert np.degrees(turns.max()) < 5


def test_feedback_alone_lessens_the_miss():
    assert gain(*escape(), LIQUID, MASS, truth=faulty(), estimate=False, cycle=2.0)[1] > 100
    assert gain(*two_solids(), STAGES, 17000.0, truth=faulty(), estimate=False, cycle=2.0)[1] > 10


def test_a_plan_on_the_edge_of_its_window_is_still_guided():
    x0 = [5294.6152, -2756.5142, -2994.3602, 4.0687068, 6.4454099, 1.2608279]
    burns = [gj.Maneuver(window=(0, 2700), magnitude=2.7), gj.Maneuver(window=(12e3, 27e3), magnitude=2.0)]
    plan = impulses([663.66, 27e3], [[-1.6573, 1.8981, 0.9698], [0.4419, -1.8126, 0.7207]], x0)
    problem = gj.Problem(SPHERE, x0, 0.0, burns, missions.hohmann()[3])
    flight, times = gain(problem, plan, STAGES, 17000.0, truth=faulty(), cycle=2.0)
    assert times > 10 and 27e3 - 30 < flight.ignitions[1] < 27e3


def test_without_errors_the_open_loop_meets_the_target():
    for mission in ((*escape(), LIQUID, MASS), (*two_solids(), STAGES, 17000.0)):
        flight = fly(*mission, closed_loop=False)
        assert flight.met
        assert np.abs(flight.history.miss[: flight.history.used]).max() < 1


def test_the_history_is_what_was_flown():
    problem, plan = escape(SPHERE)
    x0 = problem.x0 + np.array([3.0, -2.0, 1.0, 0.002, 0.001, -0.003])
    truth = gj.Truth(thrust_scale=0.95, isp_scale=1.01, force=OBLATE, x0=x0)
    flight = fly(problem, plan, LIQUID, MASS, truth=truth)
    history, used = flight.history, flight.history.used
    rows = zip(history.time, history.duration, commanded(history), strict=False)
    end = missions.replay(x0, MASS, [(*row, 0.95 * 99e3, 1.01 * 450) for row in rows], missions.J2)
    assert flight.ok
    assert_allclose(np.append(flight.state, flight.mass), end, rtol=0, atol=1e-6)
    assert_allclose(flight.dv, 1.01 * 450 * G0 / 1e3 * np.log(MASS / end[6]), rtol=1e-10)
    assert_allclose(history.duration[:used].sum(), flight.cutoffs - flight.ignitions)
    assert history.duration[:used].min() >= 2.0 and history.duration[:used].max() <= 5.0
    assert np.isnan(history.mass[used:]).all() and (history.burn[used:] == -1).all()
    opened = fly(problem, plan, LIQUID, MASS, truth=truth, closed_loop=False)
    assert np.linalg.norm(flight.miss) < 1e-3 * np.linalg.norm(opened.miss)
    assert opened.ignitions == fly(problem, plan, LIQUID, MASS, closed_loop=False).ignitions


def test_a_pointing_error_turns_the_real_thrust():
    problem, plan = escape()
    flight = fly(problem, plan, LIQUID, MASS, truth=gj.Truth(pointing=(0.0, 0.02)), closed_loop=False)
    alpha, beta = flight.history.alpha[0], flight.history.beta[0] + 0.02
    real = np.array([np.cos(alpha) * np.cos(beta), np.sin(alpha) * np.cos(beta), np.sin(beta)])
    segment = flight.ignitions[0], flight.cutoffs[0] - flight.ignitions[0], real, 99e3, 450
    assert_allclose(
        flight.state, missions.replay(problem.x0, MASS, [segment], missions.J2)[:6], rtol=0, atol=1e-6
    )


def test_guidance_knows_nothing_of_an_engine_before_it_fires():
    mission = *escape(), LIQUID, MASS
    perfect, flawed = fly(*mission).history, fly(*mission, truth=faulty(isp_scale=0.9)).history
    assert (perfect.time[0], perfect.alpha[0], perfect.beta[0]) == (
        flawed.time[0],
        flawed.alpha[0],
        flawed.beta[0],
    )
    assert abs(perfect.alpha[1] - flawed.alpha[1]) > 1e-3


def test_a_burn_that_is_due_at_the_start_ignites_then():
    flight = fly(*escape(at=0.0), LIQUID, MASS, truth=faulty())
    assert flight.met and 0 <= flight.ignitions[0] < 1e-3


def test_a_solid_motor_burns_all_that_it_holds():
    flight = fly(*escape(), gj.Engine(150e3, 290.0, propellant=13900.0, solid=True), MASS, truth=faulty())
    assert flight.ok
    assert_allclose(flight.propellant, 13900.0)
    assert_allclose(flight.cutoffs - flight.ignitions, 13900 * G0 * 290 / (0.97 * 150e3))


@pytest.mark.parametrize("inclination", [0.0, 0.5])
def test_one_engine_keeps_what_it_learnt_for_its_second_burn(inclination):
    x0, times, dv, target = missions.hohmann(inclination=inclination)
    burns = [gj.Maneuver(window=(0, 2700)), gj.Maneuver(window=(12e3, 27e3))]
    problem, plan = gj.Problem(OBLATE, x0, 0.0, burns, target), impulses(times, dv, x0)
    assert fly(problem, plan, LIQUID, MASS, truth=faulty(isp_scale=0.99)).met


def test_stages_that_fire_back_to_back_drop_what_they_did_not_burn():
    x0, dv, target = missions.departure()
    problem = gj.Problem(OBLATE, x0, 0.0, [gj.Maneuver(window=(0, 3000))] * 2, target)
    stages = [gj.Engine(2e5, 330.0, propellant=9000.0, dry_mass=900.0), gj.Engine(5e4, 440.0)]
    flight = fly(problem, impulses([1500.0] * 2, [dv / 2] * 2, x0), stages, MASS, truth=faulty())
    assert flight.met and flight.ignitions[1] >= flight.cutoffs[0] and flight.propellant[0] < 8900
    assert_allclose(flight.history.mass[np.argmax(flight.history.burn == 1)], MASS - 9900)


def test_a_cleanup_burn_takes_out_what_a_solid_motor_cannot():
    x0, dv, target = missions.departure()
    burns = [
        gj.Maneuver(window=(0, 2000), magnitude=1.02 * np.linalg.norm(dv)),
        gj.Maneuver(2500.0, cleanup=True),
    ]
    plan = impulses([1500.0, 2500.0], [1.02 * dv, np.zeros(3)], x0)
    mission = gj.Problem(SPHERE, x0, 0.0, burns, target), plan, [STAGES[0], gj.Engine(400.0, 220.0)], MASS
    truth = faulty(isp_scale=[0.995, 1.0])
    assert fly(*mission, truth=truth, closed_loop=False).dv[1] == 0
    flight = fly(*mission, truth=truth)
    assert flight.met and 0.01 < flight.dv[1] < 0.04


def test_a_rendezvous_is_at_the_time_of_its_impulse():
    x0, times, dv, _ = missions.hohmann()
    point = missions.circular(missions.GEOSTATIONARY, 0.0, np.pi)
    target = gj.Target(MU, r_vec=point[:3], v_vec=point[3:])
    problem = gj.Problem(SPHERE, x0, 0.0, [gj.Maneuver(window=(0, 2700)), gj.Maneuver(times[1])], target)
    flight = fly(problem, impulses(times, dv, x0), LIQUID, MASS, truth=faulty())
    assert flight.ok and flight.ignitions[1] < flight.end_time == times[1] < flight.cutoffs[1]
    assert_allclose(flight.state, point, rtol=0, atol=1e-3)


@pytest.mark.parametrize("direction", [(0.0, 0.0, 1.0), (-1.0, 0.0, 0.0)])
def test_thrust_may_point_at_a_pole_or_across_the_cut_of_alpha(direction):
    x0, dv = missions.circular(7000.0, 0.0, 0.0), 0.3 * np.array(direction)
    before = missions.circular(7000.0, 0.0, 500 * np.sqrt(MU / 7000**3))
    after = before + np.append(np.zeros(3), dv)
    target = gj.Target(MU, at=1500.0, r_vec=gj.kepler(after, 1000.0, MU)[:3])
    problem = gj.Problem(SPHERE, x0, 0.0, [gj.Maneuver(500.0)], target)
    assert fly(problem, impulses([500.0], [dv], x0, 1500.0), LIQUID, MASS, truth=faulty()).met


def test_failures_are_named():
    problem, plan = escape()
    needed = fly(problem, plan, LIQUID, MASS).propellant[0]
    starved = fly(
        problem, plan, gj.Engine(99e3, 450.0, propellant=needed + 1), MASS, truth=gj.Truth(isp_scale=0.99)
    )
    assert starved.status == gj.Status.OUT_OF_PROPELLANT
    assert_allclose(starved.propellant, needed + 1)
    endless = fly(problem, plan, LIQUID, MASS, cycle=0.5)
    assert endless.status == gj.Status.NO_CUTOFF and np.isnan(endless.miss).all() and not endless.met
    small = fly(problem, plan, gj.Engine(99e3, 290.0, propellant=12000.0, solid=True), MASS)
    assert small.status in (gj.Status.OVERDETERMINED, gj.Status.NOT_CONVERGED)
    assert (
        fly(problem, plan, gj.Engine(99e3, 450.0, dry_mass=9000.0), MASS).status
        == gj.Status.OUT_OF_PROPELLANT
    )
    assert fly(problem, plan, LIQUID, MASS, truth=gj.Truth(x0=[np.nan] * 6)).status == gj.Status.NOT_FINITE

    x0, times, dv, target = missions.hohmann(at=0.0)
    hurried = gj.Problem(
        SPHERE, x0, 0.0, [gj.Maneuver(0.0, magnitude=2.5), gj.Maneuver(times[1], magnitude=1.8)], target
    )
    assert fly(hurried, impulses(times, dv, x0), STAGES, 17000.0).status == gj.Status.BURNS_OVERLAP


@pytest.mark.parametrize(
    ("call", "word"),
    [
        (lambda *_: gj.Engine(0.0, 300.0), "thrust_n"),
        (lambda *_: gj.Engine(1.0, 300.0, propellant=-1.0), "propellant"),
        (lambda *_: gj.Truth(thrust_scale=-0.03), "thrust_scale"),
        (lambda *_: gj.Truth(pointing=0.01), "pair of angles"),
        (lambda *_: gj.Truth(pointing=(5.0, 0.0)), "radians"),
        (lambda *m: gj.guide(*m, STAGES, MASS), "one for each of the 1 maneuvers"),
        (lambda *m: gj.guide(*m, LIQUID, -1.0), "mass"),
        (lambda *m: gj.guide(*m, gj.Engine(1e4, 300.0, propellant=900.0, dry_mass=200.0), 1e3), "1100.0 kg"),
        (lambda *m: gj.guide(*m, LIQUID, MASS, cycle=0.0), "cycle"),
        (lambda *m: gj.guide(*m, LIQUID, MASS, max_cycles=0), "max_cycles"),
        (lambda *m: gj.guide(*m, LIQUID, MASS, truth=gj.Truth(isp_scale=[1.0, 1.0])), "isp_scale"),
        (lambda *m: gj.guide(m[0], two_solids()[1], LIQUID, MASS), "plan"),
    ],
)
def test_bad_input_is_refused_by_name(call, word):
    with pytest.raises(ValueError, match=word):
        call(*escape())


@pytest.mark.slow
def test_a_batch_of_deorbits_ends_at_the_entry_and_lowers_for_a_gpu():
    x0 = missions.circular(6778.0, 0.9, 0.3)
    target = gj.Target(MU, altitude=120.0, gamma=-0.028, radius=RADIUS, flattening=0.0)
    problem = gj.Problem(gj.ZonalGravity(MU, RADIUS), x0, 0.0, [gj.Maneuver(window=(0, 900))], target)
    plan = impulses([300.0], [-0.016 * missions.circular(6778.0, 0.9, 0.64)[3:]], x0, 1950.0)

    def one(x, scale, closed_loop):
        truth = gj.Truth(thrust_scale=scale, pointing=(0.005, -0.007), x0=x)
        return gj.guide(
            problem,
            plan,
            gj.Engine(4e3, 310.0),
            3e3,
            truth=truth,
            closed_loop=closed_loop,
            cycle=5.0,
            max_cycles=64,
        )

    starts = x0 + np.outer([0, 1, 0, 0, np.nan], [1.0, -1.0, 0.5, 1e-3, 0.0, -1e-3])
    inputs = starts, np.array([0.97, 1.04, 0.97, 0.3, 1.0]), np.array([True, True, False, False, True])
    batch = jax.jit(jax.vmap(one))
    assert "callback" not in batch.trace(*inputs).lower(lowering_platforms=("cuda",)).as_text()
    flights = jax.tree.map(np.asarray, batch(*inputs))
    assert list(gj.Status.names(flights.status)) == ["ok", "ok", "ok", "no_entry", "not_finite"]
    r, v = flights.state[:3, :3], flights.state[:3, 3:]
    assert_allclose(np.linalg.norm(r, axis=1), RADIUS + 120, rtol=0, atol=1e-6)
    gamma = np.arcsin(np.sum(r * v, axis=1) / (RADIUS + 120) / np.linalg.norm(v, axis=1))
    assert np.abs(gamma[:2] + 0.028).max() < 1e-7 and abs(gamma[2] + 0.028) > 1e-4


@pytest.mark.slow
def test_derivatives_match_central_differences():
    x0, dv = missions.circular(7000.0, 0.5, 0.0), np.array([-0.3, 0.8, 0.6])
    wanted = missions.circular(7000.0, 0.5, 500 * np.sqrt(MU / 7000**3))[3:] + dv
    target = gj.Target(MU, functions=[lambda t, x: x[3:] - wanted])
    problem = gj.Problem(gj.ZonalGravity(MU, RADIUS), x0, 0.0, [gj.Maneuver(500.0)], target)
    plan = impulses([500.0], [dv], x0)

    def propellant(errors):
        truth = gj.Truth(thrust_scale=1 + errors[0], isp_scale=1 + errors[1], pointing=errors[2:])
        return gj.guide(problem, plan, LIQUID, MASS, truth=truth, cycle=20.0, max_cycles=64).propellant[0]

    both = jax.jit(jax.value_and_grad(propellant))
    for errors in (np.zeros(4), np.array([-0.03, 0.01, 0.005, -0.007])):
        slopes = [(both(errors + step)[0] - both(errors - step)[0]) / 2e-4 for step in 1e-4 * np.eye(4)]
        assert_allclose(both(errors)[1], jnp.array(slopes), rtol=1e-5, atol=1e-3)
