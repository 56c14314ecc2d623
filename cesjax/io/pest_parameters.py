"""The parameters of a PEST control file: their ties and bounds, prior information, and options."""

import collections
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from cesjax.io.pest_matrices import read_covariance
from cesjax.io.pest_sections import ControlFile, Record, group_of
from cesjax.io.tables import parse_number
from cesjax.priors.constrained import Constrained
from cesjax.priors.distributions import Distribution, TruncatedNormal

_PREFIX = "(ies_|da_)?"
FILES = {
    "prior covariance": _PREFIX + "(par|parameter)_?cov(ariance)?(_filename)?",
    "prior ensemble": _PREFIX + "(par|parameter)_?(en(semble)?|csv)(_filename)?",
    "noise covariance": _PREFIX + "(obs|observation)_?cov(ariance)?(_filename)?",
    "noise ensemble": _PREFIX + "(obs|observation)_?(en(semble)?|csv)(_filename)?",
}
UNUSED = _PREFIX + "(weights?_?(en(semble)?|csv)(_filename)?|drop_conflicts|no_noise)"
# These make the weights depend on the runs, or the model on a cycle: no fixed likelihood is left.
_REFUSED = _PREFIX + r"(phi_factors?_file|\w+_cycle_table)"
_OFF = ("", "false", "f", "no", "0")

SD = "standard_deviation"  # a column that external tables may have

_TERM = re.compile(
    r"\s*(?P<sign>[+-]?)\s*(?:(?P<factor>[+-]?[\d.]+(?:[ed][+-]?\d+)?)\s*\*\s*)?"
    r"(?:log\s*\(\s*(?P<logged>[^\s()]+)\s*\)|(?P<plain>[^\s()*]+))\s*"
)


class Options:
    """A control file's `++` options.

    Those that are never asked for only steer PEST's own solvers.
    """

    def __init__(self, file: ControlFile) -> None:
        self.path, self._all, self._asked = file.path, file.options, set[str]()
        self.notes: list[str] = []
        self.files: list[Path] = []  # that state the prior or the noise

    def _named(self, pattern: str) -> list[str]:
        self._asked.update(names := [name for name in self._all if re.fullmatch(pattern, name)])
        return names

    def get(self, pattern: str, default: str = "") -> str:
        return next((self._all[name] for name in self._named(pattern)), default)

    def on(self, pattern: str) -> list[str]:
        """The names of the options that match, and are not switched off."""
        return [x for x in self._named(pattern) if self._all[x].strip().lower() not in _OFF]

    def is_off(self, pattern: str) -> bool:
        """Whether an option that is on by default has been switched off."""
        return bool(self._named(pattern)) and not self.on(pattern)

    def unread(self, *patterns: str) -> list[str]:
        """The names of the options that are on, and have not been asked for."""
        asked = set(self._asked)
        return [name for name in self.on("|".join(patterns)) if name not in asked]

    @property
    def refused(self) -> list[str]:
        return self.on(_REFUSED)

    def file(self, role: str, advice: str) -> Path | None:
        for name in self.on(FILES[role]):
            return self.beside(self._all[name], f"its {role} ({name})", advice)
        return None

    def beside(self, name: str, role: str, advice: str) -> Path:
        if not (path := self.path.parent / name.replace("\\", "/")).is_file():
            raise ValueError(
                f"{self.path} names {name} as {role}, and that file is missing. Put it beside the "
                f"control file, or {advice}."
            )
        self.files.append(path)
        return path

    def summary(self) -> str:
        # PEST's own variables, such as noptmax, have no underscore and are in every file.
        others = sorted(name for name in self._all.keys() - self._asked if "_" in name)
        idle = f"{', '.join(others)} steer PEST's own solvers, and have no effect on cesjax."
        lines = self.notes + [idle] * bool(others)
        return "\n- ".join([f"{self.path}:", *lines]) if lines else ""


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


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


