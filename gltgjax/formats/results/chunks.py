"""Samples stored as parquet files, each named after the range of samples that it holds."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gltgjax.core.text import printable

_NAME = re.compile(r"(\d{10,})-(\d{10,})\.parquet")
_COLUMNS_KEY = b"gltgjax.columns"


class DamagedChunkError(ValueError):
    """A chunk that does not hold what was written."""


def chunk_path(folder: Path, samples: range) -> Path:
    """Where a chunk is stored; the names sort in the order of the samples."""
    return folder / f"{samples.start:010d}-{samples.stop:010d}.parquet"


def list_chunks(folder: Path) -> list[range]:
    """The samples of each chunk in `folder`, in order."""
    names = (_NAME.fullmatch(path.name) for path in folder.glob("*.parquet"))
    return sorted((range(int(m[1]), int(m[2])) for m in names if m), key=lambda r: (r.start, -r.stop))


def gaps(stored: Sequence[range], samples: int) -> list[range]:
    """The runs of samples below `samples` that are not in `stored`."""
    ranges, start = [], 0
    for chunk in [*stored, range(samples, samples)]:
        if start < chunk.start:
            ranges.append(range(start, chunk.start))
        start = max(start, chunk.stop)
    return ranges


def part_of(ranges: Sequence[range], places: range) -> list[range]:
    """The samples at some `places` of all those in `ranges`, taken end to end."""
    parts, before = [], 0
    for span in ranges:
        parts.append(span[max(places.start - before, 0) : max(places.stop - before, 0)])
        before += len(span)
    return [part for part in parts if part]


def encode(start: int, columns: Mapping[str, ArrayLike]) -> tuple[range, bytes]:
    """The samples in `columns` and their parquet file, with the column `sample` put first."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    arrays = {name: np.asarray(column) for name, column in columns.items()}
    shapes = {array.shape for array in arrays.values()}
    if len(shapes) != 1 or len(shape := min(shapes)) != 1 or not shape[0] or start < 0:
        raise ValueError(f"a chunk needs a start from 0 and columns of one length, not {start} and {shapes}")
    samples = range(start, start + shape[0])
    numbers = np.arange(samples.start, samples.stop, dtype=np.int64)
    if not np.array_equal(arrays.pop("sample", numbers), numbers):
        raise ValueError(f"the column 'sample' must count up from {start}")
    table = pa.table({"sample": numbers, **arrays})
    table = table.replace_schema_metadata({_COLUMNS_KEY: _layout(table.schema)})
    texts = [name for name, array in arrays.items() if array.dtype.kind in "OU"]
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, use_dictionary=texts, write_page_checksum=True)
    return samples, sink.getvalue().to_pybytes()


def read_chunk(folder: Path, samples: range) -> dict[str, np.ndarray]:
    """The columns of one chunk, checked against its checksums and its name."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    path = chunk_path(folder, samples)
    data = path.read_bytes()  # outside the try, since a file that cannot be opened is not thereby damaged
    try:
        file = pq.ParquetFile(pa.BufferReader(data), page_checksum_verification=True)
        table = file.read(use_threads=False)
        arrays = {name: _array(table[name]) for name in table.column_names}
        whole = file.metadata.metadata[_COLUMNS_KEY] == _layout(file.schema_arrow)
        whole = whole and len(table) == len(samples)
        whole = whole and np.array_equal(arrays["sample"], np.arange(samples.start, samples.stop))
    except MemoryError:
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError):
        whole = False
    if not whole:
        raise DamagedChunkError(f"{printable(path)} is damaged; run the scenario again to redo its samples")
    return arrays


def _array(column: Any) -> np.ndarray:
    """A copy that can be written to. Texts repeat, so only the distinct ones become Python's strings."""
    if column.type != "string":
        return np.array(column.to_numpy())
    coded = column.combine_chunks().dictionary_encode()
    return np.array(coded.dictionary.to_pylist(), str)[coded.indices.to_numpy()]


def _layout(schema: Any) -> bytes:
    """A second copy of the columns' names and types, which parquet's checksums do not cover."""
    return ", ".join(f"{field.name}: {field.type}" for field in schema).encode()
