"""Models that have a coarse version, whose posterior can guide the runs of the fine one."""

import functools
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates
from scipy import optimize, stats
from scipy.special import softmax

import cesjax
from benchmarks import cases, catalogue, published
from benchmarks.cases import Case, gold_standard
from cesjax.models import darcy


class Pair(NamedTuple):
    fine: Case
    coarse: cesjax.Problem


def _by_importance(problem: cesjax.Problem, count: int) -> Case:
    """Draws from Student's t about the mode, weighted by the simulator itself."""
    prior, random = problem.prior, np.random.default_rng(0)

    @jax.jit
    def residuals(u: jax.Array) -> jax.Array:
        return jnp.append(problem.residuals(problem.simulator.function(prior.to_physical(u))), u)

    best = optimize.least_squares(residuals, np.zeros(prior.size))
    proposal = stats.multivariate_t(np.zeros(prior.size), df=8, seed=random)
    standard = proposal.rvs(count)
    latent = best.x + 1.1 * standard @ np.linalg.cholesky(np.linalg.inv(best.jac.T @ best.jac)).T
    costs = np.array([np.sum(np.square(residuals(u))) for u in latent])
    weights = softmax(-costs / 2 - proposal.logpdf(standard))
    if (effective := 1 / np.sum(weights**2)) < 3000:
        raise RuntimeError(f"The reference has only {effective:.0f} effective draws.")
    return Case(problem, prior.physical_values(random.choice(latent, 20_000, p=weights)))


def _darcy() -> Pair:
    """32 cells along each side, against 8."""
    problem, _, model = darcy.example(catalogue.DATA_KEY, grid=33)
    coarse, places = darcy.Darcy(9), np.array(np.divmod(model.points, 33)) / 4

    def simulator(theta: jax.Array) -> jax.Array:
        return map_coordinates(coarse.pressure(theta), list(places), order=1)

    rough = cesjax.Problem(simulator, problem.prior, problem.y, noise_sd=0.005)
    ensemble = cesjax.calibrate(catalogue.KEY, problem).ensemble
    return Pair(Case(problem, gold_standard(problem, ensemble, thin=20)), rough)


def _lotka_volterra() -> Pair:
    """Adaptive steps, against six of Heun's between one observation and the next."""
    case, times = cases.lotka_volterra(), 2.1 * np.arange(10)

    def simulator(x: jax.Array) -> jax.Array:
        term = diffrax.ODETerm(
            lambda t, z, _: jnp.array([x[0] - x[1] * jnp.exp(z[1]), x[3] * jnp.exp(z[0]) - x[2]])
        )
        span, saved = (0.0, times[-1], 0.35), diffrax.SaveAt(ts=times)
        start = jnp.log(jnp.array([30.0, 1.0]))
        logs = diffrax.diffeqsolve(term, diffrax.Heun(), *span, start, saveat=saved, throw=False).ys
        return jnp.clip(logs.T.ravel(), np.log(1e-10), np.log(1e4))

    return Pair(case, cesjax.Problem(simulator, case.problem.prior, case.problem.y, noise_sd=0.1))


def _well() -> Pair:
    """Steps of a day, against steps of 30 days."""
    fine, coarse = (published.well_model("2005-01-01", step) for step in (1, 30))
    fine, coarse = (
        cesjax.Problem(*x[:2], list(x[2].values()), noise_sd=0.13) for x in (fine, coarse)
    )
    return Pair(_by_importance(fine, 12_000), coarse)


def _one_mode(cause: str) -> Pair:
    """The guide has lost the lesser of two modes: by its prior, its own error, or its model."""
    case = catalogue.two_modes_case()
    simulator, prior, y = case.problem.simulator.function, case.problem.prior.named, case.problem.y

    def biased(p: dict[str, jax.Array]) -> jax.Array:
        return simulator(p) + 0.25 * jax.nn.sigmoid(-3 * p["amplitude"]) * (-1) ** np.arange(len(y))

    def straight(p: dict[str, jax.Array]) -> jax.Array:
        return y + jnp.resize(jnp.array([p["amplitude"] - 1.2, p["phase"] - 1.1]), len(y))

    if cause == "prior":
        prior |= {"amplitude": cesjax.LogNormal(0, 0.5)}
    coarse = {"prior": simulator, "error": biased, "model": straight}[cause]
    return Pair(case, cesjax.Problem(coarse, prior, y, noise_sd=0.1))


CAUSES = "prior", "error", "model"
PAIRS = {"darcy": _darcy, "lotka_volterra": _lotka_volterra, "well": _well}
PAIRS |= {f"mode_lost_by_{x}": functools.partial(_one_mode, x) for x in CAUSES}
TITLES = {"darcy": "Darcy", "lotka_volterra": "Lotka–Volterra", "well": "the well"}
WAYS = {
    "alone": "no guide",
    "small": "no guide, half batches",
    "guided": "coarse guide",
    "misled": "unrelated guide",
}


def unrelated(problem: cesjax.Problem, seed: int) -> cesjax.Problem:
    """A model with the same parameters, whose data pin them to a random draw of the prior."""
    prior = problem.prior
    y = np.random.default_rng(seed).standard_normal(prior.size)
    return cesjax.Problem(prior.to_latent, prior, y, noise_sd=0.05)
