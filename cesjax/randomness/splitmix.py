"""Random numbers for the samplers' inner loops, which JAX's default generator would rule.

On a CPU each split or draw of Threefry is a loop of its own. That is over half the time of a few
chains on an emulator. SplitMix64 (Steele, Lea and Flood, 2014) is two multiplications, which fuse
with what uses them. JAX has no such generator, but lets one be defined.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.random import define_prng_impl

from cesjax.tracing.precision import x64_is_on

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio


def quick_key(key: Array) -> Array:
    """A SplitMix key that depends on all of this one. Without 64-bit integers, the key itself."""
    if not x64_is_on():
        return key
    words = functools.reduce(_fold_in, jax.random.key_data(key), jnp.zeros(2, jnp.uint32))
    return jax.random.wrap_key_data(words, impl=SPLITMIX)


def normal(key: Array, shape: tuple[int, ...]) -> Array:
    """Normal draws by Box and Muller's method. JAX's would be half of a sampler's compiled code."""
    radius, angle = jax.random.uniform(key, (2, *shape))
    return jnp.sqrt(-2 * jnp.log(1 - radius)) * jnp.cos(2 * np.pi * angle)


def _outputs(words: Array, places: Array) -> Array:
    """The numbers at these places in the sequence whose seed is these two words."""
    z = jax.lax.bitcast_convert_type(words, jnp.uint64) + _INCREMENT * (places + 1)
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def _as_words(number: Array) -> Array:
    return jax.lax.bitcast_convert_type(number.astype(jnp.uint64), jnp.uint32)


@functools.partial(jax.jit, static_argnums=(1, 2), inline=True)
def _bits(words: Array, width: int, shape: tuple[int, ...]) -> Array:
    places = jax.lax.iota(jnp.uint64, math.prod(shape)).reshape(shape)
    return _outputs(words, places).astype(f"uint{width}")


@functools.partial(jax.jit, inline=True)
def _fold_in(words: Array, data: Array) -> Array:
    return _as_words(_outputs(words, data.astype(jnp.uint64)))


SPLITMIX = define_prng_impl(
    key_shape=(2,),
    seed=_as_words,
    split=lambda words, shape: _as_words(_bits(words, 64, shape)),
    random_bits=_bits,
    fold_in=_fold_in,
    name="splitmix64",
    tag="mix",
)
