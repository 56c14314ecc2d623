"""The machine's faults are not the model's, and every run has a seed of its own."""

import concurrent.futures
import contextlib
import errno
import http.server
import json
import multiprocessing
import os
import queue
import select
import signal
import subprocess
import sys
import threading
import time
import types

import jax.numpy as jnp
import numpy as np
import pytest

import cesjax
from cesjax._base.devices import PREALLOCATE
from cesjax.drivers import dispatch
from cesjax.drivers.programs import evict
from tests.problems import DATA, MATRIX, standard


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(dispatch, "PAUSES", (0.01, 0.02, 0.04))
    monkeypatch.setenv("no_proxy", "127.0.0.1")


def runs_of(key, simulator, members=6):
    return cesjax.calibrate(key, standard(simulator, DATA), members=members, iterations=1).runs


def noise_in(runs):
    return runs.outputs - runs.parameters @ MATRIX.T


def shell(script, **options):
    return cesjax.executable(["sh", "-c", script], **options)


def pool():
    return concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))


def with_rng(theta, rng):
    return MATRIX @ theta + rng.standard_normal(3)


def with_seed(theta, *, seed=0):
    return with_rng(theta, np.random.default_rng(seed))


@pytest.mark.slow
def test_each_run_draws_its_own_noise_wherever_it_is_made(key):
    here = noise_in(runs_of(key, cesjax.external(with_seed)))
    with pool() as processes:
        np.testing.assert_array_equal(
            noise_in(runs_of(key, cesjax.external(with_rng, processes))), here
        )
    assert len(np.unique(here.round(9))) == here.size


def test_programs_templates_and_requests_get_seeds(key, tmp_path):
    (tmp_path / "in").write_text("{{seed}}")
    script = "echo $CESJAX_SEED $(cat in) 0 > output.txt"
    simulator = shell(script, template=tmp_path / "in", folder=tmp_path, clean=True)
    first, again = (runs_of(key, simulator).outputs for _ in range(2))
    assert (
        len(set(first[:, 0])) == 6 and (first[:, 0] == first[:, 1]).all() and (first == again).all()
    )
    assert not list(tmp_path.glob("iteration_000/*"))
    requests = cesjax.Campaign(key, standard(None, DATA)).ask()
    assert len({request.seed for request in requests}) == 12


def test_jax_in_an_external_function_keeps_float64_in_any_thread(key):
    import jax

    jax.config.update("jax_enable_x64", False)
    try:
        with concurrent.futures.ThreadPoolExecutor(2) as threads:
            for options in ({"timeout": 60}, {"executor": threads}):
                runs = runs_of(key, cesjax.external(lambda x: jnp.dot(MATRIX, x), **options))
                assert np.abs(noise_in(runs)).max() < 1e-14
    finally:
        jax.config.update("jax_enable_x64", True)


def test_one_unreadable_output_fails_only_its_run(key, tmp_path):
    cases = "*001) echo 1 2;; *003) echo 1 two 3;; *) echo $CESJAX_SEED 0 0;;"
    script = f'case "$PWD" in {cases} esac > output.txt'
    runs = runs_of(key, shell(script, folder=tmp_path))
    assert np.flatnonzero(runs.failed).tolist() == [0, 2]
    assert "member_001/output.txt, lines 1 to 1: there are 2 numbers" in runs.errors[0]


@pytest.mark.parametrize("ending", ["kill -TERM $$", "exit 143", "kill -KILL $$"])
def test_a_program_that_is_stopped_once_is_run_again(ending, key):
    script = f"[ -f tried ] || {{ touch tried; {ending}; }}; echo $CESJAX_SEED 0 0 > output.txt"
    assert not runs_of(key, shell(script)).failed.any()


def test_a_lasting_outage_stops_the_call_and_spends_nothing(key, tmp_path):
    script = 'case "$PWD" in *002|*005) kill -TERM $$;; esac; echo $CESJAX_SEED 0 0 > output.txt'
    with pytest.raises(cesjax.SimulatorError, match="2 runs could not be made.*SIGTERM"):
        cesjax.run(key, standard(shell(script), DATA), directory=tmp_path)
    awaited = cesjax.Campaign(key, standard(None, DATA), directory=tmp_path).ask()
    assert [request.id for request in awaited] == [1, 4]


def crashing(theta):
    return os._exit(1) if theta[0] > 0.9 else MATRIX @ theta


def assert_only_crashes_failed(runs):
    crashed = runs.parameters[:, 0] > 0.9
    assert 0 < crashed.sum() < 4 and (runs.failed == crashed).all()
    np.testing.assert_allclose(noise_in(runs)[~crashed], 0, atol=1e-14)


