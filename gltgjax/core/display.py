"""How an object shows itself: as lines of text in a terminal, and as a table in a notebook."""

import contextlib
import inspect
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from gltgjax.core.backend import is_traced
from gltgjax.core.display_rows import DisplayRow, rows_as_html, rows_as_text
from gltgjax.core.status import Status

T = TypeVar("T", bound=type)


def displayed(
    units: dict[str, str],
    *,
    more: Callable[[Any], Iterable[tuple[Any, ...]]] | None = None,
    rank: tuple[str, int] = ("status", 0),
) -> Callable[[T], T]:
    """A class decorator that adds `__repr__` and `_repr_html_`, as in `@displayed({"dv": "km/s"})`.

    Stored fields are always shown, a traced one by its shape. Properties, methods and `more` are evaluated
    only for one concrete object, and not for one that is traced or that `vmap` has batched.

    Args:
        units: The attributes to show, in order, and the unit of each. A method is called without arguments.
            The attribute `status` is shown by name.
        more: A function from the object to further rows, each a (label, value) or a (label, value, unit).
        rank: An array field and its number of axes in one object. With more axes the object is a batch.
    """

    def rows(self: Any) -> list[DisplayRow]:
        return [_concrete(row) for row in _rows(self, units, more, rank) if row.value is not None]

    def decorate(cls: Any) -> Any:
        cls.__repr__ = lambda self: rows_as_text(type(self).__name__, rows(self))
        cls._repr_html_ = lambda self: rows_as_html(type(self).__name__, rows(self))
        return cls

    return decorate


def _rows(
    shown: Any,
    units: dict[str, str],
    more: Callable[[Any], Iterable[tuple[Any, ...]]] | None,
    rank: tuple[str, int],
) -> Iterator[DisplayRow]:
    is_single = not is_traced(shown) and len(getattr(getattr(shown, rank[0]), "shape", ())) == rank[1]
    for name, unit in units.items():
        member = inspect.getattr_static(type(shown), name, None)
        if not (isinstance(member, property) or inspect.isfunction(member)):
            yield DisplayRow(name, getattr(shown, name), unit)
        elif is_single and isinstance(member, property):
            yield DisplayRow(name, _computed(member.__get__, shown), unit)
        elif is_single:
            yield DisplayRow(f"{name}()", _computed(member, shown), unit)
    if more and is_single:
        yield from _computed(lambda _: [DisplayRow(*row) for row in more(shown)], shown) or ()


def _computed(function: Any, shown: Any) -> Any:
    """`function(shown)`, or None if it fails: `jax.tree.map` and `grad` can put anything into the fields."""
    with contextlib.suppress(Exception), jax.core.eval_context(), np.errstate(all="ignore"):
        return function(shown)
    return None


def _concrete(row: DisplayRow) -> DisplayRow:
    """The row with a NumPy array for JAX's, and with words for a traced array or a status."""
    if isinstance(row.value, jax.core.Tracer):
        return row._replace(value=f"traced, of shape {row.value.shape}")
    if not isinstance(row.value, jax.Array | np.ndarray | np.generic | float | int):
        return row
    array = np.asarray(row.value)
    are_codes = array.dtype.kind in "biuf" and array.size and np.isin(array, list(Status)).all()
    return row._replace(value=_statuses(array) if row.label.endswith("status") and are_codes else array)


def _statuses(codes: np.ndarray) -> str:
    """One status with its advice, or how many there are of each."""
    if codes.ndim == 0:
        status = Status(int(codes))
        return "ok" if status == Status.OK else f"{status.name.lower()}: {status.advice}"
    distinct, counts = np.unique(codes, return_counts=True)
    return ", ".join(f"{count:,} {name}" for name, count in zip(Status.names(distinct), counts, strict=True))
