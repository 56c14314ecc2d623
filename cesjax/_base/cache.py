"""Compiled kernels kept on disk, so that a new process neither traces nor compiles them again.

JAX's own cache is keyed by the traced program, so it cannot save the tracing, which is half the
wait. Ours is keyed by all that decides the program: the source, the libraries, the machine, JAX's
settings, and the arguments but for their arrays' values. A user's code could change unseen, so a
call that holds any is never kept.
"""

import contextlib
import contextvars
import functools
import gc
import hashlib
import importlib.metadata
import inspect
import io
import os
import pickle
import platform
import re
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax._src.config import config_states
from jax.experimental import serialize_executable

from cesjax._base.tracing import Array, PyTree

MOST_BYTES = 256 * 2**20  # some five hundred kernels, or those of fifty problems
_CHECKSUM = hashlib.sha256().digest_size

_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "equinox", "optax", "blackjax", "tinygp")
_KNOWN_CODE = {"cesjax", "builtins", "copyreg", *_LIBRARIES}
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")
_MOST_LOADED = 128  # kernels in memory; a call of `run` uses about twenty


_AHEAD = contextvars.ContextVar("ahead", default=False)


class _Stop(Exception):
    pass


@contextlib.contextmanager
def compiling_ahead() -> Iterator[None]:
    """In this block a `quick_jit` kernel is not run. It starts to compile, and returns zeros.

    Tracing holds Python's lock and compiling does not, so a second core compiles one kernel while
    the first traces the next. The block ends at the first kernel for which that cannot be done.
    """
    with _set_ahead(True), contextlib.suppress(_Stop):
        yield


def is_ahead() -> bool:
    return _AHEAD.get()


def stop_if_ahead() -> None:
    if is_ahead():
        raise _Stop


def in_earnest() -> contextlib.AbstractContextManager:
    """Suspend `compiling_ahead`, so that kernels really run."""
    return _set_ahead(False)


@contextlib.contextmanager
def _set_ahead(value: bool) -> Iterator[None]:
    token = _AHEAD.set(value)
    try:
        yield
    finally:
        _AHEAD.reset(token)


def default_path() -> Path:
    base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    return Path(base or os.path.expanduser("~/.cache"), "cesjax")


class CacheFolder:
    """A folder whose files appear whole, by renaming, so that processes share it without a lock."""

    def __init__(self, path: Path, most_bytes: int = MOST_BYTES) -> None:
        self.path, self.most_bytes = path, most_bytes

    def usable(self) -> bool:
        """Make the folder, and say whether only this user can write there.

        What is read from it gets run.
        """
        try:
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            status = self.path.stat()
        except OSError:
            return False
        return os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)

    def read(self, name: str) -> bytes | None:
        path = self._file(name)
        try:
            stored = path.read_bytes()
        except OSError:
            return None
        with contextlib.suppress(OSError):
            os.utime(path)
        checksum, content = stored[:_CHECKSUM], stored[_CHECKSUM:]
        return content if checksum == _checksum(name, content) else None

    def write(self, name: str, content: bytes) -> None:
        with contextlib.suppress(OSError):
            descriptor, partial = tempfile.mkstemp(".kernel", dir=self.path)
            with open(descriptor, "wb") as file:
                file.write(_checksum(name, content) + content)
            os.replace(partial, self._file(name))
        self._drop_least_used()

    def _file(self, name: str) -> Path:
        return self.path / f"{name}.kernel"

    def _drop_least_used(self) -> None:
        found, total = [], 0
        for path in self.path.glob("*.kernel"):
            with contextlib.suppress(OSError):  # another process may have dropped it
                status = path.stat()
                found.append((status.st_mtime, status.st_size, path))
        for _, size, path in sorted(found, reverse=True):
            if (total := total + size) > self.most_bytes:
                with contextlib.suppress(OSError):
                    path.unlink()


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


class Outline(NamedTuple):
    """A pytree without its arrays."""

    structure: Any
    others: list[Any]  # its leaves, with None for each array

    def filled(self, arrays: list[Array]) -> PyTree:
        rest = iter(arrays)
        return self.structure.unflatten([next(rest) if x is None else x for x in self.others])


class Kernel(NamedTuple):
    compiled: Future[jax.stages.Compiled]  # from a list of arrays to a list of arrays
    result: Outline
    shapes: list[jax.ShapeDtypeStruct]  # of the result's arrays

    def __call__(self, arrays: list[Array]) -> PyTree:
        if is_ahead():
            return self.result.filled([np.zeros(x.shape, x.dtype) for x in self.shapes])
        return self.result.filled(self.compiled.result()(arrays))


def kept_jit(function: Callable[..., PyTree], options: dict[str, Any]) -> Callable[..., PyTree]:
    """`filter_jit` of one of our own functions, with these options for a CPU, outside any trace."""
    settings: dict[str, Any] = {"compiler_options": options}
    plain = eqx.filter_jit(function, **settings)

    def call(*args: Any, **kwargs: Any) -> PyTree:
        arrays, outline = _taken_apart((args, kwargs))
        types = [repr(jax.typeof(x)) for x in arrays]
        name = _name(function.__module__, function.__qualname__, options, outline, types)
        if name is None:
            stop_if_ahead()
            return plain(*args, **kwargs)
        if not (slot := _slot(name)):
            slot.append(_load(name) or _compile(name, function, options, arrays, outline))
        return slot[0](arrays)

    return call


