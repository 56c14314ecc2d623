"""The one-call front door."""

import equinox as eqx
from jax import Array
from tqdm.auto import tqdm

from cesjax.emulators import Regressor
from cesjax.execution import runner_for
from cesjax.problem.arrays import in_float64
from cesjax.problem.problem import Problem
from cesjax.samplers import SMC, Sampler
from cesjax.workflow.arguments import check_instance, checked_key
from cesjax.workflow.history import History, Plan
from cesjax.workflow.refinement import Refinement
from cesjax.workflow.result import Result, warn_if_failed
from cesjax.workflow.survey import chosen_emulator


@in_float64
def run(
    key: Array,
    problem: Problem,
    budget: int = 500,
    *,
    batch_size: int | None = None,
    emulator: Regressor | None = None,
    sampler: Sampler = SMC(),
    effective_draws: int = 2000,
    resume: Result | None = None,
    progress: bool = False,
) -> Result:
    """A checked posterior from at most `budget` runs. It stops as soon as the check passes.

    Args:
        batch_size: runs in each round. By default it is 2p + 6, at least 12, and twice that in
            the first round; it doubles as the runs mount up.
        emulator: by default a `GaussianProcess`, with `rotate=True` for up to 12 parameters.
        sampler: `SMC()`, `RandomWalk()` or `NUTS()`, for the final draws.
        effective_draws: the least effective sample size of any parameter.
        resume: an earlier result for this problem. Its runs are kept, and count in `budget`.
        progress: show a progress bar.
    """
    key = checked_key(key, problem)
    emulator = chosen_emulator(problem, emulator)
    refinement = Refinement(key, problem, budget, batch_size, emulator, sampler, effective_draws)
    simulate = runner_for(problem)
    history = History.empty(problem) if resume is None else _earlier(problem, resume, budget)
    with tqdm(total=budget, initial=len(history.runs), unit="run", disable=not progress) as bar:
        while isinstance(step := refinement.advance(history), Plan):
            outputs = simulate(refinement.keys(history)[2], step.latent[:, : problem.prior.size])
            history = history.extended(problem, step, outputs)
            bar.update(len(outputs))
    return warn_if_failed(step)


def _earlier(problem: Problem, result: Result, budget: int) -> History:
    check_instance("resume", result, Result)
    if not eqx.tree_equal(
        (problem.prior, problem.data), (result.problem.prior, result.problem.data)
    ):
        raise ValueError("resume is the result of a problem with another prior, y or noise.")
    if budget < result.n_runs:
        raise ValueError(
            f"budget is the total, so it must be at least the {result.n_runs} runs made."
        )
    return result._history
