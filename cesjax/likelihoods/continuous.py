"""Observation models for measurements on a continuous scale."""

import abc
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jaxtyping import Float
from numpy.typing import ArrayLike

from cesjax._base.arguments import finite_array
from cesjax._base.labels import Labelled, by_first_axis
from cesjax._base.tracing import Array, Flag, Scalar, namespace, special_functions
from cesjax.likelihoods.likelihood import (
    CORRELATION,
    NOT_NEGATIVE,
    POSITIVE,
    Argument,
    Domain,
    ObservationModel,
    checked_argument,
    is_zero,
    require_data,
)
from cesjax.likelihoods.noise import AutoregressiveNoise, DiagonalNoise, Noise, ProcessNoise


class _Normal(ObservationModel):
    """y is normal about the outputs."""

    @abc.abstractmethod
    def _noise(self, outputs: Array, observed: Array, shrink: float = 1.0) -> Noise: ...

    def log_densities(self, outputs: Array, y: Array, observed: Array) -> Array:
        noise = self._noise(outputs, observed)
        return stats.norm.logpdf(noise.whiten(y - outputs)) - noise.log_determinant() / (
            2 * observed.sum()
        )

    def pointwise(self, outputs: Array, y: Array, observed: Array) -> Array:
        return self._noise(outputs, observed).conditional_log_densities(y - outputs)

    def residuals(self, outputs: Array, y: Array, observed: Array) -> Array:
        return self._noise(outputs, observed).whiten(outputs - y)

    def noise(self, outputs: Array, y: Array, observed: Array, repeats: int) -> Noise:
        return self._noise(outputs, observed, repeats**-0.5)

    def fixed_noise(self, observed: Array, repeats: int) -> Noise | None:
        if isinstance(self, Gaussian) and not is_zero(self.relative_sd):
            return None
        return self._noise(np.zeros(observed.shape), observed, repeats**-0.5)

    def draw(self, random: np.random.Generator, outputs: Array) -> Array:
        noise = self._noise(outputs, np.ones(outputs.size, bool))
        return outputs + noise.colour(random.standard_normal(outputs.size))

    def normal_scores(
        self, random: np.random.Generator, outputs: Array, y: Array, observed: Array
    ) -> Array:
        return self._noise(outputs, observed).whiten(y - outputs)


def _autoregressive(
    level: Array,
    relative: Array,
    correlation: Array,
    outputs: Array,
    observed: Array,
) -> AutoregressiveNoise:
    sd = namespace(level, relative, outputs, observed).where(
        observed, level + relative * namespace(outputs).abs(outputs), 1
    )
    return AutoregressiveNoise(sd, correlation, observed)


def _require_some_noise(model: str, level: Argument, relative: Argument) -> None:
    if is_zero(relative) and isinstance(level, np.ndarray) and not level.all():
        raise ValueError(f"{model} has no noise: its first argument and its relative one are zero.")


def _away_from_zero(outputs: Array, y: Array) -> Array:
    """Keep the outputs above half the data's size, or a relative error would vanish."""
    xp = namespace(outputs, y)
    return xp.where(xp.abs(outputs) < xp.abs(y) / 2, y / 2, outputs)


class Gaussian(_Normal):
    """y is normal about the output G, with the standard deviation sd + relative_sd × |G|.

    Any argument may be a distribution. It is then inferred, and is in `samples` under its name.

    Args:
        sd: one value, or one for each output.
        relative_sd: the part that grows with the output, as errors of river flow do.
        autocorrelation: between one standardised error and the next, in the order of the outputs.
            They follow a stationary autoregression of the first order, AR(1).
    """

    sd: Argument
    relative_sd: Argument
    autocorrelation: Argument

    def __init__(
        self, sd: Argument, relative_sd: Argument = 0, autocorrelation: Argument = 0
    ) -> None:
        self.sd = checked_argument("sd", sd, NOT_NEGATIVE)
        self.relative_sd = checked_argument("relative_sd", relative_sd, NOT_NEGATIVE)
        self.autocorrelation = checked_argument(
            "autocorrelation", autocorrelation, CORRELATION, True
        )
        _require_some_noise("Gaussian", self.sd, self.relative_sd)

    def typical(self, outputs: Array, y: Array) -> Array:
        return _away_from_zero(outputs, y)

    def _noise(self, outputs: Array, observed: Array, shrink: float = 1.0) -> Noise:
        levels = shrink * self.sd, shrink * self.relative_sd
        return _autoregressive(*levels, self.autocorrelation, outputs, observed)


