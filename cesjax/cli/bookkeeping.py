"""`tell` and `status`. Hundreds of jobs may call them at once, so they import no JAX."""

import sys
from argparse import Namespace
from pathlib import Path

import numpy as np

from cesjax.arguments.axes import Labels, headed
from cesjax.cli.config import Config, directory_of
from cesjax.formats.numbers import read_numbers
from cesjax.formats.tables import Table
from cesjax.problem.outputs import as_output
from cesjax.storage import batches
from cesjax.storage.batches import Told
from cesjax.storage.directory import RunDirectory
from cesjax.storage.folders import member_folder, member_name

_UNREADABLE = "its output could not be read"


def tell(options: Namespace) -> int:
    config = Config.read(options.problem)
    store = RunDirectory(config.directory)
    settings = store.settings()
    size = np.atleast_1d(np.array(settings["y"], object)).shape[-1]
    labels = tuple(config.output_names(size)) or (settings["labels"] and headed(settings["labels"]))
    if (last := batches.latest(store)) is None:
        raise ValueError("No runs have been asked for.")
    if options.table is not None:
        ids, values = config.named_and_outputs(Table(options.table, ["id"]), ["id"], size, labels)
        if not np.all(ids % 1 == 0) or np.unique(ids).size < ids.size:
            raise ValueError(f"{options.table}: each row needs a different whole number as its id.")
        runs = {id: Told(row) for id, row in zip(ids[:, 0].astype(int).tolist(), values)}
    else:
        named = [id for id in options.ids if id not in options.failed]
        wanted = named if options.ids else _untold(store, last, config.output)
        runs = {
            id: _from_folder(store, id, config.output, size, labels)
            for id in wanted
            if id not in options.failed
        }
    runs |= {id: Told(as_output(None, size)) for id in options.failed}
    batches.tell(store, runs, options.replace)
    for id, run in runs.items():
        if run.error:
            print(
                f"cesjax: run {id} counts as failed until it is told again: {run.error}",
                file=sys.stderr,
            )
    waiting = len(batches.awaited(store, last))
    print(f"Told {len(runs)} runs; " + (f"{waiting} are awaited." if waiting else "ask for more."))
    return 0


def _output_file(store: RunDirectory, found: batches.Span, id: int, name: str) -> Path:
    return member_folder(store.path, found.batch, id - found.ids.start) / name


def _untold(store: RunDirectory, last: batches.Span, name: str) -> list[int]:
    """The ids of the runs that have an output file, and are awaited or could not be read before."""
    awaited, ids = set(batches.awaited(store, last)), []
    for member, id in enumerate(last.ids):
        output, record = (
            _output_file(store, last, id, name),
            store.file(member_name(member), last.batch),
        )
        if not output.exists():
            continue
        if id in awaited:
            ids.append(id)
        elif output.stat().st_mtime >= record.stat().st_mtime - 1:  # it may have been half written
            error = str(store.read(member_name(member), last.batch, only=("error",))["error"])
            ids += [id] * error.startswith(_UNREADABLE)
    return ids


def _from_folder(store: RunDirectory, id: int, name: str, size: int, labels: Labels) -> Told:
    path = _output_file(store, batches.locate(store, id), id, name)
    if not path.exists():
        raise ValueError(f"{path} does not exist. Wait for run {id}, or tell it as --failed {id}.")
    try:
        return Told(as_output(read_numbers(path, size, labels), size))
    except ValueError as error:
        return Told(as_output(None, size), f"{_UNREADABLE}: {error}")


def status(options: Namespace) -> int:
    store = RunDirectory(directory_of(options.place))
    store.settings()
    last, made, failed = batches.latest(store), 0, 0
    for batch in range(last.batch + 1 if last else 0):
        paths = list(store.file("plan", batch).parent.glob("member_*.npz"))
        outputs = np.array([store.read(path.stem, batch, ("output",))["output"] for path in paths])
        made, failed = made + len(paths), failed + _failures(outputs)
    awaited = batches.awaited(store, last) if last else []
    finished = last.batch + (not awaited) if last else 0
    print(f"{made} runs made, {failed} failed; {finished} batches finished.")
    if awaited:
        print("Awaited:", *awaited)
    if result := store.read("result", only=("reasons", "runs")):
        verdict = "failed" if result["reasons"].size else "passed"
        print(f"The result from {result['runs']} runs {verdict} its check.")
    return 0


def _failures(outputs: np.ndarray) -> int:
    """The runs that lack an output which others of their batch have, or lack them all."""
    if not len(outputs):
        return 0
    finite = np.isfinite(outputs)
    return int(np.sum(~finite.any(axis=1) | (~finite & finite.any(axis=0)).any(axis=1)))
