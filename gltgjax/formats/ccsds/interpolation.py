"""States between the rows of an ephemeris, from rows that lie on the same side of any burn."""

import functools

import numpy as np

from gltgjax.environment.axes import from_frame
from gltgjax.environment.time import format_epoch
from gltgjax.formats.ccsds.messages import Segment

SAME_TIME = 1e-6  # s; epochs that were converted between scales can differ by this much

_DEFAULT = ("LAGRANGE", 9)
_MOST_NODES = 16
_ROUGH = 10.0  # the centred rows are given up for others whose error is this many times smaller
_LONGEST_STEP = 2.0  # in units of distance over speed


def span(segment: Segment) -> tuple[float, float]:
    """The first and the last time at which a segment may be used."""
    return max(segment.times[0], segment.useable[0]), min(segment.times[-1], segment.useable[1])


def inertial_states(segment: Segment, rows: slice) -> np.ndarray:
    """Some of a segment's states in the axes of DE440."""
    matrices = from_frame(segment.frame, segment.center, segment.times[rows], segment.frame_epoch)
    return np.einsum("nij,nj->ni", matrices, segment.states[rows])


def interpolate(segment: Segment, epoch: float) -> tuple[np.ndarray, np.ndarray]:
    """The state at an `epoch` within the rows' span, in DE440's axes, and an estimate of its error.

    Where an epoch is repeated, the last of its rows holds from then on and the first until then.
    """
    row = int(np.searchsorted(segment.times, epoch + SAME_TIME, "right")) - 1
    if epoch - segment.times[row] <= SAME_TIME or row == len(segment.times) - 1:
        return inertial_states(segment, slice(row, row + 1))[0], np.zeros(6)
    near = slice(max(row - _MOST_NODES, 0), row + _MOST_NODES + 2)
    t, states = _unbroken(segment.times[near] - epoch, inertial_states(segment, near))
    left = int(np.searchsorted(t, 0.0)) - 1
    step, (r, v) = t[left + 1] - t[left], np.linalg.norm(states[left : left + 2].reshape(2, 2, 3), axis=2).T
    if (step * v > _LONGEST_STEP * r).any():
        raise ValueError(
            f"the rows around {format_epoch(epoch, 'TDB')} TDB are {step:,.0f} s apart, "
            "too far to interpolate between"
        )
    method, degree = segment.interpolation or _DEFAULT
    if method not in ("HERMITE", "LAGRANGE", "LINEAR"):
        method, degree = _DEFAULT
    nodes = min(max(degree // 2 + 1, 2) if method == "HERMITE" else degree + 1, _MOST_NODES)
    # With too few rows for Lagrange's polynomial, their velocities make up the degree.
    return _smoothest(t / step, states, step, left, min(nodes, len(t)), method == "HERMITE" or len(t) < nodes)


def _unbroken(t: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows around t = 0 as far as a repeated epoch with a new state, without mere copies."""
    repeated = np.diff(t, prepend=-np.inf) <= SAME_TIME
    jumps = repeated & (np.diff(states, axis=0, prepend=states[:1]) != 0).any(axis=1)
    piece = np.cumsum(jumps)
    keep = (piece == piece[np.searchsorted(t, 0.0)]) & (jumps | ~repeated)
    return t[keep], states[keep]


def _smoothest(
    t: np.ndarray, states: np.ndarray, step: float, left: int, nodes: int, hermite: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The state at t = 0 (in steps), which lies just after row `left`, and its error.

    The `nodes` rows centred on it are used unless they are rough, as they are when they straddle a
    burn. Then the best of all runs of rows that hold t = 0 is taken, shorter ones included.
    """
    scale = np.repeat([1.0, step], 3)

    @functools.cache
    def value(start: int, stop: int) -> np.ndarray:
        rows = states[start:stop] * scale
        return _hermite(t[start:stop], rows) if hermite else _lagrange(t[start:stop], rows)

    def holds(start: int, stop: int) -> bool:
        return 0 <= start <= left and left + 2 <= stop <= len(t)

    def error(start: int, stop: int) -> np.ndarray:
        """The change that one more row makes, on the side where it is least; failing that, one fewer."""
        others = [run for run in ((start - 1, stop), (start, stop + 1)) if holds(*run)]
        others = others or [run for run in ((start + 1, stop), (start, stop - 1)) if holds(*run)]
        changes = [value(*run) - value(start, stop) for run in others]
        return min(changes or [_lagrange(t, states * scale) - value(start, stop)], key=np.linalg.norm)

    first = min(max(left + 1 - nodes // 2, 0), len(t) - nodes)
    runs = [(a, a + n) for n in range(2, nodes + 1) for a in range(len(t)) if holds(a, a + n)]
    roughness = {run: float(np.linalg.norm(error(*run))) for run in runs}
    roughness[first, first + nodes] /= _ROUGH
    best = min(runs, key=roughness.__getitem__)
    return value(*best) / scale, np.abs(error(*best)) / scale


def _basis(t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lagrange's basis polynomials at t = 0, and 1 / (t[i] - t[j]) with zeros on the diagonal."""
    inverse = 1 / (t[:, None] - t + np.diag(np.full(len(t), np.inf)))
    return np.prod(-t * inverse + np.eye(len(t)), axis=1), inverse


def _lagrange(t: np.ndarray, states: np.ndarray) -> np.ndarray:
    return states[0] + _basis(t)[0] @ (states - states[0])


def _hermite(t: np.ndarray, states: np.ndarray) -> np.ndarray:
    """The polynomial that matches positions and velocities, and its derivative, at t = 0."""
    basis, inverse = _basis(t)
    r, v = states[:, :3] - states[0, :3], states[:, 3:]
    slope = v - 2 * inverse.sum(axis=1)[:, None] * r
    lines = r - t[:, None] * slope
    growth = 2 * (1 / t - np.sum(1 / t))  # the logarithmic derivative of each squared basis polynomial
    return np.concatenate([states[0, :3] + basis**2 @ lines, basis**2 @ (slope + growth[:, None] * lines)])
