"""What a simulator may return. It imports no JAX, so that `cesjax tell` starts quickly."""

from typing import Any

import numpy as np

from cesjax.problem.errors import MalformedOutput


def as_output(value: Any, size: int, labels: tuple[str, ...] | None = None) -> np.ndarray:
    """One run's output, in the order of the data. None, or a lone NaN, is a run that failed."""
    try:
        if value is not None and type(value) is not np.ndarray:
            from cesjax.arguments.labels import in_order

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
