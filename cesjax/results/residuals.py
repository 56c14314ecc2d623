"""Whether the residuals look like the noise that was stated. It is advice, and no fault."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from cesjax.problem.problem import Problem

_LEAST_VALUES = 20  # with fewer, no pattern is plain
_FALSE_ALARM = 0.005  # for each of the three patterns
# Smaller effects change an interval by under a quarter, however sure we are of them.
_LEAST_CORRELATION = 0.2
_LEAST_KURTOSIS = 1.0
_LEAST_GROWTH = 0.2
# The runs' own variance over a stated noise's: on average, and in the worst of many components.
# Ignoring the first leaves 90% intervals with 75%.
_MOST_SCATTER = 2.0, 4.0


class Patterns(NamedTuple):
    values: int
    rms: float
    autocorrelation: float  # at lag one
    kurtosis: float  # its excess over a Gaussian's
    growth: float  # the rank correlation of a residual's size with its output's

    def __str__(self) -> str:
        return (
            f"Residuals: root mean square {self.rms:.2f}, lag-1 correlation "
            f"{self.autocorrelation:.2f}, excess kurtosis {self.kurtosis:.1f}."
        )


def patterns(residuals: np.ndarray, outputs: np.ndarray) -> Patterns | None:
    """The patterns in standardised residuals (repeats, d), which are NaN where there are none."""
    known = np.isfinite(residuals)
    if known.sum() < _LEAST_VALUES or not np.ptp(residuals[known]):
        return None
    values = residuals[known]
    z = (values - values.mean()) / values.std()  # neighbours may have forecasts between them
    sizes = np.broadcast_to(np.abs(outputs), residuals.shape)[known]
    # Equal outputs share a rank, or their order would pass for their size.
    ranks = [np.searchsorted(np.sort(x), x) for x in (np.abs(values), sizes)]
    return Patterns(
        values=len(values),
        rms=float(np.sqrt(np.mean(values**2))),
        autocorrelation=float(z[1:] @ z[:-1] / len(values)),
        kurtosis=float(np.mean(z**4) - 3),
        growth=float(np.corrcoef(ranks)[0, 1]) if np.ptp(ranks[1]) else 0.0,
    )


class Symptoms(NamedTuple):
    serial: bool = False
    heavy: bool = False
    growing: bool = False

    def __str__(self) -> str:
        words = "are autocorrelated", "have heavy tails", "grow with the output"
        return " and ".join(text for text, is_shown in zip(words, self) if is_shown)


def symptoms(found: Patterns | None, robust: bool) -> Symptoms:
    """The patterns that are beyond chance. A `robust` likelihood allows heavy tails."""
    if found is None:
        return Symptoms()
    chance = float(-ndtri(_FALSE_ALARM) / found.values**0.5)  # the correlation that chance reaches
    return Symptoms(
        found.autocorrelation > max(_LEAST_CORRELATION, chance),
        # Its standard error is √(24/n), but it is so skewed that its tail is half as long again.
        found.kurtosis > max(_LEAST_KURTOSIS, 1.5 * 24**0.5 * chance) and not robust,
        found.growth > max(_LEAST_GROWTH, chance),
    )


def excess_scatter(problem: Problem, variances: np.ndarray) -> list[str]:
    """A note, if the runs scatter clearly more than a stated noise. Its variance is the unit."""
    if problem.is_synthetic or problem.likelihood.nuisance is not None or not len(variances):
        return []
    if variances.mean() <= _MOST_SCATTER[0] and variances.max() <= _MOST_SCATTER[1]:
        return []
    return [
        f"Near the posterior the runs scatter by up to {variances.max() ** 0.5:.3g} times the "
        "stated noise, and that was averaged out. If y is itself one such run, this posterior is "
        "too narrow: use likelihood=cesjax.likelihoods.Synthetic()."
    ]
