"""Rows and cells of text, and numbers as spreadsheets, Fortran and people write them.

Every table and every file of numbers is read through this module.
"""

import array
import csv
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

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
