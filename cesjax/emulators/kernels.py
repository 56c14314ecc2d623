"""tinygp's kernels as correlation functions to fit, and the priors on their length scales."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammainc
from tinygp import kernels

from cesjax._base.arguments import check_choice
from cesjax._base.solvers import bisect
from cesjax._base.tracing import Array, PyTree, is_traced
from cesjax.emulators.regression import TrainingSet

NAMED = {"squared_exponential": kernels.ExpSquared, "matern52": kernels.Matern52}

# tinygp gives these the L1 distance, with which they are not positive definite from 2-D on.
_NEED_EUCLID = (kernels.Matern32, kernels.Matern52, kernels.RationalQuadratic)
_SETTINGS = ("order", "axis")  # numbers in a kernel that are not hyperparameters

Penalty = Callable[[Array], Array]

_LENGTH = 1.5  # times √p, which is about the distance between two standardised runs
_LOG_LENGTH_SD = 1.5  # a factor of twenty either way is within two sd


class _Euclidean(kernels.L2Distance):
    def squared_distance(self, X1: Array, X2: Array) -> Array:
        # The products make JAX arrays: under jit and vmap, custom_jvp trips on NumPy's.
        return _squared_distance(1.0 * X1, 1.0 * X2)


@jax.custom_jvp
def _squared_distance(a: Array, b: Array) -> Array:
    return jnp.sum((a - b) ** 2)


@_squared_distance.defjvp
def _(points: tuple[Array, Array], changes: tuple[Array, Array]) -> tuple[Array, Array]:
    """Multiplied out, so that over all pairs it is matrix products and not an (n, n, p) array.

    The value is not, since it would lose the digits of points that are close.
    """
    (a, b), (da, db) = points, changes
    return _squared_distance(a, b), 2 * (a @ da + b @ db - a @ db - b @ da)


@jax.tree_util.register_static
class _Name(str):
    """A string that `jit` accepts, since it is no leaf."""


def static_if_named(kernel: Any) -> Any:
    return _Name(kernel) if isinstance(kernel, str) else kernel


def as_kernel(kernel: Any) -> kernels.Kernel:
    """A tinygp kernel from its name; or the user's own, with its hyperparameters as floats."""
    if not isinstance(kernel, kernels.Kernel):
        check_choice("kernel, unless it is one of tinygp's,", kernel, NAMED)
        return NAMED[kernel](scale=1.0, distance=_Euclidean())

    def mend(path: Any, node: Any) -> Any:
        if isinstance(node, _NEED_EUCLID) and isinstance(node.distance, kernels.L1Distance):
            node = eqx.tree_at(lambda part: part.distance, node, kernels.L2Distance())
        fixed = getattr(path[-1], "name", None) in _SETTINGS if path else False
        return jax.tree.map(lambda x: _as_number(x, fixed), node)

    return jax.tree.map_with_path(mend, kernel, is_leaf=lambda x: isinstance(x, _NEED_EUCLID))


def _as_number(leaf: Any, fixed: bool) -> Any:
    if not eqx.is_array_like(leaf):
        return leaf
    if fixed and is_traced(leaf):  # the kernel was an argument of `jit`
        return leaf.astype(int)
    return np.asarray(leaf).tolist() if fixed else jnp.asarray(leaf, float)


def hyperparameters(kernel: kernels.Kernel) -> PyTree:
    return eqx.filter(kernel, eqx.is_inexact_array)


def rescaled(kernel: kernels.Kernel, logs: PyTree) -> kernels.Kernel:
    """With each hyperparameter times exp of its entry in `logs`, which keeps signs and zeros."""
    fitted = jax.tree.map(lambda value, log: value * jnp.exp(log), hyperparameters(kernel), logs)
    return eqx.combine(fitted, kernel)


def normalised(kernel: kernels.Kernel, points: Array, rows: Array) -> kernels.Kernel:
    """With an average variance of one at these points: each component has its own amplitude."""
    return kernel * (1 / jnp.mean(kernel(points), where=rows))


def broad(training: TrainingSet) -> tuple[Array, Penalty]:
    """A first guess and a wide log-normal prior about it, for inputs of unit variance."""
    size = training.inputs.shape[1]
    guess = jnp.full(size, jnp.log(_LENGTH * size**0.5))
    return guess, lambda log_lengths: jnp.sum((log_lengths - guess) ** 2) / (2 * _LOG_LENGTH_SD**2)


def gamma(training: TrainingSet) -> tuple[Array, Penalty]:
    """The paper's Gamma priors, from the last batch's pairwise distances along each input."""
    shape, rate = jax.vmap(elicit_gamma, (1, None))(training.inputs, training.latest)

    def penalty(log_lengths: Array) -> Array:
        return jnp.sum(rate * jnp.exp(log_lengths) - shape * log_lengths)

    return broad(training)[0], penalty


def elicit_gamma(values: Array, chosen: Array) -> tuple[Array, Array]:
    """The shape and rate of a Gamma distribution, from the distances between the chosen values.

    Its central 95% runs from a tenth of the least distance to a third of the greatest.
    """
    ordered = jnp.sort(jnp.where(chosen, values, jnp.nan))
    gaps = jnp.diff(ordered)
    low = jnp.where(gaps > 0, gaps, jnp.inf).min() / 10
    high = (jnp.nanmax(ordered) - ordered[0]) / 3

    def unit_quantile(shape: Array, level: float) -> Array:
        return _bisect_log(lambda x: gammainc(shape, x) - level, 1e-100, 1e3)

    def missing_mass(shape: Array) -> Array:
        return 0.025 - gammainc(shape, unit_quantile(shape, 0.975) * low / high)

    shape = _bisect_log(missing_mass, 0.05, 100)
    return shape, unit_quantile(shape, 0.975) / high


def _bisect_log(increasing: Callable[[Array], Array], low: float, high: float) -> Array:
    root = bisect(lambda t: increasing(jnp.exp(t)), math.log(low), math.log(high), 40)
    return jnp.exp(root.position)


LENGTH_PRIORS = {"broad": broad, "gamma": gamma}
