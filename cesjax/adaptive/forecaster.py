"""Forecasts: the outputs without data, emulated apart so that they cannot harm the posterior.

Each is a linear function of the observed components, which the data pin down even where their
emulator is poor, plus a remainder that has an emulator of its own. If the data are a run of a
random simulator, the forecast is of that same run: its components are known, and the remainder's
intrinsic noise counts as error.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtri

from cesjax._base.compiling import fetched, over_rows
from cesjax._base.tracing import Array
from cesjax.adaptive.design import BATCHES_TO_BLAME
from cesjax.adaptive.emulation import Emulation, Subspace, output_scales, regress
from cesjax.adaptive.error import NOTICEABLE, ErrorModel, estimate_error
from cesjax.adaptive.gaps import filled, from_neighbours
from cesjax.adaptive.log import Memory
from cesjax.adaptive.round import Round
from cesjax.adaptive.training import Training, base_batch_size, step
from cesjax.adaptive.verdict import Check, Fault, Verdict
from cesjax.emulators import Emulator, Regressor
from cesjax.emulators.components import Transform
from cesjax.likelihoods.noise import DiagonalNoise
from cesjax.likelihoods.problem import Problem
from cesjax.likelihoods.simulators import absurd
from cesjax.priors.prior import Prior
from cesjax.stages.densities import ConstantErrorPosterior
from cesjax.stages.geometry import covariance_root
from cesjax.stages.runs import Runs

_RESOLUTION = 0.1  # of what a linear fit leaves of an output: it stands for the noise
_SMOOTH = 0.3  # of an output's spread: a linear fit leaves less of a smooth one
_LEAST_SHARE = 1e-4  # of a size: what is smaller is taken for rounding
_MOSTLY = 0.9  # of the runs: an output that so many have is emulated, however few they are
_FOLDS = 4
_RIDGES = 10.0 ** np.arange(8)  # in noise variances, to choose among
_RIDGES_IF_EXACT = 10.0 ** np.arange(-4, 4)  # for data that are a run's own outputs

_LIMIT, _AIM = 0.25, 0.2  # the emulator's error over a forecast's sd: to pass, and to stop
_PROGRESS = 0.8  # twice the runs must cut the errors to this share, or more will not mend them
_DRAWS = 512
_LEAST_AXIS = 1e-4  # of the forecasts' variance: a principal axis with less is not tested
_AXIS_WEIGHT = 0.6  # so that an axis may be a tenth too wide
_RUNS_IF_CONSTANT = 15  # over the runs that agree: 60 pass, and leave a chance of 5% that it varies


class Part(NamedTuple):
    """An emulator of some outputs: transform⁻¹(observed components @ slopes + its prediction)."""

    columns: Bool[Array, " d"]  # which, among all the problem's
    emulator: Emulator
    slopes: Float[Array, "k own"]
    transform: Transform | None


class Forecaster(NamedTuple):
    """Emulators of all the outputs, with the joint covariance of their errors."""

    fit: Emulation
    parts: list[Part]  # the posterior's own emulator, and any for the other outputs
    error: Float[Array, "all all"]  # the covariance of the errors of all their components, in turn

    def _given_data(self, latent: Array) -> tuple[Array, Array]:
        """The components' mean at each latent vector, and a root of their covariance, given y."""
        first, density = self.parts[0].emulator, self.fit.density
        parameters, cross = latent[:, : first.prior.size], self.error[: len(first.loadings)]
        means = [over_rows(Emulator.components, x.emulator, parameters)[0] for x in self.parts]
        if self.fit.synthetic is not None:  # which holds the error of the observed outputs
            return np.hstack(means), covariance_root(self.error)
        latent = self.fit.subspace.projected(latent)
        scores = over_rows(ConstantErrorPosterior.score, density, latent)
        central = latent[np.argmin(np.vecdot(latent, latent) - 2 * latent @ latent.mean(axis=0))]
        left = self.error - cross.T @ density.curvature(central) @ cross
        return np.hstack(means) + scores @ cross, covariance_root(left)

    def _split(self, components: Array) -> list[np.ndarray]:
        ends = np.cumsum([len(part.emulator.loadings) for part in self.parts])
        return np.split(components, ends[:-1], axis=1)

    def draw(self, random: np.random.Generator | None, latent: Array, wanted: Array) -> np.ndarray:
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

    def emulator_share(self, latent: Array) -> np.ndarray:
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
    problem: Problem, runs: Runs, outputs_sd: Array | None, fit: Emulation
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

    training = fit.training._replace(rows=np.arange(len(rows)), latent=runs.latent[rows])
    training = training._replace(outputs_sd=None, cost=error.cost, is_ranked=np.array(True))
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


