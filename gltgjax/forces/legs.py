"""A force whose centre of integration changes at given times."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from gltgjax.core.arrays import as_float, stacked
from gltgjax.core.checks import known
from gltgjax.core.vectors import State, Vector
from gltgjax.environment.ephemeris import ephemerides_in, recentered
from gltgjax.forces.base import Force


class Legs(Force):
    """A force whose centre of integration changes during the flight. `CenterSwitch` is the same class.

    Every state that goes into or comes out of a flight is about the centre of its time; at a change
    that is the new one.

    Args:
        force: The force, which is about its ephemeris's centre at first.
        changes: Pairs of (time, body), in increasing order of TDB seconds past J2000.

    Raises:
        ValueError: A term sits at the origin, as zonal gravity and drag do until `AboutBody` wraps
            them; the terms' ephemerides list different bodies; or the times are out of order.
    """

    force: Force
    times: Float[Array, " changes"]
    centers: Int[Array, " legs"]

    def __init__(self, force: Force, changes: Sequence[tuple[ArrayLike, str | int]]) -> None:
        self.force = _movable(force)
        ephemeris = ephemerides_in(force)[0]
        self.times = as_float([time for time, _ in changes])
        times = known(self.times)
        if times is not None and (np.isnan(times).any() or np.any(times[1:] < times[:-1])):
            raise ValueError(f"the times of the changes must be in increasing order, not {times.tolist()}")
        self.centers = stacked([ephemeris.center, *(ephemeris.index(name) for _, name in changes)])

    def scene(self, epoch: Array, dt: Array) -> Any:
        return on_leg(self, leg_at(self, epoch, dt)).scene(epoch, dt)

    def acceleration(self, scene: Any, x: State) -> Vector:
        return self.force.acceleration(scene, x)

    def partials(self, scene: Any, x: State) -> Float[Array, "3 6"]:
        return self.force.partials(scene, x)

    def switches(self, scene: Any, x: State) -> Float[Array, " switches"]:
        return self.force.switches(scene, x)

    def heights(self, scene: Any, x: State) -> Float[Array, " bodies"]:
        return self.force.heights(scene, x)

    def terms(self) -> tuple[Force, ...]:
        return self.force.terms()

    def __add__(self, other: Force) -> Force:
        return self._added_to(other, last=True)

    def _added_to(self, other: Force, last: bool = False) -> Force:
        other = _without_legs(other)
        total = self.force + other if last else other + self.force
        return eqx.tree_at(lambda legs: legs.force, self, _movable(total))


CenterSwitch = Legs


def _without_legs(force: Force) -> Force:
    if isinstance(force, Legs):
        raise ValueError("only one of the forces in a sum may have Legs, and Legs cannot hold Legs")
    return force


def _movable(force: Force) -> Force:
    for term in _without_legs(force).terms():
        if term.at_origin:
            raise ValueError(
                f"{type(term).__name__} sits at the origin; wrap it in AboutBody to change centre"
            )
    if len({ephemeris.bodies for ephemeris in ephemerides_in(force)}) != 1:
        raise ValueError("to change centre, the forces must share one Ephemeris")
    return force


def leg_changes(force: Force, epoch: ArrayLike) -> Any:
    """The seconds after `epoch` at which the centre changes; none for a force without legs."""
    return force.times - epoch if isinstance(force, Legs) else np.zeros(0)


def leg_at(force: Force, epoch: ArrayLike, dt: ArrayLike) -> Int[Array, ""]:
    """The number of the leg in force at `epoch + dt`."""
    return jnp.sum(leg_changes(force, epoch) <= dt)


def on_leg(force: Force, leg: ArrayLike) -> Force:
    """The force about the centre of one leg, whatever the time."""
    return recentered(force.force, force.centers[leg]) if isinstance(force, Legs) else force


def center_shift(force: Force, old: ArrayLike, new: ArrayLike, epoch: ArrayLike, dt: ArrayLike) -> State:
    """What to add to a state about leg `old`'s centre to have it about leg `new`'s."""
    if not isinstance(force, Legs):
        return jnp.zeros(6)
    return ephemerides_in(on_leg(force, new))[0].states(epoch, dt)[force.centers[old]]


def body_state(force: Force, name: str | int | None, epoch: ArrayLike, dt: ArrayLike) -> State:
    """The state of a body about the centre in force at `epoch + dt`. No name means that centre."""
    if name is None:
        return jnp.zeros(6)
    ephemerides = ephemerides_in(on_leg(force, leg_at(force, epoch, dt)))
    if not ephemerides:
        raise ValueError(f"{name} is named, but no force holds an Ephemeris that could place it")
    return ephemerides[0].state(name, epoch, dt)
