"""The centres that CCSDS files name, and states moved from one to another."""

import functools
import re
from collections.abc import Callable

import numpy as np

from gltgjax.environment.bodies import BODIES

# The NAIF id of each barycentre that is not a body, and the body that takes its place as a centre.
BARYCENTERS = {"Solar System Barycenter": (0, "Sun"), "Earth-Moon Barycenter": (3, "Earth")}
SYSTEMS = ("Mars", "Jupiter", "Saturn", "Uranus", "Neptune", "Pluto")

_ALIASES = {
    "LUNA": "Moon",
    **dict.fromkeys(["SSB", "SOLAR SYSTEM BARYCENTER"], "Solar System Barycenter"),
    **dict.fromkeys(["EMB", "EARTH BARYCENTER", "EARTH MOON BARYCENTER"], "Earth-Moon Barycenter"),
    **{f"{name.upper()} BARYCENTER": name for name in ("Mercury", "Venus", *SYSTEMS)},
}
_BLOCK = 256  # times evaluated at once; always the same, so that there is one compilation


def center_from_ccsds(name: str) -> str:
    """The name that gltgjax has for a CENTER_NAME in capitals; one that it does not know is title-cased."""
    return _ALIASES.get(re.sub(r"[-_ ]+", " ", name).replace("CENTRE", "CENTER"), name.title())


def center_to_ccsds(center: str) -> str:
    """The CENTER_NAME of a body, where a planet beyond the Earth stands for its whole system."""
    return center.upper() + (" BARYCENTER" if center.title() in SYSTEMS else "")


def center_states(center: str, about: str, start: float, end: float) -> Callable[[np.ndarray], np.ndarray]:
    """A function of times from `start` to `end` that gives the states of `center` about a body."""
    if center not in BODIES and center not in BARYCENTERS:
        raise ValueError(f"the centre {center!r} is not known; the known ones are {', '.join(BODIES)}")
    if center == about:
        return lambda times: np.zeros((len(times), 6))
    from gltgjax.environment.ephemeris import Ephemeris

    target = BARYCENTERS[center][0] if center in BARYCENTERS else center
    ephemeris = Ephemeris.load([target], start, end, center=about)

    def states(times: np.ndarray) -> np.ndarray:
        blocks = np.pad(times, (0, -len(times) % _BLOCK), "edge").reshape(-1, _BLOCK)
        return np.concatenate([_first_body_states()(ephemeris, block) for block in blocks])[: len(times)]

    return states


@functools.cache
def _first_body_states() -> Callable[..., np.ndarray]:
    import jax

    return jax.jit(jax.vmap(lambda ephemeris, t: ephemeris.states(t)[0], in_axes=(None, 0)))
