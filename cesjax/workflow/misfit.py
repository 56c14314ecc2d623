"""How well each run fits the data."""

import functools

import jax
import numpy as np
from jax import Array

from cesjax.problem.compiling import in_blocks, quick_jit
from cesjax.problem.data import Data
from cesjax.problem.problem import Problem
from cesjax.workflow.runs import Runs


def group_squares(problem: Problem, outputs: np.ndarray) -> np.ndarray:
    """`Data.squares` for rows of outputs, on the host: (runs, groups)."""
    data = problem.data
    return data.scatter + data.residuals(outputs) ** 2 @ np.eye(data.scatter.size)[data.groups]


def log_likelihoods(problem: Problem, outputs: np.ndarray, inflation: np.ndarray) -> np.ndarray:
    """Of rows of outputs, each with its own noise inflation."""
    kernel = functools.partial(_log_likelihoods, problem.data)
    return in_blocks(kernel, 256, group_squares(problem, outputs), inflation)


@quick_jit(unoptimised_up_to=1000)
def _log_likelihoods(data: Data, squares: Array, inflation: Array) -> Array:
    return jax.vmap(data.log_likelihood)(squares, inflation)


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


def best_first(problem: Problem, runs: Runs) -> Runs:
    """The runs that did not fail, in order of falling posterior density."""
    runs = runs[~runs.failed]
    return runs[np.argsort(excess_misfit(problem, runs) + np.sum(runs.latent**2, axis=1))]


def fit_margin(problem: Problem) -> int:
    """An excess misfit that a run from the posterior stays below, even if the run is noisy."""
    return 5 * problem.prior.size + 3 * problem.data.y.size
