"""The groups of ArviZ that concern the data."""

import contextlib
import warnings
from collections.abc import Callable, Sequence

import numpy as np

from cesjax._base.compiling import over_rows
from cesjax._base.display import DRAWS, Variable
from cesjax._base.tracing import Array
from cesjax.adaptive.verdict import Check
from cesjax.emulators import Emulator
from cesjax.likelihoods.problem import Problem

_MOST_VALUES = 100_000_000  # in one group: 0.8 GB


def data_groups(
    problem: Problem, emulator: Emulator, latent: Array, learnt: Callable[..., np.ndarray]
) -> dict[str, dict[str, Variable]]:
    """The data; and by the emulator, where the likelihood has them, what `loo` and plots need.

    For a Synthetic likelihood, `learnt` draws observations from a generator and latent vectors.
    """
    lead, rows = latent.shape[:2], latent.reshape(-1, latent.shape[2])
    labels: Sequence | None = problem.labels
    kept: Array = np.ones(problem.likelihood.size, bool)
    # Outputs without data keep their blank places, unless those would crowd out the data.
    if len(rows) * problem.y.size > _MOST_VALUES and not problem.measured.all():
        narrow, kept = problem.without_forecasts()
        labels, emulator = _labels(problem, kept), emulator.of_outputs(kept)
        problem = narrow.observing(np.where(problem.likelihood.observed, 0, np.nan)[None, kept])
    likelihood, size, y = problem.likelihood, problem.prior.size, np.atleast_1d(problem.y)
    dimensions = ("observation", "output")[-y.ndim :]
    groups = {"observed_data": {"y": Variable(dimensions, y, labels)}}
    if len(rows) * y.size > _MOST_VALUES:
        warnings.warn("There are too many data for pointwise values at every draw.", stacklevel=4)
        return groups
    outputs = emulator.outputs(over_rows(Emulator.components, emulator, rows[:, :size])[0])
    if likelihood.has_pointwise:
        values = over_rows(type(likelihood).pointwise, likelihood, outputs, rows[:, size:])
        values = values[..., likelihood.observed].reshape(*lead, -1)
        whole = y.ndim == 1 and likelihood.observed.all()
        pointwise = (
            Variable((*DRAWS, "output"), values, labels)
            if whole
            else Variable((*DRAWS, "value"), values)
        )
        groups["log_likelihood"] = {"y": pointwise}
    with contextlib.suppress(TypeError):  # a Custom likelihood cannot draw
        random = np.random.default_rng(0)
        draws = [
            learnt(random, rows)[:, kept]
            if problem.is_synthetic
            else likelihood.draw(random, outputs, rows[:, size:])
            for _ in np.atleast_2d(y)
        ]
        values = np.stack(draws, axis=1).reshape(*lead, *y.shape)
        groups["posterior_predictive"] = {"y": Variable(DRAWS + dimensions, values, labels)}
    return groups


def predictions(
    problem: Problem, latent: Array, forecast: Callable[[Array, Array], np.ndarray]
) -> dict[str, dict[str, Variable]]:
    """The outputs without data, which `forecast` draws from latent vectors and their mask."""
    wanted, rows = ~problem.measured, latent.reshape(-1, latent.shape[2])
    if len(rows) * wanted.sum() > _MOST_VALUES:
        warnings.warn("There are too many forecasts for every draw. Use forecast.", stacklevel=4)
    elif wanted.any():
        values = forecast(rows, wanted).reshape(*latent.shape[:2], -1)
        variable = Variable((*DRAWS, "output"), values, _labels(problem, wanted))
        return {"predictions": {"y": variable}}
    return {}


def check_attributes(check: Check, runs: int) -> dict[str, object]:
    return {"check": str(check), "grade": check.grade, "simulator_runs": runs}


def _labels(problem: Problem, mask: Array) -> list:
    return np.array(problem.labels or range(len(mask)))[mask].tolist()
