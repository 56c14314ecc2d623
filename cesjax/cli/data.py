"""The numbers that a problem file states or names: the data, the noise and the fixed values."""

import contextlib
import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from cesjax.arguments.axes import Labels, headed, indexed, places
from cesjax.arguments.labels import Labelled
from cesjax.arguments.validation import real_array
from cesjax.cli.config import Config
from cesjax.formats.files import read_toml
from cesjax.formats.numbers import read_sheet
from cesjax.problem.errors import SimulatorError
from cesjax.problem.problem import Problem


def data_of(config: Config) -> tuple[Any, Labels]:
    """y, in the order of the `outputs` if those are listed, and its labels."""
    y, labels = config.tables["problem"]["y"], None
    listed = tuple(map(str, config.tables["problem"].get("outputs", [])))
    if isinstance(y, str):
        sheet = read_sheet(path := config.path.parent / y)
        if listed and len(listed) != sheet.values.size:  # a spreadsheet's empty cell, perhaps
            sheet = min(sheet, read_sheet(path, True), key=lambda x: x.values.size != len(listed))
        y, labels = sheet.values, sheet.labels
    if not listed:
        return y, labels
    config.output_names(np.atleast_1d(real_array("y", y)).shape[-1])
    order = places(str(config.tables["problem"]["y"]), labels, listed, "outputs")
    return np.asarray(y)[..., order], listed


@contextlib.contextmanager
def doubting_y(config: Config) -> Iterator[None]:
    """Explain a count that disagrees with y, which may come from lines skipped in its file."""
    try:
        yield
    except (ValueError, SimulatorError) as error:
        name = config.tables["problem"].get("y")
        if not isinstance(name, str) or not re.search("data have|more columns", str(error)):
            raise
        sheet, whole = (read_sheet(config.path.parent / name, x) for x in (False, True))
        blanks = " Its blank lines were skipped: write NaN for a value that was not observed."
        raise ValueError(
            f"{error}\n{name} has {sheet.values.size} values.{sheet.title}"
            + blanks * (whole.values.size != sheet.values.size)
        ) from None


def numbers_of(config: Config, value: Any) -> Any:
    if not isinstance(value, str):
        return value
    sheet = read_sheet(config.path.parent / value)
    return sheet.values if sheet.labels is None else Labelled(sheet.values, sheet.labels)


def covariance_of(config: Config, value: Any, labels: Labels) -> Any:
    if not isinstance(value, str):
        return value
    sheet = read_sheet(config.path.parent / value)
    if (size := math.isqrt(sheet.values.size)) ** 2 != sheet.values.size:
        return sheet.values
    rows, columns = (headed(x) if len(x) == size else None for x in (sheet.rows, sheet.columns))
    matrix = sheet.values.reshape(size, size)[places(value, rows, columns, "its columns")]
    order = places(value, columns or rows, labels)
    return matrix[order][:, order]


def fixed_values(config: Config, problem: Problem) -> dict[str, float]:
    """The numbers that the problem fixes, under the names that a table would give them."""
    values = dict(problem.prior.fixed)
    if not config.is_pest:
        for name, table in read_toml(
            config.path.parent / config.tables["problem"]["prior"]
        ).items():
            if isinstance(table, dict) and "value" in table and name not in problem.prior.names:
                with contextlib.suppress(TypeError, ValueError):  # words, or a ragged list
                    values[name] = np.asarray(table["value"], float)
    return {
        label: float(x)
        for name, value in values.items()
        for label, x in zip(indexed(name, np.shape(value)), np.ravel(value))
    }
