"""One step of the classical Runge-Kutta method, for spans that are too short to need an error control."""

from collections.abc import Callable

from gltgjax.core.backend import Array


def classical_step(rate: Callable[[float, Array], Array], y: Array, first: Array, h: Array) -> Array:
    """`y` after a step of the length `h`, given its `first` rate, which is that at the start.

    `rate(share, y)` is the derivative by time at a share of the step, from 0 to 1.
    """
    second = rate(0.5, y + h / 2 * first)
    third = rate(0.5, y + h / 2 * second)
    fourth = rate(1.0, y + h * third)
    return y + h / 6 * (first + 2 * (second + third) + fourth)