@pytest.mark.slow
def test_a_member_that_crashes_a_process_pool_is_found_and_the_rest_go_on(key):
    with pool() as processes:
        runs = runs_of(key, cesjax.external(crashing, processes), members=8)
    assert_only_crashes_failed(runs)
    assert "crashed its process" in runs.errors[runs.failed][0]


@contextlib.contextmanager
def dask_client(folder, **options):
    import dask
    from distributed import Client, LocalCluster

    options |= {"host": "127.0.0.1", "dashboard_address": None, "local_directory": folder}
    settings = {
        "distributed.scheduler.allowed-failures": 0,
        # Or the cluster would drop for good a worker that is down 15 s after an earlier crash.
        "distributed.deploy.lost-worker-timeout": "1h",
    }
    with (
        dask.config.set(settings),
        LocalCluster(n_workers=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.slow
def test_on_dask_the_neighbours_of_a_crash_are_not_blamed(key, tmp_path):
    def simulator(theta):
        time.sleep(0.2 if theta[0] > 0.9 else 0.5)
        return crashing(theta)

    with dask_client(tmp_path, threads_per_worker=8) as client:
        assert_only_crashes_failed(runs_of(key, cesjax.external(simulator, client), members=8))


@pytest.mark.slow
def test_ctrl_c_stops_the_programs_on_dask(key, tmp_path, monkeypatch):
    def interrupt(_):
        while len([x for x in tmp_path.glob("*/*/.running") if x.read_text()]) < 2:
            time.sleep(0.05)
        raise KeyboardInterrupt

    with dask_client(
        tmp_path / "dask", threads_per_worker=2, processes=False, protocol="tcp"
    ) as client:
        ends = type("Ends", (queue.SimpleQueue,), {"get": interrupt})
        monkeypatch.setattr(dispatch, "queue", types.SimpleNamespace(SimpleQueue=ends))
        with pytest.raises(KeyboardInterrupt):
            runs_of(key, shell("sleep 2; touch lived", executor=client, folder=tmp_path))
        monkeypatch.undo()
        time.sleep(3)
    assert not list(tmp_path.rglob("lived"))


def test_a_program_on_another_host_is_stopped_and_its_folder_is_not_reused(tmp_path, monkeypatch):
    marker = tmp_path / "iteration_000/member_001/.running"
    with concurrent.futures.ThreadPoolExecutor(1) as threads:
        left = threads.submit(shell("sleep 60", folder=tmp_path), np.zeros(2))
        while not (marker.exists() and marker.read_text()):
            time.sleep(0.01)
        monkeypatch.setattr("platform.node", lambda: "another host")
        evict(marker.parent)
        with pytest.raises(cesjax.SimulatorError, match="interrupted"):
            left.result(30)
    assert [path.name for path in marker.parents[1].iterdir()] == ["member_001.stopped_1"]


@contextlib.contextmanager
def server(evaluate):
    """It speaks UM-Bridge's protocol, and like its Python server takes one run at a time."""
    busy = threading.Lock()

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.answer(200, {"protocolVersion": 1.0, "models": ["forward"]})

        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            if self.path != "/Evaluate":
                return self.answer(200, {"support": {"Evaluate": True}, "inputSizes": [2]})
            with busy:
                reply = evaluate(np.array(body["input"][0]))
            if isinstance(reply, np.ndarray):
                self.answer(200, {"output": [reply.tolist()]})
            elif reply is not None:  # None drops the connection
                self.answer(*reply)

        def answer(self, status, content):
            self.send_response(status)
            self.end_headers()
            self.wfile.write(
                (content if isinstance(content, str) else json.dumps(content)).encode()
            )

        def log_message(self, *arguments):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as made:
        threading.Thread(target=made.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{made.server_port}/"
        finally:
            made.shutdown()


def test_a_servers_outages_are_retried_and_its_models_errors_are_failed_runs(key):
    replies = [None, (503, "busy"), (500, "the mesh is tangled"), np.full(3, np.nan), None]
    with server(lambda theta: replies.pop(0) if replies else MATRIX @ theta) as url:
        runs = runs_of(key, cesjax.umbridge(url))
    assert np.flatnonzero(runs.failed).tolist() == [2, 3] and "mesh is tangled" in runs.errors[2]
    with (
        server(lambda theta: None) as url,
        pytest.raises(cesjax.SimulatorError, match="not counted"),
    ):
        runs_of(key, cesjax.umbridge(url))


@pytest.mark.slow
def test_time_in_a_servers_queue_is_not_held_against_a_run(key):
    pauses = [0.4] * 5 + [3.0] + [0.4] * 2

    def evaluate(theta):
        time.sleep(pauses.pop())
        return MATRIX @ theta

    with server(evaluate) as url, concurrent.futures.ThreadPoolExecutor(8) as threads:
        runs = runs_of(key, cesjax.umbridge(url, executor=threads, timeout=1.5), members=8)
    assert runs.errors[runs.failed].tolist() == ["TimeoutError: no result after 1.5 s"]


@pytest.mark.parametrize(
    "report",
    [
        "RESOURCE_EXHAUSTED: Out of memory while trying to allocate 8.00GiB.",
        "CUDA out of memory. Tried to allocate 2.00 GiB.",
        "CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`",
    ],
)
def test_a_run_that_finds_the_gpu_full_is_made_again(report, key):
    calls = []

    def simulator(theta):
        calls.append(theta)
        if len(calls) in (2, 3):
            raise RuntimeError(report)
        return MATRIX @ theta

    assert not runs_of(key, cesjax.external(simulator)).failed.any() and len(calls) == 8


def test_a_program_that_finds_the_gpu_full_is_judged_by_its_next_attempt(key, tmp_path):
    full = "printf 'RESOURCE_EXHAUSTED: Out of memory\\n---\\nSome advice.' >&2; exit 1"
    with pytest.raises(cesjax.SimulatorError, match="no fault of their parameters.*GPU memory"):
        runs_of(key, shell(full))
    once = shell(f"[ -e tried ] && exit 3; touch tried; {full}", folder=tmp_path)
    with pytest.raises(cesjax.SimulatorError, match="exited with status 3"):
        runs_of(key, once)


def shares_gpu(theta):
    return MATRIX @ theta + (AT_IMPORT != "false")


AT_IMPORT = os.environ.get(PREALLOCATE)


@pytest.mark.slow
@pytest.mark.parametrize("chosen", [None, "true"])
def test_workers_are_told_to_share_a_gpu_unless_the_user_chose(chosen, key, monkeypatch):
    monkeypatch.delenv(PREALLOCATE, raising=False)
    if chosen:
        monkeypatch.setenv(PREALLOCATE, chosen)
    with pool() as processes:
        offsets = noise_in(runs_of(key, cesjax.external(shares_gpu, processes)))
    np.testing.assert_allclose(offsets, bool(chosen), atol=1e-12)
    assert os.environ.get(PREALLOCATE) == chosen


def out_of_room(theta):
    raise OSError(errno.EDQUOT, "Disk quota exceeded")


@pytest.mark.parametrize(
    "simulator",
    [
        cesjax.external(out_of_room),
        shell("ulimit -f 1; head -c 99999 /dev/zero > big"),
        shell("echo 'OSError: [Errno 27] File too large' >&2; exit 1"),
        shell("no-such-solver"),
    ],
)
def test_a_run_that_the_machine_prevents_is_not_stored(simulator, key, tmp_path):
    with pytest.raises(cesjax.SimulatorError, match="not counted"):
        cesjax.run(key, standard(simulator, DATA), directory=tmp_path)
    assert not list(tmp_path.glob("runs/*/member*"))


def test_a_simulator_that_cannot_be_pickled_makes_no_run(key, tmp_path):
    with pool() as processes, pytest.raises(cesjax.SimulatorError, match="must pickle"):
        simulator = cesjax.external(lambda theta: theta, processes)
        cesjax.run(key, standard(simulator, DATA), directory=tmp_path)
    assert not list(tmp_path.glob("runs/*/member*"))


@pytest.mark.slow
def test_a_closure_on_loky_goes_on_after_a_crash(key, tmp_path):
    from joblib.externals import loky

    def simulator(theta):
        if not (tmp_path / "crashed").exists():
            (tmp_path / "crashed").touch()
            os._exit(1)
        return MATRIX @ theta

    with loky.get_reusable_executor(1) as processes:
        assert abs(noise_in(runs_of(key, cesjax.external(simulator, processes)))).max() < 1e-12


TERMINATED = """
import concurrent.futures, sys, jax, cesjax
pool = concurrent.futures.ThreadPoolExecutor(2) if sys.argv[1] == "threads" else None
script = "exec 3> ../../../alive; kill -%s $PPID; sleep 100" % sys.argv[2]
program = cesjax.executable(["sh", "-c", "sleep 0.5; " + script], pool)
problem = cesjax.Problem(program, cesjax.Normal(0, 1), [0], noise_sd=1)
cesjax.run(jax.random.key(0), problem, directory="runs")
"""


@pytest.mark.parametrize(("executor", "name"), [("none", "HUP"), ("threads", "TERM")])
def test_a_signal_that_ends_python_ends_its_programs(executor, name, tmp_path):
    os.mkfifo(tmp_path / "alive")
    code = "import signal; signal.signal(signal.SIGHUP, signal.SIG_DFL)" + TERMINATED
    driver = subprocess.Popen([sys.executable, "-c", code, executor, name], cwd=tmp_path)
    with open(tmp_path / "alive") as pipe:  # it ends when no program holds it open
        assert driver.wait(60) == -getattr(signal, f"SIG{name}")
        assert select.select([pipe], [], [], 30)[0]
