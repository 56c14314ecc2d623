"""Figures of the parameters: the posterior, the ensemble by iteration, and the chains."""

import textwrap
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.special import ndtri

from cesjax._base.arguments import check_instance
from cesjax._base.display import moment_columns
from cesjax._base.tracing import Array, PyTree
from cesjax.adaptive.information import prior_draws
from cesjax.adaptive.population import PopulationResult
from cesjax.adaptive.result import Result
from cesjax.adaptive.synthetic import with_rough_noise
from cesjax.likelihoods.problem import Problem
from cesjax.plots import layout
from cesjax.plots.layout import POSTERIOR, PRIOR, TRUTH, Figure, Names, Units
from cesjax.stages.posterior import Posterior
from cesjax.stages.runs import Runs, best_fit

_BINS = 40

_MARKS = 0.025, 0.25, 0.5, 0.75, 0.975

_MOST_POINTS = 4000


def corner(
    posterior: Posterior, truth: PyTree = None, *, parameters: Names = None, units: Units = None
) -> Figure:
    """Each parameter's density beside its prior's, and each pair's 50%, 90% and 99% regions.

    Args:
        posterior: a `Result`, or what `sample` returns.
        truth: parameters to mark, in the prior's structure.
        parameters: the names, or labels such as "k[2]", to show. By default, the most telling.
        units: for names or labels, such as {"k": "1/day"}.

    Returns:
        The matplotlib figure.
    """
    check_instance("posterior", posterior, Posterior)
    unknowns = posterior.unknowns
    shown = layout.choose(unknowns, parameters, posterior.spaced(None).std(axis=0), 6)
    draws = unknowns.flatten(posterior.samples).reshape(-1, unknowns.size)[:, shown]
    true, names = layout.true_values(unknowns, truth)[shown], layout.titles(unknowns, units)
    names = [textwrap.fill(name, 16, break_long_words=False) for name in names]
    edges = [_edges(values, mark) for values, mark in zip(draws.T, true)]
    prior, side = _prior_draws(posterior, shown), 2.2 + 1.2 * len(shown)
    figure, axes = layout.subplots(len(shown), len(shown), side, side)
    for (row, column), panel in np.ndenumerate(axes):
        if column > row:
            panel.remove()
            continue
        if row == column:
            _densities(panel, draws[:, row], prior[:, row], edges[row])
            if np.isfinite(true[row]):
                panel.axvline(true[row], color=TRUTH, label="truth")
        else:
            _regions(panel, draws[:, column], draws[:, row], [edges[column], edges[row]])
            panel.plot(true[column], true[row], "o", color=TRUTH, markersize=5)
            panel.set(ylim=edges[row][[0, -1]], ylabel=names[shown[row]])
        panel.set(xlim=edges[column][[0, -1]], xlabel=names[shown[column]])
        panel.locator_params(nbins=3)
        panel.label_outer()
    layout.legend(figure, axes[0, 0])
    layout.note_choice(figure, unknowns, parameters, len(shown), "that the data narrow most")
    return figure


def forest(
    posterior: Posterior, truth: PyTree = None, *, parameters: Names = None, units: Units = None
) -> Figure:
    """50% and 95% intervals on the common scale of the priors, and physical values beside them.

    For a population, each of the members' parameters has a panel, with a row for each member.

    Args:
        posterior, truth, parameters, units: as for `corner`. For a population, `truth` has the
            values of each member, in a list or a dict.

    Returns:
        The matplotlib figure.
    """
    check_instance("posterior", posterior, Posterior)
    if isinstance(posterior, PopulationResult):
        return _members(posterior.named, truth, parameters, units)
    unknowns, latent = posterior.unknowns, posterior.spaced(None)
    shown = layout.choose(unknowns, parameters, latent.std(axis=0), 64)
    rows, names = np.arange(len(shown)), layout.titles(unknowns, units)
    draws = unknowns.flatten(posterior.samples).reshape(-1, unknowns.size)[:, shown]
    true = layout.true_values(unknowns, truth)[shown]
    # Normal scores under each parameter's own prior, which latent coordinates are only if the
    # parameters are independent.
    marks = np.vstack([np.quantile(draws, _MARKS, axis=0), true])
    prior = np.sort(_prior_draws(posterior, shown), axis=0)
    normal = ndtri((np.arange(len(prior)) + 0.5) / len(prior))
    scores = np.array([np.interp(marks[:, i], prior[:, i], normal) for i in rows]).T

    figure, axes = layout.subplots(1, 1, 7, 1.5 + 0.19 * len(shown))
    panel = axes[0, 0]
    panel.axvspan(-1.96, 1.96, color=PRIOR, alpha=0.15, linewidth=0, label="prior 95%")
    _intervals(panel, scores, [names[i] for i in shown])
    panel.set(xlabel="normal score under the prior")
    moments, right = moment_columns(draws, None), panel.secondary_yaxis("right")
    right.set_yticks(rows, map(" ± ".join, zip(moments["mean"], moments["sd"])), fontsize=8)
    layout.legend(figure, panel)
    layout.note_choice(figure, unknowns, parameters, len(shown), "that the data narrow most")
    return figure


