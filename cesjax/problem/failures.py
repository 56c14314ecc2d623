"""What counts as a failed run."""

from typing import Any

import numpy as np

from cesjax.problem.arrays import AnyArray

_TIMES_TYPICAL = 1e8  # beside such a run, the squares of the others are lost to rounding
_NOISE_SDS = 1e15  # beyond this, the noise itself is


class SimulatorError(RuntimeError):
    """The simulator cannot be used. `runs` holds the runs made so far, if there are any."""

    def __init__(self, message: str, runs: Any = None) -> None:
        super().__init__(message)
        self.runs = runs


def usable(residuals: AnyArray) -> AnyArray:
    """Which rows of whitened residuals, in NumPy or JAX, are finite and not absurdly large."""
    xp = residuals.__array_namespace__()
    size = xp.abs(residuals).max(axis=1)
    sane = xp.isfinite(residuals).all(axis=1) & (size < _NOISE_SDS)
    typical = xp.sort(xp.where(sane, size, xp.inf))[(sane.sum() - 1) // 2]
    return sane & (size <= _TIMES_TYPICAL * xp.maximum(typical, 1))


def check_output(shape: tuple[int, ...], dtype: np.dtype, expected: tuple[int, ...]) -> None:
    if shape != expected:
        raise SimulatorError(
            f"The simulator returned shape {shape}, but the data have shape {expected}."
        )
    if dtype.kind not in "biuf":
        raise SimulatorError(f"The simulator returned {dtype} values, not real numbers.")
