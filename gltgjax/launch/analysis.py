"""From a launcher's error table to the dispersion at the planet, linearly and sample by sample."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from gltgjax.core.arrays import as_rows, as_shape
from gltgjax.core.covariance import cholesky
from gltgjax.core.display import displayed
from gltgjax.core.status import Status, then
from gltgjax.core.vectors import Scalar, State, safe_sqrt, wrap
from gltgjax.launch import cartesian
from gltgjax.launch.cartesian import HeliocentricState, closest_approach, miss_matrix, planet_state
from gltgjax.launch.injection import (
    LONGITUDE,
    TIME,
    Injection,
    checked_errors,
    ground_spin,
    state_of,
    to_inertial,
)
from gltgjax.launch.transfer import Transfer
from gltgjax.launch.whole_chain import Chain, chain
from gltgjax.runtime.programs import program

TANGENCY_SIGMAS = 5.0


class LaunchSamples(NamedTuple):
    """Dispersed flights. One that never reaches the arrival radius still has a closest approach."""

    arrival: Float[Array, "... 7"]  # NaN unless `arrival_status` is OK; longitudes within π of the nominal's
    miss: Float[Array, "... 3"]  # NaN unless `miss_status` is OK
    arrival_status: Int[Array, "..."]
    miss_status: Int[Array, "..."]

    @property
    def status(self) -> Int[Array, "..."]:
        return then(self.arrival_status, self.miss_status)

    @property
    def ok(self) -> Bool[Array, "..."]:
        return self.status == Status.OK


class _Launch(NamedTuple):
    transfer: Transfer
    injection: Injection
    spin: Scalar
    ground_spin: Scalar

    def inertial(self, error: Injection) -> Injection:
        stated = (self.injection + error).at[LONGITUDE].add(self.spin * error[TIME])
        return to_inertial(stated, self.ground_spin)


@displayed(
    {
        "status": "",
        "arrival": "km, rad, km/s, s",
        "miss_covariance": "km², s²",
        "shares": "",
        "near_tangency": "",
    }
)
class Analysis(eqx.Module):
    """The result of `analyze`: what injection errors do at the planet, in km, km/s, s and rad.

    An arrival is [R, longitude, latitude, V, longitude and latitude of the velocity, t] about the Sun in
    ecliptic axes, at the crossing of the arrival radius. A miss is [B·T, B·R, delay of closest approach].
    The columns of each matrix are the seven injection errors. What a failure leaves undefined is NaN.

    Attributes:
        chain: The nominal flight, stage by stage.
        arrival, planet: The nominal arrival, always with the exact stage 5, and the planet's state then.
        arrival_matrix, miss_matrix: The derivatives of the arrival and of the miss.
        arrival_covariance, miss_covariance: Their covariances. The first is singular, since R is fixed.
        miss_by_error: The miss that one sigma of each error causes alone.
        shares: Of the variance of B. They sum to 1, and a correlated one may be negative.
        tangency_sigmas: How many of its own sigmas the nearest apsis is from the arrival radius.
        near_tangency: Whether that is under 5. The arrival covariance then means little, so use the miss.
        status, ok: The nominal flight's `Status` code, and whether it is OK.
    """

    chain: Chain
    arrival: Float[Array, "7"]
    planet: State
    arrival_matrix: Float[Array, "7 7"]
    miss_matrix: Float[Array, "3 7"]
    arrival_covariance: Float[Array, "7 7"]
    miss_covariance: Float[Array, "3 3"]
    miss_by_error: Float[Array, "3 7"]
    shares: Float[Array, "7"]
    tangency_sigmas: Scalar
    near_tangency: Bool[Array, ""]
    status: Int[Array, ""]
    _launch: _Launch
    _factor: Float[Array, "7 7"]

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == Status.OK

    def errors(self, draws: ArrayLike) -> Float[Array, "... 7"]:
        """Injection errors with the analysed sigmas and correlations, from standard normal `draws`."""
        return as_rows(draws, 7, "draws") @ self._factor.T

    def fly(self, errors: ArrayLike) -> LaunchSamples:
        """Propagate dispersed injections without linearising.

        Args:
            errors: Errors of the injection, with the seven on the last axis.

        Returns:
            Each sample's `arrival`, `miss`, `status` and `ok`. One that never reaches the arrival radius
            still has a miss.
        """
        return _fly(self._launch, self.arrival, self.planet, self.status, as_rows(errors, 7, "errors"))


def analyze(
    transfer: Transfer,
    injection: ArrayLike,
    sigmas: ArrayLike,
    correlation: ArrayLike | None = None,
    *,
    spin: ArrayLike,
    relative: bool = False,
    first_order: bool = False,
) -> Analysis:
    """The dispersion at the planet that a launcher's errors cause.

    Args:
        transfer: The `Transfer`.
        injection: [radius, speed, flight-path angle, time, longitude, latitude, azimuth] in km, km/s, s and
            rad, in the Earth's equatorial axes; the longitude is a right ascension.
        sigmas, correlation: Of those seven; independent errors if `correlation` is left out.
        spin: The Earth's rate (rad/s) if a late launch is carried round with the site, or 0 if the
            injection point is fixed in space. A second's delay matters far more with it than without.
        relative: The speed, flight-path angle and azimuth, and their errors, are against the ground
            turning at `spin`.
        first_order: Take the matrices from the chain with the paper's first-order stage 5. Otherwise
            they come from a route in vectors, which equals the exact chain and also holds where the
            chain's elements are singular, as for a departure in the ecliptic.

    Returns:
        The `Analysis`. If the nominal flight fails, the status is NO_ESCAPE, IMPACT, RADIUS_NOT_REACHED,
        OUTSIDE_EPHEMERIS, ASYMPTOTE_AT_POLE or NOT_FINITE.

    Raises:
        ValueError: A sigma is negative or the correlation is invalid, unless it is traced.
    """
    injection = as_shape(injection, (7,), "injection")
    launch = _Launch(transfer, injection, as_shape(spin, (), "spin"), ground_spin(spin, relative))
    return _analyze(launch, *checked_errors(sigmas, correlation), first_order)


@program
def _analyze(launch: _Launch, sigmas: Array, correlation: Array, first_order: bool) -> Analysis:
    transfer = launch.transfer

    def flight(error: Injection) -> tuple[tuple, tuple]:
        injection = launch.inertial(error)
        departure = cartesian.depart(transfer, injection)
        end = cartesian.arrive(transfer, departure)
        apsides = cartesian.inverse_apsides(departure.state, transfer.mu_sun)
        values = (injection, cartesian.arrival_vector(transfer, end), apsides)
        return values, (*values, end.status)

    slopes, (injection, arrival, apsides, status) = jax.jacfwd(flight, has_aux=True)(jnp.zeros(7))
    dinjection, darrival, dapsides = slopes
    stages = chain(transfer, injection, spin=launch.spin, first_order=first_order)
    linearised = arrival
    if first_order:
        # The chain's time column already holds the turning of the site.
        darrival = stages.total @ dinjection.at[LONGITUDE, TIME].set(0.0)
        linearised, status = stages.arrival.value, then(status, stages.status)
    darrival = jnp.where(status == Status.OK, darrival, jnp.nan)
    to_miss, miss_status = miss_matrix(linearised, planet_state(transfer, linearised)[3:], transfer.pole)
    dmiss = to_miss @ darrival

    covariance = correlation * jnp.outer(sigmas, sigmas)
    variances = jnp.sum(dmiss[:2] * (dmiss[:2] @ covariance), axis=0)
    apsis_sigmas = safe_sqrt(jnp.sum(dapsides * (dapsides @ covariance), axis=1))
    tangency = jnp.min(jnp.abs(apsides - 1 / transfer.arrival_radius) / apsis_sigmas)
    return Analysis(
        chain=stages,
        arrival=arrival,
        planet=planet_state(transfer, arrival),
        arrival_matrix=darrival,
        miss_matrix=dmiss,
        arrival_covariance=darrival @ covariance @ darrival.T,
        miss_covariance=dmiss @ covariance @ dmiss.T,
        miss_by_error=dmiss * sigmas,
        shares=variances / jnp.where(variances.sum() == 0, 1.0, variances.sum()),
        tangency_sigmas=jnp.where(status == Status.OK, tangency, jnp.nan),
        near_tangency=(status == Status.OK) & (tangency < TANGENCY_SIGMAS),
        status=then(status, miss_status),
        _launch=launch,
        _factor=sigmas[:, None] * cholesky(correlation),
    )


@program
def _fly(launch: _Launch, nominal: Array, planet: State, status: Array, errors: Array) -> LaunchSamples:
    transfer = launch.transfer

    def one(error: Injection) -> tuple[Array, ...]:
        departure = cartesian.depart(transfer, launch.inertial(error))
        end = cartesian.arrive(transfer, departure)
        arrival = cartesian.arrival_vector(transfer, end)
        centre = jnp.nan_to_num(nominal[1::3])
        arrival = arrival.at[1::3].set(centre + wrap(arrival[1::3] - centre))
        miss, miss_status = closest_approach(
            transfer, departure, HeliocentricState(planet, nominal[6], status)
        )
        return arrival, miss, end.status, miss_status

    return LaunchSamples(*jnp.vectorize(one, signature="(n)->(n),(m),(),()")(errors))


def injected_states(analysis: Analysis, errors: Float[Array, "n 7"]) -> Float[Array, "n 6"]:
    """The inertial state at injection for each row of `errors`."""
    return jax.vmap(lambda error: state_of(analysis._launch.inertial(error)))(errors)
