"""Which runs an emulator learns from."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from cesjax.compiling.kernels import over_rows
from cesjax.emulators import Emulator, Regressor
from cesjax.history.history import History
from cesjax.history.replicates import Replicates
from cesjax.problem.problem import Problem
from cesjax.stages.misfit import BestFit
from cesjax.stages.runs import Runs
from cesjax.surrogates.methods import batch_unit

_RUNS_PER_PARAMETER = 32
_LEAST_IN_ROUNDS = 512  # a Gaussian process on more is refitted too slowly
_MORE_IF_LINEAR = 4  # times as many runs, for a method whose cost is linear in them
_MOST_IN_NETWORK = 65_536
_SHARE_OF_BEST = 0.6


@dataclasses.dataclass(frozen=True, eq=False)
class Training:
    """The runs on offer, and what is known of them. Each array has a row for each run."""

    problem: Problem  # whose observed outputs are the ones to emulate
    runs: Runs
    best: BestFit
    given: np.ndarray  # whether the run was placed by someone else, or for another problem
    twins: np.ndarray  # (pairs, 2): the rows of runs and of their repeats, if these show scatter
    outputs_sd: np.ndarray | None = None  # the scatter that the user states
    known_cost: np.ndarray | None = None  # that of `emulated_cost`, by another emulator
    scatter_sizes: np.ndarray | None = None  # if the scatter is the noise: in units of that
    scarce: bool = False  # whether there are many parameters, and few runs for each

    @functools.cached_property
    def cost(self) -> np.ndarray:
        """Twice the negative log posterior, less its least value; infinite if the run failed."""
        cost = self.best.excess + np.sum(self.runs.latent**2, axis=1)
        return cost - cost.min()

    @functools.cached_property
    def ranked(self) -> np.ndarray:
        """The rows of the runs that worked, best first."""
        order = np.argsort(self.cost, kind="stable")
        return order[~self.runs.failed[order]]

    def emulated_cost(self, rows: np.ndarray, emulator: Emulator) -> np.ndarray:
        """The `cost` of these runs by the emulator's mean, which no run's luck can lower."""
        if self.known_cost is not None:
            return self.known_cost[rows]
        latent = self.runs.latent[rows]
        outputs = emulator.outputs(over_rows(Emulator.components, emulator, latent)[0])
        values = self.problem.likelihood.log_probs(np.nan_to_num(outputs), self.best.nuisance.mode)
        cost = np.sum(latent**2, axis=1) - 2 * np.nan_to_num(values, nan=-1e300, neginf=-1e300)
        return cost - cost.min()

    def nearest_first(self, rows: np.ndarray, cost: np.ndarray) -> np.ndarray:
        """The order of these runs. Scarce ones go by their batch, the newest first.

        An emulator passes through those, so to choose by its cost would be to choose its errors.
        """
        return np.lexsort((cost, -self.runs.batch[rows] * self.scarce))

    def near(self, cost: np.ndarray) -> int:
        """How many runs of these costs lie where the posterior is; or else the nearest few."""
        if self.scarce:
            return int(np.isfinite(cost).sum() + 1) // 2
        # Nearly all of a posterior lies within 3p + 5 of its least cost.
        inside = int(np.sum(cost < 3 * self.problem.prior.size + 5))
        return min(max(inside, batch_unit(self.problem)), int(np.isfinite(cost).sum()))

    @property
    def finished(self) -> bool:
        """Whether no run was placed for this posterior, as in a finished ensemble."""
        return bool(self.given.all())

    @property
    def averaged(self) -> int:
        """How many runs improve a fit by their number, as noisy ones do; zero if none do."""
        if len(self.twins) == 0 and not self.finished and self.scatter_sizes is None:
            return 0
        return min(len(self.runs), 2 * max(_LEAST_IN_ROUNDS, int(np.sum(self.best.margins < 1))))

    def count_for(self, method: Regressor) -> int:
        if not method.is_local:
            return method.most_runs or _MOST_IN_NETWORK
        most = max(_LEAST_IN_ROUNDS, _RUNS_PER_PARAMETER * self.problem.prior.size)
        if method.most_runs is None:
            return max(_MORE_IF_LINEAR * most, 2 * self.averaged)
        return min(max(most, self.averaged), method.most_runs)

    def chosen(self, count: int) -> np.ndarray:
        """The rows of so many runs, best first.

        Of those that fit well, the latest are taken, since to take the best would be to choose
        their scatter. The latest poor runs stay too, or the same poor places would be tried again.
        """
        rows, batch = np.random.default_rng(0).permutation(self.ranked), self.runs.batch
        poorness = np.where(self.best.margins < 1, -1, self.cost)
        best, rest = np.split(
            rows[np.lexsort((-batch[rows], poorness[rows]))], [int(_SHARE_OF_BEST * count)]
        )
        latest = rest[np.argsort(-batch[rest], kind="stable")][: count - len(best)]
        return self.ranked[np.isin(self.ranked, np.append(best, latest))]


class Reading(NamedTuple):
    """A history as a round sees it: only the `columns`, so that forecasts cost it nothing."""

    columns: np.ndarray  # which of the problem's outputs the likelihood needs
    history: History  # with the runs as they were made
    training: Training  # with their gaps filled
    replicates: Replicates
    lost: np.ndarray  # (runs, outputs): the observed outputs that each run failed to give
