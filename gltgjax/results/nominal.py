"""The flight without errors: its burns, what it achieves at its targets, and what is known along it."""

import math
from collections.abc import Sequence
from typing import Any

from gltgjax.results.record import Number, Numbers, Record

_STRONG_TIDE = 0.1  # the Sun's reaches this about 800,000 km from the Earth


class FlightPoint(Record):
    """A state about the body `center`. At a target it has that body's `mu_km3_s2`."""

    at_s: Number
    epoch_utc: str | None
    center: str
    position_km: Numbers
    velocity_km_s: Numbers
    mu_km3_s2: Number | None = None
    object_name: str | None = None


class ReferenceBurn(Record):
    """A published burn that the scenario compares with, and the length of the difference from it."""

    source: str
    dv_km_s: Numbers
    magnitude_km_s: Number
    difference_km_s: Number


class ThrustSegments(Record):
    """Columns with a row for each segment. `mass_kg` is at its start."""

    start_s: Numbers
    end_s: Numbers
    thrust_n: Numbers
    direction: Numbers
    mass_kg: Numbers


class ThrustArc(Record):
    """What a thruster does. Directions are in `frame` about `body`, or if that is None about the centre."""

    thrust_n: Number
    isp_s: Number
    ignition_s: Number
    cutoff_s: Number
    propellant_kg: Number
    frame: str
    body: str | None
    segments: ThrustSegments


class PlannedBurn(Record):
    """A burn of the plan. Without a solution its numbers are NaN, and it has no vector.

    With `thrust` it has no one vector either, and its magnitude is that of the rocket equation. `aim_km` is
    the B·T and B·R of a biased aim point.
    """

    name: str
    at_s: Number
    epoch_utc: str | None
    dv_km_s: Numbers | None
    magnitude_km_s: Number = math.nan
    cleanup: bool = False
    reference: ReferenceBurn | None = None
    dv_vnb_km_s: Numbers | None = None
    vnb_body: str | None = None
    aim_km: Numbers | None = None
    thrust: ThrustArc | None = None

    @classmethod
    def unsolved(cls, name: str, cleanup: bool = False) -> "PlannedBurn":
        return cls(name=name, at_s=math.nan, epoch_utc=None, dv_km_s=None, cleanup=cleanup)

    @classmethod
    def _upgraded(cls, stored: dict[str, Any]) -> dict[str, Any]:
        return {"epoch_utc": None} | stored  # up to 0.2.0 an unsolved burn had none


class GoalResult(Record):
    """One component of a goal as the scenario states it.

    A range has its `min`, its `max` or both, and NaN for `wanted`. Results up to 0.2.0 have no `label`.
    """

    name: str
    unit: str
    wanted: Number
    achieved: Number
    min: Number | None = None
    max: Number | None = None
    label: str | None = None


class ConstraintResult(GoalResult):
    """A constraint that the targeter meets in place of the goals `stands_for`."""

    miss: Number
    tolerance: Number
    stands_for: Sequence[str] = ()


class FlybyGeometry(Record):
    """The hyperbola at a target. Any B shorter than `impact_radius_km` hits the body."""

    b_dot_t_km: Number
    b_dot_r_km: Number
    v_inf_km_s: Number
    periapsis_radius_km: Number
    impact_radius_km: Number
    body_radius_km: Number


class TargetResult(Record):
    """What the plan achieves at a target. `after` counts the burns before it, and angles are in its `frame`.

    Once solved it has its `state`, and a `flyby` or an `orbit`. At the periapsis of an ellipse it has both,
    and the flyby has no B-plane. An entry from a hyperbola has both too.

    With an orbit, `tide_ratio` is the acceleration that other bodies give the flight relative to `body`,
    divided by that body's own pull. Results up to 0.2.0 do not have it.
    """

    name: str
    after: int
    body: str
    rows: list[ConstraintResult]
    goals: list[GoalResult]
    state: FlightPoint | None = None
    flyby: FlybyGeometry | None = None
    orbit: dict[str, Number] | None = None
    frame: str = "inertial"
    tide_ratio: Number | None = None

    @property
    def is_perturbed(self) -> bool:
        """Whether other bodies pull so hard that its orbit does not describe the flight, as at L2."""
        return (self.tide_ratio or 0) > _STRONG_TIDE

    @property
    def b_plane(self) -> FlybyGeometry | None:
        """Its flyby, unless that is the periapsis of an ellipse."""
        return self.flyby if self.flyby and (not self.orbit or self.flyby.v_inf_km_s > 0) else None


class EclipseTimes(Record):
    """A time is None if the flight does not cross that edge."""

    body: str
    kind: str
    penumbra_entry_s: float | None
    umbra_entry_s: float | None
    umbra_exit_s: float | None
    penumbra_exit_s: float | None


