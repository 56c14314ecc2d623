"""How long a new process takes."""

import contextlib
import io
import os
import re
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.speed.timing import Comparison, Timing, in_turn, measure, require
from cesjax import cli
from cesjax.io import directory as batches
from cesjax.io.directory import RunDirectory, member_folder

ROOT = Path(__file__).parents[2]
RELEASE = "39bcd84"  # version 0.2.0, which is taken from git's history
TURNS = 5


def _git(*words: str) -> bytes:
    return subprocess.check_output(["git", *words], cwd=ROOT)


def _process(arguments: list[str], root: Path | str = ROOT, **settings: str) -> Callable[[], str]:
    """A new process, whose cache is empty unless the `settings` of its environment name one."""
    subprocess.run([sys.executable, "-m", "compileall", "-q", Path(root, "cesjax")], check=True)

    def start() -> str:
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"CESJAX_CACHE": cache, "PYTHONPATH": str(root)} | settings
            command = [sys.executable, *arguments]
            return subprocess.check_output(command, cwd=root, env=environment, text=True)

    return start


def _in_turn(ours: Callable[[], str], peer: Callable[[], str], expected: str) -> Comparison:
    sides = in_turn([ours, peer], TURNS)
    both = all(expected in side.value for side in sides)
    return Comparison(*sides, require(both, f"both print “{expected}”"))


def _example() -> str:
    """The first example on the manual's page about the check."""
    return re.findall(r"```python\n(.*?)```", (ROOT / "docs/check.md").read_text("utf-8"), re.S)[0]


def command_help(dtype: str) -> Comparison:
    ours, peer = ["-m", "cesjax", "--help"], ["-c", "import jax; print('usage')"]
    return _in_turn(_process(ours), _process(peer), "usage")


def _tell(stored: int) -> Timing:
    """One more run is told, in a last batch that already holds a third of those stored."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        problem, store = str(Path(folder, "problem.toml")), RunDirectory(Path(folder, "results"))
        cli.main(["init", folder])
        cli.main(["ask", problem])
        first, awaited = 2 * stored // 3, list(range(stored, stored + 200))
        for batch, ids in enumerate([range(first), range(first, awaited[-1] + 1)]):
            plan = {"role": np.zeros(len(ids), int), "parameters": np.ones((len(ids), 2))}
            store.write("plan", plan | {"first": np.array(ids.start)}, batch)
        batches.tell(store, dict.fromkeys(range(stored), batches.Told(np.ones(3))))
        for id in awaited:
            (member := member_folder(store.path, 1, id - first)).mkdir(parents=True)
            (member / "output.txt").write_text("1 2 3")
        command = [sys.executable, "-m", "cesjax", "tell", problem, "--ids"]
        return measure(
            lambda: subprocess.check_output([*command, str(awaited.pop())], cwd=ROOT, text=True),
            compiles=False,
        )


def command_tell(dtype: str) -> Comparison:
    """At 10,000 stored runs. The peer is the same command at 100."""
    many, few = _tell(10_000), _tell(100)
    told = all("Told 1 runs" in side.value for side in (many, few))
    return Comparison(many, few, require(told, "both record the run"))


def first_run(dtype: str, cached: bool = False) -> Comparison:
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(_git("archive", RELEASE, "cesjax"))) as files:
            files.extractall(folder, filter="data")
        settings = {"CESJAX_CACHE": str(Path(folder, "cache"))} if cached else {}
        sides = [_process(["-c", _example()], root, **settings) for root in (ROOT, folder)]
        if cached:
            in_turn(sides, 1)
        return _in_turn(*sides, "Check passed")


def cached_run(dtype: str) -> Comparison:
    return first_run(dtype, cached=True)


def gamma_prior(dtype: str) -> Comparison:
    """Both parameters get priors of either kind, with the same means and sds."""
    dists = "cesjax.Gamma(9.0, 1 / 9)", "cesjax.Normal(1.0, 1 / 3)"
    programs = (re.sub(r"cesjax\.(Log)?Normal\(.*?\)", dist, _example()) for dist in dists)
    return _in_turn(*(_process(["-c", program]) for program in programs), "Check passed")


def own_cache(dtype: str) -> Comparison:
    """JAX's cache is told to keep everything. Each side fills its cache first."""
    with tempfile.TemporaryDirectory() as ours, tempfile.TemporaryDirectory() as theirs:
        settings = {"JAX_COMPILATION_CACHE_DIR": theirs}
        settings["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        sides = [_process(["-c", _example()], **x) for x in ({"CESJAX_CACHE": ours}, settings)]
        in_turn(sides, 1)
        return _in_turn(*sides, "Check passed")
