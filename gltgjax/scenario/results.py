"""The typed results of an analysis.

Their fields are the keys of `summary.json`, which `report.summary` makes from them. An optional field
that is None is left out of it, and NaN becomes null. Times are seconds after the start.
"""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from gltgjax.core.status import Status


class State(NamedTuple):
    at_s: float
    epoch_utc: str | None
    center: str
    position_km: np.ndarray
    velocity_km_s: np.ndarray
    mu_km3_s2: float | None = None
    object_name: str | None = None


class ReferenceBurn(NamedTuple):
    source: str
    dv_km_s: list[float]
    magnitude_km_s: float
    difference_km_s: float


class ThrustSegments(NamedTuple):
    """Columns with a row for each segment. `mass_kg` is at its start."""

    start_s: np.ndarray
    end_s: np.ndarray
    thrust_n: np.ndarray
    direction: np.ndarray
    mass_kg: np.ndarray


class ThrustArc(NamedTuple):
    """Its directions are in `frame`, about `body`; or if that is None, about the centre of the time."""

    thrust_n: float
    isp_s: float
    ignition_s: float
    cutoff_s: float
    propellant_kg: float
    frame: str
    body: str | None
    segments: ThrustSegments


class Burn(NamedTuple):
    """With `thrust` it has no one vector, and its magnitude is that of the rocket equation."""

    name: str
    at_s: float
    epoch_utc: str | None
    dv_km_s: np.ndarray | None
    magnitude_km_s: float
    cleanup: bool
    reference: ReferenceBurn | None = None
    dv_vnb_km_s: np.ndarray | None = None
    vnb_body: str | None = None
    aim_km: np.ndarray | None = None
    thrust: ThrustArc | None = None


class UnsolvedBurn(NamedTuple):
    name: str
    at_s: float = math.nan
    dv_km_s: float = math.nan


class Constraint(NamedTuple):
    """A row that the targeter meets in place of the goals `stands_for`."""

    name: str
    unit: str
    wanted: float
    achieved: float
    miss: float
    tolerance: float
    stands_for: tuple[str, ...] = ()


class Goal(NamedTuple):
    """One component of a goal as the scenario states it. For samples, `achieved` is an array.

    A range has its `min`, its `max` or both, and nothing `wanted`.
    """

    name: str
    unit: str
    wanted: float
    achieved: Any
    min: float | None = None
    max: float | None = None


class Flyby(NamedTuple):
    b_dot_t_km: float
    b_dot_r_km: float
    v_inf_km_s: float
    periapsis_radius_km: float
    impact_radius_km: float
    body_radius_km: float


class TargetResult(NamedTuple):
    """`after` counts the burns before it. Once solved it has its `state`, and a `flyby` or an `orbit`.

    At the periapsis of an ellipse it has both, and the flyby has no B-plane. Angles are in its `frame`.
    """

    name: str
    after: int
    body: str
    rows: list[Constraint]
    goals: list[Goal]
    state: State | None = None
    flyby: Flyby | None = None
    orbit: dict[str, float] | None = None
    frame: str = "inertial"


class Eclipse(NamedTuple):
    body: str
    kind: str
    penumbra_entry_s: float | None
    umbra_entry_s: float | None
    umbra_exit_s: float | None
    penumbra_exit_s: float | None


class FiniteBurn(NamedTuple):
    ignition_s: float
    cutoff_s: float
    propellant_kg: float
    dv_km_s: float


class GuidanceResult(NamedTuple):
    status: Status
    cycles: int
    final_mass_kg: float
    maneuvers: list[FiniteBurn]
    miss: np.ndarray
    open_loop_status: Status
    open_loop_miss: np.ndarray
    improvement: float


class InjectionError(NamedTuple):
    name: str
    unit: str
    sigma: float
    miss: np.ndarray
    shares: float


class LaunchResult(NamedTuple):
    arrival: dict[str, float]
    errors: list[InjectionError]
    near_tangency: bool


class Ellipse(NamedTuple):
    """A Gaussian in the B-plane. `shares` splits its variance by source of error.

    One from a Monte Carlo is fitted to the `samples` that reached the plane, even if they hit the body.
    """

    b_dot_t_km: float
    b_dot_r_km: float
    semi_major_km: float
    semi_minor_km: float
    angle_rad: float
    time_sigma_s: float
    periapsis_time_s: float | None = None
    impact_probability: float | None = None
    delay_s: float | None = None
    shares: dict[str, float] | None = None
    samples: int | None = None


class DeltaV(NamedTuple):
    dv_mean_km_s: float
    dv_sigma_km_s: float
    dv99_km_s: float
    dv99_interval_km_s: list[float] | None = None


