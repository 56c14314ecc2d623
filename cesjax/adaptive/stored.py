"""A checked posterior from runs that are already made."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Real
from numpy.typing import ArrayLike

from cesjax.adaptive.conclusion import concluded, wider_draws
from cesjax.adaptive.method import CES
from cesjax.arguments.labels import by_run, in_order
from cesjax.arguments.validation import check_instance, real_array
from cesjax.emulators import Regressor
from cesjax.problem.problem import Problem
from cesjax.randomness.keys import split, typed_key
from cesjax.results.result import Result
from cesjax.rounds.faults import warn_if_failed
from cesjax.rounds.gaps import patched
from cesjax.rounds.history import History, Memory
from cesjax.rounds.plain import plain_round, prepared
from cesjax.rounds.schedule import Schedule
from cesjax.samplers import Sampler
from cesjax.stages.runs import Runs, require_survivors
from cesjax.tracing.placement import on_cpu
from cesjax.tracing.precision import in_float64
from cesjax.tracing.types import AnyArray, PyTree
from cesjax.tracing.values import namespace, nan_unless, require, tracing


def from_runs(
    key: Array,
    problem: Problem,
    parameters: PyTree,
    outputs: Real[AnyArray, "n d"],
    *,
    outputs_sd: ArrayLike | None = None,
    emulator: Regressor | None = None,
    sampler: Sampler | None = None,
    effective_draws: int = 2000,
) -> Result:
    """Emulate, sample and check, from runs that are already made.

    The emulator's error is measured on left-out runs, and goes into the posterior. Scatter in the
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
    problem: Problem, parameters: PyTree, outputs: AnyArray, outputs_sd: ArrayLike | None
) -> tuple[Runs, AnyArray]:
    runs = Runs.from_arrays(problem, parameters, outputs)
    if outputs_sd is None:
        return runs, None
    return runs, _stated_scatter(problem, parameters, outputs_sd, runs)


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


def _stated_scatter(problem: Problem, parameters: PyTree, given: Any, runs: Runs) -> AnyArray:
    """`outputs_sd` with the shape of the outputs.

    It may be NaN where they are, and for forecasts.
    """
    if problem.is_synthetic:
        raise ValueError("A Synthetic likelihood learns the runs' scatter: leave out outputs_sd.")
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
    # A gap is filled with a value that scatters like the others of its output.
    usual = xp.sum(sd, 0, where=~blank) / xp.maximum(xp.sum(~blank, 0), 1)
    return nan_unless(valid, xp.where(blank, usual, sd))
