"""Filling the NaN outputs of runs whose other outputs are sound, so that these can teach.

Emulators want whole rows. So a Gaussian process is fitted, each gap takes its value given the runs
that do have that output, and the two steps are repeated: this is expectation–maximisation.
"""

from collections.abc import Callable

import jax
import numpy as np

from cesjax.compiling.kernels import over_rows
from cesjax.emulators import Emulator, GaussianProcess
from cesjax.emulators.kriging import FittedGaussianProcess
from cesjax.stages.emulation import fit_emulator
from cesjax.surrogates.geometry import neighbours
from cesjax.surrogates.training import Training

_MOST_PASSES = 8
_SETTLED = 0.02  # in noise sd, or in the gaps' own sd if that is more


def patterns_of(gaps: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each distinct column of this mask that has a gap, and the outputs that share it."""
    found: dict[bytes, list[int]] = {}
    packed = np.packbits(gaps, axis=0).T
    for column in np.flatnonzero(gaps.any(axis=0)):
        found.setdefault(packed[column].tobytes(), []).append(column)
    return [(gaps[:, columns[0]], np.array(columns)) for columns in found.values()]


def from_neighbours(latent: np.ndarray, outputs: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """The outputs, with each gap taken from the nearest run that has none there."""
    outputs = outputs.copy()
    for missing, columns in patterns_of(gaps):
        donors = np.flatnonzero(~missing)
        nearest = donors[neighbours(latent[donors], latent[missing])[:, 0]]
        outputs[np.ix_(missing, columns)] = outputs[np.ix_(nearest, columns)]
    return outputs


def filled(
    read: Callable[[np.ndarray], Training], outputs: np.ndarray, gaps: np.ndarray
) -> Training:
    """The training set that `read` makes of these outputs, once their `gaps` hold draws.

    Draws, and not means, keep the leave-one-out errors at the size that whole runs would give.
    """
    training, method, random = read(outputs), GaussianProcess(), np.random.default_rng(0)
    too_few = len(training.ranked) < method.least_runs(training.problem.prior.size)
    if too_few or not gaps[training.ranked].any():
        return training
    for _ in range(_MOST_PASSES):
        rows = training.chosen(training.count_for(method))
        runs, best = training.runs[rows], training.best.of_rows(rows)
        emulator = fit_emulator(
            jax.random.key(0), training.problem, runs, method, best, choose_scales=True
        )
        means, draws = _conditional(random, emulator, training, rows, gaps)
        near = rows[: training.near(training.cost)]
        moved, unsure = (
            np.linalg.norm(best.noise.whiten((means - x)[near]))
            for x in (training.runs.outputs, draws)
        )
        if moved < max(_SETTLED * len(near) ** 0.5, unsure / 2):
            break
        training = read(means)
    return read(draws)


def _conditional(
    random: np.random.Generator,
    emulator: Emulator,
    training: Training,
    rows: np.ndarray,
    gaps: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The outputs with means in their gaps, and with draws. The emulator learnt from `rows`."""
    assert isinstance(emulator.regression, FittedGaussianProcess)
    block, transform, runs = emulator.regression.blocks, emulator.transform, training.runs
    vectors, precision = block.vectors[0, : len(rows)], block.fine.precision[0]
    vectors, precision = vectors[:, precision[:, 0] > 0], precision[precision[:, 0] > 0]
    spectra = block.amplitude[0] / precision  # of each component, along those vectors

    expected = over_rows(Emulator.components, emulator, runs.latent)[0]
    means = emulator.offset + expected @ emulator.loadings  # for runs that it did not learn from
    means[rows] = emulator.offset + emulator.scores[: len(rows)] @ emulator.loadings
    draws = means.copy()
    for missing, columns in patterns_of(gaps[rows]):
        squares, places = emulator.loadings[:, columns] ** 2, np.ix_(rows[missing], columns)
        sizes = block.amplitude[0] @ squares + np.finfo(float).tiny
        sd = np.sqrt(spectra @ (squares / sizes).mean(axis=1) + np.finfo(float).tiny)
        # The most likely values in the gaps are those that make the whitened residuals least.
        inverse = np.linalg.pinv(vectors[missing].T / sd[:, None])
        means[places] -= inverse @ (vectors.T @ means[np.ix_(rows, columns)] / sd[:, None])
        noise = random.standard_normal((len(sd), len(columns))) * np.sqrt(sizes)
        draws[places] = means[places] + inverse @ noise
    if transform is not None:
        means, draws = transform.inverse(means), transform.inverse(draws)
    return np.where(gaps, means, runs.outputs), np.where(gaps, draws, runs.outputs)
