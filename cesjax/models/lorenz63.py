"""Lorenz '63, observed through its first and second moments."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from cesjax._base.precision import in_float64
from cesjax._base.tracing import Array, PyTree
from cesjax.models.averaging import AveragedModel, averaged_example
from cesjax.models.base import Example
from cesjax.priors.distributions import LogNormal

__all__ = ["Lorenz63", "example"]

_MEMBERS_IN_CACHE = 512


@dataclasses.dataclass(frozen=True, kw_only=True)
class Lorenz63(AveragedModel):
    """ẋ = σ (y − x), ẏ = r x − y − x z, ż = x y − b z, with parameters {"r", "b"}.

    `model(parameters, state)` gives nine moments averaged over one window, and the final state.

    Args:
        window, spin_up, step, solver, stepsize_controller, snapshots: as for `time_average`.
        sigma: σ.
    """

    window: float = 10.0
    spin_up: float = 30.0
    step: float = 0.01
    sigma: float = 10.0

    def initial_state(self, key: Array) -> PyTree:
        x, y, z = 5 * jax.random.normal(key, (3,))
        return x, y, z + 25

    def vector_field(self, t: Any, state: PyTree, parameters: PyTree) -> PyTree:
        x, y, z = state
        return self.sigma * (y - x), parameters["r"] * x - y - x * z, x * y - parameters["b"] * z

    def statistics(self, state: PyTree) -> Array:
        return jnp.stack(_moments(state))

    def __call__(self, parameters: PyTree, state: PyTree) -> tuple[Array, PyTree]:
        average = self._averaging(self.vector_field, _moments, _MEMBERS_IN_CACHE, -1)
        moments, state = average(state, jax.tree.map(jnp.asarray, parameters))
        return jnp.stack(moments), state


def _moments(state: PyTree) -> tuple[Array, ...]:
    """Apart, since stacking them at each step would be slow."""
    x, y, z = state
    return x, y, z, x * x, y * y, z * z, x * y, y * z, z * x


@in_float64
def example(
    key: Array, *, windows: int = 36, longer: float = 1, snapshots: float | None = None
) -> Example:
    """Infer r = 28 and b = 8/3 from one window of length 10.

    Args:
        key: draws the data.
        windows: how many others give the noise covariance.
        longer: the simulator averages over this many windows, which makes it less noisy.
        snapshots: average only states this far apart. The paper's authors take 0.1.

    Returns:
        An `Example`: the problem, the true parameters and the model.
    """
    prior = {"r": LogNormal(3.3, 0.15), "b": LogNormal(1.2, 0.5)}
    truth = {"r": 28.0, "b": 8 / 3}
    return averaged_example(key, Lorenz63(snapshots=snapshots), prior, truth, windows, longer)
