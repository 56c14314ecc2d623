"""The prior of a PEST control file, from its bounds, covariance, equations and ensemble."""

import collections
import math
import numbers
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse, stats
from scipy.sparse.csgraph import connected_components

from cesjax._base.display import abridged
from cesjax.io.pest_matrices import BINARY, read_covariance, read_matrix, tabulated
from cesjax.io.pest_parameters import (
    FILES,
    SD,
    Bounded,
    Options,
    adjustable,
    counted,
    own_distribution,
    whitened,
)
from cesjax.io.pest_sections import ControlFile, Record, group_of
from cesjax.io.tables import Table, columns_of, parse_number
from cesjax.priors.distributions import MultivariateNormal
from cesjax.priors.fields import Gaussian, GaussianField, LowRankNormal, TruncatedGaussian
from cesjax.priors.foreign import as_distribution
from cesjax.priors.product import Block

_FEWEST = 3  # realisations
_MATCHING_STEPS = 50
_FLAT = 2  # a normal whose sd is this many times its interval is uniform there

Rows = Mapping[str, Record]
Ensemble = Mapping[str, np.ndarray]
Given = Mapping[str | tuple[str, ...], Any]

_SIGMA_RANGE = "4"  # PEST++'s default: the bounds are this many standard deviations apart
_DIGITS = 1e-5  # relative: an ensemble that PEST++ writes may have only six
_NUGGET = 1e-6  # of each variance: a smooth covariance that was rounded needs it
_ADVICE = "remove that option to take the prior from the bounds, or give read_pest a prior"


def read_ensemble(path: Path, names: Sequence[str], options: Options) -> dict[str, np.ndarray]:
    """The columns with these names, as far as there are any."""
    if path.suffix.lower() in BINARY:
        matrix = read_matrix(path)
        columns = dict(zip(matrix.columns, matrix.values.toarray().T))
    elif options.is_off("(ies_|da_)?csv_by_reals"):
        matrix = tabulated(path)
        columns = dict(zip(matrix.rows, matrix.values.toarray()))
    else:
        table = Table.with_any(path, names)
        present = list(table.places(names))
        columns = dict(zip(present, columns_of(table, present, False)[0].T))
    if not (columns := {name: columns[name] for name in names if name in columns}):
        raise ValueError(f"{path}: none of its names is one that it should have, as {names[0]}.")
    for name, values in columns.items():
        if len(values) < _FEWEST or not np.isfinite(values).all():
            raise ValueError(f"{path}: {name} needs {_FEWEST} or more values, all of them finite.")
    return columns


def normal_like(members: np.ndarray, low: np.ndarray, high: np.ndarray) -> LowRankNormal:
    """A normal with the members' correlations, and their moments once it is cut at the bounds.

    n members span only n − 1 directions. One more member's variance is shared among all of them.
    """
    count, mean, sd = len(members), members.mean(axis=0), members.std(axis=0, ddof=1)
    _, singular, axes = np.linalg.svd((members - mean) / sd, full_matrices=False)
    floor = np.asarray(1 / (count + 1))
    values = (1 - floor) * singular**2 / (count - 1)
    centre, scale = mean, sd
    for _ in range(_MATCHING_STEPS):
        shift, shrinkage = _cut_moments((low - centre) / scale, (high - centre) / scale)
        centre, scale = mean - scale * shift, np.minimum(sd / shrinkage, _FLAT * (high - low))
        centre = np.clip(centre, low - 3 * scale, high + 3 * scale)
    return LowRankNormal(centre, scale, axes.T, values, floor)


