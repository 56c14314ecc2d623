"""Compiled kernels kept on disk, so that a new process neither traces nor compiles them again.

JAX's own cache is keyed by the traced program, so it cannot save the tracing, which is half the
wait. Ours is keyed by all that decides the program: the source, the libraries, the machine, JAX's
settings, and the arguments but for their arrays' values. A user's code could change unseen, so a
call that holds any is never kept.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import io
import os
import pickle
import platform
import re
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable

from cesjax._core.arrays import AnyArray, PyTree
from cesjax._core.cache_folder import CacheFolder, default_path

_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "equinox", "optax", "blackjax", "tinygp")
_KNOWN_CODE = {"cesjax", "builtins", "copyreg", *_LIBRARIES}
_MOST_LOADED = 128  # kernels in memory; a call of `run` uses about twenty


class Outline(NamedTuple):
    """A pytree without its arrays."""

    structure: Any
    others: list[Any]  # its leaves, with None for each array

    def filled(self, arrays: list[AnyArray]) -> PyTree:
        rest = iter(arrays)
        return self.structure.unflatten([next(rest) if x is None else x for x in self.others])


class Kernel(NamedTuple):
    compiled: jax.stages.Compiled  # from a list of arrays to a list of arrays
    result: Outline


def kept_jit(function: Callable[..., PyTree], options: dict[str, Any]) -> Callable[..., PyTree]:
    """`filter_jit` of one of our own functions, with these compiler options, outside any trace."""
    settings: dict[str, Any] = {"compiler_options": options}
    plain = eqx.filter_jit(function, **settings)

    def call(*args: Any, **kwargs: Any) -> PyTree:
        if (folder := _folder()) is None:
            return plain(*args, **kwargs)
        arrays, outline = _taken_apart((args, kwargs))
        types = [repr(jax.typeof(x)) for x in arrays]
        name = _name(function.__module__, function.__qualname__, options, outline, types)
        if name is None:
            return plain(*args, **kwargs)
        slot = _slot(name)
        if not slot:
            if (kernel := _load(folder, name)) is None:
                kernel = _compile(function, options, arrays, outline)
                _store(folder, name, kernel)
            slot.append(kernel)
        return slot[0].result.filled(slot[0].compiled(arrays))

    return call


@functools.lru_cache(_MOST_LOADED)
def _slot(name: str) -> list[Kernel]:
    return []


def _folder() -> CacheFolder | None:
    """None if the cache is off, or if the user's own JAX settings ask for something else."""
    chosen, settings = os.environ.get("CESJAX_CACHE"), jax.config.values
    if chosen in ("off", "") or settings["jax_compilation_cache_dir"]:
        return None
    debugging = any(settings[x] for x in ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs"))
    if debugging or not settings["jax_enable_compilation_cache"] or jax.device_count() > 1:
        return None
    folder = CacheFolder(Path(chosen).expanduser() if chosen else default_path())
    return folder if folder.usable() else None


def _taken_apart(tree: PyTree) -> tuple[list[AnyArray], Outline]:
    leaves, structure = jax.tree.flatten(tree)
    others = [None if eqx.is_array(x) else x for x in leaves]
    return [x for x, other in zip(leaves, others) if other is None], Outline(structure, others)


class _KnownCodeOnly(pickle.Pickler):
    def reducer_override(self, thing: Any) -> Any:
        home = getattr(thing, "__module__", None) or type(thing).__module__
        if home.partition(".")[0] not in _KNOWN_CODE:
            raise pickle.PicklingError(f"{home} could change unseen")
        return NotImplemented


def _name(*call: Any) -> str | None:
    """A digest of everything that decides a call's program; None if that cannot be known."""
    settings = [x for x in jax.config.values.items() if isinstance(x[1], str | int | float)]
    pickler = _KnownCodeOnly(buffer := io.BytesIO())
    pickler.fast = True  # equal objects then give equal bytes, whether or not they are identical
    try:
        pickler.dump((_SOURCE, _surroundings(), repr(sorted(settings)), call))
    except Exception:  # a user's object can refuse in any way
        return None
    return hashlib.sha256(buffer.getvalue()).hexdigest()


def _source() -> bytes:
    paths = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in paths)).digest()


_SOURCE = _source()


@functools.cache
def _surroundings() -> list[object]:
    """The nodes of a cluster share a home, but not always an instruction set."""
    processor = platform.node()
    with contextlib.suppress(OSError, IndexError):
        text = Path("/proc/cpuinfo").read_text()
        processor = re.findall(r"^(?:flags|Features)\s*:.*", text, re.MULTILINE)[0]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    versions = [importlib.metadata.version(name) for name in _LIBRARIES]
    return [sys.version, versions, processor, cores, os.environ.get("XLA_FLAGS")]


def _compile(
    function: Callable[..., PyTree],
    options: dict[str, Any],
    arrays: list[AnyArray],
    outline: Outline,
) -> Kernel:
    results = []

    def flat(arrays: list[AnyArray]) -> list[AnyArray]:
        args, kwargs = outline.filled(arrays)
        arrays, result = _taken_apart(function(*args, **kwargs))
        results.append(result)
        return arrays

    flat.__name__ = function.__name__
    return Kernel(jax.jit(flat).lower(arrays).compile(options), results[0])


def _store(folder: CacheFolder, name: str, kernel: Kernel) -> None:
    with contextlib.suppress(Exception):  # then it is compiled again next time
        if _source() == _SOURCE:  # or else an upgrade has mixed two versions in this process
            # A structure holds sentinels that do not survive pickling; an instance of it does.
            sample = kernel.result.filled([np.zeros(())] * len(kernel.result.others))
            parts = serialize_executable.serialize(kernel.compiled), sample
            folder.write(name, zlib.compress(pickle.dumps(parts), 1))


def _load(folder: CacheFolder, name: str) -> Kernel | None:
    if (content := folder.read(name)) is None:
        return None
    _link_lapack()
    try:
        compiled, sample = pickle.loads(zlib.decompress(content))
        return Kernel(serialize_executable.deserialize_and_load(*compiled), _taken_apart(sample)[1])
    except Exception:  # compiling is always an option
        return None


@functools.cache
def _link_lapack() -> None:
    """JAX finds LAPACK when it first lowers a call to it. A loaded kernel would crash before."""
    jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((1, 1), "float32"))
