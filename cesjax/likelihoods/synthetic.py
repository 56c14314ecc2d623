"""Data whose only noise is the simulator's own randomness."""

import equinox as eqx
import numpy as np

from cesjax.likelihoods.gaussian import GaussianLikelihood
from cesjax.tracing.types import AnyArray

MOST_OUTPUTS = 200  # their covariance takes many runs for each, and time that grows as the cube


class Synthetic(eqx.Module):
    """y is one more run of a random simulator, or several. No noise is stated.

    The law of a run is learnt from the runs, as a function of the parameters: its mean, its
    covariance, and the skew and the tails of each output. This is the synthetic likelihood of Wood
    (2010), without repeated runs, and the misfit Φ_GP of Cleary et al. (2021) with a full
    covariance. It is for `run`, `Campaign` and `from_runs`, and usually needs over 1,000 runs.

    Give it up to 200 summaries, such as means and autocovariances, and not raw series.
    """


class SyntheticLikelihood(GaussianLikelihood):
    """The data of a `Synthetic` problem.

    Its noise is only a unit, by which to tell an absurd run.
    """

    def __init__(self, observations: AnyArray, observed: AnyArray) -> None:
        size = abs(observations).max(axis=0)
        super().__init__(observations, observed, size + (size == 0))

    @property
    def has_pointwise(self) -> bool:
        return False

    def draw(
        self, random: np.random.Generator, outputs: np.ndarray, nuisance: np.ndarray
    ) -> np.ndarray:
        return np.where(self.observed, outputs, np.nan)  # a run is an observation already
