import errno
import json
import os
import pickle
import shutil
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cesjax
from tests.problems import DATA, MATRIX, assert_linear_answer, standard

pytestmark = pytest.mark.filterwarnings("error::cesjax.CheckWarning")

TESTS = Path(__file__).parents[1]


def counted(calls, stop_at=None, stop=None):
    def simulator(theta):
        calls.append(theta)
        if len(calls) == stop_at:
            stop()
        return MATRIX @ theta

    return standard(cesjax.external(simulator), DATA)


@pytest.fixture(scope="module")
def whole():
    return cesjax.run(jax.random.key(0), counted([]))


def assert_resumes(directory, whole, made):
    calls = []
    result = cesjax.run(jax.random.key(0), counted(calls), directory=directory)
    assert len(calls) == whole.n_runs - made + 1  # and the run that confirms the others
    np.testing.assert_array_equal(result.samples, whole.samples)


@pytest.mark.slow
def test_sigkill_loses_only_the_run_in_flight(whole, tmp_path):
    code = (
        "import os, sys, jax, cesjax; from tests.drivers.test_directories import counted; "
        "problem = counted([], 20, lambda: os.kill(os.getpid(), 9)); "
        "cesjax.run(jax.random.key(0), problem, directory=sys.argv[1])"
    )
    killed = subprocess.run([sys.executable, "-c", code, tmp_path], cwd=TESTS.parent)
    assert killed.returncode == -signal.SIGKILL
    with pytest.raises(ValueError, match="19 runs but no result yet"):
        cesjax.load(tmp_path)
    assert_resumes(tmp_path, whole, 19)


def test_ctrl_c_leaves_it_resumable(whole, tmp_path, key):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    with pytest.raises(KeyboardInterrupt):
        cesjax.run(
            key, counted([], 5, lambda: signal.raise_signal(signal.SIGINT)), directory=tmp_path
        )
    assert_resumes(tmp_path, whole, 4)


