"""How long a Kalman step is."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from cesjax.kalman.ensemble import Calibrator, KalmanState, anomalies, masked, masked_mean
from cesjax.kalman.residuals import gram


class Tempered(Calibrator):
    """A method that, by time t, has assimilated the likelihood to the power t.

    Args:
        step_size: a constant Δt, or a rule, whose steps are at most one. "misfit", the default, is
            max(d/(2 mean Φ), √(d/(2 var Φ))) from the members' Φ_j = ‖r_j‖²/2. "eks" is the
            step of `EKS`.
        stop_time: the steps sum to at most this. At one, a linear model's ensemble is the
            posterior; after that it collapses towards the best fit.
    """

    step_size: float | str | None = eqx.field(static=True, default=None)
    stop_time: float = eqx.field(static=True, default=float("inf"), kw_only=True)

    def __check_init__(self) -> None:
        step = self.step_size
        if not (0 < step < float("inf") if isinstance(step, int | float) else step in _RULES):
            raise ValueError(f"step_size must be a positive number or in {_RULES}, not {step!r}.")
        if not self.stop_time > 0:
            raise ValueError(f"stop_time must be positive, not {self.stop_time}.")

    def finished(self, state: KalmanState) -> Array:
        return state.time >= self.stop_time * (1 - 1e-6)

    def _next_step(self, state: KalmanState, residuals: Array, alive: Array) -> Array:
        if self.step_size in (None, "misfit"):
            step = jnp.fmin(misfit_step(residuals, alive), 1)
        elif self.step_size == "eks":
            step = jnp.fmin(coupling_step(residuals, alive), 1)
        else:
            step = jnp.asarray(self.step_size, residuals.dtype)
        return jnp.clip(self.stop_time - state.time, 0, step)


_RULES = (None, "misfit", "eks")


def misfit_step(
    residuals: Float[Array, "members d"], alive: Bool[Array, " members"]
) -> Float[Array, ""]:
    """The data-misfit controller of Iglesias and Yang (2021)."""
    misfits = jnp.sum(masked(residuals, alive) ** 2, axis=1) / 2
    mean, half_outputs = misfits.mean(where=alive), residuals.shape[1] / 2
    relative_sd = (misfits / mean).std(where=alive)
    return jnp.maximum(half_outputs, half_outputs**0.5 / relative_sd) / mean


def coupling_step(
    residuals: Float[Array, "members d"], alive: Bool[Array, " members"]
) -> Float[Array, ""]:
    """1/‖D‖_F, where D_jk = ⟨r_k − r̄, r_j⟩ / J. In the anomalies E, that is EEᵀ and E r̄."""
    spread = anomalies(residuals, alive)
    terms = jnp.append(gram(spread), spread @ masked_mean(residuals, alive))
    largest = jnp.maximum(jnp.abs(terms).max(), 1)  # fourth powers overflow in float32
    return 1 / (largest * jnp.linalg.norm(terms / largest))
