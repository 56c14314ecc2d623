"""A run directory, and the runs in it. docs/files.md describes the format.

Each run is a file of its own, so any number of processes can record theirs at once with no lock,
and none has to read the others'. Nothing here imports JAX.
"""

import base64
import contextlib
import errno
import json
import os
import platform
import threading
import time
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path, PurePath
from typing import Any, NamedTuple

import numpy as np

from cesjax.io.files import read_arrays, write_arrays, write_atomically

AFTERWARDS = -1  # the batch of runs made from a finished posterior
REPEATS = -2  # and that of the runs which confirm earlier ones

FORMAT = 3
_NO_LOCKS = {errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL}  # from NFS and Lustre
_RENEWAL_SECONDS = 10
_LEASE_SECONDS = 120  # well above the time for which NFS caches a file's attributes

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


def member_name(member: int) -> str:
    return f"member_{member + 1:03d}"


def member_folder(root: Path, batch: int, member: int) -> Path:
    name = {AFTERWARDS: "posterior", REPEATS: "repeats"}.get(batch, f"iteration_{batch:03d}")
    return root / name / member_name(member)


def inner_name(name: str) -> str:
    """Refuse a file that would be outside the member's folder, and so shared."""
    if (
        not isinstance(name, str)
        or not name
        or PurePath(name).is_absolute()
        or ".." in PurePath(name).parts
    ):
        raise ValueError(f"A program's file must be inside the member's folder, not {name!r}.")
    return name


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
    """Migrate a description from before format 3, whose forecasts had a dummy noise.

    That was an sd of one for PEST, and otherwise the noise group zero.
    """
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


class Told(NamedTuple):
    output: np.ndarray
    error: str = ""
    source: tuple[int, ...] = ()  # the size and the time of the file that it was read from


class Span(NamedTuple):
    """A batch, and the ids of its runs."""

    batch: int
    ids: range


def is_news(id: int, old: np.ndarray, new: np.ndarray, replace: bool) -> bool:
    """Whether `new` changes a recorded output. Only a failed run may change without `replace`."""
    if np.array_equal(old, new, equal_nan=True):
        return False
    if not (replace or np.isnan(old).all()):
        raise ValueError(
            f"Run {id} was already told, with another output. To correct it, tell it with "
            "replace=True, or --replace on the command line."
        )
    return True


def latest(store: RunDirectory) -> Span | None:
    folder = store.path / "runs"
    names = os.listdir(folder) if folder.is_dir() else []
    for batch in sorted((int(name) for name in names if name.isdigit()), reverse=True):
        if found := span(store, batch):
            return found
    return None


def span(store: RunDirectory, batch: int) -> Span | None:
    plan = store.read("plan", batch, only=("role", "first"))
    if not plan:
        return None
    if "first" in plan:
        first = int(plan["first"])
    else:  # format 1 did not store it
        first = sum(len(store.read("plan", b, only=("role",))["role"]) for b in range(batch))
    return Span(batch, range(first, first + len(plan["role"])))


def locate(store: RunDirectory, id: int) -> Span:
    found = latest(store)
    while found is not None and 0 <= id < found.ids.start:
        found = span(store, found.batch - 1)
    if found is None or id not in found.ids:
        raise ValueError(f"Run {id} has not been asked for.")
    return found


def awaited(store: RunDirectory) -> dict[int, Span]:
    """The ids of the runs that are not yet told, each with its batch."""
    ids: dict[int, Span] = {}
    last = latest(store)
    for found in filter(None, (span(store, b) for b in range(last.batch + 1 if last else 0))):
        names = set(os.listdir(store.file("plan", found.batch).parent))
        ids |= {id: found for m, id in enumerate(found.ids) if f"{member_name(m)}.npz" not in names}
    return ids


def tell(store: RunDirectory, runs: Mapping[int, Told], replace: bool = False) -> bool:
    """Record these runs, or none if any is refused. Returns whether any was a correction."""
    changes, found = [], None
    for id, told in runs.items():
        found = found if found and id in found.ids else locate(store, id)
        name = member_name(id - found.ids.start)
        old = store.read(name, found.batch)
        # A file that has grown was not whole when it was read.
        sizes = [*old.get("source", ())[:1], *told.source[:1]]
        has_grown = len(sizes) == 2 and sizes[0] < sizes[1]
        if not old or is_news(id, old["output"], told.output, replace or has_grown):
            changes.append((id, found, name, old))
    plans: dict[int, np.ndarray] = {}
    for id, found, name, old in changes:
        if found.batch not in plans:
            plans[found.batch] = planned_parameters(store, found.batch)
        record = {
            "parameters": plans[found.batch][id - found.ids.start],
            "output": runs[id].output,
            "error": np.str_(runs[id].error),
            "source": np.array(runs[id].source, int),
        }
        if old:
            _set_result_aside(store, id)
            store.write(name, record | {"replaced": old["output"]}, found.batch)
        elif not store.write(name, record, found.batch, exclusive=True):  # another was quicker
            tell(store, {id: runs[id]}, replace)
    return any(old for *_, old in changes)


def planned_parameters(store: RunDirectory, batch: int) -> np.ndarray:
    """A batch's physical parameters, flattened; NaN in format 1, which has only the latent ones."""
    plan = store.read("plan", batch, only=("parameters", "role"))
    return plan.get("parameters", np.full((len(plan["role"]), 1), np.nan))


def _set_result_aside(store: RunDirectory, id: int) -> None:
    """Move the result aside, since it rests on a run that has changed."""
    if id < store.read("result", only=("runs",)).get("runs", 0):
        store.file("result").replace(store.file("result_before_correction"))


@contextlib.contextmanager
def locked(directory: Path) -> Iterator[None]:
    """Hold the directory's lock.

    If this process dies it is let go at once, or when its lease ends.
    """
    from filelock import FileLock, Timeout  # slow to import, and `cesjax tell` takes no lock

    directory.mkdir(parents=True, exist_ok=True)
    if not _has_locks(directory):
        with _leased(directory):
            yield
        return
    try:
        lock = FileLock(directory / ".lock").acquire(blocking=False)
    except Timeout:
        raise ValueError(f"{directory} is in use by another process.") from None
    with lock:
        yield


def _has_locks(directory: Path) -> bool:
    if os.name != "posix":
        return True
    import fcntl

    with open(directory / ".probe", "a+") as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in _NO_LOCKS
    return True


@contextlib.contextmanager
def _leased(directory: Path) -> Iterator[None]:
    lease, done = directory / ".lease", threading.Event()
    with contextlib.suppress(FileNotFoundError):
        if _has_lapsed(lease):
            lease.unlink()
    try:
        with open(lease, "x") as file:
            print(os.getpid(), platform.node(), file=file)
    except FileExistsError:
        raise ValueError(
            f"{directory} is in use by another process. If that has died, wait two minutes: this "
            "file system has no locks, so only its silence can show it."
        ) from None

    def renew() -> None:
        while not done.wait(_RENEWAL_SECONDS):
            with contextlib.suppress(OSError):
                os.utime(lease)

    threading.Thread(target=renew, daemon=True).start()
    try:
        yield
    finally:
        done.set()
        lease.unlink(missing_ok=True)


def _has_lapsed(lease: Path) -> bool:
    process, _, host = lease.read_text().strip().partition(" ")
    if host == platform.node() and process.isdigit():
        try:
            os.kill(int(process), 0)
        except ProcessLookupError:
            return True
        except PermissionError:  # it lives, as another user's
            pass
    return time.time() - lease.stat().st_mtime > _LEASE_SECONDS
