"""Patterns in the residuals that the likelihood does not allow for, and the one to try next."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from cesjax._base.tracing import Array
from cesjax.likelihoods import Binomial, Correlated, Gaussian, Joint, Poisson, StudentT
from cesjax.likelihoods.likelihood import is_zero
from cesjax.likelihoods.problem import Problem
from cesjax.priors.distributions import Gamma, HalfCauchy, LogNormal, Normal, Uniform

_LEAST_VALUES = 20  # with fewer, no pattern is plain
_FALSE_ALARM = 0.005  # for each of the three patterns
# Smaller effects change an interval by under a quarter, however sure we are of them.
_LEAST_CORRELATION = 0.2
_LEAST_KURTOSIS = 1.0
_LEAST_GROWTH = 0.2
# The runs' own variance over a stated noise's: on average, and in the worst of many components.
# Ignoring the first leaves 90% intervals with 75%.
_MOST_INTRINSIC = 2.0, 4.0

_ARGUMENTS = "result.problem.noise_arguments"
_ANY_CORRELATION = "cesjax.Uniform(0, 0.99)"
_OUTLIER = 3.5  # a standardised residual


class Patterns(NamedTuple):
    values: int
    rms: float
    autocorrelation: float  # at lag one
    kurtosis: float  # its excess over a Gaussian's
    growth: float  # the rank correlation of a residual's size with its output's

    def __str__(self) -> str:
        return (
            f"Residuals: root mean square {self.rms:.2f}, lag-1 correlation "
            f"{self.autocorrelation:.2f}, excess kurtosis {self.kurtosis:.1f}."
        )


def patterns(residuals: Array, outputs: Array) -> Patterns | None:
    """The patterns in standardised residuals (repeats, d), which are NaN where there are none."""
    known = np.isfinite(residuals)
    if known.sum() < _LEAST_VALUES or not np.ptp(residuals[known]):
        return None
    values = residuals[known]
    z = (values - values.mean()) / values.std()  # neighbours may have forecasts between them
    sizes = np.broadcast_to(np.abs(outputs), residuals.shape)[known]
    # Equal outputs share a rank, or their order would pass for their size.
    ranks = [np.searchsorted(np.sort(x), x) for x in (np.abs(values), sizes)]
    return Patterns(
        values=len(values),
        rms=float(np.sqrt(np.mean(values**2))),
        autocorrelation=float(z[1:] @ z[:-1] / len(values)),
        kurtosis=float(np.mean(z**4) - 3),
        growth=float(np.corrcoef(ranks)[0, 1]) if np.ptp(ranks[1]) else 0.0,
    )


class Symptoms(NamedTuple):
    serial: bool = False
    heavy: bool = False
    growing: bool = False

    def __str__(self) -> str:
        words = "are autocorrelated", "have heavy tails", "grow with the output"
        return " and ".join(text for text, is_shown in zip(words, self) if is_shown)


def symptoms(found: Patterns | None, robust: bool) -> Symptoms:
    """The patterns that are beyond chance. A `robust` likelihood allows heavy tails."""
    if found is None:
        return Symptoms()
    chance = float(-ndtri(_FALSE_ALARM) / found.values**0.5)  # the correlation that chance reaches
    return Symptoms(
        found.autocorrelation > max(_LEAST_CORRELATION, chance),
        # Its standard error is √(24/n), but it is so skewed that its tail is half as long again.
        found.kurtosis > max(_LEAST_KURTOSIS, 1.5 * 24**0.5 * chance) and not robust,
        found.growth > max(_LEAST_GROWTH, chance),
    )


def excess_noise(problem: Problem, variances: Array) -> list[str]:
    """A note, if the runs' intrinsic noise clearly exceeds the stated noise."""
    if problem.is_synthetic or problem.likelihood.nuisance is not None or not len(variances):
        return []
    if variances.mean() <= _MOST_INTRINSIC[0] and variances.max() <= _MOST_INTRINSIC[1]:
        return []
    return [
        f"Near the posterior the runs' own noise is up to {variances.max() ** 0.5:.3g} times the "
        "stated noise, and that was averaged out. If y is itself one such run, this posterior is "
        "too narrow: use likelihood=cesjax.likelihoods.Synthetic()."
    ]


def advice(problem: Problem, residuals: Array, fitted: Array) -> list[str]:
    """A note, or none, on patterns in the residuals and on the likelihood that would allow them."""
    seen = symptoms(patterns(residuals, fitted), bool(problem.likelihood.robust.any()))
    if not any(seen):
        return []
    note = f"The residuals {seen}, which the likelihood does not allow for, so the intervals are "
    note += "probably too narrow."
    sizes = np.fmax.reduce(np.abs(residuals), initial=0)
    if seen.heavy and len(worst := np.argsort(-sizes)[: np.sum(sizes > _OUTLIER)]):
        note += f" The largest are at {problem.listed(worst)}."
    if not problem.is_synthetic and (call := _call(problem, residuals, fitted, seen)):
        note += f" Try likelihood={call} with start_from=result, which reuses these runs."
    if seen.serial and not isinstance(problem.noise_arguments["likelihood"], Correlated):
        note += " If the data are at uneven times, cesjax.likelihoods.Correlated suits them better."
    return [note]


