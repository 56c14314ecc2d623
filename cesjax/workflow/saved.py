"""Results on disk."""

import functools
import os

import jax
import numpy as np

from cesjax.emulators import Emulator
from cesjax.problem.arrays import in_float64
from cesjax.problem.problem import Problem
from cesjax.storage.descriptions import describe, rebuild
from cesjax.storage.directory import RunDirectory
from cesjax.workflow.check import Check, warn_if_failed
from cesjax.workflow.emulation import emulate
from cesjax.workflow.history import History
from cesjax.workflow.ledger import Ledger
from cesjax.workflow.result import Result
from cesjax.workflow.training import training_in_rounds


def save_result(directory: RunDirectory, result: Result) -> None:
    flatten = result.unknowns.flatten
    arrays = {
        "latent": result.latent,
        "rhat": flatten(result.rhat),
        "ess": flatten(result.ess),
        "acceptance_rate": result.acceptance_rate,
        "log_evidence": np.nan if result.log_evidence is None else result.log_evidence,
        "reasons": np.array(result.check.reasons, str),
        "noisy": result.noisy,
        "log_likelihood": result._log_likelihood,
        "runs": result.n_runs,
        "methods": np.array(list(result.methods.items()), str).reshape(-1, 2),
    }
    directory.write("result", arrays)


@in_float64
def load(directory: str | os.PathLike[str], problem: Problem | None = None) -> Result:
    """The latest result in a directory of `run` or `Campaign`. It needs no simulator.

    Its emulator is fitted again from the runs, by the default method, when it is first used.
    Give `problem` to attach a simulator, or if the prior has a distribution of your own.
    """
    store = RunDirectory(directory)
    if problem is None:
        problem = rebuild(store.settings())
    else:
        store.require(describe(problem))
    saved, ledger = store.read("result"), Ledger.read(problem, store)
    if not saved:
        raise ValueError(
            f"{store.path} holds {ledger.spent} runs but no result yet. Repeat the call that "
            "started it, and it will go on from there."
        )
    count, noisy, unknowns = int(saved["runs"]), bool(saved["noisy"]), problem.unknowns
    if len(ledger.history.runs) < count:
        raise ValueError(f"{store.path} has lost some of its {count} runs. Restore it from a copy.")
    history = ledger.history.first(count)
    problem = problem.observing(history.runs.outputs)
    result = Result(
        unknowns,
        saved["latent"],
        unknowns.unflatten(saved["rhat"]),
        unknowns.unflatten(saved["ess"]),
        float(saved["acceptance_rate"]),
        None if np.isnan(saved["log_evidence"]) else float(saved["log_evidence"]),
        problem,
        Check(tuple(saved["reasons"].tolist())),
        noisy,
        dict(np.asarray(saved.get("methods", [])).tolist()),
        history,
        functools.partial(_refit, problem, history, noisy),
        saved.get("log_likelihood"),
    )
    warn_if_failed(result.check)
    return result


def _refit(problem: Problem, history: History, noisy: bool) -> Emulator:
    runs, method = training_in_rounds(problem, history.runs, None, noisy)
    return emulate(jax.random.key(0), problem, runs, method, focus=True, pad=True)
