"""Emulate: regress the principal components of the whitened outputs on the parameters."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from cesjax._base.compiling import fetched, quick_jit
from cesjax._base.tracing import Array
from cesjax.adaptive.error import REPLICATE_DISTANCE, ErrorModel, estimate_error
from cesjax.adaptive.log import PaddedLog
from cesjax.adaptive.training import Training, select_runs, step, training_size
from cesjax.emulators import Emulator, Regression, Regressor, TrainingSet
from cesjax.emulators.components import Transform, chosen_transform, decorrelate_outputs
from cesjax.emulators.spectral_ridge import MOST_IN_KERNEL, InSubspace, are_scarce
from cesjax.emulators.synthetic import SyntheticFit
from cesjax.likelihoods.gaussian import GaussianLikelihood
from cesjax.likelihoods.problem import Problem
from cesjax.priors.distributions import Normal
from cesjax.priors.prior import Prior
from cesjax.priors.region import Region
from cesjax.stages.densities import ConstantErrorPosterior, with_constant_error
from cesjax.stages.geometry import TINY, nearest

_ROWS_AT_ONCE = 128

_MOST_COMPONENTS = 128  # what the others hold counts as error
_NOISY_PENALTY = 0.05  # of the usual one: it only rules out where the emulator knows nothing
_MOST_TRANSFORMED = 5000  # outputs; with more, undoing a transformation would rule the sampling


class Subspace(NamedTuple):
    """The map to the coordinates that an emulator depends on. Without a `basis`, the identity.

    The latent prior is N(0, I), so the emulated posterior equals the prior in every direction
    outside the basis. Sampling and checking then need only these coordinates, whose prior is N(0,
    I) too.
    """

    basis: Float[Array, "p m"] | None = None

    @classmethod
    def of(cls, emulator: Emulator, region: Region | None) -> tuple["Subspace", Emulator]:
        """The subspace that an emulator depends on, and that emulator in its coordinates.

        The first coordinates are those that any constraint uses.
        """
        if not isinstance(emulator.regression, InSubspace):
            return cls(), emulator
        basis, regression = emulator.regression.basis, emulator.regression.inner
        if region is not None:
            seen = np.equal.outer(np.arange(len(basis)), region.places)
            wider = np.linalg.qr(np.hstack([seen, basis])).Q
            wider[:, : seen.shape[1]] = seen  # QR may have changed their signs
            basis, regression = wider, InSubspace(wider.T @ basis, regression)
        prior = Prior(Normal(np.zeros(basis.shape[1]), 1.0))
        return cls(basis), dataclasses.replace(emulator, prior=prior, regression=regression)

    def problem(self, problem: Problem) -> Problem:
        if self.basis is None:
            return problem
        prior = Prior(Normal(np.zeros(self.basis.shape[1]), 1.0))
        return problem.but(prior=prior, region=problem.region and problem.region.but(leading=True))

    def runs(self, runs: Any) -> Any:
        """Project the latent vectors of a `PaddedLog` or a `Training`."""
        return runs if self.basis is None else runs._replace(latent=self.projected(runs.latent))

    def projected(self, latent: Array) -> Array:
        """Project latent vectors onto the basis. Nuisance parameters stay at the end."""
        if self.basis is None:
            return latent
        own, nuisance = np.split(np.asarray(latent), [len(self.basis)], axis=1)
        return np.hstack([own @ self.basis, nuisance])

    def whole_emulator(self, emulator: Emulator, prior: Prior) -> Emulator:
        if self.basis is None:
            return emulator
        regression = InSubspace(self.basis, emulator.regression)
        return dataclasses.replace(emulator, prior=prior, regression=regression)

    def lifted(
        self, random: np.random.Generator, points: Array, runs: Array | None = None
    ) -> Array:
        """Latent vectors with these coordinates, and with prior draws in the other directions.

        A replicate of one of the `runs` is the same as that in all directions.
        """
        if self.basis is None:
            return points
        (size, count), width = self.basis.shape, points.shape[1]
        latent = random.standard_normal((len(points), size + width - count))
        if runs is not None:
            closest = nearest(points, made := runs @ self.basis, np.array(True))
            is_same = np.linalg.norm(points - made[closest], axis=1) < REPLICATE_DISTANCE
            latent[is_same] = runs[closest[is_same]]
        for start in range(0, len(latent), _ROWS_AT_ONCE):  # so that no copy is as large
            own, rows = latent[start : start + _ROWS_AT_ONCE, :size], points[start:, :count]
            own += (rows[: len(own)] - own @ self.basis) @ self.basis.T
        latent[:, size:] = points[:, count:]
        return latent


class Emulation(NamedTuple):
    """A fitted emulator with its training runs, error model and posterior density.

    All are in the coordinates of the `subspace`.
    """

    regressor: Regressor
    subspace: Subspace
    problem: Problem
    log: PaddedLog
    cost: Float[Array, " capacity"]  # of every run in the log
    training: Training
    error: ErrorModel
    density: ConstantErrorPosterior
    synthetic: SyntheticFit | None = None  # of a run, if the likelihood is Synthetic

    @property
    def emulator(self) -> Emulator:
        return self.density.emulator


def emulate(problem: Problem, regressor: Regressor, log: PaddedLog) -> Emulation:
    """Fit the emulator, estimate its error, and form the posterior that allows for that.

    It depends on the runs alone, so a stored result can fit its emulator again.
    """
    size = problem.prior.size
    is_scarce = size > MOST_IN_KERNEL and are_scarce(int(log.told.sum()), size)
    training, cost = select_runs(problem, log, training_size(regressor, len(log.told)), is_scarce)
    emulator, unlearnt = regress(problem, regressor, training)
    subspace, emulator = Subspace.of(emulator, problem.region)
    problem, log, training = subspace.problem(problem), *map(subspace.runs, (log, training))
    error, density = _with_error(problem, training, emulator, unlearnt)
    return Emulation(regressor, subspace, problem, log, cost, training, error, density)


def regress(
    problem: Problem, regressor: Regressor, training: Training, most: int = _MOST_COMPONENTS
) -> tuple[Emulator, Float[Array, " n"]]:
    """Fit an emulator. Also returns each run's squared error outside its components."""
    data, blank, unlearnt = _components(problem, training, regressor.is_traceable, most)
    if regressor.is_traceable:
        fit = _fit_kernel if regressor.is_local else _train
        # A mean that is biased in remote runs would pass for noise with heavy tails.
        method = regressor if problem.is_synthetic else regressor.for_rounds()
        return dataclasses.replace(blank, regression=fit(method, data)), unlearnt
    data, batch = fetched((data, training.batch))
    method = regressor.for_runs(problem.prior, batch[data.rows])
    regression = method.fit(jax.random.key(0), data._replace(inputs=data.inputs[data.rows]))
    return dataclasses.replace(blank, regression=regression), unlearnt


