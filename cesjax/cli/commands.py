"""The commands that need the whole library. Each returns the exit status."""

import csv
import sys
import warnings
from argparse import Namespace
from pathlib import Path

import jax
import numpy as np

from cesjax._base.errors import optional
from cesjax.adaptive.result import Result
from cesjax.cli import provenance
from cesjax.cli.bookkeeping import read_again
from cesjax.cli.config import Config, directory_of
from cesjax.cli.problems import (
    doubting_y,
    fixed_values,
    key_of,
    problem_of,
    program_of,
    simulator_of,
)
from cesjax.cli.report import page
from cesjax.drivers import loading, run as stored
from cesjax.drivers.campaign import Campaign
from cesjax.drivers.pest import write_ensembles
from cesjax.drivers.run import run as run_problem
from cesjax.io.descriptions import describe
from cesjax.io.directory import RunDirectory, differences, member_folder
from cesjax.io.files import write_atomically
from cesjax.io.tables import Table, write_table

CHECK_FAILED = 3
_DIGITS = 1e-5  # relative: a table often has six


def _printed(result: Result, options: Namespace) -> int:
    print(result)
    if options.csv is not None:
        result.to_csv(options.csv)
    if options.forecasts is not None:
        _write_forecasts(result, options.forecasts)
    if options.ensembles is not None:
        write_ensembles(jax.random.key(0), result, _control_file(options), options.ensembles)
    return 0 if result.check.passed else CHECK_FAILED


def _control_file(options: Namespace) -> Path:
    path = options.place if "place" in options else options.problem
    if options.ensembles is not None and path.suffix.lower() != ".pst":
        raise ValueError(f"--ensembles needs a PEST control file, and {path} is none. Use --csv.")
    return path


def _write_forecasts(result: Result, path: Path) -> None:
    if not len(columns := np.flatnonzero(~result.problem.measured)):
        raise ValueError("There are no forecasts: every output has data. Put NaN in y for those.")
    key, names = jax.random.key(0), result.problem.names
    draws, header = result.forecast(key)[:, columns], [names[column] for column in columns]
    if len(known := columns[result.problem.has_noise_level[columns]]):
        draws = np.hstack([draws, result.predictive(key)[:, known]])
        header += [f"measurement of {names[column]}" for column in known]
    write_table(path, ["draw", *header], ([i, *row.tolist()] for i, row in enumerate(draws)))


def _settings(config: Config) -> dict:
    """Re-read any output files that have grown; return the arguments for `run` or `Campaign`."""
    read_again(config)
    earlier = {name: config.file("run", name) for name in ("start_from", "guide")}
    return config.settings | {k: x and loading.load(directory_of(x)) for k, x in earlier.items()}


def run(options: Namespace) -> int:
    config = Config.read(_control_file(options))
    config = config.overridden(budget=options.budget, workers=options.workers, seed=options.seed)
    problem = problem_of(config, None if config.is_pest else simulator_of(config))
    settings, confirm = _settings(config), not options.no_confirm
    settings["wait_for"] = config.tables["run"].get("wait_for", 1.0)
    with doubting_y(config):
        result = run_problem(key_of(config), problem, progress=True, confirm=confirm, **settings)
    if not config.is_pest:
        provenance.record(config, provenance.digests_of(config, program_of(config)))
    return _printed(result, options)


def ask(options: Namespace) -> int:
    config = Config.read(options.problem)
    if config.is_pest:
        raise ValueError("A PEST control file works with cesjax run, and not with ask and tell.")
    program = program_of(config)
    digests = provenance.digests_of(config, program)
    provenance.require_unchanged(config, digests)
    campaign = Campaign(key_of(config), problem_of(config), **_settings(config))
    requests = campaign.ask(options.count)
    provenance.record(config, digests)
    if campaign.result is not None:
        print(f"Nothing more to run.\n{campaign.result}", file=sys.stderr)
        return 0 if campaign.result.check.passed else CHECK_FAILED
    writer = csv.writer(sys.stdout, lineterminator="\n")
    for request in requests:
        folder = member_folder(config.directory, request.batch, request.member)
        if (folder / "parameters.toml").exists():  # a job may be running there
            program.files.write(folder, request.parameters, request.seed)
        else:
            program.prepare(folder, request.parameters, request.seed)
        writer.writerow([request.id, folder])
    return 0


def summary(options: Namespace) -> int:
    return _printed(_stored(_control_file(options)), options)


def _stored(place: Path) -> Result:
    """The result in a directory; or that of a problem file, if it still states the same problem."""
    if not place.is_file():
        return loading.load(place)
    config = Config.read(place)
    store = RunDirectory(config.directory)
    with warnings.catch_warnings(action="ignore"):  # `run` has said how the files were read
        changed = differences(store.settings(), describe(problem_of(config)))
    if changed:
        raise ValueError(
            f"The result in {store.path} is not for the problem that {place} now states: "
            f"{' and '.join(changed)} changed. To see it all the same, give that directory."
        )
    read_again(config)
    return loading.load(store.path)


def report(options: Namespace) -> int:
    optional("matplotlib", "plots").use("agg")
    directory = directory_of(options.place)
    result, path = _stored(options.place), options.output or directory / "report.html"
    write_atomically(path, page(result, directory.absolute().name).encode())
    print(f"Wrote {path}\n{result.headline}\n{result.check}")
    return 0 if result.check.passed else CHECK_FAILED


def from_runs(options: Namespace) -> int:
    config = Config.read(_control_file(options))
    problem = problem_of(config)
    prior, size = problem.prior, problem.likelihood.size
    table, fixed = Table(options.table, prior.labels), fixed_values(config, problem)
    stated = list(table.places(list(fixed)))
    with doubting_y(config):
        columns, outputs = config.named_and_outputs(
            table, prior.labels + stated, size, problem.labels
        )
    for name, column in zip(stated, columns[:, prior.size :].T):
        if len(others := column[abs(column - fixed[name]) > _DIGITS * abs(fixed[name])]):
            raise ValueError(
                f"{options.table}: {name} is fixed at {fixed[name]:g}, but a run has {others[0]:g}."
                " Leave such runs out, or change the prior."
            )
    columns = columns[:, : prior.size]
    result = stored.from_runs(key_of(config), problem, prior.unflatten(columns), outputs)
    return _printed(result, options)
