"""Data that only bound an output, as PEST's inequality observations do."""

from typing import ClassVar

import numpy as np
from jax import Array
from jax.scipy import stats

from cesjax.likelihoods.model import ErrorModel
from cesjax.likelihoods.noise import DiagonalNoise, Noise
from cesjax.tracing.types import AnyArray
from cesjax.tracing.values import namespace


class Inequality(ErrorModel):
    """An output fits perfectly from y − `below` to y + `above`, and has Gaussian noise beyond.

    Each argument has a value for each output. With both at zero, the datum is an ordinary one.
    """

    sd: AnyArray
    below: AnyArray
    above: AnyArray
    is_flat_topped: ClassVar[bool] = True

    def residuals(self, outputs: AnyArray, y: AnyArray, observed: AnyArray) -> AnyArray:
        nearest = namespace(self, outputs, y).clip(outputs, y - self.below, y + self.above)
        return (outputs - nearest) / self.sd

    def log_densities(self, outputs: Array, y: Array, observed: Array) -> Array:
        return stats.norm.logpdf(self.residuals(outputs, y, observed) * self.sd, scale=self.sd)

    def noise(self, outputs: Array, y: Array, observed: Array, repeats: int) -> Noise:
        return DiagonalNoise(self.sd / repeats**0.5, observed)

    def draw(self, random: np.random.Generator, outputs: np.ndarray) -> np.ndarray:
        return random.normal(outputs, self.sd)

    def normal_scores(
        self, random: np.random.Generator, outputs: AnyArray, y: AnyArray, observed: AnyArray
    ) -> AnyArray:
        """The normal scores.

        A bound that is kept says nothing of the noise, so its score is random.
        """
        scores = -self.residuals(outputs, y, observed)
        is_kept = (scores == 0) & (self.below + self.above > 0)
        return namespace(is_kept).where(is_kept, random.standard_normal(y.shape), scores)
