"""Whether the best fit has been found, as far as descents from several starts can tell."""

import dataclasses
import functools

import numpy as np
from scipy import special

from cesjax.checks.misfit import chi_square_of
from cesjax.checks.settings import SETTINGS
from cesjax.history.descents import Descent, Landscape, replayed
from cesjax.history.history import Role
from cesjax.surrogates.training import Reading

_MOST_PARAMETERS = 40  # a descent takes some 25 steps, of p + 1 runs each


@dataclasses.dataclass(frozen=True, eq=False)
class Search:
    reading: Reading

    @classmethod
    def of(cls, reading: Reading) -> "Search | None":
        """The search so far; None where differences are no guide to slopes, or cost too much."""
        problem, is_noisy = reading.training.problem, len(reading.training.twins) > 0
        if is_noisy or problem.is_synthetic or problem.prior.size > _MOST_PARAMETERS:
            return None
        return cls(reading)

    @property
    def has_begun(self) -> bool:
        return Role.SEARCH in self.reading.history.plan.role

    @functools.cached_property
    def landscape(self) -> Landscape:
        training = self.reading.training
        runs, likelihood = training.runs, training.problem.likelihood
        residuals = likelihood.residuals(runs.outputs, training.best.nuisance.mode)
        is_sound = ~runs.failed[:, None] & np.isfinite(residuals)
        return Landscape(runs.latent, np.where(is_sound, residuals, np.nan))

    @functools.cached_property
    def costs(self) -> np.ndarray:
        """The cost of every run in the landscape, less the least."""
        costs = self.landscape.cost(slice(None))
        return costs - costs.min()

    @functools.cached_property
    def is_best(self) -> np.ndarray:
        """Which runs fit about as well as any."""
        return self.costs < self.reading.training.problem.prior.size + 2

    @functools.cached_property
    def descents(self) -> list[Descent]:
        """The descents that have begun, from the best to the worst."""
        plan = self.reading.history.plan
        starts = np.where(plan.role == Role.SEARCH, plan.original, -1)
        found = [
            replayed(self.landscape, start, np.flatnonzero(starts == start))
            for start in np.unique(starts[starts >= 0])
        ]
        return sorted(found, key=lambda descent: self.costs[descent.best])

    @functools.cached_property
    def chi_square(self) -> tuple[float, int]:
        """The best run's chi-square, and its number of terms."""
        likelihood, best = self.reading.training.problem.likelihood, self.reading.training.best
        random = np.random.default_rng(0)
        scores = likelihood.normal_scores(random, best.outputs, best.nuisance.mode)
        return chi_square_of(np.where(likelihood.observed, scores, np.nan), likelihood.robust)

    @property
    def misfits(self) -> bool:
        squares, values = self.chi_square
        return bool(values and special.chdtrc(values, squares) < SETTINGS.misfit_tail)

    @property
    def agreeing(self) -> int:
        """How many descents have ended at the best fit."""
        return sum(x.trial is None and bool(self.is_best[x.best]) for x in self.descents)

    @property
    def needed(self) -> int:
        """How many descents must agree.

        An unknown noise grows to explain any fit, so it confirms none.
        """
        if self.misfits:
            return SETTINGS.descents_for_misfit
        is_known = self.reading.training.problem.likelihood.nuisance is None
        return 0 if is_known and self.chi_square[1] else SETTINGS.descents_for_fit

    @property
    def is_settled(self) -> bool:
        return self.agreeing >= self.needed
