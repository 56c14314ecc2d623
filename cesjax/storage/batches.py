"""The runs in a directory, one at a time.

Each run is a file of its own, so any number of processes can record theirs at once with no lock,
and none has to read the others'. Nothing here imports JAX.
"""

import os
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cesjax.storage.directory import RunDirectory
from cesjax.storage.folders import member_name


class Told(NamedTuple):
    output: np.ndarray
    error: str = ""
    source: tuple[int, ...] = ()  # the size and the time of the file that it was read from


class Span(NamedTuple):
    """A batch, and the ids of its runs."""

    batch: int
    ids: range


def is_news(id: int, old: np.ndarray, new: np.ndarray, replace: bool) -> bool:
    """Whether `new` changes a run that is told. One that failed may always be put right."""
    if np.array_equal(old, new, equal_nan=True):
        return False
    if not (replace or np.isnan(old).all()):
        raise ValueError(
            f"Run {id} was already told, with another output. To correct it, tell it with "
            "replace=True, or --replace on the command line."
        )
    return True


def latest(store: RunDirectory) -> Span | None:
    folder = store.path / "runs"
    names = os.listdir(folder) if folder.is_dir() else []
    for batch in sorted((int(name) for name in names if name.isdigit()), reverse=True):
        if found := span(store, batch):
            return found
    return None


def span(store: RunDirectory, batch: int) -> Span | None:
    plan = store.read("plan", batch, only=("role", "first"))
    if not plan:
        return None
    if "first" in plan:
        first = int(plan["first"])
    else:  # format 1 did not store it
        first = sum(len(store.read("plan", b, only=("role",))["role"]) for b in range(batch))
    return Span(batch, range(first, first + len(plan["role"])))


def locate(store: RunDirectory, id: int) -> Span:
    found = latest(store)
    while found is not None and 0 <= id < found.ids.start:
        found = span(store, found.batch - 1)
    if found is None or id not in found.ids:
        raise ValueError(f"Run {id} has not been asked for.")
    return found


def awaited(store: RunDirectory) -> dict[int, Span]:
    """The ids of the runs that are not yet told, each with its batch."""
    ids: dict[int, Span] = {}
    last = latest(store)
    for found in filter(None, (span(store, b) for b in range(last.batch + 1 if last else 0))):
        names = set(os.listdir(store.file("plan", found.batch).parent))
        ids |= {id: found for m, id in enumerate(found.ids) if f"{member_name(m)}.npz" not in names}
    return ids


def tell(store: RunDirectory, runs: Mapping[int, Told], replace: bool = False) -> bool:
    """Record these runs, or none if any is refused. Returns whether any was a correction."""
    changes, found = [], None
    for id, told in runs.items():
        found = found if found and id in found.ids else locate(store, id)
        name = member_name(id - found.ids.start)
        old = store.read(name, found.batch)
        # A file that has grown was not whole when it was read.
        sizes = [*old.get("source", ())[:1], *told.source[:1]]
        has_grown = len(sizes) == 2 and sizes[0] < sizes[1]
        if not old or is_news(id, old["output"], told.output, replace or has_grown):
            changes.append((id, found, name, old))
    plans: dict[int, np.ndarray] = {}
    for id, found, name, old in changes:
        if found.batch not in plans:
            plans[found.batch] = planned_parameters(store, found.batch)
        record = {
            "parameters": plans[found.batch][id - found.ids.start],
            "output": runs[id].output,
            "error": np.str_(runs[id].error),
            "source": np.array(runs[id].source, int),
        }
        if old:
            _set_result_aside(store, id)
            store.write(name, record | {"replaced": old["output"]}, found.batch)
        elif not store.write(name, record, found.batch, exclusive=True):  # another was quicker
            tell(store, {id: runs[id]}, replace)
    return any(old for *_, old in changes)


def planned_parameters(store: RunDirectory, batch: int) -> np.ndarray:
    """A batch's physical parameters, flattened; NaN in format 1, which has only the latent ones."""
    plan = store.read("plan", batch, only=("parameters", "role"))
    return plan.get("parameters", np.full((len(plan["role"]), 1), np.nan))


def _set_result_aside(store: RunDirectory, id: int) -> None:
    """Move the result aside, since it rests on a run that has changed."""
    if id < store.read("result", only=("runs",)).get("runs", 0):
        store.file("result").replace(store.file("result_before_correction"))
