"""problem.toml: a problem, its simulator and its settings, for the command line."""

import concurrent.futures
import dataclasses
from pathlib import Path
from typing import Any

import jax
import numpy as np

from cesjax.execution.programs import executable
from cesjax.problem.distributions import HalfCauchy
from cesjax.problem.problem import Problem
from cesjax.problem.simulators import External
from cesjax.problem.validation import check_count
from cesjax.storage.files import read_toml
from cesjax.storage.members import ParameterFiles, inner_name
from cesjax.storage.numbers import read_numbers
from cesjax.storage.priors import read_prior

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
        "template": str,
        "timeout": _NUMBER,
        "retries": int,
        "workers": int,
    },
    "run": {"directory": str, "budget": int, "batch_size": int, "seed": int},
}


@dataclasses.dataclass(frozen=True)
class Config:
    """Paths in the file are relative to the file."""

    path: Path
    tables: dict[str, dict[str, Any]]

    @classmethod
    def read(cls, path: Path) -> "Config":
        tables = read_toml(path)
        for name, table in tables.items():
            if name not in _KEYS or not isinstance(table, dict):
                raise ValueError(f"{path}: {name!r} is not one of the tables {list(_KEYS)}.")
            for key, value in table.items():
                if key not in _KEYS[name]:
                    raise ValueError(
                        f"{path}: [{name}] has no key {key!r}; it takes {list(_KEYS[name])}."
                    )
                if isinstance(value, bool) or not isinstance(value, _KEYS[name][key]):
                    raise ValueError(f"{path}: [{name}] {key} cannot be {value!r:.40}.")
        if not {"prior", "y"} <= tables.get("problem", {}).keys():
            raise ValueError(f"{path}: [problem] needs prior and y.")
        return cls(path, {name: tables.get(name, {}) for name in _KEYS})

    def _file(self, table: str, key: str) -> Path | None:
        name = self.tables[table].get(key)
        return None if name is None else self.path.parent / name

    @property
    def directory(self) -> Path:
        return self._file("run", "directory") or self.path.with_suffix(".runs")

    @property
    def key(self) -> jax.Array:
        return jax.random.key(self.tables["run"].get("seed", 0) % 2**31)

    @property
    def settings(self) -> dict[str, Any]:
        chosen = {k: v for k, v in self.tables["run"].items() if k in ("budget", "batch_size")}
        return chosen | {"directory": self.directory}

    @property
    def output(self) -> str:
        return inner_name(self.tables["simulator"].get("output", "output.txt"))

    def parameter_files(self) -> ParameterFiles:
        return ParameterFiles.read(
            self._file("problem", "prior"), self._file("simulator", "template")
        )

    def problem(self, simulator: External | None = None) -> Problem:
        table, values = self.tables["problem"], {}
        for key in table.keys() & {"y", "noise_sd", "noise_cov"}:
            value = table[key]
            values[key] = (
                read_numbers(self.path.parent / value) if isinstance(value, str) else value
            )
        if (
            isinstance(table.get("noise_cov"), str)
            and values["noise_cov"].size == np.size(values["y"]) ** 2
        ):
            values["noise_cov"] = values["noise_cov"].reshape(np.size(values["y"]), -1)
        prior = read_prior(self.path.parent / table["prior"])
        try:
            if "unknown_noise_scale" in table:
                if values.keys() != {"y"}:
                    raise ValueError(
                        "unknown_noise_scale takes the place of noise_sd and noise_cov."
                    )
                values["noise_sd"] = HalfCauchy(table["unknown_noise_scale"])
            return Problem(simulator, prior, **values)
        except (ValueError, TypeError) as error:
            raise ValueError(f"{self.path}: {error}") from None

    def simulator(self) -> External:
        table = self.tables["simulator"]
        words = table.get("command")
        if not words or not all(isinstance(word, str) for word in words):
            raise ValueError(f"{self.path}: [simulator] needs command, a list of strings.")
        check_count("workers", workers := table.get("workers", 1))
        # The program runs in the member's folder, so "./model" has to be made absolute.
        here = self.path.parent.absolute()
        command = [str(here / word) if word.startswith(("./", "../")) else word for word in words]
        return executable(
            command,
            concurrent.futures.ThreadPoolExecutor(workers) if workers > 1 else None,
            output=self.output,
            template=self._file("simulator", "template"),
            parameter_file=self._file("problem", "prior"),
            timeout=table.get("timeout"),
            retries=table.get("retries", 0),
        )
