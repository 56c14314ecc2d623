"""A checked posterior from runs that are already made."""

import jax
from jax import Array
from numpy.typing import ArrayLike

from cesjax._core.arrays import PyTree, in_float64
from cesjax._core.keys import typed_key
from cesjax._core.tracing import refuse_tracing
from cesjax._core.validation import check_instance
from cesjax.adaptive.conclusion import Sampling, conclude
from cesjax.checks.diagnostics import diagnose
from cesjax.checks.faults import warn_if_failed
from cesjax.checks.verdict import round_faults
from cesjax.emulators import Regressor
from cesjax.history.history import History
from cesjax.history.replicates import Replicates
from cesjax.problem.problem import Problem
from cesjax.results.result import Result
from cesjax.samplers import Sampler
from cesjax.stages.misfit import best_fit
from cesjax.stages.runs import Runs, require_survivors
from cesjax.surrogates.methods import check_methods
from cesjax.surrogates.surrogate import build_surrogate
from cesjax.surrogates.training import Training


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
    """Emulate, sample and check, from runs that are already made.

    White noise that the emulator finds in the runs is taken to be the simulator's own.

    Args:
        key: a JAX random key.
        problem: its simulator is not used, and may be None.
        parameters: in physical units, with the prior's structure and a leading axis.
        outputs: shape (runs, d). A row with NaN is a failed run.
        emulator, sampler, effective_draws: as for `run`.

    Returns:
        A `Result`. If its check fails, there is also a `CheckWarning`.
    """
    refuse_tracing("from_runs")
    surrogate_key, sample_key = jax.random.split(typed_key(key))
    check_instance("problem", problem, Problem)
    check_methods(emulator, sampler)
    sampling = Sampling(sampler, effective_draws)
    runs = Runs.from_arrays(problem, parameters, outputs)
    require_survivors(runs, len(runs))
    problem, history = problem.observing(runs.outputs), History.of_stored(problem, runs)
    training = Training(problem, runs, best_fit(problem, runs), noisy=True, stored=True)
    surrogate = build_surrogate(surrogate_key, training, emulator, {})
    found = diagnose(history, training, Replicates(0, False, None), surrogate)
    faults = round_faults(problem, found, can_go_on=False)
    result = conclude(sample_key, history, training, surrogate, found, faults, sampling)
    warn_if_failed(result.check)
    return result
