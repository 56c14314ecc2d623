"""Tables for people, as text or as HTML."""

import collections
import html

import numpy as np

Columns = dict[str, list[str]]

_MOST_NAMED = 10


def listed(noun: str, names: list[str]) -> str:
    """Such as "outputs [a, b]"."""
    more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
    return f"{noun}{'s' * (len(names) > 1)} [{', '.join(names[:_MOST_NAMED])}]{more}"


def moment_columns(draws: np.ndarray, truth: np.ndarray | None) -> Columns:
    """The moments of (draws, parameters), with enough digits for a narrow posterior."""
    draws = np.asarray(draws, float)
    low, high = np.quantile(draws, [0.025, 0.975], axis=0)
    mean, sd = draws.mean(axis=0), draws.std(axis=0)
    narrowness = np.nan_to_num(np.log10((np.abs(mean) + sd + 1e-300) / (sd + 1e-300)))
    digits = np.clip(3 + narrowness, 3, 12).astype(int)
    values = {"truth": truth, "mean": mean, "sd": sd, "2.5%": low, "97.5%": high}
    return {
        name: [f"{x:.{3 if name == 'sd' else n}g}" for x, n in zip(column, digits)]
        for name, column in values.items()
        if column is not None
    }


def field_columns(
    fields: dict[str, np.ndarray], draws: np.ndarray, truth: np.ndarray | None
) -> Columns:
    """A row for each named set of columns, with the range of their means and of their sds."""
    columns: Columns = collections.defaultdict(list)
    for name, own in fields.items():
        values = np.asarray(draws[:, own], float)
        columns["field"].append(name)
        columns["values"].append(str(len(own)))
        for title, moment in ("means", values.mean(axis=0)), ("sds", values.std(axis=0)):
            columns[title].append(f"{moment.min():.3g} to {moment.max():.3g}")
        if truth is not None:
            low, high = np.quantile(values, [0.025, 0.975], axis=0)
            share = np.mean((low <= truth[own]) & (truth[own] <= high))
            columns["truth in 95%"].append(f"{share:.0%}")
    return dict(columns)


def as_text(columns: Columns) -> str:
    widths = [max(map(len, [name, *cells])) for name, cells in columns.items()]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
        for row in [tuple(columns), *zip(*columns.values())]
    )


def as_html(columns: Columns) -> str:
    body = "".join(f"<tr>{tagged('td', *row)}</tr>" for row in zip(*columns.values()))
    return f"<table><thead><tr>{tagged('th', *columns)}</tr></thead><tbody>{body}</tbody></table>"


def tagged(tag: str, *texts: str) -> str:
    return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)
