"""What each command does. Each returns the exit status."""

import csv
import sys
from argparse import Namespace
from pathlib import Path

import numpy as np

from cesjax.cli.config import Config
from cesjax.cli.report import page
from cesjax.cli.starter import write_starter
from cesjax.problem.extras import optional
from cesjax.storage.descriptions import rebuild
from cesjax.storage.directory import RunDirectory
from cesjax.storage.files import write_atomically
from cesjax.storage.members import member_folder
from cesjax.storage.numbers import read_numbers
from cesjax.storage.tables import numbered_columns, read_columns
from cesjax.workflow import loop, saved, stored
from cesjax.workflow.ledger import Ledger
from cesjax.workflow.result import Result

CHECK_FAILED = 3


def _printed(result: Result, export: Path | None) -> int:
    print(result)
    if export is not None:
        result.to_csv(export)
    return 0 if result.check.passed else CHECK_FAILED


def init(options: Namespace) -> int:
    write_starter(options.folder)
    print(f"Wrote an example. Try: cesjax run {options.folder / 'problem.toml'}")
    return 0


def run(options: Namespace) -> int:
    config = Config.read(options.problem)
    problem = config.problem(config.simulator())
    return _printed(loop.run(config.key, problem, progress=True, **config.settings), options.csv)


def ask(options: Namespace) -> int:
    config = Config.read(options.problem)
    problem, files = config.problem(), config.parameter_files()
    campaign = loop.Campaign(config.key, problem, **config.settings)
    requests = campaign.ask()
    if campaign.result is not None:
        print(f"Nothing more to run.\n{campaign.result}", file=sys.stderr)
        return 0 if campaign.result.check.passed else CHECK_FAILED
    writer = csv.writer(sys.stdout, lineterminator="\n")
    for request in requests:
        folder = member_folder(config.directory, request.batch, request.member)
        files.write(folder, request.parameters)
        writer.writerow([request.id, folder])
    return 0


def tell(options: Namespace) -> int:
    config = Config.read(options.problem)
    problem = config.problem()
    ledger = _ledger(config.directory)
    outputs: dict[int, np.ndarray | None] = {}
    if options.table is not None:
        ids, values = _named_and_outputs(options.table, ["id"], config, problem.data.y.size)
        if not np.all(ids % 1 == 0) or np.unique(ids).size < ids.size:
            raise ValueError(f"{options.table}: each row needs a different whole number as its id.")
        outputs = dict(zip(ids[:, 0].astype(int).tolist(), values))
    else:
        for member in ledger.pending:
            path = member_folder(config.directory, ledger.history.batches, member) / config.output
            id = len(ledger.history.runs) + member
            if path.exists() and id not in options.failed:
                outputs[id] = values = read_numbers(path)
                if values.size != problem.data.y.size:
                    raise ValueError(
                        f"{path} has shape {values.shape}, but the data have shape "
                        f"{problem.data.y.shape}. Wait for that run, or tell it as --failed {id}."
                    )
    outputs |= dict.fromkeys(options.failed)
    loop.Campaign(config.key, problem, **config.settings).tell_all(outputs)
    waiting = len(_ledger(config.directory).pending)
    print(
        f"Told {len(outputs)} runs; " + (f"{waiting} are awaited." if waiting else "ask for more.")
    )
    return 0


def status(options: Namespace) -> int:
    directory = _directory(options.place)
    ledger, result = _ledger(directory), RunDirectory(directory).read("result")
    runs = ledger.history.runs
    failed = runs.failed.sum() + sum(np.isnan(o.output).all() for o in ledger.outcomes.values())
    print(f"{ledger.spent} runs made, {failed} failed; {ledger.history.batches} batches finished.")
    if ledger.pending:
        print("Awaited:", *(len(runs) + member for member in ledger.pending))
    if result:
        verdict = "failed" if result["reasons"].size else "passed"
        print(f"The result from {result['runs']} runs {verdict} its check.")
    return 0


def summary(options: Namespace) -> int:
    return _printed(saved.load(_directory(options.place)), options.csv)


def report(options: Namespace) -> int:
    optional("matplotlib", "plots").use("agg")
    directory = _directory(options.place)
    result, path = saved.load(directory), options.output or directory / "report.html"
    write_atomically(path, page(result, directory.absolute().name).encode())
    print(f"Wrote {path}\n{result.check}")
    return 0 if result.check.passed else CHECK_FAILED


def from_runs(options: Namespace) -> int:
    config = Config.read(options.problem)
    problem = config.problem()
    prior = problem.prior
    columns, outputs = _named_and_outputs(options.table, prior.labels, config, problem.data.y.size)
    return _printed(
        stored.from_runs(config.key, problem, prior.unflatten(columns), outputs), options.csv
    )


def _directory(place: Path) -> Path:
    return Config.read(place).directory if place.is_file() else place


def _ledger(directory: Path) -> Ledger:
    store = RunDirectory(directory)
    return Ledger.read(rebuild(store.settings()), store)


def _named_and_outputs(
    path: Path, names: list[str], config: Config, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """Outputs are found by the names in the problem file, or else as y0, y1, … or y1, y2, …."""
    listed = [str(name) for name in config.tables["problem"].get("outputs", [])]
    if listed and len(listed) != width:
        raise ValueError(f"{config.path}: outputs has {len(listed)} names for {width} values of y.")
    named, others = read_columns(path, names + listed, others=not listed)
    if listed:
        return named[:, : len(names)], named[:, len(names) :]
    return named, numbered_columns(path, others, width)
