"""Measurements of whether an emulated posterior can be trusted. `check` turns them into words."""

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from cesjax.emulators.influence import influence
from cesjax.problem.problem import Problem
from cesjax.workflow.history import TWIN_OFFSET, History, Role
from cesjax.workflow.misfit import best_inflation, excess_misfit, log_likelihoods
from cesjax.workflow.runs import Runs
from cesjax.workflow.survey import Survey, whitening

_WATCHED = 12
_NOTICEABLE = 0.01  # a squared length, in noise variances, that could affect the likelihood


def twin_verdicts(problem: Problem, history: History) -> list[bool]:
    """For each twin that settles the matter, whether its output showed noise.

    A gap settles nothing if a steep but smooth simulator could have made it.
    """
    runs, verdicts = history.runs, []
    for twin in np.flatnonzero((history.plan.role == Role.TWIN) & ~runs.failed):
        if runs.failed[original := history.plan.twin[twin]]:
            continue
        inflation = best_inflation(problem, runs.outputs[~runs.failed])[problem.data.groups]
        around = runs[max(twin - 6, 0) : twin + 12]
        others = np.vstack([runs.outputs[original], around.outputs[~around.failed]])
        gaps = np.sum(
            problem.data.noise.whiten(others - runs.outputs[twin]) ** 2 / inflation, axis=1
        )
        if gaps[0] <= _NOTICEABLE or gaps[0] > (100 * TWIN_OFFSET) ** 2 * np.median(gaps[1:]):
            verdicts.append(bool(gaps[0] > _NOTICEABLE))
    return verdicts


def is_noisy(problem: Problem, history: History) -> bool:
    return any(twin_verdicts(problem, history))


def looks_noisy(survey: Survey) -> bool:
    """Whether the emulator fitted white noise that would matter."""
    density = survey.density
    inflation = np.median(survey.bulk.inflation, axis=0)
    white = np.asarray(survey.emulator.regression.white_variance)
    return bool(white @ density.membership @ (1 / inflation) > _NOTICEABLE)


def fresh_rows(history: History, least: int) -> np.ndarray:
    """The forecast runs of the latest batches that together hold `least` posterior draws."""
    runs, role = history.runs, history.plan.role
    draws = np.flatnonzero((role == Role.DRAW) & ~runs.failed)
    if len(draws) < least:
        return draws[:0]
    recent = runs.batch >= runs.batch[draws[-least]]
    return np.flatnonzero(recent & ~runs.failed & np.isin(role, [Role.DRAW, Role.PROBE]))


def likelihood_error(problem: Problem, history: History, survey: Survey, rows: np.ndarray) -> float:
    """The root mean square error of the log likelihood forecast for fresh runs.

    Errors deep in the tails count less, in step with how little mass they could move.
    """
    plan = history.plan
    inflation = survey.forecast(plan.latent[rows]).inflation
    true = log_likelihoods(problem, history.runs.outputs[rows], inflation)
    expected = plan.log_likelihood[rows]

    log_prior = -np.sum(plan.latent[rows] ** 2, axis=1) / 2
    bulk = survey.bulk.log_likelihood - np.sum(survey.particles**2, 1) / 2
    depth = np.maximum(np.quantile(bulk, 0.1) - np.maximum(true, expected) - log_prior, 0)
    weights = np.where(plan.role[rows] == Role.DRAW, 1, np.exp(-depth))
    errors = np.minimum(np.abs(true - expected), 1e3) / (1 + depth)
    return float(np.sqrt(weights @ errors**2 / weights.sum()))


def surprise(history: History, rows: np.ndarray) -> float:
    """The root mean square of fresh posterior draws' errors over their forecast sd."""
    rows = rows[history.plan.role[rows] == Role.DRAW]
    return standardised_rms(
        history.runs.outputs[rows] - history.plan.mean[rows], history.plan.sd[rows]
    )


def standardised_rms(errors: np.ndarray, sd: np.ndarray) -> float:
    """Each output pools its runs, so one that is badly forecast in rare runs is not hidden."""
    variance = np.mean(sd**2, axis=0)
    varies = variance > 0
    return float(np.sqrt(np.mean(np.mean(errors**2, axis=0)[varies] / variance[varies])))


