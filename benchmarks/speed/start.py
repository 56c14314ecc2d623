"""How long a new process takes, mostly against the first release, from git's history."""

import contextlib
import io
import os
import re
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.speed.timing import Comparison, Timing, measure, require
from cesjax import cli
from cesjax.storage import batches
from cesjax.storage.directory import RunDirectory
from cesjax.storage.folders import member_folder

ROOT = Path(__file__).parents[2]
RELEASE = "f05e621"


def _compare(arguments: list[str], expected: str, cached: bool) -> Comparison:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "cesjax"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        subprocess.run(
            [sys.executable, "-m", "compileall", "-q", folder, ROOT / "cesjax"], check=True
        )

        def timed(root: Path | str) -> Timing:
            def start() -> str:
                cache = Path(folder, "cache") if cached else tempfile.mkdtemp(dir=folder)
                environment = os.environ | {"CESJAX_CACHE": str(cache)}
                command = [sys.executable, *arguments]
                return subprocess.check_output(command, cwd=root, env=environment, text=True)

            return measure(start, compiles=cached and root == ROOT)

        ours, peer = timed(ROOT), timed(folder)
    both = expected in ours.value and expected in peer.value
    return Comparison(ours, peer, require(both, f"both print {expected!r}"))


def _readme_example() -> list[str]:
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    return ["-c", re.findall(r"```python\n(.*?)```", text, re.DOTALL)[0]]


def command_help(dtype: str) -> Comparison:
    return _compare(["-m", "cesjax", "--help"], "usage", cached=False)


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


def readme_first(dtype: str) -> Comparison:
    return _compare(_readme_example(), "Check passed", cached=False)


def readme_again(dtype: str) -> Comparison:
    return _compare(_readme_example(), "Check passed", cached=True)
