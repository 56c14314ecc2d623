"""Prior files in the TOML format of EnsembleKalmanProcesses.jl."""

import os
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from cesjax.io.files import read_toml
from cesjax.priors import distributions
from cesjax.priors.constrained import Constrained, constrained_gaussian
from cesjax.priors.distributions import Distribution
from cesjax.priors.product import Stack

MOST_DEPTH = 16

_TOKEN = re.compile(
    r"\s*(?:(?P<number>[+-]?(?:Inf\b|(?:\d[\d_]*\.?\d*|\.\d+)(?:[eEf][+-]?\d+)?))"
    r"|(?P<name>[^\W\d][\w!]*)|\"(?P<text>[^\"]*)\"|(?P<mark>[()\[\],;=]))"
)

MOST_REPEATS = 10_000

_PRIOR = re.compile(r"\s*((VectorOf)?Parameterized|Samples|constrained_gaussian)\(")
_SCALAR_LAWS: dict[str, Any] = {
    "Normal": distributions.Normal,
    "LogNormal": distributions.LogNormal,
    "Gamma": distributions.Gamma,
    "Uniform": distributions.Uniform,
}


class Call(NamedTuple):
    name: str
    arguments: list[Any]
    keywords: dict[str, Any]


def parse(text: str) -> Any:
    """A float, a name or string (as str), a `Call`, or a list; a matrix is a list of rows."""
    tokens: list[tuple[str, str]] = []
    position, text = 0, text.rstrip()
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None or match.lastgroup is None:
            raise ValueError(f"cannot read {text[position:].strip()!r:.30}")
        kind, word = match.lastgroup, match[match.lastgroup]
        # Julia would take 1-2 for a subtraction, and 2x for a product.
        if kind != "mark" and tokens and tokens[-1][0] != "mark" and not text[position].isspace():
            raise ValueError(f"arithmetic is not supported, at {text[position:]!r:.30}")
        tokens.append((kind, word))
        position = match.end()
    stack = [("end", ""), *reversed(tokens)]
    value = _value(stack, 0)
    if len(stack) > 1:
        raise ValueError(f"unexpected {stack[-1][1]!r} after the end")
    return value


def _take(stack: list[tuple[str, str]], mark: str) -> bool:
    found = stack[-1] == ("mark", mark)
    if found:
        stack.pop()
    return found


def _value(stack: list[tuple[str, str]], depth: int) -> Any:
    if depth > MOST_DEPTH:
        raise ValueError(f"it is nested more than {MOST_DEPTH} deep")
    if _take(stack, "["):
        return _array(stack, depth + 1)
    kind, word = stack[-1]
    if kind in ("mark", "end"):
        raise ValueError(f"unexpected {word!r}" if word else "it ends too soon")
    stack.pop()
    if kind == "number":
        return float(word if "Inf" in word else word.replace("_", "").replace("f", "e"))
    return _call(word, stack, depth + 1) if kind == "name" and _take(stack, "(") else word


def _array(stack: list[tuple[str, str]], depth: int) -> list[Any]:
    rows: list[list[Any]] = [[]]
    while not _take(stack, "]"):
        rows[-1].append(_value(stack, depth))
        if not _take(stack, ",") and _take(stack, ";"):
            rows.append([])
    return rows[0] if len(rows) == 1 else [row for row in rows if row]


def _call(name: str, stack: list[tuple[str, str]], depth: int) -> Call:
    call = Call(name, [], {})
    while not _take(stack, ")"):
        value = _value(stack, depth)
        if isinstance(value, str) and _take(stack, "="):
            call.keywords[value] = _value(stack, depth)
        else:
            call.arguments.append(value)
        if not (_take(stack, ",") or _take(stack, ";") or stack[-1] == ("mark", ")")):
            raise ValueError(f"expected ',' or ')' in {name}(...)")
    return call


def read_prior(path: str | os.PathLike[str]) -> dict[str, Distribution]:
    """Read a prior file of EnsembleKalmanProcesses.jl. It is parsed, never run.

    Args:
        path: a TOML file with a table for each parameter. docs/files.md gives the format.

    Returns:
        The calibrated parameters' distributions by name, in the file's order.
    """
    return prior_from_tables(read_toml(Path(path)), Path(path))


def prior_from_tables(tables: dict[str, Any], source: Path) -> dict[str, Distribution]:
    prior = {}
    for name, table in tables.items():
        if not isinstance(table, dict):
            continue
        _refuse_hidden_priors(source, name, table)
        if "constraint" in table and not {"prior", "value"} & table.keys():
            warnings.warn(
                f"{source}, [{name}] has a constraint but no prior, so it is not calibrated.",
                stacklevel=3,
            )
        if table.get("prior", "fixed") != "fixed":
            try:
                prior[name] = _distribution(name, table)
            except (ValueError, TypeError) as error:
                raise ValueError(f"{source}, [{name}]: {error}") from None
    if not prior:
        raise ValueError(f"{source}: no table has a prior, so there is nothing to calibrate.")
    return prior