class BurnDispersion(NamedTuple):
    """`dv_rms_km_s` is of the difference from the planned vector.

    `made` counts the samples that burn, among those that did not fail.
    """

    dv: DeltaV
    dv_rms_km_s: float
    b_plane: Ellipse | None = None
    shares: dict[str, float] | None = None
    made: int | None = None


class StateDispersion(NamedTuple):
    covariance: np.ndarray
    position_sigma_rtn_km: np.ndarray
    velocity_sigma_rtn_km_s: np.ndarray
    mean: np.ndarray | None = None


class TargetDispersion(NamedTuple):
    """The B-plane at a flyby, or else the mean and sigma of each figure of the orbit; and of each goal."""

    name: str
    b_plane: Ellipse | None = None
    orbit: dict[str, dict[str, float]] | None = None
    goals: dict[str, dict[str, float]] | None = None


class Budget(NamedTuple):
    """For linear covariance, `applies` says whether first order holds for the delta-v."""

    dv: DeltaV
    maneuvers: list[BurnDispersion]
    uncorrected_b_plane: Ellipse | None = None
    propellant99_kg: float | None = None
    goals: dict[str, dict[str, float]] | None = None
    applies: bool | None = None
    targets: list[TargetDispersion] | None = None
    end: StateDispersion | None = None


class CoastDispersion(NamedTuple):
    end: StateDispersion


class LaunchDispersion(NamedTuple):
    b_plane: Ellipse
    miss_sigma: np.ndarray
    arrival_sigma: dict[str, float]


Dispersion = Budget | CoastDispersion | LaunchDispersion


class Shortfall(NamedTuple):
    """How much more would make a plan feasible. With several engines, `thrust_n` is of the strongest."""

    thrust_n: float | None = None
    thrust_factor: float | None = None
    propellant_kg: float | None = None


class Nominal(NamedTuple):
    """The nominal flight and its linear covariance, as far as the scenario has each part."""

    dv_total_km_s: float = 0.0
    maneuvers: Sequence[Burn | UnsolvedBurn] = ()
    start: State | None = None
    iterations: int | None = None
    target: TargetResult | None = None
    targets: list[TargetResult] | None = None
    propellant_kg: float | None = None
    end: State | None = None
    lowest_km: float | None = None
    flyby: Flyby | None = None
    eclipses: list[Eclipse] | None = None
    guidance: GuidanceResult | None = None
    launch: LaunchResult | None = None
    linear: Dispersion | None = None
    estimate_km_s: float | None = None
    unsettled: bool = False
    gravity_loss_km_s: float | None = None
    shortfall: Shortfall | None = None


class Failure(NamedTuple):
    """Why there is no solution. `impact_radius_km` is given if the aim point lies within it.

    `number` is that of the target at fault, from 0, or of the burn whose event never comes or whose aim
    point is an impact. `limits` are those that the nearest design of an optimisation breaks.
    """

    step: Literal[
        "targeting",
        "aim",
        "thrust",
        "propellant",
        "event",
        "flyby",
        "arrival",
        "guidance",
        "propagation",
        "launch",
        "optimization",
    ]
    status: Status
    at_s: float = math.nan
    lowest_km: float = math.nan
    impact_radius_km: float | None = None
    number: int = -1
    limits: Sequence[str] = ()


class Populations(NamedTuple):
    """Which samples each kind of statistic is of.

    "ok" are those that did not fail, "all" ranks the failures highest, and "reached" are those that came to
    the B-plane in question. `moments` are the means, sigmas, covariances and rms of all but B-planes.
    """

    moments: str = "ok"
    made: str = "ok"
    percentiles: str = "all"
    b_planes: str = "reached"


class MonteCarlo(NamedTuple):
    samples: int
    failed: int
    failures: dict[str, int]
    dv: DeltaV
    seed: int | None
    dispersion: Dispersion
    adaptive: int = 0
    populations: Populations = Populations()


class ReplayedBurn(NamedTuple):
    name: str
    at_s: float
    state: np.ndarray
    estimate: np.ndarray
    commanded_km_s: np.ndarray
    dv_km_s: np.ndarray


class Replay(NamedTuple):
    sample: int
    seed: int
    columns: dict[str, Any]
    maneuvers: list[ReplayedBurn] | None = None


class DesignVariable(NamedTuple):
    name: str
    unit: str
    before: float
    after: float
    bounds: tuple[float, float]


class Performance(NamedTuple):
    dv99_km_s: float
    failed: int
    semi_major_km: float | None = None
    impact_probability: float | None = None


class Optimization(NamedTuple):
    samples: int
    judging_samples: int
    free: list[DesignVariable]
    limits: dict[str, float]
    before: Performance
    after: Performance
    saving: float
    dv99_history_km_s: np.ndarray
    began_within_limits: bool
    ending: str = "converged"
    unmet: Sequence[str] = ()
    file: str | None = None
