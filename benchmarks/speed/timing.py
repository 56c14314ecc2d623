"""Timing one piece of work, with its compilation and its memory apart."""

import contextlib
import statistics
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import psutil
from threadpoolctl import threadpool_limits

_REPEATS = 5
_LEAST_TIME = 3.0  # quick work is repeated for so many seconds, to even out a busy host
_PATIENCE = 15.0  # seconds of repeats


class Timing(NamedTuple):
    seconds: float  # the median
    compilation: float  # how much longer the first call took
    megabytes: float  # the rise in memory during the first call
    value: Any

    def scaled(self, factor: float) -> "Timing":
        return self._replace(seconds=factor * self.seconds)


class Comparison(NamedTuple):
    ours: Timing
    peer: Timing
    accuracy: str  # what was asserted


def measure(work: Callable[[], Any], compiles: bool = True) -> Timing:
    """Slow work that needs no compilation is timed once."""

    def once() -> tuple[float, Any]:
        start = time.perf_counter()
        value = jax.block_until_ready(work())
        return time.perf_counter() - start, value

    def size() -> int:
        total = 0
        for each in [process, *process.children()]:
            with contextlib.suppress(psutil.NoSuchProcess):
                total += each.memory_info().rss
        return total

    process, done = psutil.Process(), threading.Event()
    sizes = [size()]

    def watch() -> None:
        while not done.wait(0.05):
            sizes.append(size())

    threading.Thread(target=watch, daemon=True).start()
    try:
        first, value = once()
    finally:
        done.set()
    times = [] if compiles else [first]
    while sum(times) < (_PATIENCE if len(times) < _REPEATS else _LEAST_TIME):
        times.append(once()[0])
    median = statistics.median(times)
    peak = max(sizes) - sizes[0]
    return Timing(median, compiles * max(first - median, 0), peak / 1e6, value)


def in_turn(sides: list[Callable[[], Any]], turns: int) -> list[Timing]:
    """Time each side so many times. They take turns, since a shared machine's speed drifts."""
    seconds, values = [], [None] * len(sides)
    for index, work in turns * list(enumerate(sides)):
        start = time.perf_counter()
        values[index] = jax.block_until_ready(work())
        seconds.append(time.perf_counter() - start)
    medians = (statistics.median(seconds[i :: len(sides)]) for i in range(len(sides)))
    return [Timing(median, 0, 0, value) for median, value in zip(medians, values)]


def in_precision(dtype: str, stage: Callable) -> Callable:
    """A plain call of a stage works in float64, so for float32 it is traced."""
    return stage if dtype == "float64" else jax.jit(stage)


def at_best_threads(work: Callable[[], Any]) -> Timing:
    """With one BLAS thread or with all, whichever is faster. It can differ tenfold."""
    with threadpool_limits(1):
        alone = measure(work, compiles=False)
    return min(alone, measure(work, compiles=False), key=lambda timing: timing.seconds)


def require(condition: Any, accuracy: str) -> str:
    if not condition:
        raise AssertionError(f"The two sides are not equally accurate: {accuracy}")
    return accuracy
