"""Helpers that let the same code run on concrete NumPy values, and under `jit` or `vmap`."""

import contextlib
import copy
import dataclasses
import inspect
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Self, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.extend.core import get_opaque_trace_state
from jaxtyping import PyTree

from cesjax._base.devices import without_mesh
from cesjax._base.precision import precision

__all__ = ["Array", "Flag", "Jittable", "PyTree", "Scalar"]

# Pytrees hold NumPy's on the host, where it keeps float64 whatever JAX's setting is, and JAX's
# inside a kernel. jaxtyping adds the shape, as in `Float[Array, "n p"]`. There are p parameters,
# d outputs, k components and n runs.
Array: TypeAlias = jax.Array | np.ndarray
Scalar: TypeAlias = Array | float  # one number, perhaps traced
Flag: TypeAlias = Array | np.bool_ | bool  # likewise, one truth value

T = TypeVar("T")

# None; or inside a seal (see `sealing`), whether that has x64. It is part of `jit`'s cache key.
IN_SEAL = jax.make_user_context()


class Jittable(eqx.Module):
    """An Equinox module hashed by identity, so that `jax.jit` accepts it or its methods."""

    def __hash__(self) -> int:
        return id(self)

    def but(self, **changes: Any) -> Self:
        """A copy with some fields replaced. Unlike `dataclasses.replace`, it runs no checks."""
        other = copy.copy(self)
        vars(other).update(changes)
        return other


def tracing() -> bool:
    """Whether the caller is inside a JAX transformation, even if it holds no traced value."""
    with jax.core.eval_context():
        outside = get_opaque_trace_state()
    return get_opaque_trace_state() != outside


def is_traced(*trees: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def has_values(array: Any) -> bool:
    """Whether this is a concrete array, and not a tracer or a shape from `eval_shape`."""
    return isinstance(array, np.ndarray | jax.Array) and not is_traced(array)


def namespace(*trees: PyTree) -> Any:
    """`jax.numpy` if any value is traced; or else NumPy, which compiles nothing for a new shape."""
    return jnp if is_traced(*trees) else np


def special_functions(*trees: PyTree) -> Any:
    """The special functions that go with `namespace`."""
    return jax.scipy.special if is_traced(*trees) else scipy.special


@contextlib.contextmanager
def eagerly() -> Iterator[None]:
    """A context that computes at once and in float64, even inside a JAX transformation."""
    with jax.core.eval_context(), precision(True), without_mesh(at_once=True), IN_SEAL(None):
        yield


def refuse_tracing(name: str) -> None:
    if tracing():
        raise TypeError(
            f"{name} keeps its runs on the host, so it cannot be traced. "
            "Under jit, vmap or scan, use cesjax.run or cesjax.CES."
        )


def require(condition: T, message: str) -> T:
    """Raise a ValueError unless `condition` holds. A traced one is returned, for `nan_unless`."""
    if not is_traced(condition) and not condition:
        raise ValueError(message)
    return condition


def nan_unless(valid: Flag, tree: PyTree) -> PyTree:
    """The tree, with NaN in its float arrays unless `valid`. A traced program cannot raise."""
    if not is_traced(valid) and valid:
        return tree

    def spoil(x: Any) -> Any:
        return jnp.where(valid, x, jnp.nan) if eqx.is_inexact_array(x) else x

    return jax.tree.map(spoil, tree)


def as_pytree(function: Callable[..., T], version: Hashable = None) -> Callable[..., T]:
    """Wrap a user's function as a pytree. JAX reuses compiled code only for an equal `version`."""
    function = function_in(function)
    if isinstance(function, eqx.Module | jax.tree_util.Partial):
        return function
    return jax.tree_util.Partial(_Unique(function, version))


def function_in(pytree: Callable[..., T]) -> Callable[..., T]:
    """Undo `as_pytree`."""
    inner = getattr(pytree, "func", None)
    return inner.function if isinstance(inner, _Unique) else pytree


@dataclasses.dataclass(frozen=True, eq=False)
class _Unique:
    """A callable that is compared by identity, even if it cannot be hashed."""

    function: Callable[..., Any]
    version: Hashable = None

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)

    def _identity(self) -> Hashable:
        # Python makes a method anew whenever it is looked up, and equates those of one object.
        is_method = inspect.ismethod(self.function)
        return self.function if is_method else id(self.function), self.version

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Unique) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())


class Constant:
    """An array that stays concrete when the pytree that holds it passes through `jit`."""

    def __init__(self, value: np.ndarray) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constant) and np.array_equal(self.value, other.value)

    def __hash__(self) -> int:
        return hash(self.value.shape)
