"""Compiling kernels quickly and seldom, since most take longer to compile than to run."""

import contextlib
import functools
import importlib
import math
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from cesjax._base.cache import kept_jit, stop_if_ahead
from cesjax._base.devices import on_cpu, runs_on_cpu
from cesjax._base.precision import full_products
from cesjax._base.sealing import sealed
from cesjax._base.sharding import to_host
from cesjax._base.tracing import Array, PyTree, eagerly, is_traced, namespace, tracing

F = TypeVar("F", bound=Callable[..., Any])

_LARGE = 300_000  # elements; an argument of this size is worth optimising for, and threads
_MOST_IN_FLIGHT = 2**20  # values in the blocks that are fetched together
_ROWS_IN_BLOCK = 128, 1024  # the second is for many short rows, whose calls would rule the time
_HOST = "cpu"  # its arrays take no time to fetch, and joining them would cost a compilation
_MOST_JOINED = 2**20  # elements; the time to fetch more is spent on their size


class _SharedLimit:
    """Limits the process's BLAS threads to one, until the last thread leaves the context.

    XLA takes its decompositions from SciPy's LAPACK, whose threads spin while they wait. Beside
    XLA's own threads that slows a fit by a third, and far more if simulators keep the cores busy.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._restore = threading.Lock(), 0, contextlib.ExitStack()

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._users == 0:
                self._restore.enter_context(_libraries().limit(limits=1))
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._restore.close()


@functools.cache
def _libraries() -> ThreadpoolController:
    importlib.import_module("scipy.linalg")  # only those that are loaded can be found
    return ThreadpoolController().select(user_api="blas")


one_blas_thread = _SharedLimit()


def doubled_up(least: int, count: int) -> int:
    """The least power of two that is at least `count`; or `least`, if that is greater."""
    return max(least, 2 ** (count - 1).bit_length())


def padded(array: Array, *lengths: int) -> Array:
    """The array with zeros added, so that its first axes have these lengths."""
    widths = [(0, length - size) for length, size in zip(lengths, array.shape)]
    return namespace(array).pad(array, widths + [(0, 0)] * (array.ndim - len(lengths)))


def widened(values: Array, columns: Array, blank: float = np.nan) -> np.ndarray:
    """Scatter values into the true places of the mask `columns`, with `blank` in the others."""
    wide = np.full((*values.shape[:-1], len(columns)), blank, values.dtype)
    wide[..., columns] = values
    return wide


def quick_jit(*, unoptimised_up_to: float = 0, fetch: bool = False) -> Callable[[F], F]:
    """`filter_jit`, with the settings under which XLA compiles fastest for a CPU.

    While no axis of any argument is longer than `unoptimised_up_to`, LLVM does not optimise at
    all: that compiles two or three times faster, and loops then run as much slower. An argument
    with a `workload` is judged by that part of it alone.

    With `fetch`, a call that has no traced argument is made at once, and returns NumPy arrays.
    """

    def decorate(function: F) -> F:
        nested = eqx.filter_jit(sealed(function))

        @functools.cache
        def top_level(optimise: bool) -> Callable[..., Any]:
            return kept_jit(sealed(function), _quick_options(optimise))

        @functools.wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            if fetch and not is_traced(args, kwargs):
                large = _is_large(_worked_on((args, kwargs)))
                with eagerly(), contextlib.nullcontext() if large else one_blas_thread():
                    return fetched(compiled(*args, **kwargs))
            return compiled(*args, **kwargs)

        @full_products  # here too, so that the caller's setting does not cause a new compilation
        def compiled(*args: Any, **kwargs: Any) -> Any:
            if tracing() or not runs_on_cpu((args, kwargs)):  # only the outermost jit has options
                stop_if_ahead()
                return nested(*args, **kwargs)
            leaves = _worked_on((args, kwargs))
            longest = max(max(getattr(leaf, "shape", ()), default=1) for leaf in leaves)
            is_large = _is_large(leaves, max(_LARGE, unoptimised_up_to**2 / 4))
            return top_level(is_large or longest > unoptimised_up_to)(*args, **kwargs)

        return cast(F, call)

    return decorate


def _is_large(leaves: list[Any], most: float = _LARGE) -> bool:
    return any(getattr(leaf, "size", 1) > most for leaf in leaves)


def _worked_on(tree: PyTree) -> list[Any]:
    def has_workload(node: Any) -> bool:
        return hasattr(type(node), "workload")

    leaves = []
    for part in jax.tree.leaves(tree, is_leaf=has_workload):
        leaves += _worked_on(part.workload) if has_workload(part) else [part]
    return leaves


def over_rows(function: Callable[..., PyTree], shared: PyTree, *arrays: PyTree) -> PyTree:
    """`function(shared, *row)` for each row of `arrays`.

    On the host the rows go in blocks of a fixed size, so a new number of rows compiles nothing.
    """
    if is_traced(shared, arrays):
        return _vmapped(function, shared, *arrays)
    leaves, structure = jax.tree.flatten(arrays)
    count, width = len(leaves[0]), sum(math.prod(x.shape[1:]) for x in leaves)
    size = _ROWS_IN_BLOCK[count >= 4 * _ROWS_IN_BLOCK[1] and width <= 64]
    starts = range(0, max(count, 1), size)
    together = max(_MOST_IN_FLIGHT // (size * max(width, 1)), 1)

    def block(start: int) -> PyTree:
        rows = (x[start : start + size] for x in leaves)
        rows = (np.resize(x, (size, *x.shape[1:])) for x in rows)
        return _vmapped(function, shared, *jax.tree.unflatten(structure, rows))

    results = None
    threads = contextlib.nullcontext() if _is_large(_worked_on(shared)) else one_blas_thread()
    with eagerly(), on_cpu(), threads:
        shared = jax.tree.map(lambda x: jax.device_put(x) if eqx.is_array(x) else x, shared)
        for some in (starts[i : i + together] for i in range(0, len(starts), together)):
            for start, part in zip(some, fetched(list(map(block, some)))):
                if results is None:
                    results = jax.tree.map(lambda x: np.empty((count, *x.shape[1:]), x.dtype), part)
                for whole, x in zip(jax.tree.leaves(results), jax.tree.leaves(part)):
                    whole[start : start + size] = x[: count - start]
    return results


@quick_jit(unoptimised_up_to=256)
def _vmapped(function: Callable[..., PyTree], shared: PyTree, *arrays: Array) -> PyTree:
    return jax.vmap(functools.partial(function, shared))(*arrays)


def fetched(tree: PyTree) -> PyTree:
    """`to_host` in one transfer for all the small arrays, since each one waits for the device."""
    leaves, structure = jax.tree.flatten(tree)
    small = [i for i, x in enumerate(leaves) if _can_join(x)]
    if len(small) > 1 and sum(leaves[i].size for i in small) <= _MOST_JOINED:
        arrays = [leaves[i] for i in small]
        with eagerly():
            flat = to_host(_joined(arrays))
        for i, x, part in zip(small, arrays, np.split(flat, np.cumsum([x.size for x in arrays]))):
            leaves[i] = part.astype(x.dtype).reshape(x.shape)
    return to_host(jax.tree.unflatten(structure, leaves))


def _can_join(x: Any) -> bool:
    """Whether this array is on one accelerator, and converts exactly to float64."""
    if not isinstance(x, jax.Array) or is_traced(x):
        return False
    devices: list[Any] = list(x.sharding.device_set)
    is_exact = x.dtype in ("float64", "float32", "int32", "bool")
    return is_exact and len(devices) == 1 and devices[0].platform != _HOST


@quick_jit(unoptimised_up_to=math.inf)
def _joined(arrays: list[jax.Array]) -> jax.Array:
    return jax.lax.concatenate([x.ravel().astype(float) for x in arrays], 0)


def _quick_options(optimise: bool) -> dict[str, Any]:
    """XLA's options. The higher levels take half as long again to compile, and gain nothing."""
    return _quick_emitters() | {
        "xla_backend_optimization_level": int(optimise),
        "xla_llvm_disable_expensive_passes": True,
    }


@functools.cache
def _quick_emitters() -> dict[str, Any]:
    """The option for XLA's older code generator, which takes half the time, where that exists."""
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options
