"""Multistart Levenberg–Marquardt on the simulator itself, for when no emulator can yet be trusted.

A step is a trial point and p neighbours for finite differences, so it takes one batch. A local
optimisation keeps no state: it is rebuilt from its runs.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from cesjax._base.tracing import Array
from cesjax.adaptive.check import trimmed_squares
from cesjax.adaptive.log import History, Plan, Role
from cesjax.adaptive.plain import Prepared
from cesjax.adaptive.verdict import LIMITS
from cesjax.emulators.spectral_ridge import MOST_IN_KERNEL
from cesjax.stages.runs import BestFit, best_fit

_FIRST_RADIUS = 1.0  # of the trust region, in prior sd
_SPACING = 1e-4, 0.01  # of the neighbours, in prior sd: between these, a tenth of the step
_PATIENCE, _LEAST_GAIN = 4, 1.0  # an optimisation ends when so many steps together gain less
_CONVERGED = 0.1  # or when even a step without bounds promises less
_DAMPINGS = np.append(0, np.geomspace(1e-3, 1e12, 300))

_USUAL_STEPS = 25  # of an optimisation under a wide prior
_STARTS = 3  # that go at once, and that must agree before the model is blamed
_BEST_DRAWS = 0.25  # the share of the prior's draws that may serve as starts


class Objective(NamedTuple):
    """The runs, and the cost that the search minimises.

    The cost is twice the negative log posterior where the runs fit well. Elsewhere the noise is
    taken to be as large as their misfit. The prior then still counts, and draws a parameter back
    from a plateau, where the outputs do not depend on it.
    """

    latent: Array
    residuals: np.ndarray  # whitened; NaN if the run failed

    def inflation(self, rows: np.ndarray | int | slice) -> np.ndarray:
        """The factor on the noise's variance that would make these runs fit."""
        return np.maximum(self._squares(rows) / self._allowance, 1)

    def cost(self, rows: np.ndarray | int | slice) -> np.ndarray:
        misfit = np.minimum(self._squares(rows), self._allowance)
        misfit += self._allowance * np.log(self.inflation(rows))
        return np.nan_to_num(misfit, nan=np.inf) + np.sum(self.latent[rows] ** 2, axis=-1)

    def _squares(self, rows: np.ndarray | int | slice) -> np.ndarray:
        return np.sum(self.residuals[rows] ** 2, axis=-1)

    @property
    def _allowance(self) -> int:
        """A chi-square that no run from the posterior exceeds."""
        return self.residuals.shape[1] + 10 * self.latent.shape[1]


class _Quadratic(NamedTuple):
    """Gauss and Newton's model of half the cost, along the axes of its curvature."""

    axes: np.ndarray
    curvatures: np.ndarray
    gradient: np.ndarray

    @classmethod
    def at(cls, objective: Objective, centre: int, neighbours: np.ndarray) -> "_Quadratic":
        works = neighbours[np.isfinite(objective.cost(neighbours))]
        scale = objective.inflation(centre) ** 0.5
        moves, changes = (x[works] - x[centre] for x in objective)
        slopes = np.linalg.pinv(moves) @ changes / scale
        squares, axes = np.linalg.eigh(slopes @ slopes.T)
        gradient = slopes @ objective.residuals[centre] / scale + objective.latent[centre]
        return cls(axes, 1 + np.maximum(squares, 0), gradient @ axes)

    def step(self, radius: float) -> np.ndarray:
        steps = -self.gradient / (self.curvatures + _DAMPINGS[:, None])
        is_too_long = np.linalg.norm(steps[:-1], axis=1) > radius
        return self.axes @ steps[is_too_long.sum()]

    def gain(self, step: Array) -> float:
        step = step @ self.axes
        return float(-(2 * self.gradient + self.curvatures * step) @ step)


class Optimisation(NamedTuple):
    """The state of one local optimisation."""

    start: int  # these two are rows of the runs
    best: int
    trial: Array | None  # the centre of the next step; None if the optimisation has ended
    spacing: float  # of its neighbours
    made: int  # of that step's p + 1 runs


def replayed(objective: Objective, start: int, later: np.ndarray) -> Optimisation:
    """Rebuild a local optimisation from the row of its first point and those of its later runs."""
    rows, size = np.append(start, later), objective.latent.shape[1] + 1
    made = len(rows) % size
    if len(rows) < size:
        return Optimisation(start, start, objective.latent[start], _SPACING[1], made)
    steps = rows[: len(rows) - made].reshape(-1, size)
    best, radius, costs = start, _FIRST_RADIUS, [objective.cost(start)]
    model = _Quadratic.at(objective, start, steps[0, 1:])
    for trial, neighbours in zip(steps[1:, 0], steps[1:, 1:]):
        step = objective.latent[trial] - objective.latent[best]
        gain = costs[-1] - objective.cost(trial)
        radius, promised = float(np.linalg.norm(step)), model.gain(step)
        if gain > 0:
            radius *= 2 if gain > promised / 2 else 1 if gain > promised / 5 else 0.5
            best, model = int(trial), _Quadratic.at(objective, trial, neighbours)
        else:
            radius /= 3
        costs.append(objective.cost(best))
    has_stalled = len(costs) > _PATIENCE and costs[-1 - _PATIENCE] - costs[-1] < _LEAST_GAIN
    if has_stalled or model.gain(model.step(np.inf)) < _CONVERGED:
        return Optimisation(start, best, None, 0.0, 0)
    trial = objective.latent[rows[-made]] if made else objective.latent[best] + model.step(radius)
    spacing = np.clip(np.linalg.norm(trial - objective.latent[best]) / 10, *_SPACING)
    return Optimisation(start, best, trial, float(spacing), made)


