import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import cesjax
from cesjax.cli import main

PACKAGE = Path(cesjax.__file__).parent
LAYERS = [
    {"problem"},
    {"kalman", "emulators", "samplers", "models"},
    {"storage"},
    {"execution"},
    {"workflow"},
    {"plots"},
    {"cli"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}


def test_imports_run_downward():
    for path in PACKAGE.glob("*/**/*.py"):
        own = path.relative_to(PACKAGE).parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            if isinstance(node, ast.ImportFrom):
                names = [f"{node.module}.{alias.name}" for alias in node.names]
            for other in (name.split(".")[1] for name in names if name.startswith("cesjax.")):
                assert other == own or HEIGHT[other] < HEIGHT[own], f"{path} imports {other}"


def test_importing_changes_no_jax_setting_and_loads_no_extra():
    code = (
        "import jax; before = dict(jax.config.values); import cesjax; "
        "assert before.items() <= jax.config.values.items(); import sys, cesjax.cli; "
        "assert not {'matplotlib', 'arviz', 'distributed', 'umbridge'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=PACKAGE.parent)


@pytest.mark.parametrize("flags", [[], ["--paper"]])
def test_the_demo_prints_the_posterior_beside_the_truth(flags, capsys):
    assert main(["demo", "linear", *flags]) == 0
    rows = re.findall(r"theta\[\d\] +(\S+) +(\S+) +(\S+)", capsys.readouterr().out)
    assert [float(truth) for truth, _, _ in rows] == [-1, 2]
    assert all(abs(float(mean) - float(truth)) < 4 * float(sd) < 1 for truth, mean, sd in rows)
