"""Error messages: where a fault lies, and what was probably meant."""

import contextlib
import difflib
from collections.abc import Iterable, Iterator

from gltgjax.core.text import excerpt, printable


@contextlib.contextmanager
def within(place: object) -> Iterator[None]:
    """Put `place`, such as a file, a line or a key, before the message of any `ValueError`."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{printable(place)}: {error}") from None


def suggestion(word: str, known: Iterable[str], otherwise: str) -> str:
    """A question that names the nearest of `known` in any letter case, or `otherwise` if none is near."""
    by_lower = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word[:80].lower(), by_lower, n=1)
    return f"did you mean {by_lower[close[0]]!r}?" if close else otherwise


def unknown(what: str, word: str, known: Iterable[str]) -> ValueError:
    """The error for a word that is not one of `known`."""
    known = list(known)
    return ValueError(f"unknown {what} {excerpt(word)}; {suggestion(word, known, 'use ' + ', '.join(known))}")
