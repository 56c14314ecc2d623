"""The distribution of a random simulator's run about the emulator's mean, given the parameters.

It is a product over the outputs. Given the parameters and the outputs before it, each has a
sinh–arcsinh distribution (Jones and Pewsey, 2009): a Gaussian whose skew and tails can change. Its
location and its log scale are linear in a basis, as in Rigby and Stasinopoulos (2005). With a plain
shape this is a Gaussian whose whole covariance varies, through its Cholesky factor.

It is fitted by Fisher scoring. Each group of terms has a ridge penalty that the evidence chooses
(MacKay, 1992), so the fit is only as rich as the runs call for.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int
from scipy import linalg

from cesjax._base.tracing import Array, Scalar, namespace

_ARGUMENTS = 5  # of each output's distribution
_REACH = 3.0  # in sd of the runs: beyond it the polynomial terms level off
_MOST_PREDICTOR = 20.0  # in sd: no wild run may rule a regression on its outputs
_MOST_PRODUCTS = 120  # of an output and a parameter; with more, the correlations are constant

_CENTRES = 24  # of the radial terms
_FIXED_SD = 10.0, 3.0, 0.5, 0.4, 0.3  # of the priors on the constant in each of the five arguments
_FIRST_SD, _LEAST_SD = 0.3, 0.1  # of a group's coefficients: at first, and if the runs say nothing
_STEPS, _HALVINGS, _TOLERANCE = 40, 12, 0.05  # of Fisher scoring; the last is in log likelihood
_FOLDS, _FOLD_STEPS = 4, 2
_ROUNDING = 1e-6  # of an output's variation: if the others leave less of it, they determine it
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
_WILD = 3.0  # times the 90% quantile: no residual counts for more in a covariance


class RunDistribution(eqx.Module):
    """The fitted distribution of a run's residuals, given the parameters.

    Methods take residuals (..., d) and latent vectors (..., p), in NumPy or JAX.
    """

    centre: Float[Array, " p"]
    axes: Float[Array, "p p"]  # they make the runs' latent vectors standard
    centres: Float[Array, "c p"]
    outputs: Int[Array, " m"]  # the random ones, which determine the others
    relations: Float[Array, "m+1 d"]  # every output as an affine function of those
    whitener: Float[Array, "m m"]  # lower triangular: it makes the predictors about independent
    coefficients: Float[Array, "m terms"]  # zero for the terms of the later outputs

    def terms(self, residuals: Array, latent: Array) -> list[tuple[int, Array]]:
        """The regression's terms in groups, each with the argument that it adds to.

        Predictors vary fastest.
        """
        xp = namespace(self, residuals, latent)
        x = (latent - self.centre) @ self.axes
        bumps = xp.exp(-xp.mean((x[..., None, :] - self.centres) ** 2, axis=-1) / 2)
        x, one = _REACH * xp.arcsinh(x / _REACH), xp.ones_like(x[..., :1])
        smooth = [x, (x**2 - 1) / 2, bumps]
        earlier = residuals[..., self.outputs] @ self.whitener.T
        earlier = xp.clip(earlier, -_MOST_PREDICTOR, _MOST_PREDICTOR)
        factors = x if x.shape[-1] * len(self.outputs) <= _MOST_PRODUCTS else x[..., :0]
        products = (factors[..., None] * earlier[..., None, :]).reshape(*x.shape[:-1], -1)
        return [
            *((argument, one) for argument in range(_ARGUMENTS)),
            *((argument, group) for argument in (0, 1) for group in smooth),
            (0, earlier),
            (0, products),
            (1, 2 * xp.tanh(earlier / 2)),
        ]

    def arguments(self, residuals: Array, latent: Array) -> list[Array]:
        """Each output's location, log scale, offset, skew and log lightness of tail."""
        found: list[Any] = [0.0] * _ARGUMENTS
        start = 0
        for argument, group in self.terms(residuals, latent):
            found[argument] += group @ self.coefficients[:, start : start + group.shape[-1]].T
            start += group.shape[-1]
        return found

    def targets(self, residuals: Array) -> Array:
        return residuals[..., self.outputs] * self.whitener.diagonal()

    def scores(self, residuals: Array, latent: Array) -> tuple[Array, Array]:
        """The residuals' normal scores and log densities, each of shape (..., m)."""
        normal, values = normal_score(self.targets(residuals), *self.arguments(residuals, latent))
        return normal, values + namespace(self).log(self.whitener.diagonal())

    def completed(self, values: Array) -> Array:
        """Recompute the outputs that are linear functions of the random ones."""
        return values[..., self.outputs] @ self.relations[:-1] + self.relations[-1]

    def draw(self, random: np.random.Generator, latent: Array) -> np.ndarray:
        """Draw residuals. They are zero for outputs that the others determine."""
        residuals = np.zeros((len(latent), self.relations.shape[1]))
        for index, output in enumerate(self.outputs):
            location, log_scale, *shape = (x[:, index] for x in self.arguments(residuals, latent))
            standard = standard_target(random.standard_normal(len(latent)), *shape)
            target = location + np.exp(log_scale) * standard
            residuals[:, output] = target / self.whitener[index, index]
        return residuals


