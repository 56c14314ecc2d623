"""The files that are put in a member's folder."""

import contextlib
import os
import shutil
import threading
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tomli_w

from cesjax.formats.files import read_toml, write_atomically
from cesjax.formats.templates import Template
from cesjax.storage.folders import inner_name

StrPath = str | os.PathLike[str]

_LOGS = ("stdout.log", "stderr.log")  # every run appends to its own

# A process that is being started holds all our open files for a moment, and Linux refuses to run a
# file that anyone has open for writing. So a program is never copied while another is started.
STARTING_OR_COPYING = threading.Lock()


class ParameterFiles(NamedTuple):
    tables: dict[str, Any]  # these pass through to parameters.toml
    templates: list[Template]

    @classmethod
    def read(
        cls,
        parameter_file: StrPath | None,
        templates: StrPath | Sequence[StrPath] | Mapping[str, StrPath] | None,
    ) -> "ParameterFiles":
        tables = {} if parameter_file is None else read_toml(Path(parameter_file))
        if isinstance(templates, Mapping):
            named = list(templates.items())
        else:
            paths = [templates] if isinstance(templates, str | os.PathLike) else templates or []
            named = [(Path(path).name.removesuffix(".template"), path) for path in paths]
        if len(dict(named)) < len(named):
            raise ValueError("Two templates have one name. Give a dict, with a name for each.")
        return cls(tables, [Template.read(inner_name(name), Path(path)) for name, path in named])

    def write(self, folder: Path, parameters: Any, seed: int = 0) -> None:
        named = parameters if isinstance(parameters, Mapping) else {"theta": parameters}
        tables = self.tables | {
            name: self.tables.get(name, {}) | {"value": np.asarray(value).tolist()}
            for name, value in named.items()
        }
        write_atomically(folder / "parameters.toml", tomli_w.dumps(tables).encode())
        values = {"seed": seed} | {
            name: table["value"]
            for name, table in tables.items()
            if isinstance(table, dict) and "value" in table
        }
        for template in self.templates:
            template.write(folder, values)


class InputFolder(NamedTuple):
    """Files that every run needs. They are listed once, so that no run's output joins them."""

    path: Path
    names: list[Path]
    link: bool

    @classmethod
    def at(cls, path: StrPath, link: bool = False) -> "InputFolder":
        source, names = Path(path).absolute(), []
        if not source.is_dir():
            raise ValueError(f"inputs must be a folder, but {source} is not one.")
        for here, folders, files in os.walk(source, followlinks=True):
            folders[:] = [name for name in folders if not _holds_runs(Path(here, name))]
            names += [Path(here, name).relative_to(source) for name in folders + files]
        return cls(source, [name for name in names if str(name) not in _LOGS], link)

    def without(self, names: Iterable[str]) -> "InputFolder":
        """A copy without these files, so that a trial run's output is never taken for a run's."""
        dropped = set(map(Path, names))
        return self._replace(names=[name for name in self.names if name not in dropped])

    def place(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        for name in self.names:
            source, target = self.path / name, folder / name
            if source.is_dir():  # never linked, or outputs would be written into the original
                target.mkdir(exist_ok=True)
                continue
            target.unlink(missing_ok=True)
            if self.link:
                target.symlink_to(source)
                continue
            with STARTING_OR_COPYING if os.access(source, os.X_OK) else contextlib.nullcontext():
                shutil.copy(source, target)


def _holds_runs(folder: Path) -> bool:
    ours = (folder / "cesjax.json").exists() or any(folder.glob("member_001"))
    return ours or folder.name in (".git", ".venv")