def _unseen(problem: Problem, method: Regressor, runs: Training, whole: Emulator) -> Array:
    """Each run's residual under 4-fold cross-validation, in the components of the `whole` fit.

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

    def inputs(self, rows: np.ndarray | slice) -> Array:
        """The regressors of a linear fit in the parameters; none if the runs are scarce."""
        latent, is_scarce = self.training.latent[rows], self.training.is_scarce
        return latent[:, :0] if is_scarce else over_rows(Prior.features, self.prior, latent)

    def detrended(self, values: Array) -> tuple[np.ndarray, int]:
        """The near rows less their linear fit in the parameters, and the degrees of freedom."""
        values, ones = values[self.rows], np.ones(len(self.rows))
        axes = np.linalg.qr(np.column_stack([ones, self.inputs(self.rows)])).Q
        return values - axes @ (axes.T @ values), max(len(values) - axes.shape[1], 1)

    def about_a_plane(self, outputs: Array) -> tuple[np.ndarray, np.ndarray]:
        """Each output's sd about a linear fit, and about its mean. Neither is zero."""
        (left, freedom), near = self.detrended(outputs), outputs[self.rows]
        size = np.where(near[0], np.abs(near[0]), np.abs(outputs).max(axis=0))
        spread = np.maximum(near.std(axis=0), _LEAST_SHARE**2 * np.where(size, size, 1))
        residual = np.linalg.norm(left, axis=0) / freedom**0.5
        return np.maximum(residual, _LEAST_SHARE * spread), spread

    def as_training(self, outputs: Array, residual: np.ndarray) -> tuple[Problem, Training]:
        """A problem and training set for other outputs of the same runs."""
        unit, training = _RESOLUTION * residual, self.training
        best = training.best._replace(outputs=outputs[0], noise=DiagonalNoise(unit, unit > 0))
        best = best._replace(nuisance=type(best.nuisance)(np.zeros(0), np.zeros((0, 0))))
        problem = Problem(None, self.prior, outputs[0], noise_sd=unit)
        return problem, training._replace(outputs=outputs, best=best)


def _whole_outputs(near: _Near, outputs: Array, sound: Array) -> tuple[Array, Transform | None]:
    """The outputs with their gaps filled, and the scales that suit them."""
    values = from_neighbours(near.training.latent, np.where(sound, outputs, 0), ~sound)
    residual = near.about_a_plane(values)[0]
    values = filled(lambda x: near.as_training(x, residual), values, ~sound)
    # A positive forecast has no noise below which its detail is lost.
    residual = np.where((least := values.min(axis=0)) > 0, np.minimum(residual, least), residual)
    return values, output_scales(*near.as_training(values, residual), near.inputs(slice(None)))


def _components(emulator: Emulator, training: Training, outputs: Array) -> Array:
    noise, transform = training.best.noise, emulator.transform
    values = outputs if transform is None else transform.forward(outputs)
    values = np.where(noise.observed, values - emulator.offset, 0)
    return noise.whiten(values) @ noise.whiten(emulator.loadings).T


