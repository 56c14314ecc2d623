"""Ensemble transform Kalman inversion."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from cesjax.compiling.kernels import quick_jit
from cesjax.kalman.ensemble import KalmanInfo, KalmanState, advance, anomalies
from cesjax.kalman.residuals import compress
from cesjax.kalman.time_steps import Tempered
from cesjax.problem.failures import usable


class ETKI(Tempered):
    """EKI without random perturbations: the mean and the anomalies A get their Kalman updates.

        ū ← ū − C_ur (C_rr + I/Δt)⁻¹ r̄,        A ← (I + Δt E Eᵀ)^(−1/2) A

    E holds the anomalies of the residuals. For a linear model there is no sampling error beyond
    that of the first ensemble. See Huang, Huang, Reich and Stuart (2022).

    Args:
        step_size, stop_time: as for `EKI`.
    """

    @quick_jit()
    def step(
        self, key: Array, state: KalmanState, residuals: Float[Array, "members d"]
    ) -> tuple[KalmanState, KalmanInfo]:
        alive = usable(residuals)
        step = self._next_step(state, residuals, alive)
        outputs = compress(residuals, alive, step)
        root = jnp.sqrt(1 + step * outputs.variances)
        # (1 − 1/root)/variance, in a form that holds as the variance goes to zero.
        innovations = (outputs.residuals - outputs.mean) / (root * (1 + root))
        innovations += outputs.mean / root**2
        shift = step * innovations @ (outputs.spread.T @ anomalies(state.ensemble, alive))
        moved = jnp.where(outputs.resolved, state.ensemble - shift, jnp.nan)
        return advance(key, state, moved, alive, step)
