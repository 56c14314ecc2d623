"""PEST's matrices, as text or binary, and its uncertainty files, which assemble a covariance."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cesjax.io.files import MOST_TABLE_BYTES, Lines, decoded, read_bytes
from cesjax.io.pest_sections import words_of
from cesjax.io.tables import DELIMITERS, Line, Numbers, Table, parse_number

BINARY = (".jcb", ".jco", ".bin")
_ASYMMETRY = 1e-4  # in a correlation: text files round


class Matrix(NamedTuple):
    values: sparse.csr_array
    rows: list[str]
    columns: list[str]

    def among(self, names: Sequence[str]) -> tuple[np.ndarray, sparse.csr_array]:
        """Which of these names the covariance has, and the covariance with a row for each name."""
        places = {name: place for place, name in enumerate(self.rows)}
        found = np.array([places.get(name, -1) for name in names], int)
        (kept,) = np.nonzero(found >= 0)
        shape = len(names), len(self.rows)
        pick = sparse.csr_array((np.ones(len(kept)), (kept, found[kept])), shape)
        return found >= 0, pick @ self.values @ pick.T


def read_matrix(path: Path, names: Sequence[str] = ()) -> Matrix:
    """Read a matrix in any of PEST's forms. `names` are for a square one that has no header."""
    if path.suffix.lower() in BINARY:
        matrix = _binary(path)
    elif path.suffix.lower() == ".csv":
        matrix = tabulated(path, names)
    else:
        matrix = _text(path, list(names))
    for listed in matrix.rows, matrix.columns:
        if len(set(listed)) < len(listed):
            raise ValueError(f"{path}: a name stands twice among the rows or the columns.")
    if not np.isfinite(matrix.values.data).all():
        raise ValueError(f"{path}: the matrix has entries that are missing or infinite.")
    return matrix


def read_covariance(path: Path, order: Sequence[str]) -> Matrix:
    """Read a matrix or an uncertainty file. `order` has the names as the control file has them."""
    blocks = (
        _uncertainties(path, order) if path.suffix.lower() == ".unc" else [_square(path, order)]
    )
    names = [name for block in blocks for name in block.rows]
    if len(set(names)) < len(names):
        raise ValueError(f"{path}: a name has more than one variance.")
    if set(names).isdisjoint(order):
        raise ValueError(f"{path}: none of its names is one that it should have, as {order[0]}.")
    return Matrix(sparse.block_diag([block.values for block in blocks], "csr"), names, names)


def _square(path: Path, names: Sequence[str]) -> Matrix:
    values, rows, columns = read_matrix(path, names)
    if set(rows) != set(columns):
        raise ValueError(f"{path}: a covariance has the same names for its rows and its columns.")
    if rows != columns:
        places = {name: place for place, name in enumerate(columns)}
        values = values[:, [places[name] for name in rows]]
    if (variance := values.diagonal()).min() <= 0:
        raise ValueError(f"{path}: the variance of {rows[variance.argmin()]} is not positive.")
    scale = sparse.diags_array(variance**-0.5)
    if abs(scale @ (values - values.T) @ scale).max() > _ASYMMETRY:
        raise ValueError(f"{path}: the covariance is not symmetric.")
    return Matrix(values, rows, rows)


def _filled(path: Path) -> Iterator[Line]:
    lines = ((number, line.strip()) for number, line in enumerate(Lines(path), 1))
    return ((number, line) for number, line in lines if line and not line.startswith("#"))


def tabulated(path: Path, names: Sequence[str] = ()) -> Matrix:
    """A table whose first column names its rows. Its header has some of `names`, or comes first."""
    if names:
        table = Table.with_any(path, names)
    else:
        first = next(_filled(path), (0, ""))[1]
        table = Table(path, [], delimiters=next((x for x in DELIMITERS if x in first), ","))
    kept = [place for place, heading in enumerate(table.header) if place and heading]
    numbers, rows = Numbers(path), []
    for number, cells in table.rows(kept):
        rows.append(cells[0].strip().lower())
        numbers.add(number, map(cells.__getitem__, kept))
    if not rows or not kept:
        raise ValueError(f"{path}: a table has a header, and each row begins with its name.")
    values = sparse.csr_array(numbers.array().reshape(len(rows), -1))
    return Matrix(values, rows, [table.header[place].lower() for place in kept])


def _text(path: Path, names: list[str]) -> Matrix:
    """Rows, columns and a code; the entries, row by row; and then the names, under headings."""
    numbers, lists = Numbers(path), list[list[str]]()
    for number, line in _filled(path):
        if line.startswith("*"):
            lists.append([])
        elif lists:
            lists[-1].append(line.split()[0].lower())
        else:
            numbers.add(number, line.split())
    values = numbers.array()
    if not lists and len(values) == len(names) ** 2 + 3 and (values[:2] == len(names)).all():
        values = values[3:]  # PLPROC writes the first line, but no names
    if not lists and len(values) == len(names) ** 2 > 0:
        return Matrix(sparse.csr_array(values.reshape(len(names), -1)), names, names)
    if not lists or len(values) < 3:
        raise ValueError(
            f"{path}: a matrix begins with its numbers of rows and columns and a code, and ends "
            "with its names." + f" Without those it needs {len(names)}² entries." * bool(names)
        )
    shape, is_diagonal = (len(lists[0]), len(lists[-1])), values[2] == -1
    count = shape[0] if is_diagonal else shape[0] * shape[1]
    if tuple(values[:2]) != shape or len(values) - 3 != count or not count:
        raise ValueError(
            f"{path}: its first line says {values[0]:g} × {values[1]:g}, but it has "
            f"{len(values) - 3} entries, and names for {shape[0]} × {shape[1]}."
        )
    matrix = sparse.diags_array(values[3:]) if is_diagonal else values[3:].reshape(shape)
    return Matrix(sparse.csr_array(matrix), lists[0], lists[-1])


