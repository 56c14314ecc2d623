"""Prediction by a fitted Gaussian process, from cached factors."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import tinygp
from jax import Array
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from cesjax.emulators.regression import Regression, TrainingSet
from cesjax.emulators.spectral import decompose, eigenvalue_rounding
from cesjax.emulators.trend import mean_basis
from cesjax.tracing.precision import x64_is_on

_INDEFINITE = -1e-8  # an eigenvalue of the correlations below this is not rounding


class _Solution(NamedTuple):
    """What depends on the noise ratios."""

    ratio: Array
    precision: Array
    near_slopes: Array  # the mean is linear in the correlations with the runs,
    trend_slopes: Array  # and in the trend coordinates


class Kriging(eqx.Module):
    """The components that share one kernel, in the notation of `spectral`.

    A prediction is the weighted least-squares trend plus a correction from the runs' residuals.
    Its variance includes the uncertainty of the trend.
    """

    metric: Array  # (p, p): the kernel sees x @ metric
    inputs: Array
    points: Array  # the inputs, so transformed
    weights: Array
    to_trend: Array  # R⁻¹
    trend: Array  # W Q
    trend_gram: Array  # Qᵀ W K W Q
    vectors: Array  # W U
    cross: Array  # Qᵀ W K W U
    fine: _Solution
    coarse: _Solution  # for float32
    amplitude: Array
    kernel: tinygp.kernels.Kernel
    mean: str = eqx.field(static=True)

    def __init__(
        self,
        kernel: tinygp.kernels.Kernel,
        mean: str,
        training: TrainingSet,
        metric: Array,
        weights: Array,
    ) -> None:
        self.kernel, self.mean, self.metric, self.weights = kernel, mean, metric, weights
        self.inputs, self.points = training.inputs, training.inputs @ metric
        gram = kernel(self.points, self.points)
        spectrum = decompose(gram, mean_basis(mean, training.inputs), training.targets, weights)
        self.to_trend = solve_triangular(spectrum.triangle, jnp.eye(len(spectrum.triangle)))
        self.trend = weights[:, None] * spectrum.trend
        self.vectors = weights[:, None] * spectrum.vectors
        self.trend_gram = self.trend.T @ gram @ self.trend
        self.cross = self.trend.T @ gram @ self.vectors

        def solution(ratio: Array) -> _Solution:
            precision = spectrum._replace(ratio=ratio).precision
            coefficients = spectrum.scores * precision
            trend_slopes = self.trend.T @ training.targets - self.cross @ coefficients
            return _Solution(ratio, precision, self.vectors @ coefficients, trend_slopes)

        # A close fit has huge slopes that cancel, which float32 would turn to noise.
        self.fine = solution(spectrum.ratio)
        self.coarse = solution(jnp.maximum(spectrum.ratio, len(gram) * np.finfo("float32").eps))
        least = min(_INDEFINITE, -10 * eigenvalue_rounding(spectrum.values))
        self.amplitude = jnp.where(spectrum.least_value > least, spectrum.amplitude, jnp.nan)

    @property
    def ratio(self) -> Array:
        return self.fine.ratio

    def _coordinates(self, x: Array) -> tuple[Array, Array]:
        """An input's trend coordinates, and its correlations with the runs."""
        near = self.kernel((x @ self.metric)[None], self.points)[0]
        return mean_basis(self.mean, x) @ self.to_trend, near

    def _project(self, t: Array, near: Array) -> tuple[Array, Array]:
        """Correlations with the trend and with the residuals, on the last axis."""
        return near @ self.trend, near @ self.vectors - t @ self.cross

    def predict(self, x: Float[Array, " p"]) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
        t, near = self._coordinates(x)
        ratio, precision, near_slopes, trend_slopes = self.fine if x64_is_on() else self.coarse
        mean = t @ trend_slopes + near @ near_slopes
        with_trend, with_residuals = self._project(t, near)
        own = self.kernel.evaluate_diag(x @ self.metric)
        detrended = own - 2 * t @ with_trend + t @ self.trend_gram @ t + ratio * (t @ t)
        return mean, self.amplitude * jnp.maximum(detrended - with_residuals**2 @ precision, 0)

    def variance_of_sum(
        self, xs: Float[Array, "m p"], weights: Float[Array, "m k"]
    ) -> Float[Array, ""]:
        t, near = jax.vmap(self._coordinates)(xs)
        t, with_trend, with_residuals = (x.T @ weights for x in (t, *self._project(t, near)))
        own = self.kernel(xs @ self.metric, xs @ self.metric) @ weights
        variance = jnp.sum(weights * own, axis=0)
        variance += jnp.sum(t * (self.trend_gram @ t - 2 * with_trend + self.ratio * t), axis=0)
        variance -= jnp.sum(with_residuals**2 * self.fine.precision, axis=0)
        return self.amplitude @ jnp.maximum(variance, 0)

    def joint_covariance(self, xs: Float[Array, "m p"]) -> Float[Array, "m m"]:
        t, near = jax.vmap(self._coordinates)(xs)
        with_trend, with_residuals = self._project(t, near)
        detrended = self.kernel(xs @ self.metric, xs @ self.metric) + t @ self.trend_gram @ t.T
        detrended -= t @ with_trend.T + with_trend @ t.T
        explained = with_residuals * (self.fine.precision @ self.amplitude) @ with_residuals.T
        return self.amplitude.sum() * detrended + self.amplitude @ self.ratio * t @ t.T - explained

    def leave_one_out(self) -> tuple[Float[Array, "n k"], Float[Array, "n k"]]:
        diagonal = jnp.where(self.weights[:, None] > 0, self.vectors**2 @ self.fine.precision, 1)
        return self.fine.near_slopes / diagonal, self.amplitude / diagonal