def test_a_full_disk_leaves_it_resumable(whole, tmp_path, key, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(OSError, match="No space"):
        cesjax.run(
            key, counted([], 9, lambda: monkeypatch.setattr(os, "fsync", full)), directory=tmp_path
        )
    monkeypatch.undo()
    assert_resumes(tmp_path, whole, 8)


def test_a_mended_simulator_gets_another_try(tmp_path, key):
    with pytest.raises(cesjax.SimulatorError, match="ZeroDivisionError"):
        cesjax.run(key, standard(cesjax.external(lambda theta: 1 / 0), DATA), directory=tmp_path)
    result = cesjax.run(key, counted([]), directory=tmp_path)
    assert_linear_answer(result)
    assert result.n_failed == 24


def test_carried_states_survive_a_restart(tmp_path, key):
    step = cesjax.stateful(
        lambda t, age: (MATRIX @ t + 1e-4 * age, age + 1), lambda key: jnp.zeros(())
    )
    problem = standard(step, DATA)
    with pytest.warns(cesjax.CheckWarning):
        cesjax.run(key, problem, 12, directory=tmp_path)
    runs = cesjax.run(key, problem, directory=tmp_path).runs
    np.testing.assert_allclose((runs.outputs - runs.parameters @ MATRIX.T)[12:24], 1e-4)


def test_a_second_user_and_a_changed_problem_are_refused(tmp_path, key):
    def intrude():
        with pytest.raises(ValueError, match="in use by another process"):
            cesjax.run(key, counted([]), directory=tmp_path)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        cesjax.run(key, counted([], 2, intrude), directory=tmp_path)
    simulator = counted([]).simulator
    for other_key, problem, what in [
        (key, standard(simulator, DATA + 1e-6), "y"),
        (key, standard(simulator, DATA, noise_sd=0.2), "noise_sd"),
        (key, cesjax.Problem(simulator, cesjax.Normal([0, 0], 2), DATA, noise_sd=0.1), "the prior"),
        (jax.random.key(1), counted([]), "the random key"),
    ]:
        with pytest.raises(ValueError, match=f": {what} changed"):
            cesjax.run(other_key, problem, directory=tmp_path)


def test_ask_and_tell_in_any_order_and_in_part_is_run(whole, tmp_path, key):
    def reopened():
        return cesjax.Campaign(key, standard(None, DATA), directory=tmp_path)

    while requests := (campaign := reopened()).ask():
        for request in requests[::-1][:10]:
            campaign.tell(request.id, MATRIX @ request.parameters)
    np.testing.assert_array_equal(campaign.result.samples, whole.samples)
    campaign.tell(0, whole.runs.outputs[0])
    for id, message in [(0, "already told"), (999, "not been asked")]:
        with pytest.raises(ValueError, match=message):
            campaign.tell(id, DATA)
    np.testing.assert_array_equal(cesjax.load(tmp_path).samples, whole.samples)


def test_format_1_opens_whole(tmp_path):
    directory = shutil.copytree(TESTS / "format_1", tmp_path / "copy")
    result = cesjax.load(directory)
    assert_linear_answer(result)
    assert result.n_runs == 36
    np.testing.assert_allclose(result.runs.outputs, result.runs.parameters @ MATRIX.T)
    np.testing.assert_allclose(
        result.emulator.predict([0.5, -1]).mean, MATRIX @ [0.5, -1], atol=1e-9
    )
    settings = directory / "cesjax.json"
    settings.write_text(json.dumps(json.loads(settings.read_text()) | {"format": 99}))
    with pytest.raises(ValueError, match="format 99"):
        cesjax.load(directory)


def test_a_format_1_directory_left_in_mid_batch_goes_on_without_losing_a_run(tmp_path, key):
    directory, calls = shutil.copytree(TESTS / "format_1", tmp_path / "copy"), []
    stored, settings = cesjax.load(directory).runs, (directory / "cesjax.json").read_bytes()
    for name in ("result", "runs/001/member_004", "runs/001/member_009"):
        (directory / f"{name}.npz").unlink()
    cesjax.Campaign(key, standard(None, DATA), directory=directory).tell(27, stored.outputs[27])
    result = cesjax.run(key, counted(calls), directory=directory)
    assert_linear_answer(result)
    np.testing.assert_allclose(calls[1:], stored.parameters[[32]])
    np.testing.assert_allclose(result.runs.outputs, stored.outputs)
    assert (directory / "cesjax.json").read_bytes() == settings


def test_the_reasons_of_a_format_1_result_get_their_kinds(tmp_path):
    path = shutil.copytree(TESTS / "format_1", tmp_path / "copy") / "result.npz"
    reasons = ["The chains have not mixed: R-hat is 1.5.", "The budget of 36 runs is spent."]
    np.savez(path, **(dict(np.load(path)) | {"reasons": np.array(reasons)}))
    with pytest.warns(cesjax.CheckWarning):
        check = cesjax.load(path.parent).check
    assert list(check.reasons) == reasons and [x.kind for x in check.faults] == ["mixing", "budget"]


def test_format_2_opens_whole(tmp_path):
    result = cesjax.load(shutil.copytree(TESTS / "format_2", tmp_path / "copy"))
    assert result.check.passed and result.problem.labels == ("early", "late", "last")
    assert list(result.samples) == ["rate", "dispersion"] and result.problem.prior.fixed == {
        "size": 40
    }
    expected = 40 * np.exp(-np.outer(result.runs.parameters["rate"], [1, 2, 3]))
    np.testing.assert_allclose(result.runs.outputs, expected)
    assert result.residuals.shape == (1, 3)


@pytest.mark.parametrize("on_disk", [False, True])
def test_a_campaign_goes_on_after_failures_and_takes_corrections(on_disk, whole, key, tmp_path):
    campaign = cesjax.Campaign(key, standard(None, DATA), directory=tmp_path if on_disk else None)
    requests = campaign.ask()
    campaign.tell_all({run.id: None for run in requests}, "the licence ran out")
    with pytest.raises(cesjax.SimulatorError, match="licence ran out(.|\n)*ask again"):
        campaign.ask()
    campaign.tell_all({run.id: MATRIX @ run.parameters + (run.id == 3) for run in requests})
    with pytest.raises(ValueError, match="replace=True"):
        campaign.tell(3, whole.runs.outputs[3])
    campaign.tell(3, whole.runs.outputs[3], replace=True)
    while requests := campaign.ask():
        campaign.tell_all({run.id: MATRIX @ run.parameters for run in requests})
    np.testing.assert_array_equal(campaign.result.samples, whole.samples)
    campaign.tell(0, None, replace=True)
    assert campaign.result is None and not (tmp_path / "result.npz").exists()


def test_a_new_campaign_asks_on_after_failures_that_were_reported(key, tmp_path):
    def reopened():
        return cesjax.Campaign(key, standard(None, DATA), directory=tmp_path)

    reopened().tell_all({run.id: None for run in reopened().ask()})
    with pytest.raises(cesjax.SimulatorError):
        reopened().ask()
    assert reopened().ask()[0].id == 12


def test_a_result_pickles_without_its_simulator(whole):
    again = pickle.loads(pickle.dumps(whole))
    assert again.problem.simulator is None and whole.problem.simulator is not None
    np.testing.assert_array_equal(again.samples, whole.samples)
    np.testing.assert_array_equal(again.emulator.predict([0, 1]), whole.emulator.predict([0, 1]))


def test_the_progress_bar_says_what_is_happening(key, capsys):
    cesjax.run(key, counted([]), progress=True)
    shown = capsys.readouterr().err
    assert all(x in shown for x in ("emulating 12 runs", "running", "sampling", "is accurate"))


@pytest.mark.slow
def test_a_network_is_resumed_and_loaded_as_it_was(key, tmp_path):
    problem = standard(lambda x: MATRIX @ x + 0.3 * jnp.sin(x[0] * x[1]), DATA)
    options = {"emulator": cesjax.NeuralNetwork(16, 200), "batch_size": 30}
    with warnings.catch_warnings(action="ignore", category=cesjax.CheckWarning):
        whole = cesjax.run(key, problem, 90, **options)
        cesjax.run(key, problem, 30, directory=tmp_path, **options)
        cesjax.run(key, problem, 90, directory=tmp_path, **options)
        loaded = cesjax.load(tmp_path)
    assert whole.n_batches > 1 and whole.history.memory.layers
    np.testing.assert_array_equal(loaded.samples, whole.samples)
    np.testing.assert_array_equal(loaded.emulator.predict([2, 2]), whole.emulator.predict([2, 2]))
