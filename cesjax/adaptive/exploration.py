"""Sample: particles from the posterior that allows for the emulator's error, and its modes."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from cesjax._base.compiling import quick_jit
from cesjax._base.random import normal, split
from cesjax._base.sharding import all_devices
from cesjax._base.solvers import levenberg_marquardt
from cesjax._base.tracing import Array
from cesjax.adaptive.emulation import Emulation
from cesjax.adaptive.error import ErrorModel
from cesjax.adaptive.training import Training, step
from cesjax.priors.region import log_prior
from cesjax.samplers import HMC, SMC
from cesjax.samplers.mixture import fit_mixture
from cesjax.samplers.smc import Tempering
from cesjax.stages.densities import ConstantErrorPosterior, SyntheticPosterior
from cesjax.stages.geometry import nearest

_OPTIMISM = 2.0  # in the emulator's sd: how far a lower confidence bound lets each component move

MOST_FOR_SMC = 10  # unknowns: in more, particles lag along a curved ridge, and HMC moves them on

_MOST_TEMPERED = 24  # unknowns: in more, the particles are too few to shape their proposals
_PARTICLES, _GUIDES = 512, 128
_STARTS = 32, 12  # of the climbs to the modes: before tempering, and before chains alone
_CHAINS, _DRAWS, _WARMUP = 64, 24, 60
_FLATTEST = 0.1, 0.03  # the least power of the likelihood; noisy runs fix slopes from farther out
_NEGLIGIBLE_COST = 12  # a mode that is worse by this has 0.25% of the height
_UNSURE = 3  # times the emulator's variance in the posterior's fringe


class Modes(NamedTuple):
    """Local optima. Costs are twice the negative log posterior, up to one constant."""

    position: Float[Array, "modes p"]  # of the simulator's parameters
    curvature: Float[Array, "modes p p"]  # the Gauss–Newton Hessian of half the cost
    cost: Float[Array, " modes"]  # if the emulator's mean is exact
    # If its errors, at their stated size, all fall in favour of the data:
    lower_bound: Float[Array, " modes"]
    # The emulator's variance over the noise's, summed over the components:
    variance_ratio: Float[Array, " modes"]


@quick_jit(unoptimised_up_to=256, fetch=True)
def find_modes(
    density: ConstantErrorPosterior, starts: Float[Array, "modes p"], nuisance: Array
) -> Modes:
    """Levenberg–Marquardt from each start, with the nuisance parameters held fixed."""
    emulator = density.emulator

    def terms(position: Array) -> tuple[Array, Array]:
        mean, _, noise = density.split(jnp.append(position, nuisance))
        cost = position @ position - 2 * density.widened(mean, noise)
        if density.region is not None:
            cost = jnp.where(density.region.contains(position), cost, jnp.inf)
        return cost, jnp.concatenate([density.residuals(mean, noise), position])

    def climb(start: Array) -> Modes:
        # A climb that has not converged still ends at a place that is worth a run.
        (position, _), curvature = levenberg_marquardt(terms, start)
        mean, variance, noise = density.split(jnp.append(position, nuisance))
        value, score = jax.value_and_grad(density.widened)(mean, noise)
        # The components are in noise sd, so this is Newton's step in each of them.
        step, reach = score * (1 + jnp.diag(emulator.error)), _OPTIMISM * jnp.sqrt(variance)
        hopeful = jnp.fmax(density.widened(mean + jnp.clip(step, -reach, reach), noise), value)
        cost, bound = position @ position - 2 * jnp.stack([value, hopeful])
        return Modes(position, curvature, cost, bound, variance.sum())

    return jax.vmap(climb)(starts)


class Exploration(NamedTuple):
    """m particles from an emulated posterior, and what the emulator says at each."""

    particles: Float[Array, "m unknowns"]
    components: Float[Array, "m k"]
    variance: Float[Array, " m"]  # summed over the components, in units of the noise's
    log_likelihood: Float[Array, " m"]
    sharpening: Float[Array, " m"]  # the log weights that would take the allowance for error out
    modes: Modes
    is_open: Bool[Array, " modes"]  # the emulator is unsure of the mode, and cannot rule it out
    is_rival: Bool[Array, " modes"]  # and even by its mean, the mode fits about as well as any
    drawn: Float[Array, "many p"]  # the particles' parameters, and perhaps more like them
    tempered: Float[Array, "some p"]  # from flatter posteriors; NaN where there are too few

    @property
    def parameters(self) -> Float[Array, "m p"]:
        return self.drawn[: len(self.particles)]


def explore(
    key: Array, fit: Emulation, draws: Array | None = None
) -> tuple[Exploration, Tempering | None]:
    """Find the modes, then sample the emulated posterior by tempered SMC or by HMC.

    A network has false optima far from its runs, which tempering would find, so it gets HMC. The
    final chains can go on from any `Tempering` that is returned. Any `draws` that are given take
    the place of the particles.
    """
    keys, unknowns, density = split(key, 3), fit.problem.unknowns.size, fit.density
    is_tempered = fit.regressor.is_local and unknowns <= _MOST_TEMPERED
    modes, ensemble = climb(keys[0], density, fit.training, is_tempered)
    with all_devices():
        tempering = SMC().temper(keys[1], density, ensemble) if is_tempered else None
        if tempering is None:
            powers = (1.0,) if fit.training.is_scarce else (1.0, 0.5)
            chains = _run_hmc(keys[2], density, ensemble, powers, _DRAWS)
        elif draws is not None:
            chains = draws[None]
        elif unknowns > MOST_FOR_SMC:
            chains = _run_hmc(keys[2], density, tempering.particles, (1.0,), _PARTICLES // _CHAINS)
        else:
            chains = None
    return examine(density, fit.training, fit.error, modes, tempering, chains)


@step
def climb(
    key: Array, density: ConstantErrorPosterior, training: Training, is_tempered: bool
) -> tuple[Modes, Float[Array, "guides unknowns"]]:
    """Find the modes, and draw from Laplace's approximation at those with much mass."""
    (start_key, key), size = jax.random.split(key), training.latent.shape[1]
    (nuisance, factor), count = training.best.nuisance, _STARTS[not is_tempered]
    ranks = np.linspace(0, 1, count // (1 + is_tempered)) ** 2 * (training.works.sum() - 1)
    starts = training.latent[ranks.astype(int)]
    if is_tempered:
        drawn, region = normal(start_key, starts.shape), density.region
        starts = jnp.vstack([starts, region.redrawn(start_key, drawn) if region else drawn])
    modes = find_modes(density, starts, nuisance)
    modes = modes._replace(cost=jnp.where(jnp.isnan(modes.cost), jnp.inf, modes.cost))

    curvatures, axes = jnp.linalg.eigh(jnp.nan_to_num(modes.curvature))
    curvatures = jnp.maximum(curvatures, 1)
    centres = jnp.hstack([modes.position, jnp.tile(nuisance, (count, 1))])
    cost = jnp.log(curvatures).sum(axis=1) - 2 * jax.vmap(density)(centres)
    is_heavy, rows = cost <= jnp.nanmin(cost) + _NEGLIGIBLE_COST, np.arange(max(_GUIDES, 2 * size))
    chosen = jnp.flatnonzero(is_heavy, size=count)[rows % is_heavy.sum()]
    own, others = jnp.split(normal(key, (len(rows), centres.shape[1])), [size], axis=1)
    steps = jnp.einsum("mij,gj->gmi", axes, own / jnp.sqrt(curvatures[chosen]))[rows, chosen]
    guides = modes.position[chosen] + steps
    if not is_tempered:  # chains that start from true runs do not stay in a false optimum
        is_run = (rows % 2 == 0) & (rows // 2 < training.works.sum())
        guides = jnp.where(is_run[:, None], training.latent[rows // 2], guides)
    return modes, jnp.hstack([guides, nuisance + others @ factor.T])


class _Tempered(eqx.Module):
    density: ConstantErrorPosterior
    power: Float[Array, ""]

    def __call__(self, latent: Array) -> Array:
        value = self.power * self.density.log_likelihood(latent)
        return value + log_prior(self.density.region, latent)


@quick_jit()
def _run_hmc(
    key: Array, density: ConstantErrorPosterior, ensemble: Array, powers: tuple, draws: int
) -> Float[Array, "powers many unknowns"]:
    """Hamiltonian chains under each power of the likelihood in turn. The last draws come first."""

    def at_power(ensemble: Array, power: Array) -> tuple[Array, Array]:
        target = _Tempered(density, power)
        chains = HMC(_WARMUP).run(key, target, ensemble, chains=_CHAINS, draws=draws)
        positions = chains.positions.swapaxes(0, 1)[::-1].reshape(-1, ensemble.shape[1])
        return jnp.resize(positions, ensemble.shape), positions

    return jax.lax.scan(at_power, ensemble, jnp.array(powers))[1]


@step
def examine(
    density: ConstantErrorPosterior,
    training: Training,
    error: ErrorModel,
    modes: Modes,
    tempering: Tempering | None,
    chains: Array | None,
) -> tuple[Exploration, Tempering | None]:
    """Evaluate the emulator at the particles, and flag the modes that it is unsure of."""
    if tempering is None:
        assert chains is not None
        drawn, tempered = chains[0], chains[1] if len(chains) > 1 else chains[0] * jnp.nan
    else:
        drawn = tempering.particles if chains is None else chains[0]
        tempered = _last_stages(tempering, jnp.where(error.noisy, *_FLATTEST[::-1]))
    particles, size = drawn[:_PARTICLES], training.latent.shape[1]
    mean, variance, nuisance = jax.vmap(density.split)(particles)
    widened = exact = jax.vmap(density.log_likelihood_of)(mean, variance, nuisance)
    if not isinstance(density, SyntheticPosterior):  # whose error cannot be told from its noise
        outputs = jnp.nan_to_num(density.emulator.outputs(mean))
        exact = density.likelihood.log_probs(outputs, nuisance)
    sharpening, variance = jnp.nan_to_num(exact - widened, nan=-jnp.inf), variance.sum(axis=1)
    # An emulator discounts remote runs, so it can go on seeing a mode where one has found none.
    is_refuted = training.cost > 2 * error.cost + _NEGLIGIBLE_COST
    is_false = is_refuted[nearest(modes.position, training.latent, training.works)]
    is_open, is_rival = (x & ~is_false for x in _doubtful_modes(modes, variance))
    pools = drawn[:, :size], tempered[:, :size]
    if tempering is not None and chains is not None:
        values = jax.vmap(lambda u: log_prior(density.region, u) - log_prior(None, u))(particles)
        tempering = Tempering(particles, widened + values, fit_mixture(particles), *tempering[3:])
    found = Exploration(
        particles, mean, variance, widened, sharpening, modes, is_open, is_rival, *pools
    )
    return found, tempering


def _last_stages(tempering: Tempering, least: Array) -> Float[Array, "some unknowns"]:
    """Tempered particles, taken in turn from the late stages down to the power `least`."""
    powers, path = jnp.nan_to_num(tempering.inverse_temperatures), tempering.path
    last = jnp.sum(powers > 0) - 1
    stages = jnp.clip(jnp.sum(powers >= least) - 1, 1, jnp.maximum(last, 1))
    turn, stage = jnp.divmod(np.arange(_PARTICLES), stages)
    return jnp.asarray(path).at[jnp.maximum(last - 1 - stage, 0), turn].get(mode="fill")


def _doubtful_modes(
    modes: Modes, variance: Float[Array, " m"]
) -> tuple[Bool[Array, " modes"], Bool[Array, " modes"]]:
    """Masks of the modes that the emulator cannot rule out, and of those that rival the best."""
    cost, gaps = modes.cost, modes.position - modes.position[:, None]
    # Many climbs end in one bowl, where the best mode's curvature explains the others' costs.
    rises = jnp.einsum("abi,aij,abj->ab", gaps, modes.curvature, gaps)
    rank = jnp.argsort(jnp.argsort(cost))
    is_repeat = ((rank[:, None] < rank) & (rises < 4 + 2 * (cost - cost[:, None]))).any(axis=0)
    fringe = jnp.sort(variance)[-len(variance) // 10]
    is_unsure = modes.variance_ratio > jnp.maximum(1, _UNSURE * fringe)
    bar = jnp.where(is_unsure & ~is_unsure.all(), jnp.inf, cost).min() + _NEGLIGIBLE_COST
    is_open = is_unsure & ~is_repeat & (modes.lower_bound < bar)
    return is_open, is_open & (cost < bar)
