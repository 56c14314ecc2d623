"""Random keys and draws.

On a CPU each split or draw of Threefry is a loop of its own. That is over half the time of a few
chains on an emulator. SplitMix64 (Steele, Lea and Flood, 2014) is two multiplications, which fuse
with what uses them. JAX has no such generator, but lets one be defined.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.random import define_prng_impl

from cesjax._base.cache import in_earnest
from cesjax._base.compiling import quick_jit
from cesjax._base.precision import x64_is_on
from cesjax._base.tracing import AnyArray, namespace

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio


def typed_key(key: Any) -> Array:
    """One key in JAX's typed form, from that or from the older pair of integers."""
    if getattr(key, "dtype", None) == "uint32" and key.shape == (2,):
        key = jax.random.wrap_key_data(key)
    if not (isinstance(key, Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)):
        raise TypeError(
            f"The first argument must be a key, like jax.random.key(0), not {key!r:.40}."
        )
    if key.shape != ():
        raise ValueError(f"Give one key, not an array of shape {key.shape}.")
    return key


def fold_in(key: Array, number: int | AnyArray) -> Array:
    """JAX's `fold_in`, as a kernel that is kept on disk. An eager call compiles in each process."""
    with in_earnest():
        return _fold_in(key, namespace(number).asarray(number, np.uint32))


def split(key: Array, count: int = 2) -> list[Array]:
    """The keys that JAX's gives by default, through the same one kernel."""
    return [fold_in(key, index) for index in range(count)]


@quick_jit(unoptimised_up_to=1)
def _fold_in(key: Array, number: AnyArray) -> Array:
    return jax.random.fold_in(key, number)


def member_seeds(key: Array, count: int) -> list[int]:
    """A different seed for each member: positive, and small enough for a Fortran integer."""
    return (1 + generator(key).choice(2**31 - 2, count, replace=False)).tolist()


def generator(key: Array) -> np.random.Generator:
    """Random numbers on the host, where each new shape would otherwise cost a compilation."""
    return np.random.default_rng(jax.device_get(jax.random.key_data(key)))


def quick_key(key: Array) -> Array:
    """A SplitMix key that depends on all of this one. Without 64-bit integers, the key itself."""
    if not x64_is_on():
        return key
    words = functools.reduce(_mix_in, jax.random.key_data(key), jnp.zeros(2, jnp.uint32))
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
def _mix_in(words: Array, data: Array) -> Array:
    return _as_words(_outputs(words, data.astype(jnp.uint64)))


SPLITMIX = define_prng_impl(
    key_shape=(2,),
    seed=_as_words,
    split=lambda words, shape: _as_words(_bits(words, 64, shape)),
    random_bits=_bits,
    fold_in=_mix_in,
    name="splitmix64",
    tag="mix",
)
