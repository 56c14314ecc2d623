"""Sharing members and chains among devices, and among the hosts of `jax.distributed`."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, PartitionSpec

from cesjax._base.devices import set_aside
from cesjax._base.tracing import PyTree, is_traced, tracing

# Part of jit's cache key. `jax.set_mesh` would do, but diffrax cannot be traced under it and
# `shard_map` together.
_MESH = jax.make_user_context()


def on_devices(devices: Sequence[Any] | None = None) -> contextlib.AbstractContextManager:
    """Within this context, members and chains are shared among `devices`; by default, all.

    `run` and the three stages use all devices anyway. Use it to narrow that choice, or to shard
    the stages, the samplers and the built-in models inside a jitted program of your own.

    Args:
        devices: a list such as `jax.devices()[:2]`.

    Returns:
        A context manager.
    """
    chosen = jax.devices() if devices is None else list(devices)
    if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
        raise TypeError("devices must be a list of JAX devices, such as jax.devices()[:2].")
    return _MESH(Mesh(np.array(chosen), ("members",)))


def all_devices() -> contextlib.AbstractContextManager:
    """A context that shards over all devices, unless the caller chose some or is tracing."""
    chosen = _MESH.value is not None or jax.config.values["jax_default_device"] or set_aside()
    alone = chosen or jax.device_count() == 1 or tracing()
    return contextlib.nullcontext() if alone else on_devices()


def sharded(batched: Callable[..., PyTree], least: int = 0) -> Callable[..., PyTree]:
    """Split a batched function's rows among the devices of `on_devices`.

    It is left whole if a device would get fewer than `least` rows.
    """

    def call(*arguments: PyTree) -> PyTree:
        mesh, count = _MESH.value, len(jax.tree.leaves(arguments)[0])
        if mesh is None or mesh.size == 1 or count < least * mesh.size:
            return batched(*arguments)
        if count % mesh.size:  # repeats even out the shares
            rows = np.arange(count + -count % mesh.size) % count
            arguments = jax.tree.map(lambda x: x[rows], arguments)
        split = PartitionSpec("members")
        local = jax.shard_map(batched, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)
        with _MESH(None):  # a share is not shared again
            return jax.tree.map(lambda x: x[:count], local(*arguments))

    return call


def to_host(tree: PyTree) -> PyTree:
    """`jax.device_get`, which also fetches the parts that other processes hold.

    Traced values stay as they are.
    """

    def fetch(x: PyTree) -> PyTree:
        if is_traced(x) or not isinstance(x, jax.Array):
            return x
        if not (x.is_fully_addressable or x.is_fully_replicated):
            return multihost_utils.process_allgather(x, tiled=True)
        return jax.device_get(x)

    return jax.tree.map(fetch, tree)
