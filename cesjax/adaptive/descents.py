"""Descents to a best fit by the method of Levenberg and Marquardt, for when an emulator is lost.

A step is a trial point and p neighbours, whose differences stand for the slopes there, so it takes
one batch. A descent keeps no state: it is played again from its runs.
"""

from typing import NamedTuple

import numpy as np

_FIRST_RADIUS = 1.0  # of the trust region, in prior sd
_SPACING = 1e-4, 0.01  # of the neighbours, in prior sd: between these, a tenth of the step
_PATIENCE, _LEAST_GAIN = 4, 1.0  # a descent ends when so many steps together gain less
_CONVERGED = 0.1  # or when even a step without bounds promises less
_DAMPINGS = np.append(0, np.geomspace(1e-3, 1e12, 300))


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
