"""`tell` and `status`. Hundreds of jobs may call them at once, so they import no JAX."""

import sys
from argparse import Namespace
from pathlib import Path

import numpy as np

from cesjax._base.axes import Labels, headed
from cesjax._base.errors import as_output
from cesjax.cli.config import Config, directory_of
from cesjax.io import directory as batches
from cesjax.io.directory import RunDirectory, Told, member_folder, member_name
from cesjax.io.numbers import read_numbers
from cesjax.io.tables import Table

_UNREADABLE = "its output could not be read"


def _outputs(config: Config, store: RunDirectory) -> tuple[int, Labels]:
    """How many outputs there are, and their labels."""
    settings = store.settings()
    size = np.atleast_1d(np.array(settings["y"], object)).shape[-1]
    listed, labels = tuple(config.output_names(size)), settings["labels"]
    return size, listed or (labels and headed(labels))


def tell(options: Namespace) -> int:
    config = Config.read(options.problem)
    store = RunDirectory(config.directory)
    size, labels = _outputs(config, store)
    if batches.latest(store) is None:
        raise ValueError("No runs have been asked for.")
    if options.table is not None:
        ids, values = config.named_and_outputs(Table(options.table, ["id"]), ["id"], size, labels)
        if not np.all(ids % 1 == 0) or np.unique(ids).size < ids.size:
            raise ValueError(f"{options.table}: each row needs a different whole number as its id.")
        runs = {id: Told(row) for id, row in zip(ids[:, 0].astype(int).tolist(), values)}
    else:
        named = [id for id in options.ids if id not in options.failed]
        wanted = named if options.ids else _untold(store, config.output) + _changed(config)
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
    waiting = len(batches.awaited(store))
    print(f"Told {len(runs)} runs; " + (f"{waiting} are awaited." if waiting else "ask for more."))
    return 0


def read_again(config: Config) -> None:
    """Read again each output file that has grown since `tell` read it."""
    if not config.is_pest and (ids := _changed(config)):
        store = RunDirectory(config.directory)
        size, labels = _outputs(config, store)
        batches.tell(
            store, {id: _from_folder(store, id, config.output, size, labels) for id in ids}
        )


def _changed(config: Config) -> list[int]:
    """The ids of the runs that were told from an output file, which has been written to since."""
    store, ids = RunDirectory(config.directory), []
    last = batches.latest(store)
    for batch in range(last.batch + 1 if last else 0):
        for member, id in enumerate(found.ids if (found := batches.span(store, batch)) else ()):
            output = member_folder(store.path, batch, member) / config.output
            record = store.file(member_name(member), batch)
            if output.exists() and record.exists():
                told = store.read(record.stem, batch, ("source", "error"))
                source = tuple(told.get("source", ()))  # version 0.2 stored none
                was_read = bool(source) or str(told["error"]).startswith(_UNREADABLE)
                ids += [id] * (was_read and source != _source(output))
    return ids


def _source(path: Path) -> tuple[int, ...]:
    return (status := path.stat()).st_size, status.st_mtime_ns


def _output_file(store: RunDirectory, found: batches.Span, id: int, name: str) -> Path:
    return member_folder(store.path, found.batch, id - found.ids.start) / name


def _untold(store: RunDirectory, name: str) -> list[int]:
    """The ids of the runs that are awaited, and have an output file."""
    awaited = batches.awaited(store).items()
    return [id for id, found in awaited if _output_file(store, found, id, name).exists()]


def _from_folder(store: RunDirectory, id: int, name: str, size: int, labels: Labels) -> Told:
    path = _output_file(store, batches.locate(store, id), id, name)
    if not path.exists():
        raise ValueError(f"{path} does not exist. Wait for run {id}, or tell it as --failed {id}.")
    source = _source(path)
    try:
        return Told(as_output(read_numbers(path, size, labels), size), "", source)
    except ValueError as error:
        return Told(as_output(None, size), f"{_UNREADABLE}: {error}", source)


def status(options: Namespace) -> int:
    store = RunDirectory(directory_of(options.place))
    store.settings()
    last, made, failed = batches.latest(store), 0, 0
    for batch in range(last.batch + 1 if last else 0):
        paths = list(store.file("plan", batch).parent.glob("member_*.npz"))
        outputs = np.array([store.read(path.stem, batch, ("output",))["output"] for path in paths])
        made, failed = made + len(paths), failed + _failures(outputs)
    awaited = batches.awaited(store)
    finished = last.batch + 1 - len(set(awaited.values())) if last else 0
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
