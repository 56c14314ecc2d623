"""The search for the best fit, by descents from several starts, for when an emulator is lost."""

import functools
from collections.abc import Callable

import numpy as np
from scipy import special

from cesjax.adaptive.descents import Descent, Landscape, replayed
from cesjax.emulators.spectral_ridge import MOST_IN_KERNEL
from cesjax.rounds.check import trimmed_squares
from cesjax.rounds.history import History, Plan, Role
from cesjax.rounds.plain import Prepared
from cesjax.rounds.verdict import LIMITS
from cesjax.stages.misfit import BestFit, best_fit

_USUAL_STEPS = 25  # of a descent under a wide prior
_DESCENTS = 3  # that go at once, and that must agree before the model is blamed
_BEST_DRAWS = 0.25  # the share of the prior's draws that may serve as starts


class Search:
    def __init__(self, given: Prepared, history: History) -> None:
        self.problem, self.runs, self.history = given.problem, given.runs, history
        self.has_begun = Role.SEARCH in history.role
        self.usual_cost = _DESCENTS * _USUAL_STEPS * (self.problem.prior.size + 1)

    @classmethod
    def of(cls, given: Prepared, history: History) -> "Search | None":
        """None where differences are no guide to slopes, or cost too much."""
        is_apt = not given.problem.is_synthetic and given.problem.prior.size <= MOST_IN_KERNEL
        return cls(given, history) if is_apt else None

    @functools.cached_property
    def _best(self) -> BestFit:
        return best_fit(self.problem, self.runs)

    @functools.cached_property
    def landscape(self) -> Landscape:
        residuals = self.problem.likelihood.residuals(self.runs.outputs, self._best.nuisance.mode)
        is_sound = ~self.runs.failed[:, None] & np.isfinite(residuals)
        return Landscape(self.runs.latent, np.where(is_sound, residuals, np.nan))

    @functools.cached_property
    def costs(self) -> np.ndarray:
        """The cost of every run in the landscape, less the least."""
        costs = self.landscape.cost(slice(None))
        return costs - costs.min()

    def _is_best(self, descent: Descent) -> bool:
        return self.costs[descent.best] < self.problem.prior.size + 2

    @functools.cached_property
    def descents(self) -> list[Descent]:
        """The descents that have begun, from the best to the worst."""
        starts = np.where(self.history.role == Role.SEARCH, self.history.original, -1)
        found = [
            replayed(self.landscape, start, np.flatnonzero(starts == start))
            for start in np.unique(starts[starts >= 0])
        ]
        return sorted(found, key=lambda descent: self.costs[descent.best])

    @functools.cached_property
    def is_settled(self) -> bool:
        """Whether enough descents have ended at the best fit.

        None is needed if that fits a known noise. An unknown one grows to explain any fit.
        """
        likelihood, best, random = self.problem.likelihood, self._best, np.random.default_rng(0)
        scores = likelihood.normal_scores(random, best.outputs, best.nuisance.mode)
        scores = np.where(likelihood.observed, scores, np.nan)
        squares, values = trimmed_squares(scores, likelihood.robust)
        misfits = values and special.chdtrc(values, squares) < 10**-LIMITS.misfit
        needed = _DESCENTS if misfits else 0 if values and likelihood.nuisance is None else 2
        return sum(x.trial is None and self._is_best(x) for x in self.descents) >= needed

    def next_batch(self, most: float, from_prior: Callable[[], Plan]) -> Plan | None:
        """The next step of each descent. New ones begin until the search has taken `most` runs."""
        descents = [
            x for x in self.descents[: 1 if self.is_settled else None] if x.trial is not None
        ]
        room = most - np.isin(self.history.role, [Role.PRIOR, Role.SEARCH]).sum()
        if room > 0 and not self.is_settled:
            at_once = int(np.clip(_DESCENTS * room / self.usual_cost, 1, _DESCENTS))
            starts = self._starts()[: max(at_once - len(descents), 0)]
            descents += [replayed(self.landscape, start, starts[:0]) for start in starts]
            if not descents:
                return from_prior()
        if not descents:
            return None
        steps = list(map(self._step, descents))
        original = np.repeat([descent.start for descent in descents], list(map(len, steps)))
        return Plan.of(np.vstack(steps), Role.SEARCH)._replace(original=original)

    def _starts(self) -> np.ndarray:
        """The best run, unless a descent has done as well; and then the prior's best draws.

        Where most draws fit alike they lie on a plateau, which has no slope to follow.
        """
        excess, ranked = self._best.excess, np.argsort(self.costs)
        drawn = ranked[(self.history.role[ranked] == Role.PRIOR) & np.isfinite(self.costs[ranked])]
        typical = np.median(excess[drawn]) if len(drawn) else np.inf
        starts = drawn[excess[drawn] < typical - 1][: int(_BEST_DRAWS * len(drawn))]
        if typical > 1 and not any(map(self._is_best, self.descents)):
            starts = np.append(ranked[0], starts[starts != ranked[0]])
        return starts[~np.isin(starts, [descent.start for descent in self.descents])]

    def _step(self, descent: Descent) -> np.ndarray:
        """The runs that its step lacks. Neighbours lie towards the prior's centre, if allowed."""
        assert descent.trial is not None
        held_back = self.problem.held_back
        trial = held_back(descent.trial[None], self.runs.latent[descent.best][None])
        moves = descent.spacing * np.diag(np.where(trial[0] > 0, -1, 1))
        moves[(held_back(trial + moves, trial) != trial + moves).any(axis=1)] *= -1
        return np.vstack([trial, held_back(trial + moves, trial)])[descent.made :]
