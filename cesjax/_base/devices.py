"""Which device our own work runs on, and how it keeps clear of the caller's mesh and GPU."""

import contextlib
import contextvars
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax.sharding import AbstractMesh

T = TypeVar("T")

_CALLERS = jax.make_user_context()  # the mesh that was set aside; it is part of `jit`'s cache key

PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"  # unless "false", a process claims most of a GPU

_SET_ASIDE: contextvars.ContextVar[tuple[Any, ...]] = contextvars.ContextVar("device", default=())


def set_aside() -> bool:
    """Whether we are inside `without_mesh`, and the caller had a mesh."""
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
    """Trace a user's function without the caller's mesh; or with it, if that fails."""
    try:
        return function()
    except (ValueError, RuntimeError) as error:
        if not (set_aside() and "mesh" in str(error).lower()):
            raise
    with jax.sharding.use_abstract_mesh(getattr(_CALLERS.value, "abstract_mesh", _CALLERS.value)):
        return function()


def default_is_cpu() -> bool:
    device = jax.config.values["jax_default_device"]  # a device, a platform's name, or None
    return (getattr(device, "platform", device) or jax.default_backend()) == "cpu"


def runs_on_cpu(arguments: Any) -> bool:
    """Whether a jitted call on these arguments would run on the CPU."""
    held = (x for x in jax.tree.leaves(arguments) if isinstance(x, jax.Array) and x.committed)
    return default_is_cpu() and all(d.platform == "cpu" for x in held for d in x.devices())


@contextlib.contextmanager
def on_cpu() -> Iterator[None]:
    """A context in which arrays go to the CPU. JAX claims most of a GPU's memory with its first."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(RuntimeError):  # the user's choice of platforms has no CPU
            if not default_is_cpu():
                callers = jax.config.values["jax_default_device"]
                stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
                stack.callback(_SET_ASIDE.reset, _SET_ASIDE.set((callers,)))
        yield


def on_callers_device() -> contextlib.AbstractContextManager:
    """Undo `on_cpu`, for the user's own code."""
    callers = _SET_ASIDE.get()
    return jax.default_device(*callers) if callers else contextlib.nullcontext()


@contextlib.contextmanager
def children_share_gpu() -> Iterator[None]:
    """Processes that start in this context take a GPU's memory only as they need it."""
    is_chosen = PREALLOCATE in os.environ
    os.environ.setdefault(PREALLOCATE, "false")
    try:
        yield
    finally:
        if not is_chosen:
            os.environ.pop(PREALLOCATE, None)
