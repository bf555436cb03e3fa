"""Tables of a TOML file, whose keys end in a unit, checked with errors that name the key."""

import datetime
from collections.abc import Mapping
from typing import Annotated, Any, TypeVar

import pydantic
from pydantic import AfterValidator, BeforeValidator, Field

from gltgjax.core.messages import suggestion
from gltgjax.core.text import excerpt, printable
from gltgjax.environment.time import parse_epoch
from gltgjax.formats.units import spellings, split

_MOST_ERRORS = 8
_LARGEST = 1e30  # far above any real value, and safe to square


def _as_three(value: Any) -> Any:
    return value if isinstance(value, list) else [value] * 3


def _not_zero(vector: list[float]) -> list[float]:
    if not any(vector):
        raise ValueError("must not be the zero vector")
    return vector


def _in_order(pair: list[float]) -> list[float]:
    if pair[0] > pair[1]:
        raise ValueError("is out of order: the lower end comes first")
    return pair


def _epoch(value: Any) -> float:
    if not isinstance(value, str | datetime.date):
        raise ValueError('must be a date, such as "2025-02-03T06:30:00 UTC"')
    return parse_epoch(value)


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def sized(length: int) -> Any:
    return Field(min_length=length, max_length=length)


Number = Annotated[float, Field(allow_inf_nan=False, gt=-_LARGEST, lt=_LARGEST)]
Positive = Annotated[float, Field(allow_inf_nan=False, gt=0, lt=_LARGEST)]
NotNegative = Annotated[float, Field(allow_inf_nan=False, ge=0, lt=_LARGEST)]
Vector = Annotated[list[Number], sized(3)]
Direction = Annotated[Vector, AfterValidator(_not_zero)]
Sigmas = Annotated[list[NotNegative], sized(3), BeforeValidator(_as_three)]
Interval = Annotated[list[Number], sized(2), AfterValidator(_in_order)]
Window = Annotated[list[NotNegative], sized(2), AfterValidator(_in_order)]
Epoch = Annotated[float, BeforeValidator(_epoch)]
Name = Annotated[str, Field(min_length=1, max_length=200)]
AnyCase = BeforeValidator(_lower)
Count = Annotated[int, BeforeValidator(_whole)]
NameOrId = Annotated[Name, BeforeValidator(lambda value: str(value) if type(value) is int else value)]


class TomlTable(pydantic.BaseModel):
    """A table of a scenario or a plate file. A field that ends in a unit may be written in any other."""

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, strict=True, defer_build=True)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _in_own_units(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        known = {key: (field, size) for field in cls.model_fields for key, size in spellings(field).items()}
        table: dict[str, Any] = {}
        written: dict[str, str] = {}
        for key, value in given.items():
            if key not in known:
                raise ValueError(f"unknown key {excerpt(key)}; {_suggestion(key, cls, list(known))}")
            field, size = known[key]
            if field in written:
                raise ValueError(f"give only one of {written[field]} and {key}")
            table[field], written[field] = _scaled(value, size), key
        return table

    def given(self, *fields: str) -> list[str]:
        """Those of `fields` that have a value."""
        return [field for field in fields if getattr(self, field) is not None]

    def by_stem(self, *fields: str) -> dict[str, Any]:
        """The values that are given, of `fields` or of all, named without their units as the core's are."""
        return {split(key)[0]: getattr(self, key) for key in self.given(*(fields or type(self).model_fields))}

    def one_of(self, *fields: str, required: bool = False) -> None:
        """Refuse more than one of `fields`, or none if one is `required`."""
        given = self.given(*fields)
        if len(given) > 1:
            raise ValueError(f"give only one of {given[0]} and {given[1]}")
        if required and not given:
            raise ValueError(f"one of {', '.join(fields)} is needed")


T = TypeVar("T", bound=TomlTable)


def validated(table: type[T], data: Any) -> T:
    """`data` as a `table`, or a `ValueError` with a line for each faulty key."""
    try:
        return table.model_validate(data)
    except pydantic.ValidationError as error:
        lines = list(dict.fromkeys(_message(fault, data) for fault in error.errors()))
        more = [f"and {len(lines) - _MOST_ERRORS} more"] * (len(lines) > _MOST_ERRORS)
        raise ValueError("\n".join(lines[:_MOST_ERRORS] + more)) from None


def _scaled(value: Any, size: float) -> Any:
    if size == 1 or isinstance(value, bool):
        return value
    if isinstance(value, list):
        return [_scaled(item, size) for item in value]
    if isinstance(value, dict):
        return {key: _scaled(item, size) for key, item in value.items()}
    return value * size if isinstance(value, int | float) and abs(value) < _LARGEST else value


def _suggestion(key: str, table: type[TomlTable], known: list[str]) -> str:
    for field in table.model_fields:
        if split(field)[0] == key.lower():
            return f"did you mean {field!r}?"
    return suggestion(key, known, f"the keys here are {', '.join(table.model_fields)}")


_CAUSES = {
    "missing": "is missing",
    "finite_number": "must be a finite number",
    "float_type": "must be a number",
    "int_type": "must be a whole number",
    "string_type": "must be text in quotes",
    "bool_type": "must be true or false",
    "list_type": "must be a list in square brackets",
    "model_type": "must be a table",
    "dict_type": "must be a table",
    "greater_than": "must be above {gt:g}",
    "greater_than_equal": "must be at least {ge:g}",
    "less_than": "must be below {lt:g}",
    "less_than_equal": "must be at most {le:g}",
    "too_short": "must have at least {min_length} entries",
    "too_long": "must have at most {max_length} entries",
    "string_too_short": "must not be empty",
    "string_too_long": "must have at most {max_length} characters",
    "literal_error": "must be {expected}",
}


def _message(fault: Any, data: Any) -> str:
    """One of pydantic's faults, with the key as the user spelled it and the value as the user gave it."""
    path = ""
    for step in fault["loc"]:
        if isinstance(step, int):
            if isinstance(data, list):
                path, data = f"{path}[{step + 1}]", data[step]
        else:
            table = data if isinstance(data, Mapping) else {}
            key = next((key for key in spellings(step) if key in table), step)
            path, data = f"{path}.{key}" if path else key, table.get(key)
    if fault["type"] == "value_error":
        return printable(f"{path}: {fault['ctx']['error']}" if path else fault["ctx"]["error"])
    cause = (
        _CAUSES[fault["type"]].format(**fault.get("ctx", {})) if fault["type"] in _CAUSES else fault["msg"]
    )
    if fault["type"] == "list_type" and isinstance(data, Mapping):
        cause = f"must be a list of tables, each headed [[{path}]]"
    elif isinstance(data, list):
        cause += f", not {len(data)}" if "entries" in cause else ", not a list"
    elif data is not None and not isinstance(data, Mapping):
        cause += f", not the text {excerpt(data)}" if isinstance(data, str) else f", not {str(data)[:40]}"
    return printable(f"{path} {cause}".strip())
