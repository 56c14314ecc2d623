"""A problem, less its simulator, as plain JSON values and back."""

import dataclasses
from typing import Any

import jax
import numpy as np

from cesjax.problem import distributions as laws
from cesjax.problem.constrained import Constrained
from cesjax.problem.covariances import BlockDiagonal, LowRank
from cesjax.problem.distributions import Distribution
from cesjax.problem.problem import Problem

# The names on the left are part of the stored format.
_KINDS: dict[str, Any] = {
    "Normal": laws.Normal,
    "LogNormal": laws.LogNormal,
    "Uniform": laws.Uniform,
    "TruncatedNormal": laws.TruncatedNormal,
    "HalfCauchy": laws.HalfCauchy,
    "Gamma": laws.Gamma,
    "MultivariateNormal": laws.MultivariateNormal,
    "Stack": laws.Stack,
    "Constrained": Constrained,
    "LowRank": LowRank,
}


def describe(problem: Problem) -> dict[str, Any]:
    prior = problem.prior
    return {
        "names": list(prior.names) if prior.is_dict else None,
        "prior": _encode(prior.blocks),
        "y": _encode(problem.y),
        **{name: _encode(value) for name, value in problem.noise_arguments.items()},
    }


def rebuild(description: dict[str, Any]) -> Problem:
    names, blocks = description["names"], [_decode(block) for block in description["prior"]]
    noise = {name: _decode(description[name]) for name in ("noise_sd", "noise_cov", "noise_groups")}
    if noise["noise_groups"] is not None:
        noise["noise_groups"] = noise["noise_groups"].astype(int)
    prior = blocks[0] if names is None else dict(zip(names, blocks))
    return Problem(None, prior, _decode(description["y"]), **noise)


def same(stored: Any, new: Any) -> bool:
    """Whether two descriptions agree, to the rounding that differs between machines."""
    shapes: list[Any] = [jax.tree.structure(side) for side in (stored, new)]
    left, right = jax.tree.leaves(stored), jax.tree.leaves(new)
    return shapes[0] == shapes[1] and all(
        a == b or (isinstance(a, float) and isinstance(b, float) and abs(a - b) <= 1e-11 * abs(a))
        for a, b in zip(left, right)
    )


def _encode(value: Any) -> Any:
    if value is None:
        return None
    if isinstance(value, BlockDiagonal):
        return {"kind": "BlockDiagonal", "blocks": list(map(_encode, value.blocks))}
    if isinstance(value, Distribution | LowRank):
        kind = next((name for name, law in _KINDS.items() if type(value) is law), None)
        if kind is None:
            return {
                "kind": f"custom {type(value).__name__}",
                "leaves": list(map(_encode, jax.tree.leaves(value))),
            }
        fields = {f.name: _encode(getattr(value, f.name)) for f in dataclasses.fields(value)}
        return {"kind": kind, **fields}
    if isinstance(value, tuple) and value and isinstance(value[0], Distribution):
        return [_encode(part) for part in value]
    # JSON has no infinity or NaN, so those go as strings.
    array = np.asarray(value, float)
    return np.where(np.isfinite(array), array.astype(object), array.astype(str)).tolist()


def _decode(value: Any) -> Any:
    if value is None:
        return None
    if isinstance(value, list) and isinstance(value[0], dict):
        return tuple(map(_decode, value))
    if not isinstance(value, dict):
        return np.array(value, float)
    if value["kind"] == "BlockDiagonal":
        return BlockDiagonal(value["blocks"])
    if value["kind"] not in _KINDS:
        raise ValueError(f"The prior has a {value['kind']}: pass the problem to cesjax.load.")
    fields = {name: _decode(field) for name, field in value.items() if name != "kind"}
    if "factor" in fields:
        return laws.MultivariateNormal(fields["mean"], fields["factor"] @ fields["factor"].T)
    return _KINDS[value["kind"]](**fields)
