"""Choosing the rows of an OEM, so that a reader interpolates them to within a metre."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from gltgjax.formats.ccsds.interpolation import neville, stencil_size
from gltgjax.formats.ccsds.messages import Segment
from gltgjax.formats.ccsds.writing import DEGREE

_TOLERANCE = 1e-4  # km; the rest of the metre is for the times between the checks, and the reader's clock
_LONGEST_STEP = 43200.0  # s; a file in UTC has velocities per TDB second, which differs by up to 3e-10
_SHORTEST_STEP = 1e-3  # s; a reader may hold epochs only to the microsecond
_GROWTH = 0.15  # from one step to the next; on uneven rows a polynomial magnifies rounding
_MOST_ROWS = 5_000_000  # about the 1 GiB that can be read
_BATCH = 8192  # times checked at once


def sample_segment(
    states_at: Callable[[np.ndarray], ArrayLike],
    steps: ArrayLike,
    center: str,
    *,
    gmat: bool = False,
    noise: float = 0.0,
) -> Segment:
    """The rows from which a reader recovers an arc to within 1 m, by the interpolation they declare.

    The steps start even, and are shortened until every stencil that a reader might choose is accurate.

    Args:
        states_at: Gives the states, as rows, for any number of times (TDB seconds past J2000). They
            must be continuous, so an impulse or a change of centre ends an arc.
        steps: The arc's ends, with any times between at which the integrator stepped, in any order.
            The accuracy is checked between these too, so that no brief force is overlooked.
        center: The body that the states are about.
        gmat: Choose rows for Lagrange's polynomial, as `write_oem(gmat=True)` declares, not Hermite's.
        noise: The states' own error (km). No rows are spent on following them more closely than that.

    Raises:
        ValueError: If the states are not finite or not continuous, or need too many rows.
    """
    method, steps = "LAGRANGE" if gmat else "HERMITE", np.unique(np.asarray(steps, float))
    size, duration = stencil_size(method, DEGREE), steps[-1] - steps[0]
    if duration < size * _SHORTEST_STEP:
        ends = np.unique(steps[[0, -1]])
        return Segment(ends, np.asarray(states_at(ends)), center)
    times = np.linspace(steps[0], steps[-1], max(size, int(duration / _LONGEST_STEP) + 2))
    limit = np.full(len(times), times[1] - times[0])  # the longest step allowed at each row
    middles = steps[:-1] + np.diff(steps) / 2
    at_middles = states_at(middles)
    while len(times) <= _MOST_ROWS:
        lengths = np.diff(times)
        thirds = times[:-1] + np.outer([1 / 3, 2 / 3], lengths)
        checks, found = np.concatenate([*thirds, middles]), states_at(np.concatenate([times, *thirds]))
        states, truth = np.split(np.concatenate([found, at_middles]), [len(times)])
        if not (np.isfinite(states).all() and np.isfinite(truth).all()):
            raise ValueError("the states of an arc must be finite")
        errors = _errors(times, states, checks, truth, method) / max(_TOLERANCE, noise)
        if errors.max() <= 1:
            return Segment(times, states, center, interpolation=(method, DEGREE))
        if lengths[errors.argmax()] < _SHORTEST_STEP:
            when = times[errors.argmax()] - times[0]
            raise ValueError(f"the states are not continuous, {when:,.1f} s into the arc")
        # The error goes as the step to the power DEGREE + 1. Aiming at half of it saves many rounds.
        shorter = lengths / np.clip(2 * errors, 1, 2 ** (DEGREE + 1)) ** (1 / (DEGREE + 1))
        wanted = np.pad(np.where(2 * errors > 1, shorter, np.inf), 1, "edge")
        times, limit = _graded(times, np.min([limit, wanted[:-1], wanted[1:]], axis=0))
    raise ValueError(f"the arc needs more than {_MOST_ROWS:,} rows; do its velocities match its positions?")


def _errors(
    times: np.ndarray, states: np.ndarray, checks: np.ndarray, truth: np.ndarray, method: str
) -> np.ndarray:
    """For each step, the largest error in position at its `checks`, by any stencil that holds it."""
    size, errors = stencil_size(method, DEGREE), np.zeros(len(times) - 1)
    for start in range(0, len(checks), _BATCH):
        batch = slice(start, start + _BATCH)
        step = np.searchsorted(times[1:-1], checks[batch])
        for shift in range(size - 1):
            rows = np.clip(step - shift, 0, len(times) - size) + np.arange(size)[:, None]
            *_, (values,) = neville(times[rows] - checks[batch], states[rows], method == "HERMITE")
            np.maximum.at(errors, step, np.linalg.norm((values - truth[batch])[:, :3], axis=1))
    return errors


def _graded(times: np.ndarray, limit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """New times whose steps follow the `limit` at each of `times` and change gradually, and their limit."""
    ramp = _GROWTH * (times - times[0])
    limit = np.minimum.accumulate(limit - ramp) + ramp
    limit = np.minimum.accumulate((limit + ramp)[::-1])[::-1] - ramp
    count = np.append(0, np.cumsum(2 * np.diff(times) / (limit[:-1] + limit[1:])))
    rows = np.interp(np.linspace(0, count[-1], int(np.ceil(count[-1])) + 1), count, times)
    return rows, np.interp(rows, times, limit)
