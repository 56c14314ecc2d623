"""A run directory. docs/files.md describes the format."""

import base64
import json
import os
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from cesjax.formats.files import read_arrays, write_arrays, write_atomically

FORMAT = 3

Arrays = dict[str, np.ndarray]

_ROUNDING = 1e-11  # relative: what a prior's arguments can differ by between machines
_FACTORING = 1e-8  # of the largest entry: the same for a decomposition
_NOISE = "noise_sd", "noise_groups", "likelihood"
_WORDS = {
    "names": "the parameters' names",
    "structure": "the parameters' structure",
    "prior": "the prior",
    "fixed": "a fixed parameter",
    "labels": "the outputs' labels",
    "axes": "the outputs' coordinates",
    "likelihood": "the likelihood",
    "constraint": "the constraint",
    "key": "the random key",
    "blocks": "the prior",
}


class RunDirectory:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).absolute()

    def settings(self) -> dict[str, Any]:
        path = self.path / "cesjax.json"
        if not path.is_file():
            raise ValueError(f"{self.path} is not a cesjax directory: it has no cesjax.json.")
        try:
            settings = json.loads(path.read_bytes())
            version = settings.pop("format")
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            raise ValueError(f"{path} is damaged. Restore it from a copy.") from None
        if version not in range(1, FORMAT + 1):
            raise ValueError(
                f"{path} has format {version}; this cesjax reads up to {FORMAT}. Upgrade it."
            )
        # Later formats need nothing of a batch that format 1 lacks, so its files stay as they are.
        settings = {"fixed": {}, "labels": None, "axes": None, "likelihood": None} | settings
        return without_placeholders(settings) if version < 3 else settings

    def claim(self, settings: dict[str, Any]) -> None:
        """Start the directory with these settings, or insist that it has them."""
        if (self.path / "cesjax.json").exists():
            self.require(settings)
            stored = self.settings()  # the noise of a forecast may change, since no run needs it
            if all(_same(stored.get(name), settings.get(name)) for name in _NOISE):
                return
        elif any(any(self.path.glob(name)) for name in ("iteration_*", "group_000", "runs")):
            raise ValueError(f"{self.path} holds runs but no cesjax.json. Use another directory.")
        text = json.dumps({"format": FORMAT} | settings, allow_nan=False)
        write_atomically(self.path / "cesjax.json", text.encode())

    def require(self, settings: dict[str, Any]) -> None:
        if changed := differences(self.settings(), settings):
            raise ValueError(
                f"{self.path} holds runs of another problem: {' and '.join(changed)} changed. Undo "
                "that, or use another directory: start_from=cesjax.load(...) reuses the runs."
            )

    def write(
        self, name: str, arrays: dict[str, Any], batch: int | None = None, exclusive: bool = False
    ) -> bool:
        """Write a file, and say whether that was done.

        An `exclusive` write leaves one that is there.
        """
        return write_arrays(self.file(name, batch), arrays, exclusive)

    def read(self, name: str, batch: int | None = None, only: tuple[str, ...] = ()) -> Arrays:
        """The arrays in a file; none if there is no such file."""
        path = self.file(name, batch)
        return read_arrays(path, only) if path.exists() else {}

    def file(self, name: str, batch: int | None = None) -> Path:
        folder = self.path if batch is None else self.path / "runs" / f"{batch:03d}"
        return folder / f"{name}.npz"


def differences(stored: dict[str, Any], new: dict[str, Any]) -> list[str]:
    """In words, the parts of a problem's description that have changed."""
    # Earlier releases did not keep all the labels that y had.
    new = new | {name: None for name in ("labels", "axes") if stored[name] is None}
    new.setdefault("constraint", None)
    new.pop("featured", None)  # which only chooses what is printed
    stored, new = (_with_forecasts_noise(x, lambda _, blank: blank) for x in (stored, new))
    changed = (name for name, value in new.items() if not _same(stored.get(name), value))
    return list(dict.fromkeys(_WORDS.get(name, name) for name in changed))


def without_placeholders(description: dict[str, Any]) -> dict[str, Any]:
    """Before format 3, PEST's forecasts had an sd of one, and others the noise group zero."""
    return _with_forecasts_noise(
        description, lambda x, blank: blank if set(x) == {int(blank != -1)} else x
    )


def _with_forecasts_noise(description: dict[str, Any], change: Callable) -> dict[str, Any]:
    """Apply `change(values, blank)` to the noise's arguments at the outputs without data."""
    is_forecast = np.isnan(np.atleast_2d(np.array(description.get("y", []), float))[0])
    changed = dict(description)
    for name, blank in ("noise_sd", "nan"), ("noise_groups", -1), ("sd", "nan"):
        if isinstance(values := description.get(name), list) and len(values) == len(is_forecast):
            array = np.array(values, object)
            array[is_forecast] = change(array[is_forecast], blank)
            changed[name] = array.tolist()
    if isinstance(model := description.get("likelihood"), dict) and "sd" in model:
        inner = _with_forecasts_noise({"y": description["y"], "sd": model["sd"]}, change)
        changed["likelihood"] = model | {"sd": inner["sd"]}
    return changed


def packed(array: np.ndarray) -> dict[str, Any]:
    """Encode an array that would be too slow and too large as a list."""
    text = base64.b64encode(zlib.compress(array.astype("<f8").tobytes(), 1)).decode()
    return {"kind": "packed", "shape": list(array.shape), "values": text}


def unpacked(value: dict[str, Any]) -> np.ndarray:
    try:
        raw = zlib.decompress(base64.b64decode(value["values"]))
    except zlib.error:
        raise ValueError("A cesjax.json is damaged. Restore it from a copy.") from None
    return np.frombuffer(raw, "<f8").reshape(value["shape"]).copy()


def _same(old: Any, new: Any) -> bool:
    if isinstance(old, dict) and isinstance(new, dict):
        if old.get("kind") == new.get("kind") == "packed" and old["shape"] == new["shape"]:
            old, new = unpacked(old), unpacked(new)
            return np.allclose(old, new, 0, _FACTORING * abs(old[np.isfinite(old)]).max(initial=0))
        return old.keys() == new.keys() and all(_same(old[key], new[key]) for key in old)
    if isinstance(old, list) and isinstance(new, list):
        return old == new or (len(old) == len(new) and all(map(_same, old, new)))
    if isinstance(old, float) and isinstance(new, float):
        return abs(old - new) <= _ROUNDING * abs(old)
    return bool(old == new)
