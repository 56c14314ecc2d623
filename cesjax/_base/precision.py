"""Working in float64, whatever precision the caller has set.

A program with x64 off rounds every 64-bit array that passes through `jit` or a loop. So what must
keep its digits from one of our calls to the next crosses over as pairs of 32-bit words.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from cesjax._base.devices import on_cpu, without_mesh

P = ParamSpec("P")
T = TypeVar("T")

_NARROW = {"float64": "float32", "int64": "int32"}
_WIDE = {narrow: wide for wide, narrow in _NARROW.items()}


def x64_is_on() -> bool:
    return jax.config.read("jax_enable_x64")


@contextlib.contextmanager
def precision(x64: bool) -> Iterator[None]:
    """`jax.enable_x64`, which here leaves NumPy arrays usable on both sides of it.

    JAX remembers each array in the precision in which it first saw it, and then mixes the two.
    That memory is dropped even if nothing changes here, since the caller may have just switched.
    """
    changes = x64 != x64_is_on()
    _forget_numpy_arrays(changes)
    try:
        with jax.enable_x64(x64):
            yield
    finally:
        _forget_numpy_arrays(changes)


def _forget_numpy_arrays(at_any_cost: bool) -> None:
    """Clear JAX's cache of converted NumPy arrays.

    Registering their type again does that. The public `jax.clear_caches` also drops compiled code,
    so it is only a fallback.
    """
    try:
        from jax._src.literals import TypedNdArray
        from jaxlib._jax import set_typed_ndarray_type
    except ImportError:
        if at_any_cost:
            jax.clear_caches()
    else:
        set_typed_ndarray_type(TypedNdArray)


def in_float64(function: Callable[P, T]) -> Callable[P, T]:
    """A plain call: in float64 and off the caller's mesh, with those settings restored after.

    If an argument `is_external`, the call stays on the CPU, and leaves a GPU to the simulator.
    """

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        external = any(getattr(x, "is_external", None) is True for x in (*args, *kwargs.values()))
        device = on_cpu() if external else contextlib.nullcontext()
        with precision(True), without_mesh(at_once=True), device:
            return function(*args, **kwargs)

    return wrapper


def full_products(function: Callable[P, T]) -> Callable[P, T]:
    """Keep all the digits of float32 in matrix products. A GPU would keep only three."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapper


def by_precision(array: jax.Array | np.ndarray, for_float64: float, for_float32: float) -> float:
    """Choose between two tolerances by the array's precision."""
    return for_float64 if array.dtype == "float64" else for_float32


def short_floats(value: Any) -> set[np.dtype]:
    """The float dtypes below 64 bits in an array, a labelled array, or a container of them."""
    if hasattr(value, "dtype"):
        kind = getattr(value.dtype, "numpy_dtype", value.dtype)  # pandas has types of its own
        is_float = isinstance(kind, np.dtype) and jax.dtypes.issubdtype(kind, np.floating)
        return {kind} if is_float and kind.itemsize < 8 else set()
    parts = [x for _, x in value.items()] if hasattr(value, "items") else value
    return set().union(*map(short_floats, parts if isinstance(parts, list | tuple) else ()))


def least_scale(array: jax.Array | np.ndarray) -> float:
    """A positive floor for a length, whose fourth power does not underflow in this precision."""
    return float(np.finfo(array.dtype).tiny) ** 0.25


class _Words(eqx.Module):
    words: jax.Array | np.ndarray  # the array's shape, and then two
    dtype: str = eqx.field(static=True)


def _kind(leaf: Any) -> str:
    return str(getattr(leaf, "dtype", ""))


def packed(tree: PyTree) -> PyTree:
    """Replace each 64-bit array by its bits, as 32-bit words. `widened` undoes it."""

    def pack(x: Any) -> Any:
        if _kind(x) not in _NARROW:
            return x
        if isinstance(x, jax.Array):
            return _Words(jax.lax.bitcast_convert_type(x, jnp.uint32), _kind(x))
        return _Words(np.ascontiguousarray(x[..., None]).view(np.uint32), _kind(x))

    return jax.tree.map(pack, tree)


def widened(tree: PyTree) -> PyTree:
    """Unpack the tree, and convert its 32-bit arrays to 64 bits. It needs x64."""

    def widen(x: Any) -> Any:
        if isinstance(x, _Words):
            return jax.lax.bitcast_convert_type(x.words, x.dtype)
        return x.astype(_WIDE[_kind(x)]) if _kind(x) in _WIDE else x

    return jax.tree.map(widen, tree, is_leaf=lambda x: isinstance(x, _Words))


def narrowed(tree: PyTree) -> PyTree:
    """The tree rounded to 32 bits."""
    narrow = _NARROW | {"complex128": "complex64"}
    return jax.tree.map(lambda x: x.astype(narrow[_kind(x)]) if _kind(x) in narrow else x, tree)