class Search:
    """The local optimisations that a history holds, and the runs that they need next."""

    def __init__(self, given: Prepared, history: History) -> None:
        self.problem, self.runs, self.history = given.problem, given.runs, history
        self.has_begun = Role.SEARCH in history.role
        self.usual_cost = _STARTS * _USUAL_STEPS * (self.problem.prior.size + 1)

    @classmethod
    def of(cls, given: Prepared, history: History) -> "Search | None":
        """The search, or None under a Synthetic likelihood or with too many parameters."""
        is_apt = not given.problem.is_synthetic and given.problem.prior.size <= MOST_IN_KERNEL
        return cls(given, history) if is_apt else None

    @functools.cached_property
    def _best(self) -> BestFit:
        return best_fit(self.problem, self.runs)

    @functools.cached_property
    def objective(self) -> Objective:
        residuals = self.problem.likelihood.residuals(self.runs.outputs, self._best.nuisance.mode)
        is_sound = ~self.runs.failed[:, None] & np.isfinite(residuals)
        return Objective(self.runs.latent, np.where(is_sound, residuals, np.nan))

    @functools.cached_property
    def costs(self) -> np.ndarray:
        """The cost of every run in the landscape, less the least."""
        costs = self.objective.cost(slice(None))
        return costs - costs.min()

    def _is_best(self, optimisation: Optimisation) -> bool:
        return self.costs[optimisation.best] < self.problem.prior.size + 2

    @functools.cached_property
    def optimisations(self) -> list[Optimisation]:
        """The local optimisations that have begun, from the best to the worst."""
        starts = np.where(self.history.role == Role.SEARCH, self.history.original, -1)
        found = [
            replayed(self.objective, start, np.flatnonzero(starts == start))
            for start in np.unique(starts[starts >= 0])
        ]
        return sorted(found, key=lambda optimisation: self.costs[optimisation.best])

    @functools.cached_property
    def is_settled(self) -> bool:
        """Whether enough local optimisations have ended at the best fit.

        None is needed if that fits a known noise. An unknown noise grows to explain any fit.
        """
        likelihood, best, random = self.problem.likelihood, self._best, np.random.default_rng(0)
        scores = likelihood.normal_scores(random, best.outputs, best.nuisance.mode)
        scores = np.where(likelihood.observed, scores, np.nan)
        squares, values = trimmed_squares(scores, likelihood.robust)
        misfits = values and special.chdtrc(values, squares) < 10**-LIMITS.misfit
        needed = _STARTS if misfits else 0 if values and likelihood.nuisance is None else 2
        return sum(x.trial is None and self._is_best(x) for x in self.optimisations) >= needed

    def next_batch(self, most: float, from_prior: Callable[[], Plan]) -> Plan | None:
        """The next step of each local optimisation. New ones begin within `most` runs."""
        optimisations = [
            x for x in self.optimisations[: 1 if self.is_settled else None] if x.trial is not None
        ]
        room = most - np.isin(self.history.role, [Role.PRIOR, Role.SEARCH]).sum()
        if room > 0 and not self.is_settled:
            at_once = int(np.clip(_STARTS * room / self.usual_cost, 1, _STARTS))
            starts = self._starts()[: max(at_once - len(optimisations), 0)]
            optimisations += [replayed(self.objective, start, starts[:0]) for start in starts]
            if not optimisations:
                return from_prior()
        if not optimisations:
            return None
        steps = list(map(self._step, optimisations))
        original = np.repeat(
            [optimisation.start for optimisation in optimisations], list(map(len, steps))
        )
        return Plan.of(np.vstack(steps), Role.SEARCH)._replace(original=original)

    def _starts(self) -> np.ndarray:
        """Rows from which to begin new optimisations: the best run, then the best prior draws.

        Where most draws fit alike they lie on a plateau, which has no slope to follow.
        """
        excess, ranked = self._best.excess, np.argsort(self.costs)
        drawn = ranked[(self.history.role[ranked] == Role.PRIOR) & np.isfinite(self.costs[ranked])]
        typical = np.median(excess[drawn]) if len(drawn) else np.inf
        starts = drawn[excess[drawn] < typical - 1][: int(_BEST_DRAWS * len(drawn))]
        if typical > 1 and not any(map(self._is_best, self.optimisations)):
            starts = np.append(ranked[0], starts[starts != ranked[0]])
        return starts[~np.isin(starts, [optimisation.start for optimisation in self.optimisations])]

    def _step(self, optimisation: Optimisation) -> np.ndarray:
        """The runs that its next step lacks: a trial point and p neighbours, for differences."""
        assert optimisation.trial is not None
        backtracked = self.problem.backtracked
        trial = backtracked(optimisation.trial[None], self.runs.latent[optimisation.best][None])
        moves = optimisation.spacing * np.diag(np.where(trial[0] > 0, -1, 1))
        moves[(backtracked(trial + moves, trial) != trial + moves).any(axis=1)] *= -1
        return np.vstack([trial, backtracked(trial + moves, trial)])[optimisation.made :]
