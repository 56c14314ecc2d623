"""The Freyberg aquifer in MODFLOW 6, by the command line: python -m benchmarks.freyberg

It has 8,175 parameters and 36 data. The score is how many of 689 heads and flows without data lie
in their 90% intervals, and how wide those are beside ES-MDA's. It needs `mf6` on the PATH.
"""

import argparse
import csv
import itertools
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import cesjax
from benchmarks import cases
from benchmarks.resuming import parse_and_resume, rows_of
from benchmarks.tables import print_table
from cesjax.io.pest_parameters import Bounded
from cesjax.io.pest_sections import ControlFile

saved = rows_of("freyberg")
BUDGET, SEEDS = 400, range(2)
_MEMBERS, _STEPS = 200, 3  # of ES-MDA, which runs its last ensemble too
_CELL, _RANGE, _PERIODS = 250.0, 1000.0, 3.0  # metres, metres, and months
# The child reports its own peak, since a parent is told the largest of all its children's.
_MEASURED = """
import resource, sys
from cesjax.cli import main
status = main(sys.argv[1:])
print("peak", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)
sys.exit(status)
"""


def unpack(folder: Path) -> Path:
    with tarfile.open(cases.folder() / "mf6_freyberg" / "mf6_freyberg.tar.gz") as archive:
        archive.extractall(folder, filter="data")
    return folder / "mf6_freyberg"


def _table(path: Path) -> dict[str, dict[str, str]]:
    with open(path, encoding="utf-8") as file:
        return {row["obsnme"]: row for row in csv.DictReader(file)}


def _blocks(control: Path) -> list[tuple[list[str], Bounded, np.ndarray]]:
    """The names, the bounds and the covariance of each field and each series in time."""
    rows, places = ControlFile(control).parameters([]), dict[str, dict[str, np.ndarray]]()
    for name in rows:
        if name.startswith(("rch", "wel")):
            stem, period = name.rsplit("_", 1)
            places.setdefault(stem, {})[name] = np.array([int(period) / _PERIODS])
        else:
            stem, *cell = name.rsplit("_", 2)
            places.setdefault(stem, {})[name] = np.array(cell, float) * _CELL / _RANGE
    blocks = []
    for members in places.values():
        points, bounds = np.array([*members.values()]), Bounded.of([rows[x] for x in members])
        sd, gaps = (bounds.high - bounds.low) / 4, np.linalg.norm(points - points[:, None], axis=2)
        blocks.append((list(members), bounds, sd * sd[:, None] * np.exp(-gaps)))
    return blocks


def prepare(folder: Path, data: str) -> Path:
    """A control file whose `parcov` is the case's prior, with the published or the twin's data."""
    model = unpack(folder)
    (folder / "prior").mkdir()
    with open(folder / "prior" / "prior.unc", "w", encoding="utf-8") as uncertainties:
        for i, (names, _, cov) in enumerate(_blocks(model / "freyberg6_run_ies.pst")):
            header, footer = f"{len(cov)} {len(cov)} 1", ["* row and column names", *names]
            options = {"header": header, "footer": "\n".join(footer), "comments": ""}
            np.savetxt(folder / "prior" / f"{i}.cov", cov, "%.6e", **options)
            uncertainties.write(f"START COVARIANCE_MATRIX\nfile {i}.cov\nEND COVARIANCE_MATRIX\n")
    twin = _table(model / "twin_observations.csv") if data == "twin" else {}
    lines = []
    for line in (model / "freyberg6_run_ies.pst").read_text().splitlines():
        name, *words = line.split() or [""]
        if name in twin:
            line = " ".join([name, twin[name]["observed"] or twin[name]["true"], *words[1:]])
        lines += [line] * (not line.startswith("++"))
    lines += ["++parcov(../prior/prior.unc)"]
    lines += ["++forecasts(headwater_20171130,tailwater_20161130,trgw_0_9_1_20161130)\n"]
    (model / "case.pst").write_text("\n".join(lines))
    return model / "case.pst"


def intervals(control: Path, data: str, names: list[str], draws: np.ndarray) -> dict[str, object]:
    """The share of the true outputs that lie in their 90% intervals, and the widths of those."""
    twin = _table(control.with_name("twin_observations.csv"))
    scored = [name for name, row in twin.items() if float(row["weight"]) == 0]
    published = ControlFile(control).observations([])
    truth = [
        float(twin[x]["true"]) if data == "twin" else published[x].number("obsval") for x in scored
    ]
    low, high = np.quantile(draws[:, [names.index(name) for name in scored]], [0.05, 0.95], axis=0)
    return {"cover": np.mean((low <= truth) & (truth <= high)), "widths": high - low}


