"""Gaussian-process regression, fitted by empirical Bayes."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from cesjax.emulators.kriging import (
    KERNELS,
    MEANS,
    FittedGaussianProcess,
    Kriging,
    correlation,
    mean_basis,
)
from cesjax.emulators.length_priors import LENGTH_PRIORS
from cesjax.emulators.minimise import minimise
from cesjax.emulators.regression import Regressor, TrainingSet
from cesjax.emulators.spectral import negative_log_evidence
from cesjax.problem.arrays import require_float64
from cesjax.problem.validation import check_choice

_EVALUATIONS = 80
_SEARCH_RUNS = 512  # more runs than this hardly move the length scales, at a cubic cost
_MOST_ROTATED = 12  # rotating costs p² hyperparameters
_ONSETS = (0.0, 30.0)  # of the taper: at once, or never
_TAPER_SD = (3.0, 0.5)  # of the priors on its onset and its log power
_TOLERANCE = 0.1  # in log evidence, for each component


class _Hyperparameters(NamedTuple):
    log_lengths: Array
    shear: Array  # (p, p), used off the diagonal; empty unless the axes may rotate
    taper: Array  # where, and how fast, weights fall with remoteness

    @property
    def metric(self) -> Array:
        identity = jnp.eye(self.log_lengths.size)
        axes = identity + self.shear * (1 - identity) if self.shear.size else identity
        return axes * jnp.exp(-self.log_lengths)

    def weights(self, training: TrainingSet) -> Array:
        if training.remoteness is None:
            return training.rows.astype(float)
        onset, log_power = self.taper
        excess = jax.nn.softplus(training.remoteness - onset) - jax.nn.softplus(-onset)
        return training.rows * jnp.exp(-jnp.minimum(jnp.exp(log_power) * excess, 40))


class GaussianProcess(Regressor):
    """Independent Gaussian processes, each with its own amplitude and white noise.

        k_c(x, x′) = σ_c² ρ(‖(x − x′)/ℓ‖) + λ_c² δ(x, x′)

    Args:
        kernel: ρ, "squared_exponential" or "matern52". There is a length scale per parameter.
        mean: "linear" or "zero". Principal components are centred, so with them use "linear".
        shared: one set of length scales for all components, or one for each, which costs as
            many times more as there are components.
        length_prior: "broad", or the paper's "gamma".
        rotate: also fit the directions along which the length scales apply. By default a shared
            kernel does so for up to 12 parameters.
    """

    kernel: str = eqx.field(static=True, default="squared_exponential")
    mean: str = eqx.field(static=True, default="linear")
    shared: bool = eqx.field(static=True, default=True)
    length_prior: str = eqx.field(static=True, default="broad")
    rotate: bool | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        check_choice("kernel", self.kernel, KERNELS)
        check_choice("mean", self.mean, MEANS)
        check_choice("length_prior", self.length_prior, LENGTH_PRIORS)

    @property
    def most_runs(self) -> int:
        return 1024

    def fit(self, key: Array, training: TrainingSet) -> FittedGaussianProcess:
        training, centre, scale = training.standardised()
        if self.shared:
            blocks = jax.tree.map(lambda x: x[None], self._fit_block(training))
        else:
            # Each search is shorter from the length scales that suit all the components.
            start = self._best(training.thinned(_SEARCH_RUNS))[0].log_lengths

            def fit_one(column: tuple[Array, Array]) -> Kriging:
                return self._fit_block(
                    training._replace(targets=column[0], columns=column[1]), start
                )

            blocks = jax.lax.map(
                fit_one, (training.targets.T[:, :, None], training.columns[:, None])
            )
        return FittedGaussianProcess(blocks, centre, scale)

    def _search(self, training: TrainingSet, start: Array | None = None) -> tuple[Array, Array]:
        """The kernel's metric and the runs' weights, for standardised inputs."""
        hyper, _ = self._best(training.thinned(_SEARCH_RUNS), start)
        return hyper.metric, hyper.weights(training)

    def _fit_block(self, training: TrainingSet, start: Array | None = None) -> Kriging:
        if len(training.rows) <= _SEARCH_RUNS:
            return self._best(training, start)[1]
        return Kriging(self.kernel, self.mean, training, *self._search(training, start))

    def _best(
        self, training: TrainingSet, start: Array | None = None
    ) -> tuple[_Hyperparameters, Kriging]:
        require_float64("Fitting a Gaussian process")
        if training.remoteness is None:
            return self._optimise(training, start, jnp.zeros(()))
        # The evidence favours discounting remote runs, since they are the hard ones. But they also
        # rule regions out, so they keep their weight unless that costs accuracy near the data.
        both = jax.lax.map(lambda onset: self._optimise(training, start, onset), jnp.array(_ONSETS))
        fits = both[1]
        remoteness = jnp.where(training.rows, training.remoteness, jnp.inf)
        near = remoteness <= jnp.sort(remoteness)[training.rows.sum() // 4]
        errors, variances = jax.vmap(Kriging.leave_one_out)(fits)
        losses = jnp.log(1e-3 + (errors**2 + variances).sum(axis=2)).mean(axis=1, where=near)
        # A simulator's noise is seldom the same everywhere, and the taper is our model of that.
        white = jnp.sum(fits.amplitude[1] * fits.ratio[1])
        noisy = white > 1e-3 + variances[1].sum(axis=1).mean(where=near) / 2
        chosen = ((losses[1] < losses[0] + 0.5) & ~noisy).astype(int)
        return jax.tree.map(lambda x: x[chosen], both)

    def _optimise(
        self, training: TrainingSet, start: Array | None, onset: Array
    ) -> tuple[_Hyperparameters, Kriging]:
        guess, length_penalty = LENGTH_PRIORS[self.length_prior](training)
        basis = mean_basis(self.mean, training.inputs)
        by_default = self.shared and guess.size <= _MOST_ROTATED
        shear = jnp.zeros((guess.size * (by_default if self.rotate is None else self.rotate),) * 2)
        taper = jnp.array([onset, 0])
        # From long length scales the fit tends to settle for calling the detail noise.
        first = _Hyperparameters(guess - 0.7 if start is None else start, shear, taper)
        columns = training.columns.astype(float)
        # Components of one simulator are far from independent witnesses of its length scales.
        witnesses = jnp.sqrt(jnp.maximum(columns.sum(), 1))

        def objective(hyper: _Hyperparameters) -> Array:
            points = training.inputs @ hyper.metric
            gram = correlation(self.kernel, points, points)
            weights = hyper.weights(training)
            fit = negative_log_evidence(gram, basis, training.targets, weights, columns)
            tapering = jnp.sum(((hyper.taper - taper) / jnp.array(_TAPER_SD)) ** 2) / 2
            shearing = guess.size * jnp.sum(hyper.shear**2) / 2
            return fit / witnesses + length_penalty(hyper.log_lengths) + (tapering + shearing)

        best = minimise(objective, first, _TOLERANCE * witnesses, _EVALUATIONS)
        return best, Kriging(self.kernel, self.mean, training, best.metric, best.weights(training))
