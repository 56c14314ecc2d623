"""Forecasts: the outputs without data, emulated apart so that they cannot harm the posterior."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np

from cesjax._core.compiling import over_rows
from cesjax.densities.emulated import ConstantErrorPosterior, with_constant_error
from cesjax.emulators import Emulator
from cesjax.history.history import History
from cesjax.likelihoods.noise import DiagonalNoise
from cesjax.problem.problem import Problem
from cesjax.surrogates.account import SHRINKAGES, Account, take_account
from cesjax.surrogates.gaps import filled, from_neighbours
from cesjax.surrogates.geometry import covariance_root
from cesjax.surrogates.reading import read_history
from cesjax.surrogates.selection import Fit, best_emulator
from cesjax.surrogates.training import Training

_LARGEST = 1e100  # an output beyond it has blown up
_RESOLUTION = 0.1  # of what a linear fit leaves of an output: it stands for the noise
_SMOOTH = 0.3  # of an output's spread: a linear fit leaves less of a smooth one
_LEAST_SHARE = 1e-4  # of a size: what is smaller is taken for rounding


class Part(NamedTuple):
    emulator: Emulator
    columns: np.ndarray  # of the problem's outputs, those that it emulates
    components: slice  # of all the parts' components, its own


class Forecaster(NamedTuple):
    density: ConstantErrorPosterior
    parts: list[Part]  # the posterior's own emulator, and any for the other outputs
    gain: np.ndarray  # given the data, the errors of all their components have the mean pull @ gain
    root: np.ndarray  # and the covariance rootᵀ root

    def _means(self, latent: np.ndarray) -> np.ndarray:
        parameters = latent[:, : self.density.emulator.prior.size]
        means = [over_rows(Emulator.components, x.emulator, parameters)[0] for x in self.parts]
        pulls = over_rows(ConstantErrorPosterior.pull, self.density, latent)
        return np.hstack(means) + pulls @ self.gain

    def draw(
        self, random: np.random.Generator, latent: np.ndarray, wanted: np.ndarray
    ) -> np.ndarray:
        """The `wanted` outputs, a mask, at each latent vector."""
        drawn = (
            self._means(latent) + random.standard_normal((len(latent), len(self.root))) @ self.root
        )
        outputs = np.full((len(latent), wanted.sum()), np.nan)
        for emulator, columns, components in self.parts:
            values = emulator.of_outputs(wanted[columns]).outputs(drawn[:, components])
            outputs[:, columns[wanted]] = values
        return outputs

    def emulator_share(self, latent: np.ndarray) -> np.ndarray:
        """Of each output's variance over these draws; zero if it has none."""
        roots = self.root, covariance_root(np.atleast_2d(np.cov(self._means(latent).T)))
        shares = np.full(len(self.parts[0].columns), np.nan)
        for emulator, columns, components in self.parts:
            own, others = (
                np.sum((x[:, components] @ emulator.loadings) ** 2, axis=0) for x in roots
            )
            shares[columns] = own / (own + others + np.finfo(float).tiny) + 0 * emulator.offset
        return shares


def fit_forecaster(
    problem: Problem,
    history: History,
    outputs_sd: np.ndarray | None,
    emulator: Emulator,
    draws: np.ndarray,
) -> Forecaster:
    """For the posterior of this `emulator`, of which these are some latent `draws`."""
    reading = read_history(problem, history, outputs_sd)
    training, emulator = reading.training, emulator.of_outputs(reading.columns)
    density = with_constant_error(emulator, training.problem.likelihood, emulator.error)
    parts = [Part(emulator, reading.columns, slice(len(emulator.error)))]
    outputs, sound = history.runs.outputs, abs(history.runs.outputs) < _LARGEST
    enough = sound[training.ranked].sum(axis=0) >= min(problem.prior.size + 4, len(training.ranked))
    columns = np.flatnonzero(~problem.measured & enough)
    accounts = [take_account(training, training.chosen(emulator.rows.sum()), emulator)]
    cost = np.full(len(training.runs), np.inf)
    cost[training.ranked] = training.emulated_cost(training.ranked, emulator)
    training, works = dataclasses.replace(training, known_cost=cost), ~training.runs.failed
    gaps = ~sound[:, columns] & works[:, None]
    values = np.where(sound[:, columns], outputs[:, columns], 0)
    values[works] = from_neighbours(training.runs.latent[works], values[works], gaps[works])
    residual, spread = _about_a_plane(training, values)
    # The outputs of one emulator share a kernel, so many rough ones would spoil the smooth ones.
    for kind in filter(np.any, [residual <= _SMOOTH * spread, residual > _SMOOTH * spread]):
        sd = None if outputs_sd is None else np.nan_to_num(outputs_sd[:, columns[kind]])
        fit = _fit(training, values[:, kind], gaps[:, kind], _RESOLUTION * residual[kind], sd)
        first, mask = parts[-1].components.stop, np.isin(np.arange(len(enough)), columns[kind])
        parts.append(Part(fit.emulator, mask, slice(first, first + len(fit.account.error))))
        accounts.append(fit.account)
    curvature = density.curvature(draws[np.sum((draws - draws.mean(0)) ** 2, axis=1).argmin()])
    return Forecaster(density, parts, *_given_data(accounts, emulator.error, curvature))


