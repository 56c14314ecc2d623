"""Prediction by a fitted Gaussian process, from cached factors."""

import equinox as eqx
import jax
import jax.numpy as jnp
import tinygp
from jax import Array
from jax.scipy.linalg import solve_triangular

from cesjax.emulators.regression import Regression, TrainingSet
from cesjax.emulators.spectral import decompose

KERNELS = {
    "squared_exponential": tinygp.kernels.ExpSquared,
    "matern52": tinygp.kernels.Matern52,
}
MEANS = ("zero", "linear")


def correlation(kernel: str, left: Array, right: Array) -> Array:
    # tinygp's Matérn kernels default to the L1 distance, which is not positive definite.
    return KERNELS[kernel](scale=1.0, distance=tinygp.kernels.L2Distance())(left, right)


def mean_basis(mean: str, x: Array) -> Array:
    return (
        jnp.concatenate([jnp.ones_like(x[..., :1]), x], axis=-1) if mean == "linear" else x[..., :0]
    )


class Kriging(eqx.Module):
    """The components that share one kernel, in the notation of `spectral`.

    A prediction is the weighted least-squares trend plus a correction from the runs' residuals.
    Its variance includes the uncertainty of the trend.
    """

    metric: Array  # (p, p): the kernel sees x @ metric
    points: Array  # the training inputs, so transformed
    weights: Array
    to_trend: Array  # R⁻¹
    trend: Array  # W Q
    trend_gram: Array  # Qᵀ W K W Q
    vectors: Array  # W U
    cross: Array  # Qᵀ W K W U
    precision: Array
    near_slopes: Array  # the mean is linear in the correlations with the runs,
    trend_slopes: Array  # and in the trend coordinates
    amplitude: Array
    ratio: Array
    kernel: str = eqx.field(static=True)
    mean: str = eqx.field(static=True)

    def __init__(
        self, kernel: str, mean: str, training: TrainingSet, metric: Array, weights: Array
    ) -> None:
        self.kernel, self.mean, self.metric, self.weights = kernel, mean, metric, weights
        self.points = training.inputs @ metric
        gram = correlation(kernel, self.points, self.points)
        spectrum = decompose(gram, mean_basis(mean, training.inputs), training.targets, weights)
        self.to_trend = solve_triangular(spectrum.triangle, jnp.eye(len(spectrum.triangle)))
        self.trend = weights[:, None] * spectrum.trend
        self.vectors = weights[:, None] * spectrum.vectors
        self.trend_gram = self.trend.T @ gram @ self.trend
        self.cross = self.trend.T @ gram @ self.vectors
        self.precision = spectrum.precision
        coefficients = spectrum.scores * spectrum.precision
        self.near_slopes = self.vectors @ coefficients
        self.trend_slopes = self.trend.T @ training.targets - self.cross @ coefficients
        self.amplitude, self.ratio = spectrum.amplitude, spectrum.ratio

    def _coordinates(self, x: Array) -> tuple[Array, Array]:
        """An input's trend coordinates, and its correlations with the runs."""
        near = correlation(self.kernel, (x @ self.metric)[None], self.points)[0]
        return mean_basis(self.mean, x) @ self.to_trend, near

    def _project(self, t: Array, near: Array) -> tuple[Array, Array]:
        """Correlations with the trend and with the residuals, on the last axis."""
        return near @ self.trend, near @ self.vectors - t @ self.cross

    def predict(self, x: Array) -> tuple[Array, Array]:
        t, near = self._coordinates(x)
        mean = t @ self.trend_slopes + near @ self.near_slopes
        with_trend, with_residuals = self._project(t, near)
        detrended = 1 - 2 * t @ with_trend + t @ self.trend_gram @ t + self.ratio * (t @ t)
        return mean, self.amplitude * jnp.maximum(detrended - with_residuals**2 @ self.precision, 0)

    def variance_of_sum(self, xs: Array, weights: Array) -> Array:
        t, near = jax.vmap(self._coordinates)(xs)
        t, with_trend, with_residuals = (x.T @ weights for x in (t, *self._project(t, near)))
        own = correlation(self.kernel, xs @ self.metric, xs @ self.metric) @ weights
        variance = jnp.sum(weights * own, axis=0)
        variance += jnp.sum(t * (self.trend_gram @ t - 2 * with_trend + self.ratio * t), axis=0)
        variance -= jnp.sum(with_residuals**2 * self.precision, axis=0)
        return self.amplitude @ jnp.maximum(variance, 0)

    def leave_one_out(self) -> tuple[Array, Array]:
        diagonal = jnp.where(self.weights[:, None] > 0, self.vectors**2 @ self.precision, 1)
        return self.near_slopes / diagonal, self.amplitude / diagonal


class FittedGaussianProcess(Regression):
    """One `Kriging` for all components or one for each, stacked on a leading axis."""

    blocks: Kriging
    centre: Array
    scale: Array

    def predict(self, x: Array) -> tuple[Array, Array]:
        standard = (x - self.centre) / self.scale
        mean, variance = jax.vmap(lambda block: block.predict(standard))(self.blocks)
        return mean.ravel(), variance.ravel()

    def variance_of_sum(self, xs: Array, weights: Array) -> Array:
        by_block = weights.reshape(len(xs), *self.blocks.ratio.shape)
        each = jax.vmap(Kriging.variance_of_sum, (0, None, 1))
        return each(self.blocks, (xs - self.centre) / self.scale, by_block).sum()

    @property
    def white_variance(self) -> Array:
        return (self.blocks.amplitude * self.blocks.ratio).ravel()

    def leave_one_out(self) -> tuple[Array, Array]:
        errors, variances = jax.vmap(Kriging.leave_one_out, out_axes=1)(self.blocks)
        return errors.reshape(len(errors), -1), variances.reshape(len(errors), -1)
