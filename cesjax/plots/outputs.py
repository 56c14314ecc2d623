"""The emulator against runs, and predictions against the data."""

import datetime
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from cesjax._base.arguments import check_instance, finite_array
from cesjax._base.axes import dates_in
from cesjax._base.errors import optional
from cesjax._base.labels import Labelled, in_order, labelled
from cesjax._base.precision import in_float64
from cesjax._base.tracing import Array
from cesjax.adaptive import measurements
from cesjax.adaptive.information import MOST_VALUES
from cesjax.adaptive.result import Result
from cesjax.emulators import Emulator
from cesjax.plots import layout
from cesjax.plots.layout import POSTERIOR, PRIOR, TRUTH, Figure
from cesjax.stages.runs import Runs

_LEAST_IN_BAND = 20  # outputs
_MOST_POINTS = 5000
_MOST_TICKS = 12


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
    x: ArrayLike | None = None,
    *,
    xlabel: str = "output",
    ylabel: str = "value",
) -> Figure:
    """The data, and the intervals in which the emulated posterior expects a new observation.

    Args:
        result: from `run` or `from_runs`.
        x: where to place each output, such as its time or date. By default, dates that label y.
        xlabel, ylabel: for the axes.

    Returns:
        The matplotlib figure.
    """
    check_instance("result", result, Result)
    y, places = np.atleast_2d(result.problem.y), _places(result, x)[0]
    draws = result.predictive(jax.random.key(0), int(np.clip(MOST_VALUES // y.size, 100, 2000)))
    order = np.flatnonzero(result.problem.measured)
    order = order[np.argsort(places[order])][:: -(-len(order) // _MOST_POINTS)]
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
    x: ArrayLike | None = None,
    *,
    y_new: Any = None,
    xlabel: str = "output",
    ylabel: str = "value",
) -> Figure:
    """The data, the intervals of the model's values, and outside them that of a measurement.

    Twenty or more outputs along a rising `x` make a band, which changes colour beyond the data.
    Others get a bar each.

    Args:
        result, x, xlabel, ylabel: as for `predictive`.
        y_new: measurements that were held out, as for `result.score`.

    Returns:
        The matplotlib figure.
    """
    check_instance("result", result, Result)
    problem, (places, are_dates), key = result.problem, _places(result, x), jax.random.key(0)
    y, measured, known = np.atleast_2d(problem.y), problem.measured, problem.has_noise_level
    draws = result.forecast(key, count := int(np.clip(MOST_VALUES // y.size, 100, 2000)))
    noisy = result.predictive(key, count) if known.any() else draws
    figure, axes = layout.subplots(1, 1, 7, 4)
    panel, is_series = axes[0, 0], (x is not None or are_dates) and (np.diff(places) > 0).all()
    parts = {"fitted": measured, "forecast": ~measured}
    if as_band := bool(is_series and len(places) >= _LEAST_IN_BAND):
        first, last = places[measured][[0, -1]]
        parts["fitted"] = (first <= places) & (places <= last)
        parts["forecast"] = (places <= first) & ~measured[0] | (places >= last) & ~measured[-1]
    for name, mask in parts.items():
        # Correlated noise is narrower in a gap than in a new observation, so a band has only one.
        is_alike = measured == (2 * np.sum(mask & measured) > mask.sum())
        is_alike |= not problem.has_correlated_noise
        bands = [("a measurement", 0.95, 0.25, noisy, known & is_alike)]
        bands += [("the model", *style, draws, mask | True) for style in [(0.95, 0.55), (0.5, 1.0)]]
        for what, level, strength, values, drawn in bands:
            # Tints, since translucent bars that overlap would all turn dark.
            colour = layout.tint(POSTERIOR if name == "fitted" else TRUTH, strength)
            style = {"color": colour, "label": f"{name}: {what}, {level:.0%}"}
            _intervals(panel, places[drawn], values[:, drawn], mask[drawn], level, as_band, style)
    size = np.clip(200 / measured.sum(), 1.5, 3)
    panel.plot(np.tile(places, len(y)), y.ravel(), "o", color="k", markersize=size, label="data")
    if y_new is None:
        panel.plot([], [], " ", label=" ")  # keeps each colour in its own column of the legend
    else:
        new = measurements.held_out(problem, y_new)
        panel.plot(places, new, "x", color="k", markersize=size + 1.5, mew=0.7, label="held out")
    panel.set(xlabel=xlabel, ylabel=ylabel)
    _mark_outputs(panel, result, x)
    layout.legend(figure, panel, columns=3)
    return figure


def residuals(result: Result, x: ArrayLike | None = None, *, xlabel: str = "output") -> Figure:
    """The standardised residuals in order, against the fitted outputs, and against N(0, 1).

    If the likelihood is right, the first two show no pattern and the third a straight line.

    Args:
        result, x, xlabel: as for `predictive`.

    Returns:
        The matplotlib figure.
    """
    check_instance("result", result, Result)
    scores, places = result.residuals, _places(result, x)[0]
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
    panel: Any,
    places: Array,
    draws: Array,
    mask: Array,
    level: float,
    as_band: bool,
    style: dict[str, str],
) -> None:
    """Draw the central intervals of the outputs in this mask, as a band or as bars."""
    if not len(shown := np.flatnonzero(mask)[:: 1 + mask.sum() // _MOST_POINTS]):
        return
    levels = [0.5 - level / 2, 0.5 + level / 2]
    low, high = np.quantile(draws if as_band else draws[:, shown], levels, axis=0)
    if as_band:
        panel.fill_between(places, low, high, where=mask, linewidth=0, **style)
    else:
        panel.vlines(places[shown], low, high, linewidth=np.clip(200 / len(places), 1, 8), **style)


def _places(result: Result, x: ArrayLike | None) -> tuple[Array, bool]:
    """Where each output goes; and whether those numbers are matplotlib's for dates."""
    size, labels = result.problem.likelihood.size, result.problem.labels
    own, values = labelled(dates_in(labels) if x is None else x)
    if values is None:
        return np.arange(size), False
    values = np.asarray(x if hasattr(x, "dtype") else values).reshape(np.shape(values))
    if values.dtype.kind in "OU" and all(isinstance(v, str) for v in values.flat):
        values = dates_in(tuple(values.flat)) or values
    if are_dates := all(isinstance(v, np.datetime64 | datetime.date) for v in np.ravel(values)):
        values = optional("matplotlib.dates", "plots").date2num(values)
    places = finite_array("x", in_order("x", Labelled(values, own) if own else values, labels))
    if places.shape != (size,):
        raise ValueError(f"x must have shape {(size,)}, not {places.shape}.")
    return places, are_dates


def _mark_outputs(panel: Any, result: Result, x: ArrayLike | None) -> None:
    labels = result.problem.labels
    if _places(result, x)[1]:
        dates = optional("matplotlib.dates", "plots")
        panel.xaxis.set_major_locator(locator := dates.AutoDateLocator(maxticks=8))
        panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        panel.set_xlabel("date" if panel.get_xlabel() == "output" else panel.get_xlabel())
    elif x is None and labels is not None:
        shown = range(0, len(labels), -(-len(labels) // _MOST_TICKS))
        panel.set_xticks(shown, [layout.literal(labels[i]) for i in shown], rotation=45, ha="right")
    else:
        panel.locator_params(axis="x", integer=x is None)
