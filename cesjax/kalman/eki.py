"""Ensemble Kalman inversion, in its stochastic, square-root and localised forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Float

from cesjax._base.compiling import quick_jit
from cesjax._base.tracing import Array
from cesjax.kalman.ensemble import (
    KalmanInfo,
    KalmanState,
    Tempered,
    advance,
    anomalies,
    compress,
    masked,
)
from cesjax.likelihoods.simulators import usable

_LEAST_PIVOT = 30  # in eps; the rounding of a smaller one would show in the update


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


class LocalisedEKI(Tempered):
    """EKI in which each sample correlation ρ becomes ρ |ρ|^power (Lee, 2021).

    That damps the weak correlations that a small ensemble has by chance, and frees the members
    from the span of the first ensemble. It pays when J < p and each output depends on a few
    parameters; where correlations are truly weak and many, it harms. A step costs O(p d + d³).

    Args:
        step_size, stop_time: as for `EKI`.
        power: zero corrects nothing, and larger values damp more.
    """

    power: float = eqx.field(static=True, default=1.0)

    def __check_init__(self) -> None:
        if not 0 <= self.power < float("inf"):
            raise ValueError(f"power must be finite and not negative, not {self.power}.")

    def _corrected(
        self, left: Float[Array, "members a"], right: Float[Array, "members b"]
    ) -> Float[Array, "a b"]:
        covariance = left.T @ right
        scales = jnp.outer(jnp.linalg.norm(left, axis=0), jnp.linalg.norm(right, axis=0))
        return covariance * jnp.abs(covariance / jnp.where(scales > 0, scales, 1)) ** self.power

    @quick_jit()
    def step(
        self, key: Array, state: KalmanState, residuals: Float[Array, "members d"]
    ) -> tuple[KalmanState, KalmanInfo]:
        noise_key, redraw_key = jax.random.split(key)
        alive = usable(residuals)
        step = self._next_step(state, residuals, alive)
        spread, outputs = anomalies(state.ensemble, alive), anomalies(residuals, alive)
        # Scaled, so that the rounding of a precise output does not swamp the others.
        scale = jax.lax.rsqrt(1 + step * jnp.sum(outputs**2, axis=0))
        # The correction can cost the covariance its positive definiteness.
        variances, axes = jnp.linalg.eigh(step * self._corrected(outputs * scale, outputs * scale))
        root = jnp.linalg.cholesky(axes * jnp.abs(variances) @ axes.T + jnp.diag(scale**2))
        gain = cho_solve((root, True), self._corrected(outputs * scale, spread))
        noise = jax.random.normal(noise_key, residuals.shape, residuals.dtype)
        innovations = scale * (step * masked(residuals, alive) + jnp.sqrt(step) * noise)
        resolved = root.diagonal().min() ** 2 > _LEAST_PIVOT * jnp.finfo(root.dtype).eps
        moved = jnp.where(resolved, state.ensemble - innovations @ gain, jnp.nan)
        return advance(redraw_key, state, moved, alive, step)
