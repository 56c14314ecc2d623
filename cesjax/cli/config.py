"""problem.toml: a problem, its simulator and its settings, for the command line."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cesjax._base.axes import plain
from cesjax.io.directory import inner_name
from cesjax.io.files import read_toml
from cesjax.io.tables import Table, columns_of, numbered_columns

_NUMBER = (int, float)
_KEYS: dict[str, dict[str, Any]] = {
    "problem": {
        "prior": str,
        "y": (str, list),
        "noise_sd": (str, list, *_NUMBER),
        "noise_cov": (str, list),
        "unknown_noise_scale": _NUMBER,
        "outputs": list,
    },
    "simulator": {
        "command": list,
        "output": str,
        "template": (str, list),
        "inputs": str,
        "link": bool,
        "clean": bool,
        "timeout": _NUMBER,
        "retries": int,
        "workers": int,
    },
    "run": {
        "directory": str,
        "budget": int,
        "batch_size": int,
        "seed": int,
        "start_from": str,
        "guide": str,
        "wait_for": _NUMBER,
    },
}


@dataclasses.dataclass(frozen=True)
class Config:
    """A problem file. Its paths are relative to it. A PEST control file has empty tables."""

    path: Path
    tables: dict[str, dict[str, Any]]
    likelihood: dict[str, Any] | list[dict[str, Any]] | None = None

    @classmethod
    def read(cls, path: Path) -> "Config":
        if (empty := cls(path, {name: {} for name in _KEYS})).is_pest:
            return empty
        tables = read_toml(path)
        likelihood = tables.pop("likelihood", None)
        parts = likelihood if isinstance(likelihood, list) else [likelihood or {}]
        if not all(isinstance(part, dict) for part in parts):
            raise ValueError(f"{path}: likelihood must be a table, or several.")
        for name, table in tables.items():
            if name not in _KEYS or not isinstance(table, dict):
                raise ValueError(
                    f"{path}: {name!r} is not one of the tables {[*_KEYS, 'likelihood']}."
                )
            for key, value in table.items():
                if key not in _KEYS[name]:
                    raise ValueError(
                        f"{path}: [{name}] has no key {key!r}; it takes {list(_KEYS[name])}."
                    )
                kinds = _KEYS[name][key]
                if not isinstance(value, kinds) or isinstance(value, bool) != (kinds is bool):
                    raise ValueError(f"{path}: [{name}] {key} cannot be {value!r:.40}.")
        if not {"prior", "y"} <= tables.get("problem", {}).keys():
            raise ValueError(f"{path}: [problem] needs prior and y.")
        return cls(path, empty.tables | tables, likelihood)

    def overridden(self, **values: int | None) -> "Config":
        """A copy in which the values that the command line gives replace the file's."""
        tables = {name: dict(table) for name, table in self.tables.items()}
        for key, value in values.items():
            if value is not None:
                tables["simulator" if key == "workers" else "run"][key] = value
        return dataclasses.replace(self, tables=tables)

    @property
    def is_pest(self) -> bool:
        return self.path.suffix.lower() == ".pst"

    def file(self, table: str, key: str) -> Path | None:
        name = self.tables[table].get(key)
        return None if name is None else self.path.parent / name

    @property
    def directory(self) -> Path:
        return self.file("run", "directory") or self.path.with_suffix(".runs")

    @property
    def settings(self) -> dict[str, Any]:
        chosen = {k: v for k, v in self.tables["run"].items() if k in ("budget", "batch_size")}
        return chosen | {"directory": self.directory}

    @property
    def output(self) -> str:
        return inner_name(self.tables["simulator"].get("output", "output.txt"))

    @property
    def templates(self) -> list[Path]:
        names = self.tables["simulator"].get("template", [])
        return [
            self.path.parent / str(name) for name in ([names] if isinstance(names, str) else names)
        ]

    def output_names(self, size: int) -> list[str]:
        names = [str(name) for name in self.tables["problem"].get("outputs", [])]
        if names and len(names) != size:
            raise ValueError(f"{self.path}: outputs has {len(names)} names for {size} values of y.")
        return names

    def named_and_outputs(
        self, table: Table, names: list[str], size: int, labels: Sequence[str] | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """A table's columns. Outputs are found by name, or else as y0, y1, … or y1, y2, ….

        Names from the header of y count if the table has any of them.
        """
        stated = self.output_names(size)
        listed = stated or list(labels or ())
        found = table.places(listed).keys() - set(names)
        if not found and not self.is_pest and not stated:
            named, others = columns_of(table, names, others=True)
            # Beside the names of y, only y1, y2, … are mere numbers, and no other names.
            if not listed or all(re.fullmatch(r"y\W?_?\d+\W?", plain(x)) for x in others.names):
                return named, numbered_columns(table.path, others, size)
        if missing := [name for name in listed if name not in found]:
            raise ValueError(
                f"{table.path}: there are no columns for the outputs {missing!s:.200}."
            )
        named, _ = columns_of(table, names + listed, others=False)
        return named[:, : len(names)], named[:, len(names) :]


def directory_of(place: Path) -> Path:
    """`place` is a run directory, or the problem file that names it."""
    return Config.read(place).directory if place.is_file() else place