def _members(members: dict[Any, Result], truth: PyTree, parameters: Names, units: Units) -> Figure:
    unknowns = next(iter(members.values())).unknowns
    shown, marks = layout.choose(unknowns, parameters, np.arange(unknowns.size), 6), []
    for name, member in members.items():
        true = layout.true_values(unknowns, None if truth is None else truth[name])
        marks.append([*np.quantile(unknowns.flatten(member.samples), _MARKS, axis=(0, 1)), true])
    figure, axes = layout.subplots(1, len(shown), 1 + 2.4 * len(shown), 1.5 + 0.19 * len(members))
    for panel, column in zip(axes[0], shown):
        _intervals(panel, np.transpose(marks)[column], [layout.literal(str(x)) for x in members])
        panel.set(xlabel=layout.titles(unknowns, units)[column])
        panel.label_outer()
    layout.legend(figure, axes[0, 0])
    layout.note_choice(figure, unknowns, parameters, len(shown), "that come first")
    return figure


def _intervals(panel: Any, marks: np.ndarray, names: list[str]) -> None:
    """A row for each name. The `marks` are the quantiles, and then the truth."""
    rows = np.arange(len(names))
    panel.hlines(rows, marks[0], marks[4], POSTERIOR, linewidth=1, label="posterior 95%")
    panel.hlines(rows, marks[1], marks[3], POSTERIOR, linewidth=4, label="posterior 50%")
    panel.plot(marks[2], rows, "|", color=POSTERIOR)
    if np.isfinite(marks[5]).any():
        panel.plot(marks[5], rows, "o", color=TRUTH, markersize=3, label="truth")
    panel.set_yticks(rows, names)
    panel.set(ylim=(len(rows) - 0.3, -0.7))


def _prior_draws(posterior: Posterior, shown: list[int]) -> Array:
    region = posterior.problem.region if isinstance(posterior, Result) else None
    return posterior.unknowns.physical_values(prior_draws(posterior.unknowns, region))[:, shown]


def _edges(values: np.ndarray, truth: float) -> np.ndarray:
    low, high = np.quantile(values, [0.002, 0.998])
    low, high = np.fmin(low, truth), np.fmax(high, truth)
    margin = 0.12 * (high - low) or 1e-9 * abs(high) or 1.0
    return np.linspace(low - margin, high + margin, _BINS + 1)


def _densities(panel: Any, draws: Array, prior: Array, edges: np.ndarray) -> None:
    shares = [np.histogram(values, edges)[0] / len(values) for values in (draws, prior)]
    panel.stairs(shares[0], edges, fill=True, color=POSTERIOR, alpha=0.6, label="posterior")
    panel.plot((edges[1:] + edges[:-1]) / 2, shares[1], color=PRIOR, label="prior")
    panel.set_yticks([])
    panel.spines["left"].set_visible(False)


def _regions(panel: Any, x: Array, y: Array, edges: list[np.ndarray]) -> None:
    if abs(np.corrcoef(x, y)[0, 1]) > 0.98:  # thinner than a bin, so smoothing would fatten it
        every = -(-len(x) // 1500)
        panel.plot(x[::every], y[::every], ".", color=POSTERIOR, markersize=1, alpha=0.4)
        return
    counts = gaussian_filter(np.histogram2d(x, y, edges)[0], 0.9)
    ordered = np.sort(counts.ravel())
    levels = ordered[np.searchsorted(ordered.cumsum(), np.array([0.01, 0.1, 0.5]) * ordered.sum())]
    centres = [(side[1:] + side[:-1]) / 2 for side in edges]
    for level in levels:
        panel.contourf(*centres, counts.T, [level, np.inf], colors=POSTERIOR, alpha=0.3)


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


def _by_iteration(panel: Any, batch: np.ndarray, values: Array) -> None:
    every, iterations = -(-len(batch) // _MOST_POINTS), np.unique(batch)
    across = batch + np.random.default_rng(0).uniform(-0.2, 0.2, len(batch))
    style = {"color": POSTERIOR, "markersize": 3, "alpha": 0.4, "markeredgewidth": 0}
    panel.plot(across[::every], values[::every], "o", **style, label="run")
    medians = [np.median(values[batch == iteration]) for iteration in iterations]
    panel.plot(iterations, medians, color="black", linewidth=1, label="median")
    panel.set_xlabel("iteration")
    panel.locator_params(axis="x", integer=True, min_n_ticks=1)
