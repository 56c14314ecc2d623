"""Fixed shapes for a growing set of runs, so that rounds do not recompile."""

from cesjax._core.arrays import AnyArray
from cesjax._core.tracing import namespace


def doubled_up(least: int, count: int) -> int:
    """The first power of two that holds `count`, and is not below `least`."""
    return max(least, 2 ** (count - 1).bit_length())


def padded(array: AnyArray, *lengths: int) -> AnyArray:
    """With zeros added, so that its first axes have these lengths."""
    widths = [(0, length - size) for length, size in zip(lengths, array.shape)]
    return namespace(array).pad(array, widths + [(0, 0)] * (array.ndim - len(lengths)))
