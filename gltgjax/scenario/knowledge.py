"""What a campaign's orbit determination knows at each burn, and as its data come in."""

from collections.abc import Sequence

import jax
import numpy as np

from gltgjax.core.drivers import host_or_jit
from gltgjax.dispersion import statistics
from gltgjax.dispersion.campaign import Campaign
from gltgjax.dispersion.delivery import b_plane
from gltgjax.dispersion.setup import Setup
from gltgjax.dispersion.table import goals_of_targets
from gltgjax.dispersion.tracked import cutoffs_of
from gltgjax.navigation.filtering import NEVER
from gltgjax.results.details import KnowledgeHistory, TrackingPasses
from gltgjax.results.nominal import BurnKnowledge, NavigationResult, PlaneKnowledge

_HISTORY = 1 - np.linspace(1, 0, 25)[:-1] ** 2  # the shares of the flight at which it is shown
_POSITION, _VELOCITY = np.eye(3, 6), np.eye(3, 6, 3)


def navigation_result(
    campaign: Campaign, names: Sequence[str], parameters: Sequence[str]
) -> tuple[NavigationResult, KnowledgeHistory]:
    """For the burns of these `names`, and a force whose uncertain numbers have the names `parameters`.

    Knowledge is mapped to the B-plane of the next target that has one, and else is that of the position.
    """
    determination, setup = campaign.orbit_determination, campaign.setup
    cutoffs, planes = cutoffs_of(setup.inputs, setup.plan), _planes(setup)
    burns, start = np.flatnonzero(cutoffs > NEVER).tolist(), float(campaign.problem.start)
    end = max((time for time, _ in planes.values()), default=float(setup.plan.end_time))
    history = np.unique(np.append(start + (end - start) * _HISTORY, cutoffs[burns].clip(max=end)))

    def next_plane(cutoff: float) -> tuple[float, np.ndarray]:
        return next((plane for plane in planes.values() if plane[0] >= cutoff), (cutoff, _POSITION))

    asked = [(cutoff, *next_plane(cutoff)) for cutoff in history]
    for burn in burns:
        cutoff, number = cutoffs[burn], campaign.problem.target_of(burn)
        asked += [
            (cutoff, cutoff, _POSITION),
            (cutoff, cutoff, _VELOCITY),
            (cutoff, *planes.get(number, (cutoff, _POSITION))),
        ]
    known = jax.device_get(determination.knowledge(*map(np.array, zip(*asked, strict=True))))
    covariances = np.einsum("cicj->cij", known.joint)

    def at_burn(place: int, burn: int) -> BurnKnowledge:
        position, velocity, mapped = covariances[place : place + 3]
        has_plane, variances = campaign.problem.target_of(burn) in planes, dict[str, float]()
        for cause, parts in known.contributions.items():
            name = parameters[int(cause.split()[1])] if cause in _numbered(parameters) else cause
            variances[name] = (
                variances.get(name, 0.0) + np.diag(parts[place + 2])[: 2 if has_plane else 3].sum()
            )
        shares = {name: own / sum(variances.values()) for name, own in variances.items() if own > 0}
        return BurnKnowledge(
            name=names[burn],
            cutoff_s=cutoffs[burn],
            position_sigma_km=np.sqrt(np.trace(position)),
            velocity_sigma_km_s=np.sqrt(np.trace(velocity)),
            shares=shares,
            b_plane=_plane(mapped) if has_plane else None,
        )

    shown = covariances[: len(history), : 2 if planes else 3, : 2 if planes else 3]
    axes = np.sqrt(np.linalg.eigvalsh(shown).clip(0))
    result = NavigationResult(
        passes=len(determination.passes.start),
        antenna_s=float(determination.geometry.antenna_time),
        points=_points(campaign),
        maneuvers=[at_burn(len(history) + 3 * k, burn) for k, burn in enumerate(burns)],
    )
    passes = TrackingPasses(**determination.passes._asdict())
    return result, KnowledgeHistory(
        of_b_plane=bool(planes),
        cutoff_s=history,
        semi_major_km=axes[:, -1],
        semi_minor_km=axes[:, 0],
        passes=passes,
    )


def _numbered(parameters: Sequence[str]) -> list[str]:
    return [f"parameter {number}" for number in range(len(parameters))]


def _plane(covariance: np.ndarray) -> PlaneKnowledge:
    major, minor, angle = map(float, host_or_jit(statistics.ellipse)(covariance[:2, :2]))
    return PlaneKnowledge(
        semi_major_km=major, semi_minor_km=minor, angle_rad=angle, time_sigma_s=np.sqrt(covariance[2, 2])
    )


@host_or_jit
def _planes(setup: Setup) -> dict[int, tuple[float, np.ndarray]]:
    """For each target that has a B-plane, its time and the partials of that plane by the state then."""
    goals, plan, found = goals_of_targets(setup.table().nodes), setup.plan, {}
    for number, place in enumerate(setup.inputs.timeline.targets):
        if place.has_b_plane:
            time, x = plan.target_times[number], plan.target_states[number, :, None]
            found[number] = (
                float(time),
                np.asarray(b_plane(goals[number], time[None], x, True).jacobian)[..., 0],
            )
    return found


def _points(campaign: Campaign) -> dict[str, int]:
    """How many there are of each name of tracking."""
    assert campaign.errors.navigation is not None
    counts, found = campaign.orbit_determination.geometry.counts, dict[str, int]()
    for tracking, count in zip(campaign.errors.navigation.tracking, counts, strict=True):
        found[tracking.name] = found.get(tracking.name, 0) + int(count)
    return found
