"""Emulate: learn the simulator from its runs."""

import equinox as eqx
import jax
import numpy as np

from cesjax._base.arguments import check_choice, check_instance
from cesjax._base.compiling import doubled_up, padded, quick_jit
from cesjax._base.precision import by_precision, x64_is_on
from cesjax._base.random import typed_key
from cesjax._base.sealing import stage
from cesjax._base.sharding import to_host
from cesjax._base.tracing import Array, Flag, is_traced, namespace, nan_unless, require
from cesjax.emulators import Emulator, GaussianProcess, Regression, Regressor, TrainingSet
from cesjax.emulators.components import DECORRELATIONS, Transform, decorrelate_outputs
from cesjax.likelihoods.problem import Problem
from cesjax.priors.prior import Prior
from cesjax.stages.rounding import resolves_data
from cesjax.stages.runs import BestFit, Runs, best_fit

UNFITTED = (
    "The emulator could not be fitted. Try more runs, more widely spread; and if the kernel is "
    "your own, check that it is positive definite in this many dimensions."
)

_FEW_OUTPUTS = 200  # up to here, padding has a column for each, so that their number never changes
_LEAST_COLUMNS = 128
_FEW_PARAMETERS = 5  # up to here most problems end within 128 runs, and beyond it within 256
_SINGULAR = 1e-12, 1e-6  # of the parameters' largest singular value, in float64 and in float32
_NEAR_SHARE = 0.25  # of the runs: those that fit best, at which the emulator's error is taken


@stage
def emulate(
    key: Array,
    problem: Problem,
    runs: Runs,
    method: Regressor = GaussianProcess(),
    *,
    decorrelate: str = "svd",
    focus: bool = False,
    pad: bool = False,
) -> Emulator:
    """Fit an emulator to runs of the simulator: the second stage of Cleary et al. (2021).

    It works under `jit`, `vmap` and `scan`. Where a plain call would raise, because too few runs
    worked or the fit broke down, a traced one gives an emulator that predicts NaN. So it does if
    x64 is off and float32 cannot resolve the data.

    Args:
        key: a JAX random key.
        problem: gives the prior and the noise. Its simulator is not used.
        runs: such as `calibration.runs.last()`, perhaps made under another prior. Failed runs are
            left out.
        method: the regression.
        decorrelate: emulate the principal components of the whitened runs ("svd"), the outputs
            along the eigenvectors of the noise ("noise"), or the outputs as they are ("none").
        focus: let the fit give less weight to runs that are far from the data, as far as the
            evidence calls for. Use it when the runs range from the prior to the posterior.
        pad: round the arrays' sizes up, so that a growing set of runs reuses compiled code.

    Returns:
        The `Emulator`, to pass to `sample` or to `predict` with.

    Example:
        >>> import jax, numpy as np, cesjax
        >>> problem = cesjax.Problem(None, cesjax.Normal(0.0, 1.0), y=[0.5], noise_sd=0.1)
        >>> theta = np.linspace(-2, 2, 15)
        >>> runs = cesjax.Runs.from_arrays(problem, theta, np.sin(theta))
        >>> emulator = cesjax.emulate(jax.random.key(0), problem, runs)
        >>> print(f"{emulator.predict(0.5).mean[0]:.3f}")
        0.479
    """
    key = typed_key(key)
    check_instance("problem", problem, Problem)
    problem.require_stated_noise()
    check_instance("runs", runs, Runs)
    check_instance("method", method, Regressor)
    check_choice("decorrelate", decorrelate, DECORRELATIONS)
    problem, runs = to_host((problem, runs))
    runs = runs.under(problem)
    problem, runs = problem.observing(runs.outputs), runs[~runs.failed]
    valid = require_learnable(runs, method)
    best = best_fit(problem, runs)
    if not x64_is_on():
        valid &= resolves_data(problem.likelihood, best.nuisance.mode)
    emulator = _fitted(key, problem, runs, method, best, decorrelate, focus, pad)
    return nan_unless(valid, emulator)


