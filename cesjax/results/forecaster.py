"""Forecasts: the outputs without data, emulated apart so that they cannot harm the posterior.

Each is a linear function of the observed components, which the data pin down even where their
emulator is poor, plus a remainder that has an emulator of its own. If the data are a run of a
random simulator, the forecast is of that same run: its components are known, and the remainder's
scatter counts as error.
"""

from typing import NamedTuple

import jax
import numpy as np

from cesjax.compiling.kernels import fetched, over_rows
from cesjax.densities.emulated import ConstantErrorPosterior
from cesjax.emulators import Emulator, Regressor
from cesjax.emulators.transforms import Transform
from cesjax.likelihoods.noise import DiagonalNoise
from cesjax.priors.prior import Prior
from cesjax.problem.failures import absurd
from cesjax.problem.problem import Problem
from cesjax.rounds.emulation import Emulation, output_scales, regress
from cesjax.rounds.error import NOTICEABLE, ErrorModel, estimate_error
from cesjax.rounds.gaps import filled, from_neighbours
from cesjax.rounds.geometry import covariance_root
from cesjax.rounds.reduction import Subspace
from cesjax.rounds.training import Training, step
from cesjax.stages.runs import Runs

_RESOLUTION = 0.1  # of what a linear fit leaves of an output: it stands for the noise
_SMOOTH = 0.3  # of an output's spread: a linear fit leaves less of a smooth one
_LEAST_SHARE = 1e-4  # of a size: what is smaller is taken for rounding
_MOSTLY = 0.9  # of the runs: an output that so many have is emulated, however few they are
_FOLDS = 4
_RIDGES = 10.0 ** np.arange(8)  # in noise variances, to choose among
_RIDGES_IF_EXACT = 10.0 ** np.arange(-4, 4)  # for data that are a run's own outputs


class Part(NamedTuple):
    """Some outputs: transform⁻¹(observed components @ slopes + what the emulator gives)."""

    columns: np.ndarray  # which, among all the problem's
    emulator: Emulator
    slopes: np.ndarray
    transform: Transform | None


