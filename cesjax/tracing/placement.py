"""Whether work goes to the CPU or a GPU, and how a GPU is left to an external simulator."""

import contextlib
import contextvars
import os
from collections.abc import Iterator
from typing import Any

import jax

PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"  # unless "false", a process claims most of a GPU

_SET_ASIDE: contextvars.ContextVar[tuple[Any, ...]] = contextvars.ContextVar("device", default=())


def default_is_cpu() -> bool:
    device = jax.config.values["jax_default_device"]  # a device, a platform's name, or None
    return (getattr(device, "platform", device) or jax.default_backend()) == "cpu"


def runs_on_cpu(arguments: Any) -> bool:
    """Whether a jitted call would. Arrays that are committed to a device take it there."""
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
