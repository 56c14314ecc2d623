"""Float64 inside a program that has x64 off.

Such a program rounds every 64-bit array that passes through `jit` or a loop. So what must keep its
digits from one of our calls to the next crosses over as pairs of 32-bit words.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from cesjax.tracing.types import AnyArray, PyTree

_NARROW = {"float64": "float32", "int64": "int32"}
_WIDE = {narrow: wide for wide, narrow in _NARROW.items()}


class _Words(eqx.Module):
    words: AnyArray  # the array's shape, and then two
    dtype: str = eqx.field(static=True)


def _kind(leaf: Any) -> str:
    return str(getattr(leaf, "dtype", ""))


def packed(tree: PyTree) -> PyTree:
    """The tree without 64-bit arrays, and with all their digits. `widened` undoes it."""

    def pack(x: Any) -> Any:
        if _kind(x) not in _NARROW:
            return x
        if isinstance(x, jax.Array):
            return _Words(jax.lax.bitcast_convert_type(x, jnp.uint32), _kind(x))
        return _Words(np.ascontiguousarray(x[..., None]).view(np.uint32), _kind(x))

    return jax.tree.map(pack, tree)


def widened(tree: PyTree) -> PyTree:
    """The tree in 64 bits. It needs x64."""

    def widen(x: Any) -> Any:
        if isinstance(x, _Words):
            return jax.lax.bitcast_convert_type(x.words, x.dtype)
        return x.astype(_WIDE[_kind(x)]) if _kind(x) in _WIDE else x

    return jax.tree.map(widen, tree, is_leaf=lambda x: isinstance(x, _Words))


def narrowed(tree: PyTree) -> PyTree:
    """The tree rounded to 32 bits."""
    return jax.tree.map(lambda x: x.astype(_NARROW[_kind(x)]) if _kind(x) in _NARROW else x, tree)
