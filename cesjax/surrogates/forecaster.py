"""Forecasts: the outputs without data, emulated apart so that they cannot harm the posterior.

Each is a linear function of the observed components, which the data pin down even where their
emulator is poor, plus a remainder that has an emulator of its own. If the data are a run of a
random simulator, the forecast is of that same run: its components are known, and the remainder's
scatter counts as error.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np

from cesjax.compiling.kernels import over_rows
from cesjax.densities.emulated import ConstantErrorPosterior, with_constant_error
from cesjax.emulators import Emulator
from cesjax.emulators.scatter import Scatter
from cesjax.emulators.transforms import Transform
from cesjax.history.history import History, Memory
from cesjax.history.replicates import NOTICEABLE
from cesjax.likelihoods.noise import DiagonalNoise
from cesjax.problem.failures import absurd
from cesjax.problem.problem import Problem
from cesjax.stages.emulation import output_scales, plane_inputs
from cesjax.surrogates.account import Account, components_of, take_account
from cesjax.surrogates.gaps import filled, from_neighbours
from cesjax.surrogates.geometry import covariance_root
from cesjax.surrogates.reading import read_history
from cesjax.surrogates.selection import best_emulator
from cesjax.surrogates.synthetic import learn_scatter
from cesjax.surrogates.training import Training

_RESOLUTION = 0.1  # of what a linear fit leaves of an output: it stands for the noise
_SMOOTH = 0.3  # of an output's spread: a linear fit leaves less of a smooth one
_LEAST_SHARE = 1e-4  # of a size: what is smaller is taken for rounding
_MOSTLY = 0.9  # of the runs: an output that so many have is emulated, however few they are
_RIDGES = 10.0 ** np.arange(8)  # in noise variances, to choose among
_RIDGES_IF_EXACT = 10.0 ** np.arange(-4, 4)  # for data that are a run's own outputs


class Part(NamedTuple):
    """Some outputs: transform⁻¹(observed components @ slopes + what the emulator gives)."""

    columns: np.ndarray  # which, among all the problem's
    emulator: Emulator
    slopes: np.ndarray
    transform: Transform | None


class Forecaster(NamedTuple):
    density: ConstantErrorPosterior
    parts: list[Part]  # the posterior's own emulator, and any for the other outputs
    error: np.ndarray  # the covariance of the errors of all their components, in turn
    law: Scatter | None  # of a run's observed outputs, if the likelihood is Synthetic

    def _given_data(self, latent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The components' means at each latent vector, and a root of their covariance."""
        emulator = self.density.emulator
        parameters, cross = latent[:, : emulator.prior.size], self.error[: len(emulator.error)]
        means = [over_rows(Emulator.components, x.emulator, parameters)[0] for x in self.parts]
        pulls = over_rows(ConstantErrorPosterior.pull, self.density, latent)
        central = latent[np.argmin(np.vecdot(latent, latent) - 2 * latent @ latent.mean(axis=0))]
        left = self.error - cross.T @ self.density.curvature(central) @ cross
        return np.hstack(means) + pulls @ cross, covariance_root(left)

    def _split(self, components: np.ndarray) -> list[np.ndarray]:
        ends = np.cumsum([len(part.emulator.error) for part in self.parts])
        return np.split(components, ends[:-1], axis=1)

    def draw(
        self, random: np.random.Generator, latent: np.ndarray, wanted: np.ndarray
    ) -> np.ndarray:
        """The `wanted` outputs, a mask, at each latent vector."""
        means, root = self._given_data(latent)
        drawn = self._split(means + random.standard_normal(means.shape) @ root)
        outputs = np.full((len(latent), wanted.sum()), np.nan)
        for (columns, emulator, slopes, transform), own in zip(self.parts, drawn):
            kept = wanted[columns]
            values = emulator.of_outputs(kept).outputs(own)
            if slopes.any():
                values += drawn[0] @ slopes[:, kept]
            if transform is not None:
                values = jax.tree.map(lambda x: x[kept], transform).inverse(values)  # noqa: B023
            outputs[:, columns[wanted]] = values
        return outputs

    def emulator_share(self, latent: np.ndarray) -> np.ndarray:
        """The emulator's share of each output's variance, on the scale that is emulated."""
        means, root = self._given_data(latent)
        roots = self._split(root), self._split(covariance_root(np.atleast_2d(np.cov(means.T))))
        shares = np.full(len(self.parts[0].columns), np.nan)
        for index, (columns, emulator, slopes, _) in enumerate(self.parts):
            own, others = (
                np.sum((x[index] @ emulator.loadings + x[0] @ slopes) ** 2, axis=0) for x in roots
            )
            shares[columns] = own / (own + others + np.finfo(float).tiny) + 0 * emulator.offset
        return shares


