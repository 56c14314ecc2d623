"""The arguments that every stage takes."""

from typing import Any

import jax
import numpy as np
from jax import Array

from cesjax.problem.problem import Problem
from cesjax.problem.validation import check_instance


def checked_key(key: Any, problem: Any) -> Array:
    """The key in JAX's typed form, once it and the problem are known to be what they should."""
    key = typed_key(key)
    check_instance("problem", problem, Problem)
    return key


def typed_key(key: Any) -> Array:
    if getattr(key, "dtype", None) == "uint32" and key.shape == (2,):
        key = jax.random.wrap_key_data(key)
    if not (isinstance(key, Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)):
        raise TypeError(
            f"The first argument must be a key, like jax.random.key(0), not {key!r:.40}."
        )
    if key.shape != ():
        raise ValueError(f"Give one key, not an array of shape {key.shape}.")
    return key


def generator(key: Array) -> np.random.Generator:
    """Random numbers on the host, where each new shape would otherwise cost a compilation."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))
