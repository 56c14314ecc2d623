"""Filling the NaN outputs of runs whose other outputs are sound, so that these can teach.

Emulators want whole rows. So a Gaussian process is fitted, each gap takes its value given the runs
that do have that output, and the two steps are repeated: this is expectation–maximisation.
"""

from collections.abc import Callable

import numpy as np

from cesjax._base.compiling import fetched
from cesjax._base.tracing import Array
from cesjax.adaptive.emulation import regress
from cesjax.adaptive.training import Training
from cesjax.emulators import Emulator, GaussianProcess
from cesjax.emulators.kriging import FittedGaussianProcess
from cesjax.likelihoods.problem import Problem
from cesjax.stages.runs import Runs

_MOST_PASSES = 8
_SETTLED = 0.02  # in noise sd, or in the gaps' own sd if that is more


def patterns_of(gaps: Array) -> list[tuple[Array, np.ndarray]]:
    """Each distinct column of this mask that has a gap, and the outputs that share it."""
    found: dict[bytes, list[int]] = {}
    packed = np.packbits(gaps, axis=0).T
    for column in np.flatnonzero(gaps.any(axis=0)):
        found.setdefault(packed[column].tobytes(), []).append(column)
    return [(gaps[:, columns[0]], np.array(columns)) for columns in found.values()]


def from_neighbours(latent: Array, outputs: Array, gaps: Array) -> Array:
    """The outputs, with each gap taken from the nearest run that has none there."""
    from scipy.spatial import KDTree  # slow to import

    outputs = outputs.copy()
    for missing, columns in patterns_of(gaps):
        donors = np.flatnonzero(~missing)
        nearest = donors[KDTree(latent[donors]).query(latent[missing])[1]]
        outputs[np.ix_(missing, columns)] = outputs[np.ix_(nearest, columns)]
    return outputs


def patched(problem: Problem, runs: Runs) -> tuple[Runs, np.ndarray]:
    """Fill the NaN of partly failed runs from their neighbours; return the runs and the gaps.

    Those runs then no longer count as failed. Nothing is filled if too few runs have some output,
    or under a synthetic likelihood, since a filled value has no noise.
    """
    observed = problem.observing(runs.outputs).likelihood.observed
    missing = np.isnan(runs.outputs) & observed
    partial = missing.any(axis=1) & (missing != observed).any(axis=1)
    partial &= ~np.isinf(runs.outputs[:, observed]).any(axis=1)
    sound = partial | ~runs.failed
    scarce = np.sum(~missing[sound], axis=0) < GaussianProcess().least_runs(runs.prior.size)
    if not partial.any() or scarce.any() or problem.is_synthetic:
        return runs, np.zeros_like(missing)
    outputs = runs.outputs.copy()
    outputs[sound] = from_neighbours(runs.latent[sound], outputs[sound], missing[sound])
    runs = runs.with_outputs(outputs).judged(problem)
    return runs, missing & ~runs.failed[:, None]


def filled(read: Callable[[Array], tuple[Problem, Training]], outputs: Array, gaps: Array) -> Array:
    """Impute the `gaps` in the outputs by EM. `read` turns outputs into training runs.

    The gaps get draws, and not means, so that the LOO errors keep the size that whole runs would
    give.
    """
    random, means, draws = np.random.default_rng(0), outputs.copy(), outputs.copy()
    for _ in range(_MOST_PASSES):
        problem, training = fetched(read(means))
        rows, method = training.rows[training.works], GaussianProcess()
        if len(rows) < method.least_runs(problem.prior.size) or not gaps[rows].any():
            break
        before, emulator = means[rows], fetched(regress(problem, method, training)[0])
        both = _conditional(random, emulator, gaps[rows])
        means[rows], draws[rows] = np.where(gaps[rows], both, before)
        weights = training.weights[training.works, None] ** 2
        moved, unsure = (
            np.linalg.norm(weights * training.best.noise.whiten(means[rows] - x))
            for x in (before, draws[rows])
        )
        if moved < max(_SETTLED * np.linalg.norm(weights), unsure / 2):
            break
    return draws


def _conditional(random: np.random.Generator, emulator: Emulator, gaps: Array) -> Array:
    """The training outputs twice: with conditional means in their gaps, and with draws."""
    assert isinstance(emulator.regression, FittedGaussianProcess)
    block, count = emulator.regression.blocks, len(gaps)
    vectors, precision = block.vectors[0, :count], block.fine.precision[0]
    vectors, precision = vectors[:, precision[:, 0] > 0], precision[precision[:, 0] > 0]
    spectra = block.amplitude[0] / precision  # of each component, along those vectors
    values = np.stack([emulator.offset + emulator.scores[:count] @ emulator.loadings] * 2)
    means, draws = values
    for missing, columns in patterns_of(gaps):
        squares, places = emulator.loadings[:, columns] ** 2, np.ix_(missing, columns)
        sizes = block.amplitude[0] @ squares + np.finfo(float).tiny
        sd = np.sqrt(spectra @ (squares / sizes).mean(axis=1) + np.finfo(float).tiny)
        # The most likely values in the gaps are those that make the whitened residuals least.
        inverse = np.linalg.pinv(vectors[missing].T / sd[:, None])
        means[places] -= inverse @ (vectors.T @ means[:, columns] / sd[:, None])
        noise = random.standard_normal((len(sd), len(columns))) * np.sqrt(sizes)
        draws[places] = means[places] + inverse @ noise
    return values if emulator.transform is None else emulator.transform.inverse(values)
