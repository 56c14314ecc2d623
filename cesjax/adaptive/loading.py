"""Opening the result in a run directory."""

import functools
import os
import warnings

import jax
import numpy as np

from cesjax.adaptive.refinement import keys_for
from cesjax.checks.faults import warn_if_failed
from cesjax.emulators import Emulator
from cesjax.history.history import History
from cesjax.history.ledger import Ledger
from cesjax.problem.problem import Problem
from cesjax.results import saved
from cesjax.results.result import Result
from cesjax.storage.descriptions import describe, rebuild
from cesjax.storage.directory import RunDirectory
from cesjax.storage.recipes import method_of
from cesjax.surrogates.selection import refitted
from cesjax.surrogates.surrogate import round_keys
from cesjax.tracing.precision import in_float64


@in_float64
def load(directory: str | os.PathLike[str], problem: Problem | None = None) -> Result:
    """The latest result in a directory of `run` or `Campaign`. It needs no simulator.

    The emulator behind its draws is fitted again, in the same way, when it is first used.

    Args:
        directory: as it was given to `run`.
        problem: give it to attach a simulator, or if the prior has a distribution of your own.

    Returns:
        The `Result`. If its check failed, there is also a `CheckWarning`.
    """
    store = RunDirectory(directory)
    if problem is None:
        problem = rebuild(store.settings())
    else:
        store.require(describe(problem))
    arrays, ledger = store.read("result"), Ledger.read(problem, store)
    if not arrays:
        raise ValueError(
            f"{store.path} holds {ledger.spent} runs but no result yet. Repeat the call that "
            "started it, and it will go on from there."
        )
    count = int(arrays["runs"])
    if len(ledger.history.runs) < count:
        raise ValueError(f"{store.path} has lost some of its {count} runs. Restore it from a copy.")
    history, recipe = ledger.history.first(count), saved.stored_recipe(arrays)
    refit = functools.partial(_refit, store.settings()["key"], problem, history, recipe)
    result = saved.from_arrays(arrays, problem, history, refit)
    warn_if_failed(result.check)
    return result


@in_float64
def _refit(key_data: list[int], problem: Problem, history: History, recipe: str | None) -> Emulator:
    key = jax.random.wrap_key_data(jax.numpy.array(key_data, np.uint32))
    method = method_of(recipe) if recipe else None
    if recipe and method is None:
        warnings.warn(
            "The emulator was not one of cesjax's own, so the default stands in for it.",
            stacklevel=5,
        )
    return refitted(round_keys(keys_for(key, history).surrogate)[0], problem, history, method)
