"""The result of `run` for a population."""

import dataclasses
from collections.abc import Hashable
from typing import Any

import numpy as np

from cesjax._base import display as arviz
from cesjax._base.display import listed, tagged
from cesjax._base.tracing import PyTree
from cesjax.adaptive import saved
from cesjax.adaptive.arviz import check_attributes
from cesjax.adaptive.result import Result
from cesjax.adaptive.verdict import Check, Fault
from cesjax.io.descriptions import describe, rebuild
from cesjax.io.directory import FORMAT
from cesjax.likelihoods.problem import Problem
from cesjax.stages.posterior import Posterior


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PopulationResult(Posterior):
    """What `run` gives for a `Population`. Print it for the hyperparameters and the verdict.

    Attributes:
        samples: of the hyperparameters, with leading axes (chains, draws).
        members: a `Result` for each member, in a list or a dict as the problems were. Their draws
            go with those of `samples`. Their prior is about the population's, as it was inferred.
        check: the verdict on the whole. Its reasons name the members that they concern.
        rhat, ess, acceptance_rate: of the final chains, for the hyperparameters.
        n_runs, n_batches, n_failed: the cost, in single runs of the members' simulators.
    """

    members: list[Result] | dict[Hashable, Result]
    check: Check
    n_runs: int
    n_batches: int
    n_failed: int

    @property
    def named(self) -> dict[Hashable, Result]:
        return self.members if isinstance(self.members, dict) else dict(enumerate(self.members))

    def _remarks(self) -> list[str]:
        cost = f"{len(self.members)} members; {self.n_runs} runs in {self.n_batches} batches"
        lines = [cost + f", of which {self.n_failed} failed" * (self.n_failed > 0) + "."]
        if odd := [str(name) for name, x in self.named.items() if x.contradicts]:
            lines.append(
                f"The data of {listed('member', odd)} contradict the likelihood or the population. "
                "Print a member to see how."
            )
        return [*lines, *str(self.check).splitlines()]

    def table(self, truth: PyTree = None) -> str:
        """The grade, the hyperparameters, the cost and the verdict's reasons."""
        return "\n\n".join([self.check.headline, super().table(truth), "\n".join(self._remarks())])

    def _repr_html_(self) -> str:
        return (
            tagged("p", self.check.headline) + super()._repr_html_() + tagged("p", *self._remarks())
        )

    def _groups(self) -> dict[str, dict[str, arviz.Variable]]:
        posterior = super()._groups()["posterior"]
        each = [Posterior._groups(member)["posterior"] for member in self.named.values()]
        for name, (dimensions, *_) in each[0].items():
            values = np.stack([own[name].values for own in each], axis=-1)
            while name in posterior or name == "member":
                name += "_of_member"
            posterior[name] = arviz.Variable((*dimensions, "member"), values, list(self.named))
        return {"posterior": posterior}

    def _attributes(self) -> dict[str, Any]:
        return super()._attributes() | check_attributes(self.check, self.n_runs)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds plain, versioned data, so that it opens in every later release."""
        import cesjax

        plain = "latent", "acceptance_rate", "members", "n_runs", "n_batches", "n_failed"
        data = {
            "format": FORMAT,
            "population": {name: getattr(self, name) for name in plain},
            "hyperprior": describe(Problem(None, self.unknowns, [0.0], noise_sd=1.0)),
            "mixing": [self.unknowns.flatten(x) for x in (self.rhat, self.ess)],
            "check": (list(map(tuple, self.check.faults)), self.check.intervals_hold),
        }
        return cesjax.result_from_data, (data,)


def from_data(data: dict[str, Any]) -> Result | PopulationResult:
    """A pickled result of either kind. A population's members have been rebuilt already."""
    if "population" not in data or data["format"] > FORMAT:
        return saved.from_data(data)
    hyperprior, (faults, hold) = rebuild(data["hyperprior"]).prior, data["check"]
    rhat, ess = map(hyperprior.unflatten, data["mixing"])
    check = Check(tuple(Fault(*fault) for fault in faults), hold)
    return PopulationResult(
        hyperprior, rhat=rhat, ess=ess, log_evidence=None, check=check, **data["population"]
    )


def pooled_check(checks: dict[Hashable, Check]) -> Check:
    """Each kind of fault once, in the words of the member that has it worst."""
    faults = []
    for kind in dict.fromkeys(x.kind for check in checks.values() for x in check.faults):
        found = {str(name): x for name, y in checks.items() for x in y.faults if x.kind == kind}
        worst = max(found.values(), key=lambda fault: fault.value)
        who = f"For {listed('member', list(found))}: " * (len(found) < len(checks))
        faults.append(worst._replace(message=who + worst.message))
    holds = all(check.grade != "unreliable" for check in checks.values())
    return Check(tuple(faults), bool(faults) and holds)
