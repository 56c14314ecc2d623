"""A fitted emulator, in the user's parameters and units."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array
from scipy.special import ndtri

from cesjax.emulators.regression import Regression
from cesjax.problem.arrays import AnyArray, Jittable, PyTree, in_float64, require_float64
from cesjax.problem.compiling import quick_jit
from cesjax.problem.prior import Prior


class Prediction(NamedTuple):
    mean: AnyArray
    variance: AnyArray  # of the latent function; one run also has `Emulator.white_variance`


class LeaveOneOut(NamedTuple):
    """Each training run against its prediction from the others, with hyperparameters fixed."""

    errors: np.ndarray  # (runs, outputs), in the outputs' units
    sd: np.ndarray  # the predicted size of those errors

    def coverage(self, level: float = 0.95) -> float:
        """The share of errors inside their central interval of this probability."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, not {level}.")
        varies = self.sd > 0
        return float(
            np.mean(np.abs(self.errors[varies]) <= ndtri(0.5 + level / 2) * self.sd[varies])
        )


class Emulator(Jittable):
    """outputs = offset + components @ loadings, with the components regressed on the parameters."""

    prior: Prior
    regression: Regression
    offset: AnyArray
    loadings: AnyArray  # (k, d); rows of zeros are padding
    rows: AnyArray  # which rows of the regression's training set are runs

    def components(self, latent: Array) -> tuple[Array, Array]:
        """The components' means and latent variances at one latent vector."""
        return self.regression.predict(self.prior.features(latent))

    def predict(self, parameters: PyTree) -> Prediction:
        """The outputs for one member's parameters. It can be jitted, vmapped and differentiated."""
        if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((self, parameters))):
            require_float64("A traced emulator")
            return _predict(self, parameters)
        with jax.enable_x64(True):
            values = [np.asarray(x, float) for x in self.prior.unpack(parameters)]
            prediction = _predict(self, self.prior.pack(values))
        return prediction if jax.config.read("jax_enable_x64") else jax.device_get(prediction)

    @property
    def white_variance(self) -> AnyArray:
        """The fitted variance (d,) of a single run about the latent function."""
        return self.regression.white_variance @ self.loadings**2

    @in_float64
    def leave_one_out(self) -> LeaveOneOut:
        errors, variances = (np.asarray(x)[self.rows] for x in _leave_one_out(self.regression))
        return LeaveOneOut(errors @ self.loadings, np.sqrt(variances @ self.loadings**2))


@eqx.filter_jit
def _predict(emulator: Emulator, parameters: PyTree) -> Prediction:
    mean, variance = emulator.components(emulator.prior.to_latent(parameters))
    return Prediction(emulator.offset + mean @ emulator.loadings, variance @ emulator.loadings**2)


@quick_jit(unoptimised_up_to=256)
def _leave_one_out(regression: Regression) -> tuple[Array, Array]:
    return regression.leave_one_out()
