"""The delta-v budget of a targeted scenario: its rows of samples, and its statistics both ways."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from gltgjax.core.programs import program
from gltgjax.scenario.goals import goals_of
from gltgjax.scenario.study import STATE_KEYS, first_columns, named
from gltgjax.scenario.tally import Columns, Tally
from gltgjax.targeting.target import Target
from gltgjax.uncertainty import statistics
from gltgjax.uncertainty.draws import normals
from gltgjax.uncertainty.linear import Linear
from gltgjax.uncertainty.samples import Samples

_GAUSSIAN_DRAWS = 20_000


def plane_keys(burn: int) -> list[str]:
    return [f"after{burn}_{key}" for key in ("b_dot_t_km", "b_dot_r_km", "periapsis_time_s")]


def burn_keys(burn: int) -> list[str]:
    return [f"dv{burn}_{axis}_km_s" for axis in "xyz"]


def columns_of(samples: Samples, target: Target) -> Columns:
    """One row for each sample, as stored."""
    columns = first_columns(np.asarray(samples.status), np.asarray(samples.x0))
    columns["dv_total_km_s"] = np.linalg.norm(samples.dv, axis=2).sum(axis=1)
    for k in range(samples.dv.shape[1]):
        columns |= named(samples.dv[:, k], burn_keys(k + 1)) | {
            f"dv{k + 1}_at_s": np.asarray(samples.times[:, k])
        }
        if samples.b_plane is not None:
            columns |= named(samples.b_plane[:, k], plane_keys(k + 1))
    end = named(samples.state, (key.format("_end") for key in STATE_KEYS))
    return (
        columns
        | {goal.key: goal.achieved for goal in goals_of(target, samples.achieved)}
        | {"end_s": np.asarray(samples.end_time)}
        | end
    )


def linear_budget(linear: Linear, planned: np.ndarray) -> dict[str, Any]:
    """The summary of a linear covariance. Its delta-v figures are those of Gaussian burns."""
    linear = jax.device_get(linear)
    dv, planes = np.asarray(linear.dv), linear.b_plane
    draws = normals(0, 0, range(_GAUSSIAN_DRAWS), dv.shape[-1])
    sizes = np.linalg.norm(planned[:, :, None] + dv @ draws, axis=1)
    burns = [
        _sizes(sizes[k]) | {"dv_rms_km_s": np.linalg.norm(dv[k]), "shares": _shares(linear, dv[k])}
        for k in range(len(dv))
    ]
    summary = _sizes(sizes.sum(axis=0)) | {"maneuvers": burns}
    if planes is not None:
        spreads = [
            plane_summary(linear.aim, plane @ plane.T, linear.impact_radius)
            | {"shares": _shares(linear, plane[:2])}
            for plane in planes
        ]
        summary["uncorrected_b_plane"] = spreads[0]
        for burn, spread in zip(burns, spreads[1:], strict=True):
            burn["b_plane"] = spread
    return summary


def sampled_budget(tally: Tally, planned: np.ndarray, impact_radius: Any) -> list[dict[str, Any]]:
    """The Monte Carlo's summary of each burn."""
    burns = []
    for k, budget in enumerate(tally.burns):
        vectors = tally.moments[f"dv{k + 1}"]
        square = np.trace(vectors.covariance) + np.sum((vectors.mean - planned[k]) ** 2)
        burns.append(budget.summary() | {"dv_rms_km_s": np.sqrt(max(square, 0))})
        if plane := tally.moments.get(f"after{k + 1}"):
            burns[-1]["b_plane"] = plane_summary(plane.mean, plane.covariance, impact_radius)
    return burns


def plane_summary(mean: Any, covariance: np.ndarray, impact_radius: Any) -> dict[str, Any]:
    """The one-sigma ellipse and time of a Gaussian in (B·T, B·R, time), and how much of it hits the body."""
    major, minor, angle, probability = _plane(
        np.asarray(mean)[:2], covariance[:2, :2], np.asarray(impact_radius)
    )
    return {
        **dict(zip(("b_dot_t_km", "b_dot_r_km", "periapsis_time_s"), mean, strict=True)),
        "semi_major_km": major,
        "semi_minor_km": minor,
        "angle_rad": angle,
        "time_sigma_s": math.sqrt(max(covariance[2, 2], 0)),
        "impact_probability": probability,
    }


@program
def _plane(mean: Any, covariance: Any, radius: Any) -> tuple[Array, ...]:
    return *statistics.ellipse(covariance), statistics.impact_probability(mean, covariance, radius)


def _sizes(sizes: np.ndarray) -> dict[str, Any]:
    return {
        "dv_mean_km_s": sizes.mean(),
        "dv_sigma_km_s": sizes.std(),
        "dv99_km_s": np.quantile(sizes, statistics.LEVEL),
    }


def _shares(linear: Linear, deviation: np.ndarray) -> dict[str, float]:
    """Each source's share of a variance."""
    total = np.sum(deviation**2)
    return {
        name: np.sum(deviation[:, part] ** 2) / total if total else 0.0
        for name, part in linear.sources.items()
    }
