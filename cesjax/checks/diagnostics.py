"""Every number about a round, computed once. `verdict` holds them against the limits."""

import dataclasses

import numpy as np
from scipy import special

from cesjax.checks import forecasts, shifts
from cesjax.checks.defects import Failing, failing_region, identical_share
from cesjax.checks.settings import SETTINGS
from cesjax.emulators.emulator import leave_components_out
from cesjax.history.history import History, Role
from cesjax.history.replicates import NOTICEABLE, Replicates
from cesjax.surrogates.surrogate import Surrogate
from cesjax.surrogates.training import Training

_UNSURE = 3  # times the variance in the posterior's fringe
_NEGLIGIBLE_COST = 12  # a mode that is worse by this has 0.25% of the height
_ORDINARY_SHARE = 0.05  # of the misfit of poor runs: an extrapolation can be wrong by as much
_OUTLIERS = 0.2  # the share of far outliers that a t with four degrees of freedom withstands


@dataclasses.dataclass(frozen=True, eq=False)
class Diagnostics:
    """Those that could not be measured are None."""

    replicates: Replicates
    looks_noisy: bool  # whether the emulator fitted white noise that would matter
    predicted_shift: float
    rough_share: float
    fitted: np.ndarray  # the outputs of the particle that fits best
    residuals: np.ndarray  # (repeats, d): its normal scores; NaN where there are none
    chi_square: float
    values: int  # in the data
    misfit_tail: float  # the chance that noise alone gives as much
    failing: Failing
    identical_share: float
    candidates: np.ndarray  # modes that the emulator is unsure of and cannot rule out, best first
    pressing: int  # how many of them, from the first, fit so well that they must be looked at
    # From runs that were forecast before they were made:
    measured_shift: float | None = None
    excess_scatter: float | None = None
    movement: shifts.Gap | None = None  # of the posterior since they were drawn
    # In their place, for runs that were made elsewhere:
    cross_validation: float | None = None
    uncovered_share: float | None = None


def diagnose(
    history: History, training: Training, replicates: Replicates, surrogate: Surrogate
) -> Diagnostics:
    emulator, likelihood, runs = surrogate.emulator, training.problem.likelihood, history.runs
    best = surrogate.bulk.log_likelihood.argmax()
    fitted = emulator.outputs(surrogate.bulk.components[best])
    nuisance = surrogate.particles[best, runs.prior.size :]
    scores = likelihood.normal_scores(np.random.default_rng(0), np.nan_to_num(fitted), nuisance)
    scores = np.where(likelihood.observed, scores, np.nan)
    chi_square, values = _chi_square(scores, likelihood.robust)
    lengths = np.sum(surrogate.noise.whiten(emulator.loadings) ** 2, axis=1)
    candidates, pressing = _candidates(history, training, surrogate)
    common = Diagnostics(
        replicates=replicates,
        looks_noisy=bool(emulator.regression.white_variance @ lengths > NOTICEABLE),
        predicted_shift=shifts.predicted_shift(surrogate),
        rough_share=forecasts.rough_share(surrogate, emulator.leave_one_out().errors),
        fitted=fitted,
        residuals=scores,
        chi_square=chi_square,
        values=values,
        misfit_tail=float(special.chdtrc(values, chi_square)) if values else 1.0,
        failing=failing_region(surrogate, runs, bool(replicates.sporadic)),
        identical_share=identical_share(runs, history.replicated()[1]),
        candidates=candidates,
        pressing=pressing,
    )
    # Runs of an earlier result were placed with care, and the emulator shows if they are smooth.
    reused = (history.plan.role == Role.REUSED).all() and not common.looks_noisy
    if training.stored or reused:
        errors, variances = (x[emulator.rows] for x in leave_components_out(emulator.regression))
        return dataclasses.replace(
            common,
            cross_validation=forecasts.cross_validation(surrogate, errors, np.sqrt(variances)),
            uncovered_share=forecasts.uncovered_share(surrogate),
        )
    rows = history.fresh_rows(SETTINGS.fresh_draws)
    if rows.size == 0:
        return common
    shift, scatter = forecasts.fresh_errors(
        history, surrogate, rows, replicates.noisy, SETTINGS.excess_scatter
    )
    # A directory from before particles were stored has none.
    before = history.memories[runs.batch[rows[0]]].get("particles")
    movement = None if before is None else shifts.gap(surrogate.exploration.particles, before)
    return dataclasses.replace(
        common, measured_shift=shift, excess_scatter=scatter, movement=movement
    )


def _chi_square(scores: np.ndarray, robust: np.ndarray) -> tuple[float, int]:
    """And its number of terms. Where the likelihood expects outliers, they are no misfit."""
    plain, trimmed = (
        np.sort(x[np.isfinite(x)] ** 2) for x in (scores[:, ~robust], scores[:, robust])
    )
    squares = np.append(plain, trimmed[: len(trimmed) - int(_OUTLIERS * len(trimmed))])
    return float(squares.sum()), len(squares)


def _candidates(
    history: History, training: Training, surrogate: Surrogate
) -> tuple[np.ndarray, int]:
    modes, runs = surrogate.modes, training.runs
    fringe = np.quantile(surrogate.bulk.variance.sum(axis=1), 0.9)
    unsure = modes.variance_ratio > max(1.0, _UNSURE * fringe)
    best = modes.cost[0] if unsure.all() else modes.cost[~unsure].min()
    open_ = unsure & (modes.lower_bound < best + _NEGLIGIBLE_COST)
    open_ &= ~runs.failed[
        [np.linalg.norm(runs.latent - x, axis=1).argmin() for x in modes.position]
    ]
    excess = training.best.excess(training.problem, runs)
    allowance = _ORDINARY_SHARE * np.quantile(excess[~runs.failed], 0.85)
    # An emulator always has new hints far from its runs. Each that led nowhere counts against them.
    followed = excess[history.plan.role == Role.CANDIDATE]
    fitting = followed < _NEGLIGIBLE_COST + 2 * runs.prior.size  # as a posterior draw would
    allowance *= (1 + fitting.sum()) / (1 + len(followed))
    pressing = modes.cost[open_] < best + _NEGLIGIBLE_COST + allowance
    return modes.position[open_], int(pressing.sum())
