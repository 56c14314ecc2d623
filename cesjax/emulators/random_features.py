"""Random Fourier features: a Gaussian process at a cost linear in the number of runs."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Float

from cesjax._base.arguments import check_count
from cesjax._base.precision import by_precision
from cesjax._base.tracing import Array
from cesjax.emulators.gp import GaussianProcess
from cesjax.emulators.kriging import best_ratio, rounding_squares
from cesjax.emulators.regression import (
    CrossValidated,
    Regressor,
    TrainingSet,
    check_optimizer,
    fitting,
    least_squares,
    mean_basis,
)

_LEAST_RATIO = 1e-7  # clear of rounding in the features' Gram matrix
_RESOLVED = 1e-13, 1e-6  # of its largest eigenvalue, in float64 and in float32


class FittedFeatures(CrossValidated):
    """A linear trend, plus features whose weights have the prior N(0, a I); the noise is a r.

    With runs weighted by W, the trend's basis is W H = Q R, and the features' Gram matrix, once
    the trend is taken out of them, is V Λ Vᵀ.
    """

    centre: Float[Array, " p"]
    scale: Float[Array, " p"]
    frequencies: Float[Array, "p waves"]
    to_trend: Float[Array, "m m"]  # R⁻¹
    overlap: Float[Array, "m features"]  # Qᵀ W Φ
    axes: Float[Array, "features features"]  # V
    precision: Float[Array, "features k"]  # 1/(λ + r)
    trend_slopes: Float[Array, "m k"]
    feature_slopes: Float[Array, "features k"]
    noise: Float[Array, " k"]  # a r

    def _bases(self, x: Array) -> tuple[Array, Array]:
        standard = (x - self.centre) / self.scale
        trend = mean_basis("linear", standard) @ self.to_trend
        return trend, _waves(standard, self.frequencies) - trend @ self.overlap

    def predict(self, x: Float[Array, " p"]) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
        trend, waves = self._bases(x)
        mean = trend @ self.trend_slopes + waves @ self.feature_slopes
        return mean, self.noise * (trend @ trend + (waves @ self.axes) ** 2 @ self.precision)

    def variance_of_sum(
        self, xs: Float[Array, "m p"], weights: Float[Array, "m k"]
    ) -> Float[Array, ""]:
        trend, waves = self._bases(xs)
        trend, waves = trend.T @ weights, (waves @ self.axes).T @ weights
        return self.noise @ (jnp.sum(trend**2, axis=0) + jnp.sum(waves**2 * self.precision, axis=0))

    @property
    def white_variance(self) -> Array:
        return self.noise


class RandomFeatures(Regressor):
    """Bayesian linear regression on sines and cosines that approximate a squared exponential.

    The length scales come from an exact `GaussianProcess` on some of the runs, and all of them
    are then used. What the features cannot resolve counts as white noise. See Rahimi and Recht
    (2007).

    Args:
        features: how many. A fit costs runs × features², and a prediction features².
        rotate, optimizer: as for `GaussianProcess`.
    """

    features: int = eqx.field(static=True, default=512)
    rotate: bool | None = eqx.field(static=True, default=None)
    optimizer: optax.GradientTransformation | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        check_count("features", self.features, 2)
        check_optimizer(self.optimizer)

    @fitting
    def fit(self, key: Array, training: TrainingSet) -> FittedFeatures:
        training, centre, scale = training.standardised()
        process = GaussianProcess(rotate=self.rotate, optimizer=self.optimizer)
        metric, weights = process.search(training)
        frequencies = metric @ jax.random.normal(key, (len(metric), self.features // 2))
        linear = least_squares(training.inputs, weights)
        trend = linear.orthogonal
        waves = weights[:, None] * _waves(training.inputs, frequencies)
        weighted = weights[:, None] * training.targets
        overlap, trend_slopes = trend.T @ waves, trend.T @ weighted
        waves, targets = waves - trend @ overlap, weighted - trend @ trend_slopes
        values, axes = jnp.linalg.eigh(waves.T @ waves)
        live = values > by_precision(values, *_RESOLVED) * values[-1]
        values, waves = jnp.where(live, values, 0), waves @ axes
        products = live[:, None] * (waves.T @ targets)

        # The runs' other directions have eigenvalue zero, and share what no feature explains.
        exact = products / jnp.where(live, values, 1)[:, None]
        rest = jnp.sum((targets - waves @ exact) ** 2 + rounding_squares(weighted), axis=0)
        counts = jnp.append(live, jnp.maximum(training.rows.sum() - trend.shape[1] - live.sum(), 0))
        spectrum, squares = jnp.append(values, 0), jnp.vstack([exact * products, rest])
        ratio = jnp.maximum(best_ratio(spectrum, counts, squares), _LEAST_RATIO)
        noise = ratio * jnp.sum(squares / (spectrum[:, None] + ratio), axis=0) / counts.sum()

        precision = 1 / (values[:, None] + ratio)
        unexplained = 1 - linear.leverage - waves**2 @ precision
        weights = jnp.where(training.rows, weights, 1)[:, None]
        unexplained = weights * jnp.maximum(unexplained, by_precision(weights, 1e-12, 1e-6))
        return FittedFeatures(
            centre=centre,
            scale=scale,
            frequencies=frequencies,
            to_trend=linear.inverse,
            overlap=overlap,
            axes=axes,
            precision=precision,
            trend_slopes=trend_slopes,
            feature_slopes=axes @ (products * precision),
            noise=noise,
            errors=(targets - waves @ (products * precision)) / unexplained,
            error_variances=noise / (weights * unexplained),
        )


def _waves(x: Array, frequencies: Array) -> Array:
    phases = x @ frequencies
    return jnp.concatenate([jnp.cos(phases), jnp.sin(phases)], axis=-1) / phases.shape[-1] ** 0.5
