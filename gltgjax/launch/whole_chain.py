"""The six stages from injection to arrival, and the product of their hand-derived matrices.

After Da Riva, Fraga and Liñán, "The Influence of Launching Errors on the Trajectory of Space Probes".
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from gltgjax.core.arrays import as_shape
from gltgjax.core.status import Status, first_failure, then
from gltgjax.core.vectors import Scalar
from gltgjax.launch import stages
from gltgjax.launch.cartesian import escape_status
from gltgjax.launch.injection import LONGITUDE, TIME, Injection
from gltgjax.launch.stages import ChainStage
from gltgjax.launch.transfer import Transfer
from gltgjax.runtime.programs import program

_SINGULAR = 1e-6  # nearer than this to a singular point of the elements, the product loses its digits


class Chain(NamedTuple):
    """The result of `chain`: each stage's output (`value`) and derivative by the one before (`matrix`).

    Longitudes, nodes, arguments and azimuths are not wrapped. The stages from a failed one on are NaN.

    Attributes:
        equatorial: Stage 2: a, e, periapsis time, i, node and argument, about the Earth; a > 0.
        ecliptic: Stage 3: the same in ecliptic axes.
        transition: Stage 4: rho, longitude, latitude, V, lambda, latitude of the velocity and t.
        helio_injection: Stage 5: r, V, gamma, t, longitude, latitude and azimuth, about the Sun.
        helio_elements: Stage 6: as stage 3, about the Sun.
        arrival: Stage 7: R, longitude, latitude, V, longitude and latitude of the velocity, and t.
        total: The derivative of the arrival with respect to the injection. With SINGULAR_ELEMENTS it is
            NaN although the flight itself is regular; `analyze` needs no elements.
        revs: The periods between the perihelion of stage 6 and the one nearest the arrival.
        status, ok: A `Status` code, and whether it is OK.
    """

    equatorial: ChainStage
    ecliptic: ChainStage
    transition: ChainStage
    helio_injection: ChainStage
    helio_elements: ChainStage
    arrival: ChainStage
    total: Float[Array, "7 7"]
    revs: Scalar
    status: Int[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == Status.OK


def chain(transfer: Transfer, injection: ArrayLike, *, spin: ArrayLike, first_order: bool = False) -> Chain:
    """Carry an injection to the arrival radius, stage by stage.

    Args:
        transfer, injection: As in `analyze`. The injection is inertial.
        spin: As in `analyze`. It enters the time column of stage 2.
        first_order: Take stage 5 as the paper does, to first order in the radius of the sphere of
            influence: good for dispersions but not for aiming.

    Returns:
        The `Chain`.
    """
    return _chain(transfer, as_shape(injection, (7,), "injection"), as_shape(spin, (), "spin"), first_order)


@program
def _chain(transfer: Transfer, injection: Injection, spin: Scalar, first_order: bool) -> Chain:
    elements, m2 = stages.to_elements(injection, transfer.mu_earth)
    equatorial = ChainStage(elements, m2.at[:, TIME].add(spin * m2[:, LONGITUDE]))
    ecliptic = stages.to_ecliptic(elements, transfer.obliquity)
    crossing, _, _ = stages.to_radius(
        ecliptic.value, transfer.mu_earth, transfer.sphere_radius, 1.0, injection[TIME]
    )
    handover_time = crossing.value[6]
    earth = stages.earth_at(transfer, handover_time)
    transition = stages.to_transition(crossing, earth)
    if first_order:
        helio, _ = stages.to_heliocentric_first_order(transition.value, earth)
    else:
        helio = stages.to_heliocentric(transition.value, earth)
    orbit = stages.to_elements(helio.value, transfer.mu_sun)
    arrival, revs, reached = stages.to_radius(
        orbit.value, transfer.mu_sun, transfer.arrival_radius, transfer.branch, handover_time
    )

    orbits = jnp.stack([equatorial.value, ecliptic.value, orbit.value])
    latitudes = jnp.stack([*crossing.value[2::3], *arrival.value[2::3], helio.value[5]])
    margins = jnp.concatenate([orbits[:, 1], orbits[:, 1] - 1, jnp.sin(orbits[:, 3]), jnp.cos(latitudes)])
    singular = (jnp.abs(margins) < _SINGULAR).any()
    outside = jnp.isfinite(handover_time) & jnp.isnan(earth.longitude) & (transfer.ephemeris is not None)
    departure = then(escape_status(transfer, injection), first_failure((outside, Status.OUTSIDE_EPHEMERIS)))
    ending = first_failure(
        (singular, Status.SINGULAR_ELEMENTS),
        (~jnp.isfinite(orbit.value).all(), Status.NOT_FINITE),
        (~reached, Status.RADIUS_NOT_REACHED),
    )
    status = then(departure, ending)

    transition, helio, orbit = _nan_unless(departure == Status.OK, (transition, helio, orbit))
    arrival, revs = _nan_unless(status == Status.OK, (arrival, revs))
    chained = (equatorial, ecliptic, transition, helio, orbit, arrival)
    total = functools.reduce(lambda product, stage: stage.matrix @ product, chained[1:], equatorial.matrix)
    return Chain(*chained, total, revs, status)


def _nan_unless(good: Array, tree: tuple) -> tuple:
    return jax.tree.map(lambda a: jnp.where(good, a, jnp.nan), tree)
