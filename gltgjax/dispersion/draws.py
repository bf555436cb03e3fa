"""Random numbers that belong to a sample, however the samples are split up and wherever they are flown.

The generator is Philox4x64-10 (Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3"),
with the bits of `numpy.random.Philox`. It is integer arithmetic, so both drivers and all devices agree.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, UInt64

from gltgjax.core.backend import Array, is_traced, scan, xp

_START, _PARAMETERS, _FIRST_BURN = 0, 1, 2  # the streams
_MASS, _FIRST_ENGINE, _FIRST_ARC, _STORY = 2**32, 2**33, 2**34, 2**35
_MOST_TURNS = 2**20  # of one thrust arc, at each of which a sample may draw

_MULTIPLIERS = np.array([0xD2E7470EE14C6C93, 0xCA5A826395121157], np.uint64)
_KEY_STEPS = np.array([0x9E3779B97F4A7C15, 0xBB67AE8584CAA73B], np.uint64)
_ROUNDS = 10
_HALF, _LOW = np.uint64(32), np.uint64(2**32 - 1)

Seed = UInt64[Array, "1"]


class EngineDraws(NamedTuple):
    """The standard normal numbers of a vehicle: for its `mass`, and each burn's thrust, Isp and timing.

    Those needed during a burn are too many to store. `Draws.during` makes them from the `seed`, and scales
    them by `width`.
    """

    mass: Float[Array, " samples"]
    performance: Float[Array, "burns 3 samples"]
    seed: Seed
    width: Float[Array, "1"]


class Draws(NamedTuple):
    """The standard normal numbers of the samples with these `numbers`, which are on the last axis."""

    numbers: Int[Array, " samples"]
    start: Float[Array, "6 samples"]
    parameters: Float[Array, "parameters samples"]
    knowledge: Float[Array, "burns 6 samples"]
    execution: Float[Array, "burns 3 samples"]
    engines: EngineDraws | None = None
    story: Float[Array, "normals samples"] | None = None

    def during(self, burn: int, turn: Any, count: int) -> Float[Array, "count samples"]:
        """`count` further numbers for each sample, for one `turn` of a burn's loop. `turn` may be traced."""
        assert self.engines is not None
        numbers = xp.asarray(self.numbers) * _MOST_TURNS + turn
        return self.engines.width * normals(self.engines.seed[:1], [(_FIRST_ARC + burn, count)], numbers)[0]

    def widened(self, factor: float) -> "Draws":
        """A copy with every number multiplied by `factor`."""
        return jax.tree.map(lambda leaf: factor * leaf if leaf.dtype == float else leaf, self)


def sample_numbers(samples: int | range) -> range:
    """The numbers of the samples that a user asks for, by a count or by a range of consecutive ones."""
    numbers = range(samples) if isinstance(samples, int | np.integer) else samples
    if not isinstance(numbers, range):
        raise TypeError(f"samples must be a whole number or a range, not {samples!r}")
    if not len(numbers) or numbers.step != 1 or numbers.start < 0:
        raise ValueError(f"samples must be a positive number or a run of consecutive ones, not {samples}")
    return numbers


def as_seed(seed: Any) -> Seed:
    """Convert a whole number, which may be traced, or a JAX key into the generator's seed."""
    if isinstance(seed, jax.Array) and (
        jnp.issubdtype(seed.dtype, jax.dtypes.prng_key) or seed.shape == (2,)
    ):
        return jax.random.bits(seed, (1,), jnp.uint64)
    is_array = isinstance(seed, jax.Array | np.ndarray | np.generic)
    if not (isinstance(seed, int) or (is_array and not seed.ndim and np.issubdtype(seed.dtype, np.integer))):
        raise TypeError(f"seed must be a whole number or a JAX key, not {seed!r:.40}")
    if is_traced(seed):
        return jnp.asarray(seed, jnp.uint64)[None]
    if not 0 <= int(seed) < 2**64:
        raise ValueError(f"seed must lie between 0 and 2^64 - 1, not {seed}")
    return np.array([int(seed)], np.uint64)