def _fit(regressor: Regressor, data: TrainingSet) -> Regression:
    return regressor.fit(jax.random.fold_in(jax.random.key(0), data.rows.sum()), data)


# A kernel method spends its time in LAPACK, and a network in its own loops.
_fit_kernel, _train = step(_fit), quick_jit()(_fit)


def output_scales(problem: Problem, training: Training, inputs: Array) -> Transform | None:
    """The likelihood's scales, and logarithmic ones where the outputs are then more linear."""
    likelihood, best = problem.likelihood, training.best
    domain, typical = likelihood.domain, likelihood.typical_outputs(best.outputs)
    if likelihood.size > _MOST_TRANSFORMED:
        return Transform(domain, typical) if domain.any() else None
    runs = inputs[:, :0] if training.is_scarce else inputs, training.outputs, training.weights**2
    # Only plain Gaussian noise has a quicker density that a transformation would cost.
    freely = not isinstance(likelihood, GaussianLikelihood)
    return chosen_transform(domain, typical, likelihood.observations, best.noise, *runs, freely)


@step
def _components(
    problem: Problem, training: Training, on_features: bool, most: int
) -> tuple[TrainingSet, Emulator, Float[Array, " n"]]:
    """Decompose the outputs: the regression's data, an unfitted emulator, and what is left out."""
    prior, works, weights = problem.prior, training.works, training.weights
    inputs = jax.vmap(prior.features)(training.latent) if on_features else training.latent
    transform = output_scales(problem, training, inputs)
    values = training.outputs if transform is None else transform.forward(training.outputs)
    offset, loadings, scores, columns = decorrelate_outputs(
        "svd", training.best.noise, values, weights
    )
    unlearnt = jnp.sum(scores[:, most:] ** 2, axis=1)
    if scores.shape[1] > 10:  # with more components than runs, each run has one to itself
        sizes = weights**2 @ scores**2
        apart = scores**2 @ jnp.where(sizes > 0, sizes**-2, 0) * weights**4
        unlearnt += works * (jnp.sum(sizes > 0) >= works.sum() - 1) / (apart + TINY)
    loadings = loadings[:most]
    scores = scores[:, :most]
    no_error = np.zeros((len(columns[:most]),) * 2)
    data = TrainingSet(inputs, scores, works, columns[:most], works, training.remoteness)
    blank = Emulator(prior, None, offset, loadings, works, scores, no_error, transform)  # type: ignore[arg-type]
    return data, blank, unlearnt


@step
def _with_error(
    problem: Problem, training: Training, emulator: Emulator, unlearnt: Array
) -> tuple[ErrorModel, ConstantErrorPosterior]:
    """Estimate the emulator's error, and form the posterior with it and a variance penalty.

    The penalty keeps particles from false optima, and is relative to the noise and the usual error.
    But noisy runs leave a variance in the tails that a few more cannot lower, and a posterior that
    shunned its tails would be too narrow.
    """
    error = estimate_error(problem.likelihood, training, emulator, unlearnt)
    emulator = dataclasses.replace(emulator, error=error.covariance)
    density = with_constant_error(emulator, problem.likelihood, error.covariance)
    penalty = jnp.where(error.noisy, _NOISY_PENALTY, 1) / (1 + jnp.trace(error.covariance))
    return error, dataclasses.replace(density, variance_penalty=penalty, region=problem.region)
