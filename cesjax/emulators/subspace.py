"""Many parameters, of which the data inform a few combinations."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from cesjax._base.arguments import check_count, check_instance
from cesjax._base.tracing import Array, PyTree
from cesjax.emulators.random_features import RandomFeatures
from cesjax.emulators.regression import (
    CrossValidated,
    Regression,
    Regressor,
    TrainingSet,
    fitting,
    least_squares,
    linear_weights,
    mean_basis,
)

_PASSES = 2


class FittedSubspace(CrossValidated):
    inner: Regression
    directions: Float[Array, "p r"]  # orthonormal, the most informed first
    coefficients: Float[Array, "terms k"]  # (1 + p, k)
    to_trend: Float[Array, "terms terms"]  # T: the coefficients' covariance is the next × T Tᵀ
    residual_variance: Float[Array, " k"]

    def predict(self, x: Float[Array, " p"]) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
        mean, variance = self.inner.predict(x @ self.directions)
        basis = mean_basis("linear", x)
        leverage = jnp.sum((basis @ self.to_trend) ** 2)
        return mean + basis @ self.coefficients, variance + self.residual_variance * leverage

    def variance_of_sum(
        self, xs: Float[Array, "m p"], weights: Float[Array, "m k"]
    ) -> Float[Array, ""]:
        trend = (mean_basis("linear", xs) @ self.to_trend).T @ weights
        inner = self.inner.variance_of_sum(xs @ self.directions, weights)
        return inner + self.residual_variance @ jnp.sum(trend**2, axis=0)

    @property
    def white_variance(self) -> Array:
        return self.inner.white_variance


class InformedSubspace(Regressor):
    """Linear in all the parameters, and `method` along the directions that the data inform most.

    Those are the leading singular vectors of the slopes of the whitened outputs, which come from
    regression on the runs. The two parts are fitted in turn, each to what the other leaves. Along
    a direction with no slope the emulator is flat, so the posterior there is the prior.

    A direction that acts only through curvature is missed, and its effect counts as white noise.
    The idea is that of active subspaces (Constantine, Dow and Wang, 2014).

    Args:
        method: the regression along those directions.
        directions: how many `method` sees.
    """

    method: Regressor = RandomFeatures(1024)
    directions: int = eqx.field(static=True, default=24)

    def __check_init__(self) -> None:
        check_count("directions", self.directions)
        check_instance("method", self.method, Regressor)

    @property
    def most_runs(self) -> int | None:
        return self.method.most_runs

    def least_runs(self, parameters: int) -> int:
        return max(parameters + 4, self.method.least_runs(min(parameters, self.directions)))

    @fitting
    def fit(self, key: Array, training: TrainingSet) -> FittedSubspace:
        linear = least_squares(training.inputs, linear_weights(training))
        basis = mean_basis("linear", training.inputs)
        rows, weights = training.rows[:, None], linear.weights[:, None]
        freedom = rows.sum() - basis.shape[1]

        def refit(coefficients: Array) -> FittedSubspace:
            slopes = coefficients[1:]
            directions = jnp.linalg.eigh(slopes @ slopes.T)[1][:, ::-1][:, : self.directions]
            targets = rows * (training.targets - basis @ coefficients)
            reduced = training._replace(inputs=training.inputs @ directions, targets=targets)
            inner = self.method.fit(key, reduced)
            errors, variances = inner.leave_one_out()
            correction = linear.coefficients(errors)
            errors = rows * (errors - basis @ correction)
            residual_variance = jnp.sum((weights * errors) ** 2, axis=0) / freedom
            kept = 1 - linear.leverage
            return FittedSubspace(
                errors=errors / kept,
                error_variances=variances / kept**2,
                inner=inner,
                directions=directions,
                coefficients=coefficients + correction,
                to_trend=linear.inverse,
                residual_variance=residual_variance,
            )

        def improve(carry: PyTree, _: None) -> tuple[PyTree, None]:
            fitted = refit(carry[0])
            return (fitted.coefficients, fitted), None

        start = linear.coefficients(training.targets)
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(refit, start))
        return jax.lax.scan(improve, (start, blank), length=_PASSES)[0][1]
