import concurrent.futures
import shutil
import subprocess
import sys
import time

import numpy as np
import pytest

import cesjax
from cesjax.drivers.programs import evict
from tests.problems import DATA, MATRIX, standard

pytestmark = pytest.mark.filterwarnings("error::cesjax.CheckWarning")


def calibrated(key, simulator):
    return cesjax.calibrate(key, standard(simulator, DATA), members=6, iterations=2).runs


def assert_linear_runs(runs):
    assert not runs.failed.any()
    np.testing.assert_allclose(runs.outputs, runs.parameters @ MATRIX.T)


SOURCE = r"""
#include <stdio.h>
#include <string.h>
#include <unistd.h>
int main(int argc, char **argv) {
    double a, b;
    printf("argument: %s\n", argv[1]);
    if (!strcmp(argv[1], "flaky") && access("tried", F_OK)) {
        fclose(fopen("tried", "w"));
        fputs("not yet\n", stderr);
        return 4;
    }
    if (!strcmp(argv[1], "hang")) {
        if (!fork()) { sleep(2); fclose(fopen("child_lived", "w")); return 0; }
        sleep(60);
    }
    if (fscanf(fopen("input.txt", "r"), "%lf %lf", &a, &b) != 2) return 1;
    FILE *out = fopen("output.txt", "w");
    fprintf(out, "%.17g %.17g %.17g\n", a + .5 * b, 2 * b - .3 * a, 1.5 * a + b);
    return 0;
}
"""


@pytest.fixture
def program(tmp_path):
    if shutil.which("cc") is None:
        pytest.skip("there is no C compiler")
    (tmp_path / "model.c").write_text(SOURCE)
    (tmp_path / "input.txt").write_text("{{theta}}")
    subprocess.run(["cc", "model.c", "-o", "my model"], cwd=tmp_path, check=True)
    return lambda argument, **options: cesjax.executable(
        [tmp_path / "my model", argument],
        template=tmp_path / "input.txt",
        folder=tmp_path,
        **options,
    )


def test_a_c_program_gets_its_arguments_untouched(program, key, tmp_path):
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        assert_linear_runs(calibrated(key, program("$HOME; a b", executor=pool)))
    assert (
        tmp_path / "iteration_001/member_006/stdout.log"
    ).read_text() == "argument: $HOME; a b\n"


def test_a_failed_program_is_retried_or_reported(program, key):
    with pytest.raises(cesjax.SimulatorError, match="status 4 .* not yet"):
        calibrated(key, program("flaky"))
    assert_linear_runs(calibrated(key, program("flaky", retries=1)))


def test_the_time_limit_ends_the_programs_children_too(program, tmp_path):
    with pytest.raises(ChildProcessError, match="limit of 0.3 s"):
        program("hang", timeout=0.3)(np.zeros(2))
    time.sleep(2.5)
    assert not list(tmp_path.rglob("child_lived"))


def test_a_program_left_running_in_a_folder_can_be_stopped(program, tmp_path):
    marker = tmp_path / "iteration_000/member_001/.running"
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        left = pool.submit(program("hang"), np.zeros(2))
        while not (marker.exists() and marker.read_text()):
            time.sleep(0.01)
        marker.with_name("output.txt").write_text("stale")
        evict(marker.parent)
        with pytest.raises(cesjax.SimulatorError, match="interrupted"):
            left.result(30)
    np.testing.assert_allclose(program("go")(np.ones(2)), MATRIX.sum(axis=1))


def test_bad_commands_are_refused():
    with pytest.raises(TypeError, match="must be a list"):
        cesjax.executable("echo hello")
    with pytest.raises(ValueError, match="not found"):
        cesjax.executable(["./no such program"])
    with pytest.raises(ValueError, match="inside the member's folder"):
        cesjax.executable([sys.executable], output="../shared.txt")


def test_a_program_is_not_copied_while_another_is_started(key, tmp_path, monkeypatch):
    """A process holds our open files as it starts, and Linux will not run one open for writing."""
    (inputs := tmp_path / "inputs").mkdir()
    (inputs / "model").write_text("#!/bin/sh\necho $CESJAX_SEED > output.txt\n")
    (inputs / "model").chmod(0o755)

    copying, held = set(), []

    def slow_copy(source, target, copy=shutil.copy):
        copying.add(target)
        time.sleep(0.05 if target.parent.name.endswith("1") else 0)
        copy(source, target)
        copying.remove(target)

    def slow_start(*arguments, start=subprocess.Popen, **options):
        """It notes the copies that a new process would hold, since a real one is too quick."""
        time.sleep(0.002)
        held.extend(copying)
        return start(*arguments, **options)

    monkeypatch.setattr(shutil, "copy", slow_copy)
    monkeypatch.setattr(subprocess, "Popen", slow_start)
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        program = cesjax.executable(["sh", "-c", "./model"], pool, inputs=inputs, folder=tmp_path)
        problem = cesjax.Problem(program, cesjax.Normal(0, 1), [0.0], noise_sd=1e9)
        runs = cesjax.calibrate(key, problem, members=24, iterations=1).runs
    assert not held and not runs.failed.any()
