"""Picking the points of a batch from a surrogate's particles."""

from typing import NamedTuple

import numpy as np

from cesjax.history.replicates import OFFSET
from cesjax.stages.runs import Runs
from cesjax.surrogates.surrogate import Surrogate

_CHOICES = 6  # candidates for each place, when filling gaps
_MOST_SPREAD = 100  # more points fill the gaps by their number


class Picker(NamedTuple):
    random: np.random.Generator
    surrogate: Surrogate
    runs: Runs  # that are already made
    fail_by_chance: bool  # if not, a point next to a failed run is expected to fail

    def choose(self, points: np.ndarray, wanted: int) -> np.ndarray:
        """So many of these points, or of others near them, at which a run should work."""
        points = self._topped_up(self.random.permutation(points), wanted)
        points = points[~self._would_fail(points)]
        # Against noise, runs help by their number; otherwise by filling gaps.
        if self.surrogate.fit.account.noisy or wanted > _MOST_SPREAD:
            return points[:wanted]
        return self._spread(points, wanted)

    def sharpest(self, wanted: int, taken: np.ndarray) -> np.ndarray:
        """Particles resampled, without replacement, as if the emulator's mean were exact."""
        points = self.surrogate.particles
        keys = self.surrogate.sharpening + self.random.gumbel(size=len(points))
        keys[self._would_fail(points) | np.isin(points[:, 0], taken[:, 0])] = -np.inf
        return points[np.argsort(-keys)[:wanted]]

    def near_repeats(self, points: np.ndarray) -> np.ndarray:
        pairs = self.random.choice(self.surrogate.exploration.particles, (len(points), 2))
        return points + OFFSET * np.diff(pairs, axis=1)[:, 0]

    def with_nuisance(self, points: np.ndarray) -> np.ndarray:
        """These parameters, followed by the nuisance parameters of some particles."""
        particles = self.random.choice(self.surrogate.exploration.particles, len(points))
        return np.hstack([points, particles[:, points.shape[1] :]])

    def _would_fail(self, points: np.ndarray) -> np.ndarray:
        if self.fail_by_chance or not self.runs.failed.any():
            return np.zeros(len(points), bool)
        return self.runs.failed[self.surrogate.metric.nearest(self.runs.latent, points)]

    def _spread(self, points: np.ndarray, count: int) -> np.ndarray:
        """Of a few points for each place, those farthest from the runs and from each other."""
        points, chosen, metric = points[: _CHOICES * count], [], self.surrogate.metric
        standard = metric.standard(points)
        gaps = metric.neighbours(self.runs.latent, points)[0][:, 0]
        for _ in range(min(count, len(points))):
            chosen.append(gaps.argmax())
            gaps = np.minimum(gaps, np.linalg.norm(standard - standard[chosen[-1]], axis=1))
        return points[chosen]

    def _topped_up(self, points: np.ndarray, count: int) -> np.ndarray:
        """At least `count` points: these, and others a short step from them."""
        if len(points) >= count:
            return points
        start, towards, away = self.random.choice(points, (3, 2 * count - len(points)))
        steps = self.random.uniform(0.05, 0.2, (len(start), 1)) * (towards - away)
        return np.vstack([points, start + steps])
