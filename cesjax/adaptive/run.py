"""`run`: the loop of plan, run and record, in one call."""

import contextlib
import numbers
import os
from typing import Any

from jax import Array
from tqdm import tqdm

from cesjax.adaptive.launcher import Launcher
from cesjax.adaptive.loop import Loop
from cesjax.adaptive.method import CES
from cesjax.adaptive.population import PopulationLoop
from cesjax.adaptive.traced import traced_run
from cesjax.arguments.validation import check_instance
from cesjax.emulators import Regressor
from cesjax.execution import runner_for
from cesjax.problem.population import Population
from cesjax.problem.problem import Problem
from cesjax.randomness.keys import typed_key
from cesjax.results.population import PopulationResult
from cesjax.results.result import Result
from cesjax.rounds.faults import warn_if_failed
from cesjax.samplers import Sampler
from cesjax.stages.posterior import Posterior
from cesjax.stages.runs import Runs, handing_back
from cesjax.storage.descriptions import describe
from cesjax.storage.directory import differences
from cesjax.tracing.precision import in_float64
from cesjax.tracing.values import refuse_tracing, tracing


def run(
    key: Array,
    problem: Problem | Population,
    budget: int = 500,
    *,
    batch_size: int | None = None,
    emulator: Regressor | None = None,
    sampler: Sampler | None = None,
    effective_draws: int = 2000,
    resume: Result | None = None,
    start_from: Result | Runs | None = None,
    guide: Posterior | None = None,
    wait_for: float = 1.0,
    directory: str | os.PathLike[str] | None = None,
    progress: bool = False,
    confirm: bool = True,
) -> Result:
    """A checked posterior from at most `budget` runs. It stops as soon as the check passes.

    It repeats the three stages of Cleary et al. (2021) in rounds. Each round emulates the runs so
    far, tests the emulator near the posterior, and places the next batch where it is needed.

    With a JAX simulator it works under `jit`, `vmap`, `scan` and `shard_map`, where its result
    holds arrays. `CES` is the same method, step by step.

    Args:
        key: a JAX random key. The same key gives the same result.
        problem: with its simulator; or a `Population` of them.
        budget: the most runs to make, counting any that are resumed. With over 40 parameters it may
            be far below their number.
        batch_size: runs in each round. By default it is 2p + 6, at least 12; it grows as the runs
            mount up, to half their number. With over 40 parameters it starts at a tenth of the
            budget, if that is less.
        emulator: a regression method. By default it is a kernel method; or with over ten
            parameters, a neural network once that predicts left-out runs better.
        sampler: for the final draws. By default it suits the emulator and the problem's size.
        effective_draws: the least effective sample size of any parameter.
        resume: an earlier result for this problem. Its runs are kept, and count in `budget`.
        start_from: a result for the same simulator under another likelihood, y or prior. Its runs
            are reused at no cost in `budget`, and more are made only if the check needs them. It
            may also be the `runs` that an error or Ctrl-C handed back.
        guide: the result of a coarser or an earlier model. Some first runs go about its posterior,
            for the parameters that have the same names. Nothing else is taken from it.
        wait_for: with an executor, the share of a batch that must be in before the next is planned.
            The rest are taken as they come, so below one the result depends on their timing.
        directory: where each run is stored as it finishes. The same call resumes from it.
        progress: show a progress bar, which also says what is happening between batches.
        confirm: before any earlier runs are reused, repeat one of them outside the budget, and
            raise a `SimulatorError` if the simulator has changed.

    Returns:
        A `Result`, or a `PopulationResult`. If its check fails, there is also a `CheckWarning`.

    Example:
        >>> import jax, cesjax
        >>> problem = cesjax.Problem(lambda x: 2 * x, cesjax.Normal(0, 1), y=[1.0], noise_sd=0.02)
        >>> result = cesjax.run(jax.random.key(0), problem)
        >>> print(f"{result.samples.mean():.2f} ± {result.samples.std():.2f}.", result.check)
        0.50 ± 0.01. Check passed.
    """
    method = CES(emulator=emulator, sampler=sampler, effective_draws=effective_draws)
    if (
        isinstance(wait_for, bool)
        or not isinstance(wait_for, numbers.Real)
        or not 0 < wait_for <= 1
    ):
        raise ValueError(
            f"wait_for is a share of a batch, above 0 and at most 1; not {wait_for!r}."
        )
    if resume is not None and directory is not None:
        raise ValueError("A directory resumes by itself: give resume or directory, not both.")
    if isinstance(problem, Population):
        refuse_tracing("run, for a Population,")
        if any(x is not None for x in (sampler, start_from, guide)) or wait_for < 1:
            raise TypeError("sampler, start_from, guide and wait_for are not for a Population.")
        whole = _population_run(
            key, problem, (method, budget, batch_size, directory), resume, progress, confirm
        )
        warn_if_failed(whole.check, wrapped=False)
        return whole  # type: ignore[return-value]
    check_instance("problem", problem, Problem)
    if tracing():
        if any(x is not None for x in (resume, start_from, guide, directory)):
            raise TypeError(
                "resume, start_from, guide and directory are for a call outside any trace."
            )
        return traced_run(typed_key(key), problem, method, budget, batch_size)  # type: ignore[return-value]
    settings = method, budget, batch_size, directory, start_from, guide
    result = _plain_run(key, problem, settings, resume, wait_for, progress, confirm)
    warn_if_failed(result.check, wrapped=False)
    return result


@in_float64
def _population_run(
    key: Array, population: Population, settings: tuple, resume: Any, progress: bool, confirm: bool
) -> PopulationResult:
    loop = PopulationLoop(key, population, *settings)
    if resume is not None:
        loop.resume(resume)
    return loop.complete(progress, confirm)


@in_float64
def _plain_run(
    key: Array,
    problem: Problem,
    settings: tuple,
    resume: Result | None,
    wait_for: float,
    progress: bool,
    confirm: bool,
) -> Result:
    loop, (_, budget, _, _, start_from, _) = Loop(key, problem, *settings), settings
    if resume is not None:
        check_instance("resume", resume, Result)
        if start_from is not None:
            raise ValueError(
                "resume already holds the reused runs: give it or start_from, not both."
            )
        if differences(describe(resume.problem), describe(problem)):
            raise ValueError(
                "resume is the result of a problem with another prior, y or noise, or another "
                "constraint. To reuse its runs, give it as start_from."
            )
        loop.ledger.history, loop.ledger.memory = resume.history, resume.history.memory
    if start_from is None and problem.simulator is None:  # with it, no run may be needed
        runner_for(problem)
    with (
        loop.opened() as ledger,
        handing_back(lambda: ledger.told.runs),
        tqdm(total=budget, initial=ledger.spent, unit="run", disable=not progress) as bar,
        contextlib.closing(Launcher(loop, ledger, bar.update, confirm)) as launcher,
    ):
        # A simulator that had stopped working gets another try when the call is repeated.
        earlier, batch = ledger.spent, None
        while loop.result is None:
            launcher.collect(wait_for if batch else 1.0)
            forgive = ledger.spent == earlier
            batch = loop.extend(ledger, forgive, None, bar.set_postfix_str, launcher.settle)
        bar.set_postfix_str(f"the posterior is {loop.result.check.grade}")
    return loop.result
