"""A fitted emulator, in the user's parameters and units."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import tinygp
from jaxtyping import Bool, Float
from scipy.special import ndtri

from cesjax._base.arguments import check_count
from cesjax._base.compiling import quick_jit, widened
from cesjax._base.precision import full_products, in_float64, x64_is_on
from cesjax._base.tracing import Array, Jittable, PyTree, is_traced, namespace, tracing
from cesjax.emulators.components import Transform
from cesjax.emulators.kriging import FittedGaussianProcess
from cesjax.emulators.regression import Regression
from cesjax.priors.prior import Prior


class Prediction(NamedTuple):
    """What an emulator expects of a run.

    Attributes:
        mean: of each output, shape (d,).
        variance: of the latent function, which is the simulator without its noise. One run also
            has `Emulator.white_variance`.
    """

    mean: Float[Array, " d"]
    variance: Float[Array, " d"]


class LeaveOneOut(NamedTuple):
    """Each training run against its prediction from the others, with hyperparameters fixed.

    Attributes:
        errors: shape (runs, d), in the outputs' units.
        sd: the predicted size of those errors.
    """

    errors: Float[Array, "n d"]
    sd: Float[Array, "n d"]

    def coverage(self, level: float = 0.95) -> float:
        """The share of errors inside their central interval of probability `level`."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, not {level}.")
        varies = self.sd > 0
        share = (
            (abs(self.errors) <= ndtri(0.5 + level / 2) * self.sd) & varies
        ).sum() / varies.sum()
        return share if is_traced(share) else float(share)


class Emulator(Jittable):
    """A cheap stand-in for the simulator, made by `emulate`. It is a pytree.

    The outputs, perhaps on a logarithmic scale, are offset + components @ loadings, and the
    components are regressed on the parameters.

    Attributes:
        regression: the fitted `Regression` of the k components.
        offset, loadings: of shapes (d,) and (k, d). Rows of zeros are padding.
        error: (k, k), the covariance of the components' errors where the data are fitted best.
    """

    prior: Prior
    regression: Regression
    offset: Float[Array, " d"]
    loadings: Float[Array, "k d"]
    rows: Bool[Array, " n"]  # which rows of the regression's training set are runs
    scores: Float[Array, "n k"]  # their components
    error: Float[Array, "k k"]
    transform: Transform | None

    @full_products
    def components(
        self, latent: Float[Array, " p"]
    ) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
        """The components' means and latent variances at one latent vector."""
        return self.regression.predict(self.regression.inputs(self.prior, latent))

    @full_products
    def outputs(self, components: Float[Array, "*rows k"]) -> Float[Array, "*rows d"]:
        """Components, on the last axis, as outputs. Those that are not observed are NaN."""
        xp = namespace(self, components)
        values = xp.nan_to_num(self.offset) + components @ self.loadings
        values = values if self.transform is None else self.transform.inverse(values)
        return values + 0 * self.offset

    @full_products
    def output_variance(self, outputs: Array, variance: Array) -> Array:
        """Propagate the components' variance to the outputs, to first order."""
        slope = 1 if self.transform is None else self.transform.slope(outputs)
        return variance @ self.loadings**2 * slope**2

    def of_outputs(self, kept: Array) -> "Emulator":
        """The emulator of the outputs in this mask alone."""
        return self._with_outputs(lambda x, blank: x[..., kept])

    def widened(self, columns: Array) -> "Emulator":
        """Embed the outputs at the true places of the mask `columns`. The others predict NaN."""
        return self._with_outputs(lambda x, blank: widened(x, columns, blank))

    def _with_outputs(self, change: Callable[[Array, float], Array]) -> "Emulator":
        transform = self.transform and eqx.tree_at(
            lambda t: (t.scale, t.knee, t.stretch),
            self.transform,
            [change(x, blank) for x, blank in zip(jax.tree.leaves(self.transform), (0, 1, 1))],
        )
        offset, loadings = change(self.offset, np.nan), change(self.loadings, 0)
        return dataclasses.replace(self, offset=offset, loadings=loadings, transform=transform)

    def predict(self, parameters: PyTree) -> Prediction:
        """Predict the outputs at one point. This can be jitted, vmapped and differentiated.

        Args:
            parameters: one member's, with the structure of the prior.

        Returns:
            The mean and the latent variance of each output; NaN for one that has no data.
        """
        values = self.prior.flatten_one(parameters)
        if tracing():
            return _predict(self, values)
        prediction = in_float64(_predict)(self, values)
        return prediction if x64_is_on() else jax.device_get(prediction)

    @property
    def white_variance(self) -> Float[Array, " d"]:
        """The fitted variance (d,) of a single run about the latent function, near the data."""
        return self.regression.white_variance @ self.loadings**2

    @full_products
    def leave_one_out(self) -> LeaveOneOut:
        """The errors of the training runs. Under a trace, failed runs have rows of zeros."""
        errors, variances = leave_components_out(self.regression)
        outputs = self.outputs(self.scores)
        if self.transform is None:
            errors = errors @ self.loadings
        else:
            errors = namespace(self).nan_to_num(outputs - self.outputs(self.scores - errors))
        both = errors, self.output_variance(namespace(self).nan_to_num(outputs), variances) ** 0.5
        if is_traced(self):
            return LeaveOneOut(*(jnp.where(self.rows[:, None], x, 0) for x in both))
        return LeaveOneOut(*(np.asarray(x)[np.asarray(self.rows)] for x in both))

    def to_tinygp(self, component: int, parameters: PyTree = None) -> tinygp.GaussianProcess:
        """One component of a `GaussianProcess`, as tinygp's own object. It needs x64.

        The linear trend is held at its estimate, so the variance leaves out its uncertainty.

        Args:
            component: its row in `loadings`.
            parameters: with the prior's structure and a leading axis.

        Returns:
            With `parameters`, the process there given the runs, without its white noise. Without
            them, the fitted process at the runs, ready for `log_probability` or `condition` on
            `emulator.scores[emulator.rows, component]`.
        """
        if not x64_is_on():
            raise TypeError(
                "A tinygp process is not accurate in float32. Call "
                "jax.config.update('jax_enable_x64', True) first."
            )
        if not isinstance(self.regression, FittedGaussianProcess):
            raise TypeError("Only an emulator fitted by GaussianProcess has tinygp processes.")
        check_count("component", component, 0)
        if component >= len(self.loadings):
            raise ValueError(f"There are only {len(self.loadings)} components.")
        rows = np.asarray(self.rows)
        process = self.regression.to_tinygp(component, rows)
        if parameters is None:
            return process
        inputs = jax.vmap(self.prior.features)(self.prior.latent_rows(parameters))
        return process.condition(self.scores[rows, component], inputs, diag=jnp.zeros(())).gp


@eqx.filter_jit
def _predict(emulator: Emulator, values: Array) -> Prediction:
    mean, variance = emulator.components(emulator.prior.to_normal(values))
    outputs = emulator.outputs(mean)
    variance = emulator.output_variance(jnp.nan_to_num(outputs), variance)
    return Prediction(outputs, variance + 0 * emulator.offset)


@quick_jit(unoptimised_up_to=256, fetch=True)
def leave_components_out(regression: Regression) -> tuple[Array, Array]:
    return regression.leave_one_out()
