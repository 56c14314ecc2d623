"""How well each run fits the data."""

from typing import NamedTuple

import numpy as np

from cesjax.likelihoods.likelihood import NuisanceFit, fit_nuisance
from cesjax.likelihoods.noise import Noise
from cesjax.problem.problem import Problem
from cesjax.stages.runs import Runs
from cesjax.tracing.types import AnyArray
from cesjax.tracing.values import namespace


class BestFit(NamedTuple):
    """What the run that fits best says about the noise."""

    outputs: AnyArray
    nuisance: NuisanceFit
    noise: Noise
    excess: AnyArray  # each run's chi-square, or deviance, less the best's; infinite if it failed
    margin: float  # an excess that a run from the posterior stays below

    @property
    def margins(self) -> AnyArray:
        return self.excess / self.margin

    def of_rows(self, rows: AnyArray) -> "BestFit":
        return self._replace(excess=self.excess[rows])


def best_fit(problem: Problem, runs: Runs) -> BestFit:
    """Find the best run and the nuisance parameters in turn, since each depends on the other."""
    likelihood, xp = problem.likelihood, namespace(problem, runs)
    values = _log_likelihoods(problem, runs, np.zeros(likelihood.nuisance_size))
    for _ in range(1 if likelihood.nuisance is None else 2):
        outputs = xp.where(likelihood.observed, xp.asarray(runs.outputs)[values.argmax()], 0)
        nuisance = fit_nuisance(likelihood, outputs)
        if likelihood.nuisance is not None:
            values = _log_likelihoods(problem, runs, nuisance.mode)
    noise = likelihood.local_noise(outputs, nuisance.mode)
    return BestFit(outputs, nuisance, noise, 2 * (values.max() - values), _margin(problem))


def _log_likelihoods(problem: Problem, runs: Runs, nuisance: AnyArray) -> AnyArray:
    values = problem.likelihood.log_probs(runs.outputs, nuisance)
    xp = namespace(values, runs)
    return xp.where(runs.failed | xp.isnan(values), -np.inf, values)


def _margin(problem: Problem) -> float:
    """An excess of chi-square that no run from the posterior reaches.

    The parameters add about p to a misfit, and scatter like the noise spreads it by √(6 d).
    """
    size = problem.likelihood.size
    return 5 * problem.prior.size + min(3 * size, 9 * size**0.5)
