"""`run` and `from_runs`: a checked posterior in one call, plain or traced."""

import contextlib
import dataclasses
import numbers
import os
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Real
from numpy.typing import ArrayLike
from tqdm import tqdm

from cesjax._base.arguments import check_instance, real_array
from cesjax._base.devices import on_cpu
from cesjax._base.labels import by_run, in_order
from cesjax._base.precision import in_float64
from cesjax._base.random import split, typed_key
from cesjax._base.sealing import no_derivative
from cesjax._base.tracing import (
    Array,
    PyTree,
    namespace,
    nan_unless,
    refuse_tracing,
    require,
    tracing,
)
from cesjax.adaptive.design import Schedule
from cesjax.adaptive.gaps import patched
from cesjax.adaptive.log import History, Memory
from cesjax.adaptive.method import CES, State
from cesjax.adaptive.plain import plain_round, prepared
from cesjax.adaptive.population import PopulationResult
from cesjax.adaptive.result import Result
from cesjax.adaptive.traced_result import TracedResult
from cesjax.adaptive.verdict import warn_if_failed
from cesjax.drivers.conclusion import concluded, wider_draws
from cesjax.drivers.loop import Launcher, Loop
from cesjax.drivers.population import PopulationLoop
from cesjax.emulators import Regressor
from cesjax.io.descriptions import describe
from cesjax.io.directory import differences
from cesjax.likelihoods.population import Population
from cesjax.likelihoods.problem import Problem
from cesjax.samplers import Sampler
from cesjax.stages.posterior import Posterior
from cesjax.stages.runners import (
    MemberStates,
    first_states,
    runner_for,
    simulate,
    traceable_simulator,
)
from cesjax.stages.runs import Runs, handing_back, require_survivors

Carry = tuple[State, MemberStates]


@no_derivative(
    "cesjax.run has no derivative: it makes random and discrete choices, and never differentiates "
    "a simulator."
)
def traced_run(
    key: Array, problem: Problem, method: CES, budget: int, batch_size: int | None
) -> TracedResult:
    """The simulator keeps the caller's precision. Under `vmap`, members that are done wait."""
    method_key, key = jax.random.split(key)
    simulator, prior = traceable_simulator(problem), problem.prior
    state = method.init(method_key, problem, budget, batch_size=batch_size)

    def step(carry: Carry) -> Carry:
        state, members = carry
        batch = method.ask(state)
        run_key, shape = jax.random.fold_in(key, batch.ids[0]), (problem.likelihood.size,)
        outputs, members, _ = simulate(simulator, prior, shape, run_key, batch.latent, members)
        return method.tell(state, batch, outputs), members

    first = state, first_states(simulator, prior, key, method.ask(state).latent)
    return method.result(jax.lax.while_loop(lambda x: ~method.done(x[0]), step, first)[0])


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
        loop.run_log.history, loop.run_log.memory = resume.history, resume.history.memory
    if start_from is None and problem.simulator is None:  # with it, no run may be needed
        runner_for(problem)
    with (
        loop.opened() as run_log,
        handing_back(lambda: run_log.told.runs),
        tqdm(total=budget, initial=run_log.spent, unit="run", disable=not progress) as bar,
        contextlib.closing(Launcher(loop, run_log, bar.update, confirm)) as launcher,
    ):
        # A simulator that had stopped working gets another try when the call is repeated.
        earlier, batch = run_log.spent, None
        while loop.result is None:
            launcher.collect(wait_for if batch else 1.0)
            forgive = run_log.spent == earlier
            batch = loop.extend(run_log, forgive, None, bar.set_postfix_str, launcher.settle)
        bar.set_postfix_str(f"the posterior is {loop.result.check.grade}")
    return loop.result


