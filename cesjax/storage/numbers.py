"""Numbers in text files, as spreadsheets, Fortran and people write them."""

import csv
import re
from pathlib import Path

import numpy as np

from cesjax.storage.files import MOST_TABLE_BYTES, read_text

_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[edq]([+-]?\d+)|([+-]\d{3}))?", re.ASCII)
_ERROR = r"#n/a|#[a-z/0]+[!?]"  # a spreadsheet's
# Also the stars that Fortran prints when a field overflows.
_MISSING = re.compile(rf"|[+-]?nan|na|n/a|null|{_ERROR}|\*+")
_COMMENT = re.compile(rf"(?!{_ERROR})#.*", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# Thousands that can be nothing else: set off by spaces, or by one mark and followed by the other.
_THOUSANDS = re.compile(
    r"[+-]?[1-9]\d{0,2}(?:(?:[ '\u00a0\u202f]\d{3})+(?:[.,]\d+)?|(?:,\d{3})+\.\d+|(?:\.\d{3})+,\d+)"
)
_TOUCHING = re.compile(r"(?<=[\d.])(?=[+-]\d*\.\d)")  # where Fortran's fields have no gap
_DAMAGED = re.compile(r"[^a-z]*\d.*|[ol][.,]\d+|n\.?d\.?|bdl|<?lo[dq]|\?+", re.IGNORECASE)
_COMMA_PAIRS = re.compile(r"([-+]?\d+(,\d+([eEdD][-+]?\d+)?)?(\s+|$))+")

Row = tuple[int, list[str]]  # a line's number, and its cells


def parse_number(cell: str, decimal_comma: bool) -> float | None:
    """The value, or None if this is not a number."""
    cell = cell.strip().casefold().replace("−", "-")
    if _MISSING.fullmatch(cell):
        return np.nan
    if cell.lstrip("+-") in ("inf", "infinity"):
        return -np.inf if cell[0] == "-" else np.inf
    match = len(cell) < 400 and _NUMBER.fullmatch(cell.replace(",", ".") if decimal_comma else cell)
    return float(f"{match[1]}e{match[2] or match[3] or 0}") if match else None


def _ungrouped(cell: str) -> str:
    if not _THOUSANDS.fullmatch(cell := cell.strip().replace("−", "-")):
        return cell
    whole, fraction = re.fullmatch(r"(.*?)([.,]\d+)?", cell).groups("")  # type: ignore[union-attr]
    return re.sub(r"[^\d+-]", "", whole) + fraction


def parse_cells(path: Path, cells: list[tuple[int, str]]) -> np.ndarray:
    """Cells with their line numbers. One file uses decimal points or decimal commas, not both."""
    cells = [(line, _ungrouped(cell)) for line, cell in cells]
    commas = [(line, cell) for line, cell in cells if "," in cell]
    if commas and (
        any("." in cell for _, cell in cells) or all(_GROUPED.fullmatch(cell) for _, cell in commas)
    ):
        raise ValueError(
            f"{path}, line {commas[0][0]}: the comma in {commas[0][1]!r:.40} may mark decimals or "
            "thousands. Use decimal points, and no thousands separators."
        )
    values = [parse_number(cell, bool(commas)) for _, cell in cells]
    for (line, cell), value in zip(cells, values):
        if value is None:
            raise ValueError(f"{path}, line {line}: {cell!r:.40} is not a number.")
    return np.array(values, float)


def read_numbers(path: Path, expected: int | None = None) -> np.ndarray:
    """Every number in a file, row by row. Comments, and lines of text above them, are skipped.

    A comma is a decimal mark in a file with semicolons, and otherwise separates numbers. A lone
    NaN, which marks a run as failed, stands for any `expected` count.
    """
    text = read_text(path, MOST_TABLE_BYTES).split("\n")
    lines = [(number, _COMMENT.sub("", line).strip(" ")) for number, line in enumerate(text, 1)]
    lines = [(number, line) for number, line in lines if line.strip(',; \t"')]
    start = next((i for i, (_, line) in enumerate(lines) if _opens_with_number(line)), len(lines))
    titles, body = lines[:start], lines[start:]
    for number, line in titles:
        _require_text(path, number, line)
    if not body:
        raise ValueError(f"{path}: there are no numbers in this file.")
    delimiter = _delimiter(path, body)
    rows = [(number, _cells(line, delimiter)) for number, line in body]
    header = _cells(titles[-1][1], delimiter) if titles else []
    values = parse_cells(path, _data_cells(header, rows))
    if expected not in (None, values.size) and not (values.size == 1 and np.isnan(values[0])):
        skipped = [f" Line {n}, {line!r:.40}, was read as a title." for n, line in titles[-1:]]
        raise ValueError(
            f"{path}, lines {body[0][0]} to {body[-1][0]}: there are {values.size} numbers, but "
            f"the data have {expected}.{''.join(skipped)}"
        )
    return values


def _words(line: str) -> list[str]:
    return re.split(r"[\s,;]+", _TOUCHING.sub(" ", line).replace('"', "").strip(",; \t"))


def _opens_with_number(line: str) -> bool:
    return parse_number(_words(line)[0].replace("'", ""), False) is not None


def _require_text(path: Path, number: int, line: str) -> None:
    """A line above the numbers is dropped, so it must not be data with a bad first cell."""
    words = _words(line)
    numbers = sum(parse_number(word, False) is not None for word in words)
    if _DAMAGED.fullmatch(words[0]) or numbers > len(words) / 2:
        raise ValueError(
            f"{path}, line {number}: {words[0]!r:.40} is not a number. If this line is a title, "
            "begin it with #."
        )


def _delimiter(path: Path, body: list[tuple[int, str]]) -> str:
    if any(";" in line for _, line in body):
        return ";"
    bare = [line.strip().removesuffix(",") for _, line in body]
    if any("," in line for line in bare) and all(map(_COMMA_PAIRS.fullmatch, bare)):
        raise ValueError(
            f"{path}, line {body[0][0]}: in {bare[0]!r:.40} a comma may mark decimals or separate "
            "numbers. Use decimal points, or put semicolons between the numbers."
        )
    # A spreadsheet's tabs keep empty cells apart; tabs among spaces only line columns up.
    tabs = {line.count("\t") for _, line in body}
    return "\t" if len(tabs) == 1 and tabs != {0} and not any("," in x for x in bare) else ","


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # a cell too long for it, as a whole row of numbers between spaces is
        return line.split(delimiter)


def _data_cells(header: list[str], rows: list[Row]) -> list[tuple[int, str]]:
    """Under a header, every row has a cell in each named column, and notes or an index are left."""
    width = len(rows[0][1])
    if width > 1 and all(len(cells) == width for _, cells in rows):
        columns = list(zip(*(cells for _, cells in rows)))
        if not columns[0][0] and _is_index(columns[0][1:]):  # pandas numbers its columns too
            header, rows, columns = ["", *["x"] * (width - 1)], rows[1:], [x[1:] for x in columns]
        names = header if len(header) == width else None
        kept = [place for place in range(width) if _holds_data(names, columns, place)]
        rows = [(number, [cells[i] for i in kept]) for number, cells in rows]
    else:
        rows = [(number, cells if cells[-1].strip() else cells[:-1]) for number, cells in rows]
    delimited = width > 1 or any(len(cells) > 1 for _, cells in rows)
    return [
        (number, x) for number, cells in rows for cell in cells for x in _parts(cell, delimited)
    ]


def _parts(cell: str, delimited: bool) -> list[str]:
    """Spaces separate numbers, unless they set off thousands in a file with other separators."""
    is_grouped = _THOUSANDS.fullmatch(cell.strip().replace("−", "-"))
    if is_grouped and (delimited or " " not in cell.strip()):
        return [cell]
    return _TOUCHING.sub(" ", cell).split() or [""]


def _is_index(column: tuple[str, ...]) -> bool:
    return len(column) > 1 and [x.strip() for x in column] == list(map(str, range(len(column))))


def _holds_data(names: list[str] | None, columns: list[tuple[str, ...]], place: int) -> bool:
    filled = [cell.strip() for cell in columns[place] if cell.strip()]
    if names is None:  # a separator may end each line
        return bool(filled) or place < len(columns) - 1
    if not names[place].strip():
        return bool(filled) and not (place == 0 and _is_index(columns[0]))
    return not filled or any(
        _DAMAGED.fullmatch(x) or parse_number(x, True) is not None for x in filled
    )