def _block_axis(leaf: object) -> int | None:
    """A kernel's constants are not stacked, though `jit` makes arrays of them."""
    return 0 if getattr(leaf, "ndim", 0) else None


@eqx.filter_jit  # so that it is traced once, and not again by every kernel that uses it
def _predict(blocks: Kriging, x: Array) -> tuple[Array, Array]:
    mean, variance = eqx.filter_vmap(Kriging.predict, in_axes=(_block_axis, None))(blocks, x)
    return mean.ravel(), variance.ravel()


class FittedGaussianProcess(Regression):
    """One `Kriging` for all components or one for each, stacked on a leading axis."""

    blocks: Kriging
    centre: Array
    scale: Array

    def predict(self, x: Float[Array, " p"]) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
        return _predict(self.blocks, (x - self.centre) / self.scale)

    def variance_of_sum(
        self, xs: Float[Array, "m p"], weights: Float[Array, "m k"]
    ) -> Float[Array, ""]:
        by_block = weights.reshape(len(xs), *self.blocks.ratio.shape)
        each = eqx.filter_vmap(Kriging.variance_of_sum, in_axes=(_block_axis, None, 1))
        return each(self.blocks, (xs - self.centre) / self.scale, by_block).sum()

    def joint_covariance(self, xs: Float[Array, "m p"]) -> Float[Array, "m m"]:
        each = eqx.filter_vmap(Kriging.joint_covariance, in_axes=(_block_axis, None))
        return each(self.blocks, (xs - self.centre) / self.scale).sum(axis=0)

    @property
    def white_variance(self) -> Array:
        return (self.blocks.amplitude * self.blocks.ratio).ravel()

    def leave_one_out(self) -> tuple[Float[Array, "n k"], Float[Array, "n k"]]:
        each = eqx.filter_vmap(Kriging.leave_one_out, in_axes=(_block_axis,), out_axes=1)
        errors, variances = each(self.blocks)
        return errors.reshape(len(errors), -1), variances.reshape(len(errors), -1)

    def to_tinygp(self, component: int, rows: np.ndarray) -> tinygp.GaussianProcess:
        """The fitted process of one component at these `rows` of its training set."""
        index, column = divmod(component, self.blocks.ratio.shape[1])
        block = jax.tree.map(
            lambda x: x if _block_axis(x) is None else jnp.asarray(x)[index], self.blocks
        )
        amplitude, slopes = (
            block.amplitude[column],
            block.to_trend @ block.fine.trend_slopes[:, column],
        )

        def standard(x: Array) -> Array:
            return (x - self.centre) / self.scale

        kernel = tinygp.transforms.Transform(lambda x: standard(x) @ block.metric, block.kernel)
        return tinygp.GaussianProcess(
            kernel * amplitude,
            self.centre + self.scale * block.inputs[rows],
            diag=amplitude * block.ratio[column] / block.weights[rows] ** 2,
            mean=lambda x: mean_basis(block.mean, standard(x)) @ slopes,
        )
