"""What the built-in models share: the `Example`, and a layout that suits a CPU's caches."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata

from cesjax._base.sharding import sharded
from cesjax._base.tracing import PyTree
from cesjax.likelihoods.problem import Problem

_VECTOR_LANES = 16  # XLA does not vectorise a shorter innermost loop


class Example(NamedTuple):
    """One of the paper's experiments.

    Attributes:
        problem: with synthetic data.
        truth: the parameters behind the data, in the prior's structure.
        model: the object that made them.
    """

    problem: Problem
    truth: PyTree
    model: Any


def as_one_kernel(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """On a CPU, compile `function` and its loops to one native routine. It must be elementwise.

    XLA otherwise schedules each operation in a loop by itself, which costs more than the arithmetic
    on arrays small enough for the nearest cache. The attributes are those that XLA gives to tiny
    loops of its own accord; a version that ignored them would only be slower.
    """
    call = jax.jit(function)

    def marked(*arguments: PyTree) -> PyTree:
        return set_xla_metadata(call(*arguments), xla_cpu_small_call=True, inlineable=False)

    return lambda *arguments: jax.lax.platform_dependent(*arguments, cpu=marked, default=call)


def in_chunks(function: Callable[..., Any], chunk: int, axis: int = 0) -> Callable[..., Any]:
    """Make `vmap(function)` work through `chunk` members at a time on a CPU, to stay in cache.

    Other devices take all their members at once. With `axis=-1`, `function` is not vmapped but
    handed arrays with a trailing axis of members, which it must broadcast over.
    """
    wrapped = custom_vmap(lambda *arguments: function(*arguments))  # hides default arguments

    def together(arguments: PyTree) -> PyTree:
        if axis == 0:
            return jax.vmap(function)(*arguments)
        results = function(*jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), arguments))
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), results)

    def chunked(arguments: PyTree) -> PyTree:
        if chunk == 1 and axis == 0:
            return jax.lax.map(lambda member: function(*member), arguments)
        members = len(jax.tree.leaves(arguments)[0])
        lanes, count = 1 if axis == 0 else _VECTOR_LANES, -(-members // chunk)
        width = lanes * -(-members // (count * lanes))
        # Repeats fill the last chunk, so that all have one shape.
        rows = jnp.arange(count * width).reshape(count, width) % members
        results = jax.lax.map(together, jax.tree.map(lambda x: x[rows], arguments))
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:members], results)

    @wrapped.def_vmap
    def rule(members: int, batched: list[PyTree], *arguments: PyTree) -> tuple[PyTree, PyTree]:
        def expand(x: jax.Array, has_members: bool) -> jax.Array:
            return x if has_members else jnp.broadcast_to(x, (members, *jnp.shape(x)))

        def on_device(arguments: PyTree) -> PyTree:
            return jax.lax.platform_dependent(arguments, cpu=chunked, default=together)

        results = sharded(on_device)(jax.tree.map(expand, arguments, tuple(batched)))
        return results, jax.tree.map(lambda _: True, results)

    return wrapped
