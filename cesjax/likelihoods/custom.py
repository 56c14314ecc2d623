"""An observation model that is a function of the user's own."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from cesjax._base.jaxprs import version
from cesjax._base.precision import least_scale
from cesjax._base.solvers import bisect
from cesjax._base.tracing import Array, Flag, PyTree, as_pytree
from cesjax.likelihoods.likelihood import ObservationModel
from cesjax.likelihoods.noise import DiagonalNoise, Noise
from cesjax.priors.distributions import Distribution
from cesjax.priors.prior import ROOT, Prior

_LOG_WIDTHS = (-25.0, 12.0)  # relative to the data's size: the range in which a width is sought
_HALVINGS = 10  # a width within a few percent is enough
_PROBES_AT_ONCE = 128


class Custom(ObservationModel):
    """Any log likelihood that can be written in JAX, such as that of censored data.

    cesjax cannot draw from it, so there are no predictive draws, no residuals and no test of the
    fit. `load` needs the problem again. Kalman steps, and so `calibrate`, aim the outputs at `y`.

    Args:
        log_prob: `log_prob(outputs, y, nuisance)` for one observation. It gives a value for each
            output, or else their sum. With the first, missing values are masked for you, and
            ArviZ gets pointwise values. With the second, they are NaN in `y`.
        prior: of `nuisance`: a dict of distributions, or one, which is then named "nuisance".
            Without a prior, `log_prob` may leave that argument out.
    """

    log_prob: Callable[..., Array]
    prior: Prior | None
    values: PyTree
    takes_nuisance: bool = eqx.field(static=True)

    def __init__(
        self,
        log_prob: Callable[..., Array],
        prior: Distribution | Mapping[str, Distribution] | None = None,
    ) -> None:
        if not callable(log_prob):
            raise TypeError(f"log_prob must be a function, not {log_prob!r:.60}.")
        self.takes_nuisance = _binds(log_prob, 3) and not (prior is None and _binds(log_prob, 2))
        if not self.takes_nuisance and not (prior is None and _binds(log_prob, 2)):
            raise TypeError("log_prob must take (outputs, y, nuisance).")
        self.log_prob, self.values = as_pytree(log_prob), {}
        self.prior = None if prior is None else Prior(prior)

    def unknowns(self) -> dict[str, Distribution]:
        if self.prior is None:
            return {}
        return dict(zip(self._names, self.prior.blocks))

    @property
    def _names(self) -> list[str]:
        assert self.prior is not None
        if self.prior.is_dict:
            return list(self.prior.names)
        return ["nuisance" + name.removeprefix(ROOT) for name in self.prior.names]

    def given(self, values: dict[str, Array]) -> Self:
        if self.prior is None:
            return self
        own = {name: values[key] for name, key in zip(self.prior.names, self._names)}
        nuisance = self.prior.complete(own)
        return eqx.tree_at(lambda model: model.values, self, nuisance)

    def bound_to(self, observed: Array) -> Self:
        # A new problem must not reuse code that was compiled before a global changed.
        now = version(self._at_zero, *[np.ones(observed.size)] * 2)
        return eqx.tree_at(lambda model: model.log_prob, self, as_pytree(self.log_prob, now))

    def needed(self, observed: Array) -> np.ndarray:
        return np.ones_like(observed)

    def has_level(self, size: int) -> np.ndarray:
        return np.zeros(size, bool)

    def of_outputs(self, kept: Array) -> Self:
        return self

    def check_data(self, y: Array, observed: Array) -> Flag:
        shape = self._shape(observed.size)
        if shape not in ((), observed.shape):
            raise ValueError(f"log_prob must give shape () or {observed.shape}, not {shape}.")
        return True

    def _shape(self, size: int) -> tuple[int, ...]:
        return jax.eval_shape(lambda x: self._at_zero(x, x), np.ones(size)).shape

    def _at_zero(self, outputs: Array, y: Array) -> Array:
        zeros: dict[str, Array] = {
            name: jnp.zeros(dist.shape) for name, dist in self.unknowns().items()
        }
        return self.given(zeros)._call(outputs, y)

    def _call(self, outputs: Array, y: Array) -> Array:
        return jnp.asarray(self.log_prob(outputs, y, *[self.values] * self.takes_nuisance))

    def has_pointwise(self, size: int) -> bool:
        return self._shape(size) != ()

    def log_densities(self, outputs: Array, y: Array, observed: Array) -> Array:
        if self.has_pointwise(y.size):
            return self._call(outputs, y)
        return jnp.full(
            y.shape, self._call(outputs, jnp.where(observed, y, jnp.nan)) / observed.sum()
        )

    def residuals(self, outputs: Array, y: Array, observed: Array) -> Array:
        possible = jnp.isfinite(self.log_densities(outputs, y, observed))
        return jnp.where(possible, (outputs - y) / self._widths(y, y, observed), jnp.nan)

    def noise(self, outputs: Array, y: Array, observed: Array, repeats: int) -> Noise:
        return DiagonalNoise(self._widths(outputs, y, observed) / repeats**0.5, observed)

    def _widths(self, outputs: Array, y: Array, observed: Array) -> Array:
        """For each output, the step at which the log likelihood's second difference is one.

        That is the sd of a Gaussian, and needs no derivative. A step out of the domain is too long.
        """
        size = jnp.sqrt(jnp.mean(outputs**2 + y**2, where=observed)) + least_scale(outputs)

        def total(outputs: Array) -> Array:
            return jnp.sum(self.log_densities(outputs, y, observed), where=observed)

        def width(index: Array) -> Array:
            def excess(log_width: Array) -> Array:
                step = jnp.zeros_like(outputs).at[index].set(size * jnp.exp(log_width))
                bend = 2 * total(outputs) - total(outputs + step) - total(outputs - step)
                return jnp.nan_to_num(jnp.abs(bend), nan=jnp.inf) - 1

            return size * jnp.exp(bisect(excess, *_LOG_WIDTHS, _HALVINGS).position)

        widths = jax.lax.map(width, jnp.arange(outputs.size), batch_size=_PROBES_AT_ONCE)
        # At the edge of the domain, as a count of zero is, every step is too long.
        found = observed & (widths > size * np.exp(_LOG_WIDTHS[0] + 1))
        usual = jnp.nan_to_num(jnp.nanmedian(jnp.where(found, widths, jnp.nan)), nan=size)
        return jnp.where(found, widths, usual)

    def draw(self, random: np.random.Generator, outputs: Array) -> np.ndarray:
        raise TypeError(
            "A Custom likelihood gives a density, and no way to draw from it, so there are no "
            "predictive draws. For the outputs themselves, use result.push with result.emulator."
        )

    def normal_scores(
        self, random: np.random.Generator, outputs: Array, y: Array, observed: Array
    ) -> Array:
        return np.full(y.shape, np.nan)


def _binds(function: Any, count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    return True
