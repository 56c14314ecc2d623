"""A verdict, and the faults that make it up."""

import dataclasses
import warnings
from typing import Literal, NamedTuple

Kind = Literal[
    "untested",
    "emulator_error",
    "emulator_uncertainty",
    "roughness",
    "understated",
    "moved",  # only in stored results
    "other_mode",
    "coverage",
    "misfit",
    "search",
    "law",
    "failures",
    "identical",
    "mixing",
    "sampler",
    "weights",
    "forecast",
    "population",
    "budget",
]

# The emulator's error inside the posterior: more runs mend these, and so does reweighting.
INACCURACIES: frozenset[Kind] = frozenset(
    {"untested", "emulator_error", "emulator_uncertainty", "roughness", "understated", "moved"}
)

Grade = Literal["accurate", "cautious", "unreliable"]

_MEANINGS: dict[Grade, str] = {
    "accurate": "it passed its check",
    "cautious": "its intervals hold, since they allow for the emulator's error, but more runs "
    "would narrow them",
    "unreliable": "do not trust it",
}
_ROUGH = "its intervals held in a test on the runs, but they may be too wide and off centre"


class CheckWarning(UserWarning):
    """A posterior did not pass its check. Its message holds `check.reasons`."""


class Fault(NamedTuple):
    """One reason not to trust a posterior.

    Attributes:
        kind: a fixed name for programs to test, such as "misfit". docs/check.md lists them.
        value: what was measured; NaN if that was not stored.
        limit: what it had to be within.
        message: for people: what is wrong, and what to do next.
    """

    kind: Kind
    value: float
    limit: float
    message: str


@dataclasses.dataclass(frozen=True)
class Check:
    """The verdict on a posterior. It is true if it passed.

    Attributes:
        grade: "accurate" if it passed; "cautious" if the emulator's error matters, but was measured
            and is in the draws; or else "unreliable".
    """

    faults: tuple[Fault, ...]
    intervals_hold: bool = False  # in spite of the faults

    @property
    def reasons(self) -> tuple[str, ...]:
        """The faults' messages."""
        return tuple(fault.message for fault in self.faults)

    @property
    def passed(self) -> bool:
        return not self.faults

    @property
    def grade(self) -> Grade:
        return "accurate" if self.passed else "cautious" if self.intervals_hold else "unreliable"

    @property
    def headline(self) -> str:
        is_rough = self.intervals_hold and any(fault.kind == "law" for fault in self.faults)
        return f"This posterior is {self.grade}: {_ROUGH if is_rough else _MEANINGS[self.grade]}."

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        opening = {"accurate": "passed.", "cautious": "not passed:", "unreliable": "FAILED:"}
        return "\n- ".join([f"Check {opening[self.grade]}", *self.reasons])


def warn_if_failed(check: Check, wrapped: bool = True) -> None:
    if not check.passed:
        opening = check.headline if check.intervals_hold else "Do not trust this posterior."
        # Above this frame are the public function and perhaps its float64 wrapper.
        warnings.warn(f"{opening} {check}", CheckWarning, stacklevel=3 + wrapped)
