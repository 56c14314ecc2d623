"""The interface of an error model: the law of one observation, given the simulator's outputs."""

import abc
import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array

from cesjax._base.arguments import finite_array, real_array
from cesjax._base.axes import Labels, places
from cesjax._base.labels import Labelled, labelled
from cesjax._base.tracing import AnyArray, namespace, nan_unless, require
from cesjax.likelihoods.likelihood import Domain
from cesjax.likelihoods.noise import Noise
from cesjax.priors.distributions import Distribution
from cesjax.priors.foreign import as_distribution
from cesjax.priors.prior import Prior
from cesjax.priors.product import reordered

# The values that an argument may take: the bounds, whether the lower is allowed, and in words.
POSITIVE = 0.0, np.inf, False, "positive"
NOT_NEGATIVE = 0.0, np.inf, True, "zero or more"
CORRELATION = -1.0, 1.0, False, "between -1 and 1"

Argument = Any  # a number, an array with a value for each output, or a distribution of either


class ErrorModel(eqx.Module):
    """An argument that is a distribution is *unknown*. `given` replaces those by values.

    The other methods are for a model with no unknowns. They take one run's `outputs`, one
    observation `y` and the mask `observed`, each of shape (d,). Entries that are not observed hold
    harmless values, and what comes out for them is masked.
    """

    output_domain: ClassVar[Domain] = Domain.REAL
    is_flat_topped: ClassVar[bool] = False

    def unknowns(self) -> dict[str, Distribution]:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: x for name, x in values.items() if isinstance(x, Distribution)}

    def given(self, values: dict[str, AnyArray]) -> Self:
        if not values:
            return self
        return eqx.tree_at(
            lambda m: [getattr(m, name) for name in values], self, [*values.values()]
        )

    def in_order(self, labels: Labels) -> Self:
        """A copy with each labelled argument in the order of the data's `labels`."""

        def ordered(x: Any) -> Any:
            if isinstance(x, Labelled):
                return x.values[places("the likelihood", x.labels, labels)]
            if isinstance(x, Distribution):
                return reordered(x, places("the likelihood", x.entry_labels, labels))
            return x

        def is_whole(x: Any) -> bool:
            return isinstance(x, Labelled | Distribution | Prior)

        return jax.tree.map(ordered, self, is_leaf=is_whole)

    def _arrays(self) -> dict[str, AnyArray]:
        """The known arguments that have a value for each output."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: x for name, x in values.items() if eqx.is_array(x) and x.ndim}

    def bound_to(self, observed: AnyArray) -> Self:
        """A copy with ones for the NaN that an argument may hold at unobserved outputs."""
        arrays = {name: x for name, x in self._arrays().items() if x.shape == observed.shape}
        return self.given({name: unless_blank(name, x, observed) for name, x in arrays.items()})

    def needed(self, observed: np.ndarray) -> np.ndarray:
        """The outputs without which the law of the `observed` ones would change."""
        if any(law.shape for law in self.unknowns().values()):
            return np.ones_like(observed)
        if hasattr(self, "autocorrelation") and self.is_correlated:
            return np.maximum.accumulate(observed) & np.maximum.accumulate(observed[::-1])[::-1]
        return observed

    @property
    def is_correlated(self) -> bool:
        return hasattr(self, "autocorrelation") and not is_zero(self.autocorrelation)

    def has_level(self, size: int) -> np.ndarray:
        """For each output, whether the arguments say enough to draw its noise."""
        blanks = [np.isnan(x).reshape(size, -1).any(axis=1) for x in self._arrays().values()]
        return ~np.any([np.zeros(size, bool), *blanks], axis=0)

    def of_outputs(self, kept: np.ndarray) -> Self:
        return self.given({name: x[kept] for name, x in self._arrays().items()})

    def domain(self, size: int) -> np.ndarray:
        return np.full(size, self.output_domain)

    def robust(self, size: int) -> np.ndarray:
        """Which values are expected to hold outliers."""
        return np.zeros(size, bool)

    def check_data(self, y: AnyArray, observed: AnyArray) -> AnyArray:
        """Refuse observations (repeats, d) that this law cannot give; if traced, say whether so."""
        for field in dataclasses.fields(self):
            shape = getattr(getattr(self, field.name), "shape", ())
            if field.name != "coordinates" and shape not in ((), observed.shape):
                raise ValueError(
                    f"{field.name} must be one value or have shape {observed.shape}, not {shape}."
                )
        return np.True_

    def typical(self, outputs: AnyArray, y: AnyArray) -> AnyArray:
        """Where to take the noise, given a good run's outputs and the mean observation."""
        return outputs

    def fixed_noise(self, observed: AnyArray, repeats: int) -> Noise | None:
        """The noise of the mean observation, if it is Gaussian and the same at all outputs."""
        return None

    @abc.abstractmethod
    def log_densities(self, outputs: Array, y: Array, observed: Array) -> Array:
        """A term for each value. Their sum is the log likelihood."""

    def has_pointwise(self, size: int) -> bool:
        return True

    def pointwise(self, outputs: Array, y: Array, observed: Array) -> Array:
        """The log density of each value given all the others, if `has_pointwise`."""
        return self.log_densities(outputs, y, observed)

    @abc.abstractmethod
    def residuals(self, outputs: Array, y: Array, observed: Array) -> Array:
        """Signed roots of the deviance, positive where an output is too large."""

    @abc.abstractmethod
    def noise(self, outputs: Array, y: Array, observed: Array, repeats: int) -> Noise:
        """The Gaussian noise with the Fisher information of so many observations."""

    @abc.abstractmethod
    def draw(self, random: np.random.Generator, outputs: np.ndarray) -> np.ndarray:
        """One new observation, on the host."""

    @abc.abstractmethod
    def normal_scores(
        self, random: np.random.Generator, outputs: AnyArray, y: AnyArray, observed: AnyArray
    ) -> AnyArray:
        """Quantile residuals (Dunn and Smyth, 1996); NaN if there are none."""


