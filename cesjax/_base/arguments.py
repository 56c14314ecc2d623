"""Checks of a user's arguments. Each error names the argument.

A traced value cannot be looked at, so one that would be refused becomes NaN.
"""

import numbers
from collections.abc import Collection
from typing import Any

import jax.numpy as jnp
import numpy as np

from cesjax._base.labels import unmasked
from cesjax._base.sealing import sealed
from cesjax._base.tracing import Array, is_traced, namespace, nan_unless, require

_ASYMMETRY = 1e-6  # of a correlation; a matrix that was saved in float32 has less


def real_array(name: str, value: Any) -> Array:
    """A copy in float64, with NaN where `value` is masked."""
    try:
        array = namespace(value).asarray(unmasked(value))
    except ValueError as error:
        raise TypeError(f"{name} must be a rectangular array of real numbers.") from error
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be a real number or an array of them, not {value!r:.60}.")
    return array.astype(float)


def finite_array(name: str, value: Any) -> Array:
    array = real_array(name, value)
    if array.size == 0:
        raise ValueError(f"{name} is empty.")
    finite = namespace(array).isfinite(array).all()
    return nan_unless(require(finite, f"{name} must be finite, but holds NaN or infinity."), array)


def positive_array(name: str, value: Any) -> Array:
    array = finite_array(name, value)
    if is_traced(array):
        return jnp.where(array > 0, array, np.nan)
    if (array <= 0).any():
        raise ValueError(f"{name} must be positive, but holds {array.min():g}.")
    return array


@sealed
def cholesky_factor(name: str, value: Any, size: int) -> Array:
    """The lower factor of a covariance, judged as a correlation matrix so units do not matter."""
    cov = finite_array(name, value)
    xp = namespace(cov)
    if cov.shape != (size, size):
        raise ValueError(f"{name} must have shape {(size, size)}, not {cov.shape}.")
    sd = xp.sqrt(positive_array(f"The diagonal of {name}", xp.diag(cov)))
    correlation = cov / xp.outer(sd, sd)
    valid = require(
        xp.abs(correlation - correlation.T).max() <= _ASYMMETRY, f"{name} must be symmetric."
    )
    correlation = (correlation + correlation.T) / 2
    eigenvalues = xp.linalg.eigvalsh(correlation)
    valid &= require(
        eigenvalues[0] > size * np.finfo(cov.dtype).eps * eigenvalues[-1],
        f"{name} is not positive definite. If it was estimated from samples or time windows, "
        f"use more than {size} of them, shrink it towards its diagonal, or drop entries that "
        "are combinations of others.",
    )
    return nan_unless(valid, sd[:, None] * xp.linalg.cholesky(correlation))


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
