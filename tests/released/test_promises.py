"""Programs written against a released commit go on working."""

import gzip
import re
from pathlib import Path

import numpy as np
import pytest

import cesjax

HERE = Path(__file__).parent
EXAMPLES = re.findall(
    r"```python\n(.*?)```", (HERE / "examples_39bcd84.md").read_text("utf-8"), re.S
)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::cesjax.CheckWarning")
@pytest.mark.parametrize("code", EXAMPLES, ids=range(len(EXAMPLES)))
def test_the_released_examples_run_unchanged(code, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(code, {})
    assert ("R-hat" in capsys.readouterr().out) == ("print(" in code)


def unzipped(release, folder):
    path = folder / "result.pickle"
    path.write_bytes(gzip.decompress((HERE / f"result_{release}.pickle.gz").read_bytes()))
    return path


def test_a_pickled_result_opens(key, tmp_path):
    """Its simulator was s a + b, with s fixed at 2."""
    result = cesjax.load(unzipped("c1464de", tmp_path))
    np.testing.assert_allclose(result.samples["b"][0, 0], [0.743191735392019, 1.9138098626322229])
    fitted = result.emulator.predict({"a": 0.4, "b": [0.1, 1.1]}).mean
    np.testing.assert_allclose(fitted, [0.9, 1.9], atol=0.005)
    assert "Check passed" in str(result) and result.problem.prior.fixed == {"s": 2}
    np.testing.assert_allclose(
        result.forecast(key, 20), result.push(lambda p: 2 * p["a"] + p["b"], 20), atol=0.01
    )


def test_a_pickled_dict_of_a_labelled_and_constrained_result_opens(key, tmp_path):
    """Its outputs were up, down, 2 pair[0] and pair[1], of which the last had no datum."""
    stored = cesjax.load(unzipped("39bcd84", tmp_path))
    result = stored["result"]
    assert stored["note"] == "kept" and len(stored["runs"]) == result.n_runs == 28
    np.testing.assert_allclose(result.samples["pair"][0, 0], [0.07221072, -0.57614098])
    np.testing.assert_allclose(stored["runs"].parameters["rates"]["up"], result.runs.outputs[:, 0])
    assert [x.kind for x in result.check.faults] == ["untested", "budget"]
    assert result.problem.labels.layout["heads"][0].ticks == ("a", "b") and result.problem.region
    assert result.problem.likelihood.robust.tolist() == [True, True, False, False]
    true = result.push(lambda p: p["pair"][1], 20)
    np.testing.assert_allclose(result.forecast(key, 20)[:, 3], true, atol=0.01)
    with pytest.raises(ValueError, match="another problem"):
        cesjax.load(
            tmp_path / "result.pickle", cesjax.Problem(None, cesjax.Normal(0, 1), 0, noise_sd=1)
        )