def _about_a_plane(training: Training, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each output's sd near the posterior, about a linear fit and about its mean."""
    near = training.ranked[: training.near(training.cost)]
    axes = np.linalg.qr(np.column_stack([np.ones(len(near)), training.runs.latent[near]])).Q
    values, freedom = outputs[near], max(len(near) - axes.shape[1], 1)
    residual = np.linalg.norm(values - axes @ (axes.T @ values), axis=0) / freedom**0.5
    spread = np.maximum(values.std(axis=0), _LEAST_SHARE * abs(values[0]))
    spread = np.where(spread, spread, _LEAST_SHARE * np.where(x := np.ptp(outputs, axis=0), x, 1))
    return np.maximum(residual, _LEAST_SHARE * spread), spread


def _fit(
    training: Training,
    outputs: np.ndarray,
    gaps: np.ndarray,
    unit: np.ndarray,
    sd: np.ndarray | None,
) -> Fit:
    """An emulator of other outputs of the same runs. Their `unit` stands for a noise."""
    runs, typical = training.runs, outputs[training.ranked[0]]
    problem = Problem(None, runs.prior, typical, noise_sd=unit)
    best = training.best._replace(outputs=typical, noise=DiagonalNoise(unit, unit > 0))

    def read(outputs: np.ndarray) -> Training:
        whole = dataclasses.replace(runs, outputs=outputs)
        return dataclasses.replace(training, problem=problem, runs=whole, best=best, outputs_sd=sd)

    return best_emulator(jax.random.key(0), filled(read, outputs, gaps), None, {})[0]


def _given_data(
    accounts: list[Account], error: np.ndarray, curvature: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The `gain` and the `root`. The first account is that of the density with this `error`.

    This is a regression of all the errors on the observed ones. Generalised cross-validation
    chooses its shrinkage, and says how far the variance that it leaves must be enlarged.
    """
    rows, count = functools.reduce(np.union1d, [x.rows for x in accounts]), len(error)
    roots = [np.zeros((len(rows), len(account.error))) for account in accounts]
    for root, account in zip(roots, accounts):
        root[np.searchsorted(rows, account.rows)] = account.root
    sample = np.hstack(roots).T @ np.hstack(roots)
    variances = np.concatenate([account.error.diagonal() for account in accounts])

    def conditioned(shrinkage: float) -> tuple[np.ndarray, np.ndarray]:
        joint = sample.copy()
        joint[:count] *= 1 - shrinkage
        joint[count:, :count] *= 1 - shrinkage
        np.fill_diagonal(joint, variances)
        # Woodbury's formula puts this covariance in the place of the density's.
        change = np.eye(count) + (joint[:count, :count] - error) @ curvature
        gain = np.linalg.solve(change, joint[:count])
        left = joint - joint[:, :count] @ curvature @ gain
        learnt = (1 - shrinkage) * np.vdot(
            curvature, np.linalg.solve(change, sample[:count, :count])
        )
        left[count:, count:] /= max(1 - learnt / len(accounts[0].rows), _LEAST_SHARE) ** 2
        return gain, left

    choices = SHRINKAGES if accounts[1:] else [accounts[0].shrinkage]
    gain, left = min(map(conditioned, choices), key=lambda x: np.trace(x[1][count:, count:]))
    return gain, covariance_root(left)
