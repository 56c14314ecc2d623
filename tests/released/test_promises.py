"""Programs written against version 0.1.0 go on working."""

import functools
import importlib
import inspect
import json
import re
from pathlib import Path

import pytest

HERE = Path(__file__).parent
# For each name, its arguments: "*" marks one given by keyword only, and "=" one with a default.
# Null stands for an attribute, and for a class whose objects only cesjax makes.
SIGNATURES = json.loads((HERE / "signatures.json").read_text("utf-8"))
EXAMPLES = re.findall(r"```python\n(.*?)```", (HERE / "examples.md").read_text("utf-8"), re.S)


def test_every_released_call_still_binds():
    for place, arguments in SIGNATURES.items():
        module, name = place.split(":")
        found = functools.reduce(getattr, name.split("."), importlib.import_module(module))
        if not arguments:
            continue
        now = inspect.signature(found)
        now = now.replace(parameters=[p for p in now.parameters.values() if p.name != "self"])
        words = {word.strip("*="): word for word in arguments.split()}
        positional = [name for name, word in words.items() if not word.startswith("*")]
        by_place = now.bind_partial(*positional).arguments
        assert list(by_place) == positional, place
        now.bind(**dict.fromkeys(words))
        now.bind(**{name: None for name, word in words.items() if not word.endswith("=")})


@pytest.mark.slow
@pytest.mark.filterwarnings("error::cesjax.CheckWarning")
@pytest.mark.parametrize("code", EXAMPLES, ids=range(len(EXAMPLES)))
def test_the_released_examples_run_unchanged(code, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(code, {})
    assert ("R-hat" in capsys.readouterr().out) == ("print(" in code)
