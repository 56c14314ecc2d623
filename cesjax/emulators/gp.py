"""Gaussian-process regression, fitted by empirical Bayes."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
import tinygp
from jaxtyping import Float

from cesjax._base.arguments import check_choice
from cesjax._base.precision import by_precision
from cesjax._base.solvers import descend, minimise
from cesjax._base.tracing import Array, PyTree
from cesjax.emulators.kernels import (
    LENGTH_PRIORS,
    as_kernel,
    hyperparameters,
    normalised,
    rescaled,
    static_if_named,
)
from cesjax.emulators.kriging import FittedGaussianProcess, Kriging, negative_log_evidence
from cesjax.emulators.regression import (
    MEANS,
    Regressor,
    TrainingSet,
    check_optimizer,
    fitting,
    mean_basis,
    sweep_levels,
)

_EVALUATIONS = 80  # of the evidence, in one search
_OPTIMIZER_STEPS = 300  # of the user's, which may be of first order
_MOST_RUNS = 1024  # an eigendecomposition of more takes seconds
_SEARCH_RUNS = 256  # more runs than this hardly move the length scales, at a cubic cost
_FEW_PARAMETERS = 7
_MOST_ROTATED = 12  # rotating costs p² hyperparameters
_ONSETS = (0.0, 30.0)  # of the taper: at once, or never
_STEEP_TAPER = -1.0, 0.7  # from a gentle one, a fit can end by calling remote runs' errors noise
_TAPER_SD = (3.0, 0.5)  # of the priors on its onset and its log power
_TOLERANCE = 0.1  # in log evidence, for each component
_SHORTER_START = 0.7  # in log length: from long scales a fit tends to call the detail noise
_KERNEL_SD = 2.0  # of the prior on the logarithm of each hyperparameter of a user's kernel
_LEAST_LOG_WEIGHT = -40, -8  # in float64 and in float32
_HARMLESS_ERROR = 1e-3  # a squared error, in noise variances, below which no fit is better
_TAPER_GAIN = 0.5  # in log squared error near the data: what discounting remote runs must earn


class _Hyperparameters(NamedTuple):
    log_lengths: Float[Array, " p"]
    shear: Float[Array, "p p"]  # used off the diagonal; empty unless the axes may rotate
    taper: Float[Array, "2"]  # where, and how fast, weights fall with remoteness
    kernel: PyTree  # the logarithms of factors on the hyperparameters of a user's kernel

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
        least = by_precision(excess, *_LEAST_LOG_WEIGHT)
        return training.rows * jnp.exp(jnp.maximum(-jnp.exp(log_power) * excess, least))


class GaussianProcess(Regressor):
    """Independent Gaussian processes, each with its own amplitude and white noise.

        k_c(x, x′) = σ_c² ρ(‖(x − x′)/ℓ‖) + λ_c² δ(x, x′)

    The hyperparameters maximise the marginal likelihood (Rasmussen and Williams, 2006, chapter 5),
    times a weak prior. The inputs x are the parameters without units, standardised over the runs.

    Args:
        kernel: ρ: "squared_exponential", "matern52", or any tinygp kernel, sums and products too.
            It sees x/ℓ, with a fitted length scale ℓ for each parameter. The numbers in a tinygp
            kernel are fitted too, from the values given, and keep their signs. Matérn and rational
            quadratic kernels get the Euclidean distance, without which they are not valid.
        mean: "linear" or "zero". Principal components are centred, so with them use "linear".
        shared: one set of length scales for all components, or one for each, which costs as
            many times more as there are components.
        length_prior: "broad", or the paper's "gamma".
        rotate: also fit the directions along which the length scales apply. By default a shared
            kernel that is given by name does so for up to 12 parameters.
        optimizer: one of optax's, which then takes 300 steps over the logarithms of the
            hyperparameters. The default is L-BFGS, until it stops gaining.
    """

    kernel: str | tinygp.kernels.Kernel = eqx.field(
        default="squared_exponential", converter=static_if_named
    )
    mean: str = eqx.field(static=True, default="linear")
    shared: bool = eqx.field(static=True, default=True)
    length_prior: str = eqx.field(static=True, default="broad")
    rotate: bool | None = eqx.field(static=True, default=None)
    optimizer: optax.GradientTransformation | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        as_kernel(self.kernel)
        check_optimizer(self.optimizer)
        check_choice("mean", self.mean, MEANS)
        check_choice("length_prior", self.length_prior, LENGTH_PRIORS)

    @property
    def most_runs(self) -> int:
        return _MOST_RUNS

    def for_rounds(self) -> "GaussianProcess":
        return _Focused(**{x.name: getattr(self, x.name) for x in dataclasses.fields(self)})

    @fitting
    def fit(self, key: Array, training: TrainingSet) -> FittedGaussianProcess:
        training, centre, scale = training.standardised(isinstance(self, _Focused))
        if self.shared:
            block = self._fit_block(training)
            blocks = jax.tree.map(lambda x: x[None] if eqx.is_array(x) else x, block)
        else:
            # Each search is shorter from the length scales that suit all the components.
            start = self._best(training.thinned(_SEARCH_RUNS))[0].log_lengths

            def fit_one(column: tuple[Array, Array]) -> Kriging:
                return self._fit_block(
                    training._replace(targets=column[0], columns=column[1]), start
                )

            blocks = _mapped(fit_one, (training.targets.T[:, :, None], training.columns[:, None]))
        return FittedGaussianProcess(blocks, centre, scale)

    def search(self, training: TrainingSet) -> tuple[Array, Array]:
        """The kernel's metric and the runs' weights, for standardised inputs."""
        hyper, _ = self._best(training.thinned(_SEARCH_RUNS))
        return hyper.metric, hyper.weights(training)

    def _fit_block(self, training: TrainingSet, start: Array | None = None) -> Kriging:
        hyper, fitted = self._best(searched := training.thinned(_SEARCH_RUNS), start)
        return fitted if searched is training else self._kriging(hyper, training)

    def _correlation(self, hyper: _Hyperparameters, training: TrainingSet) -> tinygp.kernels.Kernel:
        if isinstance(self.kernel, str):
            return as_kernel(self.kernel)
        kernel = rescaled(as_kernel(self.kernel), hyper.kernel)
        return normalised(kernel, training.inputs @ hyper.metric, training.rows)

    def _kriging(self, hyper: _Hyperparameters, training: TrainingSet) -> Kriging:
        kernel = self._correlation(hyper, training)
        return Kriging(kernel, self.mean, training, hyper.metric, hyper.weights(training))

    def _best(
        self, training: TrainingSet, start: Array | None = None
    ) -> tuple[_Hyperparameters, Kriging]:
        """Fit with and without a taper on remote runs, and keep the better near the data."""
        if training.remoteness is None:
            return self._optimise(training, start, jnp.zeros(()))
        # The evidence favours discounting remote runs, since they are the hard ones. But they also
        # rule regions out, so they keep their weight unless that costs accuracy near the data.
        both = _mapped(lambda onset: self._optimise(training, start, onset), jnp.array(_ONSETS))
        fits = both[1]
        remoteness = jnp.where(training.rows, training.remoteness, jnp.inf)
        near = remoteness <= jnp.sort(remoteness)[training.rows.sum() // 4]
        errors, variances = eqx.filter_vmap(Kriging.leave_one_out)(fits)
        losses = jnp.log(_HARMLESS_ERROR + (errors**2 + variances).sum(axis=2)).mean(
            axis=1, where=near
        )
        # A simulator's noise is seldom the same everywhere, and the taper is our model of that.
        white = jnp.sum(fits.amplitude[1] * fits.ratio[1])
        noisy = white > _HARMLESS_ERROR + variances[1].sum(axis=1).mean(where=near) / 2
        chosen = ((losses[1] < losses[0] + _TAPER_GAIN) & ~noisy).astype(int)
        return jax.tree.map(lambda x: x[chosen] if eqx.is_array(x) else x, both)

    def _optimise(
        self, training: TrainingSet, start: Array | None, onset: Array | float, log_power: float = 0
    ) -> tuple[_Hyperparameters, Kriging]:
        """Maximise the marginal likelihood times the priors on the hyperparameters."""
        guess, length_penalty = LENGTH_PRIORS[self.length_prior](training)
        basis = mean_basis(self.mean, training.inputs)
        named = isinstance(self.kernel, str)
        by_default = named and self.shared and guess.size <= _MOST_ROTATED
        shear = jnp.zeros((guess.size * (by_default if self.rotate is None else self.rotate),) * 2)
        taper = jnp.array([onset, log_power])
        if start is None:  # a user's kernel starts at its own scale
            start = guess - _SHORTER_START if named else 0 * guess
        factors = optax.tree.zeros_like(hyperparameters(as_kernel(self.kernel)))
        first = _Hyperparameters(start, shear, taper, factors)
        columns = _resolved_columns(training).astype(float)
        # Components of one simulator are far from independent witnesses of its length scales.
        effective_count = jnp.sqrt(jnp.maximum(columns.sum(), 1))

        def objective(hyper: _Hyperparameters) -> Array:
            points = training.inputs @ hyper.metric
            gram = self._correlation(hyper, training)(points, points)
            weights = hyper.weights(training)
            fit = negative_log_evidence(gram, basis, training.targets, weights, columns)
            tapering = jnp.sum(((hyper.taper - taper) / jnp.array(_TAPER_SD)) ** 2) / 2
            shearing = guess.size * jnp.sum(hyper.shear**2) / 2
            straying = optax.tree.norm(hyper.kernel, squared=True) / (2 * _KERNEL_SD**2)
            penalty = length_penalty(hyper.log_lengths) + (tapering + shearing + straying)
            return fit / effective_count + penalty

        # A search that is cut short gives a poorer fit, whose leave-one-out errors then say so.
        tolerance = _TOLERANCE * effective_count
        if self.optimizer is None:
            best, _ = minimise(objective, first, tolerance, _EVALUATIONS)
        else:
            best, _ = descend(objective, first, self.optimizer, tolerance, _OPTIMIZER_STEPS)
        return best, self._kriging(best, training)


class _Focused(GaussianProcess):
    """The Gaussian process of the rounds, which always downweights runs far from the data."""

    def _fit_block(self, training: TrainingSet, start: Array | None = None) -> Kriging:
        most = _SEARCH_RUNS // (2 if training.inputs.shape[1] <= _FEW_PARAMETERS else 1)
        hyper, _ = self._optimise(training.thinned(most), start, *_STEEP_TAPER)
        return self._kriging(hyper, training)


def _resolved_columns(training: TrainingSet) -> Array:
    """A mask of the components that are used to fit the kernel's hyperparameters.

    Along an input that takes only m values, as in a sweep, m principal components are orthogonal
    over those values and so look like white noise, however smooth the simulator is. Only the
    largest m/2 then count.
    """
    levels = sweep_levels(training.inputs, training.rows)
    sizes = jnp.var(training.targets, axis=0, where=training.rows[:, None]) * training.columns
    is_large = jnp.argsort(jnp.argsort(-sizes)) < jnp.maximum(levels // 2, 1)
    return training.columns & (is_large | (levels == 0))


def _mapped(function: Any, arguments: PyTree) -> PyTree:
    """`lax.map`, for results that also hold things other than arrays, as a kernel may."""
    others = []

    def arrays_of(argument: PyTree) -> PyTree:
        arrays, rest = eqx.partition(function(argument), eqx.is_array)
        others.append(rest)
        return arrays

    return eqx.combine(jax.lax.map(arrays_of, arguments), others[0])
