"""The ensemble Kalman sampler."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from cesjax._base.compiling import quick_jit
from cesjax._base.tracing import Array
from cesjax.kalman.ensemble import (
    Calibrator,
    KalmanInfo,
    KalmanState,
    advance,
    anomalies,
    compress,
    coupling_step,
    gaussian_like,
    masked_mean,
)
from cesjax.likelihoods.simulators import usable


class EKS(Calibrator):
    """Interacting Langevin diffusions whose members approximate the posterior.

    With ensemble covariance C and D_jk = ⟨r_k − r̄, r_j⟩ / J, the linearly implicit split step is

        (I + Δt C) u*_j = u_j − Δt Σ_k D_jk u_k + Δt (p + 1)/J (u_j − ū)
        u_j ← u*_j + √(2 Δt C) ξ_j,        Δt = min(1/‖D‖_F, max_step).

    The sampler is that of Garbuno-Inigo, Hoffmann, Li and Stuart (2020), and the correction that of
    Garbuno-Inigo, Nüsken and Reich (2020).

    Args:
        aldi: include the last term of the first line, which corrects for a finite ensemble.
        max_step: the variance of the ensemble is too large by a fraction of order Δt, and grows
            without bound from Δt = 1/2 in directions that the data do not inform.
        implicit: take the data term as C_ur (C_rr + I/Δt)⁻¹ r_j, through the Kalman gain, with
            Δt = `max_step`. An output that is far more precise than the others then cannot stall
            the ensemble. Where the data rule, the variance is (1/√(1 − 2 Δt) − 1)/Δt times the
            posterior's, which is 1.18 at the default step.
    """

    aldi: bool = eqx.field(static=True, default=True)
    max_step: float = eqx.field(static=True, default=0.1)
    implicit: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        if not 0 < self.max_step < 0.5:
            raise ValueError(f"max_step must lie between 0 and 0.5, not {self.max_step}.")

    def least_members(self, parameters: int) -> int:
        return parameters + 2

    @quick_jit()
    def step(
        self, key: Array, state: KalmanState, residuals: Float[Array, "members d"]
    ) -> tuple[KalmanState, KalmanInfo]:
        noise_key, redraw_key = jax.random.split(key)
        alive = usable(residuals)
        spread = anomalies(state.ensemble, alive)
        parameters, root_members = spread.shape[1], jnp.sqrt(alive.sum(dtype=spread.dtype))
        if self.implicit:  # what one step cannot resolve, later ones do, as the ensemble shrinks
            step_size = jnp.asarray(self.max_step, spread.dtype)
            outputs = compress(residuals, alive, step_size)
            innovations = outputs.residuals / (1 + step_size * outputs.variances)
            drift = innovations @ (outputs.spread.T @ spread)
        else:
            step_size = jnp.fmin(coupling_step(residuals, alive), self.max_step)
            deviations = anomalies(residuals, alive)
            gain = deviations.T @ spread
            drift = masked_mean(residuals, alive) @ gain + root_members * (deviations @ gain)
        if self.aldi:
            drift -= (parameters + 1) / root_members * spread
        prior_term = jnp.eye(parameters, dtype=spread.dtype) + step_size * spread.T @ spread
        damped = (state.ensemble - step_size * drift) @ jnp.linalg.inv(prior_term)
        moved = damped + jnp.sqrt(2 * step_size) * gaussian_like(noise_key, spread)
        return advance(redraw_key, state, moved, alive, step_size)
