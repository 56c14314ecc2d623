"""The likelihood to try next, as a call that can be pasted. It keeps what the present one has."""

import dataclasses
from typing import Any

import numpy as np

from cesjax.likelihoods import Binomial, Correlated, Gaussian, Joint, Poisson, StudentT
from cesjax.likelihoods.model import is_zero
from cesjax.priors.distributions import Gamma, HalfCauchy, LogNormal, Normal, Uniform
from cesjax.problem.problem import Problem
from cesjax.results.residuals import Symptoms, patterns, symptoms

_ARGUMENTS = "result.problem.noise_arguments"
_ANY_CORRELATION = "cesjax.Uniform(0, 0.99)"
_OUTLIER = 3.5  # a standardised residual


def advice(problem: Problem, residuals: np.ndarray, fitted: np.ndarray) -> list[str]:
    """At most one note: what the residuals show that the likelihood does not allow for."""
    seen = symptoms(patterns(residuals, fitted), bool(problem.likelihood.robust.any()))
    if not any(seen):
        return []
    note = f"The residuals {seen}, which the likelihood does not allow for, so the intervals are "
    note += "probably too narrow."
    sizes = np.fmax.reduce(abs(residuals), initial=0)
    if seen.heavy and len(worst := np.argsort(-sizes)[: np.sum(sizes > _OUTLIER)]):
        note += f" The largest are at {problem.listed(worst)}."
    if not problem.is_synthetic and (call := _call(problem, residuals, fitted, seen)):
        note += f" Try likelihood={call} with start_from=result, which reuses these runs."
    if seen.serial and not isinstance(problem.noise_arguments["likelihood"], Correlated):
        note += " If the data are at uneven times, cesjax.likelihoods.Correlated suits them better."
    return [note]


def _call(problem: Problem, residuals: np.ndarray, fitted: np.ndarray, seen: Symptoms) -> str:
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


def _revised(model: Any, path: str, errors: np.ndarray, fitted: np.ndarray, seen: Symptoms) -> str:
    """For one error model, which `path` names; or for the arguments of a `Gaussian`."""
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
    """A prior that allows ten times more or less."""
    return f"cesjax.LogNormal({np.log(value or 1):.2g}, 1)"


def _source(value: Any, path: str) -> str:
    """A number or a simple prior as it would be typed; or else where to find it."""
    if value.shape != ():
        return path
    if isinstance(value, np.ndarray):
        return f"{value:.6g}"
    if type(value) not in (Normal, LogNormal, Uniform, HalfCauchy, Gamma):
        return path
    numbers = (f"{getattr(value, x.name):.4g}" for x in dataclasses.fields(value) if x.repr)
    return f"cesjax.{type(value).__name__}({', '.join(numbers)})"
