"""The observations of a control file: the data, their noise, and the forecasts."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cesjax._base.display import abridged
from cesjax.io.pest_matrices import read_covariance
from cesjax.io.pest_parameters import SD, UNUSED, Options, counted
from cesjax.io.pest_priors import read_ensemble
from cesjax.io.pest_sections import ControlFile, Record, group_of
from cesjax.likelihoods.continuous import Inequality

# How the names of groups of inequalities begin. The sign is of the datum against the output.
LESS, GREATER = re.compile("l_|less|>@"), re.compile("g_|greater|<@")
_LIMITS = ("greater_than", "less_than")
_NOISE_BOUNDS = ("lower_bound", "upper_bound")
_ADVICE = "remove that option to take the noise from the weights"


class Data(NamedTuple):
    observations: dict[str, float]  # NaN where there is no value, or the weight is zero
    noise: dict[str, Any]  # as `Problem` takes it
    forecasts: list[str]  # those that the file names


def data_of(file: ControlFile, options: Options, covariances: Mapping[str, Path]) -> Data:
    rows = list(file.observations([SD, *_LIMITS, *_NOISE_BOUNDS]).values())
    y, sd, low, high = np.array([_datum(row, group_of(row) in covariances) for row in rows]).T
    measured = ~np.isnan(y)
    used = [row for row, has_datum in zip(rows, measured) if has_datum]
    if count := sum(map(_has_sd, used)):
        options.notes.append(f"The column {SD} gives the noise of {counted(count, 'observation')}.")
    columns = [x for x in _NOISE_BOUNDS if any(row.has(x) for row in used)]
    if idle := options.on(UNUSED) + columns:
        options.notes.append(f"{abridged(idle)}: not used. Every datum counts, with its own noise.")
    covariance = _noise(rows, used, sd[measured], options, covariances) if used else None
    noise: dict[str, Any] = {"noise_sd": sd}
    if covariance is not None and covariance.count_nonzero() > len(used):
        noise = {"noise_cov": covariance.toarray()}
    elif covariance is not None:
        sd[measured] = covariance.diagonal() ** 0.5
    if bounds := [row.name for row, is_bound in zip(rows, low < high) if is_bound]:
        if "noise_cov" in noise:
            raise ValueError(f"{file.path}: inequalities cannot be mixed with correlated noise.")
        options.notes.append(
            f"{abridged(bounds)}: an inequality costs nothing where it holds, and has Gaussian "
            "noise where it does not."
        )
        noise = {"likelihood": Inequality(sd, *np.nan_to_num([y - low, high - y], posinf=np.inf))}
    observations = {row.name: value for row, value in zip(rows, y)}
    return Data(observations, noise, _forecasts(file, options, rows, observations))


def _datum(row: Record, has_covariance: bool) -> tuple[float, ...]:
    """An observation's value, its sd, and the interval that fits it perfectly."""
    if not row.has("obsval") or (row.number("weight") == 0 and not has_covariance):
        return np.nan, row.number(SD) if _has_sd(row) else np.nan, np.nan, np.nan
    if (weight := row.number("weight")) < 0:
        raise row.error("needs a weight of zero or more")
    y, group = row.number("obsval"), group_of(row)
    low, high = -np.inf if LESS.match(group) else y, np.inf if GREATER.match(group) else y
    if low == high and any(map(row.has, _LIMITS)):
        low, high = (row.number(x) if row.has(x) else s * np.inf for x, s in zip(_LIMITS, (-1, 1)))
        if low > high:
            raise row.error(f"cannot be greater than {low:g} and less than {high:g}")
    return np.clip(y, low, high), row.number(SD) if _has_sd(row) else 1 / (weight or 1), low, high


def _has_sd(row: Record) -> bool:
    """Whether the record states a positive sd. PEST++ takes the weight where it does not."""
    return row.has(SD) and row.number(SD) > 0


def _noise(
    rows: list[Record],
    used: list[Record],
    sd: np.ndarray,
    options: Options,
    covariances: Mapping[str, Path],
) -> sparse.csr_array | None:
    """The covariance of the data, if any file states a part of it."""
    names, parts = [row.name for row in used], []
    for group, path in covariances.items():
        if members := [row.name for row in rows if group_of(row) == group]:
            if absent := sorted({*members} - {*(matrix := read_covariance(path, members)).rows}):
                raise ValueError(f"{path} has no row for {abridged(absent)}.")
            parts.append((path, *matrix.among(names)))
    if whole := options.file("noise covariance", _ADVICE):
        parts.append((whole, *read_covariance(whole, [row.name for row in rows]).among(names)))
    elif ensemble := options.file("noise ensemble", _ADVICE):
        # A few realisations would show correlations that are not there.
        columns = read_ensemble(ensemble, names, options)
        variance = np.array([columns[x].var(ddof=1) if x in columns else 0 for x in names])
        has = np.array([name in columns and np.ptp(columns[name]) > 0 for name in names])
        parts.append((ensemble, has, sparse.diags_array(has * variance)))
    if not parts:
        return None
    counts = sum(has.astype(int) for _, has, _ in parts)
    if np.max(counts) > 1:
        raise ValueError(
            f"{options.path}: two files state the noise of {names[np.argmax(counts)]}."
        )
    for path, has, _ in parts:
        options.notes.append(f"{path.name} gives the noise of {counted(has.sum(), 'observation')}.")
    return sum((part for *_, part in parts), sparse.diags_array((counts == 0) * sd**2))


def _forecasts(
    file: ControlFile, options: Options, rows: list[Record], observations: dict[str, float]
) -> list[str]:
    names = options.get("forecasts|predictions").lower().replace(",", " ").split()
    if file.mode == "prediction":
        predicted = [row.name for row in rows if group_of(row) == "predict"]
        observations |= dict.fromkeys(predicted, np.nan)
        names += predicted
    if unknown := [name for name in names if name not in observations]:
        options.notes.append(f"{abridged(unknown)}: named as forecasts, but no observations.")
    if data := [name for name in names if not np.isnan(observations.get(name, np.nan))]:
        options.notes.append(f"{abridged(data)}: named as forecasts, but weighted, and so data.")
    names = [name for name in names if name not in unknown + data]
    if (count := np.isnan(list(observations.values())).sum()) and (names or options.notes):
        shown = f" The table shows {abridged(names)}." * bool(names)
        options.notes.append(f"Weights of zero make {counted(count, 'forecast')}.{shown}")
    return names
