"""The sections of a PEST control file, in the classic or the keyword form, as records.

Chapter 4 of the PEST++ manual gives the format. pyEMU's reader is not used, since it fills in
defaults for blank cells and for misspelt headings.
"""

import difflib
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cesjax._base.axes import plain
from cesjax.io.files import Lines
from cesjax.io.tables import DELIMITERS, Line, Numbers, Table, parse_number

_COMMENT = re.compile(r"""(?:^|\s)#(?![^"']*["']\s*$).*|^\s*[#~].*|^\s*\+\+\s*#.*""")
_TILDE = re.compile(r"\s~(\s|[a-zA-Z]{2}).*")  # the manual's other comment, outside commands
_OPTION = re.compile(r"""([^\s()]+)\s*\(\s*("[^"]*"|'[^']*'|[^)]*)\)?""")
_WORD = re.compile(r""""([^"]*)"|'([^']*)'|(\S+)""")
_SECTION = re.compile(
    r"((?:control|parameter|observation) (?:data|groups)|prior information"
    r"|model (?:command line|input/output|input|output))(?: (external|keyword))?"
)
_NUMERIC = {"parval1", "parlbnd", "parubnd", "scale", "offset", "obsval", "weight"}
_NUMERIC |= {"standard_deviation", "less_than", "greater_than"}
_ABSENT = ("", "nan", "na", "n/a", "#n/a", "null", "none")
_ALIKE = 0.8  # the similarity from which a heading looks like a misspelling


class _Kind(NamedTuple):
    """A kind of record."""

    columns: tuple[str, ...]  # in the order of the classic form; the first names the record
    optional: tuple[str, ...] = ()
    aliases: Mapping[str, str] = {}


_PARAMETER = _Kind(
    ("parnme", "partrans", "parchglim", "parval1", "parlbnd", "parubnd", "pargp")
    + ("scale", "offset"),
    ("parchglim", "pargp", "scale", "offset"),
    {"name": "parnme", "transform": "partrans", "value": "parval1", "group": "pargp"}
    | {"lower_bound": "parlbnd", "upper_bound": "parubnd"},
)
_OBSERVATION = _Kind(
    ("obsnme", "obsval", "weight", "obgnme"),
    ("obgnme",),
    {"name": "obsnme", "value": "obsval", "group": "obgnme"},
)
_EQUATION = _Kind(("pilbl", "equation", "weight", "obgnme"), ("obgnme",))
_FILES = _Kind(("pest_file", "model_file"))


class Record(NamedTuple):
    """A parameter, an observation, an equation or a pair of files. A blank cell stays blank."""

    place: str  # its file and its line
    name: str
    cells: dict[str, str]
    numbers: dict[str, float]  # of the numeric columns; NaN where a cell is blank

    def error(self, complaint: str) -> ValueError:
        return ValueError(f"{self.place}: {self.name} {complaint}.")

    def has(self, column: str) -> bool:
        if column in self.numbers:
            return not np.isnan(self.numbers[column])
        return self.cells.get(column, "").lower() not in _ABSENT

    def number(self, column: str, without_column: float = np.nan) -> float:
        if not np.isfinite(value := self.numbers.get(column, without_column)):
            raise self.error(f"needs a finite number as its {column}")
        return value

    def positive(self, column: str) -> float:
        if (value := self.number(column)) <= 0:
            raise self.error(f"needs a positive {column}")
        return value

    def word(self, column: str) -> str:
        return self.file_name(column).lower()

    def file_name(self, column: str) -> str:
        if not self.cells[column]:
            raise self.error(f"has no {column}")
        return self.cells[column].replace("\\", "/")


def group_of(record: Record) -> str:
    return record.cells.get("pargp", record.cells.get("obgnme", "")).lower()


class ControlFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.options: dict[str, str] = {}
        self._sections: dict[str, list[Line]] = {}
        self._forms: dict[str, str] = {}  # "external", "keyword" or ""
        section = self._sections[""] = []
        for number, line in enumerate(Lines(path), 1):
            if not (line := _COMMENT.sub("", line).strip()):
                continue
            if line.startswith("++"):
                found = _OPTION.findall(line[2:].replace("++", " "))
                self.options |= {name.lower(): value.strip(" \"'") for name, value in found}
            elif line.startswith("*"):
                section = self._begin(number, line)
            else:
                section.append((number, line))
        if not any(line.lower().startswith("pcf") for _, line in self.lines("")):
            raise ValueError(f"{path} cannot be read as a PEST control file, which begins 'pcf'.")
        if self._forms.get("control data") == "keyword":
            for _, line in self.lines("control data"):
                name, *value = _TILDE.sub("", line).split(maxsplit=1)
                self.options[name.lower()] = "".join(value).strip("\"'")

    def _begin(self, number: int, line: str) -> list[Line]:
        heading = " ".join(line[1:].lower().replace("inputoutput", "input/output").split())
        known = _SECTION.match(heading)
        name, form = known.groups("") if known else (heading, "")
        if name in self._sections:
            raise ValueError(f"{self.path}, line {number}: there is a second section {name!r}.")
        if not known and _looks_like(name, "prior information"):
            raise ValueError(f"{self.path}, line {number}: is {name!r} the prior information?")
        self._forms[name] = form
        return self._sections.setdefault(name, [])

    def lines(self, section: str) -> list[Line]:
        return self._sections.get(section, [])

    def _required(self, section: str) -> list[Line]:
        if not self.lines(section):
            raise ValueError(f"{self.path}: the section '* {section}' is missing or empty.")
        return self.lines(section)

    @property
    def mode(self) -> str:
        if self._forms.get("control data") == "keyword":
            return self.options.get("pestmode", "estimation").lower()
        return [*self._required("control data")[0][1].lower().split(), ""][1]

    @property
    def commands(self) -> list[str]:
        return [line for _, line in self._required("model command line")]

    def group_files(self) -> dict[str, str]:
        """The covariance matrices of observation groups. A number beside a group is a target."""
        lines = [] if self._forms.get("observation groups") else self.lines("observation groups")
        groups = (words for _, line in lines if len(words := words_of(line)) > 1)
        return {x[0].lower(): x[-1] for x in groups if parse_number(x[-1], False) is None}

    def equations(self) -> list[Record]:
        """The equations of the prior information."""
        if not (lines := self.lines(section := "prior information")):
            return []
        if self._forms[section] == "external":
            return list(_by_name(self._records(section, lines, _EQUATION, ())).values())
        return list(_by_name(_with_numbers(self.path, self._joined(lines), _EQUATION)).values())

    def _joined(self, lines: list[Line]) -> Iterator[tuple[int, dict[str, str]]]:
        """Join each line that begins with & to the equation that it continues."""
        starts = [i for i, (_, line) in enumerate(lines) if not (i and line.startswith("&"))]
        for start, end in zip(starts, [*starts[1:], len(lines)]):
            text = " ".join(_TILDE.sub("", line).lstrip("&") for _, line in lines[start:end])
            if not (parts := re.fullmatch(r"(\S+)\s([^=]+=\s*\S+)\s+(\S+)\s*(\S*).*", text)):
                raise ValueError(
                    f"{self.path}, line {lines[start][0]}: prior information has a label, an "
                    "equation, a weight and a group."
                )
            yield lines[start][0], dict(zip(_EQUATION.columns, parts.groups()))

    def parameters(self, extra: Sequence[str]) -> dict[str, Record]:
        """The parameters' records, with any `extra` columns, and the parents of tied ones."""
        section, ties = "parameter data", []
        lines = self._required(section)
        if self._forms[section] != "external":
            ties = [words for _, line in lines if len(words := words_of(line.lower())) == 2]
            lines = [x for x in lines if len(words_of(x[1])) != 2]
        records = _by_name(self._records(section, lines, _PARAMETER, ("partied", *extra)))
        for name, parent in ties:
            if name not in records:
                raise ValueError(f"{self.path}: {name} is tied to {parent}, but is no parameter.")
            records[name].cells["partied"] = parent
        return records

    def observations(self, extra: Sequence[str]) -> dict[str, Record]:
        section = "observation data"
        return _by_name(self._records(section, self._required(section), _OBSERVATION, extra))

    def model_files(self) -> tuple[list[Record], list[Record]]:
        """The templates and the instruction files, each with the model's own file."""
        if (both := "model input/output") not in self._sections:
            return self._pairs("model input"), self._pairs("model output")
        if self.lines("model output"):
            return self._pairs(both), self._pairs("model output")
        pairs, counts = self._pairs(both), self._required("control data")[2:3]
        words = words_of(counts[0][1])[:2] if counts else []
        if len(words) < 2 or not "".join(words).isdecimal() or sum(map(int, words)) != len(pairs):
            raise ValueError(
                f"{self.path}: the third line of the control data must begin with the numbers of "
                f"templates and of instruction files, of which there are {len(pairs)} in all."
            )
        return pairs[: int(words[0])], pairs[int(words[0]) :]

    def _pairs(self, section: str) -> list[Record]:
        return self._records(section, self._required(section), _FILES, ())

    def _records(
        self, section: str, lines: list[Line], kind: _Kind, extra: Sequence[str]
    ) -> list[Record]:
        if self._forms[section] != "external":
            records = _with_numbers(self.path, self._listed(lines, kind), kind)
        else:
            records = [x for _, line in lines for x in self._external(line, kind, extra)]
        if not records:
            raise ValueError(f"{self.path}: the section '* {section}' has no rows.")
        return records

    def _listed(self, lines: list[Line], kind: _Kind) -> Iterator[tuple[int, dict[str, str]]]:
        """The records on these lines. All must have the same columns, or one has slipped."""
        rows = [(number, words_of(line)) for number, line in lines]
        least = max(i for i, name in enumerate(kind.columns) if name not in kind.optional) + 1
        width = min(max(least, *(len(words) for _, words in rows), 0), len(kind.columns))
        for number, words in rows:
            if len(words) < width:
                raise ValueError(
                    f"{self.path}, line {number}: {words[0]} has {len(words)} entries, and needs "
                    f"{width}: {', '.join(kind.columns[:width])}."
                )
            yield number, dict(zip(kind.columns, words))

    def _external(self, line: str, kind: _Kind, extra: Sequence[str]) -> list[Record]:
        name, *words = words_of(line)
        options = dict(zip(map(str.lower, words[::2]), words[1::2]))
        delimiter = options.get("sep", ",").lower().replace("w", " ").replace("\\t", "\t")[0]
        path = self.path.parent / name.replace("\\", "/")
        required = [column for column in kind.columns if column not in kind.optional]
        table = Table(path, required, kind.aliases, delimiter + DELIMITERS)
        places = table.places(known := [*kind.columns, *extra])
        for column in known:
            for place, heading in enumerate(table.header) if column not in places else ():
                if place not in places.values() and _looks_like(plain(heading), column):
                    raise ValueError(
                        f"{path}: there is no column {column}, but there is {heading!r}. Spell it "
                        f"{column}, or add that column too."
                    )
        missing = options.get("missing_values", "").lower()

        def cells(row: list[str]) -> dict[str, str]:
            found = {column: row[place].strip() for column, place in places.items()}
            return {column: "" if x.lower() == missing else x for column, x in found.items()}

        rows = table.rows([place for column, place in places.items() if column in _NUMERIC])
        return _with_numbers(path, ((number, cells(row)) for number, row in rows), kind)


def words_of(line: str) -> list[str]:
    return list(map("".join, _WORD.findall(_TILDE.sub("", line))))


def _looks_like(word: str, name: str) -> bool:
    return word.startswith(name) or difflib.SequenceMatcher(None, word, name).ratio() >= _ALIKE


def _with_numbers(
    path: Path, rows: Iterator[tuple[int, dict[str, str]]], kind: _Kind
) -> list[Record]:
    numbers, found = Numbers(path), list(rows)
    for line, cells in found:
        numbers.add(line, [cell for column, cell in cells.items() if column in _NUMERIC])
    values, records = iter(numbers.array().tolist()), []
    for line, cells in found:
        own = {column: next(values) for column in cells if column in _NUMERIC}
        if not (name := cells[kind.columns[0]].lower()):
            raise ValueError(f"{path}, line {line}: there is no {kind.columns[0]}.")
        records.append(Record(f"{path}, line {line}", name, cells, own))
    return records


def _by_name(records: list[Record]) -> dict[str, Record]:
    found: dict[str, Record] = {}
    for record in records:
        if found.setdefault(record.name, record) is not record:
            raise record.error("is listed twice")
    return found