def posterior_shift(survey: Survey) -> float:
    """How far the emulator's uncertainty could move a mean, in sd, or an sd, in proportion."""
    draws = survey.particles[::2]
    centred = draws - draws.mean(axis=0)
    if draws.shape[1] <= 2 * _WATCHED:
        scores = np.hstack([centred @ whitening(draws), centred]).T
    else:  # the directions and the parameters that the data inform most
        axes = np.linalg.eigh(survey.basins.curvature[0]).eigenvectors[:, -_WATCHED:]
        scores = np.hstack([centred @ axes, centred[:, centred.std(axis=0).argsort()[:_WATCHED]]]).T
    normal = special.ndtri((scores.argsort(axis=1).argsort(axis=1) + 0.5) / len(draws))
    return float(
        np.max(np.asarray(influence(survey.density, draws, np.vstack([normal, normal**2 / 2]))))
    )


def misfit_tail(problem: Problem, survey: Survey) -> tuple[float, float]:
    """The least chi-square in the posterior, and the chance that noise alone gives as much."""
    least = float(survey.bulk.chi_square.min())
    return least, float(special.chdtrc(problem.data.counts.sum(), least))


def failing_share(survey: Survey, runs: Runs, sporadic: bool) -> float:
    """The share of the posterior whose nearest run failed.

    Where runs also fail by chance, so many of the nearest must have failed that it is no chance.
    """
    if not runs.failed.any():
        return 0.0
    count = int(np.ceil(np.log(5e-4) / np.log(runs.failed.mean()))) if sporadic else 1
    nearest = survey.neighbours(runs.latent, survey.particles, count)[1]
    return float(runs.failed[nearest].all(axis=1).mean())


def failures_are_sporadic(history: History) -> bool | None:
    """Whether failed runs mostly succeed when almost repeated; None while that is not known."""
    twins = np.flatnonzero(history.plan.role == Role.TWIN)
    failed = history.runs.failed[twins[history.runs.failed[history.plan.twin[twins]]]]
    if (~failed).sum() >= max(3, 0.4 * len(failed)):
        return True
    return False if len(failed) >= 6 + 4 * (~failed).sum() else None


def rivals(problem: Problem, survey: Survey, runs: Runs) -> tuple[np.ndarray, int]:
    """Basins that the emulator is unsure of and cannot rule out, best first.

    Also how many of them, from the first, fit well enough that they must be looked at.
    """
    basins = survey.basins
    unsure = basins.doubt > max(1.0, 3 * np.quantile(survey.bulk.doubt, 0.9))
    best = basins.cost[~unsure].min(initial=np.inf)
    best = basins.cost[0] if np.isinf(best) else best
    open_ = unsure & (basins.hopeful_cost < best + 12)
    open_ &= ~runs.failed[cdist(basins.position[:, : runs.prior.size], runs.latent).argmin(axis=1)]
    # The runs farthest from the data show how large a misfit is ordinary.
    typical = np.quantile(excess_misfit(problem, runs)[~runs.failed], 0.85)
    positions = basins.position.copy()
    size = problem.prior.size
    positions[:, size:] = survey.particles[:, size:].mean(axis=0)  # compare at one noise level
    chi_square = survey.forecast(positions).chi_square + np.sum(positions[:, :size] ** 2, axis=1)
    pressing = chi_square < chi_square[basins.cost == best].min() + 12 + 0.05 * typical
    order = np.argsort(~pressing[open_], kind="stable")
    return basins.position[open_][order], int(pressing[open_].sum())


def cross_validation(survey: Survey) -> float:
    """`standardised_rms` of the leave-one-out errors of the runs nearest the posterior."""
    errors, sd = survey.emulator.leave_one_out()
    distances = survey.neighbours(survey.particles, survey.training.latent)[0][:, 0]
    near = np.argsort(distances)[: max(20, np.sum(distances < 1))]
    return standardised_rms(errors[near], sd[near])


def rough_share(problem: Problem, survey: Survey) -> float:
    """The share of the posterior whose nearest run the others miss by more than the noise.

    Fresh runs can step round a jump by luck; the runs already beside it cannot.
    """
    inflation = np.median(survey.bulk.inflation, axis=0)[problem.data.groups]
    errors = problem.data.noise.whiten(survey.emulator.leave_one_out().errors)
    missed = np.sum(errors**2 / inflation, axis=1) > 1
    return float(missed[survey.nearest(survey.training, survey.particles)].mean())


def uncovered_share(survey: Survey) -> float:
    """The most posterior mass beyond all the runs, along a parameter or a principal axis."""
    size = survey.emulator.prior.size
    draws = survey.particles[:, :size]
    axes = np.hstack([np.eye(size), whitening(draws), whitening(survey.training.latent)])
    runs, draws = survey.training.latent @ axes, draws @ axes
    return float(np.mean((draws < runs.min(axis=0)) | (draws > runs.max(axis=0)), axis=0).max())
