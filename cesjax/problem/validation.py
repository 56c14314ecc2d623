"""Checks of a user's arguments. Each error names the argument."""

import numbers
from collections.abc import Collection
from typing import Any

import numpy as np


def real_array(name: str, value: Any) -> np.ndarray:
    """Copy `value` to float64, or raise a TypeError that names the argument."""
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise TypeError(f"{name} must be a rectangular array of real numbers.") from error
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be a real number or an array of them, not {value!r:.60}.")
    return array.astype(np.float64)


def finite_array(name: str, value: Any) -> np.ndarray:
    array = real_array(name, value)
    if array.size == 0:
        raise ValueError(f"{name} is empty.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity.")
    return array


def positive_array(name: str, value: Any) -> np.ndarray:
    array = finite_array(name, value)
    if (array <= 0).any():
        raise ValueError(f"{name} must be positive, but holds {array.min():g}.")
    return array


def cholesky_factor(name: str, value: Any, size: int) -> np.ndarray:
    """The lower factor of a covariance, judged as a correlation matrix so units do not matter."""
    cov = finite_array(name, value)
    if cov.shape != (size, size):
        raise ValueError(f"{name} must have shape {(size, size)}, not {cov.shape}.")
    sd = np.sqrt(positive_array(f"The diagonal of {name}", np.diag(cov)))
    correlation = cov / np.outer(sd, sd)
    if np.abs(correlation - correlation.T).max() > 1e-6:
        raise ValueError(f"{name} must be symmetric.")
    correlation = (correlation + correlation.T) / 2
    eigenvalues = np.linalg.eigvalsh(correlation)
    if eigenvalues[0] <= size * np.finfo(float).eps * eigenvalues[-1]:
        raise ValueError(
            f"{name} is not positive definite. If it was estimated from samples or time windows, "
            f"use more than {size} of them, shrink it towards its diagonal, or drop entries that "
            "are combinations of others."
        )
    return sd[:, None] * np.linalg.cholesky(correlation)


def check_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; not {value!r}.")


def check_instance(name: str, value: Any, kind: type) -> None:
    if not isinstance(value, kind):
        hint = " Did you leave out the parentheses?" if isinstance(value, type) else ""
        raise TypeError(f"{name} must be a {kind.__name__}, not {value!r:.60}.{hint}")