class GuidedBurn(Record):
    """A burn as guidance flew it."""

    ignition_s: Number
    cutoff_s: Number
    propellant_kg: Number
    dv_km_s: Number


class GuidanceResult(Record):
    """One flight in closed loop and one in open loop, with their misses in each of the target's `rows`."""

    status: str
    cycles: int
    final_mass_kg: Number
    maneuvers: list[GuidedBurn]
    miss: Numbers
    open_loop_status: str
    open_loop_miss: Numbers
    improvement: Number


class InjectionError(Record):
    """The `miss` in B·T, B·R and time from one `sigma` of an error, and its share of the variance of B."""

    name: str
    unit: str
    sigma: Number
    miss: Numbers
    shares: Number


class LaunchResult(Record):
    """The arrival of a launch scenario. It is `near_tangency` if it barely reaches the arrival radius."""

    arrival: dict[str, Number]
    errors: list[InjectionError]
    near_tangency: bool | None = None


class Shortfall(Record):
    """How much more would make a plan feasible. With several engines, `thrust_n` is of the strongest."""

    thrust_n: Number | None = None
    thrust_factor: Number | None = None
    propellant_kg: Number | None = None


class Optimality(Record):
    """How a plan of impulses was found, and what would lower its delta-v.

    `primer_peak` is the greatest length of the primer vector, at `primer_peak_s`. `slopes_km_s2` are the
    derivatives of the total by each burn's time. Both are None where the primer vector is not known.
    """

    found_by: str
    doubtful: bool
    linear_estimate_km_s: Number
    primer_peak: Number | None = None
    primer_peak_s: Number | None = None
    slopes_km_s2: Numbers | None = None


class PlaneKnowledge(Record):
    """The one-sigma error of an estimate, mapped to the B-plane."""

    semi_major_km: Number
    semi_minor_km: Number
    angle_rad: Number
    time_sigma_s: Number


class BurnKnowledge(Record):
    """What is known at a burn's cutoff. The `shares` are of the variance of B, or else of the position."""

    name: str
    cutoff_s: Number
    position_sigma_km: Number
    velocity_sigma_km_s: Number
    shares: dict[str, Number]
    b_plane: PlaneKnowledge | None = None


class NavigationResult(Record):
    """Orbit determination along the plan. `points` counts those of each name of tracking."""

    passes: int
    antenna_s: Number
    points: dict[str, int]
    maneuvers: list[BurnKnowledge]


class KeepingResult(Record):
    """The cycles of station-keeping, and what a flight without errors needs in them.

    `growth` is that of the worst small error in a cycle, if the rule has a linear loop. A flight has escaped
    once it is `escape_km` from the reference or the middle of its deadband.
    """

    cycles: int
    duration_s: Number
    escape_km: Number
    growth: Number | None = None
    dv_per_year_km_s: Number
    burns_made: int
    largest_distance_km: Number
    parts_per_year_km_s: dict[str, Number] | None = None


class Nominal(Record):
    """The flight without errors, as far as the scenario has each part.

    `target` is the last of the `targets` if the scenario states it, and `flyby` and `end` are that one's. A
    plan is `unsettled` if its delta-v was still falling, and `unfinished` if its search ran out of time.
    """

    dv_total_km_s: Number = 0.0
    maneuvers: list[PlannedBurn] = []
    start: FlightPoint | None = None
    iterations: int | None = None
    target: TargetResult | None = None
    targets: Sequence[TargetResult] = ()
    propellant_kg: Number | None = None
    end: FlightPoint | None = None
    lowest_km: Number | None = None
    flyby: FlybyGeometry | None = None
    eclipses: list[EclipseTimes] | None = None
    guidance: GuidanceResult | None = None
    launch: LaunchResult | None = None
    estimate_km_s: Number | None = None
    unsettled: bool | None = None
    gravity_loss_km_s: Number | None = None
    shortfall: Shortfall | None = None
    optimality: Optimality | None = None
    unfinished: bool | None = None
    navigation: NavigationResult | None = None
    station_keeping: KeepingResult | None = None

    def has_other_flyby(self, target: TargetResult) -> bool:
        """Whether `target` is one of several flybys of the same body, whose name cannot tell them apart."""
        return bool(target.b_plane) and any(
            other.b_plane and other.body == target.body and other is not target for other in self.targets
        )

    @classmethod
    def _upgraded(cls, stored: dict[str, Any]) -> dict[str, Any]:
        """Release 0.1.0 stored one `target`, with its flyby and its state apart."""
        if "targets" in stored or not isinstance(stored.get("target"), dict):
            return stored
        target = {"name": "target", "after": len(stored.get("maneuvers") or ()), "goals": []}
        target |= stored["target"] | {"flyby": stored.get("flyby"), "state": stored.get("end")}
        return stored | {"target": target, "targets": [target]}
