"""Engines as stated, the errors of the real vehicle, and the bookkeeping of mass."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from gltgjax.core.arrays import as_float, as_shape
from gltgjax.core.checks import known, not_negative, positive
from gltgjax.core.vectors import Scalar, State, direction
from gltgjax.environment.bodies import STANDARD_GRAVITY
from gltgjax.forces.base import Force, check_force
from gltgjax.forces.thrust import mass_flow


class Engine(eqx.Module):
    """A stage with constant thrust, as the on-board computer knows it.

    Args:
        thrust_n, isp: The thrust (N) and the specific impulse (s).
        propellant: What the stage holds (kg); no limit unless given.
        dry_mass: If given, the stage is dropped after its burn: this mass (kg), and what is left
            of `propellant`.
        solid: The motor cannot be cut off. It burns all of `propellant`, or if that is not given,
            a load sized for the planned delta-v. A maneuver with a `magnitude` has such a load too.

    Raises:
        ValueError: A number is not positive; `dry_mass` may be zero.
    """

    thrust_n: Scalar
    isp: Scalar
    propellant: Scalar | None
    dry_mass: Scalar | None
    solid: bool = eqx.field(static=True)

    def __init__(
        self,
        thrust_n: ArrayLike,
        isp: ArrayLike,
        *,
        propellant: ArrayLike | None = None,
        dry_mass: ArrayLike | None = None,
        solid: bool = False,
    ) -> None:
        self.thrust_n, self.isp = positive(thrust_n, "thrust_n"), positive(isp, "isp")
        self.propellant = None if propellant is None else positive(propellant, "propellant")
        self.dry_mass = None if dry_mass is None else not_negative(dry_mass, "dry_mass")
        self.solid = bool(solid)


class Truth(eqx.Module):
    """How the real flight differs from the on-board model. Guidance never reads it.

    The first three may also be given for each burn, along a leading axis.

    Args:
        thrust_scale, isp_scale: The real value over the engine's stated one.
        pointing: The two angles (rad) from the commanded direction to the real thrust. They are
            fixed in the vehicle, and at ignition lie towards growing α and towards growing β.
        force: The real forces, about the same centres as the problem's; those unless given.
        x0: The real start; the problem's unless given.

    Raises:
        ValueError: A scale is not positive, or `pointing` is not a pair of angles under a right angle.
    """

    thrust_scale: Array
    isp_scale: Array
    pointing: Array
    force: Force | None
    x0: State | None

    def __init__(
        self,
        *,
        thrust_scale: Any = 1.0,
        isp_scale: Any = 1.0,
        pointing: Any = (0.0, 0.0),
        force: Force | None = None,
        x0: Any = None,
    ) -> None:
        self.thrust_scale = _scale(thrust_scale, "thrust_scale")
        self.isp_scale = _scale(isp_scale, "isp_scale")
        self.pointing = as_float(pointing)
        if self.pointing.shape[-1:] != (2,):
            raise ValueError(f"pointing must be a pair of angles, not of shape {self.pointing.shape}")
        if (offset := known(self.pointing)) is not None and not np.all(np.abs(offset) < np.pi / 2):
            raise ValueError(
                f"pointing must be in radians and less than a right angle, not {offset.tolist()}"
            )
        if force is not None:
            check_force(force)
        self.force, self.x0 = force, None if x0 is None else as_shape(x0, (6,), "x0")


def _scale(value: Any, name: str) -> Array:
    if (number := known(value)) is not None and not np.all(np.isfinite(number) & (number > 0)):
        raise ValueError(f"{name} must be positive, not {number.tolist()}")
    return as_float(value)


class Stages(NamedTuple):
    """The real vehicle or the on-board belief about it, with an entry for each burn.

    Attributes:
        nozzles: The direction of thrust in body axes, of which the first is the commanded direction.
        tanks: The propellant left in the burn's stage; infinite if there is no limit.
        loads: What a fixed-size burn has still to burn; infinite for one that is cut off on command.
        dry: The mass dropped after the burn. Where it `dumps`, the rest of the tank goes too.
        shared: Row k marks the burns that use the engine of burn k.
    """

    mass: Scalar
    thrust_n: Float[Array, " burns"]
    isp: Float[Array, " burns"]
    nozzles: Float[Array, "burns 3"]
    tanks: Float[Array, " burns"]
    loads: Float[Array, " burns"]
    dry: Float[Array, " burns"]
    dumps: Bool[Array, " burns"]
    shared: Bool[Array, "burns burns"]

    @classmethod
    def of(cls, engines: tuple[Engine, ...], mass: Scalar, burns: int) -> "Stages":
        """The vehicle before any load is sized. A single engine makes all the burns."""
        single = len(engines) == 1
        of_burns = engines * burns if single else engines
        dropped = [e.dry_mass is not None and (k == burns - 1 or not single) for k, e in enumerate(of_burns)]
        tanks = as_float([jnp.inf if e.propellant is None else e.propellant for e in of_burns])
        return cls(
            mass=mass,
            thrust_n=as_float([e.thrust_n for e in of_burns]),
            isp=as_float([e.isp for e in of_burns]),
            nozzles=jnp.zeros((burns, 3)).at[:, 0].set(1.0),
            tanks=tanks,
            loads=jnp.where(jnp.array([e.solid for e in of_burns]), tanks, jnp.inf),
            dry=as_float([e.dry_mass if drop else 0.0 for e, drop in zip(of_burns, dropped, strict=True)]),
            dumps=jnp.array(dropped) & jnp.isfinite(tanks),
            shared=jnp.eye(burns, dtype=bool) | single,
        )

    def with_errors(self, truth: Truth) -> "Stages":
        nozzles = direction(*jnp.broadcast_to(truth.pointing, (len(self.isp), 2)).T).T
        return self._replace(
            thrust_n=self.thrust_n * truth.thrust_scale, isp=self.isp * truth.isp_scale, nozzles=nozzles
        )

    @property
    def flows(self) -> Float[Array, " burns"]:
        return mass_flow(self.thrust_n, self.isp)

    @property
    def exhaust_speeds(self) -> Float[Array, " burns"]:
        """In km/s."""
        return STANDARD_GRAVITY * self.isp

    @property
    def sized(self) -> Bool[Array, " burns"]:
        return jnp.isfinite(self.loads)

    def after_burning(self, burn: ArrayLike, propellant: Scalar) -> "Stages":
        tanks = self.tanks - jnp.where(self.shared[burn], propellant, 0.0)
        return self._replace(
            mass=self.mass - propellant, tanks=tanks, loads=self.loads.at[burn].add(-propellant)
        )

    def after_staging(self, burn: ArrayLike) -> "Stages":
        return self._replace(
            mass=self.mass - self.dry[burn] - jnp.where(self.dumps[burn], self.tanks[burn], 0.0)
        )
