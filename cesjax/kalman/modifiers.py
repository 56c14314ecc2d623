"""Inflation and Nesterov acceleration, which adjust the steps of any calibrator."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from cesjax._base.tracing import Array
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


class Nesterov(Modifier):
    """Each member runs ahead of its iterate u_n, at u_n + (n − 1)/(n + 2) (u_n − u_{n−1}).

    It speeds up the search for a best fit by small steps, and spoils the ensemble's spread as a
    posterior. See Vernon, Bach and Dunbar (2025).

    Args:
        method: the calibrator to accelerate.
    """

    def init(self, ensemble: Array) -> KalmanState:
        state = self.method.init(ensemble)
        return state._replace(memory=(state.ensemble, jnp.zeros_like(state.time), state.memory))

    def estimate(self, state: KalmanState) -> Array:
        iterate, _, memory = state.memory
        return self.method.estimate(KalmanState(iterate, state.time, memory))

    def step(
        self, key: Array, state: KalmanState, residuals: Float[Array, "members d"]
    ) -> tuple[KalmanState, KalmanInfo]:
        previous, count, memory = state.memory
        new, info = self.method.step(key, state._replace(memory=memory), residuals)
        # A failure may be an overshoot, so the momentum builds up again from rest.
        count = jnp.where(info.failed.any(), 0, count)
        ahead = new.ensemble + count / (count + 3) * (new.ensemble - previous)
        return KalmanState(ahead, new.time, (new.ensemble, count + 1, new.memory)), info