def _call(problem: Problem, residuals: Array, fitted: Array, seen: Symptoms) -> str:
    """Source code for a revised likelihood, or "" if there is none to suggest."""
    arguments, path = problem.noise_arguments, f'{_ARGUMENTS}["likelihood"]'
    model, groups = arguments["likelihood"], arguments["noise_groups"]
    errors = np.atleast_2d(problem.y) - fitted
    if groups is not None:
        masks = groups.clip(0) == np.arange(groups.max() + 1)[:, None]
        where = f'{_ARGUMENTS}["noise_groups"].clip(0) == '
        parts = [
            f"({where}{k}, {_revised(None, '', errors[:, x], fitted[x], seen)})"
            for k, x in enumerate(masks)
        ]
    elif isinstance(model, Joint):
        parts, changed = [], False
        for k, (x, part) in enumerate(zip(map(list, model.indices), model.models)):
            own, at = patterns(residuals[:, x], fitted[x]), f"{path}.models[{k}]"
            shown = symptoms(own, isinstance(part, StudentT))
            call = any(shown) and _revised(part, at, errors[:, x], fitted[x], shown)
            parts.append(f"({path}.indices[{k}], {call or at})")
            changed |= bool(call)
        if not changed:
            return ""
    elif model is None and (sd := arguments["noise_sd"]) is not None:
        return _revised({"sd": _source(sd, f'{_ARGUMENTS}["noise_sd"]')}, "", errors, fitted, seen)
    else:
        seen = seen._replace(serial=seen.serial or model is None)  # a noise_cov was correlated
        return _revised(model, path, errors, fitted, seen)
    return f"cesjax.likelihoods.Joint([{', '.join(parts)}])"


def _revised(model: Any, path: str, errors: np.ndarray, fitted: Array, seen: Symptoms) -> str:
    """Source code for one observation model, revised for these symptoms.

    `model` may also be a dict of a `Gaussian`'s arguments. `path` is an expression that gives it.
    """
    if isinstance(model, Binomial):
        return ""
    if isinstance(model, Poisson) and not seen.serial:
        return f"cesjax.likelihoods.NegativeBinomial({_about(0.1)})"
    size, kept = np.sqrt(np.nanmean(errors**2)), model if isinstance(model, dict) else {}
    if isinstance(model, Gaussian | StudentT | Correlated):
        fields = {x.name: getattr(model, x.name) for x in dataclasses.fields(model)}
        kept = {name: _source(x, f"{path}.{name}") for name, x in fields.items() if not is_zero(x)}
    if isinstance(model, Correlated) and not (seen.heavy or seen.growing):
        spacing = np.ptp(model.coordinates) / len(fitted) ** (1 / model.coordinates.ndim)
        unknown = f"sd={_about(size)}, length={_about(10 * spacing)}, white_sd={_about(size / 3)}"
        return f"cesjax.likelihoods.Correlated({kept['coordinates']}, {unknown})"
    is_robust = seen.heavy or isinstance(model, StudentT)
    kind, level = ("StudentT", "scale") if is_robust else ("Gaussian", "sd")
    kept = {name.replace("scale", "sd"): x for name, x in kept.items()}
    is_plain = model is None or isinstance(model, dict | Gaussian | StudentT | Correlated)
    is_relative = seen.growing or not is_plain  # as counts and a LogNormal are
    if is_relative:
        kept["relative_sd"] = _about(size / np.nanmean(abs(fitted + 0 * errors)))
    if is_relative or "sd" not in kept or isinstance(model, Correlated):
        kept["sd"] = _about(size / (1 + 2 * is_relative))
    if seen.serial or isinstance(model, Correlated):
        kept["autocorrelation"] = _ANY_CORRELATION
    words = [kept["sd"], *[f"df={kept.get('df', 4)}"] * is_robust]
    keywords = {"relative_sd": f"relative_{level}", "autocorrelation": "autocorrelation"}
    words += [f"{keyword}={kept[name]}" for name, keyword in keywords.items() if name in kept]
    return f"cesjax.likelihoods.{kind}({', '.join(words)})"


def _about(value: float) -> str:
    """Source code for a prior within a factor of about ten of this value."""
    return f"cesjax.LogNormal({np.log(value or 1):.2g}, 1)"


def _source(value: Any, path: str) -> str:
    """Source code for a number or a simple prior; for anything else, its `path`."""
    if value.shape != ():
        return path
    if isinstance(value, np.ndarray):
        return f"{value:.6g}"
    if type(value) not in (Normal, LogNormal, Uniform, HalfCauchy, Gamma):
        return path
    numbers = (f"{getattr(value, x.name):.4g}" for x in dataclasses.fields(value) if x.repr)
    return f"cesjax.{type(value).__name__}({', '.join(numbers)})"
