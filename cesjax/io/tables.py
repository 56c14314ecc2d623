"""Tables of text: their cells, numbers as people write them, and columns found by name.

Every table and every file of numbers is read through this module.
"""

import array
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cesjax._base.axes import plain
from cesjax.io.files import Lines, write_atomically

_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[edq]([+-]?\d+)|([+-]\d{3}))?", re.ASCII)
_ERROR = r"#n/a|#[a-z/0]+[!?]"  # a spreadsheet's
# Also NaN and infinity as Microsoft's C prints them, and the stars of a Fortran field's overflow.
_MISSING = re.compile(rf"|[+-]?(nan(\(\w*\))?|1\.#[\w+]+)|na|n/a|null|{_ERROR}|\*+")
_DAMAGED = re.compile(r"[^a-z]*\d.*|[ol][.,]\d+|n\.?d\.?|bdl|<?lo[dq]|\?+", re.IGNORECASE)
_DATE = re.compile(r"\d{4}[-/]\d\d[-/]\d\d|\d\d?/\d\d?/\d\d|\d\d?[-. ](\d\d?\.|[^\W\d]+[- ])\d\d")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# Thousands that can be nothing else: set off by spaces, or by one mark and followed by the other.
_THOUSANDS = re.compile(
    r"[+-]?[1-9]\d{0,2}(?:(?:[ '\u00a0\u202f]\d{3})+(?:[.,]\d+)?|(?:,\d{3})+\.\d+|(?:\.\d{3})+,\d+)"
)
_ASCII = {ord("−"): ord("-")} | {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # full width

MARKS = "#%!/"  # before a header that is a comment
COMMENT = re.compile(rf"(?<![^\s,;])((?!{_ERROR})#|!|//).*|^\s*(%|```).*", re.IGNORECASE)
UNIT = re.compile(
    r"[-–]?|[(\[].*[)\]]|(1|10|[^\W\d].*)?[/^].*|([^\W\d].*)?[%°].*|[dhC]|days?|yr"
    r"|[kcdhmµM]?(m\d?|g|s|L|Pa|W|J|K|mol)"
)

Line = tuple[int, str]  # its number, and its text
Row = tuple[int, list[str]]  # a line's number, and its cells

DELIMITERS = ",;\t| "

_MOST_TITLE_LINES = 50
_SUMMARY = re.compile(r"((sub|grand )?totals?|sum|mean|average|median|min|max|std|sd|count):?")


def rows_of(path: Path, lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """Split lines into cells.

    A space stands for any white space; a cell in quotes may span lines.
    """
    if delimiter == " ":
        lines = (re.sub(r"[^\S ]", " ", x).strip() if "\t" in x else x.strip() for x in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        yield from ((reader.line_num, row) for row in reader)
    except csv.Error as error:
        raise ValueError(f"{path}, line {reader.line_num}: {error}.") from None


def parse_number(cell: str, decimal_comma: bool) -> float | None:
    """The value, or None if this is not a number."""
    cell = cell.strip().casefold().translate(_ASCII)
    if _MISSING.fullmatch(cell):
        return np.nan
    if cell.lstrip("+-") in ("inf", "infinity"):
        return -np.inf if cell[0] == "-" else np.inf
    match = len(cell) < 400 and _NUMBER.fullmatch(cell.replace(",", ".") if decimal_comma else cell)
    if not match or (match[3] and "." not in match[1]):  # 10-100 is a range, and not Fortran's
        return None
    return float(f"{match[1]}e{match[2] or match[3] or 0}")


def may_be_number(cell: str) -> bool:
    """Whether the cell is a number, or looks like a damaged one and not like a name or a unit."""
    cell = cell.strip()
    is_damaged = _DAMAGED.fullmatch(cell) and not (_DATE.match(cell) or UNIT.fullmatch(cell))
    return bool(is_damaged) or parse_number(cell, True) is not None


def has_thousands(cell: str) -> bool:
    return bool(_THOUSANDS.fullmatch(cell.strip().replace("−", "-")))


class Numbers:
    """Gathers a file's numbers, in eight bytes each. An empty cell is NaN.

    One file uses decimal points or decimal commas, not both.
    """

    def __init__(self, path: Path) -> None:
        self.path, self._values = path, array.array("d")
        self._comma: tuple[int, str] | None = None  # the first cell that has one, and its line
        self._has_point = self._has_decimal_comma = False

    def add(self, line: int, cells: Iterable[str]) -> None:
        self._values.extend(self._value(line, cell) for cell in cells)

    def _value(self, line: int, cell: str) -> float:
        if cell.isascii() and "_" not in cell:  # where Python's own reading is right, and quicker
            try:
                value: float | None = float(cell)
            except ValueError:
                pass
            else:
                self._has_point |= "." in cell
                return value  # type: ignore[return-value]
        if has_thousands(cell):  # of points and commas, only the last marks the decimals
            cell = re.sub(r"[\s']|[.,](?=.*[.,])", "", cell)
        if (value := parse_number(cell, True)) is None:
            raise ValueError(f"{self.path}, line {line}: {cell!r:.40} is not a number.")
        self._has_point |= "." in cell
        if "," in cell:
            self._comma = self._comma or (line, cell)
            self._has_decimal_comma |= not _GROUPED.fullmatch(cell.strip())
        return value

    def array(self) -> np.ndarray:
        if self._comma and (self._has_point or not self._has_decimal_comma):
            line, cell = self._comma
            raise ValueError(
                f"{self.path}, line {line}: the comma in {cell!r:.40} may mark decimals or "
                "thousands. Use decimal points, and no thousands separators."
            )
        return np.frombuffer(self._values)


class Table:
    """The rows under a header, which is the first row that holds all the `required` names.

    Names are found in any order and letter case, and under their `aliases`.
    """

    def __init__(
        self,
        path: Path,
        required: Sequence[str],
        aliases: Mapping[str, str] = {},
        delimiters: str = DELIMITERS,
    ) -> None:
        self.path, self._lines, self._aliases = path, Lines(path), aliases
        self._delimiter, self._start, self.header = self._find_header(required, delimiters)

    @classmethod
    def with_any(cls, path: Path, names: Sequence[str]) -> "Table":
        """Open a table whose header need hold only some of these names."""
        start = "\n".join(itertools.islice(Lines(path), _MOST_TITLE_LINES)).lower()
        words = set(re.split(f'[{DELIMITERS}"\n]', start))
        return cls(path, [name for name in names if name.lower() in words] or names)

    def _key(self, name: str) -> str:
        key = plain(name).replace(" ", "_")
        return self._aliases.get(key, key)

    def _find_header(self, names: Sequence[str], delimiters: str) -> tuple[str, int, list[str]]:
        absent = wanted = set(map(self._key, names))
        # Each line is split alone, lest a quotation mark in a title swallow the header.
        filled = ((number, x) for number, x in enumerate(self._lines, 1) if x.strip(',; \t"'))
        found = None
        for number, line in itertools.islice(filled, _MOST_TITLE_LINES):
            is_comment = COMMENT.match(line.lstrip(' "'))
            for delimiter in delimiters:
                row = self._header_cells(line, delimiter)
                missing = wanted.difference(map(self._key, row))
                absent = min(absent, missing, key=len)
                if not missing:
                    found = delimiter, number, row
                    break
            if found and not is_comment:  # or else the true header may still follow
                break
        if found is None:
            listed = ", ".join(repr(name) for name in names if self._key(name) in absent)
            raise ValueError(
                f"{self.path}: no header in the first {_MOST_TITLE_LINES} lines has {listed:.200}."
            )
        return found

    def _header_cells(self, line: str, delimiter: str) -> list[str]:
        """The header's cells.

        NumPy writes it as a comment; between commas, a lone # names a column.
        """
        if not re.match(rf"\s*[{MARKS}]\s*{re.escape(delimiter)}", line) or delimiter == " ":
            line = re.sub(rf'^\s*("?)[{MARKS}]+\s*', r"\1", line)
        try:
            return [x.strip() for _, row in rows_of(self.path, [line], delimiter) for x in row]
        except ValueError:  # a long row that has another delimiter is one huge cell
            return []

    def places(self, names: Sequence[str]) -> dict[str, int]:
        """The places of the columns with these names, as far as there are any."""
        wanted, found = set(map(self._key, names)), dict[str, tuple[int, ...]]()
        for place, heading in enumerate(self.header):
            if (key := self._key(heading)) in wanted:
                found[key] = (*found.get(key, ()), place)
        places, taken = {}, set()
        for name in names:
            if candidates := found.get(self._key(name)):
                place, *others = [i for i in candidates if self.header[i] == name] or candidates
                if others or place in taken:
                    raise ValueError(f"{self.path}: more than one column could be {name!r}.")
                places[name] = place
                taken.add(place)
        return places

    def rows(self, numeric: Iterable[int]) -> Iterator[Row]:
        """Yield the data rows, skipping blanks, comments, and a first row of units."""
        rows = self._rows()
        for line, row in itertools.islice(rows, 1):
            filled = (row[place] for place in numeric if row[place].strip())
            if set(map(may_be_number, filled)) != {False}:
                yield line, row
        yield from rows

    def _rows(self) -> Iterator[Row]:
        """Yield every row, and refuse one whose cells may have slipped sideways."""
        width = max(place for place, name in enumerate(self.header) if name) + 1
        lines = (
            "" if number <= self._start or COMMENT.match(line.lstrip()) else line
            for number, line in enumerate(self._lines, 1)
        )
        for line, row in rows_of(self.path, lines, self._delimiter):
            if not any(map(str.strip, row)) or row == self.header:  # joined files repeat it
                continue
            beyond = "".join(row[len(self.header) :]).strip()
            if len(row) < width or (beyond and not COMMENT.match(beyond)):
                raise ValueError(
                    f"{self.path}, line {line}: {len(row)} cells under {len(self.header)} headings."
                )
            yield line, row


class Columns(NamedTuple):
    names: list[str]
    values: np.ndarray


def columns_of(table: Table, names: Sequence[str], others: bool) -> tuple[np.ndarray, Columns]:
    """The named columns of a table of runs, and on request the others that may be outputs."""
    header, chosen = table.header, list(table.places(names).values())
    # A column without a name is a spreadsheet's margin or a data frame's index.
    rest = np.flatnonzero([others and bool(heading) for heading in header])
    rest = np.setdiff1d(rest, chosen)
    has_digit = np.array([bool(re.search(r"\d", header[i])) for i in rest], bool)
    rest = rest[has_digit] if has_digit.any() else rest  # notes are not outputs
    used, numbers = np.concatenate([chosen, rest]).astype(int), Numbers(table.path)
    for line, row in table.rows(used) if 0 in used else _runs_only(table, used):
        numbers.add(line, map(row.__getitem__, used))
    if not (values := numbers.array().reshape(-1, len(used))).size:
        raise ValueError(f"{table.path}: there are no rows under the header.")
    return values[:, : len(chosen)], Columns([header[i] for i in rest], values[:, len(chosen) :])


def _runs_only(table: Table, used: np.ndarray) -> Iterator[Row]:
    """Where the first column names the runs, refuse a row that sums the others up."""

    def refusal(line: int, name: str) -> ValueError:
        return ValueError(
            f"{table.path}, line {line}: {name!r:.40} does not look like a run. Remove that "
            "row, or begin it with #."
        )

    has_numbers, worded = False, list[tuple[int, str]]()
    for line, row in table.rows(used):
        if parse_number(row[0], True) is not None:
            has_numbers = True
        elif _SUMMARY.fullmatch(plain(row[0])):
            raise refusal(line, row[0])
        elif len(worded) < 2 and plain(row[0]) != "base":  # as PEST++ names one realisation
            worded.append((line, row[0]))
        yield line, row
    if has_numbers and len(worded) == 1:
        raise refusal(*worded[0])


def numbers_in(names: Sequence[str]) -> list[int]:
    """The numbers in names that differ by a number alone, such as y1 and y2; or else none."""
    numbers, stems = [], set()
    for name in names:
        if match := re.fullmatch(r"(\D*)(\d{1,9})(\D*)", plain(name)):
            numbers.append(int(match[2]))
            stems.add(match.group(1, 3))
    return numbers if len(set(numbers)) == len(names) and len(stems) == 1 else []


def is_counting(numbers: list[int]) -> bool:
    """Whether they count from 0 or 1, in any order."""
    return min(numbers) <= 1 and max(numbers) - min(numbers) < len(numbers)


def numbered_columns(path: Path, columns: Columns, count: int) -> np.ndarray:
    """Columns such as y1, y2, … in the order of their numbers, where that cannot be doubted."""
    if len(columns.names) == count == 1:
        return columns.values
    numbers = numbers_in(columns.names)
    advice = "list them, in the order of y, as outputs in [problem]"
    if len(numbers) != count:
        raise ValueError(
            f"{path}: expected {count} more columns, named like y1, y2, …, but found "
            f"{columns.names[:50]!s:.200}. Or {advice}."
        )
    if numbers == sorted(numbers):
        return columns.values
    if not is_counting(numbers):  # levels or years, perhaps
        raise ValueError(
            f"{path}: the columns {columns.names[:50]!s:.200} could be meant in this order or in "
            f"that of their numbers: {advice}."
        )
    return columns.values[:, np.argsort(numbers)]


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    # A spreadsheet would run a name that starts like a formula; the apostrophe keeps it text.
    writer.writerow(["'" * name.lstrip().startswith(tuple("=+-@")) + name for name in header])
    writer.writerows(rows)
    write_atomically(path, buffer.getvalue().encode())
