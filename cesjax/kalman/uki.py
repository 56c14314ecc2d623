"""Unscented Kalman inversion."""

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from cesjax._base.compiling import quick_jit
from cesjax._base.sealing import sealed
from cesjax._base.tracing import Array
from cesjax.kalman.ensemble import (
    Calibrator,
    KalmanInfo,
    KalmanState,
    anomalies,
    masked,
    masked_mean,
)
from cesjax.likelihoods.simulators import usable


class UKI(Calibrator):
    """A Gaussian N(m, C), updated from 2p + 1 runs at sigma points, with nothing random.

    Each step doubles C, then assimilates the data and the prior at half their weight:

        C⁻¹ ← (C⁻¹ + GᵀG + I)/2        for a linear model G.

    So its distance from that posterior halves at each step. The first ensemble gives only the first
    m and C. See Huang, Huang, Reich and Stuart (2022).
    """

    def least_members(self, parameters: int) -> int:
        return parameters + 1

    def init(self, ensemble: Array) -> KalmanState:
        ensemble, time, _ = super().init(ensemble)
        spread = anomalies(ensemble, jnp.ones(len(ensemble), bool))
        return KalmanState(_sigma_points(ensemble.mean(axis=0), spread), time)

    def estimate(self, state: KalmanState) -> Array:
        """Points whose mean is m and whose covariance is C."""
        points, mean = state.ensemble, state.ensemble[0]
        return mean + (points - mean) * len(points) ** 0.5 / (2 * _reach(len(mean)))

    @quick_jit()
    def step(
        self, key: Array, state: KalmanState, residuals: Float[Array, "members d"]
    ) -> tuple[KalmanState, KalmanInfo]:
        alive, mean = usable(residuals), state.ensemble[0]
        centre = jnp.where(alive[0], residuals[0], masked_mean(residuals, alive))
        size = len(mean)
        rises = masked(residuals - centre, alive)[1:]
        # A failed point takes the mirror image of its opposite.
        rises = jnp.where(alive[1:, None], rises, -jnp.roll(rises, size, axis=0))
        spread = (state.ensemble[1:] - mean) / (2**0.5 * _reach(size))
        observed = jnp.hstack([rises / (2**0.5 * _reach(size)), spread]) / 2**0.5
        identity = jnp.eye(2 * size, dtype=spread.dtype)
        root = jnp.linalg.qr(jnp.vstack([observed.T, identity]), mode="r")
        spread = solve_triangular(root, spread, trans="T")
        shift = solve_triangular(root, observed @ jnp.hstack([centre, mean]) / 2**0.5, trans="T")
        enough = alive.sum() >= 2
        moved = jnp.where(enough, _sigma_points(mean - shift @ spread, spread), state.ensemble)
        step = enough.astype(state.time.dtype)
        new = state._replace(ensemble=moved.astype(mean.dtype), time=state.time + step)
        return new, KalmanInfo(step, ~alive)


def _reach(size: int) -> float:
    """How many standard deviations from the mean the sigma points lie."""
    return min(size**0.5, 2)


@sealed
def _sigma_points(
    mean: Float[Array, " p"], spread: Float[Array, "rows p"]
) -> Float[Array, "2*p+1 p"]:
    """The sigma points of N(mean, 2 spreadᵀ spread): the centre, then pairs p rows apart."""
    root = jnp.linalg.qr(spread, mode="r")
    arms = 2**0.5 * _reach(len(mean)) * jnp.sign(jnp.diag(root))[:, None] * root
    return mean + jnp.vstack([jnp.zeros_like(mean), arms, -arms])
