"""What a user states about navigation: the data, what is uncertain, and the random accelerations."""

from collections.abc import Collection, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gltgjax.core.arrays import as_float, replaced
from gltgjax.core.checks import known, not_negative, positive
from gltgjax.core.covariance import check_sigmas, factor
from gltgjax.core.text import FilePath
from gltgjax.core.vectors import Scalar, Vector
from gltgjax.environment import bodies as catalogue
from gltgjax.environment.bodies import Body
from gltgjax.navigation.stations import Station
from gltgjax.navigation.tracking import Tracking

MOST_TRACKING = 32
_ESTIMABLE = ("parameters", "range_bias", "station_position", "body_position")


class RandomAcceleration(eqx.Module):
    """Forces that no model has, on each inertial axis. They move the truth; a filter knows their size.

    Args:
        sigma: That of a Gauss-Markov acceleration (km/s²), which a filter estimates. One number, or three.
        correlation: Its time of correlation (s).
        white: The sigma of the velocity that a white acceleration adds in one second (km/s), which is the
            root of its spectral density. One number, or three.

    Raises:
        ValueError: A sigma is negative, or only one of `sigma` and `correlation` is given.
    """

    sigma: Vector | None
    correlation: Scalar | None
    white: Vector | None

    def __init__(
        self,
        sigma: ArrayLike | None = None,
        correlation: ArrayLike | None = None,
        *,
        white: ArrayLike | None = None,
    ) -> None:
        if (sigma is None) != (correlation is None) or (sigma is None and white is None):
            raise ValueError(
                "a random acceleration needs a sigma with its time of correlation, or a white part"
            )
        self.sigma = None if sigma is None else _on_each_axis(sigma, "sigma")
        self.correlation = None if correlation is None else positive(correlation, "correlation")
        self.white = None if white is None else _on_each_axis(white, "white")


class Navigation(eqx.Module):
    """Orbit determination from a tracking schedule, for `Errors` in place of their `knowledge`.

    The filter starts from the nominal state, with the dispersion of the start as its covariance. What is
    uncertain and not estimated is considered: the filter takes it as exact, and its error is counted.

    Args:
        tracking: A `navigation.Tracking`, or a list of them.
        cutoff: The seconds before a burn, or before its window, at which its data end. One number, or a list
            with one for each burn; None there is a burn that is not navigated.
        range_bias, station_position: The sigma of each station's bias, and of each of its coordinates (km).
        body, body_position: A body whose ephemeris is off by a constant vector, and the sigma of that on each
            axis (km). Errors are then measured from where that body really is.
        estimate: Which of "range_bias", "station_position", "body_position" and the force's "parameters" are
            estimated. For only some of the last, give their numbers, from 0.
        initial: Six sigmas or a covariance, for a first estimate whose error is independent of the start's.
        center: The centre of the flight, if its force has no ephemeris. Unless given it is the built-in
            body that has the force's μ.
        bodies: Others that may hide the spacecraft, besides the Moon and the centres and targets; or that
            are not built in, each as a `Body`.
        path: The SPK files that place them, as in `Ephemeris.load`.

    Raises:
        TypeError: `tracking` is of another kind.
        ValueError: A sigma or a cutoff is negative, or what is to be estimated has no sigma.
    """

    tracking: tuple[Tracking, ...]
    cutoffs: tuple[Scalar | None, ...]
    range_bias: Scalar
    station_position: Scalar
    body_position: Vector | None
    initial: Float[Array, "6 6"] | None
    weights: Float[Array, " passes"] | None
    body: Body | None = eqx.field(static=True)
    estimated: frozenset[str | int] = eqx.field(static=True)
    center: str | None = eqx.field(static=True)
    bodies: tuple[str | Body, ...] = eqx.field(static=True)
    path: Any = eqx.field(static=True)

    def __init__(
        self,
        tracking: Tracking | Sequence[Tracking],
        *,
        cutoff: ArrayLike | Sequence[ArrayLike | None] = 0.0,
        range_bias: ArrayLike = 0.0,
        station_position: ArrayLike = 0.0,
        body: str | Body | None = None,
        body_position: ArrayLike | None = None,
        estimate: Collection[str | int] = (),
        initial: ArrayLike | None = None,
        center: str | None = None,
        bodies: Sequence[str | Body] = (),
        path: FilePath | Sequence[FilePath] | None = None,
    ) -> None:
        self.tracking = tuple(tracking) if isinstance(tracking, Sequence) else (tracking,)
        if not all(isinstance(item, Tracking) for item in self.tracking):
            raise TypeError("tracking must be a gj.navigation.Tracking, or a list of them")
        if not 0 < len(self.tracking) <= MOST_TRACKING:
            raise ValueError(
                f"tracking must have from 1 to {MOST_TRACKING} entries, not {len(self.tracking)}"
            )
        cutoffs: Any = cutoff if isinstance(cutoff, Sequence) or np.ndim(cutoff) else [cutoff]
        self.cutoffs = tuple(None if when is None else not_negative(when, "cutoff") for when in cutoffs)
        self.range_bias = not_negative(range_bias, "range_bias")
        self.station_position = not_negative(station_position, "station_position")
        if (body is None) != (body_position is None):
            raise ValueError("give both body and body_position, or neither")
        self.body = catalogue.body(body) if isinstance(body, str) else body
        self.body_position = None if body_position is None else _on_each_axis(body_position, "body_position")
        self.estimated = frozenset([estimate] if isinstance(estimate, str) else estimate)
        self.initial = None if initial is None else factor(initial, "initial")
        self.center, self.bodies, self.weights = center, tuple(bodies), None
        self.path = tuple(path) if isinstance(path, list) else path
        self._check_estimated()
        if len({(station.name, station.position) for station in self._every_station()}) > len(self.stations):
            raise ValueError("two stations in different places have the same name")

    @property
    def stations(self) -> tuple[str, ...]:
        """The names of the stations, each once."""
        return tuple(dict.fromkeys(station.name for station in self._every_station()))

    def weighted(self, weights: ArrayLike) -> "Navigation":
        """The same with a weight on each pass, which can be differentiated by.

        Args:
            weights: One for each of an `OrbitDetermination`'s `passes`. It multiplies the information in
                that pass, so 0 leaves it out, and 0.5 is as if half of its points were taken.

        Returns:
            The new `Navigation`.
        """
        if known(weights) is not None:
            check_sigmas(weights, "weights")
        return replaced(self, weights=as_float(weights))

    def _every_station(self) -> list[Station]:
        return [station for tracking in self.tracking for link in tracking.links for station in link]

    def _check_estimated(self) -> None:
        for name in (name for name in self.estimated if not isinstance(name, int) and name != "parameters"):
            if name not in _ESTIMABLE:
                raise ValueError(f"estimate may hold {', '.join(_ESTIMABLE)} and numbers; not {name!r}")
            sigma = getattr(self, name)
            if sigma is None or ((number := known(sigma)) is not None and not number.any()):
                raise ValueError(f"{name} is to be estimated, so its sigma must be above zero")


def _on_each_axis(sigmas: Any, name: str) -> Vector:
    if np.shape(sigmas) not in ((), (3,)):
        raise ValueError(f"{name} must be one number or three, not of shape {np.shape(sigmas)}")
    if known(sigmas) is None:
        return jnp.broadcast_to(as_float(sigmas), (3,))
    return as_float(np.broadcast_to(check_sigmas(sigmas, name), (3,)))
