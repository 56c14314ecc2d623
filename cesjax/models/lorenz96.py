"""Two-scale Lorenz '96, observed through five moments averaged over space and time."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from cesjax._base.precision import in_float64
from cesjax._base.tracing import Array, PyTree
from cesjax.models.averaging import AveragedModel, averaged_example
from cesjax.models.base import Example
from cesjax.priors.distributions import LogNormal, Normal

__all__ = ["Lorenz96", "example"]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Lorenz96(AveragedModel):
    """K `slow` variables X, each with L `fast` ones Y, and parameters {"h", "F", "c", "b"}.

        Ẋ_k = −X_{k−1} (X_{k−2} − X_{k+1}) − X_k + F − h c Ȳ_k
        Ẏ_l / c = −b Y_{l+1} (Y_{l+2} − Y_{l−1}) − Y_l + h X_k / L

    The state is (X, Y), with all K L fast variables on one ring. The statistics are the means of
    X, Ȳ, X², X Ȳ and Y². `model(parameters, state)` gives their averages, and the final state.

    Args:
        window, spin_up, step, solver, stepsize_controller, snapshots: as for `time_average`.
        slow, fast: K and L.
    """

    window: float = 100.0
    spin_up: float = 10.0
    step: float = 0.005
    slow: int = 36
    fast: int = 10

    def initial_state(self, key: Array) -> PyTree:
        normal = jax.random.normal(key, (self.slow * (1 + self.fast),))
        return normal[: self.slow], 0.1 * normal[self.slow :]

    def vector_field(self, t: Any, state: PyTree, parameters: PyTree) -> PyTree:
        return _on_ring(_field(t, _in_rows(state), parameters))

    def statistics(self, state: PyTree) -> Array:
        return jnp.stack(_moments(_in_rows(state))).mean(axis=1)

    def __call__(self, parameters: PyTree, state: PyTree) -> tuple[Array, PyTree]:
        average = self._averaging(_field, _moments, 1)
        moments, state = average(_in_rows(state), jax.tree.map(jnp.asarray, parameters))
        return jnp.stack(moments).mean(axis=1), _on_ring(state)


def _in_rows(state: PyTree) -> PyTree:
    """Y with shape (L, K), so that its neighbours, and its sums over l, are whole rows."""
    x, y = state
    return x, y.reshape(len(x), -1).T


def _on_ring(state: PyTree) -> PyTree:
    x, y = state
    return x, y.T.ravel()


def _field(t: Any, state: PyTree, parameters: PyTree) -> PyTree:
    # Unless the state is stored, XLA works each entry out again wherever it is used.
    x, y = jax.lax.optimization_barrier(state)
    h, forcing, c, b = (parameters[name] for name in ("h", "F", "c", "b"))
    # With the rings' ends wrapped round. A CPU can vectorise only over a stored copy.
    xs = jnp.concatenate([x[-2:], x, x[:1]])
    before, *after = (
        jnp.roll(y[row % len(y)], -(row // len(y))) for row in (-1, len(y), len(y) + 1)
    )
    ys = jnp.vstack([before, y, *after])
    xs, ys = jax.lax.platform_dependent((xs, ys), cpu=jax.lax.optimization_barrier, default=tuple)
    x, y = xs[2:-1], ys[1:-2]
    return (
        xs[1:-2] * (xs[3:] - xs[:-3]) - x + forcing - h * c / len(y) * sum(y),
        c * b * ys[2:-1] * (ys[:-3] - ys[3:]) - c * y + h * c / len(y) * x,
    )


def _moments(state: PyTree) -> PyTree:
    """The statistics before their mean over k."""
    x, y = state
    y_mean = sum(y) / len(y)
    return x, y_mean, x * x, x * y_mean, sum(row * row for row in y) / len(y)


@in_float64
def example(
    key: Array,
    *,
    window: float = 100.0,
    windows: int = 400,
    longer: float = 1,
    snapshots: float | None = None,
) -> Example:
    """Infer h = 1, F = 10, c = 10 and b = 10 from one window.

    Args:
        key: draws the data.
        window: its length.
        windows: how many others give the noise covariance.
        longer: the simulator averages over this many windows, which makes it less noisy.
        snapshots: average only states this far apart. The paper's authors take 0.1.

    Returns:
        An `Example`: the problem, the true parameters and the model.
    """
    prior = {
        "h": Normal(0.0, 1.0),
        "F": Normal(10.0, 10**0.5),
        "c": LogNormal(2.0, 0.1**0.5),
        "b": Normal(5.0, 10**0.5),
    }
    truth = {"h": 1.0, "F": 10.0, "c": 10.0, "b": 10.0}
    model = Lorenz96(window=window, snapshots=snapshots)
    return averaged_example(key, model, prior, truth, windows, longer)
