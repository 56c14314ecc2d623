"""Multistart Levenberg–Marquardt on the simulator itself, for when no emulator can yet be trusted.

A step is a trial point and p neighbours, whose differences stand for the slopes there, so it takes
one batch. A descent keeps no state: it is played again from its runs.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from cesjax.adaptive.check import trimmed_squares
from cesjax.adaptive.log import History, Plan, Role
from cesjax.adaptive.plain import Prepared
from cesjax.adaptive.verdict import LIMITS
from cesjax.emulators.spectral_ridge import MOST_IN_KERNEL
from cesjax.stages.runs import BestFit, best_fit

_FIRST_RADIUS = 1.0  # of the trust region, in prior sd
_SPACING = 1e-4, 0.01  # of the neighbours, in prior sd: between these, a tenth of the step
_PATIENCE, _LEAST_GAIN = 4, 1.0  # a descent ends when so many steps together gain less
_CONVERGED = 0.1  # or when even a step without bounds promises less
_DAMPINGS = np.append(0, np.geomspace(1e-3, 1e12, 300))

_USUAL_STEPS = 25  # of a descent under a wide prior
_DESCENTS = 3  # that go at once, and that must agree before the model is blamed
_BEST_DRAWS = 0.25  # the share of the prior's draws that may serve as starts


class Landscape(NamedTuple):
    """The runs, with a cost that is twice their negative log posterior where they fit well.

    Elsewhere the noise is taken to be as large as their misfit. The prior then keeps its pull, and
    draws a parameter back from a plateau, where the outputs do not depend on it.
    """

    latent: np.ndarray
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
    def at(cls, land: Landscape, centre: int, neighbours: np.ndarray) -> "_Quadratic":
        works, scale = neighbours[np.isfinite(land.cost(neighbours))], land.inflation(centre) ** 0.5
        moves, changes = (x[works] - x[centre] for x in land)
        slopes = np.linalg.pinv(moves) @ changes / scale
        squares, axes = np.linalg.eigh(slopes @ slopes.T)
        gradient = slopes @ land.residuals[centre] / scale + land.latent[centre]
        return cls(axes, 1 + np.maximum(squares, 0), gradient @ axes)

    def step(self, radius: float) -> np.ndarray:
        steps = -self.gradient / (self.curvatures + _DAMPINGS[:, None])
        is_too_long = np.linalg.norm(steps[:-1], axis=1) > radius
        return self.axes @ steps[is_too_long.sum()]

    def gain(self, step: np.ndarray) -> float:
        step = step @ self.axes
        return float(-(2 * self.gradient + self.curvatures * step) @ step)


class Descent(NamedTuple):
    start: int  # these two are rows of the runs
    best: int
    trial: np.ndarray | None  # the centre of the next step; None if the descent has ended
    spacing: float  # of its neighbours
    made: int  # of that step's p + 1 runs


def replayed(land: Landscape, start: int, later: np.ndarray) -> Descent:
    """Play a descent again, from the row of its first point and those of its later runs."""
    rows, size = np.append(start, later), land.latent.shape[1] + 1
    made = len(rows) % size
    if len(rows) < size:
        return Descent(start, start, land.latent[start], _SPACING[1], made)
    steps = rows[: len(rows) - made].reshape(-1, size)
    best, radius, costs = start, _FIRST_RADIUS, [land.cost(start)]
    model = _Quadratic.at(land, start, steps[0, 1:])
    for trial, neighbours in zip(steps[1:, 0], steps[1:, 1:]):
        step, gain = land.latent[trial] - land.latent[best], costs[-1] - land.cost(trial)
        radius, promised = float(np.linalg.norm(step)), model.gain(step)
        if gain > 0:
            radius *= 2 if gain > promised / 2 else 1 if gain > promised / 5 else 0.5
            best, model = int(trial), _Quadratic.at(land, trial, neighbours)
        else:
            radius /= 3
        costs.append(land.cost(best))
    has_stalled = len(costs) > _PATIENCE and costs[-1 - _PATIENCE] - costs[-1] < _LEAST_GAIN
    if has_stalled or model.gain(model.step(np.inf)) < _CONVERGED:
        return Descent(start, best, None, 0.0, 0)
    trial = land.latent[rows[-made]] if made else land.latent[best] + model.step(radius)
    spacing = np.clip(np.linalg.norm(trial - land.latent[best]) / 10, *_SPACING)
    return Descent(start, best, trial, float(spacing), made)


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
