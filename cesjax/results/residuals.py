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
    z = np.where(known, (residuals - values.mean()) / values.std(), 0)
    sizes = np.broadcast_to(np.abs(outputs), residuals.shape)[known]
    # Equal outputs share a rank, or their order would pass for their size.
    ranks = [np.searchsorted(np.sort(x), x) for x in (np.abs(values), sizes)]
    return Patterns(
        values=len(values),
        rms=float(np.sqrt(np.mean(values**2))),
        autocorrelation=float(np.sum(z[:, 1:] * z[:, :-1]) / len(values)),
        kurtosis=float(np.mean(z[known] ** 4) - 3),
        growth=float(np.corrcoef(ranks)[0, 1]) if np.ptp(ranks[1]) else 0.0,
    )


def advice(found: Patterns | None, counts: bool, robust: bool) -> list[str]:
    """At most one note, which names the likelihood to try. A `robust` one allows heavy tails."""
    if found is None:
        return []
    chance = float(-ndtri(_FALSE_ALARM) / found.values**0.5)  # the correlation that chance reaches
    # Its standard error is √(24/n), but it is so skewed that its tail reaches half as far again.
    heavy = found.kurtosis > max(_LEAST_KURTOSIS, 1.5 * 24**0.5 * chance)
    serial = found.autocorrelation > max(_LEAST_CORRELATION, chance)
    growing = found.growth > max(_LEAST_GROWTH, chance)
    seen = {
        "are autocorrelated": serial,
        "have heavy tails": heavy and not robust,
        "grow with the output": growing,
    }
    if not any(seen.values()):
        return []
    heavy |= robust
    level = "scale" if heavy else "sd"
    arguments = [level, *["df"] * heavy, *[f"relative_{level}=..."] * growing]
    arguments += ["autocorrelation=..."] * serial
    call = f"{'StudentT' if heavy else 'Gaussian'}({', '.join(arguments)})"
    if counts and not serial:
        call = "NegativeBinomial(dispersion)"
    return [
        f"The residuals {' and '.join(text for text, shown in seen.items() if shown)}, which the "
        f"likelihood does not allow for, so the intervals are probably too narrow. Try "
        f"cesjax.likelihoods.{call}, with distributions for what you do not know. "
        "cesjax.run(..., start_from=result) reuses these runs."
    ]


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