def is_zero(argument: Argument) -> bool:
    """Whether it is known to be zero, even under a trace."""
    return isinstance(argument, np.ndarray) and not argument.any()


def unless_blank(name: str, values: AnyArray, observed: AnyArray) -> AnyArray:
    xp = namespace(values, observed)
    require(
        ~(xp.isnan(values) & observed).any(), f"{name} must be finite where y is, but holds NaN."
    )
    return xp.where(xp.isnan(values) & ~observed, 1.0, values)


def checked_argument(
    name: str, value: Any, allowed: tuple[float, float, bool, str], scalar: bool = False
) -> Argument:
    """A number or an array within the `allowed` range, or a prior that keeps to it."""
    low, high, closed, words = allowed
    law, labels = as_distribution(value), None
    if law is None:
        labels, value = labelled(value)
        result = real_array(name, value)
        xp = namespace(result)
        blank = xp.isnan(result) & (result.ndim > 0)  # `bound_to` looks at these
        finite_array(name, xp.where(blank, 0, result))
        inside = ((result >= low if closed else result > low) & (result < high) | blank).all()
        valid = require(inside, f"{name} must be {words}.")
    else:
        result, (least, most) = law, Prior(law).extremes()
        inside = namespace(least).all((least >= low) & (most <= high))
        valid = require(inside, f"The prior of {name} must allow only values that are {words}.")
    if scalar and result.shape != ():
        raise ValueError(f"{name} must be a single value, not of shape {result.shape}.")
    return nan_unless(valid, result if labels is None else Labelled(result, labels))


def require_data(valid: AnyArray, y: AnyArray, observed: AnyArray, demand: str) -> AnyArray:
    """`require`, naming the first observed value at which `valid` is false."""
    valid = valid | ~observed
    if isinstance(valid, np.ndarray) and not valid.all():
        row, column = np.argwhere(~valid)[0]
        raise ValueError(f"{demand}, but y holds {y[row, column]:g}.")
    return valid.all()
