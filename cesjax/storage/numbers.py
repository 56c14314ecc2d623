"""Numbers in text files, as spreadsheets, Fortran and people write them."""

import re
from pathlib import Path

import numpy as np

from cesjax.storage.files import MOST_TABLE_BYTES, read_text

_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[edq]([+-]?\d+)|([+-]\d{3}))?", re.ASCII)
# Also a spreadsheet's errors, and the stars that Fortran prints when a field overflows.
_MISSING = re.compile(r"|[+-]?nan|na|#?n/a|null|#[a-z/0]+[!?]|\*+")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def parse_number(cell: str, decimal_comma: bool) -> float | None:
    """The value, or None if this is not a number."""
    cell = cell.strip().casefold().replace("−", "-")
    if _MISSING.fullmatch(cell):
        return np.nan
    if cell.lstrip("+-") in ("inf", "infinity"):
        return -np.inf if cell[0] == "-" else np.inf
    match = len(cell) < 400 and _NUMBER.fullmatch(cell.replace(",", ".") if decimal_comma else cell)
    return float(f"{match[1]}e{match[2] or match[3] or 0}") if match else None


def parse_cells(path: Path, cells: list[tuple[int, str]]) -> np.ndarray:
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
    values = [parse_number(cell, bool(commas)) for _, cell in cells]
    for (line, cell), value in zip(cells, values):
        if value is None:
            raise ValueError(f"{path}, line {line}: {cell!r:.40} is not a number.")
    return np.array(values, float)


def read_numbers(path: Path) -> np.ndarray:
    """Every number in a file, row by row. Comments, and lines of text above them, are skipped.

    A comma is a decimal mark in a file with semicolons, and otherwise separates numbers.
    """
    lines = [
        line.partition("#")[0].strip() for line in read_text(path, MOST_TABLE_BYTES).split("\n")
    ]

    def starts_with_number(line: str) -> bool:
        first = re.split(r"[\s,;]+", line.replace('"', "").strip(",; "))[0]
        return first != "" and parse_number(first, False) is not None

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
    return parse_cells(
        path, [(number, cell) for number, part in parts for cell in part.split() or [""]]
    )
