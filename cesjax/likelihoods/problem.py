"""The inverse problem y = G(θ) + noise."""

import operator
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike, DTypeLike

from cesjax._base.arguments import check_instance, real_array
from cesjax._base.axes import Labels, places
from cesjax._base.display import listed
from cesjax._base.labels import covariance_in_order, in_order, labelled, labelled_rows
from cesjax._base.precision import full_products, short_floats
from cesjax._base.tracing import (
    Array,
    Jittable,
    PyTree,
    eagerly,
    is_traced,
    namespace,
    nan_unless,
    require,
)
from cesjax.likelihoods.covariances import Structured
from cesjax.likelihoods.gaussian import (
    MOST_OUTPUTS,
    GaussianLikelihood,
    Synthetic,
    SyntheticLikelihood,
)
from cesjax.likelihoods.general import bind
from cesjax.likelihoods.likelihood import Domain, Likelihood, ObservationModel
from cesjax.likelihoods.simulators import External, Simulator, as_simulator
from cesjax.priors.distributions import Distribution
from cesjax.priors.foreign import as_distribution
from cesjax.priors.prior import Prior
from cesjax.priors.region import Region

_MOST_SPACING = 1 / 3  # of the noise's sd; the rounding error then has a tenth of it


class Problem(Jittable):
    """A simulator, a prior on its parameters, and data with their noise.

    It is a pytree, and can be built under `jit`, `vmap` and `scan` from traced values. A traced
    value that is not allowed, such as a negative `noise_sd`, makes every result NaN.

    Args:
        simulator: maps one member's parameters, which have the structure of `prior`, to shape
            (d,). If it has an argument named `key` it gets a fresh random key for each run.
            See also `stateful`. May be None where runs are already made.
        prior: one distribution, or any pytree of them: dicts, tuples or an Equinox module. They
            may be SciPy's or NumPyro's. A plain number or array among them is a fixed parameter.
        y: shape (d,), or (observations, d) for independent observations of the same outputs.
            NaN or a mask marks an output that was not observed, which a result can forecast. If y
            is a dict, or labelled by pandas or xarray, outputs and noise are matched to it by name.
        noise_sd: a number, shape (d,), or a distribution if the level is unknown. This and the
            next two may leave out the outputs that were not observed.
        noise_cov: shape (d, d), a `BlockDiagonal` or a `LowRank`, in place of `noise_sd`.
        noise_groups: for a vector of unknown levels, the index of each output's level.
        likelihood: an observation model from `cesjax.likelihoods`, in place of those three. For a
            random simulator whose own randomness is the noise, it is `Synthetic()`.
        constraint: a JAX function of the parameters that says whether they are allowed, such as
            `lambda p: p["low"] < p["high"]`. The prior is cut to that region.
        simulator_dtype: "float32" runs a JAX simulator with x64 off, while the rest of a plain call
            stays in float64.
        members_at_once: the most runs of a batch under one `vmap` on each device; by default,
            1,024. Lower it if they do not fit in memory.

    Attributes:
        prior: converts between the parameters and latent vectors, whose prior is N(0, I).
        unknowns: the same for all that is inferred: the parameters, then those of the noise.
        labels: the names of the outputs, or None.

    Example:
        >>> import cesjax
        >>> prior = {"k": cesjax.LogNormal(0.0, 0.5)}
        >>> cesjax.Problem(lambda p: 2 * p["k"], prior, y=[1.8], noise_sd=cesjax.HalfCauchy(1))
        Problem(parameters=['k', 'noise_sd'], outputs=1)
    """

    simulator: Simulator | External | None
    prior: Prior
    y: Array
    labels: Labels = eqx.field(static=True)
    noise_arguments: dict[str, Any]
    likelihood: Likelihood
    featured: tuple[str, ...] = eqx.field(static=True, default=())  # the forecasts that are printed
    region: Region | None = None

    @full_products
    def __init__(
        self,
        simulator: Callable[..., Any] | None,
        prior: PyTree,
        y: Any,
        *,
        noise_sd: ArrayLike | Distribution | None = None,
        noise_cov: ArrayLike | Structured | None = None,
        noise_groups: ArrayLike | None = None,
        likelihood: ObservationModel | Synthetic | None = None,
        constraint: Callable[[PyTree], Any] | None = None,
        simulator_dtype: DTypeLike | None = None,
        members_at_once: int | None = None,
    ) -> None:
        self.labels, values = labelled_rows(y)
        self.simulator = as_simulator(simulator, self.labels, simulator_dtype, members_at_once)
        self.featured = ()
        self.prior = prior if isinstance(prior, Prior) else Prior(prior)
        self.region = None if constraint is None else Region.of(constraint, self.prior)
        self.y = real_array("y", values)
        if sum(x is not None for x in (noise_sd, noise_cov, likelihood)) != 1:
            raise ValueError("Give exactly one of noise_sd, noise_cov and likelihood.")
        if likelihood is not None and noise_groups is not None:
            raise ValueError("noise_groups goes with noise_sd. Use cesjax.likelihoods.Joint.")
        if likelihood is not None and not isinstance(likelihood, Synthetic):
            check_instance("likelihood, from cesjax.likelihoods,", likelihood, ObservationModel)
            likelihood = likelihood.in_order(self.labels)
        observations, measured = _observations(self.y)
        if noise_groups is not None:
            noise_groups = _for_each_output("noise_groups", noise_groups, self.labels, measured, -1)
        if noise_cov is not None:
            noise_cov = _covariance(noise_cov, self.labels, measured)
        if noise_sd is not None:
            noise_sd = as_distribution(noise_sd) or real_array(
                "noise_sd", _for_each_output("noise_sd", noise_sd, self.labels, measured, np.nan)
            )
        self.noise_arguments = {
            "noise_sd": noise_sd,
            "noise_cov": noise_cov,
            "noise_groups": noise_groups,
            "likelihood": likelihood,
        }
        self.likelihood = self._likelihood_of(observations, measured)
        if not (is_traced(self.likelihood) or self.is_synthetic):
            self._require_digits(y)
        for name in self.likelihood.nuisance.names if self.likelihood.nuisance else ():
            if name in self.prior.whole.names or name in self.prior.whole.template:
                raise ValueError(f"{name!r} names an unknown of the noise: rename that parameter.")

    def _require_digits(self, y: Any) -> None:
        """Refuse data that a short float has rounded by a noticeable part of their noise."""
        values = self.likelihood.observations[0]
        is_count = self.likelihood.domain == Domain.PROBABILITY  # and no value for an output
        for kind in short_floats(y):
            with np.errstate(over="ignore"):
                short = values.astype(kind)
            # A dict may have other entries, in float64. Random signs suit correlated noise.
            spacing = np.where((short == values) & ~is_count, np.spacing(short).astype(float), 0)
            errors = spacing * np.random.default_rng(0).choice([-1, 1], (4, values.size))
            with eagerly(), np.errstate(invalid="ignore"):
                changes = self.residuals(values + errors) - self.residuals(values)
            if (np.isfinite(changes) & (np.abs(changes) > _MOST_SPACING)).any():
                raise ValueError(
                    f"y is in {kind}, whose steps of up to {abs(spacing).max():.3g} are too coarse "
                    "for its noise. Give the original values as a list or a NumPy array, in "
                    "float64; jax.numpy makes float32 unless x64 is on. Or subtract an offset."
                )

    def _likelihood_of(self, observations: Array, observed: Array) -> Likelihood:
        arguments = dict(self.noise_arguments)
        if isinstance(model := arguments.pop("likelihood"), Synthetic):
            require(
                observed.sum() <= MOST_OUTPUTS,
                f"Synthetic can take up to {MOST_OUTPUTS} outputs. Summarise them.",
            )
            return SyntheticLikelihood(observations, observed)
        if model is not None:
            return bind(model, observations, observed)
        return GaussianLikelihood(observations, observed, **arguments, measured=self.measured)

    def likelihood_of(self, y: np.ndarray) -> Likelihood:
        """This problem's likelihood for another observation `y`, with NaN where missing."""
        return self._likelihood_of(np.nan_to_num(y)[None], ~np.isnan(y))

    @property
    def has_noise_level(self) -> Array:
        """For each output, whether the noise of a measurement can be drawn."""
        given, size = self.noise_arguments, self.likelihood.size
        if isinstance(model := given["likelihood"], ObservationModel):
            return model.has_level(size)
        if (cov := given["noise_cov"]) is not None:
            if isinstance(cov, Structured):
                return self.measured | (cov.size == size)
            if np.shape(cov) != (size, size):
                return self.measured
            return self.measured | (cov.diagonal() > 0) & ~np.isnan(cov).any(axis=0)
        if given["noise_groups"] is not None:
            return given["noise_groups"] >= 0
        sd = given["noise_sd"] if isinstance(given["noise_sd"], np.ndarray) else 1.0
        return np.ones(size, bool) & (sd > 0) & (sd < np.inf)

    @property
    def has_correlated_noise(self) -> bool:
        model, cov = self.noise_arguments["likelihood"], self.noise_arguments["noise_cov"]
        return model.is_correlated if isinstance(model, ObservationModel) else cov is not None

    @property
    def is_synthetic(self) -> bool:
        return isinstance(self.noise_arguments["likelihood"], Synthetic)

    def with_learnt_noise(self, covariance: np.ndarray) -> "Problem":
        """A copy in which Gaussian noise of this covariance stands in for `Synthetic`."""
        old = self.likelihood
        new = GaussianLikelihood(old.observations, old.observed, noise_cov=covariance)
        return self.but(likelihood=new)

    def require_stated_noise(self) -> None:
        if self.is_synthetic:
            raise ValueError(
                "A Synthetic likelihood is learnt by run, Campaign and from_runs. The stages need "
                "a stated noise, such as noise_cov=cesjax.estimate_noise(replicates)."
            )

    def featuring(self, forecasts: Iterable[str]) -> "Problem":
        return self.but(featured=tuple(forecasts))

    def within(self, key: Array, latent: Array) -> Array:
        """Replace each latent prior draw that breaks the constraint by one that keeps it."""
        return latent if self.region is None else self.region.redrawn(key, latent)

    def backtracked(self, latent: Array, allowed: Array) -> Array:
        """Move each latent vector that breaks the constraint towards an `allowed` one."""
        return latent if self.region is None else self.region.backtracked(latent, allowed)

    @property
    def measured(self) -> Array:
        """Which outputs have data. The others are forecasts."""
        return ~namespace(self.y).isnan(namespace(self.y).atleast_2d(self.y)[0])

    def without_forecasts(self) -> tuple["Problem", Array]:
        """This problem with only the outputs that its likelihood needs; and which those are."""
        arguments, kept = dict(self.noise_arguments), self.measured
        if isinstance(model := arguments["likelihood"], ObservationModel):
            kept = model.needed(kept)
        if (groups := arguments["noise_groups"]) is not None:  # each level keeps an output
            levels, first = np.unique(groups := groups.clip(0), return_index=True)
            kept[first[~np.isin(levels, groups[kept])]] = True
        if kept.all():
            return self, kept
        for name, x in arguments.items():
            if isinstance(x, ObservationModel) or isinstance(x, Structured) and x.size == kept.size:
                arguments[name] = x.of_outputs(kept)
            elif isinstance(x, np.ndarray) and x.shape[:1] == kept.shape:
                arguments[name] = x[np.ix_(*[kept] * x.ndim)]
        y = np.atleast_1d(self.y)[..., kept]
        return Problem(None, self.prior, y, **arguments).but(region=self.region), kept

    @property
    def names(self) -> list[str]:
        """The outputs' names, for people: their labels, or else their indices."""
        return list(self.labels or map(str, range(self.likelihood.size)))

    def listed(self, outputs: Iterable[int]) -> str:
        names = self.names
        return listed("output", [names[output] for output in outputs])

    @property
    def is_external(self) -> bool:
        return isinstance(self.simulator, External)

    @property
    def unknowns(self) -> Prior:
        prior, nuisance = self.prior, self.likelihood.nuisance
        return prior if nuisance is None else prior.followed_by(nuisance)

    @full_products
    def residuals(self, outputs: Float[Array, "... d"]) -> Float[Array, "... values"]:
        """Outputs less the data, whitened by the noise: what the calibration kernels take.

        Args:
            outputs: shape (..., d), or with the labels of y.

        Returns:
            The same shape. Unknowns of the noise are at their prior medians. For a likelihood that
            is not Gaussian they are signed roots of the deviance, for each observation in turn.
        """
        if not eqx.is_array(outputs):
            own, outputs = labelled_rows(outputs)
            outputs = namespace(outputs).asarray(outputs)
            outputs = outputs[..., places("the outputs", own, self.labels)]
        return self.likelihood.residuals(outputs)

    def observing(self, outputs: Array) -> "Problem":
        """A copy that treats as unobserved each output that is NaN in all these runs."""
        xp, likelihood = namespace(self, outputs), self.likelihood
        alive = likelihood.observed & ~xp.isnan(outputs).all(axis=0)
        observed = xp.where(alive.any(), alive, likelihood.observed)
        if not is_traced(observed) and (observed == likelihood.observed).all():
            return self
        narrowed = self._likelihood_of(likelihood.observations * observed, observed)
        return eqx.tree_at(lambda problem: problem.likelihood, self, narrowed)

    def __repr__(self) -> str:
        return f"Problem(parameters={list(self.unknowns.names)}, outputs={self.likelihood.size})"


