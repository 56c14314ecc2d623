"""An emulator's method as JSON, from which `load` fits that emulator again."""

import ast
import dataclasses
import json
from typing import Any

from cesjax import emulators
from cesjax.emulators import Regressor
from cesjax.emulators.spectral_ridge import SpectralRidge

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
    return json.dumps(method or _CUSTOM, default=_encode)


def _encode(value: Any) -> Any:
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
