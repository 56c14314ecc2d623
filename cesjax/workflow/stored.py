"""A posterior from runs that are already made."""

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from cesjax.problem.arrays import PyTree, in_float64
from cesjax.problem.problem import Problem
from cesjax.workflow.arguments import checked_key
from cesjax.workflow.emulation import emulate
from cesjax.workflow.misfit import excess_misfit
from cesjax.workflow.posterior import Posterior
from cesjax.workflow.runs import Runs
from cesjax.workflow.sampling import sample


@in_float64
def from_runs(key: Array, problem: Problem, parameters: PyTree, outputs: ArrayLike) -> Posterior:
    """Emulate and sample from stored runs. The problem's simulator is not used."""
    fit_key, sample_key = jax.random.split(checked_key(key, problem))
    runs = Runs.from_arrays(problem, parameters, outputs)
    emulator = emulate(fit_key, problem, runs, focus=True)
    best = runs[np.argsort(excess_misfit(problem, runs))[: 10 * problem.unknowns.size]]
    return sample(sample_key, problem, emulator, ensemble=best.parameters)
