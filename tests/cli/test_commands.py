import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from cesjax.cli import main
from cesjax.cli.config import Config
from cesjax.cli.problems import problem_of
from cesjax.io.tables import write_table
from tests.helpers import read_columns

pytestmark = pytest.mark.filterwarnings("error::cesjax.CheckWarning")


def decay(amplitude, rate):
    return amplitude[..., None] * np.exp(-0.75 * rate[..., None] * np.arange(3))


@pytest.fixture
def starter(tmp_path):
    assert main(["init", str(tmp_path)]) == 0
    return str(tmp_path / "problem.toml")


@pytest.mark.slow
def test_the_starter_runs_and_its_exit_status_tells_the_verdict(starter, tmp_path, capsys):
    problem = Path(starter)
    assert main(["init", str(tmp_path)]) == 1
    problem.write_text(problem.read_text().replace("budget = 300", "budget = 12"))
    assert main(["run", starter]) == 3
    problem.write_text(problem.read_text().replace("budget = 12", "budget = 300"))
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
    assert len(folders) == 12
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


def test_new_runs_are_asked_for_and_told_while_others_are_awaited(starter, tmp_path, capsys):
    Path(starter).write_text(Path(starter).read_text().replace("[run]", "[run]\nwait_for = 0.75"))
    capsys.readouterr()
    assert main(["ask", starter, "--count", "3"]) == main(["ask", starter, "--count", "2"]) == 0
    folders = dict(line.split(",", 1) for line in capsys.readouterr().out.splitlines())
    assert list(folders) == list("01234")
    for id in "134":
        subprocess.run([sys.executable, tmp_path / "model.py"], cwd=folders[id], check=True)
    assert main(["tell", starter]) == main(["status", starter]) == 0
    assert "3 runs made, 0 failed; 1 batches finished.\nAwaited: 0 2\n" in capsys.readouterr().out
    assert asked(starter, capsys) == [Path(folders[id]) for id in "02"]


def test_from_runs_on_the_command_line(starter, tmp_path, capsys):
    amplitude, rate = np.random.default_rng(0).uniform([1, 0.3], [2, 1.2], (40, 2)).T
    rows = np.column_stack([rate, amplitude, decay(amplitude, rate)]).tolist()
    write_table(tmp_path / "runs.csv", ["Rate", "amplitude", "y0", "y1", "y2"], rows)
    assert main(["from-runs", starter, str(tmp_path / "runs.csv")]) == 0
    mean = re.search(r"amplitude +(\S+)", capsys.readouterr().out)[1]
    np.testing.assert_allclose(float(mean), 1.5, atol=0.03)


def asked(starter, capsys):
    capsys.readouterr()
    assert main(["ask", starter]) == 0
    return [Path(line.split(",", 1)[1]) for line in capsys.readouterr().out.splitlines()]


def test_an_unreadable_output_fails_its_run_until_it_is_told_again(starter, tmp_path, capsys):
    folders = asked(starter, capsys)

    def stored():
        return np.load(tmp_path / "results/runs/000/member_002.npz")["output"].tolist()

    for folder, text in zip(folders, ["1 2 3", "1 2"]):
        (folder / "output.txt").write_text(text)
    assert main(["tell", starter]) == 0 and np.isnan(stored()).all()
    assert "member_002/output.txt, lines 1 to 1" in capsys.readouterr().err
    (folders[1] / "output.txt").write_text("1 2 4")
    assert main(["tell", starter]) == 0 and stored() == [1, 2, 4]
    (folders[1] / "output.txt").write_text("1 2 5")
    assert main(["tell", starter, "--ids", "1"]) == 1 and "--replace" in capsys.readouterr().err
    assert main(["tell", starter, "--ids", "1", "--replace"]) == 0 and stored() == [1, 2, 5]


def test_a_tell_reads_no_other_run(starter, tmp_path, capsys):
    for folder in asked(starter, capsys)[:2]:
        (folder / "output.txt").write_text("1 2 3")
    assert main(["tell", starter, "--ids", "0"]) == 0
    (tmp_path / "results/runs/000/member_001.npz").write_text("reading this would raise")
    assert main(["tell", starter, "--ids", "1"]) == 0
    assert np.load(tmp_path / "results/runs/000/member_002.npz")["output"].tolist() == [1, 2, 3]


