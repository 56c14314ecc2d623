"""A problem, less its simulator, as plain JSON values and back."""

import dataclasses
import json
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from tinygp import kernels, transforms

from cesjax import likelihoods
from cesjax.arguments.axes import Axis, Labels, laid_out, layout_of
from cesjax.arguments.labels import Labelled
from cesjax.likelihoods.covariances import BlockDiagonal, LowRank
from cesjax.likelihoods.inequality import Inequality
from cesjax.likelihoods.model import ErrorModel
from cesjax.priors import distributions as laws
from cesjax.priors.constrained import Constrained
from cesjax.priors.distributions import Distribution
from cesjax.priors.fields import GaussianField
from cesjax.priors.foreign import Tabulated
from cesjax.priors.joint import LowRankNormal, TruncatedGaussian
from cesjax.priors.prior import ROOT
from cesjax.priors.product import Block, Entry
from cesjax.priors.region import Region
from cesjax.priors.structure import path_name
from cesjax.problem.problem import Problem
from cesjax.storage.directory import packed, unpacked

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
    "Tabulated": Tabulated,
    "LowRank": LowRank,
    "GaussianField": GaussianField,
    "LowRankNormal": LowRankNormal,
    "TruncatedGaussian": TruncatedGaussian,
    "Inequality": Inequality,
}
_KINDS |= {
    f"kernels.{name}": getattr(kernels, name)
    for name in ("Exp", "ExpSquared", "Matern32", "Matern52", "Cosine", "ExpSineSquared")
    + ("RationalQuadratic", "Constant", "DotProduct", "Polynomial", "Sum", "Product", "L2Distance")
}
_KINDS |= {f"transforms.{x}": getattr(transforms, x) for x in ("Linear", "Cholesky")}
_KINDS |= {
    f"likelihoods.{name}": getattr(likelihoods, name)
    for name in ("Gaussian", "StudentT", "LogNormal", "Correlated")
    + ("Poisson", "NegativeBinomial", "Binomial", "Synthetic")
}
_MOST_LISTED = 1000  # entries of an array in a field or a block; more are packed


def describe(problem: Problem) -> dict[str, Any]:
    prior = problem.prior
    template, settings = prior.whole.template, dict(prior.settings)
    nested: dict[str, Any] = {}
    if tuple(template) != prior.whole.names:
        nested = {"structure": _outline(template, settings)}
    blocks = [group for group in prior.product.groups if isinstance(group, Block)]
    if blocks:
        nested["blocks"] = [[block.name, _encode(block.law, True)] for block in blocks]
    if problem.featured:
        nested["featured"] = list(problem.featured)
    if problem.region is not None:
        nested["constraint"] = [float(problem.region.mass), float(problem.region.balance)]
    numbers = {id(block): number for number, block in enumerate(blocks)}
    return nested | {
        "names": list(prior.names) if prior.is_dict else None,
        "prior": [
            {"kind": "Entry", "block": numbers[id(law.block)], "index": law.index}
            if isinstance(law, Entry)
            else _encode(law)
            for law in prior.blocks
        ],
        "fixed": {name: np.asarray(value).tolist() for name, value in prior.fixed.items()},
        "y": _encode(problem.y),
        "labels": problem.labels and list(problem.labels),
        "axes": _grids(problem.labels),
        **{name: _encode(value) for name, value in problem.noise_arguments.items()},
    }


def rebuild(description: dict[str, Any]) -> Problem:
    joint = [Block(_decode(law), name) for name, law in description.get("blocks", ())]
    names, blocks = (
        description["names"],
        [
            Entry(joint[x["block"]], x["index"]) if x["kind"] == "Entry" else _decode(x)
            for x in description["prior"]
        ],
    )
    arguments = "noise_sd", "noise_cov", "noise_groups", "likelihood"
    noise = {name: _decode(description[name]) for name in arguments}
    if noise["noise_groups"] is not None:
        noise["noise_groups"] = noise["noise_groups"].astype(int)
    fixed = {
        name: np.array(x) if isinstance(x, list) else x for name, x in description["fixed"].items()
    }
    if "structure" in description:
        rest = iter(blocks)
        prior = _filled(description["structure"], lambda x: fixed[x] if x in fixed else next(rest))
        prior = prior[ROOT] if names is None else prior
    else:
        prior = blocks[0] if names is None else dict(zip(names, blocks)) | fixed
    y, labels = _decode(description["y"]), description["labels"]
    if description["axes"] is not None:
        labels = laid_out({name: tuple(map(_axis, axes)) for name, axes in description["axes"]})
    elif labels is not None:
        labels = tuple(labels)
    problem = Problem(None, prior, Labelled(y, labels), **noise)
    if "constraint" in description:
        mass, balance = np.array(description["constraint"], float)
        problem = problem.but(region=Region(None, problem.prior, mass, balance, None, ()))
    return problem.featuring(description.get("featured", ()))


