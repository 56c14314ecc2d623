"""The emulator against runs, and predictions against the data."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Real
from numpy.typing import ArrayLike
from scipy.special import ndtri

from cesjax.arguments.labels import in_order
from cesjax.arguments.validation import check_instance, finite_array
from cesjax.emulators import Emulator
from cesjax.plots import layout
from cesjax.plots.layout import POSTERIOR, PRIOR, TRUTH, Figure
from cesjax.results.result import Result
from cesjax.stages.runs import Runs
from cesjax.tracing.precision import in_float64
from cesjax.tracing.types import AnyArray

_LEAST_IN_BAND = 20  # outputs
_MOST_POINTS = 5000
_MOST_TICKS = 12
_MOST_PREDICTED = 20_000_000  # draws times outputs


@in_float64
def held_out(emulator: Emulator, runs: Runs | None = None) -> Figure:
    """The emulator's errors, against the size that it states for them.

    Args:
        emulator: such as `result.emulator`.
        runs: that it has not seen. By default, each of its own is left out in turn.

    Returns:
        The matplotlib figure.
    """
    check_instance("emulator", emulator, Emulator)
    if runs is None:
        errors, sd = emulator.leave_one_out()
    else:
        check_instance("runs", runs, Runs)
        runs = runs[~runs.failed]
        mean, variance = jax.device_get(jax.jit(jax.vmap(emulator.predict))(runs.parameters))
        errors, sd = runs.outputs - mean, np.sqrt(variance + emulator.white_variance)
    known = np.flatnonzero(np.isfinite(errors) & (sd > 0))
    known = np.random.default_rng(0).permutation(known)[:_MOST_POINTS]
    errors, sd = errors.ravel()[known], sd.ravel()[known]

    figure, (left, right) = layout.panels(2)
    left.loglog(sd, np.abs(errors), "o", color=POSTERIOR, markersize=2, alpha=0.3)
    ends = np.array([sd.min() / 4, 4 * sd.max()])  # over a decade, so that it has ticks
    left.minorticks_off()
    left.plot(ends, 1.96 * ends, color=PRIOR)
    left.set(xlabel="stated sd, in the output's units", ylabel="size of error")
    left.set_title(f"{np.mean(np.abs(errors) < 1.96 * sd):.0%} under the 95% line", fontsize=9)
    edges = np.linspace(-5, 5, 41)
    right.hist(np.clip(errors / sd, -5, 5), edges, density=True, color=POSTERIOR, alpha=0.6)
    right.plot(edges, np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), color=PRIOR)
    right.set(xlabel="error over stated sd", yticks=[])
    right.set_title("against the standard normal", fontsize=9)
    return figure


def predictive(
    result: Result,
    x: Real[AnyArray, " d"] | None = None,
    *,
    xlabel: str = "output",
    ylabel: str = "value",
) -> Figure:
    """The data, and the intervals in which the emulated posterior expects a new observation.

    Args:
        result: from `run` or `from_runs`.
        x: where to place each output, such as its time.
        xlabel, ylabel: for the axes.

    Returns:
        The matplotlib figure.
    """
    check_instance("result", result, Result)
    y, places = np.atleast_2d(result.problem.y), _places(result, x)
    draws = result.predictive(jax.random.key(0), int(np.clip(_MOST_PREDICTED // y.size, 100, 2000)))
    order = np.argsort(places)[:: -(-len(places) // _MOST_POINTS)]
    places, y, draws = places[order], y[:, order], draws[:, order]
    quantiles = np.quantile(draws, [0.025, 0.25, 0.75, 0.975], axis=0)

    figure, axes = layout.subplots(2, 1, 7, 4.8)
    views = [(0, 1, ylabel), (draws.mean(axis=0), draws.std(axis=0) + 1e-300, "in predictive sd")]
    for panel, (centre, scale, label) in zip(axes[:, 0], views):
        low, lower, upper, high = (quantiles - centre) / scale
        width = np.clip(200 / len(places), 0.3, 8)
        panel.vlines(places, low, high, POSTERIOR, linewidth=width, alpha=0.3, label="95%")
        panel.vlines(places, lower, upper, POSTERIOR, linewidth=width, alpha=0.6, label="50%")
        data = np.tile(places, len(y)), ((y - centre) / scale).ravel()
        panel.plot(*data, "o", color="black", markersize=np.clip(width, 1, 3), label="data")
        panel.set(xlabel=xlabel, ylabel=label)
        _mark_outputs(panel, result, x)
        panel.label_outer()
    layout.legend(figure, axes[0, 0])
    return figure


def forecast(
    result: Result,
    x: Real[AnyArray, " d"] | None = None,
    *,
    xlabel: str = "output",
    ylabel: str = "value",
) -> Figure:
    """The data, and the posterior intervals of all the outputs, with those without data apart.

    The intervals hold the emulator's error, and not the data's noise. Twenty or more outputs along
    a rising `x` make a band, which changes colour beyond the data. Others get a bar each.

    Args:
        result, x, xlabel, ylabel: as for `predictive`.

    Returns:
        The matplotlib figure.
    """
    check_instance("result", result, Result)
    y, places = np.atleast_2d(result.problem.y), _places(result, x)
    draws = result.forecast(jax.random.key(0), int(np.clip(_MOST_PREDICTED // y.size, 100, 2000)))
    figure, axes = layout.subplots(1, 1, 7, 3.6)
    panel, measured = axes[0, 0], result.problem.measured
    if x is not None and len(places) >= _LEAST_IN_BAND and (np.diff(places) > 0).all():
        first, last = places[measured][[0, -1]]
        _intervals(panel, "fitted", places, draws, (first <= places) & (places <= last), True)
        ahead = (places <= first) & ~measured[0] | (places >= last) & ~measured[-1]
        _intervals(panel, "forecast", places, draws, ahead, True)
    else:
        _intervals(panel, "fitted", places, draws, measured, False)
        _intervals(panel, "forecast", places, draws, ~measured, False)
    data = np.tile(places, len(y)), y.ravel()
    size = np.clip(200 / measured.sum(), 1, 3)
    panel.plot(*data, "o", color="black", markersize=size, label="data")
    panel.set(xlabel=xlabel, ylabel=ylabel)
    _mark_outputs(panel, result, x)
    layout.legend(figure, panel, columns=5)
    return figure


def residuals(
    result: Result, x: Real[AnyArray, " d"] | None = None, *, xlabel: str = "output"
) -> Figure:
    """The standardised residuals in order, against the fitted outputs, and against N(0, 1).

    If the likelihood is right, the first two show no pattern and the third a straight line.

    Args:
        result, x, xlabel: as for `predictive`.

    Returns:
        The matplotlib figure.
    """
    check_instance("result", result, Result)
    scores, places = result.residuals, _places(result, x)
    if scores is None or result.fitted is None or np.isnan(scores).all():
        raise TypeError("This result has no residuals: its likelihood is Custom, or it is too old.")
    figure, (along, against, quantiles) = layout.panels(3)
    style = {"color": POSTERIOR, "markersize": 3, "alpha": 0.6, "markeredgewidth": 0}
    for panel, across, label in (along, places, xlabel), (against, result.fitted, "fitted output"):
        panel.plot(np.tile(across, len(scores)), scores.ravel(), "o", **style)
        panel.axhspan(-1.96, 1.96, color=PRIOR, alpha=0.15, linewidth=0)
        panel.set(xlabel=label, ylabel="standardised residual")
    _mark_outputs(along, result, x)
    ordered = np.sort(scores[np.isfinite(scores)])
    normal = ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
    quantiles.plot(normal, normal, color=PRIOR)
    quantiles.plot(normal, ordered, "o", **style)
    quantiles.set(xlabel="normal quantile", ylabel="sorted residual")
    return figure


def _intervals(
    panel: Any, name: str, places: np.ndarray, draws: np.ndarray, mask: np.ndarray, as_band: bool
) -> None:
    """Draw the 95% and 50% intervals of the outputs in this mask, as a band or as bars."""
    if not len(shown := np.flatnonzero(mask)[:: 1 + mask.sum() // _MOST_POINTS]):
        return
    spacing = np.ptp(places[shown]) / len(shown) / (np.ptp(places) or 1)
    width = np.clip(200 * (spacing or 1 / len(places)), 1, 8)
    for level, strength in (0.95, 0.35), (0.5, 0.85):
        # Tints, since translucent bars that overlap would all turn dark.
        colour = layout.tint(POSTERIOR if name == "fitted" else TRUTH, strength)
        style = {"color": colour, "label": f"{name}, {level:.0%}"}
        chosen, levels = slice(None) if as_band else shown, [0.5 - level / 2, 0.5 + level / 2]
        low, high = np.quantile(draws[:, chosen], levels, axis=0)
        if as_band:
            panel.fill_between(places, low, high, where=mask, linewidth=0, **style)
        else:
            panel.vlines(places[shown], low, high, linewidth=width, **style)


def _places(result: Result, x: ArrayLike | None) -> np.ndarray:
    size = result.problem.likelihood.size
    places = np.arange(size) if x is None else in_order("x", x, result.problem.labels)
    places = finite_array("x", places)
    if places.shape != (size,):
        raise ValueError(f"x must have shape {(size,)}, not {places.shape}.")
    return places


def _mark_outputs(panel: Any, result: Result, x: ArrayLike | None) -> None:
    labels = result.problem.labels
    if x is None and labels is not None:
        shown = range(0, len(labels), -(-len(labels) // _MOST_TICKS))
        panel.set_xticks(shown, [layout.literal(labels[i]) for i in shown], rotation=45, ha="right")
    else:
        panel.locator_params(axis="x", integer=x is None)
