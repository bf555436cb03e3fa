"""What orbit determination knows at each burn, and what its errors are owed to."""

from collections.abc import Iterator

from gltgjax.report import formatting as fmt
from gltgjax.report.outline import Block, TextTable
from gltgjax.results.nominal import NavigationResult, PlaneKnowledge
from gltgjax.results.summary import Summary

_CAUSES = {"start": "Initial state", "cr": "Cr", "cp": "Cp", "cd": "Cd", "j2": "J2", "srp_area_m2": "Area"}
_CAUSES |= {"body position": "Target's position"}


def knowledge(summary: Summary) -> Iterator[Block]:
    if not (found := summary.navigation):
        return
    burns = found.maneuvers
    unit, size = fmt.time_unit(burn.cutoff_s for burn in burns)
    has_planes = any(burn.b_plane for burn in burns)
    header = ["Knowledge, 1σ", f"Cutoff ({unit})", "Position (km)", "Velocity (mm/s)"]
    rows = [
        [
            burn.name,
            fmt.elapsed(burn.cutoff_s, size),
            fmt.rounded(burn.position_sigma_km),
            fmt.rounded(burn.velocity_sigma_km_s, 3, 1e6),
            *(_plane(burn.b_plane) if has_planes else ()),
        ]
        for burn in burns
    ]
    yield TextTable(header + ["B-plane (km)", "Time (s)"] * has_planes, rows)
    points = ", ".join(f"{count:,} of {name}" for name, count in found.points.items())
    hours = f" and {found.antenna_s / 3600:,.0f} antenna hours" * (found.antenna_s > 0)
    yield f"There are {found.passes:,} passes{hours}. Their points are {points}."

    causes = dict.fromkeys(cause for burn in burns for cause in burn.shares)
    largest = sorted(causes, key=lambda cause: -sum(fmt.or_zero(burn.shares.get(cause)) for burn in burns))
    yield TextTable(
        ["Share of the variance", *(burn.name for burn in burns)],
        [
            [_label(cause, found), *(fmt.percent(burn.shares.get(cause, 0.0)) for burn in burns)]
            for cause in largest
        ],
    )
    measure = "B, or without a B-plane of the position" if has_planes else "the position"
    yield f"The shares are of {measure}. Knowledge leaves out the errors of burns after its cutoff."


def _plane(plane: PlaneKnowledge | None) -> list[str]:
    return [fmt.ellipse(plane), fmt.spread(plane.time_sigma_s)] if plane else ["", ""]


def _label(cause: str, found: NavigationResult) -> str:
    return f"{cause} noise" if cause in found.points else _CAUSES.get(cause, cause.capitalize())
