"""Reading a span of NAIF's binary kernels: positions from SPK files, and angles from PCK files."""

import itertools
import os
import struct
from collections.abc import Sequence
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from gltgjax.environment.bodies import DAY
from gltgjax.environment.series import Piece

_J2000_FRAME = 1
_LUNAR_FRAMES = range(31000, 31100)
_DAMAGE = (ValueError, TypeError, OSError, ArithmeticError, struct.error)


class _Segment(NamedTuple):
    daf: Any
    start_second: float
    end_second: float
    target: int
    center: int
    frame: int
    data_type: int
    start_i: int
    end_i: int


def read_kernel(
    path: str | os.PathLike[str], kind: str, ids: Sequence[int], start: float, end: float
) -> tuple[list[Piece], np.ndarray]:
    """The pieces that link the NAIF `ids` from `start` to `end` (TDB seconds), and the `Series`' chains.

    `kind` is "SPK" or "PCK". A PCK file's lunar angles are read as a link from 0 to 301.
    """
    try:
        with open(path, "rb") as file:
            return _pieces(_segments(file, kind), ids, start, end)
    except (OSError, ValueError) as error:
        cause = error.strerror if isinstance(error, OSError) and error.strerror else error
        what = "ephemeris" if kind == "SPK" else "orientation"
        raise ValueError(f"{what} {os.path.basename(path)}: {cause}") from None


def _segments(file: BinaryIO, kind: str) -> list[_Segment]:
    from jplephem.daf import DAF

    try:
        # jplephem trusts the sizes in the header and the links between records, so they are checked first.
        integers = 6 if kind == "SPK" else 5
        if file.read(16)[8:] not in (struct.pack("<2i", 2, integers), struct.pack(">2i", 2, integers)):
            raise ValueError
        daf, size = DAF(file), os.fstat(file.fileno()).st_size
        links = itertools.islice(daf.summary_records(), size // 1024, None)
        if 8 * (daf.free - 1) > size or next(links, None):
            raise ValueError
        rows = [row for _, row in daf.summaries()]
    except _DAMAGE:
        raise ValueError(
            f"it is damaged, cut short or not {'an SPK' if kind == 'SPK' else 'a binary PCK'} file"
        ) from None
    if kind == "PCK":
        rows = [(*row[:2], 301, 0, *row[3:]) for row in rows if row[2] in _LUNAR_FRAMES]
    return [_Segment(daf, *row) for row in rows]


def _pieces(
    segments: Sequence[_Segment], ids: Sequence[int], start: float, end: float
) -> tuple[list[Piece], np.ndarray]:
    for naif_id in ids:
        if not any(naif_id in (segment.target, segment.center) for segment in segments):
            raise ValueError(f"it does not hold NAIF body {naif_id}")
    # A body's centre may change from one segment to the next, so the links are traced between each two ends.
    ends = {t for segment in segments for t in (segment.start_second, segment.end_second) if start < t < end}
    cuts = [start, *sorted(ends), end]
    links: dict[tuple[Any, tuple[bool, ...]], list[list[float]]] = {}
    for low, high in itertools.pairwise(cuts):
        paths = _paths(segments, ids, low, high)
        for segment in dict.fromkeys(itertools.chain(*paths)):
            spans = links.setdefault((segment, tuple(segment in path for path in paths)), [])
            if spans and spans[-1][1] == low:
                spans[-1][1] = high
            else:
                spans.append([low, high])
    order = sorted(links, key=lambda link: link[0].target)
    pieces = [_piece(link[0], low, high, start, end) for link in order for low, high in links[link]]
    if not pieces:
        raise ValueError(f"it has no segment for NAIF body {ids[0]}, and no other body was asked for")
    return pieces, np.array([link[1] for link in order for _ in links[link]], float).T


def _paths(segments: Sequence[Any], ids: Sequence[int], start: float, end: float) -> list[list[Any]]:
    """The segments from each body to their common root, for a span in which none begins or ends."""
    holding = {
        s.target: s for s in segments if s.start_second <= start and end <= s.end_second
    }  # later ones win
    paths, roots = [], []
    for naif_id in ids:
        path: list[Any] = []
        while naif_id in holding:
            if holding[naif_id] in path:
                raise ValueError(f"it is damaged: NAIF body {naif_id} is its own centre")
            path.append(holding[naif_id])
            naif_id = path[-1].center
        paths.append(path)
        roots.append(naif_id)
    if len(set(roots)) == 1 and any(paths):
        return paths
    for root in roots:
        if own := [segment for segment in segments if segment.target == root]:
            first, last = min(s.start_second for s in own), max(s.end_second for s in own)
            gap = " with a gap" if first <= start and end <= last else ""
            raise ValueError(
                f"it covers NAIF body {root} from {_date(first)} to {_date(last)} TDB{gap}, "
                f"but {_date(start)}{'' if end == start else ' to ' + _date(end)} is needed"
            )
    if strays := [naif_id for naif_id, root in zip(ids, roots, strict=True) if root != roots[0]]:
        raise ValueError(f"it does not link NAIF body {strays[0]} to {ids[0]}")
    return paths


def _piece(segment: Any, low: float, high: float, start: float, end: float) -> Piece:
    """A segment's records from `low` to `high`, with a spare one at each end, within `start` to `end`."""
    if segment.data_type not in (2, 3) or segment.frame != _J2000_FRAME:
        raise ValueError(
            f"NAIF body {segment.target} has data type {segment.data_type} in frame {segment.frame}; "
            "only types 2 and 3 (Chebyshev series) in frame 1 (J2000) can be read"
        )
    try:
        origin, interval, size, count = segment.daf.read_array(segment.end_i - 3, segment.end_i).tolist()
        first = min(max(int((low - origin) // interval) - 1, 0), int(count) - 1)
        stop = min(max(int((high - origin) // interval) + 2, first + 1), int(count))
        words = segment.daf.map_array(segment.start_i, segment.end_i - 4)
        records = np.array(words.reshape(int(count), int(size))[first:stop], float)
        coefficients = records[:, 2:].reshape(len(records), 3 if segment.data_type == 2 else 6, -1)[:, :3]
        # Each record begins with its own middle, which a misplaced or wiped one gets wrong.
        middles = origin + (np.arange(first, stop) + 0.5) * interval
        if not (np.isfinite(records).all() and np.allclose(records[:, 0], middles, 0, 1e-6 * interval)):
            raise ValueError
    except _DAMAGE:
        raise ValueError(f"it is damaged in the records of NAIF body {segment.target}") from None
    since = max(origin + first * interval, segment.start_second)
    until = min(origin + stop * interval, segment.end_second)
    if since - low > 1e-6 * interval or high - until > 1e-6 * interval:
        raise ValueError(f"it lacks records for NAIF body {segment.target} that it claims to cover")
    used = (low if low > start else -np.inf, high if high < end else np.inf)
    valid = (-np.inf if low > start else min(since, low), np.inf if high < end else max(until, high))
    return Piece(coefficients.transpose(0, 2, 1), origin + np.arange(first, stop + 1) * interval, used, valid)


def _date(tdb: float) -> str:
    from gltgjax.environment.time import format_epoch

    try:
        return format_epoch(tdb, "TDB", 0)
    except ValueError:
        return f"the year {2000 + tdb / (365.25 * DAY):.6g}"
