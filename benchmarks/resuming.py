"""Each row of a benchmark goes to a file as it ends, so that a run that was stopped can go on."""

import argparse
import contextlib
import functools
import json
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

_HERE = Path(__file__).parent
RESULTS = _HERE / "results.jsonl"  # the rows behind the manual's tables
# These are in the environment, so that child processes find them too.
_FILE, _PUBLISHING = "CESJAX_BENCHMARK_ROWS", "CESJAX_BENCHMARK_PUBLISHING"
_DIGITS = 6


def parse_and_resume(parser: argparse.ArgumentParser, cases: bool = True) -> argparse.Namespace:
    """Parse the command line, with the options that say where rows and tables go.

    `cases` says whether the benchmark's tables have rows on the public cases.
    """
    parser.add_argument(
        "--rows",
        type=Path,
        default=_HERE / "rows" / "results.jsonl",
        metavar="FILE",
        help="finished rows are added to it, and are not measured again; delete it to start afresh",
    )
    parser.add_argument(
        "--publish",
        action="store_true",
        help="measure the rows that benchmarks/results.jsonl lacks, and rewrite the docs' tables",
    )
    options = parser.parse_args()
    if options.publish:
        if len(sys.argv) > 2:
            parser.error("--publish writes whole tables, so it takes no other option.")
        if cases and not os.environ.get("CESJAX_CASES"):
            parser.error("--publish needs CESJAX_CASES, or tables would lose their public cases.")
        options.rows = RESULTS
    os.environ[_FILE] = str(options.rows.absolute())
    os.environ[_PUBLISHING] = "1" * options.publish
    return options


def is_publishing() -> bool:
    return bool(os.environ.get(_PUBLISHING))


def rows_of(benchmark: str) -> Callable[..., Any]:
    """Make `saved(name, measure, *arguments)`, which measures a row unless the file has it."""

    def saved(name: str, measure: Callable[..., Any], *arguments: Any) -> Any:
        work = functools.partial(measure, *arguments)
        return _kept(Path(os.environ[_FILE]), f"{benchmark}: {name}", work, _DIGITS)

    return saved


@functools.cache
def published_rows() -> dict[str, Any]:
    """The rows behind the manual's tables, by name."""
    rows = map(json.loads, RESULTS.read_text("utf-8").splitlines())
    return {row["name"]: row["value"] for row in rows}


def kept_reference(name: str, compute: Callable[..., Any], *arguments: Any) -> Any:
    """The same for a reference posterior, which is too large to keep among the results."""
    path = _HERE / "rows" / "references.jsonl"
    return _kept(path, name, functools.partial(compute, *arguments), 17)


def _kept(path: Path, name: str, measure: Callable[[], Any], digits: int) -> Any:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch()
    for line in path.read_text("utf-8").splitlines():
        with contextlib.suppress(json.JSONDecodeError):  # a kill can cut a line short
            if (row := json.loads(line))["name"] == name:
                print(f"{name}: kept from commit {row['commit']}", file=sys.stderr)
                return row["value"]
    commit, text = _commit(), json.dumps(measure(), default=lambda x: x.tolist())
    value = json.loads(text, parse_float=lambda x: float(f"{float(x):.{digits}g}"))
    line = json.dumps({"name": name, "commit": commit, "value": value}, ensure_ascii=False)
    with path.open("a", encoding="utf-8") as file:
        file.write("\n" * (path.read_bytes()[-1:] not in (b"", b"\n")) + line + "\n")
    return value


def _commit() -> str:
    """The last commit that changed the package, with a mark if that has changed since."""

    def git(*words: str) -> str:
        options = {"cwd": _HERE.parent, "text": True, "stderr": subprocess.DEVNULL}
        return subprocess.check_output(["git", *words, "--", "cesjax"], **options).strip()

    with contextlib.suppress(OSError, subprocess.CalledProcessError):
        return git("log", "-1", "--format=%h") + "-dirty" * bool(git("status", "--porcelain"))
    return "unknown"