@pytest.mark.slow
def test_two_hundred_jobs_tell_at_once_and_lose_nothing(starter, tmp_path, capsys):
    Path(starter).write_text(Path(starter).read_text() + "batch_size = 200\n")
    for id, folder in enumerate(asked(starter, capsys)):
        (folder / "output.txt").write_text(f"{id} 0 0")
    # Each waits for the signal, so that they write together. One in ten reads every folder.
    code = "import cesjax.cli.bookkeeping; print(flush=True); input(); exit(cesjax.cli.main())"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    jobs = [
        subprocess.Popen(
            [sys.executable, "-c", code, "tell", starter, *["--ids", str(id)] * (id % 10 > 0)],
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            **pipes,
        )
        for id in range(200)
    ]
    for job in jobs:
        job.stdout.readline()
    for job in jobs:
        job.stdin.write(b"\n")
        job.stdin.flush()
    assert [(job.communicate(), job.returncode)[1] for job in jobs] == [0] * 200
    records = sorted(tmp_path.glob("results/runs/000/*member*"))
    assert [np.load(path)["output"][0] for path in records] == list(range(200))


def test_likelihoods_in_the_problem_file(starter):
    path, base = (
        Path(starter),
        Path(starter).read_text().replace("noise_sd = 0.05", 'outputs = ["a", "b", "c"]'),
    )
    (path.parent / "data.txt").write_text("4\n2\n0.5\n")
    path.write_text(
        base
        + '[[likelihood]]\nkind = "NegativeBinomial"\noutputs = ["a", 1]\n'
        + 'dispersion = "LogNormal(0, 1)"\n'
        + '[[likelihood]]\nkind = "LogNormal"\noutputs = ["c"]\nsigma = 0.2\n'
    )
    problem = problem_of(Config.read(path))
    assert problem.unknowns.names == ("amplitude", "rate", "dispersion")
    expected = stats.nbinom(1, 1 / 4).logpmf([4, 2]).sum() + stats.lognorm(0.2, 0, 3).logpdf(0.5)
    np.testing.assert_allclose(
        problem.likelihood.log_probs(np.full((1, 3), 3.0), np.zeros(1)), expected
    )
    path.write_text(f'{base}[likelihood]\nkind = "Synthetic"')
    assert problem_of(Config.read(path)).is_synthetic
    for table, message in [('kind = "Poisson"', "y holds 0.5"), ('kind = "StudentT"', "'scale'")]:
        path.write_text(f"{base}[likelihood]\n{table}")
        with pytest.raises(ValueError, match=f"problem.toml: .*{message}"):
            problem_of(Config.read(path))


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.parametrize("link", ["true", "false"])
def test_an_output_among_the_inputs_is_no_jobs_output(link, tmp_path, capsys):
    main(["init", str(tmp_path)])
    (tmp_path / "inputs").mkdir()
    (tmp_path / "inputs/output.txt").write_text("1 2 3")
    edit(path := tmp_path / "problem.toml", "workers = 2", f'inputs = "inputs"\nlink = {link}')
    assert main(["ask", str(path)]) == main(["tell", str(path)]) == 0
    assert "Told 0 runs" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "old", "new", "change"),
    [
        ("prior.toml", "0.75", "1.5", "the fixed parameter interval"),
        ("model.py", "range(3)", "range(1, 4)", "the file model.py"),
    ],
)
def test_an_edit_that_changes_the_outputs_is_reported(name, old, new, change, tmp_path, capsys):
    main(["init", str(tmp_path)])
    path = str(tmp_path / "problem.toml")
    main(["ask", path])
    (tmp_path / "results/iteration_000/member_001/output.txt").write_text("1 2 3")
    assert main(["tell", path]) == main(["ask", path]) == 0
    edit(tmp_path / name, old, new)
    assert main(["ask", path]) == 1 and f"{change} changed" in capsys.readouterr().err
    assert main(["run", path]) == 1 and "it gave [0] 1, [1] 2, [2] 3" in capsys.readouterr().err


@pytest.mark.parametrize("later", [["tell"], ["tell", "--ids", "0"], ["ask"]])
def test_the_rest_of_a_half_written_output_is_taken(later, starter, tmp_path, capsys):
    output = asked(starter, capsys)[0] / "output.txt"
    output.write_text("1 2 12.5")
    assert main(["tell", starter]) == 0
    output.write_text("1 2 12.53e3\n")
    assert main([later[0], starter, *later[1:]]) == 0
    assert np.load(tmp_path / "results/runs/000/member_001.npz")["output"][2] == 12530


