"""Members' folders, laid out as EnsembleKalmanProcesses.jl does."""

from pathlib import Path, PurePath

AFTERWARDS = -1  # the batch of runs made from a finished posterior
REPEATS = -2  # and that of the runs which confirm earlier ones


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
