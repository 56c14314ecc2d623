"""Compiling and timing the sides of one row."""

import statistics
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

_LEAST_TIME = 0.3  # seconds of repeats
_LONG = 1.0  # a call that takes longer is timed once


class Work(NamedTuple):
    """Pure functions of the same arguments, and a test that two of their results agree."""

    ours: Callable[..., Any]
    peers: dict[str, Callable[..., Any]]
    arguments: tuple[Any, ...]
    agreement: Callable[[np.ndarray, np.ndarray], str]  # says how well; raises if they do not


class Side(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    device: jax.Device


class Timing(NamedTuple):
    seconds: float  # the median
    compiling: float  # tracing and lowering included
    megabytes: float  # XLA's allotment to this program: arguments, results and working space
    value: np.ndarray


def measure(sides: dict[str, Side]) -> dict[str, Timing]:
    """The sides are compiled at once, each in a thread, and then timed one at a time."""
    with ThreadPoolExecutor(len(sides)) as threads:
        programs = [threads.submit(_compiled, *_lowered(side)) for side in sides.values()]
    return {name: _timed(sides[name], *x.result()) for name, x in zip(sides, programs)}


def _lowered(side: Side) -> tuple[jax.stages.Lowered, float]:
    start = time.perf_counter()
    with jax.default_device(side.device), jax.default_matmul_precision("highest"):
        return jax.jit(side.function).lower(*side.arguments), time.perf_counter() - start


def _compiled(lowered: jax.stages.Lowered, seconds: float) -> tuple[jax.stages.Compiled, float]:
    start = time.perf_counter()
    return lowered.compile(), seconds + time.perf_counter() - start


def _timed(side: Side, program: jax.stages.Compiled, compiling: float) -> Timing:
    with jax.default_device(side.device):
        arguments = jax.block_until_ready(jax.tree.map(jax.numpy.asarray, side.arguments))

    def once() -> tuple[float, Any]:
        start = time.perf_counter()
        value = jax.block_until_ready(program(*arguments))
        return time.perf_counter() - start, value

    first, value = once()
    times = [first] if first > _LONG else []
    while sum(times) < _LEAST_TIME:
        times.append(once()[0])
    memory = program.memory_analysis()
    size = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    return Timing(statistics.median(times), compiling, size / 1e6, jax.device_get(value))


def within(error: float, limit: float, text: str) -> str:
    """Say how large an error is. One above the limit, or NaN, fails the row."""
    if not error <= limit:
        raise AssertionError(f"The answers differ by {error:.2g} {text}, and may by {limit:.2g}.")
    return f"{error:.1g} {text}"


def same_means(first: np.ndarray, second: np.ndarray) -> str:
    """For independent rows of two samples."""
    variance = sum(x.var(axis=0, ddof=1) / len(x) for x in (first, second))
    gap = np.abs(first.mean(axis=0) - second.mean(axis=0)) / np.sqrt(variance)
    return within(gap.max(), 5, "standard errors")
