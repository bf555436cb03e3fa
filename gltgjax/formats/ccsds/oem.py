"""Building an orbit ephemeris message from its tokens."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from gltgjax.core.text import excerpt
from gltgjax.formats.ccsds.fields import Fields, fault, symmetric, to_epochs, to_number, to_numbers
from gltgjax.formats.ccsds.keywords import COVARIANCE, METADATA
from gltgjax.formats.ccsds.messages import Covariance, Oem, Segment
from gltgjax.formats.ccsds.tokens import ROW, VERSION, Token

SEGMENT_LIMIT = 100_000

_BATCH = 8192  # rows held as text at a time
_DEFAULT_DEGREE = 7
_END_OF_EPOCH = re.compile(r":|^[A-Za-z]{1,4}$")


def build_oem(line: int, tokens: Iterator[Token], ends_in_line: bool) -> Oem:
    """The message whose version stood in `line`. `ends_in_line` says that its last line has no line end."""
    segments: list[Segment] = []
    current = None
    for line, keyword, value in tokens:
        if keyword == "COMMENT" or keyword == "CCSDS_OEM_VERS":
            continue
        if keyword == "META_START":
            segments += [current.segment()] if current else []
            current = _SegmentReader(line)
            if len(segments) >= SEGMENT_LIMIT:
                raise fault(line, f"there are more segments than the limit of {SEGMENT_LIMIT:,}")
        elif keyword != ROW and VERSION.fullmatch(keyword):
            raise fault(line, "a message of another kind begins; keep one in each file")
        elif current is None:
            raise fault(line, "META_START must come first")
        else:
            current.add(line, keyword, value)
    if current is None:
        raise ValueError("it holds no segment")
    return Oem((*segments, current.segment(may_be_cut=ends_in_line and keyword == ROW)))


class _SegmentReader:
    def __init__(self, line: int) -> None:
        self.metadata = Fields(line)
        self.rows: list[tuple[int, str, list[Any]]] = []
        self.batches: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        self.covariances: list[tuple[Fields, list[float]]] = []
        self.in_covariances = False

    def add(self, line: int, keyword: str, value: Any) -> None:
        if keyword == ROW and not self.in_covariances:
            self.rows.append((line, *_split_row(line, value)))
            if len(self.rows) == _BATCH:
                self.convert_rows()
        elif keyword.startswith("COVARIANCE_"):
            self.in_covariances = keyword == "COVARIANCE_START"
        elif self.in_covariances:
            self.add_to_covariance(line, keyword, value)
        elif keyword in METADATA and not (self.rows or self.batches):
            self.metadata.add(line, keyword, value)
        elif keyword != "META_STOP":
            raise fault(line, f"{keyword} is out of place; is META_START or COVARIANCE_START missing?")

    def add_to_covariance(self, line: int, keyword: str, value: Any) -> None:
        fields, triangle = self.covariances[-1] if self.covariances else (None, [])
        if fields is None or keyword in fields or (triangle and keyword != ROW):
            fields, triangle = Fields(line), []
            self.covariances.append((fields, triangle))
        if keyword == ROW:
            triangle += [to_number(line, word, "each value of a covariance") for word in value]
        else:
            fields.add(line, keyword, value)

    def convert_rows(self) -> None:
        if self.rows:
            lines, epochs, numbers = zip(*self.rows, strict=True)
            times = to_epochs(lines, epochs, self.metadata.name("TIME_SYSTEM"))
            self.batches.append((np.array(lines), times, to_numbers(lines, numbers)))
            self.rows = []

    def segment(self, may_be_cut: bool = False) -> Segment:
        self.convert_rows()
        if not self.batches:
            raise fault(self.metadata.line, "the segment that begins here has no states")
        lines, times, states = map(np.concatenate, zip(*self.batches, strict=True))
        if may_be_cut and times.max() < self.bound("STOP_TIME", -np.inf) - 1.0:
            raise fault(lines[-1], "the file is cut short: it ends within this line, before STOP_TIME")
        if times[-1] < times[0]:  # propagated backwards
            lines, times, states = lines[::-1], times[::-1], states[::-1]
        if (backwards := np.diff(times) < 0).any():
            raise fault(lines[np.argmax(backwards) + 1], "the epochs are out of order")
        return Segment(
            times=times,
            states=states,
            covariances=self.finished_covariances(),
            useable=(self.bound("USEABLE_START_TIME", -np.inf), self.bound("USEABLE_STOP_TIME", np.inf)),
            interpolation=self.interpolation(),
            **self.metadata.setting(),
        )

    def bound(self, keyword: str, default: float) -> float:
        system = self.metadata.name("TIME_SYSTEM")
        return self.metadata.epoch(keyword, system) if keyword in self.metadata else default

    def interpolation(self) -> tuple[str, int] | None:
        if "INTERPOLATION" not in self.metadata:
            return None
        method, key = self.metadata.name("INTERPOLATION"), "INTERPOLATION_DEGREE"
        degree = self.metadata.number(key) if key in self.metadata else _DEFAULT_DEGREE
        return method, 1 if method == "LINEAR" else max(round(degree), 1)

    def finished_covariances(self) -> tuple[Covariance, ...]:
        if not self.covariances:
            return ()
        lines, texts = zip(*(fields.entry("EPOCH") for fields, _ in self.covariances), strict=True)
        epochs = to_epochs(lines, texts, self.metadata.name("TIME_SYSTEM")).tolist()
        finished = []
        for epoch, (fields, triangle) in zip(epochs, self.covariances, strict=True):
            if "CX_X" not in fields and len(triangle) != len(COVARIANCE):
                raise fault(fields.line, f"a covariance needs {len(COVARIANCE)} values, not {len(triangle)}")
            named = "COV_REF_FRAME" in fields
            frame = fields.name("COV_REF_FRAME") if named else self.metadata.name("REF_FRAME")
            finished.append(
                Covariance(epoch, symmetric(triangle) if triangle else fields.covariance(), frame)
            )
        return tuple(finished)


def _split_row(line: int, words: list[Any]) -> tuple[str, list[Any]]:
    """The epoch and the state in a row, without any acceleration."""
    if len(words) == 7:
        return words[0], words[1:]
    spent = max((i + 1 for i, word in enumerate(words[:6]) if _END_OF_EPOCH.search(word)), default=1)
    if len(words) - spent not in (6, 9):
        raise fault(line, f"expected an epoch and 6 or 9 numbers, not {excerpt(' '.join(words), 200)}")
    return " ".join(words[:spent]), words[spent : spent + 6]
