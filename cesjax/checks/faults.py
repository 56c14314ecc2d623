"""A verdict, and the faults that make it up."""

import dataclasses
import warnings
from typing import Literal, NamedTuple

Kind = Literal[
    "untested",
    "emulator_error",
    "emulator_uncertainty",
    "roughness",
    "moved",
    "other_mode",
    "coverage",
    "misfit",
    "failures",
    "identical",
    "mixing",
    "sampler",
    "weights",
    "budget",
]

# The emulator's error inside the posterior: more runs mend these, and so does reweighting.
INACCURACIES: frozenset[Kind] = frozenset(
    {"untested", "emulator_error", "emulator_uncertainty", "roughness", "moved"}
)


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
    """The verdict on a posterior. It is true if it passed."""

    faults: tuple[Fault, ...]

    @property
    def reasons(self) -> tuple[str, ...]:
        """The faults' messages."""
        return tuple(fault.message for fault in self.faults)

    @property
    def passed(self) -> bool:
        return not self.faults

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        return "\n- ".join(["Check passed." if self.passed else "Check FAILED:", *self.reasons])


def warn_if_failed(check: Check) -> None:
    if not check.passed:
        # Above this frame are the public function and its float64 wrapper.
        warnings.warn(f"Do not trust this posterior. {check}", CheckWarning, stacklevel=4)
