"""Ensemble Kalman inversion."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_factor, cho_solve

from cesjax.kalman.ensemble import Calibrator, KalmanInfo, KalmanState, advance, anomalies, masked
from cesjax.problem.failures import usable


class EKI(Calibrator):
    """Kalman updates with the noise inflated by 1/Δt, which drive the members to fit the data.

        u_j ← u_j − C_ur (C_rr + I/Δt)⁻¹ (r_j + ξ_j/√Δt)

    For a linear model the ensemble is the posterior when the steps sum to one; after that it
    collapses towards the best fit. Members stay in the affine span of the first ensemble.

    Args:
        step_size: a constant Δt. By default it is max(d/(2 mean Φ), √(d/(2 var Φ))), at most
            one, from the members' misfits Φ_j = ‖r_j‖²/2.
        perturb: include ξ. Without it, small steps follow the deterministic EKI flow.
    """

    step_size: float | None = eqx.field(static=True, default=None)
    perturb: bool = eqx.field(static=True, default=True)

    def __check_init__(self) -> None:
        if self.step_size is not None and not 0 < self.step_size < float("inf"):
            raise ValueError(f"step_size must be positive and finite, not {self.step_size}.")

    def step(
        self, key: Array, state: KalmanState, residuals: Array
    ) -> tuple[KalmanState, KalmanInfo]:
        noise_key, redraw_key = jax.random.split(key)
        alive = usable(residuals)
        residuals = masked(residuals, alive)
        if self.step_size is None:
            step_size = _misfit_step(residuals, alive)
        else:
            step_size = jnp.asarray(self.step_size, residuals.dtype)
        innovations = jnp.sqrt(step_size) * residuals
        output_spread = anomalies(innovations, alive)
        if self.perturb:
            innovations += jax.random.normal(noise_key, residuals.shape, residuals.dtype)
        shift = _gain(innovations, output_spread, anomalies(state.ensemble, alive))
        return advance(redraw_key, state, state.ensemble - shift, alive, step_size)


def _misfit_step(residuals: Array, alive: Array) -> Array:
    misfits = jnp.sum(residuals**2, axis=1) / 2
    mean, half_outputs = misfits.mean(where=alive), residuals.shape[1] / 2
    relative_sd = (misfits / mean).std(where=alive)
    return jnp.fmin(jnp.maximum(half_outputs, half_outputs**0.5 / relative_sd) / mean, 1)


def _gain(innovations: Array, output_spread: Array, spread: Array) -> Array:
    """V (EᵀE + I)⁻¹ Eᵀ A, solved among the members or among the outputs, whichever are fewer."""

    def solve(gram: Array, right: Array) -> Array:
        # Where rounding in the Gram matrix swamps the identity, it takes the identity's place.
        ridge = jnp.maximum(1, 10 * jnp.finfo(gram.dtype).eps * jnp.trace(gram))
        return cho_solve(cho_factor(gram + ridge * jnp.eye(len(gram), dtype=gram.dtype)), right)

    members, outputs = output_spread.shape
    if members <= outputs:
        return (innovations @ output_spread.T) @ solve(output_spread @ output_spread.T, spread)
    return innovations @ solve(output_spread.T @ output_spread, output_spread.T @ spread)
