"""A result as a pytree of arrays, which is what a traced call gives."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from cesjax._base.display import abridged
from cesjax._base.precision import in_float64, widened
from cesjax._base.sharding import to_host
from cesjax._base.tracing import Array, PyTree, has_values, is_traced
from cesjax.adaptive.check import Misfit
from cesjax.adaptive.log import History, PaddedLog
from cesjax.adaptive.reasons import explained
from cesjax.adaptive.result import Result
from cesjax.adaptive.verdict import LIMITS, Check, Fault, Verdict
from cesjax.emulators import Regressor
from cesjax.io.descriptions import named
from cesjax.likelihoods.problem import Problem
from cesjax.stages.posterior import Posterior
from cesjax.stages.runs import Runs

_MOST_LISTED = 20  # results, when many are printed
_NOTHING_LEARNT = (
    "Too few runs worked to fit an emulator, or the problem holds a value that is not allowed, so "
    "the draws are NaN. A plain call with this problem says which."
)
_ROUNDED = (
    "Float32 cannot resolve this problem, so the draws are NaN. Call "
    "jax.config.update('jax_enable_x64', True) first, or subtract an offset."
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TracedResult(Posterior):
    """What `run` and `from_runs` give under a trace. `vmap` and `scan` add leading axes to it.

    Outside the trace, index it along those axes for a `Result`. One without any acts as that.

    Attributes:
        samples, rhat, ess, acceptance_rate, log_evidence: as for a `Result`.
        check: `passed` and `unreliable`, and the `measures` behind them.
        n_runs, n_batches: the cost.
    """

    verdict: Verdict
    packed_problem: Problem  # without the user's functions, which may hold values of their trace
    log: PaddedLog
    best: Misfit
    log_likelihood: Float[Array, " draws"]
    intrinsic: Float[Array, " k"]
    is_rounded: Bool[Array, ""]
    regressor: Regressor
    sampler_name: str = dataclasses.field(metadata={"static": True})
    can_run: bool = dataclasses.field(metadata={"static": True})

    is_external = False

    @property
    def _is_one(self) -> bool:
        return has_values(self.latent) and self.latent.ndim == 3

    @property
    def check(self) -> Any:
        return self._alone.check if self._is_one else self.verdict

    @property
    def n_runs(self) -> Int[Array, "..."]:
        return self.log.told.sum(axis=-1)

    @property
    def n_batches(self) -> Int[Array, "..."]:
        return (self.log.told * (self.log.batch + 1)).max(axis=-1)

    def __len__(self) -> int:
        return len(self.verdict.passed)

    def __getitem__(self, index: Any) -> Any:
        """Some of the results; a `Result`, if that is one and holds no traced value."""
        if self.latent.ndim == 3 and index != ():
            raise IndexError("This is one result, so it has no axis to index.")
        if not is_traced(index):
            np.empty(self.verdict.passed.shape)[index]  # JAX would clip an index that is too large
        some = jax.tree.map(lambda x: x[index], self)
        return some._alone if some._is_one else some

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(Result, name) and name not in Result.__annotations__:
            raise AttributeError(f"A result has no attribute {name!r}.")
        if not self._is_one:
            raise AttributeError(
                f"{name} is for one result, outside any trace: use results[i].{name}."
            )
        return getattr(self._alone, name)

    @functools.cached_property
    def _alone(self) -> Result:
        return _as_result(to_host(self))

    def table(self, truth: PyTree = None) -> str:
        if self._is_one:
            return self._alone.table(truth)
        passed, unreliable = np.asarray(self.verdict.passed), np.asarray(self.verdict.unreliable)
        counts = passed.sum(), np.sum(~passed & ~unreliable), unreliable.sum()
        doubtful = [str(list(x)) for x in np.argwhere(~passed).tolist()]
        text = "{} results: {} accurate, {} cautious and {} unreliable.".format(
            passed.size, *counts
        )
        text += f" These did not pass: {abridged(doubtful, _MOST_LISTED)}." * bool(doubtful)
        return f"{text} Index them for each one's table and reasons."

    def to_arviz(self) -> Any:
        return self.__getattr__("to_arviz")()

    def _repr_html_(self) -> str:
        return self._alone._repr_html_() if self._is_one else f"<p>{self.table()}</p>"


@in_float64
def _as_result(one: TracedResult) -> Result:
    """Convert one traced result to a `Result`, whose emulator is refitted when first used."""
    one = to_host(widened(one))
    problem, log, runs = one.packed_problem, one.log, Runs.empty(one.packed_problem)
    for batch in np.unique(log.batch[log.told]):
        rows = log.told & (log.batch == batch)
        runs = runs.extended(problem, log.latent[rows], log.outputs[rows])
    history, measures = History.of(runs), one.verdict.measures
    if measures.failures > 1:
        message = _ROUNDED if one.is_rounded else _NOTHING_LEARNT
        check = Check((Fault("failures", 1.0, float(LIMITS.failures), message),))
    else:
        check = explained(measures, problem, history, one, one.best, one.can_run)
    return Result(
        unknowns=problem.unknowns,
        latent=one.latent,
        rhat=one.rhat,
        ess=one.ess,
        acceptance_rate=float(one.acceptance_rate),
        log_evidence=None if one.log_evidence is None else float(one.log_evidence),
        problem=problem.observing(runs.outputs),
        check=check,
        noisy=bool(one.intrinsic.any()),
        methods={"emulator": named(one.regressor), "sampler": one.sampler_name},
        fitted=one.best.outputs,
        residuals=one.best.residuals,
        history=history,
        regressor=one.regressor,
        log_likelihood=one.log_likelihood,
        outputs_sd=log.outputs_sd,
        intrinsic_variance=one.intrinsic[one.intrinsic > 0] / len(problem.likelihood.observations),
    )