class Forecaster(NamedTuple):
    fit: Emulation
    parts: list[Part]  # the posterior's own emulator, and any for the other outputs
    error: np.ndarray  # the covariance of the errors of all their components, in turn

    def _given_data(self, latent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The components' means at each latent vector, and a root of their covariance."""
        first, density = self.parts[0].emulator, self.fit.density
        parameters, cross = latent[:, : first.prior.size], self.error[: len(first.loadings)]
        means = [over_rows(Emulator.components, x.emulator, parameters)[0] for x in self.parts]
        if self.fit.law is not None:  # which holds the error of the observed outputs
            return np.hstack(means), covariance_root(self.error)
        latent = self.fit.subspace.projected(latent)
        scores = over_rows(ConstantErrorPosterior.pull, density, latent)
        central = latent[np.argmin(np.vecdot(latent, latent) - 2 * latent @ latent.mean(axis=0))]
        left = self.error - cross.T @ density.curvature(central) @ cross
        return np.hstack(means) + scores @ cross, covariance_root(left)

    def _split(self, components: np.ndarray) -> list[np.ndarray]:
        ends = np.cumsum([len(part.emulator.loadings) for part in self.parts])
        return np.split(components, ends[:-1], axis=1)

    def draw(
        self, random: np.random.Generator | None, latent: np.ndarray, wanted: np.ndarray
    ) -> np.ndarray:
        """The `wanted` outputs, a mask, at each latent vector; without `random`, with no error."""
        means, root = self._given_data(latent)
        drawn = self._split(means + random.standard_normal(means.shape) @ root if random else means)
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
    problem: Problem, runs: Runs, outputs_sd: np.ndarray | None, fit: Emulation
) -> Forecaster:
    """Fit the emulators of the forecasts, on the runs that the posterior's own learnt from."""
    emulator, error = fit.subspace.whole_emulator(fit.emulator, problem.prior), fit.error
    parts = [Part(problem.without_forecasts()[1], emulator, 0 * emulator.loadings, None)]
    works = fit.training.works
    rows = np.where(works, fit.training.rows, fit.training.rows[0])
    sound = np.isfinite(runs.outputs)
    sound[:, ~problem.measured] &= ~absurd(runs.outputs[:, ~problem.measured])
    enough = sound[rows[works]].sum(axis=0) >= min(problem.prior.size + 4, _MOSTLY * works.sum())
    if not len(columns := np.flatnonzero(~problem.measured & enough)):
        return Forecaster(fit, parts, error.covariance)

    own = {"rows": np.arange(len(rows)), "latent": runs.latent[rows], "outputs_sd": None}
    training = fit.training._replace(**own, cost=error.cost, is_ranked=np.array(True))
    near = _Near(problem.prior, training, np.flatnonzero(error.nearest))
    values, transform = _whole_outputs(near, *(x[rows][:, columns] for x in (runs.outputs, sound)))
    sd = None if outputs_sd is None else np.nan_to_num(outputs_sd[rows][:, columns])
    if transform is not None:
        values, sd = transform.forward(values), None if sd is None else sd / transform.slope(values)
    scores, errors = emulator.scores, [error]
    slopes, optimism = _slopes(near, error, scores, values, problem.is_synthetic)
    values -= scores @ slopes
    if problem.is_synthetic:
        # Several observations are several runs, so the forecast is then of a new one.
        y = fit.problem.likelihood.observations
        values += (_components(emulator, training, y) if len(y) == 1 else scores) @ slopes
        slopes, sd = 0 * slopes, np.zeros_like(values)  # so that no noise is averaged out
        errors = [error._replace(weights=0 * error.weights)]
    residual, spread = near.about_a_plane(values)
    # The outputs of one emulator share a kernel, so many rough ones would spoil the smooth ones.
    for kind in filter(np.any, [is_smooth := residual <= _SMOOTH * spread, ~is_smooth]):
        target, others = near.as_training(values[:, kind], residual[kind])
        others = others._replace(outputs_sd=None if sd is None else sd[:, kind])
        whole, unlearnt = regress(target, fit.regressor, others, len(rows))
        subspace, reduced = Subspace.of(whole, None)
        error = fetched(_error(target.likelihood, subspace.runs(others), reduced, unlearnt))
        whole = fetched(whole)
        total = whole.scores[near.rows].var(axis=0).sum()
        if fit.regressor.is_local and error.covariance.trace() < total:  # or nothing was learnt
            kept = np.divide(error.errors, error.residuals + (error.residuals == 0))
            error = error._replace(errors=kept * _unseen(target, fit.regressor, others, whole))
        errors.append(error)
        mask = np.isin(np.arange(len(enough)), columns[kind])
        scales = jax.tree.map(lambda x: x[kind], transform)  # noqa: B023
        parts.append(Part(mask, whole, slopes[:, kind], scales))
    return Forecaster(fit, parts, _joint_error(fetched(errors), optimism))


_error = step(estimate_error)


def _unseen(problem: Problem, method: Regressor, runs: Training, whole: Emulator) -> np.ndarray:
    """Each run's residual from a fit that never saw it, in the components of the `whole` fit.

    A LOO residual keeps the kernel that the run helped to choose, which a few runs beyond a
    threshold can rule.
    """
    folds, predicted = np.arange(len(runs.works)) % _FOLDS, np.zeros_like(runs.outputs)
    for fold in range(_FOLDS):
        others = runs._replace(works=runs.works & (folds != fold))
        emulator, rows = fetched(regress(problem, method, others, len(folds))[0]), folds == fold
        predicted[rows] = emulator.outputs(
            over_rows(Emulator.components, emulator, runs.latent[rows])[0]
        )
    return (whole.scores - _components(whole, runs, predicted)) * runs.works[:, None]


