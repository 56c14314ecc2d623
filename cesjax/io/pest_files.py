"""PEST's template and instruction files, which give a run its parameters and read its outputs."""

import collections
import dataclasses
import functools
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cesjax.io.files import MOST_TABLE_BYTES, decoded, read_bytes
from cesjax.io.members import Verbatim, fitted
from cesjax.io.pest_control import Control
from cesjax.io.tables import parse_number
from cesjax.likelihoods.simulators import Place

_DUMMY = "dum"
_FORMS = {
    "advance": r"l(?P<first>\d+)",
    "tab": r"t(?P<first>\d+)",
    "whitespace": r"w",
    "free": r"!(?P<text>[^!]+)!",
    "fixed": r"\[(?P<text>[^\]]+)\](?P<first>\d+):(?P<last>\d+)",
    "semi-fixed": r"\((?P<text>[^)]+)\)(?P<first>\d+):(?P<last>\d+)",
}


class PestTemplate(NamedTuple):
    content: Verbatim  # without its first line
    between: list[str]  # the text around the fields
    fields: list[tuple[str, int]]  # the name and the width of each

    @classmethod
    def read(cls, path: Path) -> "PestTemplate":
        content = Verbatim.read(path)
        header = re.match(r"\ufeff?[ \t]*[pj]tf[ \t]+(\S)[ \t]*(\r\n|\n|\r)", content.text, re.I)
        if header is None:
            raise ValueError(f"{path}, line 1: a template file begins like 'ptf ~'.")
        body = content.text[header.end() :]
        for number, line in enumerate(re.split(r"\r\n|\n|\r", body), 2):
            if line.count(header[1]) % 2:
                raise ValueError(f"{path}, line {number}: a field has no closing {header[1]}.")
        pieces = body.split(header[1])
        fields = [(text.strip().lower(), len(text) + 2) for text in pieces[1::2]]
        return cls(content._replace(text=body), pieces[::2], fields)

    def write(self, path: Path, texts: Mapping[str, str], zeros: bool) -> None:
        """Write the file with its fields filled.

        With `zeros`, those pad a number in place of spaces.
        """
        pad = str.zfill if zeros else str.rjust
        filled = [pad(texts[name].lstrip(), width) for name, width in self.fields]
        text = "".join(map(str.__add__, self.between, [*filled, ""]))
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(text.encode(self.content.encoding))


class Step(NamedTuple):
    kind: str  # "marker", or one of `_FORMS`
    text: str = ""  # the marker, or the observation's name
    first: int = 0
    last: int = 0


class Instructions(NamedTuple):
    path: Path
    lines: list[tuple[int, list[Step]]]  # each with its number in the file
    separators: str  # that count as white space

    @classmethod
    def read(cls, path: Path, separators: str = "") -> "Instructions":
        header, *rest = _lines(path) or [""]
        words = header.split()
        if len(words) != 2 or words[0].lower() not in ("pif", "jif") or len(words[1]) != 1:
            raise ValueError(f"{path}, line 1: an instruction file begins like 'pif ~'.")
        lines: list[tuple[int, list[Step]]] = []
        for number, line in enumerate(rest, 2):
            goes_on = line.lstrip().startswith("&") and words[1] != "&"
            try:
                steps = list(_steps(line.lstrip()[goes_on:], words[1]))
                if steps and not (lines if goes_on else steps[0].kind in ("advance", "marker")):
                    raise ValueError("it must begin with a line advance, such as l1, or a marker")
            except ValueError as error:
                raise ValueError(f"{path}, line {number}: {error}.") from None
            if goes_on and lines:
                lines[-1][1].extend(steps)
            elif steps:
                lines.append((number, steps))
        return cls(path, lines, separators)

    @property
    def names(self) -> list[str]:
        steps = (step for _, steps in self.lines for step in steps)
        return [s.text for s in steps if s.kind != "marker" and s.text not in ("", _DUMMY)]

    def values(self, output: Path) -> dict[str, float]:
        cursor = _Cursor(_lines(output), self.separators)
        found: dict[str, float] = {}
        for number, steps in self.lines:
            try:
                found.update(cursor.follow(steps))
            except ValueError as error:
                raise ValueError(
                    f"{output}, line {min(cursor.row + 1, len(cursor.lines))}: {error}, for line "
                    f"{number} of {self.path.name}."
                ) from None
        return found


def _lines(path: Path) -> list[str]:
    """The file's lines, with a character for each byte, since a program counts columns in bytes."""
    text, encoding = decoded(read_bytes(path, MOST_TABLE_BYTES))
    raw = text.encode("utf-8" if encoding.startswith("utf") else encoding)
    return re.split(r"\r\n|\n|\r", raw.rstrip(b"\x1a").decode("latin-1"))


def _steps(line: str, delimiter: str) -> Iterator[Step]:
    parts = line.split(delimiter)
    if len(parts) % 2 == 0:
        raise ValueError(f"a marker has no closing {delimiter}")
    for index, part in enumerate(parts):
        if index % 2:
            yield Step("marker", part)
            continue
        for word in decoded(part.encode("latin-1")).content.lower().replace(",", " ").split():
            kind = next((k for k, form in _FORMS.items() if re.fullmatch(form, word)), None)
            if kind is None:
                raise ValueError(f"{word!r} is not an instruction")
            fields = re.fullmatch(_FORMS[kind], word).groupdict()  # type: ignore[union-attr]
            first, last = int(fields.get("first", 0)), int(fields.get("last", 0))
            if "first" in fields and not 1 <= first <= (last if "last" in fields else first):
                raise ValueError(f"the numbers in {word!r} must rise from 1")
            yield Step(kind, fields.get("text", ""), first, last)


