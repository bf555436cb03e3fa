"""Saying which key of a scenario a fault belongs to."""

import contextlib
from collections.abc import Iterator


@contextlib.contextmanager
def about(key: str) -> Iterator[None]:
    """Put `key` before the message of any `ValueError` from the layers below."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{key}: {error}") from None