def from_runs(
    key: Array,
    problem: Problem,
    parameters: PyTree,
    outputs: Real[Array, "n d"],
    *,
    outputs_sd: ArrayLike | None = None,
    emulator: Regressor | None = None,
    sampler: Sampler | None = None,
    effective_draws: int = 2000,
) -> Result:
    """Emulate, sample and check, from runs that are already made.

    The emulator's error is measured on left-out runs, and goes into the posterior. Noise in the
    runs is averaged out only if `outputs_sd` states it, or runs at nearly one place show it.

    It works under `jit`, `vmap`, `scan` and `shard_map`, as `run` does.

    Args:
        key: a JAX random key.
        problem: its simulator is not used, and may be None.
        parameters: in physical units, with the prior's structure and a leading axis.
        outputs: shape (runs, d). A run with some NaN still teaches its other outputs.
        outputs_sd: each run's own statistical error, as a standard deviation: a number, shape
            (d,), or the shape and any labels of `outputs`.
        emulator, sampler, effective_draws: as for `run`.

    Returns:
        A `Result`. If its check fails, there is also a `CheckWarning`.
    """
    key = typed_key(key)
    check_instance("problem", problem, Problem)
    method = CES(emulator=emulator, sampler=sampler, effective_draws=effective_draws)
    if tracing():
        runs, sd = _read(problem, parameters, outputs, outputs_sd)
        return method.result(method.of_runs(key, problem, runs.latent, runs.outputs, sd))
    result = _plain(key, problem, (parameters, outputs, outputs_sd), method)
    warn_if_failed(result.check, wrapped=False)
    return result


def _read(
    problem: Problem, parameters: PyTree, outputs: Array, outputs_sd: ArrayLike | None
) -> tuple[Runs, Array | None]:
    runs = Runs.from_arrays(problem, parameters, outputs)
    if outputs_sd is None:
        return runs, None
    return runs, _stated_noise(problem, parameters, outputs_sd, runs)


@in_float64
@on_cpu()
def _plain(key: Array, problem: Problem, given: tuple, method: CES) -> Result:
    (round_key, draw_key), (runs, sd) = split(key), _read(problem, *given)
    require_survivors(runs, len(runs), useless=patched(problem, runs)[0].failed)
    ready, schedule = prepared(problem, runs, sd), Schedule.of(problem.prior.size, 0, None)
    arguments = round_key, ready, Memory(), method.calibrator, method.emulator, schedule
    last = plain_round(*arguments)[0]
    result = concluded(draw_key, problem, History.of(runs), last, method, can_run=False)
    if (draws := wider_draws(result, last, method)) is not None:
        last = plain_round(*arguments, draws)[0]
        result = concluded(draw_key, problem, result.history, last, method, can_run=False)
    return dataclasses.replace(result, outputs_sd=sd)


def _stated_noise(problem: Problem, parameters: PyTree, given: Any, runs: Runs) -> Array:
    """Check `outputs_sd`, and broadcast it to the shape of the outputs.

    It may be NaN where they are, and for forecasts.
    """
    if problem.is_synthetic:
        raise ValueError("A Synthetic likelihood learns the runs' noise: leave out outputs_sd.")
    (count, size), is_dict = runs.outputs.shape, isinstance(given, Mapping)
    axes_of_one = 0 if is_dict or size == 1 else 1
    has_rows = any(np.ndim(x) > axes_of_one for x in (given.values() if is_dict else [given]))
    if has_rows:
        _, given = by_run(list(problem.prior.by_name(parameters).values()), given, problem.labels)
    if has_rows or is_dict or np.ndim(given):
        given = in_order("outputs_sd", given, problem.labels, leading=int(has_rows))
    sd = real_array("outputs_sd", given)
    sd = sd[:, None] if size == 1 and sd.ndim == 1 else sd
    if sd.shape not in ((), (size,), (1, size), (count, 1), (count, size)):
        raise ValueError(
            f"outputs_sd must be a number, or have shape {(size,)} or {(count, size)}; not "
            f"{sd.shape}. For one value for each run, give shape {(count, 1)}."
        )
    xp = namespace(sd, runs, problem)
    sd = xp.broadcast_to(sd, (count, size))
    blank = ~xp.isfinite(runs.outputs) | xp.isnan(sd) & ~problem.measured
    valid = require(
        (blank | (sd >= 0) & (sd < np.inf)).all(),
        "outputs_sd must be finite and not negative, wherever there is an output.",
    )
    # A gap is filled with a value as noisy as the others of its output.
    usual = xp.sum(sd, 0, where=~blank) / xp.maximum(xp.sum(~blank, 0), 1)
    return nan_unless(valid, xp.where(blank, usual, sd))
