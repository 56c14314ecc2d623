"""Runs share nothing, none is lost, and none is stale."""

import threading
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cesjax

PRIOR, Y = {"x": cesjax.Normal(np.zeros(2), 1)}, [0.5, -0.5]
GAIN = np.ones(2)


def problem_of(simulator, prior=PRIOR):
    return cesjax.Problem(simulator, prior, Y, noise_sd=0.1)


def runs_of(problem, members=12):
    return cesjax.calibrate(jax.random.key(0), problem, members=members, iterations=1).runs


@pytest.mark.parametrize("threads", [0, 1])
def test_a_run_may_change_its_parameters_and_reuse_its_output(threads):
    buffer = {"u": np.zeros(2)}

    def simulator(p):
        p["x"] *= 3
        p["rock"]["depths"] += 1
        buffer["u"][:] = p["x"] + p["rock"]["depths"]
        return buffer

    prior = PRIOR | {"rock": {"depths": np.zeros(2)}}
    with ThreadPoolExecutor(1) as pool:
        simulator = cesjax.external(simulator, pool if threads else None)
        runs = runs_of(cesjax.Problem(simulator, prior, {"u": Y}, noise_sd=1))
    np.testing.assert_allclose(runs.outputs, 3 * runs.parameters["x"] + 1)


def test_requests_share_no_array(key):
    first, second, *_ = cesjax.Campaign(key, problem_of(None, PRIOR | {"t": np.ones(2)})).ask()
    first.parameters["t"] *= 0
    assert second.parameters["t"].tolist() == [1, 1]


@pytest.mark.parametrize("bad", [1, 5])
def test_malformed_first_outputs_are_failed_runs(bad):
    calls = []

    def simulator(p):
        calls.append(p)
        return p["x"][: 1 if len(calls) <= bad else 2]

    runs = runs_of(problem_of(cesjax.external(simulator)))
    assert np.flatnonzero(runs.failed).tolist() == list(range(bad)) and "shape" in runs.errors[0]


def test_a_simulator_that_is_set_up_wrongly_stops_early_and_spends_nothing(key, tmp_path):
    calls = []
    wrong = cesjax.external(lambda p: calls.append(p) or np.ones(3))
    with pytest.raises(cesjax.SimulatorError, match="each of the first 8 runs"):
        cesjax.run(key, problem_of(wrong), directory=tmp_path)
    assert len(calls) == 8 and not list(tmp_path.glob("runs/*/member*"))


def stopping_after(count, stop):
    made = []

    def simulator(p):
        if len(made) == count:
            stop()
        made.append(p["x"])
        return p["x"]

    return simulator, made


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.parametrize("call", [cesjax.run, cesjax.calibrate])
@pytest.mark.parametrize("threads", [0, 1])
def test_ctrl_c_hands_back_the_runs(call, threads, key):
    simulator, made = stopping_after(7, interrupt)
    with ThreadPoolExecutor(1) as pool, pytest.raises(KeyboardInterrupt) as caught:
        call(key, problem_of(cesjax.external(simulator, pool if threads else None)))
    np.testing.assert_array_equal(caught.value.runs.outputs, made)


@pytest.mark.filterwarnings("ignore::cesjax.CheckWarning")
def test_an_executor_that_shuts_down_hands_back_runs_to_go_on_from(key):
    pool, submitted = ThreadPoolExecutor(1), threading.Event()

    def shut_down():
        submitted.wait(0.2)
        pool.shutdown(wait=False, cancel_futures=True)

    simulator, made = stopping_after(9, shut_down)
    with pytest.raises(cesjax.SimulatorError, match="executor stopped") as caught:
        cesjax.run(key, problem_of(cesjax.external(simulator, pool)))
    np.testing.assert_array_equal(caught.value.runs.outputs, made)
    campaign = cesjax.Campaign(key, problem_of(None), start_from=caught.value.runs)
    assert campaign.ask()[0].id == 10


class Scaled(eqx.Module):
    def __call__(self, p):
        return GAIN * p["x"]


@pytest.mark.parametrize("simulator", [lambda p: GAIN * p["x"], Scaled()])
def test_each_call_sees_the_globals_as_they_are(simulator, monkeypatch):
    problem = problem_of(simulator)
    for gain in 1.0, 2.0:
        monkeypatch.setitem(globals(), "GAIN", np.full(2, gain))
        for runs in runs_of(problem), jax.jit(lambda: runs_of(problem))():
            np.testing.assert_allclose(runs.outputs, gain * runs.parameters["x"])


def test_an_unchanged_simulator_is_not_compiled_again():
    traces = []
    problem = problem_of(lambda p: traces.append(1) or jnp.sin(p["x"]))
    runs_of(problem)
    traces.clear()
    runs_of(problem)
    assert len(traces) == 1  # the look at what it computes
