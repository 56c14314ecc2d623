"""Random keys and draws."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cesjax._base.cache import in_earnest
from cesjax._base.compiling import quick_jit
from cesjax._base.tracing import Array, namespace


def typed_key(key: Any) -> Array:
    """One key in JAX's typed form, from that or from the older pair of integers."""
    if getattr(key, "dtype", None) == "uint32" and key.shape == (2,):
        key = jax.random.wrap_key_data(key)
    if not (isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)):
        raise TypeError(
            f"The first argument must be a key, like jax.random.key(0), not {key!r:.40}."
        )
    if key.shape != ():
        raise ValueError(f"Give one key, not an array of shape {key.shape}.")
    return key


def fold_in(key: Array, number: int | Array) -> Array:
    """JAX's `fold_in`, as a kernel that is kept on disk. An eager call compiles in each process."""
    with in_earnest():
        return _fold_in(key, namespace(number).asarray(number, np.uint32))


def split(key: Array, count: int = 2) -> list[Array]:
    """`jax.random.split` as a list, by the one cached kernel of `fold_in`."""
    return [fold_in(key, index) for index in range(count)]


@quick_jit(unoptimised_up_to=1)
def _fold_in(key: Array, number: Array) -> Array:
    return jax.random.fold_in(key, number)


def member_seeds(key: Array, count: int) -> list[int]:
    """A different seed for each member: positive, and small enough for a Fortran integer."""
    return (1 + generator(key).choice(2**31 - 2, count, replace=False)).tolist()


def generator(key: Array) -> np.random.Generator:
    """Random numbers on the host, where each new shape would otherwise cost a compilation."""
    return np.random.default_rng(jax.device_get(jax.random.key_data(key)))


def normal(key: Array, shape: tuple[int, ...]) -> Array:
    """Normal draws by Box and Muller's method. JAX's would be half of a sampler's compiled code."""
    radius, angle = jax.random.uniform(key, (2, *shape))
    return jnp.sqrt(-2 * jnp.log(1 - radius)) * jnp.cos(2 * np.pi * angle)
