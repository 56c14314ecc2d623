"""A checked posterior from runs that are already made."""

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from cesjax.emulators import Regressor
from cesjax.problem.arrays import PyTree, in_float64
from cesjax.problem.problem import Problem
from cesjax.samplers import Sampler
from cesjax.workflow import evidence
from cesjax.workflow.arguments import checked_key
from cesjax.workflow.check import stored_faults, warn_if_failed
from cesjax.workflow.history import History, Plan, Role
from cesjax.workflow.methods import chosen_emulator
from cesjax.workflow.misfit import excess_misfit, fit_margin
from cesjax.workflow.result import Result, check_sampling, conclude
from cesjax.workflow.runs import Runs, require_survivors
from cesjax.workflow.survey import best_first, survey_runs

_LEAST_KEPT = 1024


@in_float64
def from_runs(
    key: Array,
    problem: Problem,
    parameters: PyTree,
    outputs: ArrayLike,
    *,
    emulator: Regressor | None = None,
    sampler: Sampler | None = None,
    effective_draws: int = 2000,
) -> Result:
    """Emulate, sample and check without running the simulator, which may be None.

    `parameters` has the prior's structure with a leading axis, and `outputs` is (runs, d). White
    noise that the emulator finds in the runs is taken to be the simulator's own.
    """
    survey_key, sample_key = jax.random.split(checked_key(key, problem))
    check_sampling(problem, sampler, effective_draws)
    runs = Runs.from_arrays(problem, parameters, outputs)
    require_survivors(runs, len(runs))
    problem = problem.observing(runs.outputs)
    survey = survey_runs(survey_key, problem, *_training(problem, runs, emulator), True)
    history = History(runs, Plan.blind(problem, runs.latent, Role.STORED))
    faults, noisy = stored_faults(problem, runs, survey), evidence.looks_noisy(survey)
    result = conclude(sample_key, problem, history, survey, faults, noisy, sampler, effective_draws)
    warn_if_failed(result.check)
    return result


def _training(problem: Problem, runs: Runs, emulator: Regressor | None) -> tuple[Runs, Regressor]:
    """The best runs, and the method. All that fit well are kept, lest we choose their noise."""
    runs = best_first(problem, runs)
    good = int(np.sum(excess_misfit(problem, runs) < fit_margin(problem)))
    method = chosen_emulator(problem, emulator, min(2 * good, len(runs)))
    # Beyond the good runs come some that fit badly only by their noise.
    wanted = good if method.most_runs else 4 * good
    runs = runs[: max(wanted, _LEAST_KEPT, 32 * problem.prior.size)]
    most = method.most_runs or len(runs)
    return (runs[np.arange(most) * good // most] if good > most else runs[:most]), method
