"""Numbers in text files, as spreadsheets, Fortran and people write them."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from cesjax.storage.files import MOST_TABLE_BYTES, read_text, write_atomically

_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[edq]([+-]?\d+)|([+-]\d{3}))?", re.ASCII)
# Also a spreadsheet's errors, and the stars that Fortran prints when a field overflows.
_MISSING = re.compile(r"|[+-]?nan|na|#?n/a|null|#[a-z/0]+[!?]|\*+")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_MOST_TITLE_LINES = 50


def _number(cell: str, decimal_comma: bool) -> float | None:
    """The value, or None if this is not a number."""
    cell = cell.strip().casefold().replace("−", "-")
    if _MISSING.fullmatch(cell):
        return np.nan
    if cell.lstrip("+-") in ("inf", "infinity"):
        return -np.inf if cell[0] == "-" else np.inf
    match = len(cell) < 400 and _NUMBER.fullmatch(cell.replace(",", ".") if decimal_comma else cell)
    return float(f"{match[1]}e{match[2] or match[3] or 0}") if match else None


def _numbers(path: Path, cells: list[tuple[int, str]]) -> np.ndarray:
    """Cells with their line numbers. One file uses decimal points or decimal commas, not both."""
    commas = [(line, cell) for line, cell in cells if "," in cell]
    if commas and (
        any("." in cell for _, cell in cells)
        or all(_GROUPED.fullmatch(cell.strip()) for _, cell in commas)
    ):
        raise ValueError(
            f"{path}, line {commas[0][0]}: the comma in {commas[0][1]!r:.40} may mark decimals or "
            "thousands. Use decimal points, and no thousands separators."
        )
    values = [_number(cell, bool(commas)) for _, cell in cells]
    for (line, cell), value in zip(cells, values):
        if value is None:
            raise ValueError(f"{path}, line {line}: {cell!r:.40} is not a number.")
    return np.array(values, float)


def _rows(path: Path, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    if delimiter == " ":
        text = "\n".join(" ".join(line.split()) for line in text.split("\n"))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        yield from ((reader.line_num, row) for row in reader if any(map(str.strip, row)))
    except csv.Error as error:
        raise ValueError(f"{path}, line {reader.line_num}: {error}.") from None


def _plain(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().lstrip("'").casefold()


def read_columns(
    path: Path, names: Sequence[str], others: bool
) -> tuple[np.ndarray, list[tuple[str, np.ndarray]]]:
    """The named columns, found in any order and letter case, and on request numbered ones too.

    The header is the first row that holds all the names. Empty cells are NaN.
    """
    text = read_text(path, MOST_TABLE_BYTES)
    header, rows = _find_header(path, text, names)
    chosen = []
    for name in names:
        exact = [i for i, cell in enumerate(header) if cell == name]
        found = exact or [i for i, cell in enumerate(header) if _plain(cell) == _plain(name)]
        if len(found) > 1 or found[0] in chosen:
            raise ValueError(f"{path}: more than one column could be {name!r}.")
        chosen += found
    # A column without a name is a spreadsheet's margin or a data frame's index.
    rest = [i for i, cell in enumerate(header) if others and cell and i not in chosen]
    rest = [i for i in rest if re.search(r"\d", header[i])] or rest  # notes are not outputs
    width, cells = max(chosen + rest) + 1, []
    for line, row in rows:
        if row[0].lstrip().startswith("#") and _number(row[0], False) is None:
            continue
        if len(row) < width or any(map(str.strip, row[len(header) :])):
            raise ValueError(f"{path}, line {line}: {len(row)} cells under {len(header)} headings.")
        cells += [(line, row[i]) for i in chosen + rest]
    if not cells:
        raise ValueError(f"{path}: there are no rows under the header.")
    values = _numbers(path, cells).reshape(-1, len(chosen) + len(rest))
    return values[:, : len(chosen)], list(zip([header[i] for i in rest], values.T[len(chosen) :]))


def numbered_columns(path: Path, columns: list[tuple[str, np.ndarray]], count: int) -> np.ndarray:
    """Columns such as y1, y2, … in the order of their numbers, not their places."""
    numbered = [(re.fullmatch(r"(\D*)(\d{1,9})(\D*)", _plain(name)), x) for name, x in columns]
    by_number = {int(match[2]): x for match, x in numbered if match}
    stems = {match.group(1, 3) for match, _ in numbered if match}
    if len(columns) == count == 1:
        return columns[0][1][:, None]
    if not (len(columns) == len(by_number) == count and len(stems) == 1):
        raise ValueError(
            f"{path}: expected {count} more columns, named like y1, y2, …, but found "
            f"{[name for name, _ in columns]!s:.200}. Or list them as outputs in [problem]."
        )
    return np.stack([by_number[number] for number in sorted(by_number)], axis=1)


def _find_header(
    path: Path, text: str, names: Sequence[str]
) -> tuple[list[str], Iterator[tuple[int, list[str]]]]:
    wanted = {_plain(name) for name in names}
    absent = wanted
    for delimiter in ",;\t| ":
        rows = _rows(path, text, delimiter)
        for _, (_, row) in zip(range(_MOST_TITLE_LINES), rows):
            absent = min(absent, wanted - {_plain(cell) for cell in row}, key=len)
            if not absent:
                return [cell.strip() for cell in row], rows
    listed = ", ".join(repr(name) for name in names if _plain(name) in absent)
    raise ValueError(f"{path}: no header in the first {_MOST_TITLE_LINES} lines has {listed:.200}.")


def read_numbers(path: Path) -> np.ndarray:
    """Every number in a file, row by row. Comments, and lines of text above them, are skipped.

    A comma is a decimal mark in a file with semicolons, and otherwise separates numbers.
    """
    lines = [
        line.partition("#")[0].strip() for line in read_text(path, MOST_TABLE_BYTES).split("\n")
    ]

    def starts_with_number(line: str) -> bool:
        first = re.split(r"[\s,;]+", line.replace('"', "").strip(",; "))[0]
        return first != "" and _number(first, False) is not None

    first = next((i for i, line in enumerate(lines) if starts_with_number(line)), len(lines))
    body = [(number, line.replace('"', "")) for number, line in enumerate(lines[first:], first + 1)]
    delimiter = ";" if any(";" in line for _, line in body) else ","
    body = [(number, line.removesuffix(delimiter)) for number, line in body if line.strip(",; \t")]
    if not body:
        raise ValueError(f"{path}: there are no numbers in this file.")
    pairs = [
        (n, line)
        for n, line in body
        if re.fullmatch(r"([-+]?\d+(,\d+([eEdD][-+]?\d+)?)?(\s+|$))+", line)
    ]
    if delimiter == "," and len(pairs) == len(body) and any("," in line for _, line in body):
        raise ValueError(
            f"{path}, line {pairs[0][0]}: in {pairs[0][1]!r:.40} a comma may mark decimals "
            "or separate numbers. Use decimal points, or put semicolons between the numbers."
        )
    parts = ((number, part) for number, line in body for part in line.split(delimiter))
    return _numbers(
        path, [(number, cell) for number, part in parts for cell in part.split() or [""]]
    )


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    # A spreadsheet would run a name that starts like a formula; the apostrophe keeps it text.
    writer.writerow(["'" * name.lstrip().startswith(tuple("=+-@")) + name for name in header])
    writer.writerows(rows)
    write_atomically(path, buffer.getvalue().encode())
