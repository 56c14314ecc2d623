import errno
import json
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cesjax
from cesjax.cli import main
from cesjax.storage.tables import read_columns, write_table
from tests.problems import DATA, MATRIX, assert_linear_answer, standard

pytestmark = pytest.mark.filterwarnings("error::cesjax.CheckWarning")
TESTS = Path(__file__).parent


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
    assert len(calls) == whole.n_runs - made
    np.testing.assert_array_equal(result.samples, whole.samples)


def test_sigkill_loses_only_the_run_in_flight(whole, tmp_path):
    code = (
        "import os, sys, jax, cesjax; from tests.test_directories import counted; "
        "problem = counted([], 30, lambda: os.kill(os.getpid(), 9)); "
        "cesjax.run(jax.random.key(0), problem, directory=sys.argv[1])"
    )
    killed = subprocess.run([sys.executable, "-c", code, tmp_path], cwd=TESTS.parent)
    assert killed.returncode == -signal.SIGKILL
    with pytest.raises(ValueError, match="29 runs but no result yet"):
        cesjax.load(tmp_path)
    assert_resumes(tmp_path, whole, 29)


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
        cesjax.run(key, problem, 24, directory=tmp_path)
    runs = cesjax.run(key, problem, directory=tmp_path).runs
    np.testing.assert_allclose((runs.outputs - runs.parameters @ MATRIX.T)[24:36], 1e-4)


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


def decay(amplitude, rate):
    return amplitude[..., None] * np.exp(-0.75 * rate[..., None] * np.arange(3))


@pytest.fixture
def starter(tmp_path):
    assert main(["init", str(tmp_path)]) == 0
    return str(tmp_path / "problem.toml")


def test_the_starter_runs_and_its_exit_status_tells_the_verdict(starter, tmp_path, capsys):
    problem = Path(starter)
    assert main(["init", str(tmp_path)]) == 1
    problem.write_text(problem.read_text().replace("budget = 300", "budget = 24"))
    assert main(["run", starter]) == 3
    problem.write_text(problem.read_text().replace("budget = 24", "budget = 300"))
    assert main(["run", starter]) == 0
    assert main(["summary", str(tmp_path / "results"), "--csv", str(tmp_path / "draws.csv")]) == 0
    draws, _ = read_columns(tmp_path / "draws.csv", ["amplitude", "rate"], others=False)
    np.testing.assert_allclose(decay(*draws.T).mean(axis=0), [1.52, 0.86, 0.55], atol=0.05)
    assert main(["status", starter]) == 0 and "passed its check" in capsys.readouterr().out
    problem.write_text(problem.read_text().replace("budget", "bugdet"))
    assert main(["run", starter]) == 1 and "no key 'bugdet'" in capsys.readouterr().err


def test_ask_and_tell_on_the_command_line(starter, tmp_path, capsys):
    capsys.readouterr()
    assert main(["ask", starter]) == 0
    folders = dict(line.split(",", 1) for line in capsys.readouterr().out.splitlines())
    assert len(folders) == 24
    subprocess.run([sys.executable, tmp_path / "model.py"], cwd=folders["7"], check=True)
    assert main(["tell", starter, "--failed", "2"]) == 0
    write_table(tmp_path / "told.csv", ["y2", "ID", "y1", "y3"], [[2.0, 5, 1.0, 3.0]])
    assert main(["tell", starter, str(tmp_path / "told.csv")]) == 0
    assert main(["status", starter]) == 0
    assert (
        "3 runs made, 1 failed; 0 batches finished.\nAwaited: 0 1 3 4 6 8 "
        in capsys.readouterr().out
    )
    assert np.load(tmp_path / "results/runs/000/member_006.npz")["output"].tolist() == [1, 2, 3]


def test_from_runs_on_the_command_line(starter, tmp_path, capsys):
    amplitude, rate = np.random.default_rng(0).uniform([1, 0.3], [2, 1.2], (40, 2)).T
    rows = np.column_stack([rate, amplitude, decay(amplitude, rate)]).tolist()
    write_table(tmp_path / "runs.csv", ["Rate", "amplitude", "y0", "y1", "y2"], rows)
    assert main(["from-runs", starter, str(tmp_path / "runs.csv")]) == 0
    mean = re.search(r"amplitude +(\S+)", capsys.readouterr().out)[1]
    np.testing.assert_allclose(float(mean), 1.5, atol=0.03)
