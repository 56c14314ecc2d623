"""Data under any observation model."""

import jax
import jax.numpy as jnp
import numpy as np

from cesjax._base.compiling import over_rows, quick_jit
from cesjax._base.tracing import Array, namespace, nan_unless, tracing
from cesjax.likelihoods.continuous import Correlated, Gaussian
from cesjax.likelihoods.custom import Custom
from cesjax.likelihoods.gaussian import GaussianLikelihood
from cesjax.likelihoods.likelihood import Likelihood, ObservationModel, is_zero
from cesjax.likelihoods.noise import Noise
from cesjax.priors.prior import Prior

# In every model's domain, for an output and a datum: they stand in where nothing is observed.
_HARMLESS_OUTPUT, _HARMLESS_DATUM = 0.5, 1.0
_MOST_SCORE = 40.0  # a tail probability underflows here


def bind(model: ObservationModel, observations: Array, observed: Array) -> Likelihood:
    """Join an observation model to its data. Fixed Gaussian noise gets a faster treatment."""
    model = model.bound_to(observed)
    observations = nan_unless(model.check_data(observations, observed), observations)
    unknowns = model.unknowns()
    if isinstance(model, Gaussian) and (not unknowns or model.sd.shape == ()):  # noqa: SIM102
        if is_zero(model.relative_sd) and is_zero(model.autocorrelation):
            return GaussianLikelihood(observations, observed, model.sd, level_name="sd")
    if not unknowns and (noise := model.fixed_noise(observed, len(observations))) is not None:
        return GaussianLikelihood(observations, observed, noise_cov=noise)
    return GeneralLikelihood(observations, observed, Prior(unknowns) if unknowns else None, model)


class GeneralLikelihood(Likelihood):
    model: ObservationModel

    @property
    def domain(self) -> Array:
        return self.model.domain(self.size)

    @property
    def robust(self) -> Array:
        return self.model.robust(self.size)

    @property
    def has_pointwise(self) -> bool:
        return self.model.has_pointwise(self.size)

    @property
    def is_flat_topped(self) -> bool:
        return self.model.is_flat_topped

    def _model_at(self, nuisance: Array) -> ObservationModel:
        return self.model.given(
            {} if self.nuisance is None else self.nuisance.to_physical(nuisance)
        )

    def _models_at(self, nuisance: Array) -> list[ObservationModel]:
        """The observation model at each row of nuisance parameters, on the host."""
        if self.nuisance is None:
            return [self.model] * len(nuisance)
        return [self.model.given(values) for values in self.nuisance.members(nuisance)]

    def _filled(self, outputs: Array) -> tuple[Array, Array]:
        """The outputs and the observations, with harmless values where nothing is observed."""
        xp, observed = namespace(self, outputs), self.observed
        filled = xp.where(observed, outputs, _HARMLESS_OUTPUT)
        return filled, xp.where(observed, self.observations, _HARMLESS_DATUM)

    def _for_each_observation(self, method: str, outputs: Array, nuisance: Array) -> Array:
        (outputs, observations), model = self._filled(outputs), self._model_at(nuisance)
        values = jax.vmap(lambda y: getattr(model, method)(outputs, y, self.observed))(observations)
        return jnp.where(self.observed, jnp.where(self.outside(outputs), jnp.nan, values), 0)

    def log_prob(self, outputs: Array, nuisance: Array) -> Array:
        return self._for_each_observation("log_densities", outputs, nuisance).sum()

    def pointwise(self, outputs: Array, nuisance: Array) -> Array:
        return self._for_each_observation("pointwise", outputs, nuisance)

    def residuals(self, outputs: Array, nuisance: Array | None = None) -> Array:
        """The signed roots of the deviance. Those of repeated observations follow one another."""
        shared = self, np.zeros(self.nuisance_size) if nuisance is None else nuisance
        outputs = namespace(outputs).asarray(outputs, float)
        rows = over_rows(_residuals, shared, outputs.reshape(-1, self.size))
        return rows.reshape(*outputs.shape[:-1], self.observations.size)

    def typical_outputs(self, best: Array) -> Array:
        outputs, observations = self._filled(best)
        return self.model.typical(outputs, observations.mean(axis=0))

    def local_noise(self, outputs: Array, nuisance: Array) -> Noise:
        return _local_noise(self, self.typical_outputs(outputs), nuisance)

    def noise_at(self, outputs: Array, nuisance: Array) -> Noise:
        return self._model_at(nuisance).noise(outputs, self.observations[0], self.observed, 1)

    def information(self, outputs: Array, nuisance: Array, direction: Array) -> Array:
        parts = jax.tree.leaves(self.model, is_leaf=lambda x: isinstance(x, Custom))
        if any(isinstance(x, Custom) for x in parts):  # whose noise takes a search for each output
            return jnp.ones(())
        return super().information(outputs, nuisance, direction)

    def draw(self, random: np.random.Generator, outputs: Array, nuisance: Array) -> np.ndarray:
        if isinstance(self.model, Correlated):  # whose rows would each be a call of JAX
            white = random.standard_normal(outputs.shape)
            return outputs + over_rows(_coloured, self, nuisance, white)
        usable = np.isfinite(outputs) & ~self.outside(outputs)
        rows = zip(self._models_at(nuisance), np.where(usable, outputs, _HARMLESS_OUTPUT))
        return np.where(usable, [model.draw(random, row) for model, row in rows], np.nan)

    def normal_scores(self, random: np.random.Generator, outputs: Array, nuisance: Array) -> Array:
        outputs, observations = self._filled(outputs)
        model = self._model_at(nuisance) if tracing() else self._models_at(nuisance[None])[0]
        scores = [model.normal_scores(random, outputs, y, self.observed) for y in observations]
        return namespace(scores).stack(scores).clip(-_MOST_SCORE, _MOST_SCORE)


def _coloured(likelihood: GeneralLikelihood, nuisance: Array, white: Array) -> Array:
    return likelihood.noise_at(0 * white, nuisance).colour(white)


def _residuals(shared: tuple[GeneralLikelihood, Array], outputs: Array) -> Array:
    return shared[0]._for_each_observation("residuals", outputs, shared[1]).ravel()


@quick_jit(unoptimised_up_to=2000, fetch=True)
def _local_noise(likelihood: GeneralLikelihood, outputs: Array, nuisance: Array) -> Noise:
    outputs, observations = likelihood._filled(outputs)
    model = likelihood._model_at(nuisance)
    return model.noise(outputs, observations[0], likelihood.observed, len(observations))
