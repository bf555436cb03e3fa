"""Every real number that a differentiable public call returns has the slope of its central differences.

Each case is a function of one number `s`, which moves all the inputs of its calls at once.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gltgjax as gj
from tests.dispersion import low_orbit, shapes

MU, RADIUS, J2 = low_orbit.EARTH
X0, DX = np.array([7000.0, 300, -200, 0.1, 4.5, 5.9]), np.array([3, -2, 1, 2e-3, 3e-3, -1e-3])
INBOUND = np.array([-4e5, 3e4, 1e4, 3.5, 0.1, -0.2])
BATCH = X0 + DX * np.random.default_rng(0).normal(size=(40, 6))
CASES = {}

# What is zero but for the solver's noise: a miss (tolerances), and the altitude of an impact (km).
NOISE = {".miss": 0.05, "['impact'].lowest": 1e-4}


def case(function=None, *, step=2e-3, rtol=1e-4, jit=True, slow=True):
    """A case that solves on the host compiles less without `jit`."""
    if function is None:
        return functools.partial(case, step=step, rtol=rtol, jit=jit, slow=slow)
    CASES[function.__name__] = pytest.param(function, step, rtol, jit, marks=[pytest.mark.slow] * slow)
    return function


def earth(s):
    return gj.ZonalGravity(MU + 50 * s, RADIUS + s, jnp.array([J2]) * (1 + s / 10))


@case(slow=False)
def conics(s):
    x, mu = X0 + s * DX, MU + 50 * s
    classical, equinoctial = gj.elements.to_classical(x, mu), gj.elements.to_equinoctial(x, mu)
    return {
        "kepler": gj.kepler(x, 2000 + 10 * s, mu),
        "lambert": gj.lambert(x[:3], np.array([-3000.0, 5000, 6000]) + s, 2000 + 10 * s, mu),
        "elements": (classical, gj.elements.from_classical(classical, MU)),
        "equinoctial": (equinoctial, gj.elements.from_equinoctial(equinoctial, MU)),
        "frames": (gj.rtn(x), gj.vnb(x), gj.geodetic(x[:3], RADIUS + s, 0.003 + 1e-4 * s)),
    }


@case
def b_planes(s):
    x, mu, bplane = INBOUND + 10 * s * DX, MU + 50 * s, gj.bplane
    state = bplane.from_cartesian(x, mu)
    forward = bplane.geometry, bplane.geometry_jacobian, bplane.from_cartesian_jacobian
    back = bplane.vectors, bplane.vectors_jacobian, bplane.to_cartesian, bplane.to_cartesian_jacobian
    return state, [each(x, mu) for each in forward], [each(state, MU) for each in back]


@case(jit=False)
def forces(s):
    ephemeris, t, x = gj.Ephemeris.load(["Sun", "Moon"], 0.0, 1e5), 4e4 + 100 * s, 0.95 * X0 + s * DX
    each = (
        earth(s),
        gj.ThirdBodies(ephemeris, ["Sun", "Moon"]),
        gj.Drag(mass=100 + s, area=2 + s, cd=2 + s),
        gj.CannonballPressure(ephemeris, mass=100 + s, area=2 + s, cr=1.5 + s),
        gj.Thrust(10 + s, 300 + s, 0.1 + s, 0.2 + s, mass=1000 + s, t0=3.9e4 + s),
    )
    return [force(t, x) for force in each], ephemeris.state("Moon", t)


def _own_j(force):
    return force.j


@case(jit=False)
def propagate(s):
    """The lowest point is on the way, at the start, at the end, at an event and at the surface."""
    fly = functools.partial(gj.propagate, earth(s), X0 + s * DX, 5 * s)
    sinking = functools.partial(gj.propagate, earth(s), X0 * [1, 1, 1, 1, 0.9, 0.9] + s * DX, 0.0, 3000.0)
    return {
        "ends": [fly(end + 10 * s) for end in (5000.0, 50.0, 2000.0)],
        "impact": sinking(stop_at_surface=True),
        "event": sinking(until=gj.Event.radius(6700 + 5 * s)),
    }


@case
def propagate_with_everything(s):
    fly = functools.partial(gj.propagate, earth(s), X0 + s * DX, 5 * s, 5000 + 10 * s)
    flight = fly(stm=True, wrt=_own_j, times=np.array([1000.0, 2500.0]) + s)
    return flight, fly(dense=True).at(1234 + s)


@functools.cache
def _mesh():
    return gj.make_mesh(earth(0.0), BATCH, 0.0, 5000.0)


@case(jit=False)
def propagate_batch(s):
    mesh = _mesh()
    return gj.propagate_batch(
        earth(s), BATCH + s * DX, 5 * s, 5000 + 10 * s, stm=True, times=[1e3 + s], mesh=mesh
    )


@case
def finite_burn(s):
    thrust = gj.Thrust(500 + 10 * s, 300 + s, 4 + s / 10, -0.7 + s / 10, mass=1000 + s, t0=s)
    return gj.finite_burn(earth(s), thrust, X0 + s * DX, 600 + 10 * s)


def _rendezvous(s):
    target = gj.Target(MU, at=4000 + s, r_vec=low_orbit.AIM + s)
    return gj.Problem(earth(s / 10), low_orbit.X0 + s * DX, 0.0, [gj.Maneuver(600 + 10 * s)], target)


def _without_history(plan):
    return eqx.tree_at(lambda own: own.history, plan, None)


@case(jit=False)
def plans(s):
    problem = _rendezvous(s)
    x = X0 + s * DX
    goals = [
        each(4000.0, x) for each in (problem.target.values, problem.target.jacobian, problem.target.miss)
    ]
    return _without_history(gj.solve(problem)), _without_history(gj.least_dv(problem)), goals


@case(jit=False)
def plan_with_an_aim_point(s):
    burns = [gj.Maneuver(1000.0, aim=(4e4 + 100 * s, -5e3)), gj.Maneuver(2e4 + 100 * s)]
    target = gj.Target(MU, b_dot_t=3e4 + 100 * s, b_dot_r=-5e3, periapsis_time=1e5)
    return _without_history(gj.solve(gj.Problem(earth(s), INBOUND + s * DX, 0.0, burns, target)))


@case(step=0.02, rtol=1e-3)
def guide(s):
    with jax.core.eval_context():
        plan = gj.solve(_rendezvous(0.0))
    truth = gj.Truth(thrust_scale=1.02 + s / 100, pointing=(0.01 + s / 100, 0.0))
    return gj.guide(
        _rendezvous(s), plan, gj.Engine(500 + s, 300 + s), 1000 + s, truth=truth, closed_loop=False
    )


def _campaign(shape, s):
    campaign = shapes.campaign_of(shape)
    errors = eqx.tree_at(
        lambda own: own.start.root, campaign.errors, replace_fn=lambda root: root * (1 + s / 10)
    )
    return campaign.moved(shapes.SHAPES[shape]([s, s]), errors)


@case(step=0.02, rtol=2e-2, jit=False)
def monte_carlo(s):
    flown = _campaign("capture", s).monte_carlo(50)
    return flown, flown.dv_total, flown.dv99(), flown.ellipse(0), flown.impact_probability(0)


@case(step=0.02, rtol=2e-2, jit=False)
def linear(s):
    found = _campaign("free_arrival", s).linear()
    return found, found.ellipse(0), found.impact_probability(0)


@case
def launch(s):
    transfer = gj.launch.Transfer(227.94e6 + 1e5 * s, earth_longitude=2.27 + s / 100)
    sigmas = np.array([2, 0.003, 0.001, 2, 0.0005, 0.0005, 0.001])
    injection = np.array([6578, 11.58, 0.05, 1200, 1.13, 0.38, 1.92]) + s * sigmas
    analysis = gj.launch.analyze(transfer, injection, sigmas * (1 + s / 10), spin=7.3e-5)
    return analysis, analysis.fly(sigmas[None] * (1 + s)), gj.launch.to_inertial(injection, 7.3e-5)


@pytest.mark.parametrize(("function", "step", "rtol", "jit"), CASES.values(), ids=CASES)
def test_every_output_has_the_slope_of_its_differences(function, step, rtol, jit):
    def numbers(s):
        return eqx.filter(function(s), eqx.is_inexact_array)

    def with_slopes(s):
        return jax.jvp(numbers, (s,), (1.0,))

    if jit:
        compiled = jax.jit(with_slopes)
        ahead, behind, slopes = compiled(step)[0], compiled(-step)[0], compiled(0.0)[1]
    else:
        ahead, behind, slopes = numbers(step), numbers(-step), with_slopes(0.0)[1]
    wrong, paths = {}, [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(slopes)]
    for path, *leaves in zip(paths, *map(jax.tree.leaves, (ahead, behind, slopes)), strict=True):
        a, b, slope = (np.asarray(leaf)[np.isfinite(leaves[0] + leaves[1])] for leaf in leaves)
        difference = (a - b) / (2 * step)
        noise = sum(size for ending, size in NOISE.items() if path.endswith(ending))
        allowed = rtol * np.abs(difference).max(initial=0) + 1e-11 * np.abs(a).max(initial=0) / step + noise
        if not np.all(np.abs(slope - difference) <= allowed):
            wrong[path] = f"off by {np.abs(slope - difference).max():.2g} of {np.abs(difference).max():.2g}"
    assert not wrong, str(wrong)
