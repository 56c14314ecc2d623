import argparse
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from benchmarks import scorecard
from benchmarks.gpu import job
from benchmarks.resuming import parse_and_resume, rows_of
from benchmarks.tables import publish
from benchmarks.trials import TRIALS, Outcome
from cesjax._base.precision import precision
from tests.helpers import assert_lowers_for_cuda_without_callbacks


def test_a_benchmark_that_is_killed_goes_on_from_its_file(tmp_path, monkeypatch):
    file, measured = tmp_path / "new" / "rows.jsonl", []
    monkeypatch.setattr("sys.argv", ["benchmark", "--rows", str(file)])
    monkeypatch.setenv("CESJAX_BENCHMARK_ROWS", "")
    monkeypatch.setenv("CESJAX_BENCHMARK_PUBLISHING", "")

    def row(seed, fatal):
        if seed == fatal:
            raise KeyboardInterrupt
        measured.append(seed)
        return np.int64(seed), np.inf, np.True_

    def table(fatal=None):
        parse_and_resume(argparse.ArgumentParser())
        saved = rows_of("name")
        return [saved(f"seed {seed}", row, seed, fatal) for seed in range(4)]

    with pytest.raises(KeyboardInterrupt):
        table(fatal=2)
    file.write_text(file.read_text() + '{"name": "name: seed 2", "comm')
    assert table() == table() == [[seed, np.inf, True] for seed in range(4)]
    assert measured == [0, 1, 2, 3]


def test_a_table_is_written_under_its_mark_and_nothing_else_changes(tmp_path):
    page = "<!-- table: a -->\n\n| old |\n| --- |\n\nText.\n\n<!-- table: b -->\n\n| kept |\n"
    (tmp_path / "page.md").write_text(page)
    publish("a", ["| new |", "| --- |", "| 1 |"], tmp_path)
    assert (tmp_path / "page.md").read_text() == page.replace(
        "| old |\n| --- |", "| new |\n| --- |\n| 1 |"
    )
    with pytest.raises(ValueError, match="table: c"):
        publish("c", [], tmp_path)


def test_a_first_table_is_kept_apart_from_the_text_below_its_mark(tmp_path):
    (tmp_path / "page.md").write_text("<!-- table: a -->\n\nText.\n")
    publish("a", ["| new |"], tmp_path)
    assert (tmp_path / "page.md").read_text() == "<!-- table: a -->\n\n| new |\n\nText.\n"


def rows(*changes):
    sound = Outcome(100, 5, [0.05, 0.98, 1.02], "accurate", True)
    return [sound._replace(**change) for change in changes]


WRONG = {"error": [0.9, 1, 1], "solved": False, "covers": False, "grossly_wrong": True}
HONEST = WRONG | {"grade": "unreliable"}


@pytest.mark.parametrize(
    ("new", "old", "found"),
    [
        (rows({}, {}, HONEST), rows(HONEST, {}, {"runs": 90}), []),
        (rows({"runs": 200}, {"runs": 120}), rows({}, {}), ["more runs"]),
        (rows({"grade": "cautious"}), rows({}), ["passes less often"]),
        (rows(WRONG), rows(HONEST), ["wrong, yet accurate"]),
        (rows(WRONG | {"grade": "cautious"}), rows(HONEST), ["cautious, yet no cover"]),
        (rows(HONEST | {"error": [0.32]}), rows(HONEST | {"error": [0.07]}), ["larger error"]),
        (rows(HONEST), rows({}), ["solved less often", "passes less often", "larger error"]),
    ],
)
def test_the_scorecard_says_how_a_problem_has_become_worse(new, old, found):
    assert scorecard.regressions(new, old) == found


def test_every_row_of_the_scorecard_has_a_baseline():
    assert all(len(scorecard.baseline_of(name, x.seeds)) == x.seeds for name, x in TRIALS.items())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two_modes", "Rat42_by_fours", "outliers"])
def test_cheap_rows_of_the_scorecard_are_no_worse(name):
    new = [scorecard.measure(name, seed) for seed in range(2)]
    assert not scorecard.regressions(new, scorecard.baseline_of(name, 2))


@pytest.mark.slow
def test_the_quick_gpu_job_runs_on_the_cpu_and_keeps_its_rows(tmp_path):
    def printed(*options):
        command = [sys.executable, "-m", "benchmarks.gpu", "--quick", "--rows", file, *options]
        # Most of its time is compilation, and no speed is tested.
        cpu = {"JAX_PLATFORMS": "cpu", "XLA_FLAGS": "--xla_backend_optimization_level=0"}
        settings = {"cwd": Path(__file__).parents[1], "env": os.environ | cpu}
        return subprocess.check_output(command, encoding="utf-8", **settings)

    file = tmp_path / "rows.jsonl"
    kernels = [name for name in job.rows(quick=True) if name != "traced_run"]  # slow to compile
    whole, stored = printed("--only", "run_darcy", *kernels), file.read_text("utf-8")
    assert "finds no GPU" in whole and "| Darcy | CPU |" in whole
    assert whole.count("| float32 |") == whole.count("| float64 |") == len(kernels)
    part = printed("--only", "eks_step")
    assert part.count("| float") == 2 and part.splitlines()[-1] in whole
    assert file.read_text("utf-8") == stored


@pytest.mark.slow
@pytest.mark.parametrize("name", job.rows(quick=True))
def test_each_row_of_the_gpu_job_lowers_for_cuda(name):
    (row,) = job.rows(quick=True)[name]
    with precision(False), jax.default_matmul_precision("highest"):
        work = row.build(row.size, jax.devices()[:1], "float32", *row.settings)
        for function in (work.ours, *work.peers.values()):
            assert_lowers_for_cuda_without_callbacks(function, *work.arguments)
