"""Tables of numbers, with columns that are found by name."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from cesjax.storage.files import MOST_TABLE_BYTES, read_text, write_atomically
from cesjax.storage.numbers import parse_cells, parse_number

_MOST_TITLE_LINES = 50
_SUMMARY = re.compile(r"((sub|grand )?totals?|sum|mean|average|median|min|max|std|sd|count):?")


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
    body = [
        (line, row)
        for line, row in rows
        if not row[0].lstrip().startswith("#") or parse_number(row[0], False) is not None
    ]
    _require_runs(path, header, body, chosen + rest)
    cells = [(line, row[i]) for line, row in body for i in chosen + rest]
    if not cells:
        raise ValueError(f"{path}: there are no rows under the header.")
    values = parse_cells(path, cells).reshape(-1, len(chosen) + len(rest))
    return values[:, : len(chosen)], list(zip([header[i] for i in rest], values.T[len(chosen) :]))


def _require_runs(
    path: Path, header: list[str], body: list[tuple[int, list[str]]], used: list[int]
) -> None:
    """Refuse a row whose cells may have slipped sideways, and one that sums the others up."""
    width = max(place for place, name in enumerate(header) if name) + 1
    numbered = [parse_number(row[0], True) is not None for _, row in body]
    for (line, row), has_number in zip(body, numbered):
        if len(row) < width or any(map(str.strip, row[len(header) :])):
            raise ValueError(f"{path}, line {line}: {len(row)} cells under {len(header)} headings.")
        stands_out = not has_number and len(body) - 1 == sum(numbered) > 0
        if 0 not in used and (stands_out or _SUMMARY.fullmatch(_plain(row[0]))):
            raise ValueError(
                f"{path}, line {line}: {row[0]!r:.40} does not look like a run. Remove that row, "
                "or begin it with #."
            )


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
            row = _uncommented(row, delimiter)
            absent = min(absent, wanted - {_plain(cell) for cell in row}, key=len)
            if not absent:
                return [cell.strip() for cell in row], rows
    listed = ", ".join(repr(name) for name in names if _plain(name) in absent)
    raise ValueError(f"{path}: no header in the first {_MOST_TITLE_LINES} lines has {listed:.200}.")


def _uncommented(header: list[str], delimiter: str) -> list[str]:
    """NumPy writes a header as a comment. Between commas, a lone # is a column of row numbers."""
    first = header[0].strip()
    if first == "#":
        return header[1:] if delimiter == " " else header
    return [first.removeprefix("#").strip(), *header[1:]]


def write_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    # A spreadsheet would run a name that starts like a formula; the apostrophe keeps it text.
    writer.writerow(["'" * name.lstrip().startswith(tuple("=+-@")) + name for name in header])
    writer.writerows(rows)
    write_atomically(path, buffer.getvalue().encode())