def normal_score(target: Array, *arguments: Array) -> tuple[Array, Array]:
    """The normal score, and the log density."""
    (location, log_scale, offset, skew, lightness), xp = arguments, namespace(target, arguments)
    standard = (target - location) * xp.exp(-log_scale) - offset
    normal = xp.sinh(xp.exp(lightness) * xp.arcsinh(standard) - skew)
    stretch = lightness - log_scale + (xp.log1p(normal**2) - xp.log1p(standard**2)) / 2
    return normal, stretch - (normal**2 + np.log(2 * np.pi)) / 2


def standard_target(normal: Array, offset: Scalar, skew: Scalar, lightness: Scalar) -> Array:
    """The target, at location zero and scale one, that has this normal score."""
    return offset + np.sinh((np.arcsinh(normal) + skew) * np.exp(-lightness))


class SyntheticFit(NamedTuple):
    dist: RunDistribution
    roots: list[np.ndarray]  # for each output, the Cholesky factor of its coefficients' precision
    held_out: np.ndarray  # (runs, m): each run's normal scores under a fit that did not see it
    weights: Array  # of the runs

    def variance_of_sums(
        self, residuals: np.ndarray, latent: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """The fit's variance of each Σ_i weights[s, i] log p(residuals[i] | latent[i])."""
        design, targets = _Design.of(self.dist, residuals, latent), self.dist.targets(residuals)
        variance = np.zeros(len(weights))
        for index, root in enumerate(self.roots):
            own, used = design.for_output(index)
            slopes = own.slopes(targets[:, index], self.dist.coefficients[index, used])[1]
            spread = linalg.solve_triangular(root, (weights @ slopes).T, lower=True)
            variance += np.sum(spread**2, axis=0)
        return variance


def _gradient(normal: Array, offset: float, skew: float, lightness: float) -> np.ndarray:
    """The gradient (..., 5) of the log density in its arguments, at scale one."""
    standard, cosh = standard_target(normal, 0.0, skew, lightness), np.hypot(1, normal)
    by_angle, root = normal / cosh - normal * cosh, np.hypot(1, standard)
    by_standard = (by_angle * np.exp(lightness) - standard / root) / root
    by_lightness = by_angle * (np.arcsinh(normal) + skew) + 1
    by_scale = -by_standard * (standard + offset) - 1
    return np.stack([-by_standard, by_scale, -by_standard, -by_angle, by_lightness], axis=-1)


class _Design(NamedTuple):
    values: np.ndarray  # (runs, terms)
    argument: np.ndarray  # of each term
    group: np.ndarray
    predictor: np.ndarray  # the output that each term depends on, or −1

    @classmethod
    def of(cls, dist: RunDistribution, residuals: Array, latent: Array) -> "_Design":
        arguments, groups = zip(*dist.terms(residuals, latent))
        sizes = [group.shape[1] for group in groups]
        predictor = np.append(
            np.full(sum(sizes[:-3]), -1), np.arange(sum(sizes[-3:])) % len(dist.outputs)
        )
        numbers = np.repeat(np.arange(len(groups)), sizes)
        return cls(np.hstack(groups), np.repeat(arguments, sizes), numbers, predictor)

    def for_output(self, index: int) -> tuple["_Design", np.ndarray]:
        used = self.predictor < index
        return _Design(*(x[..., used] for x in self)), used

    def arguments(self, coefficients: Array) -> np.ndarray:
        return (self.values @ (coefficients[:, None] * np.eye(len(_FIXED_SD))[self.argument])).T

    def slopes(self, target: Array, coefficients: Array) -> tuple[np.ndarray, np.ndarray]:
        """The slopes of the arguments (the location in scales), and of the log density."""
        arguments = self.arguments(coefficients)
        scaled = self.values * np.where(self.argument == 0, np.exp(-arguments[1])[:, None], 1)
        gradient = _gradient(normal_score(target, *arguments)[0], *coefficients[2:5])
        return scaled, scaled * gradient[:, self.argument]

    def step(
        self, target: Array, weights: Array, ridge: np.ndarray, start: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """One step of Fisher scoring: the coefficients, a root of their precision, and the gain."""

        def value(x: np.ndarray) -> float:
            with np.errstate(all="ignore"):
                return weights @ normal_score(target, *self.arguments(x))[1] - ridge @ x**2 / 2

        scaled, slopes = self.slopes(target, start)
        gradient = _gradient(_NODES, *start[2:5])
        information = gradient.T * _NODE_WEIGHTS @ gradient / _NODE_WEIGHTS.sum()
        scaled *= np.sqrt(weights)[:, None]
        precision = scaled.T @ scaled * information[np.ix_(self.argument, self.argument)]
        root = np.linalg.cholesky(precision + np.diag(ridge + 1e-10 * precision.diagonal()))
        move = linalg.cho_solve((root, True), weights @ slopes - ridge * start)
        before = value(start)
        move /= max(1, np.abs(self.arguments(move)[1:]).mean(axis=1).max())
        for length in 0.5 ** np.arange(_HALVINGS):
            if (after := value(start + length * move)) > before:
                return start + length * move, root, after - before
        return start, root, 0.0


def _fit_output(
    design: _Design, target: Array, weights: Array, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The coefficients, a root of their precision, and the held-out normal scores."""
    fixed, group = len(_FIXED_SD), design.group

    def ridge_for(determined: np.ndarray, x: np.ndarray) -> np.ndarray:
        squares = np.bincount(group, x**2) + _LEAST_SD**2
        ridge = ((np.bincount(group, determined) + 1) / squares)[group]
        return np.append(np.array(_FIXED_SD) ** -2, ridge[fixed:])

    coefficients, ridge = start, ridge_for(np.ones(len(start)), np.hypot(start, _FIRST_SD))
    for _ in range(_STEPS):
        coefficients, root, gain = design.step(target, weights, ridge, coefficients)
        if gain < _TOLERANCE:
            break
        variances = np.sum(linalg.lapack.dtrtri(root, lower=True)[0] ** 2, axis=0)
        ridge = ridge_for(1 - ridge * variances, coefficients)
    held_out = np.zeros(len(target))
    for fold in range(_FOLDS):
        unseen, blind = np.arange(len(target)) % _FOLDS == fold, coefficients
        for _ in range(_FOLD_STEPS):
            blind = design.step(target, weights * ~unseen, ridge, blind)[0]
        held_out[unseen] = normal_score(target, *design.arguments(blind))[0][unseen]
    return coefficients, root, held_out


def robust_covariance(residuals: Array, weights: Array) -> np.ndarray:
    """A covariance that no wild run rules, and that is definite however few the runs are."""
    shares, tiny = weights / weights.sum(), np.finfo(float).tiny
    sizes = np.quantile(np.abs(residuals), 0.9, axis=0, weights=shares, method="inverted_cdf")
    sizes = np.where(sizes > 0, sizes, np.abs(residuals).max(axis=0) + tiny)
    lengths = np.max(abs(residuals) / sizes, axis=1) + tiny
    rows = residuals * (np.sqrt(shares) * np.minimum(1, _WILD / lengths))[:, None]
    covariance, doubt = rows.T @ rows, (len(sizes) * shares @ shares) ** 2
    return (covariance + np.diag((doubt + _ROUNDING**2) * covariance.diagonal())) / (1 + doubt)


def _random_outputs(outputs: Array) -> tuple[np.ndarray, np.ndarray]:
    """The outputs that are not linear in earlier ones, and the linear map from those to all."""
    changes = outputs - outputs[0]
    found, spanned = [], np.zeros((len(changes), 0))
    for output, column in enumerate(changes.T):
        left = column - spanned @ (spanned.T @ column)
        if np.linalg.norm(left) > _ROUNDING * np.linalg.norm(column):
            found.append(output)
            if 2 * len(found) < len(changes):  # with more, a combination may fit by chance
                spanned = np.column_stack([spanned, left / np.linalg.norm(left)])
    if not found:
        raise ValueError("Every run gave the same outputs, so there is no distribution to learn.")
    sizes = np.linalg.norm(changes[:, found], axis=0)
    slopes = np.linalg.lstsq(changes[:, found] / sizes, changes)[0] / sizes[:, None]
    slopes[:, found] = np.eye(len(found))
    return np.array(found), np.vstack([slopes, outputs[0] - outputs[0, found] @ slopes])


def fit_run_distribution(
    latent: Array, values: Array, residuals: Array, weights: Array
) -> SyntheticFit:
    """Fit by penalised maximum likelihood. The `weights` must not depend on `values`."""
    shares, (outputs, relations) = weights / weights.sum(), _random_outputs(values)
    centre = shares @ latent
    variances, axes = np.linalg.eigh(robust_covariance(latent - centre, weights))
    axes /= np.sqrt(variances)
    centres = (np.random.default_rng(0).choice(latent, _CENTRES, p=shares) - centre) @ axes
    factor = np.linalg.cholesky(robust_covariance(residuals[:, outputs], weights))
    whitener = linalg.solve_triangular(factor, np.eye(len(outputs)), lower=True)
    dist = RunDistribution(centre, axes, centres, outputs, relations, whitener, np.zeros(0))

    design, targets = _Design.of(dist, residuals, latent), dist.targets(residuals)
    coefficients = np.zeros((len(outputs), len(design.group)))
    regressions = np.tril(factor, -1) / factor.diagonal()[:, None]
    coefficients[:, design.group == design.group[-1] - 2] = regressions
    roots, held_out = [], np.zeros_like(targets)
    for index, row in enumerate(coefficients):
        own, used = design.for_output(index)
        left = targets[:, index] - own.arguments(row[used])[0]
        row[1] = np.log(shares @ left**2) / 2
        row[used], root, held_out[:, index] = _fit_output(
            own, targets[:, index], weights, row[used]
        )
        roots.append(root)
    return SyntheticFit(
        dataclasses.replace(dist, coefficients=coefficients), roots, held_out, weights
    )
