"""Each row of a benchmark goes to a file as it ends, so that a run that was stopped can go on."""

import argparse
import contextlib
import json
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

_FILE = "CESJAX_BENCHMARK_ROWS"  # in the environment, so that child processes find it too
_HERE = Path(__file__).parent


def parse_and_resume(parser: argparse.ArgumentParser, name: str) -> argparse.Namespace:
    """Parse the command line, with the option that names the file."""
    parser.add_argument(
        "--rows",
        type=Path,
        default=_HERE / "rows" / f"{name}.jsonl",
        metavar="FILE",
        help="finished rows are added to it, and are not measured again; delete it to start afresh",
    )
    options = parser.parse_args()
    options.rows.parent.mkdir(parents=True, exist_ok=True)
    os.environ[_FILE] = str(options.rows.absolute())
    return options


def saved(name: str, measure: Callable[..., Any], *arguments: Any) -> Any:
    """`measure(*arguments)` as JSON holds it, unless the file has a row of this name already."""
    path = Path(os.environ[_FILE])
    text = path.read_text("utf-8") if path.exists() else ""
    for line in text.splitlines():
        with contextlib.suppress(json.JSONDecodeError):  # a kill can cut a line short
            if (row := json.loads(line))["name"] == name:
                print(f"{name}: kept from commit {row['commit']}", file=sys.stderr)
                return row["value"]
    row = {"name": name, "commit": _commit(), "value": measure(*arguments)}
    line = json.dumps(row, default=lambda x: x.tolist() if hasattr(x, "tolist") else str(x))
    with path.open("a", encoding="utf-8") as file:
        file.write("\n" * (text[-1:] not in ("", "\n")) + line + "\n")
    return json.loads(line)["value"]


def _commit() -> str:
    with contextlib.suppress(OSError, subprocess.CalledProcessError):
        command = ["git", "describe", "--always", "--dirty"]
        return subprocess.check_output(
            command, cwd=_HERE, text=True, stderr=subprocess.DEVNULL
        ).strip()
    return "unknown"
