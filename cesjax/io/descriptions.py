"""A problem without its simulator, and an emulator's method, as plain JSON values and back."""

import ast
import dataclasses
import json
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from tinygp import kernels, transforms

from cesjax import emulators, likelihoods
from cesjax._base.axes import Axis, Labels, laid_out, layout_of
from cesjax._base.labels import Labelled
from cesjax._base.tracing import function_in
from cesjax.emulators import Regressor
from cesjax.emulators.spectral_ridge import SpectralRidge
from cesjax.io.directory import packed, unpacked
from cesjax.likelihoods.continuous import Inequality
from cesjax.likelihoods.covariances import BlockDiagonal, LowRank
from cesjax.likelihoods.likelihood import ObservationModel
from cesjax.likelihoods.problem import Problem
from cesjax.priors import distributions
from cesjax.priors.constrained import Constrained
from cesjax.priors.distributions import Distribution
from cesjax.priors.fields import GaussianField, LowRankNormal, TruncatedGaussian
from cesjax.priors.foreign import Tabulated
from cesjax.priors.prior import ROOT, leaves_in_order, path_name
from cesjax.priors.product import Block, Entry, Stack
from cesjax.priors.region import Region

# The names on the left are part of the stored format.
KINDS: dict[str, Any] = {
    "Normal": distributions.Normal,
    "LogNormal": distributions.LogNormal,
    "Uniform": distributions.Uniform,
    "TruncatedNormal": distributions.TruncatedNormal,
    "HalfCauchy": distributions.HalfCauchy,
    "Gamma": distributions.Gamma,
    "MultivariateNormal": distributions.MultivariateNormal,
    "Stack": Stack,
    "Constrained": Constrained,
    "Tabulated": Tabulated,
    "LowRank": LowRank,
    "GaussianField": GaussianField,
    "LowRankNormal": LowRankNormal,
    "TruncatedGaussian": TruncatedGaussian,
    "Inequality": Inequality,
}

# The names on the left are part of the stored format. What is printed may differ from them.
_KINDS: dict[str, type[Regressor]] = {
    "GaussianProcess": emulators.GaussianProcess,
    "RandomFeatures": emulators.RandomFeatures,
    "NeuralNetwork": emulators.NeuralNetwork,
    "NeuralEnsemble": emulators.NeuralEnsemble,
    "InformedSubspace": emulators.InformedSubspace,
    "SpectralRidge": SpectralRidge,
}
_CUSTOM = {"kind": "custom"}


KINDS |= {
    f"kernels.{name}": getattr(kernels, name)
    for name in ("Exp", "ExpSquared", "Matern32", "Matern52", "Cosine", "ExpSineSquared")
    + ("RationalQuadratic", "Constant", "DotProduct", "Polynomial", "Sum", "Product", "L2Distance")
}
KINDS |= {f"transforms.{x}": getattr(transforms, x) for x in ("Linear", "Cholesky")}
KINDS |= {
    f"likelihoods.{name}": getattr(likelihoods, name)
    for name in ("Gaussian", "StudentT", "LogNormal", "Correlated")
    + ("Poisson", "NegativeBinomial", "Binomial", "Synthetic")
}
_MOST_LISTED = 1000  # entries of an array in a field or a block; more are packed


class _Own(dict):
    """The description of the user's own code, which JSON cannot hold. A pickle holds `whole`."""

    def __init__(self, description: dict[str, Any], whole: dict[str, Any]) -> None:
        super().__init__(description)
        self.whole = whole

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (self.whole,)


