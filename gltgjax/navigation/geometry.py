"""All that a filter needs of a plan. It is found once, and has no derivative."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from gltgjax.core.autodiff import Frozen
from gltgjax.core.backend import is_traced
from gltgjax.core.checks import known
from gltgjax.core.messages import within
from gltgjax.environment.bodies import BODIES, Body, built_in
from gltgjax.environment.ephemeris import ephemerides_in
from gltgjax.forces.base import Force
from gltgjax.forces.gravity import central_field
from gltgjax.forces.legs import Legs
from gltgjax.navigation.observations import Observations, Scenery, observations_of
from gltgjax.navigation.passes import Passes, PassPoints, antenna_time, merged
from gltgjax.navigation.path import Path, TrackedFlight
from gltgjax.navigation.settings import Navigation, RandomAcceleration
from gltgjax.navigation.unknowns import Unknowns
from gltgjax.navigation.variations import Variations
from gltgjax.navigation.view import Sky

_ROUNDING = 1e-3  # s
_SAME_MU = 1e-3


class TrackingGeometry(Frozen):
    """The `variations` along a flight and its `observations`, both by these `unknowns`.

    Attributes:
        stations, spans: The names of its passes, and their other columns.
        counts, antenna_time: The number of points of each kind of tracking, and the seconds that they take.
        constants: The numbers that its measurements hold.
        form: What the settings that it was made for have in common with any others that it suits.
    """

    variations: Variations
    observations: Observations
    spans: Any
    counts: Any
    antenna_time: Any
    constants: Any
    stations: tuple[str, ...] = eqx.field(static=True)
    unknowns: Unknowns = eqx.field(static=True)
    form: Any = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        flight: TrackedFlight,
        navigation: Navigation | None,
        acceleration: RandomAcceleration | None,
        targets: tuple[str, ...] = (),
    ) -> "TrackingGeometry":
        """The geometry of a `flight`, which must not be traced. The `targets` may hide the spacecraft."""
        path, body = flight.path(), navigation.body if navigation else None
        centers = _centers(flight.force, navigation.center if navigation else None)
        unknowns = Unknowns.of(
            navigation, acceleration, flight.parameters, bool(body and body.name != centers[0])
        )
        if body and unknowns.displaced and not ephemerides_in(flight.force):
            raise ValueError(f"{body.name} has an uncertain position, but no force holds an Ephemeris")
        correlation = (
            np.inf if acceleration is None or acceleration.correlation is None else acceleration.correlation
        )
        variations = Variations.of(flight, path, float(correlation), body)
        observations, passes = Observations.none(unknowns, variations.edges[0]), Passes((), *np.zeros((3, 0)))
        spans = list[PassPoints]()
        if navigation:
            scenery = _scenery(flight, path, navigation, centers, targets)
            start_and_end = flight.steps.starts[0], flight.end
            observations, spans = observations_of(scenery, start_and_end, navigation, unknowns)
            passes, numbers = merged(spans)
            observations = observations._replace(passes=numbers[observations.passes])
        counts = np.bincount(
            np.array([span.kind for span in spans], int), [span.points for span in spans]
        ).astype(int)
        columns = passes[1:], counts, np.asarray(antenna_time(spans)), _constants(navigation)
        form = form_of(navigation, acceleration)
        return jax.device_put(cls(variations, observations, *columns, passes.stations, unknowns, form))

    @property
    def passes(self) -> Passes:
        return Passes(self.stations, *map(np.asarray, self.spans))

    def check(self, navigation: Navigation | None, acceleration: RandomAcceleration | None) -> None:
        """`ValueError` unless only sigmas, cutoffs and weights differ from the settings it was made for."""
        constants = self.constants, _constants(navigation)
        is_changed = not is_traced(constants) and not all(map(np.array_equal, *constants))
        if is_changed or form_of(navigation, acceleration) != self.form:
            raise ValueError(
                "only the sigmas, the cutoffs and the weights can change; for another schedule, other "
                "measurements, other bodies, or other things to estimate, build it anew"
            )
        if (
            navigation
            and navigation.weights is not None
            and navigation.weights.shape != (len(self.stations),)
        ):
            raise ValueError(
                f"weights must have one number for each of the {len(self.stations)} passes, not the shape "
                f"{navigation.weights.shape}"
            )

    def check_within(self, times: Any, name: str) -> None:
        """`ValueError` if any of some `times` is known to be outside the flight."""
        numbers, edges = known(times), known(self.variations.edges)
        if numbers is not None and edges is not None:
            if not np.all(numbers >= edges[0]):
                raise ValueError(f"{name} is at {np.min(numbers):g} s, before the start at {edges[0]:g} s")
            if np.any(numbers > edges[-1] + _ROUNDING):
                raise ValueError(f"{name} is at {np.max(numbers):g} s, after the end at {edges[-1]:g} s")


def form_of(navigation: Navigation | None, acceleration: RandomAcceleration | None) -> Any:
    """The settings that a geometry is made from, which must be the same for any others that it serves."""
    of_data = navigation and (
        jax.tree.structure(navigation.tracking),
        navigation.body,
        navigation.estimated,
        (navigation.center, navigation.bodies, navigation.path),
        tuple(cutoff is None for cutoff in navigation.cutoffs) if None in navigation.cutoffs else (),
    )
    return of_data, acceleration is not None and acceleration.correlation is not None, acceleration is None


def _constants(navigation: Navigation | None) -> list[Any]:
    """The numbers in the fields of the measurements."""
    measurements = [tracking.measurement for tracking in navigation.tracking] if navigation else []
    return list(filter(eqx.is_array_like, jax.tree.leaves(measurements)))


def _centers(force: Force, stated: str | None) -> list[Any]:
    """The name of each leg's centre; None if nothing tells it."""
    if not (ephemerides := ephemerides_in(force)):
        if stated:
            return [built_in(stated) or stated]
        field = central_field(force)
        alike = (name for name, body in BODIES.items() if field and abs(field.mu / body.mu - 1) < _SAME_MU)
        return [next(alike, None)]
    rows = force.centers if isinstance(force, Legs) else [ephemerides[0].center]
    return [ephemerides[0].bodies[int(row)] for row in rows]


def _scenery(
    flight: TrackedFlight, path: Path, navigation: Navigation, centers: list[Any], targets: tuple[str, ...]
) -> Scenery:
    measurements, body = [tracking.measurement for tracking in navigation.tracking], navigation.body
    if not any(measurement.needs_sky for measurement in measurements):
        marked = [body is not None and name == body.name for name in centers]
        return Scenery(path, None, np.arange(len(centers)), np.array(marked, float))
    if None in centers:
        raise ValueError("the force does not tell which body it is about; give the Navigation its `center`")
    stated = [*navigation.bodies, *([body] if body else [])]
    stated_bodies: dict[Any, Any] = {given.name: given for given in stated if isinstance(given, Body)}
    names = [
        "Moon",
        *centers,
        *targets,
        *(name for measurement in measurements for name in measurement.bodies),
        *stated,
    ]
    files = list(navigation.path) if isinstance(navigation.path, tuple) else navigation.path
    epoch = float(flight.epoch)
    with within("navigation, whose ephemeris must reach two days beyond each end of the flight"):
        sky = Sky.load(
            [stated_bodies.get(name, name) for name in names], epoch, epoch + flight.end, path=files
        )
    marked = [body is not None and name == body.name for name in sky.ephemeris.bodies]
    return Scenery(
        path, sky, np.array([sky.ephemeris.index(name) for name in centers]), np.array(marked, float)
    )
