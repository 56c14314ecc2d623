"""A round on the few directions that its emulator sees.

The latent prior is N(0, I). If the emulator depends on a latent vector only through its coordinates
in an orthonormal basis, the emulated posterior is the prior in every other direction. So sampling
and checking need only those coordinates, whose prior is N(0, I) too.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from cesjax.emulators import Emulator
from cesjax.emulators.spectral_ridge import InSubspace
from cesjax.priors.distributions import Normal
from cesjax.priors.prior import Prior
from cesjax.priors.region import Region
from cesjax.problem.problem import Problem
from cesjax.rounds.error import REPLICATE_DISTANCE
from cesjax.rounds.geometry import nearest
from cesjax.tracing.types import AnyArray

_ROWS_AT_ONCE = 128


class Subspace(NamedTuple):
    """The map to an emulator's coordinates, and back. Without a `basis` it is the identity."""

    basis: Float[np.ndarray, "p m"] | None = None

    @classmethod
    def of(cls, emulator: Emulator, region: Region | None) -> tuple["Subspace", Emulator]:
        """With the emulator in its coordinates, which begin with those that a constraint sees."""
        if not isinstance(emulator.regression, InSubspace):
            return cls(), emulator
        basis, regression = emulator.regression.basis, emulator.regression.inner
        if region is not None:
            seen = np.equal.outer(np.arange(len(basis)), region.places)
            wider = np.linalg.qr(np.hstack([seen, basis])).Q
            wider[:, : seen.shape[1]] = seen  # QR may have changed their signs
            basis, regression = wider, InSubspace(wider.T @ basis, regression)
        prior = Prior(Normal(np.zeros(basis.shape[1]), 1.0))
        return cls(basis), dataclasses.replace(emulator, prior=prior, regression=regression)

    def problem(self, problem: Problem) -> Problem:
        if self.basis is None:
            return problem
        prior = Prior(Normal(np.zeros(self.basis.shape[1]), 1.0))
        return problem.but(prior=prior, region=problem.region and problem.region.but(leading=True))

    def runs(self, runs: Any) -> Any:
        """A `RunLog` or a `Training`."""
        return runs if self.basis is None else runs._replace(latent=self.projected(runs.latent))

    def projected(self, latent: np.ndarray) -> np.ndarray:
        """The coordinates. Any nuisance parameters stay at the end of each row."""
        if self.basis is None:
            return latent
        own, nuisance = np.split(np.asarray(latent), [len(self.basis)], axis=1)
        return np.hstack([own @ self.basis, nuisance])

    def whole_emulator(self, emulator: Emulator, prior: Prior) -> Emulator:
        if self.basis is None:
            return emulator
        regression = InSubspace(self.basis, emulator.regression)
        return dataclasses.replace(emulator, prior=prior, regression=regression)

    def lifted(
        self, random: np.random.Generator, points: AnyArray, runs: np.ndarray | None = None
    ) -> np.ndarray:
        """Latent vectors with these coordinates, and with prior draws in the other directions.

        A replicate of one of the `runs` is the same as that in all directions.
        """
        if self.basis is None:
            return points
        (size, count), width = self.basis.shape, points.shape[1]
        latent = random.standard_normal((len(points), size + width - count))
        if runs is not None:
            closest = nearest(points, made := runs @ self.basis, np.True_)
            is_same = np.linalg.norm(points - made[closest], axis=1) < REPLICATE_DISTANCE
            latent[is_same] = runs[closest[is_same]]
        for start in range(0, len(latent), _ROWS_AT_ONCE):  # so that no copy is as large
            own, rows = latent[start : start + _ROWS_AT_ONCE, :size], points[start:, :count]
            own += (rows[: len(own)] - own @ self.basis) @ self.basis.T
        latent[:, size:] = points[:, count:]
        return latent
