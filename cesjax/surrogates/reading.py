"""From a history to the runs that a round learns from."""

import dataclasses

import numpy as np

from cesjax.emulators.spectral_ridge import are_scarce
from cesjax.history.history import History, Role
from cesjax.history.replicates import read_replicates
from cesjax.problem.problem import Problem
from cesjax.stages.misfit import best_fit
from cesjax.stages.runs import Runs
from cesjax.surrogates.gaps import filled, from_neighbours
from cesjax.surrogates.synthetic import with_learnt_noise, with_rough_noise
from cesjax.surrogates.training import Reading, Training


def read_history(
    problem: Problem, history: History, outputs_sd: np.ndarray | None = None
) -> Reading:
    problem, columns = problem.without_forecasts()
    history = history.of_outputs(columns)
    problem = problem.observing(history.runs.outputs)
    runs, gaps = patched(problem, history.runs)
    problem = with_rough_noise(problem, runs)
    given, twins = np.isin(history.plan.role, [Role.STORED, Role.REUSED]), np.zeros((0, 2), int)
    sd = None if outputs_sd is None else np.nan_to_num(outputs_sd[:, columns])

    def read(outputs: np.ndarray) -> Training:
        whole = dataclasses.replace(runs, outputs=outputs)
        best, scarce = best_fit(problem, whole), are_scarce(len(runs), problem.prior.size)
        return Training(problem, whole, best, given, twins, sd, scarce=scarce)

    training = filled(read, runs.outputs, gaps)
    if problem.is_synthetic:
        training = with_learnt_noise(training)
    lost = (gaps | runs.failed[:, None]) & problem.likelihood.observed
    replicates = read_replicates(history, training.runs, lost, training.best.noise)
    training = dataclasses.replace(training, twins=replicates.twins)
    return Reading(columns, history, training, replicates, lost)


def patched(problem: Problem, runs: Runs) -> tuple[Runs, np.ndarray]:
    """The runs, of which those that lack only some outputs have rough values there; and where.

    They then no longer count as failed. An output that too few runs have cannot be patched; nor
    can any whose scatter is to be learnt, since a patch has none.
    """
    observed = problem.observing(runs.outputs).likelihood.observed
    missing = np.isnan(runs.outputs) & observed
    partial = missing.any(axis=1) & (missing != observed).any(axis=1)
    partial &= ~np.isinf(runs.outputs[:, observed]).any(axis=1)
    sound = partial | ~runs.failed
    scarce = np.sum(~missing[sound], axis=0) < runs.prior.size + 4
    if not partial.any() or scarce.any() or problem.is_synthetic:
        return runs, np.zeros_like(missing)
    outputs = runs.outputs.copy()
    outputs[sound] = from_neighbours(runs.latent[sound], outputs[sound], missing[sound])
    runs = dataclasses.replace(runs, outputs=outputs).judged(problem)
    return runs, missing & ~runs.failed[:, None]
