"""The conic propagator: Kepler's equation about a point mass."""

from typing import Any

import jax

from gltgjax.core.backend import Array, xp
from gltgjax.core.vectors import Scalar, State, norm
from gltgjax.runtime.programs import each_sample
from gltgjax.trajectory.flight import Arcs, Propagator, Rates, States, Trajectory, impulses, ok_for
from gltgjax.twobody.kepler import kepler
from gltgjax.twobody.osculating import next_descent, periapsis_radius

_ARCS_AT_A_TIME = 128


class Conic(Propagator):
    """Arcs about a sphere of gravitational parameter `mu`, which stands in for the force and every body."""

    mu: Scalar
    radius: Scalar

    def arc(self, trajectory: Trajectory, number: Any, x: States) -> Arcs:
        mu, duration = self.mu, trajectory.times[number + 1] - trajectory.times[number]
        stm, end = each_sample(_arc, mu, x, duration, width=_ARCS_AT_A_TIME, title="Kepler's equation")
        passes = next_descent(x, mu, 0.0) < duration
        nearest = xp.where(passes, periapsis_radius(x, mu), xp.minimum(norm(x[:3]), norm(end[:3])))
        return Arcs(end, nearest - self.radius, ok_for(x), stm)

    def rates(self, trajectory: Trajectory, states: Array) -> Rates:
        r = norm(xp.swapaxes(states, 0, 1))
        before = xp.concatenate([states[:, 3:], -self.mu / r[:, None] ** 3 * states[:, :3]], axis=1)
        return Rates(before, before + xp.roll(impulses(trajectory), 3, axis=1), r - self.radius)

    def body(self, name: str | None, times: Array, stop: Any = None) -> Array:
        return xp.zeros((9, 1))


def _arc(mu: Scalar, x: State, duration: Scalar) -> tuple[Array, State]:
    return jax.jacfwd(lambda x: (kepler(x, duration, mu),) * 2, has_aux=True)(x)
