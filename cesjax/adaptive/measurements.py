"""Forecasts of what would be measured, and their score against held-out measurements."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp, softmax

from cesjax._base.arguments import real_array
from cesjax._base.axes import places, plain
from cesjax._base.compiling import over_rows
from cesjax._base.labels import labelled
from cesjax._base.tracing import Array
from cesjax.likelihoods.likelihood import Likelihood
from cesjax.likelihoods.problem import Problem

_LEAST_EFFECTIVE = 10  # draws, behind a log density that is more than a bound

NO_LEVEL = (
    "No noise level is known for {}. To forecast a measurement, give noise_sd, noise_groups, "
    "noise_cov or the likelihood's arguments a value there too; in a PEST control file, a "
    "standard_deviation. A Custom likelihood can give no measurements."
)


def draw_measurements(
    random: np.random.Generator,
    problem: Problem,
    outputs: Float[Array, "n d"],
    nuisance: Float[Array, "n q"],
) -> Float[Array, "n d"]:
    """Each row of outputs with noise; NaN where the noise has no known level.

    An output with data gets a new observation. The others complete y itself, so correlated noise is
    drawn given its residuals, by Matheron's rule. Among repeated observations they are new too.
    """
    if problem.is_synthetic:  # a run is a measurement already
        return outputs
    own, known = problem.likelihood, problem.has_noise_level | problem.likelihood.observed
    y = np.where(own.observed, own.observations[0], 1.0)  # which every likelihood allows
    whole = problem.likelihood_of(np.where(known, y, np.nan))
    draws = whole.draw(random, outputs, nuisance)
    if problem.has_correlated_noise and len(own.observations) == 1 and any(known != own.observed):
        draws += over_rows(_kriged, (whole, own), np.nan_to_num(outputs), nuisance, y - draws)
    return np.where(known, draws, np.nan)


def _kriged(
    likelihoods: tuple[Likelihood, Likelihood], outputs: Array, nuisance: Array, errors: Array
) -> Array:
    """Γ_uo Γ_oo⁻¹ e_o: the mean of the unobserved errors, given the observed ones."""
    whole, own = (x.noise_at(outputs, nuisance) for x in likelihoods)
    weights = jax.grad(lambda x: jnp.sum(own.whiten(x) ** 2) / 2)(
        jnp.where(own.observed, errors, 0)
    )
    (white,) = jax.vjp(whole.colour, weights)[1](jnp.nan_to_num(weights))
    return jnp.where(own.observed, 0, whole.colour(white))


class Score(NamedTuple):
    """How well measurements that were held out had been forecast.

    Attributes:
        measurements: how many there are.
        coverage: the share of them within their central 90% intervals. A count on the edge of its
            interval is within it in part, so that 0.9 is still what to expect.
        width: the mean width of those intervals.
        crps: the mean continuous ranked probability score, in the data's units. Lower is better.
        log_density: the log predictive density of them all together, given y. Higher is better.
        is_bound: whether so few draws come near them that `log_density` is only a lower bound.
    """

    measurements: int
    coverage: float
    width: float
    crps: float
    log_density: float
    is_bound: bool

    def __repr__(self) -> str:
        density = "at least " * self.is_bound + f"{self.log_density:.4g}"
        return (
            f"Held-out measurements: {self.measurements}. The coverage of their 90% intervals is "
            f"{self.coverage:.0%}, at a mean width of {self.width:.3g}.\n"
            f"The CRPS is {self.crps:.3g}, and the log predictive density is {density}."
        )


def held_out(problem: Problem, y_new: Any) -> Float[np.ndarray, " d"]:
    """New measurements in the order of y, with NaN for the other outputs."""
    (own, values), labels, size = labelled(y_new), problem.labels, problem.likelihood.size
    values = np.atleast_1d(real_array("y_new", values))
    if labels and own and len(own) < size and any(x != str(i) for i, x in enumerate(own)):
        given, known = set(map(plain, own)), set(map(plain, labels))
        if strange := [label for label in own if plain(label) not in known]:
            raise ValueError(f"y_new has labels that y lacks: {strange!s:.200}.")
        where: Array = np.array([plain(label) in given for label in labels])
        labels = tuple(np.array(labels, object)[where])
    else:
        where = ~problem.measured | (len(values) == size)
        labels = labels if where.all() else labels and tuple(np.array(labels, object)[where])
    values, new = values[places("y_new", own, labels)], np.full(size, np.nan)
    if values.shape != (where.sum(),) or np.isinf(values).any():
        raise ValueError(
            f"y_new needs a finite value or NaN for each of the {size} outputs, or for each of the "
            f"{np.sum(~problem.measured)} without data; or labels. It has shape {values.shape}."
        )
    new[where] = values
    is_datum = np.isclose(new, np.atleast_2d(problem.y), rtol=1e-6, atol=0).any(axis=0)
    if len(clash := np.flatnonzero(problem.measured & ~np.isnan(new) & ~is_datum)):
        raise ValueError(
            f"y_new differs from y at {problem.listed(clash)}, which were fitted. Put NaN there."
        )
    if np.isnan(new := np.where(problem.measured, np.nan, new)).all():
        raise ValueError("y_new holds no measurement of an output without data.")
    return new


def scored(
    problem: Problem,
    new: Float[np.ndarray, " d"],
    outputs: Float[Array, "n d"],
    nuisance: Float[Array, "n q"],
    measurements: Float[Array, "n d"],
) -> Score:
    is_new, own = ~np.isnan(new), problem.likelihood
    if len(blank := np.flatnonzero(is_new & np.isnan(outputs).all(axis=0))):
        raise ValueError(f"Too few runs gave {problem.listed(blank)} for a forecast.")
    if len(blank := np.flatnonzero(is_new & ~problem.has_noise_level)):
        raise ValueError(NO_LEVEL.format(problem.listed(blank)))
    draws, values = measurements[:, is_new], new[is_new]
    # A count has a range of ranks, of which this share lies between the two quantiles.
    below, to = np.mean(draws < values, axis=0), np.mean(draws <= values, axis=0) + 1e-12
    inside = (np.clip(to, 0.05, 0.95) - np.clip(below, 0.05, 0.95)) / (to - below)
    width = np.diff(np.quantile(draws, [0.05, 0.95], axis=0), axis=0)

    logs: Array = np.full(len(outputs), np.nan)  # a Synthetic likelihood has none for its forecasts
    if not problem.is_synthetic:
        is_given, outputs = own.observed & (len(own.observations) == 1), np.nan_to_num(outputs)
        both = problem.likelihood_of(np.where(is_given, own.observations[0], new))
        logs = both.log_probs(outputs, nuisance)
        logs -= own.log_probs(outputs, nuisance) if is_given.any() else 0
        logs[np.isnan(logs)] = -np.inf
    is_bound = bool(np.sum(softmax(logs) ** 2) > 1 / _LEAST_EFFECTIVE)
    means = (float(np.mean(x)) for x in (inside, width, crps(draws, values)))
    return Score(len(values), *means, float(logsumexp(logs, b=1 / len(logs))), is_bound)  # type: ignore


def crps(draws: Float[Array, "n d"], truth: Float[np.ndarray, " d"]) -> Float[np.ndarray, " d"]:
    """The continuous ranked probability score of each column: E|x − truth| − E|x − x′|/2."""
    weights = (2 * np.arange(len(draws)) + 1 - len(draws)) / len(draws) ** 2
    return np.abs(draws - truth).mean(axis=0) - weights @ np.sort(draws, axis=0)
