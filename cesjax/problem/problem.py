"""The inverse problem y = G(θ) + noise."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cesjax.problem.arrays import AnyArray
from cesjax.problem.covariances import Structured
from cesjax.problem.data import Data
from cesjax.problem.distributions import Distribution
from cesjax.problem.prior import Prior
from cesjax.problem.simulators import as_simulator


class Problem:
    """A simulator, a prior on its parameters, and data with Gaussian noise.

    Args:
        simulator: maps one member's parameters, which have the structure of `prior`, to shape
            (d,). If it has an argument named `key` it gets a fresh random key for each run.
            See also `stateful`. May be None where runs are already made.
        prior: one distribution, or a dict of them.
        y: shape (d,), or (observations, d) for independent observations of the same outputs.
            NaN marks an output that was not observed.
        noise_sd: a number, shape (d,), or a distribution if the level is unknown.
        noise_cov: shape (d, d), a `BlockDiagonal` or a `LowRank`, in place of `noise_sd`.
        noise_groups: for a vector of unknown levels, the index of each output's level.
    """

    def __init__(
        self,
        simulator: Callable[..., Any] | None,
        prior: Distribution | Mapping[str, Distribution],
        y: ArrayLike,
        *,
        noise_sd: ArrayLike | Distribution | None = None,
        noise_cov: ArrayLike | Structured | None = None,
        noise_groups: ArrayLike | None = None,
    ) -> None:
        self.simulator = as_simulator(simulator)
        self.prior = Prior(prior)
        self.data = Data(y, noise_sd, noise_cov, noise_groups)
        self.y = np.array(y, float)
        self.noise_arguments: dict[str, Any] = {
            "noise_sd": noise_sd,
            "noise_cov": noise_cov,
            "noise_groups": noise_groups,
        }
        self.noise_arguments = copy.deepcopy(self.noise_arguments)
        # All that is inferred: the simulator's parameters, then any unknown noise levels.
        self.unknowns = self.prior
        if self.data.level_prior is not None:
            if "noise_sd" in self.prior.names:
                raise ValueError("'noise_sd' names the unknown noise level: rename that parameter.")
            named = dict(zip(self.prior.names, self.prior.blocks))
            self.unknowns = Prior(named | {"noise_sd": self.data.level_prior})

    def residuals(self, outputs: AnyArray) -> AnyArray:
        """Outputs less the data, whitened by the noise: what the calibration kernels take."""
        return self.data.residuals(outputs)

    def observing(self, outputs: np.ndarray) -> "Problem":
        """This problem without the outputs that are NaN in every one of these runs."""
        observed = self.data.noise.observed
        dead = observed & np.isnan(outputs).all(axis=0)
        if not dead.any() or (dead == observed).all():
            return self
        narrowed = copy.copy(self)
        narrowed.data = Data(np.where(dead | ~observed, np.nan, self.y), **self.noise_arguments)
        return narrowed

    def __repr__(self) -> str:
        return f"Problem(parameters={list(self.unknowns.names)}, outputs={self.data.y.size})"
