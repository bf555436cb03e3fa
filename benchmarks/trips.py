"""Counting how often a program goes round each of its loops, and takes each branch of its conditionals."""

import contextlib
import functools
import inspect
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax

Trips = Counter[tuple[str, int]]
"""By the label of a loop or a conditional, and the number of its branch."""

_BODIES = {"while_loop": ["body_fun"], "fori_loop": ["body_fun"], "cond": ["false_fun", "true_fun"]}


@contextlib.contextmanager
def labelled(trips: Trips | None = None) -> Iterator[None]:
    """Label the loops and conditionals that are traced within, alike in each trace of the same function.

    With `trips`, the program counts in them as it runs.
    """
    numbers = itertools.count()

    def counting(body: Callable[..., Any], key: tuple[str, int]) -> Callable[..., Any]:
        def counted(*operands: Any) -> Any:
            if trips is not None:
                jax.debug.callback(functools.partial(trips.update, [key]))
            return body(*operands)

        return counted

    def labelling(name: str, original: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **options: Any) -> Any:
            given = inspect.signature(original).bind(*arguments, **options)
            owner = re.sub(r"[^\w.]", "", getattr(given.arguments[_BODIES[name][-1]], "__qualname__", ""))
            label = f"{name}.{owner}.{next(numbers)}"
            for branch, body in enumerate(_BODIES[name]):
                given.arguments[body] = counting(given.arguments[body], (label, branch))
            with jax.named_scope(label):
                return original(*given.args, **given.kwargs)

        return call

    jax.clear_caches()
    with mock.patch.multiple(jax.lax, **{name: labelling(name, getattr(jax.lax, name)) for name in _BODIES}):
        yield
    jax.clear_caches()


def label_in(attributes: str) -> str:
    """That of a compiled loop or conditional; empty if it has none."""
    found = re.search(rf'op_name="[^"]*?((?:{"|".join(_BODIES)})\.[\w.]+)\)*/(?:while|cond)"', attributes)
    return found[1] if found else ""