def test_a_result_is_not_shown_for_data_that_were_edited(starter, tmp_path, capsys):
    assert main(["run", starter]) == main(["summary", starter]) == 0
    edit(tmp_path / "data.txt", "0.86", "0.68")
    for command in "summary", "report":
        assert main([command, starter]) == 1 and "y changed" in capsys.readouterr().err
    assert main(["summary", str(tmp_path / "results")]) == 0


def test_columns_with_other_names_than_the_data_are_refused(starter, tmp_path, capsys):
    (tmp_path / "data.txt").write_text("h3,h2,h1\n0.55,0.86,1.52\n")
    (tmp_path / "runs.csv").write_text("amplitude,rate,well1,well2,well3\n1,1,1,2,3\n")
    assert main(["from-runs", starter, str(tmp_path / "runs.csv")]) == 1
    assert "no columns for the outputs ['h3', 'h2', 'h1']" in capsys.readouterr().err


def test_the_names_in_files_of_data_noise_and_outputs_are_matched(tmp_path):
    main(["init", str(tmp_path)])
    (tmp_path / "data.txt").write_text("late,early,mid\n3.0,1.0,2.0\n")
    (tmp_path / "cov.csv").write_text(",mid,late,early\nearly,0,0,1\nmid,4,0,0\nlate,0,9,0\n")
    edit(path := tmp_path / "problem.toml", "noise_sd = 0.05", 'noise_cov = "cov.csv"')
    np.testing.assert_allclose(problem_of(Config.read(path)).residuals(np.zeros(3)), -1)
    main(["ask", str(path)])
    (tmp_path / "results/iteration_000/member_001/output.txt").write_text("Mid Early Late\n2 1 3")
    (tmp_path / "told.csv").write_text("id,early,mid,late\n1,1,2,3\n")
    assert main(["tell", str(path)]) == main(["tell", str(path), str(tmp_path / "told.csv")]) == 0
    for run in (tmp_path / "results/runs/000").glob("member*"):
        assert np.load(run)["output"].tolist() == [3, 1, 2]
    edit(path, "[simulator]", 'outputs = ["early", "mid", "late"]\n[simulator]')
    assert problem_of(Config.read(path)).y.tolist() == [1, 2, 3]


def test_a_table_that_disagrees_with_the_problem_names_the_cause(tmp_path, capsys):
    main(["init", str(tmp_path)])
    path, table = tmp_path / "problem.toml", tmp_path / "runs.csv"
    table.write_text("amplitude,rate,interval,y1,y2,y3\n1,1,1.5,1,2,3\n")
    assert main(["from-runs", str(path), str(table)]) == 1
    assert "interval is fixed at 0.75, but a run has 1.5" in capsys.readouterr().err
    (tmp_path / "data.txt").write_text("flow\n1.5\n\n0.5\n")
    assert main(["from-runs", str(path), str(table)]) == 1
    assert "data.txt has 2 values" in capsys.readouterr().err
    edit(path, "[simulator]", 'outputs = ["y1", "y2", "y3"]\n[simulator]')
    np.testing.assert_array_equal(problem_of(Config.read(path)).y, [1.5, np.nan, 0.5])


def test_forecasts_are_printed_and_written(starter, tmp_path, capsys, random):
    problem = Path(starter)
    text = re.sub(r"(?m)^y = .*$", "y = [1.52, 0.86, nan]", problem.read_text())
    problem.write_text(text)
    values = np.column_stack([random.uniform(1, 2, 60), random.uniform(0.3, 1.3, 60)])
    rows = np.hstack([values, decay(*values.T)]).tolist()
    write_table(tmp_path / "runs.csv", ["amplitude", "rate", "y1", "y2", "y3"], rows)
    file = tmp_path / "forecasts.csv"
    assert main(["from-runs", starter, str(tmp_path / "runs.csv"), "--forecasts", str(file)]) == 0
    assert "emulator's share" in capsys.readouterr().out
    draws = np.loadtxt(file, delimiter=",", skiprows=1)
    assert file.read_text().splitlines()[0] == "draw,2,measurement of 2"
    assert np.std(draws[:, 2] - draws[:, 1]) == pytest.approx(0.05, rel=0.1)
    assert draws.shape == (1000, 3) and draws[:, 1].mean() == pytest.approx(
        0.86**2 / 1.52, abs=0.03
    )
