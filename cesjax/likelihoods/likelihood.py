"""The interfaces: an `ObservationModel` is what a user states, and a `Likelihood` adds the data."""

import abc
import dataclasses
import enum
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from cesjax._base.arguments import finite_array, real_array
from cesjax._base.axes import Labels, places
from cesjax._base.compiling import over_rows, quick_jit
from cesjax._base.labels import Labelled, labelled
from cesjax._base.solvers import minimise
from cesjax._base.tracing import Array, Flag, namespace, nan_unless, require
from cesjax.likelihoods.noise import Noise
from cesjax.priors.distributions import Distribution
from cesjax.priors.foreign import as_distribution
from cesjax.priors.prior import Prior
from cesjax.priors.product import reordered

_NUISANCE_TOLERANCE = 1e-3  # in log density: far below what sampling could resolve
_NUISANCE_EVALUATIONS = 60
# The values that an argument may take: the bounds, whether the lower is allowed, and in words.
POSITIVE = 0.0, np.inf, False, "positive"
NOT_NEGATIVE = 0.0, np.inf, True, "zero or more"
CORRELATION = -1.0, 1.0, False, "between -1 and 1"

Argument = Any  # a number, an array with a value for each output, or a distribution of either


class Domain(enum.IntEnum):
    """The outputs that a distribution allows."""

    REAL = 0
    POSITIVE = 1
    PROBABILITY = 2


class Likelihood(eqx.Module):
    """The data, and their distribution given the simulator's outputs.

    The distribution may have unknowns of its own, such as a noise level. These *nuisance*
    parameters are passed as a latent vector, whose prior is N(0, I).
    """

    observations: Float[Array, "repeats d"]  # zero where not observed
    observed: Bool[Array, " d"]
    nuisance: Prior | None

    @property
    def size(self) -> int:
        """The number of outputs."""
        return self.observed.shape[-1]

    @property
    def nuisance_size(self) -> int:
        return 0 if self.nuisance is None else self.nuisance.size

    @property
    def domain(self) -> Array:
        """The `Domain` of each output. An emulator works on a scale that keeps it there."""
        return np.full(self.size, Domain.REAL)

    @property
    def robust(self) -> Array:
        """Which outputs have a heavy-tailed distribution, and so may hold outliers."""
        return np.zeros(self.size, bool)

    @property
    def has_pointwise(self) -> bool:
        return True

    @property
    def is_flat_topped(self) -> bool:
        """Whether a whole range of outputs fits the data best, as with an inequality."""
        return False

    def outside(self, outputs: Array) -> Array:
        """Which outputs the distribution does not allow."""
        domain = self.domain
        low = (outputs < 0) & (domain != Domain.REAL)
        high = (outputs > 1) & (domain == Domain.PROBABILITY)
        return low | high

    def typical_outputs(self, best: Array) -> Array:
        """The outputs at which to evaluate the noise, given those of the best run."""
        return best

    @abc.abstractmethod
    def log_prob(self, outputs: Float[Array, " d"], nuisance: Array) -> Float[Array, ""]:
        """The normalised log density of all the observations, for one run's outputs."""

    @abc.abstractmethod
    def pointwise(self, outputs: Float[Array, " d"], nuisance: Array) -> Float[Array, "repeats d"]:
        """(repeats, d): the log density of each value given all the others, if `has_pointwise`."""

    @abc.abstractmethod
    def residuals(self, outputs: Array, nuisance: Array | None = None) -> Array:
        """Residuals for Kalman steps: half their sum of squares stands for −`log_prob`.

        They act on the last axis. By default the nuisance parameters are at their prior medians.
        """

    @abc.abstractmethod
    def local_noise(self, outputs: Array, nuisance: Array) -> Noise:
        """A Gaussian approximation to the noise near these outputs.

        An emulator's errors are measured in its units.
        """

    def noise_at(self, outputs: Array, nuisance: Array) -> Noise:
        """As `local_noise`, at exactly these outputs, however far from the data."""
        return self.local_noise(outputs, nuisance)

    def information(self, outputs: Array, nuisance: Array, direction: Array) -> Array:
        """The Fisher information along a `direction` of the outputs, at this nuisance.

        The direction must have unit length at the best fit, so the result is one if there is no
        nuisance.
        """
        if self.nuisance is None:
            return jnp.ones(())
        return jnp.sum(self.local_noise(outputs, nuisance).whiten(direction) ** 2)

    @abc.abstractmethod
    def draw(self, random: np.random.Generator, outputs: Array, nuisance: Array) -> Array:
        """A new observation for each row of `outputs` and `nuisance`."""

    @abc.abstractmethod
    def normal_scores(self, random: np.random.Generator, outputs: Array, nuisance: Array) -> Array:
        """Residuals (repeats, d) that are independent N(0, 1) if the likelihood is right here.

        They are NaN where the distribution gives none.
        """

    def log_probs(self, outputs: Float[Array, "n d"], nuisance: Array) -> Float[Array, " n"]:
        """`log_prob` of each row of outputs, with one nuisance vector or a row for each."""
        rows = namespace(nuisance).broadcast_to(nuisance, (len(outputs), self.nuisance_size))
        return over_rows(type(self).log_prob, self, outputs, rows)


class NuisanceFit(NamedTuple):
    """Laplace's approximation to the nuisance parameters' posterior, at fixed outputs."""

    mode: Float[Array, " q"]
    factor: Float[Array, "q q"]  # a square root of the covariance


def fit_nuisance(likelihood: Likelihood, outputs: Array) -> NuisanceFit:
    if likelihood.nuisance is None:
        return NuisanceFit(np.zeros(0), np.zeros((0, 0)))
    return _fit_nuisance(likelihood, outputs)