def _fitted(
    key: Array,
    problem: Problem,
    runs: Runs,
    method: Regressor,
    best: BestFit,
    decorrelate: str,
    focus: bool,
    pad: bool,
) -> Emulator:
    excess, works = best.excess, ~runs.failed
    xp = namespace(excess, runs)
    margins = xp.where(works, best.margins, 0)
    remoteness = xp.log(xp.clip(margins, 1, np.finfo(margins.dtype).max)) / 2
    weights = works * (xp.exp(-remoteness) if focus else 1.0)
    domain, typical = problem.likelihood.domain, problem.likelihood.typical_outputs(best.outputs)
    transform = Transform(domain, typical) if domain.any() else None
    values = runs.outputs if transform is None else transform.forward(runs.outputs)
    offset, loadings, scores, influential = decorrelate_outputs(
        decorrelate, best.noise, values, weights
    )
    rows, columns = scores.shape
    if pad:
        rows = doubled_up(128 if problem.prior.size <= _FEW_PARAMETERS else 256, rows)
        if method.most_runs is None:  # rows then cost far less than compiling for each size
            rows = max(1024, 4 ** -(-(rows - 1).bit_length() // 2))
        width = problem.likelihood.size
        columns = (
            width if width <= _FEW_OUTPUTS else min(doubled_up(_LEAST_COLUMNS, columns), width)
        )
    training = TrainingSet(
        inputs=runs.latent,
        targets=padded(scores, rows, columns),
        rows=padded(works, rows),
        columns=padded(influential, columns),
        latest=padded(works & (runs.batch == runs.batch.max()), rows),
        remoteness=padded(remoteness, rows) if focus else None,
    )
    near = works & (xp.argsort(xp.argsort(excess)) < _NEAR_SHARE * works.sum())
    method, near = method.for_runs(problem.prior, runs.batch), padded(near, rows)
    if method.is_traceable:
        training = training._replace(inputs=padded(xp.where(works[:, None], runs.latent, 0), rows))
        regression, error = _fit(method, key, problem.prior, training, near)
    else:
        error = _left_out_variance(regression := method.fit(key, training), near)
    arrays = jax.tree.leaves(eqx.filter(regression, eqx.is_inexact_array))
    xp = namespace(arrays)
    fitted = require(xp.all(xp.array([xp.isfinite(array).all() for array in arrays])), UNFITTED)
    loadings = padded(loadings, columns)
    error = xp.diag(error * loadings.any(axis=1))
    return nan_unless(
        fitted,
        Emulator(
            problem.prior,
            regression,
            offset,
            loadings,
            training.rows,
            training.targets,
            error,
            transform,
        ),
    )


@quick_jit(unoptimised_up_to=256, fetch=True)
def _fit(
    method: Regressor, key: Array, prior: Prior, training: TrainingSet, near: Array
) -> tuple[Regression, Array]:
    inputs = jax.vmap(prior.features)(training.inputs)
    regression = method.fit(key, training._replace(inputs=inputs))
    return regression, _left_out_variance(regression, near)


def _left_out_variance(regression: Regression, near: Array) -> Array:
    """The latent variance at the `near` runs, when each is left out."""
    latent = regression.leave_one_out()[1] - regression.white_variance
    xp = namespace(latent, near)
    return xp.maximum(xp.mean(latent, axis=0, where=near[:, None]), 0)


def require_learnable(runs: Runs, method: Regressor) -> Flag:
    """Require enough successful runs for the method, varying in every direction."""
    prior, works, xp = runs.prior, ~runs.failed[:, None], namespace(runs)
    least, count = method.least_runs(prior.size), works.sum()
    valid = require(
        len(runs) >= least and count >= least,
        f"Emulating {prior.size} parameters needs at least {least} runs that did not fail, not "
        f"{len(runs)}.",
    )
    centred = xp.where(works, runs.latent - xp.asarray(runs.latent)[works.argmax()], 0)
    scale = xp.abs(centred).max(axis=0)
    for column in [] if is_traced(scale) else np.flatnonzero(scale == 0)[:1]:
        raise ValueError(
            f"{prior.labels[column]!r} is the same in every run, so it cannot be learnt."
        )
    if least < prior.size and not method.is_traceable:
        return valid
    rounding = by_precision(scale, *_SINGULAR)
    return valid & require(
        xp.linalg.matrix_rank(xp.nan_to_num(centred / scale), rtol=rounding) == prior.size,
        "The runs lie in a subspace of the parameters, as those of an ensemble with too few "
        "members do, and say nothing about the other directions.",
    )
