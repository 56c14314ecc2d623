"""The check: a measure and a limit for each kind of fault, and the verdict that follows.

A *shift* is an error in a posterior mean, in posterior sd, or in a posterior sd, in proportion. A
posterior matches the truth within a shift of 0.15, and is grossly wrong beyond 0.5.
"""

import dataclasses
import warnings
from typing import Literal, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool

from cesjax._base.tracing import Array, Scalar, namespace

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


class Measures(NamedTuple):
    """Each is a number that grows with the fault of its name. docs/check.md explains them."""

    identical: Scalar = 0.0  # the share of the runs with another's outputs, if that may matter
    misfit: Scalar = 0.0  # −log₁₀ of the chance that noise and error leave residuals as large
    search: Scalar = 0.0  # one, if there is a misfit and more runs may still find a better fit
    failures: Scalar = 0.0  # the share of the posterior where runs may fail
    other_mode: Scalar = 0.0  # how many modes may rival the best, where the emulator is unsure
    untested: Scalar = 0.0  # how many more runs the posterior needs within it
    emulator_error: Scalar = 0.0  # the shift by LOO errors in the log likelihood
    emulator_uncertainty: Scalar = 0.0  # the shift by the emulator's variance and the widening
    roughness: Scalar = 0.0  # the share of the posterior beside runs with outlying LOO residuals
    coverage: Scalar = 0.0  # the share of the posterior beyond all the runs
    understated: Scalar = 0.0  # the shift of the widened posterior, by the emulator's variance
    mixing: Scalar = 0.0  # the greatest R-hat less one; infinite if effective draws are too few
    sampler: Scalar = 0.0  # the shift of the final draws from the particles that were checked
    budget: Scalar = 0.0  # one, if it ran out while more runs could still help


LIMITS = Measures(
    identical=0.1,  # outputs with many digits never coincide; a few may at the edge of a wide prior
    misfit=4.0,  # so rare that a model which is right is hardly ever blamed
    failures=0.02,  # cutting this share off a Gaussian changes its sd by 6%
    emulator_error=0.15,  # a run that is left out is harder to predict than the posterior's points
    emulator_uncertainty=0.12,  # one standard deviation of the shift, in the worst direction
    roughness=0.03,  # less mass than this, wherever it belongs, changes no moment grossly
    coverage=0.1,  # an emulator extrapolates well over the short way that this leaves
    understated=1.5,  # an error that the draws allow for gives at most about one
    mixing=0.02,
    sampler=0.5,  # the particles' own sampling error reaches about half of it
)
# While budget is left, runs go on until two or three times the expected shift would still match.
AIMS = LIMITS._replace(emulator_error=0.05, emulator_uncertainty=0.07)
# Within these the intervals hold, since the draws allow for the emulator's error.
_TOLERATED = LIMITS._replace(
    emulator_error=np.inf, emulator_uncertainty=np.inf, roughness=1.0, coverage=1 / 3, budget=1.0
)


def has_fault(measures: Measures, limits: Measures) -> Bool[Array, ""]:
    """Whether any measure is beyond its limit, or NaN."""
    return ~(namespace(measures).array(measures) <= np.array(limits)).all()


class Verdict(eqx.Module):
    """The check of a traced result.

    Attributes:
        passed: whether the posterior is accurate.
        unreliable: whether it must not be trusted. A result that is neither is cautious.
        measures: a number for each kind of fault.
    """

    measures: Measures
    passed: Bool[Array, "..."]
    unreliable: Bool[Array, "..."]

    @classmethod
    def of(cls, measures: Measures) -> "Verdict":
        return cls(measures, ~has_fault(measures, LIMITS), has_fault(measures, _TOLERATED))

    def __bool__(self) -> bool:
        return bool(self.passed)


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