def own_distribution(
    row: Record, spread: float, moments: tuple[float, float] | None
) -> Distribution:
    """A normal in the transformed value, which is cut off at the bounds.

    Without its mean and sd, it is about the initial value, and the bounds are `spread` sd apart.
    """
    is_logged = row.word("partrans") == "log"
    mean, low, high = np.log(_limits(row)) if is_logged else _limits(row)
    sd = (high - low) / spread
    if moments is not None:
        mean, sd = np.multiply(moments, np.log(10) if is_logged else 1)
    try:
        dist = TruncatedNormal(mean, sd, low, high)
    except ValueError:
        raise row.error("has a prior that lies far outside its bounds") from None
    return Constrained(dist, np.asarray(0.0), np.asarray(np.inf)) if is_logged else dist


def parsed(row: Record, parameters: Mapping[str, Record]) -> tuple[dict[str, float], float]:
    """The factor of each adjustable parameter's transformed value, and the right-hand side."""
    left, _, right = row.cells["equation"].lower().partition("=")
    target, at = parse_number(right, False), 0
    if target is None or not np.isfinite(target) or not left.strip():
        raise row.error("must be a sum of terms such as 1.0 * log(k), then =, and then a number")
    factors = collections.defaultdict[str, float](float)
    while at < len(left):
        term = _TERM.match(left, at)
        factor = term and parse_number(term["factor"] or "1", False)
        if term is None or factor is None or (at and not term["sign"]):
            raise row.error(
                f"has {left[at:].strip()!r:.40}, where a term such as + 1.0 * k belongs"
            )
        name, is_logged, at = term["logged"] or term["plain"], bool(term["logged"]), term.end()
        if name not in parameters:
            raise row.error(f"names {name}, which is no parameter")
        factor *= -1 if term["sign"] == "-" else 1
        transformation, value = (p := parameters[name]).word("partrans"), p.number("parval1")
        if transformation == "fixed" and (value > 0 or not is_logged):
            target -= factor * (np.log10(value) if is_logged else value)
        elif transformation == ("log" if is_logged else "none"):
            factors[name] += factor
        else:
            raise row.error(
                f"has {'the logarithm' if is_logged else 'the value'} of {name}, whose "
                f"transformation is {transformation!r}. PEST refuses that too"
            )
    return factors, target


def whitened(
    rows: Sequence[Record],
    parameters: Mapping[str, Record],
    names: Sequence[str],
    covariances: Mapping[str, Path],
) -> tuple[sparse.csr_array, np.ndarray]:
    """A and b, with A x − b standard normal, of the equations that have only these names.

    A group's covariance file takes the place of its weights.
    """
    places = {name: place for place, name in enumerate(names)}
    matrix = sparse.lil_array((len(rows), len(names) + 1))
    groups = collections.defaultdict[str, list[int]](list)
    for i, row in enumerate(rows):
        if row.number("weight") < 0:
            raise row.error("needs a weight of zero or more")
        if row.number("weight") == 0 and group_of(row) not in covariances:
            continue
        factors, target = parsed(row, parameters)
        if factors and factors.keys() <= places.keys():
            matrix[[i], [*map(places.get, factors), len(names)]] = [*factors.values(), target]
            groups[group_of(row)].append(i)
    whole, parts = matrix.tocsr(), [sparse.csr_array((0, len(names) + 1))]
    for group, members in groups.items():
        if group in covariances:
            order = [row.name for row in rows if group_of(row) == group]
            root = _root(covariances[group], order, [rows[i].name for i in members])
        else:
            root = sparse.diags_array([rows[i].number("weight") for i in members])
        parts.append(root @ whole[members])
    both = sparse.vstack(parts, "csr")
    return both[:, :-1], both[:, [-1]].toarray()[:, 0]


def _root(path: Path, order: list[str], names: list[str]) -> sparse.csr_array:
    """A root of the precision of these equations, from their covariance file."""
    has, covariance = read_covariance(path, order).among(names)
    if not has.all():
        raise ValueError(f"{path} has no row for the equation {names[has.argmin()]}.")
    try:
        factor = np.linalg.cholesky(covariance.toarray())
    except np.linalg.LinAlgError:
        raise ValueError(f"{path}: the covariance is not positive definite.") from None
    return sparse.csr_array(linalg.solve_triangular(factor, np.eye(len(names)), lower=True))
