"""The kinds of simulator, behind one calling convention."""

import dataclasses
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from cesjax._core.arrays import PyTree
from cesjax._core.labels import Labels, in_order
from cesjax._core.tracing import as_pytree


class Simulator(eqx.Module):
    """A JAX function of one member: `function(parameters[, state][, key=key])`."""

    function: Callable[..., Any]
    init: Callable[[Array], PyTree] | None
    takes_key: bool = eqx.field(static=True)
    labels: Labels = eqx.field(static=True, default=None)  # of the data, for labelled outputs

    def initial_state(self, key: Array) -> PyTree:
        return None if self.init is None else self.init(key)

    def __call__(self, key: Array, parameters: PyTree, state: PyTree) -> tuple[Array, PyTree]:
        random = {"key": key} if self.takes_key else {}
        if self.init is None:
            output = self.function(parameters, **random)
        else:
            output, state = self.function(parameters, state, **random)
        return jnp.atleast_1d(jnp.asarray(in_order("the output", output, self.labels))), state


def stateful(step: Callable[..., tuple[Array, PyTree]], init: Callable[[Array], PyTree]) -> Any:
    """A simulator whose members each carry a state from one run to the next.

    A member whose run fails starts again from `init`.

    Args:
        step: `step(parameters, state)` returns `(output, state)`. If it has an argument named
            `key`, it gets a fresh random key for each run.
        init: `init(key)` makes a member's first state.

    Returns:
        A simulator to give to `Problem`.
    """
    if not callable(init):
        raise TypeError("init must be a function from a random key to a first state.")
    takes_key = _takes_key(step, "parameters", "state")
    return Simulator(as_pytree(step), as_pytree(init), takes_key)


class Place(NamedTuple):
    """Which run this is, for a simulator that keeps files or is random."""

    root: Path | None  # the directory of `run`, if it has one
    batch: int
    member: int
    seed: int = 1
    size: int | None = None  # of the output, if that is known


@jax.tree_util.register_static
class External:
    """A simulator outside JAX: `function(parameters, place)`, run here or on `executor`."""

    def __init__(self, function: Callable[[PyTree, Place], Any], executor: Any) -> None:
        if hasattr(executor, "get_executor"):  # a Dask client
            executor = executor.get_executor(pure=False)
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise TypeError("executor must be a concurrent.futures executor or a Dask client.")
        self.function, self.executor = function, executor

    def __call__(self, parameters: PyTree) -> Any:
        """Run one member here, as when trying a simulator out."""
        return self.function(parameters, Place(None, 0, 0))


def as_simulator(simulator: Any, labels: Labels) -> Simulator | External | None:
    if isinstance(simulator, Simulator):
        return dataclasses.replace(simulator, labels=labels)
    if simulator is None or isinstance(simulator, External):
        return simulator
    takes_key = _takes_key(simulator, "parameters")
    return Simulator(as_pytree(simulator), None, takes_key, labels)


def _takes_key(function: Any, *positional: str) -> bool:
    """Whether `function` asks for an argument named `key`; refuse one that we cannot call."""
    if not callable(function):
        raise TypeError(f"The simulator must be a function, not {function!r:.60}.")
    try:
        signature = inspect.signature(function)
    except ValueError:  # some built-in functions have none
        return False
    key = signature.parameters.get("key")
    takes_key = key is not None and (key.default is key.empty or key.default is None)
    try:
        signature.bind(*positional, **({"key": None} if takes_key else {}))
    except TypeError:
        call = ", ".join(positional)
        raise TypeError(
            f"The simulator must take ({call}), or ({call}, key) if it is random, "
            f"but it takes {signature}."
        ) from None
    return takes_key
