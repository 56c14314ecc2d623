"""Nesterov acceleration of any calibrator."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from cesjax.kalman.ensemble import KalmanInfo, KalmanState, Modifier
from cesjax.tracing.types import AnyArray


class Nesterov(Modifier):
    """Each member runs ahead of its iterate u_n, at u_n + (n − 1)/(n + 2) (u_n − u_{n−1}).

    It speeds up the search for a best fit by small steps, and spoils the ensemble's spread as a
    posterior. See Vernon, Bach and Dunbar (2025).

    Args:
        method: the calibrator to accelerate.
    """

    def init(self, ensemble: AnyArray) -> KalmanState:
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
