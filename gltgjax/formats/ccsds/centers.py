"""The centres that CCSDS files name, and states moved from one to another."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from gltgjax.environment.bodies import BODIES, EMB, SSB, identify

STAND_INS = {SSB: "Sun", EMB: "Earth"}  # the body that takes the place of each barycentre as a centre
SYSTEMS = ("Mars", "Jupiter", "Saturn", "Uranus", "Neptune", "Pluto")

_BLOCK = 256  # times evaluated at once; always the same, so that there is one compilation


def center_from_ccsds(name: str) -> str:
    """The name that gltgjax has for a CENTER_NAME; one that it does not know is title-cased."""
    try:
        return str(identify(name))
    except ValueError:
        return name.title()


def center_to_ccsds(center: str | int) -> str:
    """The CENTER_NAME of a body, where a planet beyond the Earth stands for its whole system."""
    name = center_from_ccsds(str(center))
    return name.upper() + (" BARYCENTER" if name in SYSTEMS else "")


def center_states(center: str, about: str, start: float, end: float) -> Callable[[np.ndarray], np.ndarray]:
    """A function of times from `start` to `end` that gives the states of `center` about a body."""
    if center_from_ccsds(center) not in [*BODIES, *STAND_INS]:
        raise ValueError(f"the centre {center!r} is not known; the known ones are {', '.join(BODIES)}")
    if identify(center) == identify(about):
        return lambda times: np.zeros((len(times), 6))
    from gltgjax.environment.ephemeris import Ephemeris

    return functools.partial(states_of_first, Ephemeris.load([center], start, end, center=about))


def states_of_first(ephemeris: Any, times: np.ndarray) -> np.ndarray:
    """The states of the first body of an `Ephemeris`, a row for each of some `times`."""
    blocks = np.pad(times, (0, -len(times) % _BLOCK), "edge").reshape(-1, _BLOCK)
    return np.concatenate([_first_body_states()(ephemeris, block) for block in blocks])[: len(times)]


@functools.cache
def _first_body_states() -> Callable[..., np.ndarray]:
    import jax

    return jax.jit(jax.vmap(lambda ephemeris, t: ephemeris.states(t)[0], in_axes=(None, 0)))
