"""States between the rows of an ephemeris, from rows that lie on the same side of any burn.

The polynomials are evaluated by Neville's algorithm. The rows are chosen as in essentially
non-oscillatory (ENO) interpolation: of the stencils that hold the epoch, the smoothest is used.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from gltgjax.environment.axes import from_frame
from gltgjax.environment.time import format_epoch
from gltgjax.formats.ccsds.messages import Segment

SAME_TIME = 1e-6  # s; epochs that were converted between scales can differ by this much
NOTABLE_ERROR = np.repeat([1e-3, 1e-5], 3)  # km and km/s

_METHODS = ("HERMITE", "LAGRANGE", "LINEAR")
_DEFAULT = ("LAGRANGE", 9)
_MOST_NODES = 16
_HERMITE_ROWS = 4
_LONGEST_STEP = 2.0  # in units of distance over speed
_CLOSEST = 0.4  # of the step that holds the epoch; rows nearer than this to each other are skipped
_CLUSTER = 4  # so many steps within that distance mark a burn
_ROUGH = 10.0  # the centred rows are given up for others whose error is this many times smaller
_SIGNIFICANT = 3.0  # a difference of this many times its estimated error shows a burn


def span(segment: Segment) -> tuple[float, float]:
    """The first and the last time at which a segment may be used."""
    return max(segment.times[0], segment.useable[0]), min(segment.times[-1], segment.useable[1])


def continuous_parts(segment: Segment) -> Iterator[Segment]:
    """A segment cut where an epoch is repeated with a new state, and without rows that are mere copies."""
    repeated = np.diff(segment.times, prepend=-np.inf) <= SAME_TIME
    keep = ~repeated | np.diff(segment.states, axis=0, prepend=segment.states[:1]).any(axis=1)
    times, states, cuts = segment.times[keep], segment.states[keep], np.flatnonzero(repeated[keep])
    owners = np.searchsorted(times[cuts], [covariance.epoch for covariance in segment.covariances], "right")
    for i, (t, x) in enumerate(zip(np.split(times, cuts), np.split(states, cuts), strict=True)):
        covariances = tuple(segment.covariances[k] for k in np.flatnonzero(owners == i))
        yield dataclasses.replace(segment, times=t, states=x, covariances=covariances)


def inertial_states(segment: Segment, rows: slice | list[int]) -> np.ndarray:
    """Some of a segment's states in the axes of DE440."""
    matrices = from_frame(segment.frame, segment.center, segment.times[rows], segment.frame_epoch)
    return np.einsum("nij,nj->ni", matrices, segment.states[rows])