class _Near(NamedTuple):
    """The training runs, and the `rows` of those that are near the posterior."""

    prior: Prior
    training: Training
    rows: np.ndarray

    def inputs(self, rows: np.ndarray | slice) -> np.ndarray:
        """What a plain linear fit can take of the parameters: none, if the runs are scarce."""
        latent, is_scarce = self.training.latent[rows], self.training.is_scarce
        return latent[:, :0] if is_scarce else over_rows(Prior.features, self.prior, latent)

    def detrended(self, values: np.ndarray) -> tuple[np.ndarray, int]:
        """The near rows less their linear fit in the parameters, and the degrees of freedom."""
        values, ones = values[self.rows], np.ones(len(self.rows))
        axes = np.linalg.qr(np.column_stack([ones, self.inputs(self.rows)])).Q
        return values - axes @ (axes.T @ values), max(len(values) - axes.shape[1], 1)

    def about_a_plane(self, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each output's sd, about a linear fit and about its mean; never zero."""
        (left, freedom), near = self.detrended(outputs), outputs[self.rows]
        size = np.where(near[0], abs(near[0]), abs(outputs).max(axis=0))
        spread = np.maximum(near.std(axis=0), _LEAST_SHARE**2 * np.where(size, size, 1))
        residual = np.linalg.norm(left, axis=0) / freedom**0.5
        return np.maximum(residual, _LEAST_SHARE * spread), spread

    def as_training(self, outputs: np.ndarray, residual: np.ndarray) -> tuple[Problem, Training]:
        """The same runs, in the same ranks, with other outputs."""
        unit, training = _RESOLUTION * residual, self.training
        best = training.best._replace(outputs=outputs[0], noise=DiagonalNoise(unit, unit > 0))
        best = best._replace(nuisance=type(best.nuisance)(np.zeros(0), np.zeros((0, 0))))
        problem = Problem(None, self.prior, outputs[0], noise_sd=unit)
        return problem, training._replace(outputs=outputs, best=best)


def _whole_outputs(
    near: _Near, outputs: np.ndarray, sound: np.ndarray
) -> tuple[np.ndarray, Transform | None]:
    """The outputs with their gaps filled, and the scales that suit them."""
    values = from_neighbours(near.training.latent, np.where(sound, outputs, 0), ~sound)
    residual = near.about_a_plane(values)[0]
    values = filled(lambda x: near.as_training(x, residual), values, ~sound)
    # A positive forecast has no noise below which its detail is lost.
    residual = np.where((least := values.min(axis=0)) > 0, np.minimum(residual, least), residual)
    return values, output_scales(*near.as_training(values, residual), near.inputs(slice(None)))


def _components(emulator: Emulator, training: Training, outputs: np.ndarray) -> np.ndarray:
    noise, transform = training.best.noise, emulator.transform
    values = outputs if transform is None else transform.forward(outputs)
    values = np.where(noise.observed, values - emulator.offset, 0)
    return noise.whiten(values) @ noise.whiten(emulator.loadings).T


def _slopes(
    near: _Near, error: ErrorModel, scores: np.ndarray, values: np.ndarray, is_exact: bool
) -> tuple[np.ndarray, float]:
    """Ridge regression on the components whose error matters; and how far it understates its own.

    Both the ridge and that factor on a variance are those of generalised cross-validation.
    """
    uncertain = error.covariance.diagonal() + is_exact * error.intrinsic > NOTICEABLE
    ridges = _RIDGES_IF_EXACT if is_exact else _RIDGES
    (inputs, freedom), targets = near.detrended(scores * uncertain), near.detrended(values)[0]
    left, sizes, right = np.linalg.svd(inputs, full_matrices=False)
    products, totals = left.T @ targets, np.sum(targets**2, axis=0) + np.finfo(float).tiny
    kept = sizes**2 / (sizes**2 + freedom * ridges[:, None])
    optimism = np.maximum(1 - kept.sum(axis=1) / freedom, _LEAST_SHARE) ** -2
    unexplained = np.maximum(1 - kept * (2 - kept) @ products**2 / totals, _LEAST_SHARE**2)
    best = np.argmin(np.log(optimism) + np.log(unexplained).mean(axis=1))
    return right.T * sizes / (sizes**2 + freedom * ridges[best]) @ products, optimism[best]


def _joint_error(errors: list[ErrorModel], optimism: float) -> np.ndarray:
    """The covariance of all the errors. The first are the posterior's own.

    The others are not shrunk, since that would spread one output's error over its neighbours. Nor
    are they inflated, since the posterior does not gather where they happen to be small. Nor are
    they trimmed: beside a kink, a few large errors are the rule.
    """
    first = errors[0]
    roots = [np.sqrt(first.weights)[:, None] * first.errors * first.unshrunk]
    roots += [x.errors * (first.nearest / first.nearest.sum() ** 0.5)[:, None] for x in errors[1:]]
    error, count = np.hstack(roots).T @ np.hstack(roots), len(first.covariance)
    variances = [x.covariance.diagonal() / x.inflation for x in errors]
    np.fill_diagonal(error, np.maximum(error.diagonal(), np.concatenate(variances)))
    error[:count, :count] = first.covariance
    error[count:, count:] *= optimism
    return error
