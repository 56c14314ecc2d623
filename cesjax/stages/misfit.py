"""How well each run fits the data."""

from typing import NamedTuple

import numpy as np

from cesjax._core.arrays import AnyArray
from cesjax._core.tracing import namespace
from cesjax.likelihoods.likelihood import NuisanceFit, fit_nuisance
from cesjax.likelihoods.noise import Noise
from cesjax.problem.problem import Problem
from cesjax.stages.runs import Runs


class BestFit(NamedTuple):
    """What the run that fits best says about the noise."""

    outputs: AnyArray
    nuisance: NuisanceFit
    noise: Noise
    runs: Runs  # that it was chosen from,
    log_likelihoods: AnyArray  # and theirs

    @property
    def log_likelihood(self) -> AnyArray:
        return self.log_likelihoods.max()

    def excess(self, problem: Problem, runs: Runs) -> AnyArray:
        """Each run's chi-square, or deviance, less that of the best; infinite if it failed."""
        if runs is self.runs:
            return 2 * (self.log_likelihood - self.log_likelihoods)
        return 2 * (self.log_likelihood - _log_likelihoods(problem, runs, self.nuisance.mode))

    def cost(self, problem: Problem, runs: Runs) -> AnyArray:
        """Twice the negative log posterior of each run, up to a constant."""
        return self.excess(problem, runs) + (runs.latent**2).sum(axis=1)

    def best_first(self, problem: Problem, runs: Runs) -> Runs:
        """The runs that did not fail, in order of falling posterior density."""
        order = np.argsort(self.cost(problem, runs), kind="stable")
        return runs[order[~runs.failed[order]]]


def best_fit(problem: Problem, runs: Runs) -> BestFit:
    """The best run and the nuisance parameters depend on each other, so they are found in turn."""
    likelihood, xp = problem.likelihood, namespace(problem, runs)
    values = _log_likelihoods(problem, runs, np.zeros(likelihood.nuisance_size))
    for _ in range(1 if likelihood.nuisance is None else 2):
        outputs = xp.where(likelihood.observed, xp.asarray(runs.outputs)[values.argmax()], 0)
        nuisance = fit_nuisance(likelihood, outputs)
        if likelihood.nuisance is not None:
            values = _log_likelihoods(problem, runs, nuisance.mode)
    return BestFit(outputs, nuisance, likelihood.local_noise(outputs, nuisance.mode), runs, values)


def _log_likelihoods(problem: Problem, runs: Runs, nuisance: AnyArray) -> AnyArray:
    values = problem.likelihood.log_probs(runs.outputs, nuisance)
    xp = namespace(values, runs)
    return xp.where(runs.failed | xp.isnan(values), -np.inf, values)


def fit_margin(problem: Problem) -> float:
    """An excess misfit that a run from the posterior stays below, even if the run is noisy.

    The parameters add about p to it, and noise like the data's spreads it by √(6 d).
    """
    size = problem.likelihood.size
    return 5 * problem.prior.size + min(3 * size, 9 * size**0.5)
