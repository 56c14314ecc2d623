"""`jit` for kernels that take longer to compile than to run, as most do on a few hundred runs."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import numpy as np

from cesjax.problem.arrays import PyTree

F = TypeVar("F", bound=Callable[..., Any])

_LARGE = 300_000  # elements; an argument of this size is always worth optimising for


def quick_jit(*, unoptimised_up_to: float = 0) -> Callable[[F], F]:
    """`filter_jit`, with the settings under which XLA compiles fastest for a CPU.

    While no axis of any argument is longer than `unoptimised_up_to`, LLVM does not optimise at
    all: that compiles about three times faster, and loops then run about four times slower.
    """

    def decorate(function: F) -> F:
        nested = eqx.filter_jit(function)

        @functools.cache
        def top_level(optimise: bool) -> Callable[..., Any]:
            level = {} if optimise else {"xla_backend_optimization_level": 0}
            settings: dict[str, Any] = {"compiler_options": _quick_emitters() | level}
            return eqx.filter_jit(function, **settings)

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            leaves = [*jax.tree.leaves((args, kwargs)), jax.device_put(np.int8(0))]
            # Only the outermost jit may carry options. Under it, even a constant is traced.
            traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
            if traced or jax.default_backend() != "cpu":
                return nested(*args, **kwargs)
            longest = max(max(getattr(leaf, "shape", ()), default=1) for leaf in leaves)
            large = any(getattr(leaf, "size", 1) > _LARGE for leaf in leaves)
            return top_level(large or longest > unoptimised_up_to)(*args, **kwargs)

        return cast(F, call)

    return decorate


def in_blocks(kernel: Callable[..., PyTree], rows: int, *arrays: np.ndarray) -> PyTree:
    """Apply a row-wise kernel to so many `rows` at a time, so that it compiles only once."""
    count = len(arrays[0])
    blocks = [np.resize(x, (-(-count // rows), rows, *x.shape[1:])) for x in arrays]
    parts = [jax.device_get(kernel(*block)) for block in zip(*blocks)]
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts)


@functools.cache
def _quick_emitters() -> dict[str, Any]:
    """XLA's older code generator takes half the time, in the versions that still have it."""
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options
