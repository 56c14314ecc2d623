"""Which runs an emulator learns from. Each function gives them best first, with the method."""

import numpy as np

from cesjax.emulators import Regressor
from cesjax.problem.problem import Problem
from cesjax.workflow.methods import chosen_emulator
from cesjax.workflow.misfit import best_first, excess_misfit, fit_margin
from cesjax.workflow.runs import Runs

_RUNS_PER_PARAMETER = 32
_LEAST_IN_ROUNDS = 512
_LEAST_STORED = 1024
_MORE_IF_LINEAR = 4  # times as many runs, for a method whose cost is linear in them
_SHARE_OF_BEST = 0.6


def training_in_rounds(
    problem: Problem, runs: Runs, emulator: Regressor | None, noisy: bool
) -> tuple[Runs, Regressor]:
    """For `run`, which has placed its runs near the posterior."""
    method = chosen_emulator(problem, emulator, noisy * len(runs))
    if noisy:  # choosing these by their misfit would choose their noise
        return best_first(problem, runs[-(method.most_runs or len(runs)) :]), method
    runs = best_first(problem, runs)
    most = max(_LEAST_IN_ROUNDS, _RUNS_PER_PARAMETER * problem.prior.size)
    most = min(most, method.most_runs) if method.most_runs else _MORE_IF_LINEAR * most
    # The latest poor runs stay too, or the emulator would keep proposing the same poor places.
    recency = np.where(np.arange(len(runs)) < _SHARE_OF_BEST * most, np.inf, runs.batch)
    return runs[np.sort(np.argsort(-recency, kind="stable")[:most])], method


def training_from_stored(
    problem: Problem, runs: Runs, emulator: Regressor | None
) -> tuple[Runs, Regressor]:
    """For `from_runs`. All the runs that fit well are kept, lest we choose their noise."""
    runs = best_first(problem, runs)
    good = int(np.sum(excess_misfit(problem, runs) < fit_margin(problem)))
    method = chosen_emulator(problem, emulator, min(2 * good, len(runs)))
    # Beyond the good runs come some that fit badly only by their noise.
    wanted = good if method.most_runs else _MORE_IF_LINEAR * good
    runs = runs[: max(wanted, _LEAST_STORED, _RUNS_PER_PARAMETER * problem.prior.size)]
    most = method.most_runs or len(runs)
    return (runs[np.arange(most) * good // most] if good > most else runs[:most]), method
