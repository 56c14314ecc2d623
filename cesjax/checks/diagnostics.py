"""Every number about a round, computed once. `verdict` holds them against the limits."""

import dataclasses

import numpy as np
from scipy import special

from cesjax.checks import held_out, shifts
from cesjax.checks.defects import Failing, fail_at_random, failing_region, identical_share
from cesjax.checks.law import LawTest, law_test
from cesjax.checks.misfit import Misfit, Unfitted, best_misfit, unfitted_outputs
from cesjax.checks.search import Search
from cesjax.checks.settings import SETTINGS
from cesjax.emulators.emulator import leave_components_out
from cesjax.history.history import History, Role
from cesjax.history.replicates import NOTICEABLE, Replicates
from cesjax.surrogates.surrogate import Surrogate
from cesjax.surrogates.training import Reading, Training

_UNSURE = 3  # times the variance in the posterior's fringe
_NEGLIGIBLE_COST = 12  # a mode that is worse by this has 0.25% of the height
_ORDINARY_SHARE = 0.05  # of the misfit of poor runs: an extrapolation can be wrong by as much


@dataclasses.dataclass(frozen=True, eq=False)
class Diagnostics:
    """The measurements of one round. Those that could not be made are None."""

    finished: bool  # whether no run was placed for this posterior
    replicates: Replicates
    looks_noisy: bool  # whether the emulator fitted white noise that would matter
    uncertain_shift: float  # of the widened posterior, by the emulator's stated variance
    predicted_shift: float  # that, with the widening itself
    rough_share: float
    misfit: Misfit
    search: Search | None  # for a better fit, if one has been made or is called for
    unfitted: Unfitted | None  # if there is a misfit or a search
    failing: Failing
    identical_share: float
    candidates: np.ndarray  # modes that the emulator is unsure of and cannot rule out, best first
    pressing: int  # how many of them, from the first, fit so well that they must be looked at
    hidden_share: float  # of the posterior, that those could hold beyond the draws
    # From runs whose outputs the emulator had put on record before they were made:
    fresh: held_out.FreshErrors | None = None
    movement: shifts.Gap | None = None  # of the posterior since they were drawn
    # In their place, for runs that were made elsewhere:
    cross_validation: float | None = None
    uncovered_share: float | None = None
    # And if the runs' scatter is the noise:
    law: LawTest | None = None


def diagnose(reading: Reading, surrogate: Surrogate, search: Search | None = None) -> Diagnostics:
    _, history, training, replicates, lost = reading
    emulator, runs = surrogate.emulator, training.runs
    lengths = np.sum(surrogate.noise.whiten(emulator.loadings) ** 2, axis=1)
    candidates, pressing, hidden_share = _candidates(history, training, surrogate)
    uncertainty = shifts.uncertain_shift(surrogate)
    by_chance = replicates.sporadic
    if by_chance is None and training.finished:
        by_chance = fail_at_random(runs.latent, lost)
    misfit = best_misfit(surrogate)
    is_in_doubt = misfit.tail < SETTINGS.misfit_tail or bool(search and search.has_begun)
    common = Diagnostics(
        finished=training.finished,
        replicates=replicates,
        looks_noisy=bool(emulator.regression.white_variance @ lengths > NOTICEABLE),
        uncertain_shift=float(uncertainty.max()),
        predicted_shift=shifts.predicted_shift(surrogate, uncertainty),
        rough_share=held_out.rough_share(surrogate, emulator.leave_one_out().errors),
        misfit=misfit,
        search=search if is_in_doubt else None,
        unfitted=unfitted_outputs(training, misfit) if is_in_doubt else None,
        failing=failing_region(surrogate, runs.latent, lost, bool(by_chance)),
        identical_share=identical_share(history.runs, history.replicated()[1]),
        candidates=candidates,
        pressing=pressing,
        hidden_share=hidden_share,
    )
    if surrogate.fit.scatter is not None:
        return dataclasses.replace(
            common,
            looks_noisy=False,  # it is known to be
            rough_share=0.0,
            identical_share=0.0,  # counts coincide by chance, and the law's test sees the rest
            law=law_test(surrogate),
            uncovered_share=held_out.uncovered_share(surrogate),
        )
    if training.finished:
        errors, variances = (x[emulator.rows] for x in leave_components_out(emulator.regression))
        return dataclasses.replace(
            common,
            cross_validation=held_out.cross_validation(surrogate, errors, np.sqrt(variances)),
            uncovered_share=held_out.uncovered_share(surrogate),
        )
    rows = history.fresh_rows(SETTINGS.fresh_draws, runs.failed)
    if rows.size == 0:
        return common
    fresh = held_out.fresh_errors(history, training, surrogate, rows)
    # A directory from before particles were stored has none.
    before = history.memory_of(rows[0]).particles
    movement = None if before is None else shifts.gap(surrogate.exploration.particles, before)
    return dataclasses.replace(common, fresh=fresh, movement=movement)


def _candidates(
    history: History, training: Training, surrogate: Surrogate
) -> tuple[np.ndarray, int, float]:
    modes, runs = surrogate.modes, training.runs
    fringe = np.quantile(surrogate.bulk.variance.sum(axis=1), 0.9)
    unsure = modes.variance_ratio > max(1.0, _UNSURE * fringe)
    best = modes.cost[0] if unsure.all() else modes.cost[~unsure].min()
    open_ = unsure & (modes.lower_bound < best + _NEGLIGIBLE_COST)
    open_ &= ~runs.failed[
        [np.linalg.norm(runs.latent - x, axis=1).argmin() for x in modes.position]
    ]
    excess = training.best.excess
    allowance = _ORDINARY_SHARE * np.quantile(excess[~runs.failed], 0.85)
    # An emulator always has new hints far from its runs. Each that led nowhere counts against them.
    followed = excess[history.plan.role == Role.CANDIDATE]
    fitting = followed < _NEGLIGIBLE_COST + 2 * runs.prior.size  # as a posterior draw would
    allowance *= (1 + fitting.sum()) / (1 + len(followed))
    pressing = open_ & (modes.cost < best + _NEGLIGIBLE_COST + allowance)

    # At best, a mode outside the intervals is as high as its bound allows, and as wide as any.
    low, high = np.quantile(surrogate.particles[:, : runs.prior.size], [0.05, 0.95], axis=0)
    outside = pressing & ((modes.position < low) | (modes.position > high)).any(axis=1)
    heights = special.softmax(-np.where(outside, modes.lower_bound, modes.cost) / 2)
    return modes.position[open_], int(pressing.sum()), float(heights[outside].sum())