@functools.lru_cache(_MOST_LOADED)
def _slot(name: str) -> list[Kernel]:
    return []


def _folder() -> CacheFolder | None:
    """The folder; None if the cache is off, or if JAX's settings ask for its own or for none."""
    chosen, settings = os.environ.get("CESJAX_CACHE"), jax.config.values
    if chosen in ("off", "") or settings["jax_compilation_cache_dir"]:
        return None
    if not settings["jax_enable_compilation_cache"]:
        return None
    folder = CacheFolder(Path(chosen).expanduser() if chosen else default_path())
    return folder if folder.usable() else None


def _taken_apart(tree: PyTree) -> tuple[list[Array], Outline]:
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
    """A digest of everything that decides a call's program, or None if that cannot be known."""
    if jax.device_count("cpu") > 1 or any(jax.config.values[flag] for flag in _DEBUGGING):
        return None
    settings = [x for x in jax.config.values.items() if isinstance(x[1], str | int | float)]
    pickler = _KnownCodeOnly(buffer := io.BytesIO())
    pickler.fast = True  # equal objects then give equal bytes, whether or not they are identical
    try:
        pickler.dump((_SOURCE, _surroundings(), repr(sorted(settings)), call))
    except Exception:  # a user's object can refuse in any way
        return None
    return hashlib.sha256(buffer.getvalue()).hexdigest()


def _changed_at() -> list[int]:
    return [path.stat().st_mtime_ns for path in _FILES]


_FILES = sorted(Path(__file__).parents[1].rglob("*.py"))
_CHANGED_AT = _changed_at()
_SOURCE = hashlib.sha256(b"\0".join(path.read_bytes() for path in _FILES)).digest()


@functools.cache
def _surroundings() -> list[object]:
    """The library versions and the processor, which a cluster's nodes need not share."""
    processor = platform.node()
    with contextlib.suppress(OSError, IndexError):
        text = Path("/proc/cpuinfo").read_text()
        processor = re.findall(r"^(?:flags|Features)\s*:.*", text, re.MULTILINE)[0]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    versions = [importlib.metadata.version(name) for name in _LIBRARIES]
    return [sys.version, versions, processor, cores, os.environ.get("XLA_FLAGS")]


def _compile(
    name: str,
    function: Callable[..., PyTree],
    options: dict[str, Any],
    arrays: list[Array],
    outline: Outline,
) -> Kernel:
    """Trace the function here, where JAX's settings hold; and compile it here or in a thread."""
    results, folder = [], _folder()

    def flat(arrays: list[Array]) -> list[Array]:
        args, kwargs = outline.filled(arrays)
        arrays, result = _taken_apart(function(*args, **kwargs))
        results.append(result)
        # Without weak types, the next kernel has one signature for these and for their stand-ins.
        return [x.astype(x.dtype) if jax.typeof(x).weak_type else x for x in arrays]

    def finish() -> jax.stages.Compiled:
        compiled = lowered.compile(options)
        if folder is not None:
            _store(folder, name, compiled, results[0])
        return compiled

    given = (x.__name__ for x in outline.others if inspect.isfunction(x))
    flat.__name__ = "_".join([function.__name__, *given])  # for JAX's logs and profiles
    with in_earnest(), _quick_tracing():
        lowered = jax.jit(flat).lower(arrays)
    if not is_ahead():
        return _finished(finish(), results[0])
    thread = ThreadPoolExecutor(1)
    kernel = Kernel(thread.submit(finish), results[0], lowered.out_info)
    thread.shutdown(wait=False)
    return kernel


@contextlib.contextmanager
def _quick_tracing() -> Iterator[None]:
    """Trace without garbage collection or tracebacks, which would take a sixth of the time."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        with config_states["jax_traceback_in_locations_limit"](0):
            yield
    finally:
        if was_collecting:
            gc.enable()


def _finished(compiled: jax.stages.Compiled, result: Outline) -> Kernel:
    kernel = Kernel(Future(), result, compiled.out_info)
    kernel.compiled.set_result(compiled)
    return kernel


def _store(folder: CacheFolder, name: str, compiled: jax.stages.Compiled, result: Outline) -> None:
    with contextlib.suppress(Exception):  # then it is compiled again next time
        if _changed_at() == _CHANGED_AT:  # or an upgrade has mixed two versions in this process
            # A structure holds sentinels that do not survive pickling; an instance of it does.
            sample = result.filled([np.zeros(())] * len(result.others))
            parts = serialize_executable.serialize(compiled), sample
            folder.write(name, zlib.compress(pickle.dumps(parts), 1))


def _load(name: str) -> Kernel | None:
    if (folder := _folder()) is None or (content := folder.read(name)) is None:
        return None
    _link_lapack()
    try:
        (code, inputs, outputs), sample = pickle.loads(zlib.decompress(content))
        compiled = serialize_executable.deserialize_and_load(code, inputs, outputs, "cpu")
        return _finished(compiled, _taken_apart(sample)[1])
    except Exception:  # compiling is always an option
        return None


@functools.cache
def _link_lapack() -> None:
    """Make JAX find LAPACK, by lowering a call to it. A loaded kernel would crash without that."""
    jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((1, 1), "float32"))
