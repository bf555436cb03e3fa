"""What one more sample costs with a real engine: against its impulse, and against `jax.vmap` of `guide`."""

import jax
import numpy as np

import gltgjax as gj
from benchmarks.guidance import EARTH, MU
from benchmarks.timing import best_time, one_more, pinned, show

MARS = gj.ZonalGravity(42828.375, 3396.0)
CYCLE = 2.0  # s
_THRUST_SIGMA, _POINTING_SIGMA = 0.01, 0.005


def insertion() -> list[dict]:
    """MAVEN's 33 minutes, and the impulse with the same errors."""
    x0 = gj.elements.from_classical([-4262.0, 1.9024, 1.3, 0.0, 0.0, -2.06], MARS.mu, size="a")
    burn, target = gj.Maneuver("periapsis", direction="anti_velocity"), gj.Target(MARS.mu, period=126e3)
    problem = gj.Problem(MARS, x0, 0.0, [burn], target)
    gates = gj.Gates(magnitude_proportional=1e-3, pointing_proportional=5e-3)
    errors = gj.Errors(gj.StateCovariance([5, 5, 5, 5e-6, 5e-6, 5e-6]), execution=gates)
    vehicles = {"impulse": None, "finite burn": gj.Vehicle(2440.0, gj.Thruster(1150.0, 228.0))}
    costs = {
        name: one_more(gj.Campaign(problem, errors, vehicle=vehicle).monte_carlo, 6336, 25344)
        for name, vehicle in vehicles.items()
    }
    return [
        {"insertion": name, "µs": 1e6 * cost, "ratio": cost / costs["impulse"]}
        for name, cost in costs.items()
    ]


def escape() -> list[dict]:
    """An escape of eight minutes under guidance, with the same errors of thrust and pointing both ways."""
    x0 = [6100.963, -1236.101, -2643.397, 2.250670, 7.030664, 2.138756]
    target = gj.Target(MU, c3=9.5, rla=np.radians(-62), dla=np.radians(-33))
    time_of_burn = gj.least_dv(gj.Problem(EARTH, x0, 0.0, [gj.Maneuver(window=(0, 5000))], target)).times[0]
    problem = gj.Problem(EARTH, x0, 0.0, [gj.Maneuver(time_of_burn)], target)
    plan, engine = gj.least_dv(problem), gj.Engine(99e3, 450.0)

    errors = gj.Errors(
        execution=gj.Gates(pointing_proportional=_POINTING_SIGMA),
        engine=gj.EngineErrors(thrust=_THRUST_SIGMA),
    )
    vehicle = gj.Vehicle(18000.0, gj.Thruster(99e3, 450.0, segments=1))
    campaign = gj.Campaign(problem, errors, vehicle=vehicle, guidance=gj.Guidance(CYCLE))

    @jax.jit
    @jax.vmap
    def guided(normal: jax.Array) -> gj.GuidedFlight:
        truth = gj.Truth(thrust_scale=1 + _THRUST_SIGMA * normal[0], pointing=_POINTING_SIGMA * normal[1:])
        return gj.guide(problem, plan, engine, 18000.0, truth=truth, cycle=CYCLE, max_cycles=512)

    normals = np.random.default_rng(0).standard_normal((32, 3))
    flights, samples = jax.block_until_ready(guided(normals)), campaign.monte_carlo(792)
    assert flights.ok.all() and samples.ok.all()
    mapped = best_time(lambda: guided(normals), 1) / len(normals)
    ours = one_more(campaign.monte_carlo, 792, 2376)
    rows = ("vmap of guide", mapped, _c3(flights.state)), ("Campaign", ours, _c3(samples.state))
    return [
        {
            "escape": name,
            "ms": 1e3 * cost,
            "times faster": mapped / cost,
            "C3 rms": float(np.sqrt(np.mean((c3 - 9.5) ** 2))),
        }
        for name, cost, c3 in rows
    ]


def _c3(states: np.ndarray) -> np.ndarray:
    return np.sum(np.square(states[:, 3:]), axis=1) - 2 * MU / np.linalg.norm(states[:, :3], axis=1)


if __name__ == "__main__":
    with pinned():
        show(insertion())
        show(escape())
