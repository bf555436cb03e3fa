"""What errors make of a flight, by linear covariance or by Monte Carlo."""

from collections.abc import Sequence

from gltgjax.results.record import Number, Numbers, Record


class MeanAndSigma(Record):
    """The statistics of one figure. A sampled one counts the `samples` that have that figure."""

    mean: Number
    sigma: Number
    samples: int | None = None


class DeliveryEllipse(Record):
    """A Gaussian in the B-plane, by its one-sigma axes. `shares` splits its variance by source of error.

    One from a Monte Carlo is fitted to the `samples` that reached the plane, even if they hit the body.
    """

    b_dot_t_km: Number
    b_dot_r_km: Number
    semi_major_km: Number
    semi_minor_km: Number
    angle_rad: Number
    time_sigma_s: Number
    periapsis_time_s: Number | None = None
    impact_probability: Number | None = None
    delay_s: Number | None = None
    shares: dict[str, Number] | None = None
    samples: int | None = None


class DeltaV(Record):
    """The statistics of a delta-v; None where there are no burns. A sampled one has a 95 % interval."""

    dv_mean_km_s: Number | None = None
    dv_sigma_km_s: Number | None = None
    dv99_km_s: Number | None = None
    dv99_interval_km_s: Numbers | None = None


class BurnDispersion(DeltaV):
    """The delta-v of one burn, and the B-plane that it leads to.

    `dv_rms_km_s` is of the difference from the planned vector. `made` counts the samples that burn, among
    those that did not fail.
    """

    dv_rms_km_s: Number
    b_plane: DeliveryEllipse | None = None
    shares: dict[str, Number] | None = None
    made: int | None = None


class StateDispersion(Record):
    """The inertial covariance of a state, and its sigmas in the RTN axes of the nominal one."""

    covariance: Numbers
    position_sigma_rtn_km: Numbers
    velocity_sigma_rtn_km_s: Numbers
    mean: Numbers | None = None


class TargetDispersion(Record):
    """The B-plane, if there is one; and the statistics of each figure of any orbit, and of each goal."""

    name: str
    b_plane: DeliveryEllipse | None = None
    orbit: dict[str, MeanAndSigma] | None = None
    goals: dict[str, MeanAndSigma] | None = None


class Footprint(Record):
    """A one-sigma ellipse at the entry's altitude. Its major axis's azimuth is from north towards east."""

    semi_major_km: Number
    semi_minor_km: Number
    azimuth_rad: Number


class EntryErrors(Record):
    """Differences from the plan's entry. The flight-path angle and the speed are inertial."""

    gamma_rad: Number
    time_s: Number
    speed_km_s: Number
    north_km: Number
    east_km: Number


class EntryDispersion(Record):
    """The statistics of the differences from the plan's entry."""

    mean: EntryErrors
    sigma: EntryErrors
    footprint: Footprint


class PropellantUse(Record):
    """What the flights burnt. `interval_kg` is that of propellant 99, and `share_dry` ran out of it."""

    mean_kg: Number
    sigma_kg: Number
    share_dry: Number
    interval_kg: Numbers | None = None


class OpenLoopDispersion(DeltaV):
    """The same samples without guidance. `goals` has the statistics of each goal, for each target."""

    failed: int
    propellant99_kg: Number
    goals: list[dict[str, MeanAndSigma]]


class KeepingDispersion(Record):
    """The samples of station-keeping. Delta-v is for 365.25 days, in all and for each kind of burn.

    The largest distance is a flight's own, at the ends of its cycles, and the lateness that of its last.
    """

    per_year: DeltaV
    parts_per_year: dict[str, DeltaV] | None = None
    burns_made: MeanAndSigma
    largest_distance_km: MeanAndSigma
    largest_distance99_km: Number
    lateness_s: MeanAndSigma
    share_escaped: Number


class FlightDispersion(DeltaV):
    """The total delta-v, and whichever other statistics the kind of scenario has.

    A mission has its `maneuvers`, and a flight without goals its `end`. A launch has its `b_plane`,
    `miss_sigma` and `arrival_sigma`. For linear covariance, `applies` is false if first order does not hold
    for the delta-v.
    """

    maneuvers: Sequence[BurnDispersion] = ()
    uncorrected_b_plane: DeliveryEllipse | None = None
    propellant99_kg: Number | None = None
    goals: dict[str, MeanAndSigma] | None = None
    applies: bool | None = None
    targets: Sequence[TargetDispersion] = ()
    end: StateDispersion | None = None
    entry: EntryDispersion | None = None
    propellant: PropellantUse | None = None
    open_loop: OpenLoopDispersion | None = None
    b_plane: DeliveryEllipse | None = None
    miss_sigma: Numbers | None = None
    arrival_sigma: dict[str, Number] | None = None
    station_keeping: KeepingDispersion | None = None


class Populations(Record):
    """Which samples each kind of statistic is of.

    "ok" are those that did not fail, "all" ranks the failures highest, and "reached" are those that came to
    the B-plane in question. `moments` are the means, sigmas, covariances and rms of all but B-planes.
    """

    moments: str = "ok"
    made: str = "ok"
    percentiles: str = "all"
    b_planes: str = "reached"


class SampleCounts(Record):
    """How many `samples` flew, how many `failed` and by which status, and how many took `adaptive` steps."""

    samples: int
    failed: int
    failures: dict[str, int]
    seed: int | None
    adaptive: int | None = None


class MonteCarlo(FlightDispersion, SampleCounts):
    """The statistics of the samples. Results up to 0.2.0 do not state their `populations`."""

    populations: Populations | None = None

    @property
    def sound(self) -> int:
        """How many samples did not fail."""
        return self.samples - self.failed
