"""A result as one HTML page that needs no other file."""

import base64
import contextlib
import html
import io

import numpy as np

from cesjax import plots
from cesjax._base.display import as_html, tagged
from cesjax._base.errors import optional
from cesjax.adaptive.result import Result
from cesjax.plots.layout import Figure
from cesjax.stages.runs import Runs

_MOST_FAILURES, _MOST_COLUMNS = 200, 100
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; max-width: 60rem; margin: 1rem auto;
       padding: 0 1rem; overflow-wrap: anywhere }
header { border-left: 8px solid; padding: .1rem 1rem }
.accurate { border-color: #2e7d32; background: #edf7ed }
.cautious { border-color: #b26a00; background: #fff4e0 }
.unreliable { border-color: #c62828; background: #fdecea }
.wide { overflow-x: auto; overflow-wrap: normal }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .7rem; text-align: right; border-bottom: 1px solid #ddd }
tr > :first-child, .failures tr > * { text-align: left }
figure { margin: 1.5rem 0 } img { max-width: 100% } figcaption { color: #555 }
"""


def page(result: Result, title: str) -> str:
    check = result.check
    verdict = tagged("h1", *result.headline.splitlines())
    if reasons := [*check.reasons, *result.notes]:
        verdict += f"<ul>{tagged('li', *reasons)}</ul>"
    colour = "cautious" if check.passed and result.contradicts else check.grade
    predictive = residuals = None
    with contextlib.suppress(TypeError):  # a Custom likelihood has neither, and an old result one
        predictive = plots.predictive(result)
        residuals = plots.residuals(result)
    forecasts = result.forecast_columns()
    figures = {
        "The posterior beside the prior.": plots.corner(result),
        "Each parameter on the scale of its prior.": plots.forest(result),
        "The data, and the intervals expected of a new observation.": predictive,
        "The forecasts of the model's value, and outside them those of a measurement.": forecasts
        and plots.forecast(result),
        "The residuals, which are independent N(0, 1) if the likelihood is right.": residuals,
        "The runs, batch by batch.": plots.ensemble(result.problem, result.runs),
        "Each run against the emulator's prediction from the others.": plots.held_out(
            result.emulator
        ),
        "The chains.": plots.traces(result),
    }
    return "\n".join(
        [
            '<!doctype html><html lang="en"><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width">',
            f"{tagged('title', title)}<style>{_STYLE}</style>",
            f'<header class="{colour}">{verdict}</header>',
            tagged("h2", f"The posterior of {title}"),
            *(f'<div class="wide">{as_html(table)}</div>' for table in result.tables()),
            f'<h2>Forecasts</h2><div class="wide">{as_html(forecasts)}</div>' * bool(forecasts),
            tagged("p", *result.forecast_remarks(), *result.remarks()),
            tagged("h2", "Plots"),
            *(_embedded(figure, caption) for caption, figure in figures.items() if figure),
            tagged("h2", "Cost") + tagged("p", *result.cost()),
            tagged("h2", "Failed runs") + _failures(result.runs),
            "</html>",
        ]
    )


def _embedded(figure: Figure, caption: str) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=150)
    optional("matplotlib.pyplot", "plots").close(figure)
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    attributes = f'width="{100 * figure.get_figwidth():.0f}" alt="{html.escape(caption)}"'
    return f'<figure>{tagged("figcaption", caption)}<img {attributes} src="{source}"></figure>'


def _failures(runs: Runs) -> str:
    ids = np.flatnonzero(runs.failed)
    if ids.size == 0:
        return tagged("p", "None.")
    shown = runs[ids[:_MOST_FAILURES]]
    columns = {
        "run": list(map(str, ids)),
        "batch": list(map(str, shown.batch)),
        "what went wrong": [text or "NaN, infinite or absurdly large" for text in shown.errors],
    }
    labels = runs.prior.labels if runs.prior.size <= _MOST_COLUMNS else ()
    for label, values in zip(labels, runs.prior.flatten(shown.parameters).T):
        columns[f" {label}"] = [f"{x:.6g}" for x in values]  # the space keeps "run" a free name
    more = tagged("p", f"The first {len(shown)} of {ids.size}.") * (len(shown) < ids.size)
    return f'{more}<div class="wide failures">{as_html(columns)}</div>'
