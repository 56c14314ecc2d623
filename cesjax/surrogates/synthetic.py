"""A round's noise, when it is the simulator's own scatter.

An emulator needs a noise in which to measure the runs, and must know which runs lie near the
posterior. A pilot emulator and the law of its residuals give both. That law ranks a run by its
parameters alone: to choose runs by their outputs would be to choose their scatter.
"""

import dataclasses

import jax
import numpy as np

from cesjax.compiling.kernels import over_rows
from cesjax.densities.synthetic import residuals_about
from cesjax.emulators import Emulator
from cesjax.emulators.emulator import leave_components_out
from cesjax.emulators.scatter import Scatter
from cesjax.emulators.scatter_fit import FittedScatter, fit_scatter, robust_covariance
from cesjax.problem.problem import Problem
from cesjax.stages.emulation import fit_emulator, require_learnable
from cesjax.stages.misfit import best_fit
from cesjax.stages.runs import Runs
from cesjax.surrogates.methods import first_method
from cesjax.surrogates.reduction import reduction_of
from cesjax.surrogates.training import Training

_PILOT_RUNS = 512
_NEAREST = 0.25  # the share of the runs whose distances from the data give a first noise
_LEAST_SHARE = 1e-6  # of an output's size: the noise of one that is constant


def with_rough_noise(problem: Problem, runs: Runs) -> Problem:
    """The problem; if it is Synthetic, with a noise that the runs nearest the data suggest."""
    if not problem.is_synthetic:
        return problem
    gaps = abs(runs.outputs[~runs.failed] - problem.likelihood.observations.mean(axis=0))
    gaps = np.where(problem.likelihood.observed, gaps, 0)
    ranks = gaps.argsort(axis=0).argsort(axis=0).sum(axis=1)
    nearest = gaps[ranks <= np.quantile(ranks, _NEAREST)].mean(axis=0)
    return _with_noise(problem, np.diag(np.where(nearest > 0, nearest, gaps.mean(axis=0)) ** 2))


def _with_noise(problem: Problem, covariance: np.ndarray) -> Problem:
    size = abs(problem.likelihood.observations).max(axis=0)
    blank = np.where(size > 0, _LEAST_SHARE * size, 1) ** 2 * (covariance.diagonal() == 0)
    return problem.with_learnt_noise(covariance + np.diag(blank))


def left_out_means(emulator: Emulator) -> np.ndarray:
    """The components at each run that it learnt from, as the other runs predict them."""
    return (emulator.scores - leave_components_out(emulator.regression)[0])[emulator.rows]


def left_out_residuals(emulator: Emulator, runs: Runs) -> np.ndarray:
    return residuals_about(emulator, runs.outputs, left_out_means(emulator))


def learn_scatter(training: Training, rows: np.ndarray, emulator: Emulator) -> FittedScatter:
    """Fit the law of these `rows` of the runs about their emulator, in its coordinates."""
    reduction = reduction_of(emulator)
    runs, emulator = reduction.runs(training.runs[rows]), reduction.emulator
    cost = training.emulated_cost(rows, reduction.whole)
    # Enough runs for a few slopes count fully, and the others less as they lie farther out.
    enough = np.sort(cost)[: 10 * training.problem.prior.size + 20].max()
    weights = 1 / np.clip(cost / max(enough, training.best.margin), 1, 1e6)
    values = np.where(training.problem.likelihood.observed, runs.outputs, 0)
    return fit_scatter(runs.latent, values, left_out_residuals(emulator, runs), weights)


def draw_runs(
    random: np.random.Generator, emulator: Emulator, law: Scatter, latent: np.ndarray
) -> np.ndarray:
    """The outputs of one run at each latent vector, as the emulator and its law have them."""
    means = over_rows(Emulator.components, emulator, latent)[0]
    values = law.draw(random, reduction_of(emulator).projected(latent))
    values += emulator.offset + means @ emulator.loadings
    values = values if emulator.transform is None else emulator.transform.inverse(values)
    return law.completed(values) + 0 * emulator.offset


def with_learnt_noise(training: Training) -> Training:
    """The training set, with the noise that a pilot emulator finds in place of its rough one."""
    problem, runs, method = training.problem, training.runs, first_method(training.problem)
    rows = training.chosen(_PILOT_RUNS)
    require_learnable(runs[rows], method)
    best = training.best.of_rows(rows)
    pilot = fit_emulator(jax.random.key(0), problem, runs[rows], method, best, choose_scales=True)
    law, *_, weights = learn_scatter(training, rows, pilot)

    latent = reduction_of(pilot).projected(runs.latent)
    means = over_rows(Emulator.components, pilot, runs.latent)[0]
    observations = problem.likelihood.observations
    values = np.hstack(
        [law.scores(residuals_about(pilot, y, means), latent)[1] for y in observations]
    )
    excess = np.where(runs.failed, np.inf, np.nan_to_num(-2 * values.sum(axis=1), nan=1e300))
    cost = excess + np.sum(runs.latent**2, axis=1)
    log_scales = law.arguments(0 * np.nan_to_num(runs.outputs), latent)[1]
    sizes = np.sqrt(np.mean(np.exp(2 * (log_scales - log_scales[cost.argmin()])), axis=1))

    residuals = left_out_residuals(pilot, runs[rows]) / sizes[rows, None]
    typical = np.nan_to_num(pilot.outputs(means[cost.argmin()]))
    slopes = 1 if pilot.transform is None else pilot.transform.slope(typical)
    problem = _with_noise(problem, robust_covariance(slopes * residuals, weights))
    best = best_fit(problem, runs)._replace(outputs=typical, excess=excess - excess.min())
    return dataclasses.replace(
        training, problem=problem, best=best, known_cost=cost - cost.min(), scatter_sizes=sizes
    )
