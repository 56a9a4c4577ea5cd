"""Uniform variates as a pure function of a key, a stream and a position.

Addressing values by position lets a rejection sampler redraw single elements without splitting
keys. Where 64-bit integers are enabled the hash is SplitMix64, which passes BigCrush in a tenth
of the operations of Threefry; a sweep makes dozens of random calls, and each is compiled apart.
Otherwise it is JAX's own Threefry-2x32 with 20 rounds, written out so that XLA can fuse it.

References
----------
Steele, Lea and Flood (2014). Fast splittable pseudorandom number generators. OOPSLA.
Salmon, Moraes, Dror and Shaw (2011). Parallel random numbers: as easy as 1, 2, 3. SC11.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.random import define_prng_impl
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float, UInt32

from jaxclust.numerics.rules import own_rules

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)
# `split` and `fold_in` hash counters whose first word is small. Staying away from those keeps a
# key's draws apart from the keys derived from it.
_FIRST_STREAM = np.uint32(1 << 31)


def key_words(key: Array) -> UInt32[Array, " 2"]:
    """Return the two words that seed the generator, from a typed or legacy key of any kind."""
    words = jax.random.key_data(key)
    return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)


def positions(shape: tuple[int, ...]) -> UInt32[Array, "..."]:
    """Number the elements of an array in row-major order."""
    size = math.prod(shape)
    if size > 1 << 32:
        raise ValueError(f"One key gives at most 2**32 values, not {size}: split the key.")
    return lax.iota(jnp.uint32, size).reshape(shape)


def threefry(words: Array, left: Array, right: Array) -> tuple[Array, Array]:
    """Hash the counters ``(left, right)`` under the key ``words``; all are uint32."""
    schedule = (words[0], words[1], words[0] ^ words[1] ^ _KEY_PARITY)
    left, right = jnp.broadcast_arrays(left + schedule[0], right + schedule[1])
    for block in range(1, 6):
        for bits in _ROTATIONS[(block - 1) % 2]:
            left = left + right
            right = ((right << bits) | (right >> (32 - bits))) ^ left
        left = left + schedule[block % 3]
        right = right + schedule[(block + 1) % 3] + block
    return left, right


def splitmix(words: Array, left: Array, right: Array) -> tuple[Array, Array]:
    """Return output number ``(left, right)`` of the SplitMix64 sequence that ``words`` seed."""

    def joined(high: Array, low: Array) -> Array:
        return (high.astype(jnp.uint64) << 32) | low.astype(jnp.uint64)

    bits = joined(words[0], words[1]) + (joined(left, right) + 1) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    bits ^= bits >> 31
    return (bits >> 32).astype(jnp.uint32), bits.astype(jnp.uint32)


# JAX traces a key's methods when it lowers a program, outside of the caller's scope.
@own_rules()
def _hash(words: Array, left: ArrayLike, right: ArrayLike) -> tuple[Array, Array]:
    counters = (jnp.asarray(word, jnp.uint32) for word in (left, right))
    return (splitmix if jnp.result_type(int) == jnp.int64 else threefry)(words, *counters)


@jax.jit(static_argnums=1)
def _split(words: Array, shape: tuple[int, ...]) -> Array:
    return jnp.stack(_hash(words, 0, positions(shape)), axis=-1)


@jax.jit(static_argnums=(1, 2))
def _random_bits(words: Array, width: int, shape: tuple[int, ...]) -> Array:
    high, low = _hash(words, 2, positions(shape))
    if width == 64:
        return (high.astype(jnp.uint64) << 32) | low.astype(jnp.uint64)
    return high.astype(f"uint{width}")


_QUICK = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: jax.random.key_data(jax.random.key(seed, impl="threefry2x32")),
    split=_split,
    random_bits=_random_bits,
    fold_in=lambda words, number: jnp.stack(_hash(words, 1, number)),
    name="jaxclust",
    tag="jc",
)


def quick_key(key: Array) -> Array:
    """Wrap a key so that `jax.random.split` and BlackJAX use this module's hash too."""
    return jax.random.wrap_key_data(key_words(key), impl=_QUICK)


def to_open_interval(high: Array, low: Array, dtype: DTypeLike) -> Float[Array, "..."]:
    """Map random words to the midpoints of 2**23 (float32) or 2**52 (float64) cells of (0, 1)."""
    info = jnp.finfo(dtype)
    bits = high if info.bits == 32 else (high.astype(jnp.uint64) << 32) | low.astype(jnp.uint64)
    one = np.ones((), dtype).view(bits.dtype)
    one_to_two = lax.bitcast_convert_type((bits >> (info.bits - info.nmant)) | one, dtype)
    return one_to_two - (1 - float(info.eps) / 2)


@jax.jit(static_argnames="dtype")
def uniform_at(
    words: Array, stream: ArrayLike, position: Array, dtype: DTypeLike
) -> Float[Array, "..."]:
    """Return the uniforms on (0, 1) at the given positions of one of a key's streams."""
    stream = jnp.asarray(stream, jnp.uint32) + _FIRST_STREAM
    u = to_open_interval(*_hash(words, stream, position), dtype)
    # This divides by 1. XLA copies cheap operations into each consumer but computes a quotient
    # once. Without the division, the gamma sampler would compile and run every hash twice.
    return u / jnp.ceil(u)
