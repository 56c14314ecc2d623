"""How well each run fits the data."""

import numpy as np

from cesjax.problem.problem import Problem
from cesjax.workflow.runs import Runs


def group_squares(problem: Problem, outputs: np.ndarray) -> np.ndarray:
    """`Data.squares` for rows of outputs, on the host: (runs, groups)."""
    data = problem.data
    return data.scatter + data.residuals(outputs) ** 2 @ np.eye(data.scatter.size)[data.groups]


def best_inflation(problem: Problem, outputs: np.ndarray) -> np.ndarray:
    """The noise inflation that the best run implies, drawn a little towards its prior median."""
    data = problem.data
    if data.level_prior is None:
        return np.ones(1)
    # With few data a run can fit them exactly, and that says little about the noise.
    doubt = np.exp(-np.maximum(data.counts - problem.prior.size, 0))
    inflation = group_squares(problem, outputs) / data.counts + doubt + 1e-30
    return inflation[np.argmin(np.log(inflation) @ data.counts)]


def excess_misfit(problem: Problem, runs: Runs) -> np.ndarray:
    """Each run's chi-square less the least of them; infinite for failed runs."""
    outputs = runs.outputs[~runs.failed]
    chi_square = np.full(len(runs), np.inf)
    chi_square[~runs.failed] = group_squares(problem, outputs) @ (
        1 / best_inflation(problem, outputs)
    )
    return chi_square - chi_square.min()


def fit_margin(problem: Problem) -> int:
    """An excess misfit that a run from the posterior stays below, even if the run is noisy."""
    return 5 * problem.prior.size + 3 * problem.data.y.size
