"""The base of every typed result, and the types of its numbers."""

import math
from collections.abc import Iterator
from typing import Annotated, Any, Self, get_args

import numpy as np
import pydantic
from pydantic import BeforeValidator, PlainValidator

from gltgjax.core.display_rows import DisplayRow, number_as_text, rows_as_html, rows_as_text
from gltgjax.formats.results.jsonfile import plain
from gltgjax.formats.units import split

_FROM_JSON = {"from_json": True}
_MOST_ITEMS, _MOST_FIGURES = 20, 4  # that are shown of a list, and of a part within another


def _number(value: Any) -> Any:
    return math.nan if value is None else value


def _array_of(dtype: type) -> PlainValidator:
    def as_array(value: Any) -> np.ndarray:
        try:
            array: np.ndarray = np.array(value, dtype=dtype)
        except TypeError as error:
            raise ValueError(error) from None
        if not array.ndim:
            raise ValueError("should be a list of numbers")
        return array

    return PlainValidator(as_array)


Number = Annotated[float, BeforeValidator(_number)]
"""A float, which is NaN if it has no value. JSON holds that, and infinity, as null."""

Numbers = Annotated[np.ndarray, _array_of(float)]
Counts = Annotated[np.ndarray, _array_of(int)]


class Record(pydantic.BaseModel):
    """A part of a result. Its fields are the keys of its JSON.

    A field whose default is None or empty is a part that a result may lack. While it has that default, it is
    left out of the JSON. A field that is added after a release needs such a default, so that older results
    still load.
    """

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        """Load an object that `json` has parsed. Keys that this class does not know are ignored.

        Raises:
            ValueError: A key is missing or has a value of another kind, which the message names.
        """
        try:
            return cls.model_validate(stored, context=_FROM_JSON)
        except pydantic.ValidationError as error:
            first = error.errors()[0]
            key = ".".join(map(str, first["loc"]))
            cause = "is missing" if first["type"] == "missing" else f"is wrong: {first['msg']}"
            raise ValueError(f"the result's {key!r} {cause}") from None

    def to_json(self) -> dict[str, Any]:
        """The same as nested dicts and lists, with None for a number that is not finite."""
        return plain(self.model_dump())

    def replace(self, **changes: Any) -> Self:
        """A copy with other values in some fields."""
        return type(self)(**dict(self) | changes)

    def parts(self) -> dict[str, Any]:
        """The fields by name, without the parts that this result lacks."""
        fields = type(self).model_fields
        return {
            key: value for key, value in self if key not in fields or not _lacks(fields[key].default, value)
        }

    def __eq__(self, other: object) -> bool:
        """Arrays compare whole, and NaN equals NaN."""
        return isinstance(other, type(self)) and self.to_json() == other.to_json()

    __hash__ = None  # type: ignore[assignment]

    def __repr__(self) -> str:
        return rows_as_text(type(self).__name__, list(_rows(self)))

    __str__ = __repr__

    def _repr_html_(self) -> str:
        return rows_as_html(type(self).__name__, list(_rows(self)))

    @pydantic.model_validator(mode="before")
    @classmethod
    def _loaded(cls, given: Any, info: pydantic.ValidationInfo) -> Any:
        if info.context != _FROM_JSON or not isinstance(given, dict):
            return given
        fields = {}
        for key, value in cls._upgraded(given).items():
            if field := cls.model_fields.get(key):
                # A null is a number without a value, where None would be a part that the result lacks.
                fields[key] = _number(value) if Number in get_args(field.annotation) else value
            elif cls.model_config["extra"] == "allow":
                fields[key] = value
        return fields

    @classmethod
    def _upgraded(cls, stored: dict[str, Any]) -> dict[str, Any]:
        """What an earlier release stored, in today's form. Override it where a default is not enough."""
        return stored

    @pydantic.model_serializer(mode="wrap")
    def _saved(self, dump: pydantic.SerializerFunctionWrapHandler) -> dict[str, Any]:
        parts = self.parts()
        return {key: value for key, value in dump(self).items() if key in parts}


def _lacks(default: Any, value: Any) -> bool:
    return (default is None and value is None) or (default == () and not value)


def _rows(record: Record) -> Iterator[DisplayRow]:
    """A row for each field, and for each item of one that is a list or a dict."""
    for key, value in record.parts().items():
        if isinstance(value, dict):
            items = [(f"{key}[{name!r}]", name, item) for name, item in value.items()]
        elif isinstance(value, list | tuple):
            items = [(f"{key}[{number}]", key, item) for number, item in enumerate(value)]
        else:
            items = [(key, key, value)]
        for label, name, item in items[:_MOST_ITEMS]:
            if isinstance(item, Record | dict):
                yield DisplayRow(label, _in_brief(item, _unit(name)))
            elif item is not None:
                yield DisplayRow(label, item, _unit(name))
        if len(items) > _MOST_ITEMS:
            yield DisplayRow("...", f"and {len(items) - _MOST_ITEMS:,} more")


def _in_brief(part: Record | dict[str, Any], unit: str) -> str:
    """The name and the first few numbers of a part, which are in `unit` if their keys have none."""
    fields = part.parts() if isinstance(part, Record) else part
    figures = [
        f"{split(key)[0]} {number_as_text(value)} {_unit(key) or unit * isinstance(value, float)}".rstrip()
        for key, value in fields.items()
        if type(value) in (int, float)
    ]
    words = [fields[key] for key in ("name", "body", "center", "status") if isinstance(fields.get(key), str)]
    shown = [*dict.fromkeys(words), *figures[:_MOST_FIGURES]]
    return ", ".join(shown + ["..."] * (len(shown) < len(fields)))


def _unit(key: str) -> str:
    return split(key)[1].replace("_", "/").translate(str.maketrans("23", "²³"))
