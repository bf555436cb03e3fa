"""What the primer vector says of a plan: whether moving or adding a burn would save delta-v."""

from collections.abc import Iterator

import numpy as np

from gltgjax.environment.bodies import DAY
from gltgjax.report import formatting as fmt
from gltgjax.report.outline import Block
from gltgjax.results.summary import Summary

_WORTH_ADDING = 1.01  # the length of the primer vector
_WORTH_MOVING = 0.01  # of the total, that the slope would save over the whole flight
_NOTHING_TO_SAVE = 1e-5  # km/s


def savings(summary: Summary) -> Iterator[Block]:
    """There is none for a result without a primer vector, such as one of release 0.2.0."""
    found, start, end = summary.optimality, summary.start, summary.end
    if not (found and start and end and fmt.known(peak := found.primer_peak)):
        return
    if found.slopes_km_s2 is None or not summary.dv_total_km_s >= _NOTHING_TO_SAVE:
        return
    yield from _of_moving(summary, found.slopes_km_s2, start.at_s, end.at_s)
    if peak < _WORTH_ADDING:
        yield "No further small burn would save delta-v, as the primer vector is nowhere longer than 1."
        return
    at = found.primer_peak_s
    when = "at the start" if at == start.at_s else f"after {fmt.duration(at)}"
    yield (
        f"A further burn {when} would save delta-v: by the primer vector, "
        f"a small one spares the others {fmt.rounded(peak)} times its size."
    )


def _of_moving(summary: Summary, slopes: np.ndarray, begin: float, end: float) -> Iterator[str]:
    unit, seconds = ("day", DAY) if end - begin > 2 * DAY else ("minute", 60.0)
    for burn, slope in zip(summary.maneuvers, slopes, strict=True):
        if not fmt.or_zero(slope) or abs(slope) * (end - begin) < _WORTH_MOVING * summary.dv_total_km_s:
            continue
        if burn.at_s != (begin if slope > 0 else end):
            way, rate = "earlier" if slope > 0 else "later", fmt.rounded(abs(slope), 2, 1e3 * seconds)
            yield f"Making {burn.name} {way} would save {rate} m/s a {unit}."