def describe(problem: Problem) -> dict[str, Any]:
    prior = problem.prior
    template, settings = prior.whole.template, dict(prior.settings)
    nested: dict[str, Any] = {}
    if tuple(template) != prior.whole.names:
        nested = {"structure": _outline(template, settings)}
    blocks = [group for group in prior.product.groups if isinstance(group, Block)]
    if blocks:
        nested["blocks"] = [[block.name, _encode(block.dist, True)] for block in blocks]
    if problem.featured:
        nested["featured"] = list(problem.featured)
    if problem.region is not None:
        nested["constraint"] = [float(problem.region.mass), float(problem.region.balance)]
    numbers = {id(block): number for number, block in enumerate(blocks)}
    return nested | {
        "names": list(prior.names) if prior.is_dict else None,
        "prior": [
            {"kind": "Entry", "block": numbers[id(dist.block)], "index": dist.index}
            if isinstance(dist, Entry)
            else _encode(dist)
            for dist in prior.blocks
        ],
        "fixed": {name: np.asarray(value).tolist() for name, value in prior.fixed.items()},
        "y": _encode(problem.y),
        "labels": problem.labels and list(problem.labels),
        "axes": _grids(problem.labels),
        **{name: _encode(value) for name, value in problem.noise_arguments.items()},
    }


def rebuild_prior(description: dict[str, Any]) -> Any:
    """The pytree of distributions and fixed values."""
    joint = [Block(_decode(dist), name) for name, dist in description.get("blocks", ())]
    dists = (
        Entry(joint[x["block"]], x["index"]) if x["kind"] == "Entry" else _decode(x)
        for x in description["prior"]
    )
    names, fixed = description["names"], description["fixed"]
    fixed = {name: np.array(x) if isinstance(x, list) else x for name, x in fixed.items()}
    if "structure" not in description:
        return next(dists) if names is None else dict(zip(names, dists)) | fixed
    prior = _filled(description["structure"], lambda x: fixed[x] if x in fixed else next(dists))
    return prior[ROOT] if names is None else prior


def rebuild(description: dict[str, Any]) -> Problem:
    arguments = "noise_sd", "noise_cov", "noise_groups", "likelihood"
    prior, noise = rebuild_prior(description), {x: _decode(description[x]) for x in arguments}
    if noise["noise_groups"] is not None:
        noise["noise_groups"] = noise["noise_groups"].astype(int)
    y, labels = _decode(description["y"]), description["labels"]
    if description["axes"] is not None:
        labels = laid_out({name: tuple(map(_axis, axes)) for name, axes in description["axes"]})
    elif labels is not None:
        labels = tuple(labels)
    problem = Problem(None, prior, Labelled(y, labels), **noise)
    if "constraint" in description:
        mass, balance = np.array(description["constraint"], float)
        problem = problem.but(region=Region(None, problem.prior, mass, balance, np.zeros(0), ()))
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
    if isinstance(node, dict):
        return {"dict": [[key, _outline(x, settings)] for key, x in node.items()]}
    children = jax.tree.leaves_with_path(node, lambda x: x is not node)
    fields = _outline({path_name(path): x for path, x in children}, settings)
    return _Own(fields, {"object": [node, settings]})


def _filled(outline: Any, leaf: Callable[[str], Any]) -> Any:
    if not isinstance(outline, dict):
        return outline and leaf(outline)
    ((kind, children),) = outline.items()
    if kind == "custom":
        raise _code_is_missing(children)
    if kind == "object":
        node, settings = map(_built, children)
        names, nodes = leaves_in_order(node, lambda _: False)
        return nodes.unflatten(settings[x] if x in settings else leaf(x) for _, x in names)
    if kind == "dict":
        return {key: _filled(x, leaf) for key, x in children}
    return (list if kind == "list" else tuple)(_filled(x, leaf) for x in children)


