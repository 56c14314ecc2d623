"""What the options of PEST++ state about a problem, and the account that the user gets of it."""

import re
from pathlib import Path

from cesjax.pest.sections import ControlFile

_PREFIX = "(ies_|da_)?"
FILES = {
    "prior covariance": _PREFIX + "(par|parameter)_?cov(ariance)?(_filename)?",
    "prior ensemble": _PREFIX + "(par|parameter)_?(en(semble)?|csv)(_filename)?",
    "noise covariance": _PREFIX + "(obs|observation)_?cov(ariance)?(_filename)?",
    "noise ensemble": _PREFIX + "(obs|observation)_?(en(semble)?|csv)(_filename)?",
}
UNUSED = _PREFIX + "(weights?_?(en(semble)?|csv)(_filename)?|drop_conflicts|no_noise)"
# These make the weights depend on the runs, or the model on a cycle: no fixed likelihood is left.
_REFUSED = _PREFIX + r"(phi_factors?_file|\w+_cycle_table)"
_OFF = ("", "false", "f", "no", "0")
_MOST_LISTED = 5


class Options:
    """A control file's `++` options.

    Those that are never asked for only steer PEST's own solvers.
    """

    def __init__(self, file: ControlFile) -> None:
        self.path, self._all, self._asked = file.path, file.options, set[str]()
        self.notes: list[str] = []
        self.files: list[Path] = []  # that state the prior or the noise

    def _named(self, pattern: str) -> list[str]:
        self._asked.update(names := [name for name in self._all if re.fullmatch(pattern, name)])
        return names

    def get(self, pattern: str, default: str = "") -> str:
        return next((self._all[name] for name in self._named(pattern)), default)

    def on(self, pattern: str) -> list[str]:
        """The names of the options that match, and are not switched off."""
        return [x for x in self._named(pattern) if self._all[x].strip().lower() not in _OFF]

    def is_off(self, pattern: str) -> bool:
        """Whether an option that is on by default has been switched off."""
        return bool(self._named(pattern)) and not self.on(pattern)

    def unread(self, *patterns: str) -> list[str]:
        """The names of the options that are on, and have not been asked for."""
        asked = set(self._asked)
        return [name for name in self.on("|".join(patterns)) if name not in asked]

    @property
    def refused(self) -> list[str]:
        return self.on(_REFUSED)

    def file(self, role: str, advice: str) -> Path | None:
        for name in self.on(FILES[role]):
            return self.beside(self._all[name], f"its {role} ({name})", advice)
        return None

    def beside(self, name: str, role: str, advice: str) -> Path:
        if not (path := self.path.parent / name.replace("\\", "/")).is_file():
            raise ValueError(
                f"{self.path} names {name} as {role}, and that file is missing. Put it beside the "
                f"control file, or {advice}."
            )
        self.files.append(path)
        return path

    def account(self) -> str:
        # PEST's own variables, such as noptmax, have no underscore and are in every file.
        others = sorted(name for name in self._all.keys() - self._asked if "_" in name)
        idle = f"{', '.join(others)} steer PEST's own solvers, and have no effect on cesjax."
        lines = self.notes + [idle] * bool(others)
        return "\n- ".join([f"{self.path}:", *lines]) if lines else ""


def listed(names: list[str]) -> str:
    more = len(names) - _MOST_LISTED
    return ", ".join(names[:_MOST_LISTED]) + f" and {more} more" * (more > 0)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
