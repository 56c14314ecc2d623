"""The files that are put in a member's folder: parameters, filled templates and inputs."""

import contextlib
import os
import re
import shutil
import threading
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tomli_w

from cesjax.io.directory import inner_name
from cesjax.io.files import MOST_TABLE_BYTES, decoded, read_bytes, read_toml, write_atomically

_PLACEHOLDER = re.compile(r"\{\{\s*([^{}\n]{1,200}?)\s*\}\}")
_TOUCHING = re.compile(r"\{\{[^{}:\n]+\}\}\{\{[^{}:\n]+\}\}")
_LEAST_DIGITS = 3  # with fewer, the program would be run at quite another value

StrPath = str | os.PathLike[str]

_LOGS = ("stdout.log", "stderr.log")  # every run appends to its own

# A process that is being started holds all our open files for a moment, and Linux refuses to run a
# file that anyone has open for writing. So a program is never copied while another is started.
STARTING_OR_COPYING = threading.Lock()


class Verbatim(NamedTuple):
    """A file's text, which encodes to the same bytes in any code page, with any line ending."""

    text: str
    encoding: str

    @classmethod
    def read(cls, path: Path) -> "Verbatim":
        encoding = decoded(raw := read_bytes(path, MOST_TABLE_BYTES)).encoding
        return cls(raw.decode(encoding), encoding)  # with any byte-order mark


class Template(NamedTuple):
    name: str  # in the member's folder
    content: Verbatim

    @classmethod
    def read(cls, name: str, path: Path) -> "Template":
        content = Verbatim.read(path)
        if touching := _TOUCHING.search(content.text):
            line = content.text.count("\n", 0, touching.start()) + 1
            raise ValueError(
                f"{path}, line {line}: the numbers in {touching[0]} would run together. Give each "
                "a width, as in {{k:10}}, or put a space between them."
            )
        return cls(name, content)

    def write(self, folder: Path, values: Mapping[str, Any]) -> None:
        text = _PLACEHOLDER.sub(lambda match: self._filled(values, match[1]), self.content.text)
        write_atomically(folder / self.name, text.encode(self.content.encoding))

    def _filled(self, values: Mapping[str, Any], field: str) -> str:
        """{{name}}, {{name[i]}} or either with a format. A vector's entries come in a row."""
        place = f"{self.name}: {{{{{field}}}}}"
        label, form = (field, "") if field in values or ":" not in field else field.rsplit(":", 1)
        label, form = label.strip(), form.strip()
        indexed = None if label in values else re.fullmatch(r"(.+)\[(\d+(?:,\d+)*)\]", label)
        name, index = (
            (indexed[1], tuple(map(int, indexed[2].split(",")))) if indexed else (label, ())
        )
        try:
            entries = np.ravel(np.asarray(values[name])[index]).tolist()
        except (KeyError, IndexError, TypeError):
            raise ValueError(f"{place} names no parameter.") from None
        try:
            return _formatted(entries, form)
        except ValueError as error:
            raise ValueError(f"{place}: {error}.") from None


def _formatted(entries: list[Any], form: str) -> str:
    width = re.match(r"(?:.?[<>^=])?[-+ ]?#?(\d*)", form)[1]  # type: ignore[index]
    if form.isdigit():
        texts = [fitted(x, int(form)) if isinstance(x, float) else f"{x:>{form}}" for x in entries]
    else:
        texts = [format(x, form) for x in entries]
    if not width:
        return " ".join(texts)
    if too_wide := [text for text in texts if len(text) > int(width)]:
        raise ValueError(f"{too_wide[0]} does not fit in {int(width)} columns")
    return "".join(texts)


def fitted(value: float, width: int, exponent: bool = True) -> str:
    """The text of this width that is nearest to `value`, perhaps with an `exponent`.

    It has a decimal point, without which Fortran would put one where its format implies.
    """
    forms = [exact := repr(float(value))]
    if len(exact) <= width and "." in exact and (exponent or "e" not in exact):
        return exact.replace("e-0", "e-").replace("e+", "e").rjust(width)
    for kind in "fe":
        # The leading zero, and the exponent's sign and zero, may make room for two more digits.
        room = width - len(f"{value:#.0{kind}}")
        counts = range(max(room - 1, 0) if len(exact) > width else 0, room + 3)
        forms += [f"{value:#.{digits}{kind}}" for digits in counts]
    forms += [re.sub(r"^(-?)0\.(?=\d)", r"\1.", text) for text in forms]
    forms = [re.sub(r"e\+?(-?)0*(?=\d)", r"e\1", text) for text in forms]
    fitting = [text for text in forms if len(text) <= width and "." in text]
    fitting = [text for text in fitting if exponent or "e" not in text]
    best = min(fitting, key=lambda text: abs(float(text) - value), default="nan")
    if not abs(float(best) - value) <= 0.5 * 10.0 ** (1 - _LEAST_DIGITS) * abs(value):
        raise ValueError(f"{value:g} does not fit in {width} columns")
    return best.rjust(width)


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