def _refuse_hidden_priors(source: Path, name: str, table: dict[str, Any], depth: int = 0) -> None:
    """Refuse a parameter that was meant to be calibrated, and would pass for a fixed one."""
    for key, value in table.items():
        if isinstance(value, dict):
            _refuse_hidden_priors(source, f"{name}.{key}", value, depth + 1)
        elif isinstance(value, str) and (key.strip().lower() == "prior" or _PRIOR.match(value)):
            if depth and value != "fixed":
                raise ValueError(
                    f'{source}, [{name}]: a dot nests one table in another. Write ["{name}"].'
                )
            if "prior" not in table:
                raise ValueError(f"{source}, [{name}]: the key {key!r} must be spelt prior.")


def _distribution(name: str, table: dict[str, Any]) -> Distribution:
    if "L1" in table and "L2" in table:
        raise ValueError("give L1 or L2, not both")
    match _parsed(table, "prior"):
        case Call(
            "constrained_gaussian",
            [str(), float(mean), float(sd), float(low), float(high)],
            keywords,
        ):
            if unknown := set(keywords) - {"repeats"}:
                raise ValueError(f"constrained_gaussian does not take {sorted(unknown)}")
            count = _count(keywords.get("repeats", 1.0))
            return constrained_gaussian(np.full(count, mean) if count > 1 else mean, sd, low, high)
        case Call("Parameterized", [dist], _):
            base = _described(dist)
        case Call("VectorOfParameterized", [items], _):
            base = _vector([_described(item) for item in _items(items)])
        case Call("Samples", [list(matrix)], _):
            warnings.warn(
                f"The Samples prior of {name!r} is replaced by the Gaussian of its moments.",
                stacklevel=4,
            )
            base = _moments(np.atleast_2d(np.array(matrix, float)))
        case _:
            raise ValueError(
                "prior must be Parameterized(D), VectorOfParameterized([...]), Samples([...]) or "
                "constrained_gaussian(name, mean, sd, lower, upper)"
            )
    bounds = np.array([_bounds(item) for item in _items(_parsed(table, "constraint"))])
    if len(bounds) != np.prod(base.shape):
        raise ValueError(f"there are {len(bounds)} constraints for a prior of shape {base.shape}")
    low, high = bounds.T.reshape(2, *base.shape)
    return base if np.isinf(bounds).all() else Constrained(base, np.asarray(low), np.asarray(high))


def _parsed(table: dict[str, Any], key: str) -> Any:
    if not isinstance(table.get(key), str):
        raise ValueError(f"{key} must be given, as a string")
    return parse(table[key])


def _count(value: Any) -> int:
    if not (isinstance(value, float) and value.is_integer() and 1 <= value <= MOST_REPEATS):
        raise ValueError(
            f"a count must be a whole number from 1 to {MOST_REPEATS}, not {value!r:.30}"
        )
    return int(value)


def _items(expression: Any) -> list[Any]:
    match expression:
        case Call("repeat", [list(items), count], _):
            _count(float(len(items) * _count(count)))
            return items * _count(count)
    return expression if isinstance(expression, list) else [expression]


def _described(expression: Any) -> Distribution:
    match expression:
        case Call(name, [float(first), float(second)], _) if name in _SCALAR_LAWS:
            return _SCALAR_LAWS[name](first, second)
        case Call("MvNormal", [float(size), float(sd)], _):
            return distributions.Normal(np.zeros(_count(size)), sd)
        case Call("MvNormal", [list(mean), list(cov)], _):
            return distributions.MultivariateNormal(np.array(mean), np.array(cov))
    raise ValueError(
        f"a distribution must be MvNormal or one of {list(_SCALAR_LAWS)}, with two arguments"
    )


def _vector(parts: list[Distribution]) -> Distribution:
    if not parts or any(part.shape for part in parts):
        raise ValueError("VectorOfParameterized takes a list of scalar distributions")
    if len({type(part) for part in parts}) > 1:
        return Stack(tuple(parts))
    fields = zip(*map(jax.tree.leaves, parts))
    return type(parts[0])(*map(np.stack, fields))


def _moments(samples: np.ndarray) -> Distribution:
    """A normal prior from Julia's `Samples`, which has a column for each sample.

    Too few samples for a covariance give independent coordinates.
    """
    if samples.ndim != 2 or samples.shape[1] < 2:
        raise ValueError("Samples needs a matrix with at least two columns")
    mean, sd = samples.mean(axis=1), samples.std(axis=1, ddof=1)
    if len(mean) == 1:
        return distributions.Normal(mean[0], sd[0])
    if np.linalg.matrix_rank(samples - mean[:, None]) < len(mean):
        return distributions.Normal(mean, sd)
    return distributions.MultivariateNormal(mean, np.cov(samples))


def _bounds(expression: Any) -> tuple[float, float]:
    match expression:
        case Call("no_constraint", [], _):
            return -np.inf, np.inf
        case Call("bounded_below", [float(low)], _) if low < np.inf:
            return low, np.inf
        case Call("bounded_above", [float(high)], _) if high > -np.inf:
            return -np.inf, high
        case Call("bounded", [float(low), float(high)], _) if low < high:
            return low, high
    raise ValueError(
        "a constraint must be no_constraint(), bounded_below(a), bounded_above(b) or "
        "bounded(a, b) with a < b"
    )