class _Cursor:
    """`column` counts the characters of the line that have been passed."""

    def __init__(self, lines: list[str], separators: str) -> None:
        self.lines, self.row, self.column = lines, -1, 0
        gaps = re.escape(" \t\f\v" + separators)
        # As in PEST++, a comma ends a number, but the instruction w passes over it.
        self.word, self.gap = re.compile(f"[^,{gaps}]+"), re.compile(f"[{gaps}]+")

    def follow(self, steps: list[Step]) -> Iterator[tuple[str, float]]:
        # Markers that open an instruction are sought together, on any later line.
        opening = next((i for i, step in enumerate(steps) if step.kind != "marker"), len(steps))
        while opening and not (self._advance(1) and all(map(self._pass, steps[:opening]))):
            pass
        for step, following in zip(steps[opening:], [*steps[opening + 1 :], Step("")]):
            if step.kind == "advance":
                self._advance(step.first)
            elif step.kind == "tab":
                self.column = step.first
            elif step.kind == "marker":
                if not self._pass(step):
                    raise ValueError(f"{step.text!r} is not on the rest of the line")
            elif step.kind == "whitespace":
                if not (gap := self.gap.search(self.lines[self.row], self.column)):
                    raise ValueError("there is no white space on the rest of the line")
                self.column = gap.end()
            elif (text := self._field(step, following)) is not None and step.text != _DUMMY:
                if not text.strip() or (value := parse_number(text, False)) is None:
                    raise ValueError(f"{step.text} is {text.strip()!r:.40}, which is not a number")
                yield step.text, value

    def _advance(self, lines: int) -> bool:
        self.row, self.column = self.row + lines, 0
        if self.row >= len(self.lines):
            raise ValueError("the file ends too soon, or lacks a marker")
        return True

    def _pass(self, marker: Step) -> bool:
        place = self.lines[self.row].find(marker.text, self.column)
        self.column = place + len(marker.text)
        return place >= 0

    def _field(self, step: Step, following: Step) -> str:
        line = self.lines[self.row]
        if step.kind == "fixed":
            self.column = step.last
            return line[step.first - 1 : step.last]
        end = len(line)
        if step.kind == "semi-fixed":  # the number is any that reaches into these columns
            words = self.word.finditer(line, self.column)
            word = next((w for w in words if w.end() >= step.first and w.start() < step.last), None)
        else:
            start = self.word.search(line, self.column)
            if start and following.kind == "marker":  # which may touch the number
                end = max(line.find(following.text, start.start() + 1), 0) or end
            word = self.word.search(line, self.column, end)
        if word is None:
            raise ValueError(f"there is no number for {step.text}")
        self.column = word.end()
        return word[0]


@dataclasses.dataclass(frozen=True)
class PestFiles:
    control: Control
    templates: list[tuple[PestTemplate, str]]
    instructions: list[tuple[Instructions, str]]

    @classmethod
    def of(cls, control: Control) -> "PestFiles":
        return cls(
            control._replace(prior={}, data=control.data._replace(noise={})),  # workers get this
            [(PestTemplate.read(source), made) for source, made in control.templates],
            [(Instructions.read(x, control.separators), out) for x, out in control.instructions],
        )

    @property
    def outputs(self) -> Sequence[str]:
        return [name for _, name in self.instructions]

    @functools.cached_property
    def _widths(self) -> dict[str, int]:
        """Each parameter's narrowest width, so that it has one value wherever it stands."""
        fields = [field for template, _ in self.templates for field in template.fields]
        return dict(sorted(fields, key=lambda field: -field[1]))

    def check(self, path: Path, prior: Mapping[str, Any]) -> None:
        control, widths = self.control, self._widths
        read = collections.Counter(name for steps, _ in self.instructions for name in steps.names)
        parents = {parent for parent, _ in control.tied.values()}
        adjustable = {name for name, dist in prior.items() if not isinstance(dist, float)}
        weighted = {
            name for name, value in control.data.observations.items() if not np.isnan(value)
        }
        for names, complaint in [
            (widths.keys() - control.scales.keys(), "are in a template but are no parameters"),
            (adjustable - widths.keys() - parents, "are parameters that no template has"),
            (read.keys() - control.data.observations.keys(), "are read but are no observations"),
            (weighted - read.keys(), "are observations that no instruction reads"),
            ({name for name, count in read.items() if count > 1}, "are read more than once"),
        ]:
            if names:
                raise ValueError(f"{path}: {', '.join(sorted(names)):.300} {complaint}.")

    def write(self, folder: Path, parameters: Mapping[str, Any], seed: int) -> None:
        tied = {
            name: ratio * parameters[parent] for name, (parent, ratio) in self.control.tied.items()
        }
        values, texts = {**parameters, **tied}, {}
        for name, width in self._widths.items():
            scale, offset = self.control.scales[name]
            try:
                value = scale * float(values[name]) + offset
                texts[name] = fitted(value, width, self.control.exponents)
            except ValueError as error:
                raise ValueError(f"the field of {name} is too narrow: {error}.") from None
        for template, name in self.templates:
            template.write(folder / name, texts, self.control.zeros)

    def read(self, folder: Path, place: Place) -> np.ndarray:
        values: dict[str, float] = {}
        for instructions, name in self.instructions:
            values |= instructions.values(folder / name)
        return np.array([values.get(name, np.nan) for name in self.control.data.observations])