def ours(data: str, seed: int) -> dict[str, object]:
    with tempfile.TemporaryDirectory() as folder:
        control, forecasts = prepare(Path(folder), data), Path(folder, "forecasts.csv")
        command = ["run", control, "--budget", BUDGET, "--seed", seed, "--forecasts", forecasts]
        done = subprocess.run(
            [sys.executable, "-c", _MEASURED, *map(str, command)], stdout=subprocess.PIPE, text=True
        )
        print(done.stdout)
        with open(forecasts, encoding="utf-8") as file:
            names, *rows = csv.reader(file)
        found = intervals(control, data, names, np.array(rows, float))
    grade = re.search(r"accurate|cautious|unreliable", done.stdout.lower())
    return found | {"GB": float(done.stdout.split()[-1]), "grade": grade[0]}


def _problem(control: Path) -> cesjax.Problem:
    with warnings.catch_warnings(action="ignore"):
        return cesjax.read_pest(control, clean=True)


def esmda(data: str, seed: int) -> dict[str, object]:
    from iterative_ensemble_smoother import ESMDA

    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(2) as pool:
        problem, random = (
            _problem(control := prepare(Path(folder), data)),
            np.random.default_rng(seed),
        )
        names, bounds, covariances = zip(*_blocks(control))
        initial, low, high, _ = (np.concatenate(x)[:, None] for x in zip(*bounds))
        roots = map(np.linalg.cholesky, covariances)
        members = initial + np.vstack([x @ random.normal(size=(len(x), _MEMBERS)) for x in roots])
        program, measured, names = problem.simulator.function, problem.measured, sum(names, [])

        def one(member: int) -> np.ndarray:
            place = Path(folder, str(member))
            program.prepare(place, dict(zip(names, 10 ** members[:, member])), 0)
            subprocess.run(program.command, cwd=place, check=True, capture_output=True)
            outputs = program.files.read(place, None)
            shutil.rmtree(place)
            return outputs

        variance = problem.noise_arguments["noise_sd"][measured] ** 2
        smoother = ESMDA(variance, problem.y[measured], alpha=_STEPS, seed=random)
        for step in range(_STEPS + 1):
            members = np.clip(members, low, high)
            outputs = np.array(list(pool.map(one, range(_MEMBERS))))
            if step < _STEPS:
                smoother.prepare_assimilation(Y=outputs[:, measured].T)
                members = smoother.assimilate_batch(X=members)
        return intervals(control, data, list(problem.names), outputs)


def own_work(runs: int = 20) -> dict[str, float]:
    """Seconds for each run: in all, and in MODFLOW itself."""
    with tempfile.TemporaryDirectory() as folder:
        problem = _problem(prepare(Path(folder), "published"))
        latent = np.random.default_rng(0).standard_normal((runs, problem.prior.size))
        problem.prior.members(latent)  # compiles
        program, times = problem.simulator.function, [time.perf_counter()]
        for i, member in enumerate(problem.prior.members(latent)):
            program.prepare(Path(folder, str(i)), member, 0)
        times.append(time.perf_counter())
        for i in range(runs):
            subprocess.run(program.command, cwd=Path(folder, str(i)), capture_output=True)
        times.append(time.perf_counter())
        for i in range(runs):
            program.files.read(Path(folder, str(i)), None)
        times.append(time.perf_counter())
    return dict(zip(("writing", "MODFLOW", "reading"), np.diff(times) / runs))


def main() -> None:
    parse_and_resume(argparse.ArgumentParser(description=__doc__))
    rows = []
    for data, seed in itertools.product(("published", "twin"), SEEDS):
        peer = saved(f"{data}, ES-MDA, {seed}", esmda, data, seed)
        found = saved(f"{data}, {seed}", ours, data, seed)
        width = np.median(np.divide(found["widths"], peer["widths"]))
        covers = (f"{x['cover']:.0%}" for x in (found, peer))
        rows.append([data, seed, *covers, f"{width:.2f}", found["grade"], f"{found['GB']:.2f}"])
    header = ["data", "seed", "cover", "ES-MDA's cover", "width", "grade", "peak GB"]
    print_table("freyberg", header, rows)
    seconds = saved("own work", own_work)
    header = [f"{part}, s" for part in seconds]
    print_table("freyberg_files", header, [[f"{x:.2f}" for x in seconds.values()]])


if __name__ == "__main__":
    main()
