import concurrent.futures
import multiprocessing
import os
import socket
import subprocess
import sys
import threading

import numpy as np
import pytest

import cesjax
from tests.problems import DATA, MATRIX, NOISE_COV, assert_gaussian, assert_linear_answer, standard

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
        (lambda theta: np.outer(theta, DATA), "Flatten a table"),
        (lambda theta: DATA, "ignores its parameters"),
    ],
)
def test_wrong_outputs_are_errors(simulator, message, key):
    with pytest.raises(cesjax.SimulatorError, match=message):
        cesjax.run(key, standard(cesjax.external(simulator), DATA))


@pytest.mark.parametrize("in_y", [True, False])
@pytest.mark.slow
def test_a_missing_output_is_forecast_or_else_left_out_and_named(in_y, key):
    gap = np.array([np.nan, 0, 0])
    simulator = cesjax.external(lambda theta: MATRIX @ theta + (0 if in_y else gap))
    result = cesjax.run(key, standard(simulator, DATA + (gap if in_y else 0), noise_cov=NOISE_COV))
    weighted = np.linalg.solve(NOISE_COV[1:, 1:], MATRIX[1:]).T
    cov = np.linalg.inv(weighted @ MATRIX[1:] + np.eye(2))
    assert_gaussian(result.samples, cov @ weighted @ DATA[1:], cov, 0.06)
    assert result.n_failed == 0 and ("Outputs [0] were left out" in str(result)) != in_y
    forecast = MATRIX[0] @ cov @ weighted @ DATA[1:] if in_y else np.nan
    np.testing.assert_allclose(result.forecast(key)[:, 0].mean(), forecast, atol=0.05)


def test_parameters_arrive_as_numpy_values(key):
    seen = []
    calibrated(key, cesjax.external(lambda theta: seen.append(theta) or MATRIX @ theta))
    assert {(type(x), x.dtype.name) for x in seen} == {(np.ndarray, "float64")}


def test_a_process_pool(key):
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        assert_linear_runs(calibrated(key, cesjax.external(MATRIX.dot, pool)))


@pytest.mark.slow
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
