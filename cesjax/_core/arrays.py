"""Array types and precision, shared by every layer."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeAlias, TypeVar

import equinox as eqx
import jax

# Containers hold NumPy arrays on the host, which keeps float64 whatever JAX's setting is,
# and JAX arrays once they are inside a kernel.
AnyArray: TypeAlias = Any
PyTree: TypeAlias = Any

P = ParamSpec("P")
T = TypeVar("T")


class Jittable(eqx.Module):
    """A pytree that `jax.jit` accepts as a function, or as a method's owner, despite its arrays."""

    def __hash__(self) -> int:
        return id(self)


def in_float64(function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` in float64, leaving the caller's JAX settings as they were."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapper


def full_products(function: Callable[P, T]) -> Callable[P, T]:
    """Keep all the digits of float32 in matrix products. A GPU would keep only three."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapper


def require_float64(task: str) -> None:
    if not jax.config.read("jax_enable_x64"):
        raise TypeError(
            f"{task} is not accurate in float32. Call jax.config.update('jax_enable_x64', True) "
            "first, or work inside `with jax.enable_x64():`."
        )
