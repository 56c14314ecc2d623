"""Removing the emulator's error, by importance resampling with the simulator itself."""

import dataclasses

import jax
import numpy as np
from scipy.special import softmax

from cesjax._base.arguments import check_count, check_instance
from cesjax._base.display import tagged
from cesjax._base.precision import in_float64
from cesjax._base.random import generator, typed_key
from cesjax._base.tracing import Array
from cesjax.adaptive.result import Result
from cesjax.adaptive.verdict import INACCURACIES, Check, Fault, warn_if_failed
from cesjax.samplers.chains import diagnostics
from cesjax.stages.posterior import Posterior
from cesjax.stages.runs import Runs, require_survivors, run_afterwards

_MOST_PARETO_K = 0.7  # beyond it, importance weights are unreliable (Vehtari et al., 2024)
_LEAST_EFFECTIVE = 100  # draws, which give a mean to 0.1 sd
_ASIDE = {"budget", "identical"}  # these only explain other faults


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Reweighted(Posterior):
    """Its one chain holds the runs' parameters, resampled by their `weights`."""

    runs: Runs
    weights: np.ndarray
    pareto_k: float  # the weights are reliable below 0.7
    check: Check

    def __repr__(self) -> str:
        cost = f"{len(self.runs)} further runs."
        return f"{self.check.headline}\n\n{self.table()}\n\n{cost}\n{self.check}"

    def _repr_html_(self) -> str:
        return super()._repr_html_() + tagged("p", *str(self.check).splitlines())


@in_float64
def reweight(key: Array, result: Result, runs: int = 1000) -> Reweighted:
    """Run the simulator at `runs` of the draws, and weigh each by true over emulated likelihood.

    The weights are Pareto-smoothed (Vehtari et al., 2024), and a failed run has weight zero. This
    mends the posterior where the result has draws; it cannot find mass that the result missed.

    Args:
        key: a JAX random key.
        result: of a problem that has its simulator, which must not be noisy.
        runs: how many further runs to make.

    Returns:
        A posterior with the resampled `samples`, the `runs`, their `weights`, `pareto_k` and a
        `check` of its own.
    """
    check_instance("result", result, Result)
    check_count("runs", runs, 100)
    key, problem = typed_key(key), result.problem
    if result.noisy:
        raise ValueError("Weights from a noisy simulator would count its noise twice.")
    if result.log_likelihood is None:
        raise ValueError("This result was stored without its likelihoods. Repeat its call to run.")
    rows, latent = result.spaced_rows(runs), result.spaced(runs)
    made = run_afterwards(key, problem, latent)
    require_survivors(made, runs)
    works = ~made.failed
    true = problem.likelihood.log_probs(made.outputs[works], latent[works, problem.prior.size :])
    log_ratios = true - result.log_likelihood[rows[works]]

    weights, pareto_k = np.zeros(runs), 0.0
    weights[works] = softmax(log_ratios)
    if weights.max() > 2 / works.sum():  # flatter weights have no tail to fit
        smoothed, shape = jax.jit(diagnostics.psis_weights)(log_ratios)
        weights[works], pareto_k = softmax(np.asarray(smoothed)), float(shape)
    effective, random = 1 / np.sum(weights**2), generator(key)
    chosen = np.searchsorted(np.cumsum(weights)[:-1], (np.arange(runs) + random.random()) / runs)
    evidence = result.log_evidence
    if evidence is not None:
        evidence += float(np.logaddexp.reduce(log_ratios) - np.log(runs))
    reweighted = Reweighted(
        unknowns=result.unknowns,
        latent=latent[None, random.permutation(chosen)],
        rhat=result.rhat,
        ess=jax.tree.map(lambda ess: np.minimum(ess, runs) * effective / runs, result.ess),
        acceptance_rate=result.acceptance_rate,
        log_evidence=evidence,
        runs=made,
        weights=weights,
        pareto_k=pareto_k,
        check=_check(result.check, pareto_k, effective),
    )
    warn_if_failed(reweighted.check)
    return reweighted


def _check(before: Check, pareto_k: float, effective: float) -> Check:
    """The check after reweighting, which clears only the faults of the emulator's accuracy."""
    faults = [fault for fault in before.faults if fault.kind not in INACCURACIES | _ASIDE]
    message = (
        f"The weights are too uneven: Pareto k is {pareto_k:.2f}, with {effective:.0f} effective "
        "draws. Improve the emulator with a larger budget, or reweight more runs."
    )
    if not pareto_k <= _MOST_PARETO_K:
        faults.append(Fault("weights", pareto_k, _MOST_PARETO_K, message))
    elif not effective >= _LEAST_EFFECTIVE:
        faults.append(Fault("weights", effective, _LEAST_EFFECTIVE, message))
    return Check(tuple(faults))
