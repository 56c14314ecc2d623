"""Gauss–Newton Kalman inversion."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Float

from cesjax._base.compiling import quick_jit
from cesjax._base.tracing import Array
from cesjax.kalman.ensemble import Calibrator, KalmanInfo, KalmanState, advance, anomalies, masked
from cesjax.likelihoods.simulators import usable


class GNKI(Calibrator):
    """Damped Gauss–Newton steps, with the slopes G of the residuals regressed on the ensemble.

        u_j ← u_j − α H⁻¹ (Gᵀ r_j + u_j) + √(α (2 − α)) H^(−1/2) ξ_j,        H = GᵀG + I

    For a linear model the members become independent draws from the posterior, at the rate
    1 − α. See Chada, Chen and Sanz-Alonso (2021).

    Args:
        step_size: α, at most one.
    """

    step_size: float = eqx.field(static=True, default=0.5)

    def __check_init__(self) -> None:
        if not 0 < self.step_size <= 1:
            raise ValueError(f"step_size must be positive and at most 1, not {self.step_size}.")

    def least_members(self, parameters: int) -> int:
        return parameters + 2

    @quick_jit()
    def step(
        self, key: Array, state: KalmanState, residuals: Float[Array, "members d"]
    ) -> tuple[KalmanState, KalmanInfo]:
        noise_key, redraw_key = jax.random.split(key)
        alive, ensemble, step = usable(residuals), state.ensemble, self.step_size
        slopes = jnp.linalg.lstsq(anomalies(ensemble, alive), anomalies(residuals, alive))[0].T
        identity = jnp.eye(ensemble.shape[1], dtype=slopes.dtype)
        root = jnp.linalg.qr(jnp.vstack([slopes, identity]), mode="r")
        # H⁻¹ Rᵀ ξ has covariance H⁻¹.
        noise = jax.random.normal(noise_key, ensemble.shape, slopes.dtype) @ root
        gradient = masked(residuals, alive) @ slopes + ensemble
        force = step * gradient + (step * (2 - step)) ** 0.5 * noise
        moved = ensemble - cho_solve((root, False), force.T).T
        return advance(redraw_key, state, moved, alive, jnp.asarray(step))
