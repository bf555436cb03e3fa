"""Random numbers that belong to a sample, however the samples are split up."""

from typing import Any, NamedTuple

import numpy as np

from gltgjax.runtime.devices import map_on_cores

_START, _PARAMETERS, _FIRST_BURN = 0, 1, 2
_AT_A_TIME = 4096  # samples, whose numbers stay in a core's cache


class Draws(NamedTuple):
    """Standard normal numbers, as NumPy or JAX arrays with the samples on the last axis."""

    start: Any  # (6, samples)
    parameters: Any  # (parameters, samples)
    knowledge: Any  # (burns, 6, samples)
    execution: Any  # (burns, 3, samples)


def draw(seed: int, samples: range, burns: int, parameters: int) -> Draws:
    """The draws of some samples. Each source of error has a stream of its own."""
    of_burns = np.zeros((burns, 9, len(samples)))
    for burn in range(burns):
        of_burns[burn] = normals(seed, _FIRST_BURN + burn, samples, 9)
    start, varied = normals(seed, _START, samples, 6), normals(seed, _PARAMETERS, samples, parameters)
    return Draws(start, varied, of_burns[:, :6], of_burns[:, 6:])


def normals(seed: int, stream: int, samples: range, count: int) -> np.ndarray:
    """`count` standard normal numbers for each of a run of samples, with the samples on axis 1.

    Sample k reads a fixed block of the counter-based Philox generator, by the Box-Muller
    transform. So it depends on the seed, the stream and k alone, and on no library's sampler.
    """
    if not 0 <= seed < 2**64:
        raise ValueError(f"seed must lie between 0 and 2^64 - 1, not {seed}")
    blocks, key = -(-count // 4), np.array([seed, stream], dtype=np.uint64)
    pairs = np.empty((-(-count // 2), 2, len(samples)))

    def fill(first: int) -> None:
        own = pairs[..., first : first + _AT_A_TIME]
        generator = np.random.Philox(key=key, counter=(samples.start + first) * blocks)
        bits = generator.random_raw((own.shape[-1], 2 * blocks, 2))[:, : len(pairs)]
        uniform = ((bits >> np.uint64(11)) + 0.5) / 2.0**53
        radius, angle = np.sqrt(-2 * np.log(uniform[..., 0])), 2 * np.pi * uniform[..., 1]
        own[:, 0], own[:, 1] = (radius * np.cos(angle)).T, (radius * np.sin(angle)).T

    list(map_on_cores(fill, range(0, len(samples), _AT_A_TIME)))
    return pairs.reshape(2 * len(pairs), len(samples))[:count]
