import ast
import doctest
import importlib.metadata
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import cesjax
from cesjax import models
from cesjax.cli import main

PACKAGE = Path(cesjax.__file__).parent
LAYERS = [
    {"_base"},
    {"priors"},
    {"likelihoods"},
    {"kalman", "emulators", "samplers", "models"},
    {"io"},
    {"stages"},
    {"adaptive"},
    {"drivers"},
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
        "[getattr(cesjax, name) for name in cesjax.__all__]; "
        "assert before.items() <= jax.config.values.items(); import sys, cesjax.cli.commands; "
        "assert not {'matplotlib', 'arviz', 'distributed', 'umbridge', 'pyemu'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=PACKAGE.parent)


@pytest.mark.parametrize("flags", [[], ["--paper"]])
@pytest.mark.slow
def test_the_demo_prints_the_posterior_beside_the_truth(flags, capsys):
    assert main(["demo", "linear", *flags]) == 0
    rows = re.findall(r"theta\[\d\] +(\S+) +(\S+) +(\S+)", capsys.readouterr().out)
    assert [float(truth) for truth, _, _ in rows] == [-1, 2]
    assert all(abs(float(mean) - float(truth)) < 4 * float(sd) < 1 for truth, mean, sd in rows)


def test_no_module_reaches_for_private_attributes_that_it_does_not_define():
    for path in PACKAGE.glob("**/*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        defined |= {
            node.attr
            for node in nodes
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
        }
        for node in nodes:
            if isinstance(node, ast.ImportFrom):
                assert not any(alias.name.startswith("_") for alias in node.names), path
            elif isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
                own = ast.unparse(node.value) in ("self", "super()")
                of_a_named_tuple = node.attr in ("_replace", "_asdict", "_fields")
                assert own or of_a_named_tuple or node.attr in defined, f"{path}: {node.attr}"


def test_no_name_starts_a_backend_by_being_imported():
    code = (
        "import cesjax.models, cesjax.cli.commands; from cesjax import *; "
        "from jax._src import xla_bridge; assert not xla_bridge.backends_are_initialized()"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=PACKAGE.parent)


def test_importing_and_the_bookkeeping_commands_load_no_jax():
    code = "import sys, cesjax.cli.bookkeeping, cesjax.cli.starter; assert 'jax' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=PACKAGE.parent)


def test_the_version_is_that_of_the_installed_package():
    assert cesjax.__version__ == importlib.metadata.version("cesjax")


def public_objects():
    modules = [
        cesjax,
        cesjax.likelihoods,
        cesjax.plots,
        models,
        cesjax.kalman,
        cesjax.emulators,
        cesjax.samplers,
    ]
    for module in [*modules, models.linear, models.darcy, models.lorenz63, models.lorenz96]:
        for name in module.__all__:
            if not inspect.ismodule(found := getattr(module, name)):
                yield name, found


def test_each_public_docstring_names_every_argument():
    missing = {}
    for name, found in public_objects():
        text = found.__doc__ or ""
        # Only cesjax makes these.
        if name in ("Result", "PopulationResult", "Runs", "Emulator", "CheckWarning"):
            assert text
            continue
        sections = text.partition("Args:")[2] + text.partition("Attributes:")[2]
        words = set(re.findall(r"\w+", sections))
        absent = set(inspect.signature(found).parameters) - words
        if inspect.isfunction(found) and "Returns:" not in text:
            absent.add("its result")
        if absent:
            missing[name] = absent
    assert not missing


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Problem", "run", "calibrate", "emulate", "sample", "Campaign"])
def test_the_main_docstrings_have_an_example_that_runs(name):
    example = doctest.DocTestParser().get_doctest(getattr(cesjax, name).__doc__, {}, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried and not failed


@pytest.mark.slow
def test_the_annotated_shapes_are_those_of_the_arrays():
    command = [sys.executable, "-B", "-m", "tests.shapes"]
    assert int(subprocess.check_output(command, cwd=PACKAGE.parent)) > 60
