"""How long a new process takes, against the first release, which is taken from git's history."""

import io
import os
import re
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from benchmarks.speed.timing import Comparison, Timing, measure, require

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


def readme_first(dtype: str) -> Comparison:
    return _compare(_readme_example(), "Check passed", cached=False)


def readme_again(dtype: str) -> Comparison:
    return _compare(_readme_example(), "Check passed", cached=True)
