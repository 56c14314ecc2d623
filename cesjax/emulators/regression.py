"""The interface between an emulator and the regression method inside it."""

import abc
from typing import NamedTuple

import equinox as eqx
from jax import Array

from cesjax.problem.arrays import AnyArray


class TrainingSet(NamedTuple):
    """Runs without units. Rows and columns may be padded, so that shapes repeat."""

    inputs: AnyArray  # (n, p)
    targets: AnyArray  # (n, k), in noise standard deviations; zero where padded
    rows: AnyArray  # (n,): False for padding
    columns: AnyArray  # (k,): False for padding
    latest: AnyArray  # (n,): the rows of the last batch
    remoteness: AnyArray  # (n,) or None: zero for runs near the data, more for poor fits


class Regression(eqx.Module):
    """A fitted map from p inputs to k independent Gaussian components."""

    @abc.abstractmethod
    def predict(self, x: Array) -> tuple[Array, Array]:
        """The mean and the latent variance at one input, each of shape (k,)."""

    @abc.abstractmethod
    def variance_of_sum(self, xs: Array, weights: Array) -> Array:
        """The latent variance of Σ_ic weights[i, c] f_c(xs[i])."""

    @property
    @abc.abstractmethod
    def white_variance(self) -> Array:
        """The variance (k,) of one run about the latent function."""

    @abc.abstractmethod
    def leave_one_out(self) -> tuple[Array, Array]:
        """Each run less its prediction from the others, and that error's variance: (n, k)."""


class Regressor(eqx.Module):
    """A regression method."""

    @abc.abstractmethod
    def least_runs(self, parameters: int) -> int: ...

    @abc.abstractmethod
    def fit(self, key: Array, training: TrainingSet) -> Regression: ...
