"""A member's folder, laid out as EnsembleKalmanProcesses.jl does, and the files put in it."""

import os
import re
from collections.abc import Mapping
from pathlib import Path, PurePath
from typing import Any, NamedTuple

import numpy as np
import tomli_w

from cesjax.problem.arrays import PyTree
from cesjax.storage.files import MOST_TOML_BYTES, read_text, read_toml, write_atomically

_PLACEHOLDER = re.compile(r"\{\{\s*([^{}\n]{1,200}?)\s*\}\}")

AFTERWARDS = -1  # the batch of runs made from a finished posterior


def member_folder(root: Path, batch: int, member: int) -> Path:
    name = "posterior" if batch == AFTERWARDS else f"iteration_{batch:03d}"
    return root / name / f"member_{member + 1:03d}"


def inner_name(name: str) -> str:
    """Refuse an output file that would be outside the member's folder, and so shared."""
    if (
        not isinstance(name, str)
        or not name
        or PurePath(name).is_absolute()
        or ".." in PurePath(name).parts
    ):
        raise ValueError(f"output must name a file inside the member's folder, not {name!r}.")
    return name


class ParameterFiles(NamedTuple):
    tables: dict[str, Any]  # these pass through to parameters.toml
    template_name: str = ""
    template: str = ""

    @classmethod
    def read(
        cls, parameter_file: str | os.PathLike[str] | None, template: str | os.PathLike[str] | None
    ) -> "ParameterFiles":
        tables = {} if parameter_file is None else read_toml(Path(parameter_file))
        if template is None:
            return cls(tables)
        name = Path(template).name.removesuffix(".template")
        return cls(tables, name, read_text(Path(template), MOST_TOML_BYTES))

    def write(self, folder: Path, parameters: PyTree) -> None:
        named = parameters if isinstance(parameters, Mapping) else {"theta": parameters}
        tables = self.tables | {
            name: self.tables.get(name, {}) | {"value": np.asarray(value).tolist()}
            for name, value in named.items()
        }
        write_atomically(folder / "parameters.toml", tomli_w.dumps(tables).encode())
        if self.template_name:
            filled = _PLACEHOLDER.sub(lambda match: self._text(tables, match[1]), self.template)
            write_atomically(folder / self.template_name, filled.encode())

    def _text(self, tables: dict[str, Any], label: str) -> str:
        """The value of {{name}}, with a vector's entries separated by spaces, or of {{name[i]}}."""
        indexed = None if label in tables else re.fullmatch(r"(.+)\[(\d+(?:,\d+)*)\]", label)
        name, index = (
            (indexed[1], tuple(map(int, indexed[2].split(",")))) if indexed else (label, ())
        )
        try:
            return " ".join(map(str, np.ravel(np.asarray(tables[name]["value"])[index]).tolist()))
        except (KeyError, IndexError, TypeError):
            raise ValueError(f"{self.template_name}: {{{{{label}}}}} names no parameter.") from None
