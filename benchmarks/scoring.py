"""How close a set of draws is to a reference posterior."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri


class Score(NamedTuple):
    """The worst mean and the extreme standard deviations; the reference itself has 0, 1 and 1."""

    mean: float
    least_sd: float
    most_sd: float

    @property
    def matches(self) -> bool:
        return self.mean <= 0.15 and self.least_sd >= 0.87 and self.most_sd <= 1.15

    @property
    def grossly_wrong(self) -> bool:
        return not (self.mean <= 0.5 and self.least_sd >= 0.67 and self.most_sd <= 1.5)

    @classmethod
    def worst(cls, scores: list) -> "Score":
        means, least, most = np.transpose(scores)
        return cls(means.max(), least.min(), most.max())

    def __str__(self) -> str:
        return f"{self.mean:.2f}, {self.least_sd:.2f}–{self.most_sd:.2f}"


def score(draws: np.ndarray, reference: np.ndarray, least_share: float = 0) -> Score:
    """Normal scores under the reference, along each parameter and each of its principal axes.

    Axes with less than the `least_share` of the variance are left out.
    """
    draws, reference = (x.reshape(-1, x.shape[-1]) for x in (draws, reference))
    draws, reference = ((x - reference.mean(0)) / reference.std(0) for x in (draws, reference))
    _, sizes, axes = np.linalg.svd(reference, full_matrices=False)
    axes = np.vstack([np.eye(draws.shape[1]), axes[sizes**2 >= least_share * np.sum(sizes**2)]])
    ranks = [np.searchsorted(np.sort(reference @ axis), draws @ axis) for axis in axes]
    normal = ndtri((np.array(ranks) + 0.5) / (len(reference) + 1))
    sd = normal.std(axis=1)
    return Score(float(np.abs(normal.mean(axis=1)).max()), float(sd.min()), float(sd.max()))


def covers(draws: np.ndarray, reference: np.ndarray) -> float:
    """The least share of the reference in a parameter's 90% interval. From 0.75 it covers."""
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    return float(np.mean((low <= reference) & (reference <= high), axis=0).min())


def draws_of(posterior: object) -> np.ndarray:
    """A cesjax posterior's draws in physical units: (draws, unknowns)."""
    unknowns = posterior.unknowns
    return unknowns.flatten(posterior.samples).reshape(-1, unknowns.size)
