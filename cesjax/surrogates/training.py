"""Which runs an emulator learns from."""

import dataclasses
import functools

import numpy as np

from cesjax.emulators import NeuralNetwork, Regressor
from cesjax.problem.problem import Problem
from cesjax.stages.misfit import BestFit, fit_margin
from cesjax.stages.runs import Runs

_RUNS_PER_PARAMETER = 32
_LEAST_IN_ROUNDS = 512  # a Gaussian process on more is refitted too slowly
_LEAST_STORED = 1024
_MORE_IF_LINEAR = 4  # times as many runs, for a method whose cost is linear in them
_MOST_IN_NETWORK = 65_536
_SHARE_OF_BEST = 0.6


@dataclasses.dataclass(frozen=True, eq=False)
class Training:
    """The runs on offer, and what is known of them."""

    problem: Problem
    runs: Runs
    best: BestFit
    noisy: bool  # whether scatter in the runs is the simulator's own, and not the emulator's error
    stored: bool = False  # whether they were placed by someone else

    @functools.cached_property
    def _ranked(self) -> Runs:
        return self.best.best_first(self.problem, self.runs)

    @functools.cached_property
    def _good(self) -> int:
        return int(np.sum(self.best.excess(self.problem, self.runs) < fit_margin(self.problem)))

    @property
    def useful(self) -> int:
        """How many would each improve a fit."""
        return (
            min(2 * self._good, len(self._ranked)) if self.stored else self.noisy * len(self.runs)
        )

    def chosen_for(self, method: Regressor) -> Runs:
        """Best first."""
        runs, enough = self._ranked, _RUNS_PER_PARAMETER * self.problem.prior.size
        if isinstance(method, NeuralNetwork):
            return runs[:_MOST_IN_NETWORK]
        if self.stored:
            # All that fit well are kept or thinned evenly, lest we choose their noise. Beyond them
            # come some that fit badly only by their noise.
            wanted = self._good if method.most_runs else _MORE_IF_LINEAR * self._good
            runs = runs[: max(wanted, _LEAST_STORED, enough)]
            most = method.most_runs or len(runs)
            return runs[np.arange(most) * self._good // most] if self._good > most else runs[:most]
        if self.noisy:  # choosing these by their misfit would choose their noise
            return self.best.best_first(self.problem, self.runs[-(method.most_runs or 0) :])
        most = max(_LEAST_IN_ROUNDS, enough)
        most = min(most, method.most_runs) if method.most_runs else _MORE_IF_LINEAR * most
        # The latest poor runs stay too, or the emulator would keep proposing the same poor places.
        recency = np.where(np.arange(len(runs)) < _SHARE_OF_BEST * most, np.inf, runs.batch)
        return runs[np.sort(np.argsort(-recency, kind="stable")[:most])]
