"""Optional dependencies, imported when they are first needed."""

import importlib
from types import ModuleType


def optional(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(f"This needs {package}: pip install 'cesjax[{extra}]'") from error
