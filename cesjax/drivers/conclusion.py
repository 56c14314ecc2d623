"""The result of a plain call, from its last round."""

import dataclasses
import math

import numpy as np

from cesjax._base.compiling import over_rows, widened
from cesjax._base.random import generator
from cesjax._base.tracing import Array
from cesjax.adaptive.draws import LEAST_EFFECTIVE, Draws, Surrogate, compared, final_draws
from cesjax.adaptive.log import History
from cesjax.adaptive.method import CES
from cesjax.adaptive.reasons import explained
from cesjax.adaptive.result import Result
from cesjax.adaptive.round import Round
from cesjax.adaptive.synthetic import smooth_test
from cesjax.adaptive.verdict import AIMS, LIMITS, Verdict
from cesjax.io.descriptions import named
from cesjax.likelihoods.problem import Problem
from cesjax.samplers import HMC, Sampler
from cesjax.stages.densities import ConstantErrorPosterior, EmulatedPosterior
from cesjax.stages.posterior import Posterior

_ROOM = 10_000  # values kept for each effective draw that is wanted: by default, 160 MB
_LEAST_KEPT = 0.25  # of the effective draws, however many parameters there are


def concluded(
    key: Array, problem: Problem, history: History, last: Round, method: CES, can_run: bool
) -> Result:
    """Make the final draws from the last round, and return the `Result`."""
    wanted, sampler, density = method.effective_draws, method.sampler, _without_idle_penalty(last)
    surrogate = Surrogate(density, last.found.particles, last.tempering, last.measures)
    found = final_draws(key, surrogate, sampler, wanted)
    is_stuck = found.measures.mixing > LIMITS.mixing and not Verdict.of(last.measures).unreliable
    if is_stuck and sampler is None and last.tempering is not None:
        found = final_draws(key, surrogate, sampler := HMC(), wanted)
    sampler = sampler or surrogate.sampler
    return as_result(key, problem, history, last, found, density, sampler, wanted, can_run)


def as_result(
    key: Array,
    problem: Problem,
    history: History,
    last: Round,
    found: Draws,
    density: ConstantErrorPosterior,
    sampler: Sampler,
    wanted: int,
    can_run: bool = True,
) -> Result:
    """Assemble a `Result` from the last round and the draws that were `found` of `density`."""
    (chains, rhat, ess, measures), fit, unknowns = found, last.fit, problem.unknowns
    count, length, width = chains.positions.shape
    room = max(_ROOM / unknowns.size, _LEAST_KEPT) * max(wanted, LEAST_EFFECTIVE)
    kept = min(math.ceil(room / count), length)
    draws = chains.positions[:, np.arange(kept) * length // kept].reshape(-1, width)
    if fit.subspace.basis is not None:  # each parameter mixes all the coordinates
        rhat, ess = (np.full(unknowns.size, x) for x in (rhat.max(), min(ess.min(), len(draws))))
    posterior = Posterior(
        unknowns,
        fit.subspace.lifted(generator(key), draws).reshape(count, kept, -1),
        unknowns.unflatten(rhat),
        unknowns.unflatten(1.0 * ess),
        float(chains.acceptance_rate),
        None if chains.log_evidence is None else float(chains.log_evidence),
    )
    columns, misfit, intrinsic = problem.without_forecasts()[1], last.misfit, fit.error.intrinsic
    outputs, residuals = (widened(x, columns) for x in (misfit.outputs, misfit.residuals))
    misfit = misfit._replace(outputs=outputs, residuals=residuals)
    test = smooth_test(fit, last.found)
    return Result(
        **vars(posterior),
        problem=problem.observing(history.runs.outputs),
        check=explained(measures, problem, history, posterior, misfit, can_run, test),
        noisy=bool(intrinsic.any()),
        methods={"emulator": named(fit.regressor), "sampler": named(sampler)},
        fitted=outputs,
        residuals=residuals,
        history=history,
        log_likelihood=over_rows(EmulatedPosterior.log_likelihood, density, draws),
        regressor=fit.regressor,
        intrinsic_variance=intrinsic[intrinsic > 0] / len(problem.likelihood.observations),
        emulation=fit,
    )


def wider_draws(result: Result, last: Round, method: CES) -> np.ndarray | None:
    """If the final chains found mass that the particles lacked, draws to repeat the round with.

    Tempering can lag along a curved ridge, where long chains then do better.
    """
    particles, differ = last.found.particles, any(x.kind == "sampler" for x in result.check.faults)
    if not differ or method.sampler or not last.tempering or compared(result.latent, particles)[1]:
        return None
    return np.random.default_rng(0).permutation(result.spaced(len(particles)))


def _without_idle_penalty(last: Round) -> ConstantErrorPosterior:
    """The round's density, without the costly variance penalty if that changes little."""
    density, found = last.fit.density, last.found
    effect = np.std((density.variance_penalty or 0) * found.variance / 2)
    is_idle = effect < max(last.measures.emulator_uncertainty, AIMS.emulator_uncertainty) / 4
    if is_idle and not found.is_open.any() or not density.variance_penalty:
        return dataclasses.replace(density, variance_penalty=None)
    return density