def _grids(labels: Labels) -> Any:
    """The axes of the data, where the labels alone do not give them."""
    layout = layout_of(labels or ())
    if not any(len(axes) > 1 or axis.coordinates for axes in layout.values() for axis in axes):
        return None
    return json.loads(json.dumps(list(layout.items())))


def _axis(stored: list[Any]) -> Axis:
    size, ticks, kind, dimension, coordinates = stored
    others = tuple((name, tuple(values)) for name, values in coordinates)
    return Axis(size, ticks and tuple(ticks), kind, dimension, others)


def _outline(node: Any, settings: dict[str, Any]) -> Any:
    """A template of names. A class of the user's is stored as a dict of its fields."""
    if node is None or isinstance(node, str):
        return None if node in settings else node
    if type(node) in (list, tuple):
        return {type(node).__name__: [_outline(x, settings) for x in node]}
    if not isinstance(node, dict):
        children = jax.tree.leaves_with_path(node, lambda x: x is not node)
        node = {path_name(path): x for path, x in children}
    return {"dict": [[key, _outline(x, settings)] for key, x in node.items()]}


def _filled(outline: Any, leaf: Callable[[str], Any]) -> Any:
    if not isinstance(outline, dict):
        return outline and leaf(outline)
    ((kind, children),) = outline.items()
    if kind == "dict":
        return {key: _filled(x, leaf) for key, x in children}
    return (list if kind == "list" else tuple)(_filled(x, leaf) for x in children)


def _encode(value: Any, packing: bool = False) -> Any:
    if value is None:
        return None
    if isinstance(value, laws.Stack):
        return {"kind": "Stack", "parts": _encode(value.product.laws)}
    if isinstance(value, BlockDiagonal):
        return {"kind": "BlockDiagonal", "blocks": list(map(_encode, value.blocks))}
    if isinstance(value, likelihoods.Joint):
        parts = [[list(i), _encode(model)] for i, model in zip(value.indices, value.models)]
        return {"kind": "likelihoods.Joint", "parts": parts}
    laws_of_data = LowRank | ErrorModel | likelihoods.Synthetic
    if isinstance(value, Distribution | laws_of_data | kernels.Kernel | kernels.Distance):
        packing |= isinstance(value, GaussianField)
        kind = next((name for name, law in _KINDS.items() if type(value) is law), None)
        if kind is None:
            return {
                "kind": f"custom {type(value).__name__}",
                "leaves": list(map(_encode, filter(eqx.is_array_like, jax.tree.leaves(value)))),
            }
        names = [field.name for field in dataclasses.fields(value) if field.repr]  # not labels
        fields = {name: _encode(getattr(value, name), packing) for name in names}
        return {"kind": kind, **fields}
    if isinstance(value, tuple) and value and isinstance(value[0], Distribution):
        return [_encode(part) for part in value]
    # JSON has no infinity or NaN, so those go as strings.
    array = np.asarray(value, float)
    if packing and array.size > _MOST_LISTED:
        return packed(array)
    return np.where(np.isfinite(array), array.astype(object), array.astype(str)).tolist()


def _decode(value: Any) -> Any:
    if value is None:
        return None
    if isinstance(value, list) and isinstance(value[0], dict):
        return tuple(map(_decode, value))
    if not isinstance(value, dict):
        return np.array(value, float)
    if value["kind"] == "packed":
        return unpacked(value)
    if value["kind"] == "BlockDiagonal":
        return BlockDiagonal(value["blocks"])
    if value["kind"] == "likelihoods.Joint":
        return likelihoods.Joint((indices, _decode(model)) for indices, model in value["parts"])
    if value["kind"] not in _KINDS:
        raise ValueError(
            f"The problem has a {value['kind'].removeprefix('custom ')} of your own, whose code is "
            "not stored: pass the problem to cesjax.load."
        )
    fields = {name: _decode(field) for name, field in value.items() if name != "kind"}
    if value["kind"] == "MultivariateNormal":
        return laws.MultivariateNormal(fields["mean"], fields["factor"] @ fields["factor"].T)
    return _KINDS[value["kind"]](**fields)
