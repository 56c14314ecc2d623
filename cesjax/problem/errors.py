"""What goes wrong with simulators. It imports no JAX, so that the command line starts quickly."""

import re
from typing import Any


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
