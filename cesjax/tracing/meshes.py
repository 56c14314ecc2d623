"""The caller's mesh of devices. Our own code works apart from it, and a simulator may use it."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax.sharding import AbstractMesh

T = TypeVar("T")

_CALLERS = jax.make_user_context()  # the mesh that was set aside; it is part of `jit`'s cache key


def set_aside() -> bool:
    return _CALLERS.value is not None


@contextlib.contextmanager
def without_mesh(at_once: bool) -> Iterator[None]:
    """Set the caller's mesh aside. For work that is done `at_once`, set its devices aside too."""
    mesh: Any = jax.sharding.get_abstract_mesh()
    if mesh.empty:
        yield
        return
    context: Any = jax.sharding.use_abstract_mesh(AbstractMesh((), ()))
    if at_once and not mesh.manual_axes:  # inside `shard_map`, JAX does not tell the devices
        with jax.core.eval_context():  # or JAX refuses, under a trace
            mesh, context = jax.sharding.get_mesh(), jax.set_mesh(None)
    with context, _CALLERS(mesh):
        yield


def with_mesh_if_needed(function: Callable[[], T]) -> T:
    """Trace a user's function. Under a mesh that it does not use, it could not be shared out."""
    try:
        return function()
    except (ValueError, RuntimeError) as error:
        if not (set_aside() and "mesh" in str(error).lower()):
            raise
    with jax.sharding.use_abstract_mesh(getattr(_CALLERS.value, "abstract_mesh", _CALLERS.value)):
        return function()
