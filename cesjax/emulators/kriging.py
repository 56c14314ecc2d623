"""A fitted Gaussian process, for many components that share one correlation matrix K.

Component c has covariance a_c (K + r_c W⁻²) about a mean in the span of a basis H, whose
coefficients have a flat prior; W holds the runs' weights. One eigendecomposition of W K W, on the
complement of W H, serves every amplitude a_c and noise ratio r_c, so these are optimised out at a
cost linear in the number of runs. A run of weight zero is padding.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import tinygp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Bool, Float

from cesjax._base.precision import by_precision, x64_is_on
from cesjax._base.tracing import Array
from cesjax.emulators.regression import Regression, TrainingSet, mean_basis

_LOG_RATIOS = np.log(10) * np.arange(-11, 4.1, 0.5)

_INDEFINITE = -1e-8  # an eigenvalue of the correlations below this is not rounding


class Spectrum(NamedTuple):
    trend: Float[Array, "n m"]  # Q, where W H = Q R
    triangle: Float[Array, "m m"]  # R
    vectors: Float[Array, "n n"]  # U, with zero columns for the trend and the padding
    values: Float[Array, " n"]  # λ, one in those columns
    live: Bool[Array, " n"]  # the other columns
    scores: Float[Array, "n k"]  # Uᵀ W y
    amplitude: Float[Array, " k"]  # a
    ratio: Float[Array, " k"]  # r
    # Before rounding is cleared: negative if K is not positive definite:
    least_value: Float[Array, ""]

    @property
    def precision(self) -> Array:
        """1/(λ + r), of shape (n, k)."""
        return self.live[:, None] / (self.values[:, None] + self.ratio)


def decompose(
    gram: Float[Array, "n n"],
    basis: Float[Array, "n m"],
    targets: Float[Array, "n k"],
    weights: Float[Array, " n"],
) -> Spectrum:
    trend, triangle = jnp.linalg.qr(weights[:, None] * basis)

    def detrend(x: Array) -> Array:
        return x - trend @ (trend.T @ x)

    # Giving the trend and the padding the eigenvalue −1 separates them from the rest.
    ignored = trend @ trend.T + jnp.diag(weights == 0)
    values, vectors = jnp.linalg.eigh(
        detrend(detrend(weights[:, None] * gram * weights).T) - ignored
    )
    # An indefinite kernel may put others of its own below these.
    live = jnp.arange(len(values)) >= trend.shape[1] + jnp.sum(weights == 0)
    least = jnp.where(live, values, jnp.inf).min()
    values, vectors = jnp.where(live, jnp.maximum(values, 0), 1), vectors * live
    weighted = weights[:, None] * targets
    scores = vectors.T @ detrend(weighted)
    # An exactly linear component leaves only rounding, which must not look like a signal.
    squares = scores**2 + live[:, None] * rounding_squares(weighted).mean(axis=0)
    ratio = best_ratio(values, live, squares)
    amplitude = jnp.sum(squares / (values[:, None] + ratio), axis=0) / live.sum()
    return Spectrum(trend, triangle, vectors, values, live, scores, amplitude, ratio, least)


def rounding_squares(targets: Array) -> Array:
    """Squared errors that are safely above the rounding of these values, and above zero."""
    return by_precision(targets, 1e-24, 1e-13) * targets**2 + by_precision(targets, 1e-60, 1e-20)


def eigenvalue_rounding(values: Array) -> float:
    """About the error in these eigenvalues of a correlation matrix, whose norm is up to n."""
    return len(values) * float(jnp.finfo(values.dtype).eps)


def best_ratio(
    values: Float[Array, " n"], repeats: Array, squares: Float[Array, "n k"]
) -> Float[Array, " k"]:
    """Each component's most likely noise ratio: the best of a grid, polished by Newton's method.

    Each eigenvalue occurs `repeats` times, and `squares` sums the scores' squares over those.
    """
    count = repeats.sum()
    grid = np.unique(np.maximum(_LOG_RATIOS, np.log(eigenvalue_rounding(values))))
    shifted = values + np.exp(grid)[:, None]
    profile = count * jnp.log((1 / shifted) @ squares) + (jnp.log(shifted) @ repeats)[:, None]
    start = jnp.asarray(grid)[profile.argmin(axis=0)]
    low = jnp.maximum(start - np.log(10) / 2, grid[0])
    high = jnp.minimum(start + np.log(10) / 2, grid[-1])

    def newton(_: int, log_ratio: Array) -> Array:
        share = 1 / (1 + values[:, None] * jnp.exp(-log_ratio))
        s1, s2, s3 = (jnp.sum(squares * share**power, axis=0) for power in (1, 2, 3))
        t1, t2 = repeats @ share, repeats @ share**2
        slope = t1 - count * s2 / s1
        curvature = t1 - t2 + count * ((2 * s3 - s2) / s1 - (s2 / s1) ** 2)
        return jnp.clip(log_ratio - slope / jnp.maximum(curvature, 1e-3), low, high)

    return jnp.exp(jax.lax.fori_loop(0, 4, newton, start))


def negative_log_evidence(
    gram: Float[Array, "n n"],
    basis: Float[Array, "n m"],
    targets: Float[Array, "n k"],
    weights: Float[Array, " n"],
    columns: Float[Array, " k"],
) -> Float[Array, ""]:
    """The restricted likelihood of the chosen columns, at their best a and r, up to a constant.

    Its first derivatives in `gram` and `weights` are in closed form. That is cheaper than
    differentiating the eigendecomposition, and sound where eigenvalues repeat.
    """
    fixed_gram, fixed_weights = jax.lax.stop_gradient((gram, weights))
    spectrum = decompose(fixed_gram, basis, targets, fixed_weights)
    precision, vectors = spectrum.precision * columns, spectrum.vectors
    log_weights = jnp.log(jnp.where(weights > 0, weights, 1))
    log_dets = spectrum.live @ jnp.log(spectrum.values[:, None] + spectrum.ratio)
    common = jnp.log(jnp.abs(jnp.diag(spectrum.triangle))).sum() - log_weights.sum()
    value = columns @ (common + (spectrum.live.sum() * jnp.log(spectrum.amplitude) + log_dets) / 2)

    solved = vectors @ (spectrum.scores * precision) / jnp.sqrt(spectrum.amplitude)
    by_gram = ((vectors * precision.sum(axis=1)) @ vectors.T - solved @ solved.T) / 2
    by_log_weight = solved**2 @ spectrum.ratio - vectors**2 @ (precision @ spectrum.ratio)
    linear = jnp.vdot(fixed_weights[:, None] * by_gram * fixed_weights, gram)
    linear += by_log_weight @ log_weights
    return jax.lax.stop_gradient(value) + (linear - jax.lax.stop_gradient(linear))


class _Solution(NamedTuple):
    """The terms of a prediction that depend on the noise ratios."""

    ratio: Float[Array, " k"]
    precision: Float[Array, "n k"]
    near_slopes: Float[Array, "n k"]  # the mean is linear in the correlations with the runs,
    trend_slopes: Float[Array, "m k"]  # and in the trend coordinates


class Kriging(eqx.Module):
    """The components that share one kernel, in the notation at the top of this file.

    A prediction is the weighted least-squares trend plus a correction from the runs' residuals. Its
    variance includes the uncertainty of the trend.
    """

    metric: Float[Array, "p p"]  # the kernel sees x @ metric
    inputs: Float[Array, "n p"]
    points: Float[Array, "n p"]  # the inputs, so transformed
    weights: Float[Array, " n"]
    to_trend: Float[Array, "m m"]  # R⁻¹
    trend: Float[Array, "n m"]  # W Q
    trend_gram: Float[Array, "m m"]  # Qᵀ W K W Q
    vectors: Float[Array, "n n"]  # W U
    cross: Float[Array, "m n"]  # Qᵀ W K W U
    fine: _Solution
    coarse: _Solution  # for float32
    amplitude: Float[Array, " k"]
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
    """The `vmap` axis of a leaf of stacked `Kriging`s. A kernel's scalar constants have none."""
    return 0 if getattr(leaf, "ndim", 0) else None


@eqx.filter_jit  # so that it is traced once, and not again by every kernel that uses it
def _predict(blocks: Kriging, x: Array) -> tuple[Array, Array]:
    mean, variance = eqx.filter_vmap(Kriging.predict, in_axes=(_block_axis, None))(blocks, x)
    return mean.ravel(), variance.ravel()


class FittedGaussianProcess(Regression):
    """One `Kriging` for all components or one for each, stacked on a leading axis."""

    blocks: Kriging
    centre: Float[Array, " p"]
    scale: Float[Array, " p"]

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
        amplitude = block.amplitude[column]
        slopes = block.to_trend @ block.fine.trend_slopes[:, column]

        def standard(x: Array) -> Array:
            return (x - self.centre) / self.scale

        kernel = tinygp.transforms.Transform(lambda x: standard(x) @ block.metric, block.kernel)
        return tinygp.GaussianProcess(
            kernel * amplitude,
            self.centre + self.scale * block.inputs[rows],
            diag=amplitude * block.ratio[column] / block.weights[rows] ** 2,
            mean=lambda x: mean_basis(block.mean, standard(x)) @ slopes,
        )
