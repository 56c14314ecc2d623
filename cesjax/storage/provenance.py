"""What decided the outputs of a directory's runs, as far as it can be seen, and what has changed.

Nothing here imports JAX.
"""

import hashlib
import json
import operator
import re
import sys
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cesjax.formats.files import read_arrays, write_atomically
from cesjax.storage.directory import RunDirectory

# For each kind of thing, such as "the template", the digest of each one by its name.
Provenance = dict[str, dict[str, str]]

FILES, JAX_FUNCTION = "the file", "the simulator, as traced by JAX"
NO_SOLVERS = "no_solvers"  # see `_programs_differ`

_OPEN_ENDED = FILES, JAX_FUNCTION  # a name that is on one side only is no change
_MOST_HASHED = 256 * 2**20  # bytes; a larger file is known by its size and its time
# What gathers beside a model without being read by it: logs, figures, notes and hidden files.
_BYSTANDER = re.compile(
    r"(.*/)?(\.[^/]*|__pycache__|nohup\.out|slurm-[^/]*|readme[^/]*)(/.*)?"
    r"|.*(\.(log|rec|rmr|rst|html|png|pdf|svg|ipynb|md|bak)|~)",
    re.IGNORECASE,
)


def digests(values: Mapping[str, Any]) -> dict[str, str]:
    """A digest of each value, whose `repr` must be the same in every process."""
    return {name: hashlib.sha256(ascii(x).encode()).hexdigest()[:16] for name, x in values.items()}


def file_digests(files: Mapping[str, Path], ignored: Iterable[Path] = ()) -> dict[str, str]:
    """A digest of each file that holds something, other than the running script and its Python."""
    script = getattr(sys.modules.get("__main__"), "__file__", None)
    skipped = {Path(path).resolve() for path in [*ignored, script, sys.executable] if path}
    found = {}
    for name, path in files.items():
        try:
            status = path.stat()
            if _BYSTANDER.fullmatch(name) or path.resolve() in skipped or not status.st_size:
                continue
            if status.st_size > _MOST_HASHED:
                found[name] = f"{status.st_size} bytes at {int(status.st_mtime)}"
            elif path.is_file():
                with open(path, "rb") as file:
                    found[name] = hashlib.file_digest(file, "sha256").hexdigest()[:16]
        except OSError:  # a word of the command may be no file, or one that only workers can read
            continue
    return found


def changes(old: Provenance, new: Provenance) -> str:
    """What has changed, in words; empty if nothing has."""
    found = []
    for kind in sorted(old.keys() & new.keys()):
        before, now = old[kind], new[kind]
        names = before.keys() & now.keys() if kind in _OPEN_ENDED else before.keys() | now.keys()
        differ = _programs_differ if kind == JAX_FUNCTION else operator.ne
        found += [f"{kind} {x}".strip() for x in sorted(names) if differ(before.get(x), now.get(x))]
    return " and ".join(found[:4] + [f"{len(found) - 4} more"] * (len(found) > 4))


def _programs_differ(before: Any, now: Any) -> bool:
    """Each is a digest, then the edition of our solvers in the program. Version 0.2 stored none.

    Another edition computes the same by other operations, so its digest cannot be compared.
    """
    (old, _, old_solvers), (new, _, solvers) = before.partition(" "), now.partition(" ")
    return old != new and (old_solvers == solvers or NO_SOLVERS in (old_solvers, solvers))


def _path(store: RunDirectory) -> Path:
    return store.path / "simulator.json"


def stored(store: RunDirectory) -> Provenance:
    """The directory's record of its simulator; empty if it has none."""
    if not _path(store).exists():
        return {}
    try:
        return {kind: dict(x) for kind, x in json.loads(_path(store).read_bytes()).items()}
    except (ValueError, TypeError, AttributeError):
        raise ValueError(
            f"{_path(store)} is damaged. Restore it from a copy, or delete it."
        ) from None


def invite_mending(store: RunDirectory) -> None:
    """Record that the user is told to mend the simulator, so the next call expects a change."""
    store.write("stopped", {})


def claim(store: RunDirectory, new: Provenance) -> None:
    """Record what the simulator now is, or refuse if its runs were made by another."""
    old = stored(store)
    record = new | old | {JAX_FUNCTION: old.get(JAX_FUNCTION, {}) | new.get(JAX_FUNCTION, {})}
    if changed := changes(old, new):
        has_outputs = _has_outputs(store)
        if has_outputs and not store.file("stopped").exists():
            raise ValueError(
                f"{store.path} holds runs of another simulator: {changed} changed. Undo that, or "
                f"use another directory. If the outputs are as they were, delete {_path(store)}."
            )
        if has_outputs:
            warnings.warn(
                f"The runs in {store.path} are kept, although {changed} changed since the "
                "simulator stopped. If their outputs would now differ, use another directory.",
                stacklevel=2,
            )
        record = old | new
    record = {kind: x for kind, x in record.items() if x or kind not in _OPEN_ENDED}
    if record != old:
        write_atomically(_path(store), json.dumps(record).encode())
    store.file("stopped").unlink(missing_ok=True)


def _has_outputs(store: RunDirectory) -> bool:
    runs = store.path.glob("runs/*/member_*.npz")
    return any(np.isfinite(read_arrays(path, ("output",))["output"]).any() for path in runs)
