"""Digests of a program's files, by which `cesjax ask` notices a change.

It makes no runs, so it cannot confirm the old ones by repeating one, as `run` does.
"""

import hashlib
import json
import os
import re
import shutil
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cesjax.cli.config import Config
from cesjax.drivers.programs import NumberFiles, Program
from cesjax.io.files import read_arrays, write_atomically

# For each kind of thing, such as "the template", the digest of each one by its name.
Provenance = dict[str, dict[str, str]]

_FILES = "the file"  # one that is on one side only, such as a new log, is no change
# What the jobs themselves may write beside the model.
_LOG = re.compile(r"(.*/)?(\.[^/]*|__pycache__|nohup\.out|slurm-[^/]*)(/.*)?|.*\.log")
_MOST_HASHED = 256 * 2**20  # bytes; a larger file is known by its size and its time


def record(config: Config, digests: Provenance) -> None:
    write_atomically(config.directory / "simulator.json", json.dumps(digests).encode())


def require_unchanged(config: Config, new: Provenance) -> None:
    """Refuse if the directory's runs were made from other files."""
    if not (path := config.directory / "simulator.json").exists():
        return
    try:
        old = {kind: dict(x) for kind, x in json.loads(path.read_bytes()).items()}
    except (ValueError, TypeError, AttributeError):
        raise ValueError(f"{path} is damaged. Restore it from a copy, or delete it.") from None
    changed = []
    for kind in sorted(old.keys() & new.keys()):
        before, now = old[kind], new[kind]
        names = before.keys() & now.keys() if kind == _FILES else before.keys() | now.keys()
        changed += [f"{kind} {x}".strip() for x in sorted(names) if before.get(x) != now.get(x)]
    runs = (read_arrays(x, ("output",)) for x in config.directory.glob("runs/*/member_*.npz"))
    if changed and any(np.isfinite(run["output"]).any() for run in runs):
        raise ValueError(
            f"{config.directory} holds runs of another simulator: {' and '.join(changed):.300} "
            f"changed. Undo that, or use another directory. If the outputs are as they were, "
            f"delete {path}."
        )


def digests_of(config: Config, program: Program) -> Provenance:
    """Digests of the files and settings that decide the outputs, without their paths."""
    assert isinstance(program.files, NumberFiles)
    tables, templates = program.files.parameter_files
    fixed = {
        name: _stated(table)
        for name, table in tables.items()
        if not isinstance(table, dict) or table.get("prior", "fixed") == "fixed"
    }
    paths = [Path(word) for word in program.command if os.path.isabs(word)]
    files = {x.name: x for x in paths if shutil.which(x.name) != str(x)}
    if program.inputs is not None:
        files |= {name.as_posix(): program.inputs.path / name for name in program.inputs.names}
    files = {name: path for name, path in files.items() if not _LOG.fullmatch(name)}
    stated = [config.path.parent / x for x in config.tables["problem"].values() if type(x) is str]
    skipped = {path.resolve() for path in [config.path, *stated, Path(sys.executable)]}
    words = [Path(word).name if os.path.isabs(word) else word for word in program.command]
    return {
        "the fixed parameter": _digests(fixed),
        "the template": _digests({x.name: _escaped(*x.content) for x in templates}),
        "the output's name": _digests({"": config.output}),
        **({"the command": _digests({"": words})} if words else {}),
        _FILES: {
            name: _file_digest(path)
            for name, path in files.items()
            if path.is_file() and path.stat().st_size and path.resolve() not in skipped
        },
    }


def _stated(table: Any) -> Any:
    """A parameter table's contents in a form that does not depend on their order."""
    if not isinstance(table, dict):
        return table
    return sorted((key, _stated(x)) for key, x in table.items() if key != "description")


def _escaped(text: str, encoding: str) -> str:
    """A template as the stored format has it: the bytes of a code page are not decoded."""
    return text if "utf" in encoding else text.encode(encoding).decode(errors="surrogateescape")


def _digests(values: Mapping[str, Any]) -> dict[str, str]:
    return {name: hashlib.sha256(ascii(x).encode()).hexdigest()[:16] for name, x in values.items()}


def _file_digest(path: Path) -> str:
    if (status := path.stat()).st_size > _MOST_HASHED:
        return f"{status.st_size} bytes at {int(status.st_mtime)}"
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]
