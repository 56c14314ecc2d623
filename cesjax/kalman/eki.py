"""Ensemble Kalman inversion."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from cesjax.compiling.kernels import quick_jit
from cesjax.kalman.ensemble import KalmanInfo, KalmanState, advance, anomalies
from cesjax.kalman.residuals import compress
from cesjax.kalman.time_steps import Tempered
from cesjax.problem.failures import usable


class EKI(Tempered):
    """Kalman updates with the noise inflated by 1/Δt, which drive the members to fit the data.

        u_j ← u_j − C_ur (C_rr + I/Δt)⁻¹ (r_j + ξ_j/√Δt)

    Members stay in the affine span of the first ensemble. See Iglesias, Law and Stuart (2013).

    Args:
        step_size: a constant Δt, or a rule whose steps are at most one: "misfit", the default
            (Iglesias and Yang, 2021), or "eks", the step of `EKS`.
        stop_time: the steps sum to at most this. At one, a linear model's ensemble is the
            posterior; after that it collapses towards the best fit.
        perturb: include ξ. Without it, small steps follow the deterministic EKI flow.
    """

    perturb: bool = eqx.field(static=True, default=True)

    @quick_jit()
    def step(
        self, key: Array, state: KalmanState, residuals: Float[Array, "members d"]
    ) -> tuple[KalmanState, KalmanInfo]:
        noise_key, redraw_key = jax.random.split(key)
        alive = usable(residuals)
        step = self._next_step(state, residuals, alive)
        outputs = compress(residuals, alive, step)
        innovations = step * outputs.residuals
        if self.perturb:
            noise = jax.random.normal(noise_key, innovations.shape, innovations.dtype)
            innovations += jnp.sqrt(step) * noise
        gain = outputs.spread.T @ anomalies(state.ensemble, alive)
        shift = innovations / (1 + step * outputs.variances) @ gain
        moved = jnp.where(outputs.resolved, state.ensemble - shift, jnp.nan)
        return advance(redraw_key, state, moved, alive, step)
