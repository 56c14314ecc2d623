"""Ensembles of PEST++: a row for each realisation, and a column for each name."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy import stats

from cesjax.formats.tables import Table, columns_of
from cesjax.pest.matrices import BINARY, read_matrix, tabulated
from cesjax.pest.options import Options
from cesjax.priors.joint import LowRankNormal

_FEWEST = 3  # realisations
_MATCHING_STEPS = 50
_FLAT = 2  # a normal whose sd is this many times its interval is uniform there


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