def stencil_size(method: str, degree: int) -> int:
    """How many rows a polynomial of this method and degree passes through."""
    return max(degree // 2 + 1, 2) if method == "HERMITE" else degree + 1


def interpolate(segment: Segment, epoch: float) -> tuple[np.ndarray, np.ndarray]:
    """The state at an `epoch` within a continuous segment, in DE440's axes, and an estimate of its error."""
    times = segment.times
    row = int(np.searchsorted(times, epoch + SAME_TIME, "right")) - 1
    if epoch - times[row] <= SAME_TIME or row == len(times) - 1:
        return inertial_states(segment, [row])[0], np.zeros(6)
    step = times[row + 1] - times[row]
    rows = _evenly_spaced(times, row, _CLOSEST * step)
    states, left = inertial_states(segment, rows), rows.index(row)
    r, v = np.linalg.norm(states[left : left + 2].reshape(2, 2, 3), axis=2).T
    if (step * v > _LONGEST_STEP * r).any():
        raise ValueError(
            f"the rows around {format_epoch(epoch, 'TDB')} TDB are {step:,.0f} s apart, "
            "too far to interpolate between"
        )
    declared = (
        segment.interpolation if segment.interpolation and segment.interpolation[0] in _METHODS else None
    )
    method, degree = declared or _DEFAULT
    t, size = times[rows] - epoch, min(stencil_size(method, degree), _MOST_NODES)
    state, error = _smoothest(t, states, left, size if method == "HERMITE" else _HERMITE_ROWS, hermite=True)
    if method != "HERMITE" and len(rows) >= size:
        # Lagrange's polynomial reaches further and ignores r' = v, so it can take in a burn unnoticed.
        lagrange, estimate = _smoothest(t, states, left, size, hermite=False)
        agrees = _size(lagrange - state) <= _SIGNIFICANT * _size(error + estimate)
        if agrees and (declared or _size(estimate) < _size(error)):
            state, error = lagrange, np.maximum(estimate, abs(lagrange - state) - error)
    return state, np.maximum(error, _discontinuity(t, states, left))


def neville(t: np.ndarray, states: np.ndarray, hermite: bool) -> Iterator[np.ndarray]:
    """The states at t = 0 by the polynomials through every 2 consecutive rows, then every 3, and so on.

    The rows are on axis 0 of `t` and `states`, and any further axes are a batch. Lagrange's polynomial
    treats positions and velocities apart; Hermite's matches both, and its derivative is the velocity.
    """
    t = t[..., None]
    if not hermite:
        for k in range(1, len(t)):
            states = states[:-1] - t[:-k] * np.diff(states, axis=0) / (t[k:] - t[:-k])
            yield states
        return
    # Each row counts twice, so the lines through two nodes are tangents and chords in turn.
    r, v = np.repeat(states[..., :3], 2, axis=0)[:-1], np.repeat(states[..., 3:], 2, axis=0)[:-1]
    v[1::2] = np.diff(states[..., :3], axis=0) / np.diff(t, axis=0)
    t = np.repeat(t, 2, axis=0)
    r = r - t[:-1] * v
    for k in range(2, len(t)):
        dr, dv = (np.diff(x, axis=0) / (t[k:] - t[:-k]) for x in (r, v))
        r, v = r[:-1] - t[:-k] * dr, v[:-1] - t[:-k] * dv + dr
        if k % 2:
            yield np.concatenate([r, v], axis=-1)[::2]


def _evenly_spaced(times: np.ndarray, row: int, gap: float) -> list[int]:
    """`row` and the next, with rows to either side that are at least `gap` apart.

    A cluster of rows acts as a derivative. Within a burn it would carry the thrust into the coast beside
    it, while one more of its rows would change nothing, and so hide the error. Even thinned out, a long
    cluster can seem as smooth as the coast, so the rows end at one unless too few would be left.
    """
    rows = [row, row + 1]
    for _ in range(_MOST_NODES):
        before = int(np.searchsorted(times, times[rows[0]] - gap, "right")) - 1
        after = int(np.searchsorted(times, times[rows[-1]] + gap))
        rows = [before] * (before >= 0) + rows + [after] * (after < len(times))
    (cluster,) = (run for run in np.split(rows, np.flatnonzero(np.diff(rows) >= _CLUSTER) + 1) if row in run)
    return cluster.tolist() if len(cluster) >= _HERMITE_ROWS else rows


def _smoothest(
    t: np.ndarray, states: np.ndarray, left: int, size: int, hermite: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The state at t = 0, which lies just after row `left`, and its error.

    The `size` rows centred on it are used unless they are rough, as they are when they straddle a
    burn. Then the best of all stencils that hold t = 0 is taken, shorter ones included.
    """
    values = {
        (start, start + n): value
        for n, level in enumerate(neville(t, states, hermite), 2)
        for start, value in enumerate(level)
        if start <= left <= start + n - 2
    }

    def changes(start: int, stop: int) -> list[np.ndarray]:
        """What one more row changes, and then another, for each choice of their sides."""
        return [
            abs(values[a, b] - values[start, stop]) + abs(values[wider] - values[a, b])
            for a, b in ((start - 1, stop), (start, stop + 1))
            for wider in ((a - 1, b), (a, b + 1))
            if wider in values
        ]

    def error(start: int, stop: int) -> np.ndarray:
        """The least such change. One row is not enough, since a kink cancels in a symmetric difference."""
        others = [values[s] for s in ((start + 1, stop), (start, stop - 1)) if s in values]
        others = others or [next(neville(t, states, not hermite))[left]]
        return min(changes(start, stop) or [abs(x - values[start, stop]) for x in others], key=_size)

    size = min(size, len(t))
    first = min(max(left + 1 - size // 2, 0), len(t) - size)
    roughness = {(a, b): _size(error(a, b)) for a, b in values if b - a <= size}
    roughness[first, first + size] /= _ROUGH
    best = min(roughness, key=roughness.__getitem__)
    return values[best], error(*best)


def _discontinuity(t: np.ndarray, states: np.ndarray, left: int) -> np.ndarray:
    """The error that a burn between row `left` and the next may cause; zero if the rows show none.

    Every stencil straddles such a burn, and they agree with each other far better than with the truth.
    So the rows on each side are extrapolated to the first row on the other, and the lesser miss is taken.
    """
    misses, shown = [], False
    for side, across in ((slice(left, None, -1), left + 1), (slice(left + 1, None), left)):
        guesses = [level[0] for level in neville(t[side] - t[across], states[side], hermite=True)]
        if len(guesses) > 1:
            misses.append(min(abs(guesses - states[across]), key=_size))
            shown |= _size(misses[-1]) > _SIGNIFICANT * min(map(_size, np.diff(guesses, axis=0)))
    return min(misses, key=_size) if shown else np.zeros(6)


def _size(error: np.ndarray) -> float:
    return float(np.linalg.norm(error / NOTABLE_ERROR))