class Correlated(_Normal):
    """y is the output, plus a Matérn 3/2 process, plus white noise.

    The process stands for the model's discrepancy (Kennedy and O'Hagan, 2001), or for errors that
    persist between uneven times. Its covariance at a distance r is sd² (1 + a) exp(−a), where
    a = √3 r / length. Any argument but the first may be a distribution.

    Args:
        coordinates: of each output, in any order. With shape (d,) the cost is linear in d; with
            shape (d, dimensions) it is cubic.
        sd: of the process.
        length: in the units of the coordinates.
        white_sd: of the independent noise; one value, or one for each output.
    """

    coordinates: Argument
    sd: Argument
    length: Argument
    white_sd: Argument

    def __init__(
        self, coordinates: ArrayLike, sd: Argument, length: Argument, white_sd: Argument
    ) -> None:
        labels, places = by_first_axis(coordinates)
        places = finite_array("coordinates", places)
        if places.ndim not in (1, 2):
            raise ValueError(f"coordinates must be (d,) or (d, dimensions), not {places.shape}.")
        places = places[:, 0] if places.shape[1:] == (1,) else places
        self.coordinates = places if labels is None else Labelled(places, labels)
        self.sd = checked_argument("sd", sd, POSITIVE, True)
        self.length = checked_argument("length", length, POSITIVE, True)
        self.white_sd = checked_argument("white_sd", white_sd, POSITIVE)

    @property
    def is_correlated(self) -> bool:
        return True

    def check_data(self, y: Array, observed: Array) -> Flag:
        if len(self.coordinates) != observed.size:
            raise ValueError(
                f"There are {len(self.coordinates)} coordinates for {observed.size} outputs."
            )
        return super().check_data(y, observed)

    def _noise(self, outputs: Array, observed: Array, shrink: float = 1.0) -> Noise:
        sd, white_sd = shrink * self.sd, shrink * self.white_sd
        return ProcessNoise(self.coordinates, sd, self.length, white_sd, observed)


class StudentT(ObservationModel):
    """Like `Gaussian`, with innovations from Student's t, so that outliers do not rule the fit.

    With z = (y − G)/(scale + relative_scale × |G|) and ρ the autocorrelation, the first z and each
    (z_i − ρ z_{i−1})/√(1 − ρ²) have the t distribution. Across m missing values, ρ is to the power
    m + 1. Any argument may be a distribution.

    Args:
        scale: one value, or one for each output.
        df: the degrees of freedom. Four is a common choice; beyond thirty it is nearly Gaussian.
        relative_scale, autocorrelation: as for `Gaussian`.
    """

    scale: Argument
    df: Argument
    relative_scale: Argument
    autocorrelation: Argument

    def __init__(
        self,
        scale: Argument,
        df: Argument,
        relative_scale: Argument = 0,
        autocorrelation: Argument = 0,
    ) -> None:
        self.scale = checked_argument("scale", scale, NOT_NEGATIVE)
        self.df = checked_argument("df", df, POSITIVE)
        self.relative_scale = checked_argument("relative_scale", relative_scale, NOT_NEGATIVE)
        self.autocorrelation = checked_argument(
            "autocorrelation", autocorrelation, CORRELATION, True
        )
        _require_some_noise("StudentT", self.scale, self.relative_scale)

    def robust(self, size: int) -> np.ndarray:
        return np.ones(size, bool)

    def typical(self, outputs: Array, y: Array) -> Array:
        return outputs if is_zero(self.relative_scale) else _away_from_zero(outputs, y)

    def _noise(self, outputs: Array, observed: Array, factor: Scalar = 1.0) -> AutoregressiveNoise:
        levels = factor * self.scale, factor * self.relative_scale
        return _autoregressive(*levels, self.autocorrelation, outputs, observed)

    def log_densities(self, outputs: Array, y: Array, observed: Array) -> Array:
        noise = self._noise(outputs, observed)
        return stats.t.logpdf(noise.whiten(y - outputs), self.df) - noise.log_sds()

    def has_pointwise(self, size: int) -> bool:
        return is_zero(self.autocorrelation)

    def residuals(self, outputs: Array, y: Array, observed: Array) -> Array:
        z = self._noise(outputs, observed).whiten(outputs - y)
        return jnp.sign(z) * jnp.sqrt((self.df + 1) * jnp.log1p(z**2 / self.df))

    def noise(self, outputs: Array, y: Array, observed: Array, repeats: int) -> Noise:
        return self._noise(outputs, observed, jnp.sqrt((self.df + 3) / (self.df + 1) / repeats))

    def draw(self, random: np.random.Generator, outputs: Array) -> Array:
        noise = self._noise(outputs, np.ones(outputs.size, bool))
        return outputs + noise.colour(random.standard_t(self.df, outputs.size))

    def normal_scores(
        self, random: np.random.Generator, outputs: Array, y: Array, observed: Array
    ) -> Array:
        z = self._noise(outputs, observed).whiten(y - outputs)
        special = special_functions(self, z)
        tail = special.betainc(self.df / 2, 0.5, self.df / (self.df + z**2)) / 2
        return -namespace(z).sign(z) * special.ndtri(tail)


