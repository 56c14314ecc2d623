"""Two-scale Lorenz '96, observed through five moments averaged over space and time."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from cesjax.models.chaotic import AveragedModel, averaged_example
from cesjax.models.example import Example
from cesjax.problem.arrays import PyTree, in_float64
from cesjax.problem.distributions import LogNormal, Normal

__all__ = ["Lorenz96", "example"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Lorenz96(AveragedModel):
    """K `slow` variables X, each with L `fast` ones Y, and parameters {"h", "F", "c", "b"}.

        Ẋ_k = −X_{k−1} (X_{k−2} − X_{k+1}) − X_k + F − h c Ȳ_k
        Ẏ_l / c = −b Y_{l+1} (Y_{l+2} − Y_{l−1}) − Y_l + h X_k / L

    The state is (X, Y), with all K L fast variables on one ring. The statistics are the means of
    X, Ȳ, X², X Ȳ and Y².
    """

    window: float = 100.0
    spin_up: float = 10.0
    step: float = 0.005
    slow: int = 36
    fast: int = 10
    _members_in_cache: ClassVar[int] = 16

    def initial_state(self, key: Array) -> PyTree:
        normal = jax.random.normal(key, (self.slow * (1 + self.fast),))
        return normal[: self.slow], 0.1 * normal[self.slow :]

    def _block_mean(self, y: Array) -> Array:
        return y.reshape(self.slow, self.fast, *y.shape[1:]).mean(axis=1)

    def vector_field(self, t: Any, state: PyTree, parameters: PyTree) -> PyTree:
        x, y = state
        h, forcing, c, b = (parameters[name] for name in ("h", "F", "c", "b"))
        # One copy with the ring's ends wrapped round is cheaper than three rolls.
        xs, ys = jnp.concatenate([x[-2:], x, x[:1]]), jnp.concatenate([y[-1:], y, y[:2]])
        slow_advection = xs[1:-2] * (xs[3:] - xs[:-3])
        fast_advection = ys[2:-1] * (ys[:-3] - ys[3:])
        return (
            slow_advection - x + forcing - h * c * self._block_mean(y),
            c * (b * fast_advection - y + h / self.fast * jnp.repeat(x, self.fast, axis=0)),
        )

    def _moments(self, state: PyTree) -> tuple[Array, ...]:
        x, y = state
        y_mean = self._block_mean(y)
        return x, y_mean, x * x, x * y_mean, y * y

    def _collect(self, moments: tuple[Array, ...]) -> Array:
        return jnp.stack([moment.mean(axis=0) for moment in moments])


@in_float64
def example(key: Array, *, window: float = 100.0, windows: int = 400, longer: float = 1) -> Example:
    """Infer h = 1, F = 10, c = 10 and b = 10 from one window."""
    prior = {
        "h": Normal(0.0, 1.0),
        "F": Normal(10.0, 10**0.5),
        "c": LogNormal(2.0, 0.1**0.5),
        "b": Normal(5.0, 10**0.5),
    }
    truth = {"h": 1.0, "F": 10.0, "c": 10.0, "b": 10.0}
    return averaged_example(key, Lorenz96(window=window), prior, truth, windows, longer)
