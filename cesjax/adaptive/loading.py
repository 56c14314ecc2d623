"""Opening a stored result: that of a run directory, or a pickle."""

import os
import pickle
from pathlib import Path
from typing import Any

from cesjax.adaptive.ledger import Ledger
from cesjax.adaptive.population import RESULT
from cesjax.problem.problem import Problem
from cesjax.results import saved
from cesjax.results.population import PopulationResult
from cesjax.results.result import Result
from cesjax.results.unpickling import restored
from cesjax.rounds.faults import warn_if_failed
from cesjax.storage.descriptions import describe, rebuild
from cesjax.storage.directory import RunDirectory
from cesjax.storage.pickles import read_pickle
from cesjax.tracing.precision import in_float64


@in_float64
def load(directory: str | os.PathLike[str], problem: Problem | None = None) -> Result:
    """The latest result in a directory of `run` or `Campaign`, or the one in a pickle.

    It needs no simulator. The emulator is fitted to the runs again when it is first used. A pickle
    may be of any version, and is read without running any code that it names.

    Args:
        directory: as it was given to `run`; or the file of a pickle.
        problem: give it to attach a simulator, or if the problem holds a class of your own.

    Returns:
        The `Result`. If its check failed, there is also a `CheckWarning`. A pickled list,
        tuple or dict of results comes back as such.
    """
    if files := [x for x in (Path(directory), Path(directory, RESULT)) if x.is_file()]:
        result = _unpickled(files[0], problem)
    else:
        result = _latest(RunDirectory(directory), problem)
    if isinstance(result, Result | PopulationResult):
        warn_if_failed(result.check)
    return result


def _unpickled(path: Path, problem: Problem | None) -> Any:
    try:
        records = read_pickle(path.read_bytes())
    except (pickle.UnpicklingError, EOFError, ValueError, TypeError, LookupError, AttributeError):
        raise ValueError(f"{path} is neither a cesjax directory nor a whole pickle.") from None
    return restored(records, problem)


def _latest(store: RunDirectory, problem: Problem | None) -> Result:
    if problem is None:
        problem = rebuild(store.settings())
    else:
        store.require(describe(problem))
    arrays = store.read("result")
    count = arrays.get("runs", float("inf"))
    ledger = Ledger.read(problem, store, float(count))
    if not arrays:
        raise ValueError(
            f"{store.path} holds {ledger.spent} runs but no result yet. Repeat the call that "
            "started it, and it will go on from there."
        )
    if len(ledger.history.runs) < count:
        raise ValueError(f"{store.path} has lost some of its {count} runs. Restore it from a copy.")
    return saved.from_arrays(arrays, problem, ledger.history)
