"""The emulator against runs, and predictions against the data."""

import jax
import numpy as np
from numpy.typing import ArrayLike

from cesjax.emulators import Emulator
from cesjax.plots import layout
from cesjax.plots.layout import POSTERIOR, PRIOR, Figure
from cesjax.problem.arrays import in_float64
from cesjax.problem.validation import check_instance, finite_array
from cesjax.workflow.result import Result
from cesjax.workflow.runs import Runs

_MOST_POINTS = 5000
_MOST_PREDICTED = 20_000_000  # draws times outputs


@in_float64
def held_out(emulator: Emulator, runs: Runs | None = None) -> Figure:
    """The emulator's errors on `runs` that it has not seen, or else in leave-one-out."""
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
    result: Result, x: ArrayLike | None = None, *, xlabel: str = "output", ylabel: str = "value"
) -> Figure:
    """The data, and the intervals in which the emulated posterior expects a new observation.

    `x` places the outputs, as times would.
    """
    check_instance("result", result, Result)
    y = np.atleast_2d(result.problem.y)
    places = np.arange(y.shape[1]) if x is None else finite_array("x", x)
    if places.shape != y.shape[1:]:
        raise ValueError(f"x must have shape {y.shape[1:]}, not {places.shape}.")
    draws = result.predictive(jax.random.key(0), int(np.clip(_MOST_PREDICTED // y.size, 100, 2000)))
    order = np.argsort(places)[:: -(-len(places) // _MOST_POINTS)]
    places, y, draws = places[order], y[:, order], draws[:, order]
    quantiles = np.quantile(draws, [0.025, 0.25, 0.75, 0.975], axis=0)

    figure, axes = layout.subplots(2, 1, 7, 4.8)
    views = [(0, 1, ylabel), (draws.mean(axis=0), draws.std(axis=0), "in predictive sd")]
    for panel, (centre, scale, label) in zip(axes[:, 0], views):
        low, lower, upper, high = (quantiles - centre) / scale
        width = np.clip(200 / len(places), 0.3, 8)
        panel.vlines(places, low, high, POSTERIOR, linewidth=width, alpha=0.3, label="95%")
        panel.vlines(places, lower, upper, POSTERIOR, linewidth=width, alpha=0.6, label="50%")
        data = np.tile(places, len(y)), ((y - centre) / scale).ravel()
        panel.plot(*data, "o", color="black", markersize=np.clip(width, 1, 3), label="data")
        panel.set(xlabel=xlabel, ylabel=label)
        panel.locator_params(axis="x", integer=x is None)
        panel.label_outer()
    layout.legend(figure, axes[0, 0])
    return figure
