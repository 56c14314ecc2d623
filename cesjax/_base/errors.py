"""Errors of simulators and of missing extras. It imports no JAX, so `cesjax tell` starts fast."""

import importlib
import re
from types import ModuleType
from typing import Any

import numpy as np


def lacks_gpu_memory(report: str) -> bool:
    """Whether JAX, PyTorch, CuPy or CUDA says so here. Other processes may hold that memory."""
    signs = r"RESOURCE_EXHAUSTED|STATUS_ALLOC_FAILED|(?i:cuda.{0,20}out.?of.?memory)"
    return re.search(signs, report) is not None


class SimulatorError(RuntimeError):
    """The simulator cannot be used.

    Args:
        message: the cause, and what to do.
        runs: the runs made so far, if there are any. They are kept as the attribute `runs`.
    """

    def __init__(self, message: str, runs: Any = None) -> None:
        super().__init__(message)
        self.runs = runs


class Outage(SimulatorError):
    """The machine failed, and not the model. The run is tried again, and is never counted."""


class Killed(Outage):
    """The run's process was killed. If that happens to it again, it is the run's failure."""


class MalformedOutput(SimulatorError):
    """An output of the wrong shape or kind."""


def as_output(value: Any, size: int, labels: tuple[str, ...] | None = None) -> np.ndarray:
    """One run's output, in the order of the data. None, or a lone NaN, is a run that failed."""
    try:
        if value is not None and type(value) is not np.ndarray:
            from cesjax._base.labels import in_order

            value = in_order("the output", value, labels)
    except ValueError as error:
        raise MalformedOutput(str(error)) from error
    try:
        output = np.atleast_1d(np.nan if value is None else value)
    except ValueError as error:
        raise MalformedOutput(f"The simulator returned {value!r:.80}, not an array.") from error
    if output.dtype.kind == "f" and output.size == 1 and np.isnan(output).all():
        return np.full(size, np.nan)
    check_output(output.shape, output.dtype, (size,))
    return output.astype(float)


def check_output(shape: tuple[int, ...], dtype: np.dtype, expected: tuple[int, ...]) -> None:
    if shape != expected:
        message = f"The simulator returned shape {shape}, but the data have shape {expected}."
        if len(shape) > 1:
            message += (
                " Flatten a table with .ravel(), or put it in a dict, in the simulator and in y: "
                "the rows of a y with two axes are taken as repeated observations."
            )
        raise MalformedOutput(message)
    if dtype.kind not in "biuf":
        raise MalformedOutput(f"The simulator returned {dtype} values, not real numbers.")


def optional(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(f"This needs {package}: pip install 'cesjax[{extra}]'") from error
