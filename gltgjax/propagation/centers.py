"""Where bodies and centres of integration are, for a batch of times on the last axis."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from gltgjax.core.backend import Array, maybe, xp
from gltgjax.core.vectors import Scalar
from gltgjax.environment.ephemeris import Ephemeris, ephemerides_in, recentered
from gltgjax.forces.base import Force
from gltgjax.forces.legs import Legs, leg_changes
from gltgjax.runtime.programs import each_sample

_TIMES_AT_A_TIME = 264


def legs_at(force: Force, epoch: Scalar, times: Array) -> Int[Array, " samples"]:
    """The number of the leg in force at each of `times`, in seconds after `epoch`."""
    return xp.sum(leg_changes(force, epoch)[:, None] <= times, axis=0)


def body_motion(force: Force, name: str | None, epoch: Scalar, times: Array) -> Float[Array, "9 samples"]:
    """The position, velocity and acceleration of a body about the centre of each time, or zeros."""
    if name is None:
        return xp.zeros((9, 1))
    if not (ephemerides := ephemerides_in(force)):
        raise ValueError(f"{name} is named, but no force holds an Ephemeris that could place it")
    ephemeris = ephemerides[0]
    centers = force.centers[legs_at(force, epoch, times)] if isinstance(force, Legs) else ephemeris.center
    return relative_motion(ephemeris, ephemeris.index(name), centers, epoch, times)


def center_shifts(force: Force, epoch: Scalar, old: Array, new: Array, times: Array) -> Array:
    """What to add to states about the centres of the legs `old` to have them about those of `new`."""
    if not isinstance(force, Legs):
        return xp.zeros((6, 1))
    return relative_motion(ephemerides_in(force)[0], force.centers[old], force.centers[new], epoch, times)[:6]


def relative_motion(
    ephemeris: Ephemeris, bodies: Array | int, centers: Array | int, epoch: Scalar, times: Array
) -> Float[Array, "9 samples"]:
    """The position, velocity and acceleration of `bodies` about `centers`, both rows of the ephemeris."""
    samples = xp.broadcast_arrays(xp.asarray(bodies, dtype=int), xp.asarray(centers, dtype=int), times)
    if not maybe(samples[0] != samples[1]):
        return np.zeros((9, len(samples[2])))
    if not maybe(xp.stack([leaf != leaf[:1] for leaf in samples])):
        samples = [leaf[:1] for leaf in samples]
    return each_sample(_motion, (ephemeris, epoch), *samples, width=_TIMES_AT_A_TIME, title="the ephemeris")


def _motion(shared: tuple[Ephemeris, Scalar], body: Array, center: Array, time: Scalar) -> Array:
    ephemeris, epoch = shared
    state, rate = jax.jvp(lambda t: recentered(ephemeris, center).states(epoch, t)[body], (time,), (1.0,))
    return jnp.concatenate([state, rate[3:]])
