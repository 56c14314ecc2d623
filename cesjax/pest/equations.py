"""Prior information: linear equations in the parameters, each true to within 1/weight."""

import collections
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from scipy import linalg, sparse

from cesjax.formats.cells import parse_number
from cesjax.pest.matrices import read_covariance
from cesjax.pest.sections import Record, group_of

_TERM = re.compile(
    r"\s*(?P<sign>[+-]?)\s*(?:(?P<factor>[+-]?[\d.]+(?:[ed][+-]?\d+)?)\s*\*\s*)?"
    r"(?:log\s*\(\s*(?P<logged>[^\s()]+)\s*\)|(?P<plain>[^\s()*]+))\s*"
)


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