def fit_forecaster(
    problem: Problem, history: History, outputs_sd: np.ndarray | None, emulator: Emulator
) -> Forecaster:
    """Fit the emulators of the forecasts, for the posterior that this `emulator` gave."""
    reading = read_history(problem, history, outputs_sd)
    training, emulator = reading.training, emulator.of_outputs(reading.columns)
    density = with_constant_error(emulator, training.problem.likelihood, emulator.error)
    parts = [Part(reading.columns, emulator, np.zeros_like(emulator.loadings), None)]
    rows = training.chosen(emulator.rows.sum())
    law = learn_scatter(training, rows, emulator).law if problem.is_synthetic else None
    sound, works = np.isfinite(history.runs.outputs), ~training.runs.failed
    sound[:, ~problem.measured] &= ~absurd(history.runs.outputs[:, ~problem.measured])
    enough = sound[works].sum(axis=0) >= min(problem.prior.size + 4, _MOSTLY * works.sum())
    if not len(columns := np.flatnonzero(~problem.measured & enough)):
        return Forecaster(density, parts, emulator.error, law)

    accounts = [take_account(training, rows, emulator)]
    cost = np.full(len(works), np.inf)
    cost[works] = training.emulated_cost(np.flatnonzero(works), emulator)
    scores = np.zeros((len(works), len(emulator.error)))
    scores[works] = components_of(emulator, training.best.noise, training.runs.outputs[works])
    training = dataclasses.replace(training, known_cost=cost, outputs_sd=None, scatter_sizes=None)

    values, transform = _whole_outputs(
        training, history.runs.outputs[:, columns], sound[:, columns]
    )
    sd = None if outputs_sd is None else np.nan_to_num(outputs_sd[:, columns])
    if transform is not None:
        values, sd = transform.forward(values), None if sd is None else sd / transform.slope(values)
    slopes, optimism = _slopes(training, accounts[0], scores, values)
    values -= scores @ slopes
    if problem.is_synthetic:
        y = training.problem.likelihood.observations
        known = components_of(emulator, training.best.noise, y) @ slopes
        # Several observations are several runs, so the forecast is then of a new one.
        values, slopes = values + (known if len(y) == 1 else scores @ slopes), 0 * slopes
        sd = np.zeros_like(values)  # so that no scatter is averaged out
        accounts = [accounts[0]._replace(shrinkage=1.0)]  # which parts the errors from the scatter
    residual, spread = _about_a_plane(training, values)
    # The outputs of one emulator share a kernel, so many rough ones would spoil the smooth ones.
    for kind in filter(np.any, [residual <= _SMOOTH * spread, residual > _SMOOTH * spread]):
        others = _as_training(training, values[:, kind], residual[kind])
        others = dataclasses.replace(others, outputs_sd=None if sd is None else sd[:, kind])
        fit = best_emulator(jax.random.key(0), others, None, Memory())[0]
        mask = np.isin(np.arange(len(enough)), columns[kind])
        own = jax.tree.map(lambda x: x[kind], transform)  # noqa: B023
        parts.append(Part(mask, fit.emulator, slopes[:, kind], own))
        accounts.append(fit.account)
    return Forecaster(density, parts, _joint_error(accounts, emulator.error, optimism), law)


