"""Error messages: where a fault lies, and what was probably meant."""

import contextlib
import difflib
import re
from collections.abc import Iterable, Iterator

from gltgjax.core.text import excerpt, printable

_ALIKE = 0.75  # three letters of four


@contextlib.contextmanager
def within(place: object) -> Iterator[None]:
    """Put `place`, such as a file, a line or a key, before the message of any `ValueError`."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{printable(place)}: {error}") from None


def suggestion(word: str, known: Iterable[str], otherwise: str) -> str:
    """A question that names the one of `known` that `word` is a misspelling of, or else `otherwise`.

    A name that is merely near is not offered, since it may mean another thing: a mean anomaly is not a true
    one, nor a periapsis an apoapsis.
    """
    spellings = {name.lower(): name for name in known if _is_misspelling(word[:80].lower(), name.lower())}
    close = difflib.get_close_matches(word[:80].lower(), spellings, n=1, cutoff=0)
    return f"did you mean {spellings[close[0]]!r}?" if close else otherwise


def unknown(what: str, word: str, known: Iterable[str]) -> ValueError:
    """The error for a word that is not one of `known`."""
    known = list(known)
    return ValueError(f"unknown {what} {excerpt(word)}; {suggestion(word, known, 'use ' + ', '.join(known))}")


def _is_misspelling(written: str, name: str) -> bool:
    """Whether the two have the same words, but for a slip in some of them or in what divides them."""
    ours, theirs = (re.findall(r"[^\W\d_]+|\d+", text) for text in (written, name))
    if "".join(ours) == "".join(theirs):
        return True
    return len(ours) == len(theirs) and all(map(_is_slip, ours, theirs))


def _is_slip(written: str, word: str) -> bool:
    """A first letter is seldom mistyped, and it is all that tells a latitude from an altitude."""
    if written.isdecimal() or written[0] != word[0]:
        return written == word
    return sorted(written) == sorted(word) or difflib.SequenceMatcher(None, written, word).ratio() >= _ALIKE
