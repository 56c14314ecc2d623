"""What the Kalman kernels share: their state, and statistics that skip failed members."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from cesjax.arguments.validation import check_instance
from cesjax.tracing.types import AnyArray, PyTree


class KalmanState(NamedTuple):
    """What a calibrator takes from one step to the next.

    Attributes:
        ensemble: the latent vectors to run next, of shape (members, parameters).
        time: the sum of the steps so far.
        memory: whatever else the method carries.
    """

    ensemble: Float[Array, "members p"]
    time: Float[Array, ""]
    memory: PyTree = None


class KalmanInfo(NamedTuple):
    """What happened in one step.

    Attributes:
        step_size: its Δt; zero if fewer than two members worked.
        failed: for each member, whether it was masked and redrawn.
    """

    step_size: Float[Array, ""]
    failed: Bool[Array, " members"]


class Calibrator(eqx.Module):
    """An ensemble method: `init` once, then `step` with the residuals of `state.ensemble`."""

    def least_members(self, parameters: int) -> int:
        return 2

    def init(self, ensemble: Float[AnyArray, "*shape"]) -> KalmanState:
        ensemble = jnp.asarray(ensemble)
        if ensemble.ndim != 2:
            raise ValueError(f"An ensemble is (members, parameters), not {ensemble.shape}.")
        members, parameters = ensemble.shape
        if members < (least := self.least_members(parameters)):
            raise ValueError(
                f"{type(self).__name__} needs at least {least} members for {parameters} "
                f"parameters, not {members}. EKI, ETKI and LocalisedEKI work with fewer."
            )
        return KalmanState(ensemble, jnp.zeros((), ensemble.dtype))

    def estimate(self, state: KalmanState) -> Float[Array, "points p"]:
        """The ensemble that stands for the answer, where that is not the one to run next."""
        return state.ensemble

    def finished(self, state: KalmanState) -> Bool[Array, ""]:
        return jnp.zeros((), bool)

    @abc.abstractmethod
    def step(
        self, key: Array, state: KalmanState, residuals: Float[Array, "members d"]
    ) -> tuple[KalmanState, KalmanInfo]:
        """Move the ensemble, given residuals of shape (members, outputs).

        Args:
            key: a JAX random key.
            state: from `init` or the last step.
            residuals: `problem.residuals` of the members' outputs. NaN marks a failed run.

        Returns:
            The new state, and a `KalmanInfo`.
        """


class Modifier(Calibrator):
    """A calibrator that adjusts the steps of another."""

    method: Calibrator

    def __check_init__(self) -> None:
        check_instance("method", self.method, Calibrator)

    def least_members(self, parameters: int) -> int:
        return self.method.least_members(parameters)

    def init(self, ensemble: Float[AnyArray, "*shape"]) -> KalmanState:
        return self.method.init(ensemble)

    def estimate(self, state: KalmanState) -> Float[Array, "points p"]:
        return self.method.estimate(state)

    def finished(self, state: KalmanState) -> Bool[Array, ""]:
        return self.method.finished(state)


def masked(
    rows: Float[Array, "members m"], alive: Bool[Array, " members"]
) -> Float[Array, "members m"]:
    return jnp.where(alive[:, None], rows, 0)


def masked_mean(
    rows: Float[Array, "members m"], alive: Bool[Array, " members"]
) -> Float[Array, " m"]:
    return masked(rows, alive).sum(axis=0) / alive.sum(dtype=rows.dtype)


def anomalies(
    rows: Float[Array, "members m"], alive: Bool[Array, " members"]
) -> Float[Array, "members m"]:
    """A such that AᵀA is the covariance of the living rows, normalised by their number."""
    return masked(rows - masked_mean(rows, alive), alive) / jnp.sqrt(alive.sum(dtype=rows.dtype))


def gaussian_like(key: Array, spread: Float[Array, "members p"]) -> Float[Array, "members p"]:
    """A draw of N(0, AᵀA) for each row of A, at a cost linear in the larger dimension."""
    members, parameters = spread.shape
    root = jnp.linalg.qr(spread, mode="r") if members > parameters else spread
    return jax.random.normal(key, (members, len(root)), spread.dtype) @ root


def advance(
    key: Array,
    state: KalmanState,
    moved: Float[Array, "members p"],
    alive: Bool[Array, " members"],
    step_size: Float[Array, ""],
) -> tuple[KalmanState, KalmanInfo]:
    """Finish a step: redraw failed members from the Gaussian of the moved survivors.

    Fewer than two survivors give no direction to move in, so the state is kept.
    """
    redrawn = jax.lax.cond(
        alive.all(),
        lambda: moved,
        lambda: masked_mean(moved, alive) + gaussian_like(key, anomalies(moved, alive)),
    )
    enough = alive.sum() >= 2
    ensemble = jnp.where(enough, jnp.where(alive[:, None], moved, redrawn), state.ensemble)
    step_size = jnp.where(enough, step_size, 0).astype(state.time.dtype)
    new = state._replace(
        ensemble=ensemble.astype(state.ensemble.dtype), time=state.time + step_size
    )
    return new, KalmanInfo(step_size, ~alive)
