"""Files that are all numbers, such as the data and a program's output. A header is optional."""

import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cesjax._base.axes import Labels, flat_axis, headed, places, stem
from cesjax.io.files import Lines
from cesjax.io.tables import (
    COMMENT,
    MARKS,
    UNIT,
    Line,
    Numbers,
    Row,
    has_thousands,
    is_counting,
    may_be_number,
    numbers_in,
    parse_number,
    rows_of,
)

_TOUCHING = re.compile(r"(?<=[\d.])(?=[+-]\d*\.\d)")  # where Fortran's fields have no gap
_COMMA_PAIRS = re.compile(r"(?:[-+]?\d+(?:,\d+(?:[eEdD][-+]?\d+)?)?(?:\s+|$))++")
_WORD = re.compile(r"[^\s,;]+")
# Between spaces, a name keeps its units, its equals sign, and a date its time.
_SPACED = re.compile(r"[^\s(\[]+(?:\s*[(\[][^)\]]*[)\]]\S*|\s\d\d:\d\d\S*)?(?:\s+=)?|\S+")


class Sheet(NamedTuple):
    """A file's numbers, row by row, with the names that it gives its columns and its rows."""

    values: np.ndarray
    columns: list[str]
    rows: list[str]
    extent: str  # for messages: where the numbers are
    above: list[Line]  # the titles and the comments that came before them

    @property
    def title(self) -> str:
        return "".join(f" Line {n}, {x!r:.40}, was not read as data." for n, x in self.above[-1:])

    @property
    def labels(self) -> Labels:
        """The values' labels: a heading each, a row's name each, or else as in "flow[2]"."""
        columns, rows, size = self.columns, self.rows, self.values.size
        if len(columns) == size > 1 or len(rows) == size > 1:
            return headed(columns if len(columns) == size else rows)
        if len(columns) < 2:
            return None
        names = rows or range(size // len(columns))
        return headed([f"{column}[{row}]" for row in names for column in columns])


def read_numbers(path: Path, expected: int | None = None, labels: Labels = None) -> np.ndarray:
    """Every number in a file, in the order of the data's `labels` if the file has those names.

    A lone NaN, which marks a run as failed, stands for any `expected` count.
    """
    sheet = read_sheet(path)
    values = sheet.values
    if values.size == 1 and np.isnan(values[0]):
        return values
    if expected not in (None, values.size):
        raise ValueError(
            f"{path}, {sheet.extent}: there are {values.size} numbers, but the data have "
            f"{expected}.{sheet.title}"
        )
    if labels and sheet.labels is None and flat_axis(labels).kind != "numbering":
        _require_plain_order(path, sheet, labels)
    return values if labels is None else values[places(str(path), sheet.labels, labels)]


def _require_plain_order(path: Path, sheet: Sheet, headings: tuple[str, ...]) -> None:
    """Refuse to take the numbers in the order of y, if the names suggest another."""
    order = {stem(name): place for place, name in enumerate(headings)} if sheet.above else {}
    for number, line in sheet.above:
        named = [order[x] for x in map(stem, _words(line)) if x in order]
        if named != sorted(named):
            raise ValueError(
                f"{path}, line {number}: this names the outputs in another order than y, but does "
                "not have one heading for each column."
            )
    numbers = numbers_in(headings) if flat_axis(headings).kind == "headings" else []
    if numbers != sorted(numbers) and is_counting(numbers):
        raise ValueError(
            f"{path} has no header, so its numbers could be in the order of y's columns, "
            f"{list(headings[:9])}, or in that of their numbers. Give it a header, or list the "
            "names in its order as outputs in [problem]."
        )


def read_sheet(path: Path, keep_blank_rows: bool = False) -> Sheet:
    """Read a file of numbers. Comments, and lines of text above the numbers, are skipped.

    A comma is a decimal mark in a file with semicolons, and otherwise separates numbers.
    """
    lines = Lines(path)
    first, titles, comments = _start(lines)

    def body() -> Iterator[Line]:
        for number, line in itertools.islice(enumerate(lines, 1), first - 1, None):
            if _is_filled(text := _uncommented(line)) or (keep_blank_rows and text == line):
                yield number, text

    delimiter = _delimiter(path, titles[-1][1] if titles else "", body())

    def rows() -> Iterator[Row]:
        return ((number, _cells(path, line, delimiter)) for number, line in body())

    form = _form(*_header(path, titles, comments, delimiter, next(rows())[1]), rows())
    numbers, keys, last = Numbers(path), [], first
    for last, cells in itertools.islice(rows(), form.skipped, None):
        keys += [[cells[i % len(cells)].strip() for i in form.names]] if form.names else []
        if form.kept is None:
            cells = cells if len(cells) < 2 or cells[-1].strip() else cells[:-1]
        else:
            cells = [cells[i] if i < len(cells) else "" for i in form.kept]
        numbers.add(last, (x for cell in cells for x in _parts(cell, delimiter)))
    values, names = numbers.array(), [key[0] for key in keys]
    if len(set(names)) < len(names):  # it may take a site and a date to name a row
        names = [",".join(key) for key in keys if form.names[0] == 0]
    columns = form.columns if form.columns and values.size % len(form.columns) == 0 else []
    above = sorted(titles + comments)
    return Sheet(values, columns, names * all(names), f"lines {first} to {last}", above)


def _uncommented(line: str) -> str:
    return COMMENT.sub("", line) if any(mark in line for mark in MARKS + "`") else line


def _is_filled(line: str) -> bool:
    """Whether a row has content. A lone pair of quotes has, since it is CSV's empty cell."""
    return bool(line.strip(',; \t"')) or line.strip() == '""'


def _words(line: str) -> Iterator[str]:
    return (x[0] for x in _WORD.finditer(_TOUCHING.sub(" ", line).replace('"', "")))


def _is_number(word: str) -> bool:
    return parse_number(word.replace("'", ""), False) is not None


def _start(lines: Lines) -> tuple[int, list[Line], list[Line]]:
    """The first line of numbers, and the lines of text and the comments above it."""
    path, texts, comments, empty = lines.path, list[Line](), list[Line](), None
    for number, raw in enumerate(lines, 1):
        if not _is_filled(line := _uncommented(raw)):
            comments += [(number, raw.strip().lstrip(MARKS + " "))] * (line != raw)
        elif line.strip() == '""':  # the first value, unless more text follows
            empty = empty or number
        elif _is_number(next(_words(line), "")):
            number = empty or number
            break
        else:
            texts.append((number, line))
            empty = None
    else:
        # Each row may begin with its name. One alone may be a message, such as "Error 42".
        named = [number for number, line in texts if _is_named_row(line)]
        if len(named) < 2:
            raise ValueError(f"{path}: there are no numbers in this file.")
        texts = [x for x in texts if x[0] < named[0]]
        # Under a header, a name with nothing beside it is a row whose cells are empty.
        headers = [x for x in texts if not re.fullmatch(r"[^,;\t]*[,;\t ]+", x[1])]
        number = min([named[0], *(x[0] for x in texts if headers and x > headers[-1])])
        texts = [x for x in texts if x[0] < number]
    return number, texts, [x for x in comments if x[0] < number]


def _header(
    path: Path, titles: list[Line], comments: list[Line], delimiter: str, row: list[str]
) -> tuple[list[str], bool]:
    """The last line above this first `row` that could name its cells, and whether it is a title.

    A line of units comes under the names. A title that could be a damaged row is refused.
    """
    width, lines = len(row) - (not row[-1].strip()), sorted(titles + comments)
    columns, heading = [i for i in range(width) if titles and may_be_number(row[i])], -1
    for number, line in titles:
        cells, words = _cells(path, line, delimiter), list(_words(line))
        fits = len(cells) in (len(row), width) and not _are_units(cells)
        own = [cells[i] for i in columns if cells[i].strip()] if fits else []
        # Under the heading of the only column of numbers, a word stands in a number's place.
        is_value = len(own) == len(columns) == 1 and heading == number - 1
        # "Run 5" is a title, but not "about 1.5", nor "about 5" under a heading.
        numeric = sum(_is_number(x) * (1 + ("." in x or heading == number - 1) / 4) for x in words)
        doubtful = [x for x in own if is_value or may_be_number(x)]
        if doubtful or may_be_number(words[0]) or numeric > len(words) / 2:
            bad = next((x for x in [*doubtful, *own] if not _is_number(x)), words[0])
            raise ValueError(
                f"{path}, line {number}: {bad.strip()!r:.40} is not a number. If this line is a "
                "title or a header, begin it with #."
            )
        heading = number if own or heading == number - 1 and _are_units(cells) else -1
    found = [(_cells(path, x[1], delimiter), x in titles) for x in lines[-3:]]
    fitting = [x for x in found if len(x[0]) in (len(row), width)]
    named = [x for x in fitting if not _are_units(x[0]) and all(map(str.strip, x[0][1:]))]
    return (named * (len(fitting) > 1) or fitting or [([], False)])[-1]


def _are_units(cells: list[str]) -> bool:
    return all(UNIT.fullmatch(cell.strip()) for cell in cells)


def _is_named_row(line: str) -> bool:
    """Whether it is a name and then numbers, where a title would have more words."""
    cells = re.split(r"[,;\t]", line.strip()) if re.search(r"[,;\t]", line) else _spaced(line)[:2]
    return any(_is_number(word) for cell in cells[1:] for word in itertools.islice(_words(cell), 1))


def _spaced(line: str) -> list[str]:
    return _SPACED.findall(line) if re.search(r"[(\[=:]", line) else line.split()


def _delimiter(path: Path, header: str, body: Iterator[Line]) -> str:
    comma, ends_in_comma, tabs = None, False, set()
    pairs = not re.fullmatch(r"[^\s,]*,[^\s,]+", header)  # two headings make two numbers of 1,5
    for number, line in body:
        if ";" in line:
            return ";"
        if bare := line.strip().removesuffix(","):
            comma = comma or ((number, bare) if "," in bare else None)
            pairs = pairs and bool(_COMMA_PAIRS.fullmatch(bare))
            tabs.add(line.count("\t"))
            ends_in_comma |= bare != line.strip()
    if comma and pairs:
        raise ValueError(
            f"{path}, line {comma[0]}: in {comma[1]!r:.40} a comma may mark decimals or separate "
            "numbers. Use decimal points, or put semicolons between the numbers."
        )
    # A spreadsheet's tabs keep empty cells apart; tabs among spaces only line columns up.
    if comma or ends_in_comma:
        return ","
    return "\t" if len(tabs) == 1 and tabs != {0} else " "


def _cells(path: Path, line: str, delimiter: str) -> list[str]:
    if '"' in line:
        return next(rows_of(path, [line], delimiter))[1]
    return (_spaced(line) if delimiter == " " else line.split(delimiter)) or [""]


class _Form(NamedTuple):
    kept: list[int] | None  # the columns that hold data; None if the rows differ in length
    columns: list[str]  # their headings, if they have any
    names: Sequence[int] = ()  # the columns that name the rows
    skipped: int = 0  # rows that are a header of numbers


def _form(header: list[str], is_stated: bool, rows: Iterator[Row]) -> _Form:
    """The layout of the rows.

    Under a header, every row has a cell in each named column, and notes or an index are left out.

    A header that `is_stated` is a line of text. Any other is a comment, and may only name columns.
    """
    first = next(rows)[1]
    width = len(first)
    filled, numeric = np.zeros(width, bool), np.zeros(width, bool)
    counts, count = [True, True], 0  # whether the first column does, from the first or second row
    for count, cells in enumerate(itertools.chain([first], (x for _, x in rows)), 1):
        if len(cells) != width and (len(cells) > 1 or cells[0].strip()):
            return _Form(None, [])
        name = cells[0].strip()
        counts[0] &= name == str(count - 1)
        counts[1] &= name == (str(count - 2) if count > 1 else "")
        for place in np.flatnonzero(~numeric[: len(cells)]):
            if cell := cells[place].strip():
                filled[place], numeric[place] = True, may_be_number(cell)
    if width > 1 and counts[1] and count > 2:  # pandas numbers its columns too
        return _Form(list(range(1, width)), [], skipped=1)
    header = [heading.strip() for heading in header]
    header += [""] * (len(header) == width - 1 > 0 and not filled[-1])
    worded = filled & ~numeric & (width > 1)
    if len(header) != width or not is_stated:
        kept = list(range(int(worded[0]), width - (width > 1 and not filled[-1])))
        columns = [header[i] for i in kept] if len(header) == width else []
        return _Form(kept, columns, [0] * int(worded[0]))
    is_index = width > 1 and not header[0] and filled[0] and (count > 1 or counts[0])
    holds_data = np.where([bool(heading) for heading in header], ~worded, numeric)
    kept = [place for place in range(int(is_index), width) if holds_data[place]]
    names = [0] if is_index and not counts[0] else np.flatnonzero(worded).tolist()
    return _Form(kept, [header[i] for i in kept], names)


def _parts(cell: str, delimiter: str) -> list[str]:
    """Split a cell at spaces, unless they set off thousands in a file with other separators."""
    if cell.isascii() and " " not in cell and "\t" not in cell and cell.count(".") < 2:
        return [cell]
    return [cell] if has_thousands(cell) else _TOUCHING.sub(" ", cell).split() or [""]
