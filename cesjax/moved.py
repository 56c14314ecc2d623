"""The old names of modules that have moved. A pickle finds each class by its module's name."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

# Those whose classes a pickled result, method or error of a released version can hold.
_HOMES = {
    "cesjax._core": "cesjax.tracing",
    "cesjax._core.errors": "cesjax.problem.errors",
    "cesjax._core.tracing": "cesjax.tracing.values",
    "cesjax.emulators.network": "cesjax.emulators.neural_network",
    "cesjax.emulators.networks": "cesjax.emulators.neural_ensemble",
}


class _OldNames(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _HOMES else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(_HOMES[module.__name__])


def keep_old_names() -> None:
    """Let Python import them. It asks this finder last, so no other import is affected."""
    sys.meta_path.append(_OldNames())
