"""Reading a pickle without running its code, and the problems that released versions pickled.

Those pickles name classes that have since changed or gone. Each such object becomes a `Record` of
its arguments and attributes, from which the description that a directory holds is written.
"""

import dataclasses
import io
import pickle
from typing import Any

import numpy as np

from cesjax.io.descriptions import KINDS

_NUMPY = {"_reconstruct", "_frombuffer", "scalar", "ndarray", "dtype"}
_PLAIN = {("_codecs", "encode"), ("collections", "OrderedDict")}
_PLAIN |= {
    (module, name)
    for module in ("builtins", "__builtin__")  # the second is that of the oldest protocols
    for name in ("set", "frozenset", "slice", "complex", "bytes", "bytearray", "dict")
}
_PREFIXES = {"cesjax.likelihoods": "likelihoods.", "tinygp.kernels": "kernels."}
_PREFIXES |= {"tinygp.transforms": "transforms."}


class Record(dict):
    """An object that was not built: its `arguments`, and as a dict, its attributes."""

    module: str
    name: str
    arguments: tuple[Any, ...]

    def __new__(cls, *arguments: Any, **_: Any) -> "Record":
        record = super().__new__(cls)
        record.arguments = arguments
        return record

    def __init__(self, *_: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        self.update(state if isinstance(state, dict) else {"state": state})


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        is_numpy = module in ("numpy", "numpy._core.multiarray", "numpy._core.numeric")
        if is_numpy and name in _NUMPY or (module, name) in _PLAIN:
            return super().find_class(module, name)
        if (module, name) == ("jax._src.array", "_reconstruct_array"):
            return _numpy_array
        return type("Record", (Record,), {"module": module, "name": name, "unbuilt": name})


def _numpy_array(build: Any, arguments: tuple, state: tuple, _: Any) -> np.ndarray:
    (array := build(*arguments)).__setstate__(state)
    return array


def read_pickle(content: bytes) -> Any:
    """Its arrays, numbers, text and containers; and a `Record` for everything else."""
    return _Unpickler(io.BytesIO(content)).load()


def described_problem(problem: Record) -> dict[str, Any]:
    labels, region = problem["labels"], problem.get("region")
    layout = labels.get("layout") if isinstance(labels, Record) else None
    extras = {"constraint": [region["mass"], region["balance"]]} if region else {}
    return described_prior(problem["prior"]) | {
        "y": problem["y"],
        "labels": labels.arguments[0] if isinstance(labels, Record) else labels,
        "axes": layout and [(name, [x.arguments for x in axes]) for name, axes in layout.items()],
        "featured": problem.get("featured", ()),
        **{name: _described(value) for name, value in problem["noise_arguments"].items()},
        **extras,
    }


def described_prior(prior: Record) -> dict[str, Any]:
    blocks: list[Any] = []
    if "blocks" in prior:  # of version 0.1.0
        template, dists = {x: x for x in prior["declared"]}, _described(prior["blocks"])
    else:
        template, (dists, blocks) = prior["whole"].arguments[0], _described_parts(prior["product"])
    return {
        "structure": _outline(template),
        "names": [] if prior["is_dict"] else None,
        "prior": dists,
        "blocks": blocks,
        "fixed": prior["fixed"],
    }


def _outline(node: Any) -> Any:
    if isinstance(node, Record):
        return {"custom": node.name}
    if isinstance(node, dict):
        return {"dict": [[key, _outline(x)] for key, x in node.items()]}
    return {type(node).__name__: list(map(_outline, node))} if type(node) in (list, tuple) else node


def _described_parts(product: Record) -> tuple[list[Any], list[Any]]:
    """Descriptions of each distribution in a pickled `Product`, and of its joint blocks."""
    dists: dict[int, Any] = {}
    blocks: list[Any] = []
    for group, places in zip(product["groups"], product["places"]):
        for row, place in enumerate(places):
            if group.name == "Block":
                dists[place] = {"kind": "Entry", "block": len(blocks), "index": row}
            else:
                dists[place] = _described(_row(group, row) if len(places) > 1 else group)
        blocks += [[group["name"], _described(group["law"])]] if group.name == "Block" else []
    return [dists[place] for place in sorted(dists)], blocks


def _row(value: Any, row: int) -> Any:
    if isinstance(value, Record):
        (one := type(value)()).update({name: _row(x, row) for name, x in value.items()})
        return one
    if type(value) is tuple:
        return tuple(_row(x, row) for x in value)
    return value[row, ...] if isinstance(value, np.ndarray) else value


def _described(value: Any) -> Any:
    """The description of a pickled distribution, covariance, kernel or observation model."""
    if not isinstance(value, Record):
        is_laws = type(value) is tuple and value and isinstance(value[0], Record)
        return list(map(_described, value)) if is_laws else value
    package, name = ".".join(value.module.split(".")[:2]), value.name
    kind = next((x for x in (_PREFIXES.get(package, "") + name, name) if x in KINDS), None)
    if not package.startswith(("cesjax.", "tinygp.")):
        kind = None
    elif name == "Stack":
        parts = (
            _described(value["parts"])
            if "parts" in value
            else _described_parts(value["product"])[0]
        )
        return {"kind": name, "parts": parts}
    elif name == "BlockDiagonal":
        return {"kind": name, "blocks": value["blocks"]}
    elif name == "Joint":
        parts = [
            [list(i), _described(model)] for i, model in zip(value["indices"], value["models"])
        ]
        return {"kind": "likelihoods.Joint", "parts": parts}
    if kind is None:
        return {"kind": f"custom {name}"}
    fields = [x.name for x in dataclasses.fields(KINDS[kind]) if x.repr and x.name in value]
    return {"kind": kind} | {field: _described(value[field]) for field in fields}