def _slopes(
    near: _Near, error: ErrorModel, scores: Array, values: Array, is_exact: bool
) -> tuple[np.ndarray, float]:
    """Regress forecasts on the uncertain observed components, by ridge regression.

    Returns the slopes, and the factor by which the fit understates its variance. Generalised cross-
    validation gives both the ridge and that factor.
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


def relative_errors(forecaster: Forecaster, runs: Runs, latent: Array) -> np.ndarray:
    """For each forecast, the emulator's error over its sd; zero for the other outputs.

    It is the greater of those in the user's units, which the tails rule, and in normal scores.
    An error along a principal axis of the forecasts counts for the one that has most of that axis.
    """
    errors, fit = np.zeros(runs.outputs.shape[1]), forecaster.fit
    emulated = np.any([errors, *(part.columns for part in forecaster.parts[1:])], axis=0)
    near = runs.outputs[fit.training.rows[fit.error.nearest]]
    low, high = np.fmin.reduce(near), np.fmax.reduce(near)
    errors[emulated] = min(_RUNS_IF_CONSTANT / len(near), 1)
    if not (varies := emulated & (low < high)).any():
        return errors
    latent = latent[np.arange(_DRAWS) * len(latent) // _DRAWS]
    both = np.array([forecaster.draw(x, latent, varies) for x in (None, np.random.default_rng(0))])
    sd = both[1].std(axis=0) + np.finfo(float).tiny
    signal, error = (both[0] - both[0].mean(axis=0)) / sd, (both[1] - both[0]) / sd
    ranks = both.reshape(2 * _DRAWS, -1).argsort(axis=0).argsort(axis=0).reshape(both.shape)
    by_rank = np.std(np.subtract(*ndtri((ranks + 0.5) / (2 * _DRAWS))), axis=0)
    # The runs at a threshold have no ranks, and those past it are too few to extrapolate from.
    near, low, high = (x[..., varies] for x in (near, low, high))
    has_floor, has_ceiling = (np.sum(near == x, axis=0) > 1 for x in (low, high))
    beyond = (
        np.clip(both[0] - high, 0, None) * has_floor + np.clip(low - both[0], 0, None) * has_ceiling
    )
    each = np.maximum(
        error.std(axis=0), np.where(has_floor | has_ceiling, beyond.std(axis=0) / sd, by_rank)
    )
    _, sizes, axes = np.linalg.svd(signal, full_matrices=False)
    axes = axes[sizes**2 >= _LEAST_AXIS * signal.size]
    along = np.linalg.norm(error @ axes.T, axis=0)
    along *= _AXIS_WEIGHT / np.hypot(along, sizes[: len(axes)])
    np.maximum.at(each, abs(axes).argmax(axis=1), along)
    errors[varies] = np.minimum(each, 1)
    return errors


def forecast_check(problem: Problem, posterior: Check, errors: np.ndarray) -> Check:
    """Forecasts have the posterior's faults, and perhaps one of their own."""
    if not len(poor := np.argsort(-errors)[: np.sum(errors > _LIMIT)]):
        return posterior
    source = (
        "The runs' own noise, or the emulator's error," if problem.is_synthetic else "Its error"
    )
    message = (
        f"The emulator is unsure of {problem.listed(poor)}. {source} is up to "
        f"{errors[poor[0]]:.0%} of their sd. More runs near the posterior may narrow them."
    )
    fault = Fault("forecast", float(errors[poor[0]]), _LIMIT, message)
    return Check((*posterior.faults, fault), posterior.grade != "unreliable")


def runs_may_help(problem: Problem, runs: Runs, last: Round, memory: Memory) -> Memory | None:
    """If the forecasts need more runs after the posterior passed, the new `Memory`; or None."""
    if problem.measured.all() or problem.is_synthetic or not Verdict.of(last.measures).passed:
        return None
    latent = last.fit.subspace.lifted(np.random.default_rng(0), last.found.particles)
    errors = relative_errors(fit_forecaster(problem, runs, None, last.fit), runs, latent)
    if not (total := float(errors[errors > _AIM].sum())):
        return None
    earlier, runs_then = memory.forecast_errors
    if len(runs) < 2 * runs_then:
        return memory
    is_late = len(runs) >= BATCHES_TO_BLAME * base_batch_size(problem.prior.size)
    is_stuck = is_late and runs_then and total > _PROGRESS * earlier
    return None if is_stuck else memory._replace(forecast_errors=(total, len(runs)))
