import concurrent.futures
import multiprocessing
import os
import shutil
import socket
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

import cesjax
from cesjax.execution.processes import evict
from tests.problems import (
    DATA,
    MATRIX,
    NOISE_COV,
    assert_gaussian,
    assert_linear_answer,
    standard,
)

pytestmark = pytest.mark.filterwarnings("error::cesjax.CheckWarning")


def calibrated(key, simulator):
    return cesjax.calibrate(key, standard(simulator, DATA), members=6, iterations=2).runs


def assert_linear_runs(runs):
    assert not runs.failed.any()
    np.testing.assert_allclose(runs.outputs, runs.parameters @ MATRIX.T)


def test_three_runs_in_ten_raise_hang_or_give_rubbish(key):
    random, release, bad = np.random.default_rng(0), threading.Event(), []

    def simulator(theta):
        kind = random.integers(20)
        bad.append(kind < 6)
        if kind == 0:
            raise RuntimeError("no licence")
        if kind == 1:
            release.wait()
        return {2: np.nan, 3: None, 4: np.full(3, 1e19), 5: [np.inf, 0, 0]}.get(
            kind, MATRIX @ theta
        )

    result = cesjax.run(key, standard(cesjax.external(simulator, timeout=1), DATA))
    release.set()
    assert_linear_answer(result)
    assert result.runs.failed.tolist() == bad and f"{sum(bad)} failed" in str(result)
    assert set(result.runs.errors) == {
        "",
        "RuntimeError: no licence",
        "TimeoutError: no result after 1 s",
    }


@pytest.mark.parametrize("survivors", [0, 1])
def test_a_simulator_that_always_fails_stops_at_once_with_its_cause(survivors, key):
    calls = []

    def simulator(theta):
        calls.append(theta)
        return MATRIX @ theta if len(calls) <= survivors else {}[f"mesh {len(calls)}"]

    with pytest.raises(cesjax.SimulatorError, match=f"KeyError: 'mesh {survivors + 1}'") as caught:
        cesjax.run(key, standard(cesjax.external(simulator), DATA))
    assert len(caught.value.runs) == len(calls) == 24


@pytest.mark.parametrize(
    ("simulator", "message"),
    [
        (lambda theta: theta[:1], r"\(1,\), but the data have shape \(3,\)"),
        (lambda theta: np.tile(theta, 2), r"\(4,\), but the data have shape \(3,\)"),
        (lambda theta: DATA, "ignores its parameters"),
    ],
)
def test_wrong_outputs_are_errors(simulator, message, key):
    with pytest.raises(cesjax.SimulatorError, match=message):
        cesjax.run(key, standard(cesjax.external(simulator), DATA))


@pytest.mark.parametrize("in_y", [True, False])
def test_a_missing_output_is_left_out_and_named(in_y, key):
    gap = np.array([np.nan, 0, 0])
    simulator = cesjax.external(lambda theta: MATRIX @ theta + (0 if in_y else gap))
    result = cesjax.run(key, standard(simulator, DATA + (gap if in_y else 0), noise_cov=NOISE_COV))
    weighted = np.linalg.solve(NOISE_COV[1:, 1:], MATRIX[1:]).T
    cov = np.linalg.inv(weighted @ MATRIX[1:] + np.eye(2))
    assert_gaussian(result.samples, cov @ weighted @ DATA[1:], cov, 0.06)
    assert result.n_failed == 0 and "Outputs [0] were left out" in str(result)


def test_a_process_pool(key):
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        assert_linear_runs(calibrated(key, cesjax.external(MATRIX.dot, pool)))


def test_a_dask_cluster_that_loses_a_worker_in_mid_batch(key, tmp_path):
    from distributed import Client, LocalCluster

    def simulator(theta):
        try:
            (tmp_path / "died").touch(exist_ok=False)
        except FileExistsError:
            return MATRIX @ theta
        os._exit(1)

    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        assert_linear_runs(calibrated(key, cesjax.external(simulator, client)))
    assert (tmp_path / "died").exists()


SERVER = """
import functools, sys, umbridge
from aiohttp import web
web.run_app = functools.partial(web.run_app, host="127.0.0.1")
class Model(umbridge.Model):
    def get_input_sizes(self, config): return [1, 1]
    def get_output_sizes(self, config): return [2, 1]
    def supports_evaluate(self): return True
    def __call__(self, parameters, config):
        g = [a * parameters[0][0] + b * parameters[1][0] for a, b in config["matrix"]]
        return [g[:2], g[2:]]
umbridge.serve_models([Model("forward")], int(sys.argv[1]))
"""


def test_a_umbridge_server(key, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with subprocess.Popen(
        [sys.executable, "-u", "-c", SERVER, str(port)], stdout=subprocess.PIPE
    ) as server:
        try:
            assert any(b"Running on" in line for line in server.stdout)
            url = f"http://127.0.0.1:{port}"
            assert_linear_runs(
                calibrated(key, cesjax.umbridge(url, config={"matrix": MATRIX.tolist()}))
            )
            with pytest.raises(cesjax.SimulatorError, match="'absent'"):
                cesjax.umbridge(url, "absent")
        finally:
            server.kill()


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