def _whole_outputs(
    training: Training, outputs: np.ndarray, sound: np.ndarray
) -> tuple[np.ndarray, Transform | None]:
    """The outputs with their gaps filled, and the scales that suit them."""
    works, values = ~training.runs.failed, np.where(sound, outputs, 0)
    gaps = ~sound & works[:, None]
    values[works] = from_neighbours(training.runs.latent[works], values[works], gaps[works])
    residual = _about_a_plane(training, values)[0]
    whole = filled(lambda x: _as_training(training, x, residual), values, gaps)
    rows = whole.ranked
    scales = output_scales(whole.problem, whole.runs[rows], whole.best.of_rows(rows), choose=True)
    return whole.runs.outputs, scales


def _as_training(training: Training, outputs: np.ndarray, residual: np.ndarray) -> Training:
    """The same runs, in the same ranks, with other outputs."""
    runs = dataclasses.replace(training.runs, outputs=outputs)
    typical, unit = outputs[training.ranked[0]], _RESOLUTION * residual
    problem = Problem(None, runs.prior, typical, noise_sd=unit)
    best = training.best._replace(outputs=typical, noise=DiagonalNoise(unit, unit > 0))
    return dataclasses.replace(training, problem=problem, runs=runs, best=best)


def _detrended(training: Training, rows: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, int]:
    """These rows less their linear fit in the parameters, and the degrees of freedom left."""
    inputs = plane_inputs(training.runs[rows], training.scarce)
    axes = np.linalg.qr(np.column_stack([np.ones(len(rows)), inputs])).Q
    return values[rows] - axes @ (axes.T @ values[rows]), max(len(rows) - axes.shape[1], 1)


def _about_a_plane(training: Training, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each output's sd near the posterior, about a linear fit and about its mean; never zero."""
    near = training.ranked[: training.near(training.cost)]
    left, freedom = _detrended(training, near, outputs)
    size = np.where(outputs[near[0]], abs(outputs[near[0]]), abs(outputs).max(axis=0))
    spread = np.maximum(outputs[near].std(axis=0), _LEAST_SHARE**2 * np.where(size, size, 1))
    return np.maximum(np.linalg.norm(left, axis=0) / freedom**0.5, _LEAST_SHARE * spread), spread


def _slopes(
    training: Training, account: Account, scores: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, float]:
    """Ridge regression on the components whose error matters; and how far it understates its own.

    Both the ridge and that factor on a variance are those of generalised cross-validation.
    """
    is_exact = training.problem.is_synthetic
    uncertain = account.error.diagonal() + is_exact * account.scatter > NOTICEABLE
    ridges = _RIDGES_IF_EXACT if is_exact else _RIDGES
    inputs, freedom = _detrended(training, account.rows, scores * uncertain)
    targets = _detrended(training, account.rows, values)[0]
    left, sizes, right = np.linalg.svd(inputs, full_matrices=False)
    products, totals = left.T @ targets, np.sum(targets**2, axis=0) + np.finfo(float).tiny
    kept = sizes**2 / (sizes**2 + freedom * ridges[:, None])
    optimism = np.maximum(1 - kept.sum(axis=1) / freedom, _LEAST_SHARE) ** -2
    unexplained = np.maximum(1 - kept * (2 - kept) @ products**2 / totals, _LEAST_SHARE**2)
    best = np.argmin(np.log(optimism) + np.log(unexplained).mean(axis=1))
    return right.T * sizes / (sizes**2 + freedom * ridges[best]) @ products, optimism[best]


def _joint_error(accounts: list[Account], observed: np.ndarray, optimism: float) -> np.ndarray:
    """The covariance of all the errors.

    The first account is the posterior's, whose error is `observed`.

    The others are not shrunk, since that would spread one output's error over its neighbours.
    """
    rows, count = functools.reduce(np.union1d, [x.rows for x in accounts]), len(observed)
    roots = [np.zeros((len(rows), len(account.error))) for account in accounts]
    for root, account in zip(roots, accounts):
        root[np.searchsorted(rows, account.rows)] = account.root
    roots[0] *= 1 - accounts[0].shrinkage
    error = np.hstack(roots).T @ np.hstack(roots)
    np.fill_diagonal(error, np.concatenate([account.error.diagonal() for account in accounts]))
    error[:count, :count] = observed
    error[count:, count:] *= optimism
    return error