class _Bytes:
    def __init__(self, path: Path) -> None:
        self.raw, self.at = read_bytes(path, MOST_TABLE_BYTES), 0

    def take(self, kind: np.dtype | str, count: int) -> np.ndarray:
        if count < 0:
            raise ValueError("a count is negative")
        values = np.frombuffer(self.raw, kind, count, self.at)
        self.at += values.nbytes
        return values

    def name(self, length: int) -> str:
        return decoded(self.take("u1", length).tobytes().strip(b" \0")).content.lower()


def _binary(path: Path) -> Matrix:
    file = _Bytes(path)
    try:
        columns, rows, count = file.take("<i4", 3).tolist()
        matrix = _dense(file, -rows) if columns == 0 else _listed(file, columns, rows, count)
        if file.at < len(file.raw):
            raise ValueError("it goes on after its names")
    except ValueError as error:
        raise ValueError(f"{path} is cut short, or is no binary matrix of PEST: {error}.") from None
    return matrix


def _dense(file: _Bytes, width: int) -> Matrix:
    """PEST++'s form for ensembles: the names of the columns, and then each row after its name."""
    columns, names, rows = list(map(file.name, file.take("<i4", width).tolist())), [], []
    while file.at < len(file.raw):
        names.append(file.name(file.take("<i4", 1).item()))
        rows.append(file.take("<f8", width))
    return Matrix(sparse.csr_array(np.stack(rows)), names, columns)


def _listed(file: _Bytes, width: int, height: int, count: int) -> Matrix:
    """The entries that are not zero. Negative sizes mark the older form, which has short names."""
    if is_old := width < 0:
        width, height = -width, abs(height)
        entries = file.take(np.dtype([("place", "<i4"), ("value", "<f8")]), count)
        j, i = np.divmod(entries["place"] - 1, max(height, 1))
    else:
        entries = file.take(np.dtype([("i", "<i4"), ("j", "<i4"), ("value", "<f8")]), count)
        i, j = entries["i"], entries["j"]
    columns = [file.name(12 if is_old else 200) for _ in range(width)]
    rows = [file.name(20 if is_old else 200) for _ in range(height)]
    return Matrix(sparse.csr_array((entries["value"], (i, j)), (height, width)), rows, columns)


def _uncertainties(path: Path, order: Sequence[str]) -> list[Matrix]:
    blocks, kind, entries = [], "", dict[str, str]()
    for number, line in _filled(path):
        key, value, *rest = *words_of(line), ""
        key = key.lower()
        if key == "start" and not kind:
            kind, entries = value.lower(), {}
        elif key == "end" and kind:
            blocks += _block(path, kind, entries, order)
            kind = ""
        elif not (kind and rest) or key in entries:
            raise ValueError(
                f"{path}, line {number}: expected a new name and its value, between START and END."
            )
        else:
            entries[key] = value
    if kind:
        raise ValueError(f"{path}: the block {kind} has no END.")
    return blocks


def _block(path: Path, kind: str, entries: dict[str, str], order: Sequence[str]) -> list[Matrix]:
    def positive(key: str) -> float:
        value = parse_number(entries.pop(key, "1"), False)
        if value is None or not 0 < value < np.inf:
            raise ValueError(f"{path}: {key} needs a positive number.")
        return value

    if kind == "standard_deviation":
        factor, names = positive("std_multiplier"), list(entries)
        variance = np.square([factor * positive(name) for name in names])
        return [Matrix(sparse.diags_array(variance), names, names)] if names else []
    if kind != "covariance_matrix" or "file" not in entries:
        raise ValueError(
            f"{path}: a block is STANDARD_DEVIATION, or COVARIANCE_MATRIX with a file."
        )
    factor, file = positive("variance_multiplier"), entries.pop("file").replace("\\", "/")
    ends = [entries.pop(f"{end}_parameter", "").lower() for end in ("first", "last")]
    listing = entries.pop("parameter_list_file", "").replace("\\", "/")
    if entries or (any(ends) and not set(ends) <= set(order)):
        raise ValueError(f"{path}: the block of {file} has the unknown {[*entries] or ends}.")
    names = list(order[order.index(ends[0]) : order.index(ends[1]) + 1]) if any(ends) else []
    if listing:
        names = [line.split()[0].lower() for _, line in _filled(path.parent / listing)]
    values, own, _ = _square(path.parent / file, names)
    if names and len(own) != len(names):
        raise ValueError(f"{path}: {file} has {len(own)} rows for {len(names)} parameters.")
    return [Matrix(factor * values, names or own, names or own)]