def _labels_for(count: int, labels: Labels, measured: Array) -> tuple[Labels, bool]:
    """The labels for an argument of `count` values, and whether it omits the forecasts."""
    if is_traced(measured) or not count == measured.sum() < measured.size:
        return labels, False
    return labels and tuple(np.array(labels, object)[measured]), True


def _for_each_output(what: str, value: Any, labels: Labels, measured: Array, blank: float) -> Array:
    shape = np.shape(labelled(value)[1]) if not isinstance(value, list | tuple) else (len(value),)
    labels, is_short = _labels_for(shape[0] if len(shape) == 1 else -1, labels, measured)
    values = in_order(what, value, labels)
    values = namespace(values).array(values)
    if not is_short:
        return values
    return namespace(values).where(measured, values[np.cumsum(measured) - 1], blank)


def _covariance(value: Any, labels: Labels, measured: Array) -> Array | Structured:
    if isinstance(value, Structured):
        return value.in_order(_labels_for(value.size, labels, measured)[0])
    count = operator.length_hint(value) if np.iterable(value) else -1
    labels, _ = _labels_for(count, labels, measured)
    return real_array("noise_cov", covariance_in_order("noise_cov", value, labels))


def _observations(y: Array) -> tuple[Array, Array]:
    """`y` as (repeats, d), with zeros in its gaps, and which outputs are observed."""
    xp = namespace(y)
    if y.ndim > 2:
        raise ValueError(f"y must have shape (d,) or (observations, d), not {y.shape}.")
    rows = xp.atleast_2d(y)
    missing = xp.isnan(rows)
    valid = require(~xp.isinf(y).any(), "y must be finite, or NaN where it was not observed.")
    valid &= require(~missing.all(), "y holds no data: it is empty or all NaN.")
    valid &= require(
        (missing == missing[0]).all(),
        "An output is missing from some observations in y but not from all. Give y as one "
        "long vector, and have the simulator repeat its outputs to match.",
    )
    # Where traced data are refused, all count as observed, so that their NaN is not masked.
    return nan_unless(valid, xp.where(missing, 0, rows)), ~missing[0] | ~valid
