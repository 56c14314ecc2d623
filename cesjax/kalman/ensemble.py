"""What the Kalman methods share: their state, masked statistics, and rules for the step size."""

import abc
from typing import NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from cesjax._base.arguments import check_instance
from cesjax._base.linalg import svd
from cesjax._base.tracing import Array, PyTree

_SVD_ERROR = 8  # in units of eps times the largest singular value
_MOST_ROUNDING = 0.1  # in noise sd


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

    def init(self, ensemble: Float[Array, "*shape"]) -> KalmanState:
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

    def init(self, ensemble: Float[Array, "*shape"]) -> KalmanState:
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


class Compressed(NamedTuple):
    """Coordinates along the principal axes of the residuals' anomalies E.

    What lies outside those axes is orthogonal to E, and so moves no member.
    """

    spread: Float[Array, "members q"]  # E, with orthogonal columns
    variances: Float[Array, " q"]  # their squared lengths
    mean: Float[Array, " q"]
    members: Float[Array, ""]  # how many are alive
    resolved: Bool[Array, ""]  # whether all that rounding may have hidden is small beside the noise

    @property
    def residuals(self) -> Array:
        return self.mean + jnp.sqrt(self.members) * self.spread


def gram(spread: Float[Array, "members d"]) -> Float[Array, "q q"]:
    """EEᵀ or EᵀE, whichever is smaller."""
    return spread @ spread.T if spread.shape[0] <= spread.shape[1] else spread.T @ spread


def compress(
    residuals: Float[Array, "members d"], alive: Bool[Array, " members"], step: Float[Array, ""]
) -> Compressed:
    """Compress the residuals for a Kalman update whose noise has the variance 1/`step`.

    The Gram matrix is several times quicker to decompose than E, but squares its condition number.
    It is used while its rounding leaves half the digits of that variance.
    """
    mean, spread = masked_mean(residuals, alive), anomalies(residuals, alive)
    limits = jnp.finfo(spread.dtype)
    variances, axes = jnp.linalg.eigh(gram(spread))
    lengths = jnp.sqrt(jnp.maximum(variances, limits.eps * variances[-1] + limits.tiny))
    if spread.shape[0] > spread.shape[1]:
        by_gram = spread @ axes, lengths, mean @ axes
    else:
        by_gram = axes * lengths, lengths, (spread @ mean) @ axes / lengths

    def by_svd() -> tuple[Array, Array, Array]:
        left, lengths, right = svd(anomalies(residuals, alive))
        lengths *= lengths > _SVD_ERROR * limits.eps * lengths[0]
        return (left * lengths)[:, ::-1], lengths[::-1], (right @ mean)[::-1]

    # Under `vmap`, a condition for each ensemble would make every one take both ways.
    is_stiff = eqxi.unvmap_any(step * variances[-1] > limits.eps**-0.5)
    columns, lengths, centre = jax.lax.cond(is_stiff, by_svd, lambda: by_gram)
    # Fixed signs, so that rounding cannot flip a random perturbation.
    signs = jnp.where(columns[alive.argmax()] < 0, -1, 1)
    resolved = jnp.sqrt(step) * _SVD_ERROR * limits.eps * lengths[-1] < _MOST_ROUNDING
    members = alive.sum().astype(spread.dtype)
    return Compressed(columns * signs, lengths**2, centre * signs, members, resolved)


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
