"""How the runs and the chains got where they are."""

from typing import Any

import numpy as np

from cesjax.arguments.validation import check_instance
from cesjax.plots import layout
from cesjax.plots.layout import POSTERIOR, TRUTH, Figure, Names, Units
from cesjax.problem.problem import Problem
from cesjax.rounds.synthetic import with_rough_noise
from cesjax.stages.misfit import best_fit
from cesjax.stages.posterior import Posterior
from cesjax.stages.runs import Runs
from cesjax.tracing.types import PyTree

_MOST_POINTS = 4000


def ensemble(
    problem: Problem,
    runs: Runs,
    truth: PyTree = None,
    *,
    parameters: Names = None,
    units: Units = None,
) -> Figure:
    """The misfit and the parameters of `result.runs` or `calibration.runs`, by iteration.

    Args:
        problem: gives the data against which the misfit is taken.
        runs: the runs to show.
        truth, parameters, units: as for `corner`.

    Returns:
        The matplotlib figure.
    """
    check_instance("problem", problem, Problem)
    check_instance("runs", runs, Runs)
    prior, problem, good = runs.prior, problem.observing(runs.outputs), runs[~runs.failed]
    shown = layout.choose(prior, parameters, runs.last().latent.std(axis=0), 8)
    figure, axes = layout.panels(1 + len(shown))
    problem = with_rough_noise(problem, runs)
    residuals = problem.likelihood.residuals(good.outputs, best_fit(problem, good).nuisance.mode)
    _by_iteration(
        axes[0], good.batch, np.mean(residuals**2, axis=1) / problem.likelihood.observed.mean()
    )
    axes[0].axhline(1, color="black", linestyle=":", linewidth=1)
    axes[0].set(yscale="log", ylabel="chi-square per datum")

    values, names = prior.flatten(runs.parameters), layout.titles(prior, units)
    true = layout.true_values(prior, truth)
    for panel, column in zip(axes[1:], shown):
        _by_iteration(panel, good.batch, values[~runs.failed, column])
        if runs.failed.any():
            failed = runs.batch[runs.failed], values[runs.failed, column]
            panel.plot(*failed, "x", color="crimson", markersize=4, label="failed")
        if np.isfinite(true[column]):
            panel.axhline(true[column], color=TRUTH, label="truth")
        panel.set_ylabel(names[column])
    layout.legend(figure, axes[1])
    layout.note_choice(figure, prior, parameters, len(shown), "that narrowed most")
    return figure


def traces(posterior: Posterior, *, parameters: Names = None, units: Units = None) -> Figure:
    """Four of the chains, with the R-hat and ESS of all.

    Args:
        posterior, parameters, units: as for `corner`.

    Returns:
        The matplotlib figure.
    """
    check_instance("posterior", posterior, Posterior)
    unknowns = posterior.unknowns
    draws, rhat, ess = map(unknowns.flatten, (posterior.samples, posterior.rhat, posterior.ess))
    shown, names = layout.choose(unknowns, parameters, ess, 9), layout.titles(unknowns, units)
    figure, axes = layout.panels(len(shown))
    for panel, column in zip(axes, shown):
        panel.plot(draws[:4, :, column].T, linewidth=0.4, alpha=0.8)
        panel.set(xlabel="draw", ylabel=names[column])
        panel.set_title(f"R-hat {rhat[column]:.3f}, ESS {ess[column]:.0f}", fontsize=9)
    layout.note_choice(figure, unknowns, parameters, len(shown), "that mix worst")
    return figure


def _by_iteration(panel: Any, batch: np.ndarray, values: np.ndarray) -> None:
    every, iterations = -(-len(batch) // _MOST_POINTS), np.unique(batch)
    across = batch + np.random.default_rng(0).uniform(-0.2, 0.2, len(batch))
    style = {"color": POSTERIOR, "markersize": 3, "alpha": 0.4, "markeredgewidth": 0}
    panel.plot(across[::every], values[::every], "o", **style, label="run")
    medians = [np.median(values[batch == iteration]) for iteration in iterations]
    panel.plot(iterations, medians, color="black", linewidth=1, label="median")
    panel.set_xlabel("iteration")
    panel.locator_params(axis="x", integer=True, min_n_ticks=1)