def _cut_moments(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and sd of a standard normal on (a, b). SciPy's take a millisecond for each."""
    mass = stats.norm.cdf(b) - stats.norm.cdf(a)
    at_a, at_b = stats.norm.pdf(a) / mass, stats.norm.pdf(b) / mass
    return at_a - at_b, np.sqrt(1 + a * at_a - b * at_b - (at_a - at_b) ** 2)


def prior_of(
    file: ControlFile, options: Options, rows: Rows, given: Given, covariances: Mapping[str, Path]
) -> dict[str, Any]:
    """The prior, by name. Each source covers the parameters that earlier sources did not."""
    dists = _replaced(given, rows, options)

    def left() -> list[Record]:
        return [row for row in adjustable(rows) if row.name not in dists]

    covariance = options.file("prior covariance", _ADVICE) if left() else None
    if left() and not covariance and (ensemble := options.file("prior ensemble", _ADVICE)):
        fixed = [x for x in rows.values() if x.word("partrans") == "fixed" and x.name not in dists]
        columns = read_ensemble(ensemble, [row.name for row in left() + fixed], options)
        dists |= _held(ensemble, columns, fixed, options)
        dists |= _from_ensemble(ensemble, columns, left(), options)
    if unread := options.unread(FILES["prior covariance"], FILES["prior ensemble"]):
        options.notes.append(f"{abridged(unread)}: not read, since the prior is given otherwise.")
    dists |= _normal(file, options, rows, left(), covariance, covariances)
    kept = (row for row in rows.values() if row.word("partrans") != "tied")
    return {row.name: dists.get(row.name, row.number("parval1")) for row in kept}


def _entries(rows: Sequence[Record], dist: Any, name: str) -> dict[str, Any]:
    return dict(zip((row.name for row in rows), Block(dist, name).entries))


def _cut(dist: Gaussian, bounds: Bounded) -> TruncatedGaussian:
    return TruncatedGaussian(dist, *(x.reshape(dist.shape).astype(float) for x in bounds[1:]))


def _replaced(given: Given, rows: Rows, options: Options) -> dict[str, Any]:
    if not isinstance(given, Mapping):
        raise TypeError(f"prior must be a dict from names to distributions, not {given!r:.60}.")
    dists: dict[str, Any] = {}
    for key, value in given.items():
        dist: Any = float(value) if isinstance(value, numbers.Real) else as_distribution(value)
        if dist is None:
            raise TypeError(f"The prior of {key!r:.60} is no distribution, and no number.")
        members = _members(key, getattr(dist, "entry_labels", None), rows)
        if twice := [row.name for row in members if row.name in dists]:
            raise ValueError(f"The prior names {abridged(twice)} twice.")
        name = key.lower() if isinstance(key, str) else _common_name(members)
        if not (shape := getattr(dist, "shape", ())):
            dists |= {row.name: dist for row in members}
            continue
        if math.prod(shape) != len(members):
            raise ValueError(f"The prior of {name} has shape {shape}, for {len(members)} names.")
        if isinstance(dist, GaussianField | MultivariateNormal):
            dist = _within_bounds(dist, members)
        dists |= _entries(members, dist, name)
    if dists:
        options.notes.append(f"Your own prior holds for {counted(len(dists), 'parameter')}.")
    return dists


def _members(key: Any, labels: Sequence[str] | None, rows: Rows) -> list[Record]:
    """The parameters that a key names: one, a tuple, or a group.

    A distribution's own labels come before it.
    """
    names = [str(name).lower() for name in ([key] if isinstance(key, str) else key)]
    if labels:
        names = [str(label).lower() for label in labels]
    elif isinstance(key, str) and names[0] not in rows:
        names = [row.name for row in adjustable(rows) if group_of(row) == names[0]] or names
    if len(set(names)) < len(names) or not names:
        raise ValueError(f"The prior of {key!r:.60} must name each of its parameters once.")
    if unknown := [name for name in names if name not in rows]:
        raise ValueError(f"The control file has no parameter or group {abridged(unknown)}.")
    if tied := [name for name in names if rows[name].word("partrans") == "tied"]:
        raise ValueError(f"{abridged(tied)}: a tied parameter has no prior of its own.")
    return [rows[name] for name in names]


def _within_bounds(dist: Gaussian, rows: Sequence[Record]) -> TruncatedGaussian:
    bounds, mean = Bounded.of(rows), np.ravel(dist.mean)
    if (outside := (mean < bounds.low) | (mean > bounds.high)).any():
        i = int(outside.argmax())
        raise rows[i].error(
            f"has the prior mean {mean[i]:g}, outside its bounds {bounds.low[i]:g} and "
            f"{bounds.high[i]:g}" + ". All three are logarithms to base 10" * int(bounds.logged[i])
        )
    return _cut(dist, bounds)


def _common_name(rows: Sequence[Record]) -> str:
    if len(groups := set(map(group_of, rows))) == 1 and all(groups):
        return groups.pop()
    return os.path.commonprefix([row.name for row in rows]).rstrip("_-.:")


def _held(path: Path, columns: Ensemble, fixed: list[Record], options: Options) -> dict[str, float]:
    """The fixed parameters that an ensemble holds at other values, which PEST++ then uses."""
    values = {}
    for row in (row for row in fixed if row.name in columns):
        column = columns[row.name]
        if not np.allclose(column, column[0], _DIGITS, 0):
            raise row.error(
                f"is fixed, but varies in {path.name}, which states no one posterior. Make it "
                "adjustable, take it out of that file, or give read_pest a prior for it"
            )
        if not np.isclose(column[0], row.number("parval1"), _DIGITS, 0):
            values[row.name] = float(column[0])
    if values:
        options.notes.append(f"{abridged(list(values))}: fixed, at the values in {path.name}.")
    return values


def _from_ensemble(
    path: Path, columns: Ensemble, rows: Sequence[Record], options: Options
) -> dict[str, Any]:
    if not (rows := [row for row in rows if row.name in columns]):
        raise ValueError(f"{path}: none of its names is that of an adjustable parameter.")
    columns = {row.name: columns[row.name] for row in rows}
    limits = np.array([[row.number("parlbnd"), row.number("parubnd")] for row in rows]).T
    bounds, members = Bounded.of(rows), np.clip(np.stack(list(columns.values()), axis=1), *limits)
    varies = np.ptp(members, axis=0) > 0
    dists = {row.name: float(x) for row, x, moves in zip(rows, members[0], varies) if not moves}
    options.notes.append(
        f"The prior of {counted(varies.sum(), 'parameter')} is a normal with the means and "
        f"covariances of the {len(members)} realisations in {path.name}, cut off at the bounds."
        + f" It holds {abridged(list(dists))} constant."
        * bool(dists)
    )
    if not varies.any():
        return dists
    members, bounds = np.log10(members, out=members, where=bounds.logged), bounds.at(varies)
    dist = _cut(normal_like(members[:, varies], bounds.low, bounds.high), bounds)
    return dists | _entries([row for row in rows if row.name not in dists], dist, "")


def _normal(
    file: ControlFile,
    options: Options,
    parameters: Rows,
    rows: Sequence[Record],
    path: Path | None,
    covariances: Mapping[str, Path],
) -> dict[str, Any]:
    """N(initial values, C), given the equations. Parameters that nothing links stay apart."""
    spread = parse_number(options.get("par_sigma_range", _SIGMA_RANGE), False)
    if spread is None or not 0 < spread < np.inf:
        raise ValueError(f"{file.path}: par_sigma_range must be a positive number.")
    names, bounds = [row.name for row in rows], Bounded.of(rows)
    matrix, target = whitened(equations := file.equations(), parameters, names, covariances)
    if equations:
        options.notes.append(_on_equations(len(target), len(equations), file.mode))
    if not rows:
        return {}
    covariance, is_stated = _covariance(rows, (bounds.high - bounds.low) / spread, path, options)
    precision, score = (matrix.T @ matrix).tocsr(), matrix.T @ (target - matrix @ bounds.initial)
    is_stated |= precision.diagonal() > 0
    dists: dict[str, Any] = {}
    for i in _linked(abs(covariance) + abs(precision)):
        if not is_stated[i].any():
            dists[names[i[0]]] = own_distribution(rows[i[0]], spread, None)
            continue
        cov = _definite(covariance[i][:, i].toarray(), path)
        if (added := precision[i][:, i]).nnz:
            cov = np.linalg.solve(np.eye(len(i)) + cov @ added, cov)
        mean, members = bounds.initial[i] + cov @ score[i], [rows[place] for place in i]
        # This refuses a mean that lies far outside its bounds.
        sd = cov.diagonal() ** 0.5
        worst = np.argmax(abs(mean - np.clip(mean, bounds.low[i], bounds.high[i])) / sd)
        dist = own_distribution(members[worst], spread, (mean[worst], sd[worst]))
        if len(i) == 1:
            dists[members[0].name] = dist
        else:
            dist = _cut(MultivariateNormal(mean, (cov + cov.T) / 2), bounds.at(i))
            dists |= _entries(members, dist, _common_name(members))
    return dists


def _covariance(
    rows: Sequence[Record], sd: np.ndarray, path: Path | None, options: Options
) -> tuple[sparse.csr_array, np.ndarray]:
    """C, and the parameters for which it does not come from the bounds."""
    is_stated = np.array([row.has(SD) for row in rows])
    sd[is_stated] = [row.positive(SD) for row in rows if row.has(SD)]
    if is_stated.any():
        count = counted(is_stated.sum(), "parameter")
        options.notes.append(f"The column {SD} gives the prior sd of {count}.")
    if path is None:
        return sparse.diags_array(sd**2, format="csr"), is_stated
    names = [row.name for row in rows]
    has, covariance = read_covariance(path, names).among(names)
    options.notes.append(
        f"{path.name} is the prior covariance of {counted(has.sum(), 'parameter')}."
        + f" The other {(~has).sum():,} are independent." * (not has.all())
    )
    return covariance + sparse.diags_array(~has * sd**2), is_stated | has


def _linked(links: sparse.csr_array) -> Iterator[np.ndarray]:
    members = collections.defaultdict(list)
    for place, label in enumerate(connected_components(links, directed=False)[1]):
        members[label].append(place)
    return map(np.array, members.values())


def _definite(cov: np.ndarray, path: Path | None) -> np.ndarray:
    for nugget in 0, _NUGGET:
        try:
            np.linalg.cholesky(lifted := cov + nugget * np.diag(cov.diagonal()))
        except np.linalg.LinAlgError:
            continue
        return lifted
    raise ValueError(f"{path}: the covariance is not positive definite.")


def _on_equations(used: int, count: int, mode: str) -> str:
    text = f"{counted(used, 'equation')} of prior information became part of the prior"
    if mode.startswith("regul"):
        text += ", with the weights as they stand: no weight factor is sought"
    unused = f" The other {count - used:,} have no weight, or parameters with another prior."
    return f"{text}." + unused * (used < count)
