"""Emulate: learn the simulator from its runs."""

import jax
import numpy as np
from jax import Array

from cesjax.emulators import Emulator, GaussianProcess, Regression, Regressor, TrainingSet
from cesjax.emulators.components import DECORRELATIONS, decorrelate_outputs
from cesjax.problem.arrays import in_float64
from cesjax.problem.compiling import quick_jit
from cesjax.problem.prior import Prior
from cesjax.problem.problem import Problem
from cesjax.problem.validation import check_choice, check_instance
from cesjax.workflow.arguments import checked_key
from cesjax.workflow.misfit import best_inflation, excess_misfit, fit_margin
from cesjax.workflow.runs import Runs


@in_float64
def emulate(
    key: Array,
    problem: Problem,
    runs: Runs,
    method: Regressor = GaussianProcess(),
    *,
    decorrelate: str = "svd",
    focus: bool = False,
    pad: bool = False,
) -> Emulator:
    """Fit an emulator to `runs`, such as `calibration.runs.last()`. Failed runs are left out.

    Args:
        decorrelate: emulate the principal components of the whitened runs ("svd"), the outputs
            along the eigenvectors of the noise ("noise"), or the outputs as they are ("none").
        focus: let the fit give less weight to runs that are far from the data, as far as the
            evidence calls for. Use it when the runs range from the prior to the posterior.
        pad: round the arrays' sizes up, so that a growing set of runs reuses compiled code.
    """
    key = checked_key(key, problem)
    check_instance("runs", runs, Runs)
    check_instance("method", method, Regressor)
    check_choice("decorrelate", decorrelate, DECORRELATIONS)
    size, width = problem.prior.size, problem.data.y.size
    if (runs.latent.shape[1], runs.outputs.shape[1]) != (size, width):
        raise ValueError(f"These runs are not of {size} parameters and {width} outputs.")
    problem, runs = problem.observing(runs.outputs), runs[~runs.failed]
    if len(runs) < method.least_runs(size):
        raise ValueError(
            f"Emulating {size} parameters needs at least {method.least_runs(size)} runs that did "
            f"not fail, not {len(runs)}."
        )
    _require_spread(problem.prior, runs.latent)

    remoteness = np.zeros(len(runs))
    if focus:
        remoteness = np.log(np.maximum(excess_misfit(problem, runs) / fit_margin(problem), 1)) / 2
    noise_scale = min(1.0, np.sqrt(best_inflation(problem, runs.outputs).min()))
    offset, loadings, scores, influential = decorrelate_outputs(
        decorrelate, problem.data, runs.outputs, np.exp(-remoteness), noise_scale
    )
    rows, columns = scores.shape
    if pad:
        rows = _doubled_up(128 if size <= 5 else 256, rows)
        columns = min(_doubled_up(64, columns), width)
    training = TrainingSet(
        inputs=_padded(runs.latent, rows),
        targets=_padded(_padded(scores.T, columns).T, rows),
        rows=np.arange(rows) < len(runs),
        columns=_padded(influential, columns),
        latest=_padded(runs.batch == runs.batch.max(), rows),
        remoteness=_padded(remoteness, rows) if focus else None,
    )
    regression = jax.device_get(_fit(method, key, problem.prior, training))
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(regression)):
        raise ValueError("The emulator could not be fitted. Try more runs, more widely spread.")
    return Emulator(problem.prior, regression, offset, _padded(loadings, columns), training.rows)


@quick_jit(unoptimised_up_to=256)
def _fit(method: Regressor, key: Array, prior: Prior, training: TrainingSet) -> Regression:
    return method.fit(key, training._replace(inputs=jax.vmap(prior.features)(training.inputs)))


def _require_spread(prior: Prior, latent: np.ndarray) -> None:
    for column in np.flatnonzero(np.ptp(latent, axis=0) == 0)[:1]:
        raise ValueError(
            f"{prior.labels[column]!r} is the same in every run, so it cannot be learnt."
        )
    standard = (latent - latent.mean(axis=0)) / latent.std(axis=0)
    if np.linalg.matrix_rank(standard, rtol=1e-12) < prior.size:
        raise ValueError(
            "The runs lie in a subspace of the parameters, as those of an ensemble with too few "
            "members do, and say nothing about the other directions."
        )


def _doubled_up(least: int, count: int) -> int:
    return max(least, 2 ** (count - 1).bit_length())


def _padded(array: np.ndarray, length: int) -> np.ndarray:
    return np.pad(array, [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1))