def _encode(value: Any, packing: bool = False) -> Any:
    if value is None:
        return None
    if isinstance(value, Stack):
        return {"kind": "Stack", "parts": _encode(value.product.dists)}
    if isinstance(value, BlockDiagonal):
        return {"kind": "BlockDiagonal", "blocks": list(map(_encode, value.blocks))}
    if isinstance(value, likelihoods.Joint):
        parts = [[list(i), _encode(model)] for i, model in zip(value.indices, value.models)]
        return {"kind": "likelihoods.Joint", "parts": parts}
    noise_models = LowRank | ObservationModel | likelihoods.Synthetic
    if isinstance(value, Distribution | noise_models | kernels.Kernel | kernels.Distance):
        packing |= isinstance(value, GaussianField)
        kind = next((name for name, dist in KINDS.items() if type(value) is dist), None)
        if kind is None:
            leaves = list(map(_encode, filter(eqx.is_array_like, jax.tree.leaves(value))))
            return _Own({"kind": f"custom {type(value).__name__}", "leaves": leaves}, _whole(value))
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


def _whole(value: Any) -> dict[str, Any]:
    if not isinstance(value, likelihoods.Custom):
        return {"kind": "object", "value": value}
    prior = value.prior and value.prior.completed(dict(zip(value.prior.names, value.prior.blocks)))
    return {"kind": "likelihoods.Custom", "value": [function_in(value.log_prob), prior]}


def _built(value: Any) -> Any:
    """An object from a pickle, unless that was read without building the user's own classes."""
    if name := getattr(value, "unbuilt", None):
        raise _code_is_missing(name)
    return value


def _code_is_missing(name: str) -> ValueError:
    return ValueError(
        f"The problem has a {name} of your own, whose code is not stored: pass the problem to "
        "cesjax.load."
    )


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
    if value["kind"] == "object":
        return _built(value["value"])
    if value["kind"] == "likelihoods.Custom":
        return likelihoods.Custom(*map(_built, value["value"]))
    if value["kind"] not in KINDS:
        raise _code_is_missing(value["kind"].removeprefix("custom "))
    fields = {name: _decode(field) for name, field in value.items() if name != "kind"}
    if value["kind"] == "MultivariateNormal":
        return distributions.MultivariateNormal(
            fields["mean"], fields["factor"] @ fields["factor"].T
        )
    return KINDS[value["kind"]](**fields)


def named(method: object) -> str:
    """The call that builds a method, without its default arguments. It is for people to read."""
    if not dataclasses.is_dataclass(method):
        return repr(method)[:40]
    changed = [
        f"{field.name}={named(value)}"
        for field in dataclasses.fields(method)
        if field.repr and named(value := getattr(method, field.name)) != named(field.default)
    ]
    return f"{type(method).__name__}({', '.join(changed)})"


def recipe_of(method: Regressor | None) -> str:
    """The method's kind and settings. Code of the user's own is stored as the kind "custom"."""
    return json.dumps(method or _CUSTOM, default=_encode_method)


def _encode_method(value: Any) -> Any:
    if hasattr(value, "tolist"):  # one of NumPy's numbers
        return value.tolist()
    for name, kind in _KINDS.items():
        if type(value) is kind:
            fields = [field.name for field in dataclasses.fields(value) if field.repr]
            settings = {field: getattr(value, field) for field in fields}
            # An optimiser of optax's is a tuple, which JSON would look into.
            return {"kind": name} | {
                k: _CUSTOM if isinstance(x, tuple) else x for k, x in settings.items()
            }
    return _CUSTOM


def method_of(recipe: str) -> Regressor | None:
    """Invert `recipe_of`; None if it holds code of the user's own."""
    try:
        return json.loads(recipe, object_hook=lambda x: _KINDS[x.pop("kind")](**x))
    except (KeyError, TypeError, ValueError):
        return None


def recipe_of_call(call: str) -> str:
    """The recipe for a result of version 0.1.0, which stored only the call that it printed."""

    def parsed(node: ast.expr) -> Any:
        if not isinstance(node, ast.Call):
            return ast.literal_eval(node)
        return {"kind": ast.unparse(node.func)} | {x.arg: parsed(x.value) for x in node.keywords}

    try:
        return json.dumps(parsed(ast.parse(call, mode="eval").body))
    except (SyntaxError, TypeError, ValueError):
        return json.dumps(_CUSTOM)