@quick_jit(unoptimised_up_to=2000, fetch=True)
def _fit_nuisance(likelihood: Likelihood, outputs: Array) -> NuisanceFit:
    def cost(nuisance: Array) -> Array:
        return nuisance @ nuisance / 2 - likelihood.log_prob(outputs, nuisance)

    start = jnp.zeros(likelihood.nuisance_size)
    mode = minimise(cost, start, _NUISANCE_TOLERANCE, _NUISANCE_EVALUATIONS).position
    curvatures, axes = jnp.linalg.eigh(jnp.nan_to_num(jax.hessian(cost)(mode)))
    return NuisanceFit(mode, axes / jnp.sqrt(jnp.maximum(curvatures, 1)))


class ObservationModel(eqx.Module):
    """The distribution of one observation, given the simulator's outputs.

    An argument that is a distribution is *unknown*, and `given` replaces those by values. The other
    methods are for a model with no unknowns. They take one run's `outputs`, one observation `y` and
    the mask `observed`, each of shape (d,). Entries that are not observed hold harmless values, and
    their results are masked.
    """

    output_domain: ClassVar[Domain] = Domain.REAL
    is_flat_topped: ClassVar[bool] = False

    def unknowns(self) -> dict[str, Distribution]:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: x for name, x in values.items() if isinstance(x, Distribution)}

    def given(self, values: dict[str, Array]) -> Self:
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

    def _arrays(self) -> dict[str, Array]:
        """The known arguments that have a value for each output."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: x for name, x in values.items() if eqx.is_array(x) and x.ndim}

    def bound_to(self, observed: Array) -> Self:
        """A copy in which an argument's NaN at an unobserved output is replaced by one."""
        arrays = {name: x for name, x in self._arrays().items() if x.shape == observed.shape}
        return self.given({name: unless_blank(name, x, observed) for name, x in arrays.items()})

    def needed(self, observed: Array) -> Array:
        """A mask of the outputs on which the likelihood of the `observed` ones depends."""
        if any(dist.shape for dist in self.unknowns().values()):
            return np.ones_like(observed)
        if hasattr(self, "autocorrelation") and self.is_correlated:
            return np.maximum.accumulate(observed) & np.maximum.accumulate(observed[::-1])[::-1]
        return observed

    @property
    def is_correlated(self) -> bool:
        return hasattr(self, "autocorrelation") and not is_zero(self.autocorrelation)

    def has_level(self, size: int) -> Array:
        """For each output, whether its noise is stated fully enough to draw from."""
        blanks = [np.isnan(x).reshape(size, -1).any(axis=1) for x in self._arrays().values()]
        return ~np.any([np.zeros(size, bool), *blanks], axis=0)

    def of_outputs(self, kept: Array) -> Self:
        return self.given({name: x[kept] for name, x in self._arrays().items()})

    def domain(self, size: int) -> Array:
        return np.full(size, self.output_domain)

    def robust(self, size: int) -> Array:
        """Which values are expected to hold outliers."""
        return np.zeros(size, bool)

    def check_data(self, y: Array, observed: Array) -> Flag:
        """Raise if the observations (repeats, d) are impossible; if traced, return a flag."""
        for field in dataclasses.fields(self):
            shape = getattr(getattr(self, field.name), "shape", ())
            if field.name != "coordinates" and shape not in ((), observed.shape):
                raise ValueError(
                    f"{field.name} must be one value or have shape {observed.shape}, not {shape}."
                )
        return True

    def typical(self, outputs: Array, y: Array) -> Array:
        """The outputs at which to evaluate the noise, from a good run and the mean datum."""
        return outputs

    def fixed_noise(self, observed: Array, repeats: int) -> Noise | None:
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
        """Gaussian noise with the same Fisher information as `repeats` observations."""

    @abc.abstractmethod
    def draw(self, random: np.random.Generator, outputs: Array) -> Array:
        """One new observation, on the host."""

    @abc.abstractmethod
    def normal_scores(
        self, random: np.random.Generator, outputs: Array, y: Array, observed: Array
    ) -> Array:
        """Quantile residuals (Dunn and Smyth, 1996); NaN if there are none."""


def is_zero(argument: Argument) -> bool:
    """Whether it is known to be zero, even under a trace."""
    return isinstance(argument, np.ndarray) and not argument.any()


def unless_blank(name: str, values: Array, observed: Array) -> Array:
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
    dist, labels = as_distribution(value), None
    result: Argument
    if dist is None:
        labels, value = labelled(value)
        result = real_array(name, value)
        xp = namespace(result)
        blank = xp.isnan(result) & (result.ndim > 0)  # `bound_to` looks at these
        finite_array(name, xp.where(blank, 0, result))
        inside = ((result >= low if closed else result > low) & (result < high) | blank).all()
        valid = require(inside, f"{name} must be {words}.")
    else:
        result, (least, most) = dist, Prior(dist).extremes()
        inside = namespace(least).all((least >= low) & (most <= high))
        valid = require(inside, f"The prior of {name} must allow only values that are {words}.")
    if scalar and result.shape != ():
        raise ValueError(f"{name} must be a single value, not of shape {result.shape}.")
    return nan_unless(valid, result if labels is None else Labelled(result, labels))


def require_data(valid: Array, y: Array, observed: Array, demand: str) -> Flag:
    """`require`, naming the first observed value at which `valid` is false."""
    valid = valid | ~observed
    if isinstance(valid, np.ndarray) and not valid.all():
        row, column = np.argwhere(~valid)[0]
        raise ValueError(f"{demand}, but y holds {y[row, column]:g}.")
    return valid.all()
