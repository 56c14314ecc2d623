"""The parameters of a control file: their ties, their bounds, and the prior that those give."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cesjax.pest.options import Options
from cesjax.pest.sections import ControlFile, Record, group_of
from cesjax.priors.constrained import Constrained
from cesjax.priors.distributions import Distribution, TruncatedNormal

SD = "standard_deviation"  # a column that external tables may have


def read_parameters(file: ControlFile, options: Options) -> dict[str, Record]:
    rows, leaders = file.parameters([SD]), dict[str, str]()
    for row in rows.values():
        if (kind := row.word("partrans")) not in ("log", "none", "fixed", "tied"):
            raise row.error(f"has the transformation {kind!r}, which is not supported")
    if options.on("tie_by_groups?"):
        options.notes.append("The adjustable parameters of each group are tied to its first.")
        tied = (row for row in rows.values() if row.word("partrans") == "tied")
        parents = {row.cells.get("partied", "").lower() for row in tied}
        for row in adjustable(rows):  # a parent stays adjustable, outside its group's tie
            if row.name not in parents and leaders.setdefault(group_of(row), row.name) != row.name:
                row.cells.update(partrans="tied", partied=leaders[group_of(row)])
    return rows


def adjustable(rows: Mapping[str, Record]) -> list[Record]:
    return [row for row in rows.values() if row.word("partrans") in ("log", "none")]


def ties(rows: Mapping[str, Record]) -> dict[str, tuple[str, float]]:
    """The parent of each tied parameter, and the ratio to it."""
    tied = {}
    for row in (rows[name] for name in sorted(rows) if rows[name].word("partrans") == "tied"):
        parent = rows.get(row.cells.get("partied", "").lower())
        if parent is None or parent.word("partrans") == "tied" or parent.number("parval1") == 0:
            raise row.error("must be tied to a parameter that is neither tied nor zero")
        tied[row.name] = parent.name, row.number("parval1") / parent.number("parval1")
    return tied


class Bounded(NamedTuple):
    """Transformed values: the logarithm to base 10 where `logged`, as in all of PEST's files."""

    initial: np.ndarray
    low: np.ndarray
    high: np.ndarray
    logged: np.ndarray

    @classmethod
    def of(cls, rows: Sequence[Record]) -> "Bounded":
        values = np.reshape(list(map(_limits, rows)), (-1, 3)).T
        logged = np.array([row.word("partrans") == "log" for row in rows], bool)
        return cls(*np.log10(values, out=values, where=logged), logged)  # type: ignore[call-arg]

    def at(self, places: np.ndarray) -> "Bounded":
        return Bounded(*(column[places] for column in self))


def _limits(row: Record) -> tuple[float, float, float]:
    value, low, high = map(row.number, ("parval1", "parlbnd", "parubnd"))
    if not (low <= value <= high and low < high and (row.word("partrans") != "log" or low > 0)):
        raise row.error(
            f"starts at {value:g} with bounds {low:g} and {high:g}. It must lie between "
            "them, and they must be positive if it is log-transformed"
        )
    return value, low, high


def own_law(row: Record, spread: float, moments: tuple[float, float] | None) -> Distribution:
    """A normal in the transformed value, which is cut off at the bounds.

    Without its mean and sd, it is about the initial value, and the bounds are `spread` sd apart.
    """
    is_logged = row.word("partrans") == "log"
    mean, low, high = np.log(_limits(row)) if is_logged else _limits(row)
    sd = (high - low) / spread
    if moments is not None:
        mean, sd = np.multiply(moments, np.log(10) if is_logged else 1)
    try:
        law = TruncatedNormal(mean, sd, low, high)
    except ValueError:
        raise row.error("has a prior that lies far outside its bounds") from None
    return Constrained(law, np.asarray(0.0), np.asarray(np.inf)) if is_logged else law
