"""Fixed shapes for a growing set of runs, so that rounds do not recompile."""

import numpy as np

from cesjax.tracing.types import AnyArray
from cesjax.tracing.values import namespace


def doubled_up(least: int, count: int) -> int:
    """The first power of two that holds `count`, and is not below `least`."""
    return max(least, 2 ** (count - 1).bit_length())


def padded(array: AnyArray, *lengths: int) -> AnyArray:
    """The array with zeros added, so that its first axes have these lengths."""
    widths = [(0, length - size) for length, size in zip(lengths, array.shape)]
    return namespace(array).pad(array, widths + [(0, 0)] * (array.ndim - len(lengths)))


def widened(values: np.ndarray, columns: np.ndarray, blank: float = np.nan) -> np.ndarray:
    """The values spread over the true places of a mask on their last axis, with `blank` between."""
    wide = np.full((*values.shape[:-1], len(columns)), blank, values.dtype)
    wide[..., columns] = values
    return wide
