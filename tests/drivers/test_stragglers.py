import concurrent.futures
import contextlib
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import cesjax
from cesjax.adaptive.design import apart_from
from tests.drivers.test_outages import dask_client
from tests.problems import DATA, MATRIX, assert_linear_answer, standard

pytestmark = pytest.mark.filterwarnings("error::cesjax.CheckWarning")


def tell(campaign, requests):
    campaign.tell_all({run.id: MATRIX @ run.parameters for run in requests})


def held_up(executor, then=lambda: None):
    """Its first run ends only once a run of the second batch has begun."""
    calls, has_moved_on, lock = [], threading.Event(), threading.Lock()

    def simulator(theta):
        with lock:
            calls.append(theta)
            number = len(calls)
        if number == 13:
            then()
            has_moved_on.set()
        if number == 1:
            assert has_moved_on.wait(300)
        return MATRIX @ theta

    return standard(cesjax.external(simulator, executor), DATA), calls


@pytest.mark.parametrize("stored", [False, True])
def test_new_runs_are_given_while_others_are_pending_and_there_is_no_result_without_those(
    stored, key, tmp_path
):
    def opened():
        return cesjax.Campaign(key, standard(None, DATA), directory=tmp_path if stored else None)

    campaign = opened()
    late, *others = campaign.ask()
    tell(campaign, others)
    asked = [late, *others]
    while requests := campaign.ask(5):
        assert len(requests) == 5
        tell(campaign, requests)
        asked += requests
        campaign = opened() if stored else campaign
    assert campaign.result is None and [run.id for run in campaign.ask()] == [late.id]
    tell(campaign, [late])
    assert campaign.ask(5) == [] and len(asked) > 12
    assert_linear_answer(campaign.result)
    assert [run.id for run in asked] == list(range(campaign.result.n_runs))
    np.testing.assert_allclose(campaign.result.runs.parameters, [run.parameters for run in asked])
    assert campaign.result.n_failed == 0


def test_pending_runs_count_in_the_budget(key):
    campaign = cesjax.Campaign(key, standard(None, DATA), budget=20)
    assert [len(campaign.ask(8)) for _ in range(4)] == [8, 8, 4, 0]
    assert len(campaign.ask()) == 20


def test_quick_failures_do_not_stop_a_call_whose_good_runs_are_late(key):
    campaign = cesjax.Campaign(key, standard(None, DATA))
    requests = campaign.ask(40)
    campaign.tell_all({run.id: None for run in requests[:30]})
    assert campaign.ask(4) == []
    tell(campaign, requests[30:])
    assert len(campaign.ask(4)) == 4


def test_each_pending_run_takes_the_place_of_the_point_nearest_to_it(random):
    points, particles = np.array([[0.0, 0], [1, 0], [0, 1], [-1, 0]]), random.normal(size=(99, 2))
    pending = np.array([[0.9, 0.1], [0.9, 0.0]])
    assert apart_from(pending, points, particles).tolist() == [[0, 1], [-1, 0]]


def test_the_next_batch_begins_before_a_late_run_ends(key, tmp_path):
    with concurrent.futures.ThreadPoolExecutor(4) as threads:
        problem, calls = held_up(threads)
        result = cesjax.run(key, problem, wait_for=0.75, directory=tmp_path)
    assert_linear_answer(result)
    assert result.n_failed == 0 and result.n_runs == len(calls)
    for runs in result.runs, cesjax.load(tmp_path).runs:
        np.testing.assert_allclose(runs.outputs, runs.parameters @ MATRIX.T)


@pytest.mark.slow
def test_a_kill_with_two_batches_open_loses_no_run(key, tmp_path):
    code = (
        "import concurrent.futures as c, os, sys, jax, cesjax; "
        "from tests.drivers.test_stragglers import held_up; "
        "problem, _ = held_up(c.ThreadPoolExecutor(2), lambda: os.kill(os.getpid(), 9)); "
        "cesjax.run(jax.random.key(0), problem, wait_for=0.75, directory=sys.argv[1])"
    )
    killed = subprocess.run([sys.executable, "-c", code, tmp_path], cwd=Path(__file__).parents[2])
    assert killed.returncode == -signal.SIGKILL and (tmp_path / "runs/001/plan.npz").exists()
    kept, calls = len(list(tmp_path.glob("runs/*/member_*"))), []
    with concurrent.futures.ThreadPoolExecutor(2) as threads:
        simulator = cesjax.external(lambda x: calls.append(x) or MATRIX @ x, threads)
        result = cesjax.run(key, standard(simulator, DATA), wait_for=0.75, directory=tmp_path)
    assert_linear_answer(result)
    assert 9 <= kept <= 11 and len(calls) == result.n_runs - kept + 1  # one confirms the others
    np.testing.assert_allclose(result.runs.outputs, result.runs.parameters @ MATRIX.T)


def test_runs_that_end_during_a_round_outlive_an_interruption(key, monkeypatch):
    calls, may_end = [], threading.Event()

    def simulator(theta):
        calls.append(theta)
        assert theta is not calls[0] or may_end.wait(300)
        return MATRIX @ theta

    def interrupted(*_):
        may_end.set()
        threads.shutdown()
        raise KeyboardInterrupt

    monkeypatch.setattr("cesjax.drivers.loop.plain_round", interrupted)
    threads = concurrent.futures.ThreadPoolExecutor(2)
    with pytest.raises(KeyboardInterrupt) as caught:
        cesjax.run(key, standard(cesjax.external(simulator, threads), DATA), wait_for=0.5)
    assert len(caught.value.runs) == 12


@pytest.mark.slow
def test_late_runs_on_a_dask_cluster(key, tmp_path):
    def simulator(theta):
        with contextlib.suppress(FileExistsError):
            (tmp_path / "first").touch(exist_ok=False)
            for _ in range(3000):
                if (tmp_path / "results/runs/001/member_001.npz").exists():
                    break
                time.sleep(0.1)
            else:
                return None
        return MATRIX @ theta

    with dask_client(
        tmp_path / "dask", threads_per_worker=3, processes=False, protocol="tcp"
    ) as client:
        problem = standard(cesjax.external(simulator, client), DATA)
        result = cesjax.run(key, problem, wait_for=0.75, directory=tmp_path / "results")
    assert_linear_answer(result)
    assert result.n_failed == 0


@pytest.mark.parametrize("share", [0, 1.5, 75, np.nan, True, "most"])
def test_wait_for_is_a_share(share):
    with pytest.raises(ValueError, match="wait_for is a share"):
        cesjax.run(jax.random.key(0), standard(lambda x: MATRIX @ x, DATA), wait_for=share)