class LogNormal(ObservationModel):
    """log y is normal about log G, so the output G is the median. Both must be positive.

    Args:
        sigma: the standard deviation of the logarithm, which is about the relative error. One
            value, one for each output, or a distribution.
    """

    sigma: Argument
    output_domain: ClassVar[Domain] = Domain.POSITIVE

    def __init__(self, sigma: Argument) -> None:
        self.sigma = checked_argument("sigma", sigma, POSITIVE)

    def check_data(self, y: Array, observed: Array) -> Flag:
        super().check_data(y, observed)
        return require_data(y > 0, y, observed, "LogNormal needs positive data")

    def typical(self, outputs: Array, y: Array) -> Array:
        return y

    def log_densities(self, outputs: Array, y: Array, observed: Array) -> Array:
        return stats.norm.logpdf(jnp.log(y), jnp.log(outputs), self.sigma) - jnp.log(y)

    def residuals(self, outputs: Array, y: Array, observed: Array) -> Array:
        return jnp.log(outputs / y) / self.sigma

    def noise(self, outputs: Array, y: Array, observed: Array, repeats: int) -> Noise:
        return DiagonalNoise(self.sigma * outputs / repeats**0.5, observed)

    def draw(self, random: np.random.Generator, outputs: Array) -> Array:
        return outputs * random.lognormal(0, self.sigma, outputs.size)

    def normal_scores(
        self, random: np.random.Generator, outputs: Array, y: Array, observed: Array
    ) -> Array:
        return namespace(y, outputs).log(y / outputs) / self.sigma


class Inequality(ObservationModel):
    """An output fits perfectly from y − `below` to y + `above`, and has Gaussian noise beyond.

    Each argument has a value for each output. With both at zero, the datum is an ordinary one.
    """

    sd: Float[Array, " d"]
    below: Float[Array, " d"]
    above: Float[Array, " d"]
    is_flat_topped: ClassVar[bool] = True

    def residuals(self, outputs: Array, y: Array, observed: Array) -> Array:
        nearest = namespace(self, outputs, y).clip(outputs, y - self.below, y + self.above)
        return (outputs - nearest) / self.sd

    def log_densities(self, outputs: Array, y: Array, observed: Array) -> Array:
        return stats.norm.logpdf(self.residuals(outputs, y, observed) * self.sd, scale=self.sd)

    def noise(self, outputs: Array, y: Array, observed: Array, repeats: int) -> Noise:
        return DiagonalNoise(self.sd / repeats**0.5, observed)

    def draw(self, random: np.random.Generator, outputs: Array) -> np.ndarray:
        return random.normal(outputs, self.sd)

    def normal_scores(
        self, random: np.random.Generator, outputs: Array, y: Array, observed: Array
    ) -> Array:
        """The normal scores.

        A bound that is kept says nothing of the noise, so its score is random.
        """
        scores = -self.residuals(outputs, y, observed)
        is_kept = (scores == 0) & (self.below + self.above > 0)
        return namespace(is_kept).where(is_kept, random.standard_normal(y.shape), scores)
