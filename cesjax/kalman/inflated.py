"""Inflation, which keeps an ensemble from collapsing before it has found the data."""

import equinox as eqx
import jax
from jax import Array
from jaxtyping import Float

from cesjax.kalman.ensemble import KalmanInfo, KalmanState, Modifier
from cesjax.kalman.uki import UKI


class Inflated(Modifier):
    """After each step of `method`, the covariance C becomes factor C + additive I.

    I is the prior's covariance. The added noise also frees the members from their first span.
    See Anderson and Anderson (1999).

    Args:
        method: the calibrator whose ensemble is inflated.
        factor: at least one.
        additive: at least zero.
    """

    factor: float = eqx.field(static=True, default=1.1)
    additive: float = eqx.field(static=True, default=0.0)

    def __check_init__(self) -> None:
        if not (1 <= self.factor < float("inf") and 0 <= self.additive < float("inf")):
            raise ValueError("factor must be at least 1, additive at least 0, and both finite.")
        if isinstance(self.method, UKI):
            raise ValueError("UKI inflates its own covariance.")

    def step(
        self, key: Array, state: KalmanState, residuals: Float[Array, "members d"]
    ) -> tuple[KalmanState, KalmanInfo]:
        step_key, noise_key = jax.random.split(key)
        state, info = self.method.step(step_key, state, residuals)
        mean = state.ensemble.mean(axis=0)
        noise = jax.random.normal(noise_key, state.ensemble.shape, mean.dtype)
        spread = self.factor**0.5 * (state.ensemble - mean)
        spread += self.additive**0.5 * (noise - noise.mean(axis=0))
        return state._replace(ensemble=mean + spread), info
