"""The notebooks run, at reduced size, and what they hold is fit to publish."""

import re
from pathlib import Path

import nbclient
import nbformat
import pytest

NOTEBOOKS = sorted(Path(__file__).parents[1].glob("notebooks/*.ipynb"))
pytestmark = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def figures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.mark.slow
def test_it_draws_the_figures_that_it_holds(path, tmp_path, monkeypatch):
    monkeypatch.setenv("CESJAX_QUICK", "1")
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, 4)
    stored = figures(notebook)
    nbclient.execute(notebook, cwd=tmp_path, timeout=1200)
    assert figures(notebook) == stored > 0


def test_its_outputs_are_small_and_name_no_local_path(path):
    assert path.stat().st_size < 400_000
    for output in outputs(nbformat.read(path, 4)):
        text = output.get("text", "") + output.get("data", {}).get("text/plain", "")
        assert output.get("name") != "stderr" and not re.search(r"(^|\s)/\w+/", text)