def draw(seed: Seed, numbers: Array, burns: int, parameters: int, engines: int = 0, story: int = 0) -> Draws:
    """The standard normal numbers of the samples with these `numbers`.

    Each source of error has a stream of its own: the start, the force's parameters, each burn, the mass,
    each engine and the story.

    Args:
        burns: How many burns have errors of knowledge or execution.
        parameters: How many numbers of the force are uncertain.
        engines: How many burns a vehicle makes; 0 without one.
        story: How many numbers the story needs.
    """
    streams = [(_START, 6), (_PARAMETERS, parameters), *((_FIRST_BURN + k, 9) for k in range(burns))]
    start, varied, *later_streams = normals(seed, streams, numbers)
    of_burns = xp.stack(later_streams) if later_streams else xp.zeros((0, 9, len(numbers)))
    draws = Draws(numbers, start, varied, of_burns[:, :6], of_burns[:, 6:])
    if story:
        draws = draws._replace(story=normals(seed, [(_STORY, story)], numbers)[0])
    if not engines:
        return draws
    mass, *performance = normals(
        seed, [(_MASS, 1), *((_FIRST_ENGINE + k, 3) for k in range(engines))], numbers
    )
    return draws._replace(engines=EngineDraws(mass[0], xp.stack(performance), seed, xp.ones(1)))


def normals(seed: Seed, streams: Sequence[tuple[int, int]], numbers: Array) -> list[Array]:
    """For each (stream, count), so many standard normal numbers for each sample, with the samples last.

    Sample k reads its own blocks of the stream, by the Box-Muller transform. So its numbers depend on the
    seed, the stream, the count and k alone, and on no library's sampler.
    """
    sizes = [-(-count // 4) for _, count in streams]
    blocks = [
        (stream, size, k) for (stream, _), size in zip(streams, sizes, strict=True) for k in range(size)
    ]
    stream, size, block = np.array(blocks, np.uint64).T[..., None]
    words = _philox(xp.asarray(numbers).astype(np.uint64) * size + block + np.uint64(1), seed, stream)
    uniform = ((words >> np.uint64(11)) + 0.5) / 2.0**53
    radius, angle = xp.sqrt(-2 * xp.log(uniform[:, ::2])), 2 * np.pi * uniform[:, 1::2]
    values = xp.stack([radius * xp.cos(angle), radius * xp.sin(angle)], axis=2).reshape(-1, len(numbers))
    firsts = 4 * (np.cumsum(sizes) - sizes)
    return [values[first : first + count] for first, (_, count) in zip(firsts, streams, strict=True)]


def _philox(counters: Array, seed: Seed, streams: Array) -> UInt64[Array, "blocks 4 samples"]:
    """The four words for each of `counters`, whose higher words are zero, under the key (seed, stream)."""

    def one_round(state: tuple[Array, ...], _: Any) -> tuple[tuple[Array, ...], None]:
        a, b, c, d, first_key, second_key = state
        (high_a, low_a), (high_c, low_c) = _product(_MULTIPLIERS[0], a), _product(_MULTIPLIERS[1], c)
        keys = first_key + _KEY_STEPS[0], second_key + _KEY_STEPS[1]
        return (high_c ^ b ^ first_key, low_c, high_a ^ d ^ second_key, low_a, *keys), None

    zero = xp.zeros_like(counters)
    begin: tuple[Array, ...] = counters, zero, zero, zero, xp.asarray(seed), xp.asarray(streams)
    return xp.stack(scan(one_round, begin, _ROUNDS)[0][:4], axis=1)


def _product(a: np.uint64, b: Array) -> tuple[Array, Array]:
    """The high and the low word of a product of 64-bit words."""
    a_low, a_high, b_low, b_high = a & _LOW, a >> _HALF, b & _LOW, b >> _HALF
    inner = b_high * a_low + ((b_low * a_low) >> _HALF)
    outer = b_low * a_high + (inner & _LOW)
    return b_high * a_high + (inner >> _HALF) + (outer >> _HALF), b * a
