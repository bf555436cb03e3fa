"""The data behind the plots, as in `details.json`."""

from collections.abc import Sequence

from gltgjax.results.record import Counts, Number, Numbers, Record


class ConvergenceHistory(Record):
    """The largest miss, in tolerances, and the total delta-v at each iteration of the targeter."""

    miss_tolerances: Numbers
    dv_total_km_s: Numbers


class PlottedArc(Record):
    """Positions along one arc of the nominal flight: the spacecraft's, and those of the other bodies.

    All are about the `center`, whose radius is `radius_km`. Results of 0.1.0 lack the others' `radii_km`.
    """

    center: str
    radius_km: Number
    radii_km: dict[str, Number] | None = None
    elapsed_s: Numbers
    position_km: Numbers
    bodies_km: dict[str, Numbers]
    thrust_n: Number | None = None


class RotatingPath(Record):
    """Positions from the `smaller` of two bodies, in axes that turn with the pair.

    The flight is in the `circular` restricted problem, or else in the ephemeris. For a known pair there are
    its mean separation, the radii of the larger and the smaller body, and its five libration points.
    `orbit_km` is a periodic orbit that the flight starts or ends on, as it is in the circular problem.
    """

    larger: str
    smaller: str
    circular: bool
    elapsed_s: Numbers
    position_km: Numbers
    separation_km: Number | None = None
    radii_km: Numbers | None = None
    points_km: Numbers | None = None
    orbit_km: Numbers | None = None


class TrackingPasses(Record):
    """Columns with a row for each pass: its stations, its first and last time (s), and its points."""

    stations: list[str]
    start: Numbers
    end: Numbers
    points: Counts


class KnowledgeHistory(Record):
    """The axes of the error ellipse, in the B-plane or else of the position, at many data cutoffs."""

    of_b_plane: bool
    cutoff_s: Numbers
    semi_major_km: Numbers
    semi_minor_km: Numbers
    passes: TrackingPasses


class SteeringHistory(Record):
    """Columns with a row for each cycle of guidance. Burns count from 1 in `maneuver`."""

    maneuver: Counts
    at_s: Numbers
    alpha_rad: Numbers
    beta_rad: Numbers
    mass_kg: Numbers
    miss_tolerances: Numbers


class Histogram(Record):
    """The samples' delta-v. The end bins also hold what lies beyond them."""

    edges_km_s: Numbers
    counts: Counts


class Histograms(Record):
    """Those of the total and of each burn."""

    total: Histogram
    maneuvers: list[Histogram]


class SampledEntries(Record):
    """The differences of the first samples from the plan's entry."""

    gamma_rad: Numbers
    time_s: Numbers
    speed_km_s: Numbers
    north_km: Numbers
    east_km: Numbers


class KeptNominal(Record):
    """The flight without errors: its distance at the end of each cycle, and its delta-v until then."""

    at_s: Numbers
    distance_km: Numbers
    dv_km_s: Numbers


class KeptHistory(Record):
    """The samples over some spans of time, which end `at_s`, and the burns that the first samples made.

    The distances are each flight's largest in the span. Those `lost` by its end, a share, rank highest.
    """

    at_s: Numbers
    mean_km: Numbers
    distance99_km: Numbers
    lost: Numbers
    burns_made: Numbers


class Details(Record):
    """Whichever data for plots a result has.

    Clouds are of the first samples, with NaN for those that failed: `b_plane_km` after each burn,
    `apsides_km` at each target, and `end_rtn_km` about the nominal end.
    """

    convergence: ConvergenceHistory | None = None
    trajectory: Sequence[PlottedArc] = ()
    rotating: RotatingPath | None = None
    navigation: KnowledgeHistory | None = None
    steering: SteeringHistory | None = None
    histograms: Histograms | None = None
    b_plane_km: Sequence[Numbers] = ()
    end_rtn_km: Numbers | None = None
    entries: SampledEntries | None = None
    apsides_km: Sequence[Numbers] = ()
    kept_nominal: KeptNominal | None = None
    kept_samples: KeptHistory | None = None
