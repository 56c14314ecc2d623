"""An ensemble of small neural networks."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Float

from cesjax._base.arguments import check_count
from cesjax._base.precision import least_scale
from cesjax._base.solvers import optimizer_step
from cesjax._base.tracing import Array, PyTree
from cesjax.emulators.regression import (
    CrossValidated,
    Regressor,
    TrainingSet,
    check_optimizer,
    fitting,
    least_squares,
    linear_weights,
    mean_basis,
)

_BATCH = 128
_RATE = 0.01  # at first; it falls to zero
_CHECKS = 50  # of a network against the runs that it leaves out

Layers = list[tuple[Array, Array]]


class FittedNetworks(CrossValidated):
    layers: Layers  # with a leading axis of networks
    centre: Float[Array, " p"]
    scale: Float[Array, " p"]
    coefficients: Float[Array, "terms k"]  # of the linear trend
    unit: Float[Array, " k"]  # the size of what the trend leaves
    noise: Float[Array, " k"]

    def _each(self, x: Array) -> Array:
        standard = (x - self.centre) / self.scale
        detail = jax.vmap(_forward, (0, None))(self.layers, standard)
        return mean_basis("linear", standard) @ self.coefficients + self.unit * detail

    def predict(self, x: Float[Array, " p"]) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
        each = self._each(x)
        return each.mean(axis=0), each.var(axis=0, ddof=1)

    def variance_of_sum(
        self, xs: Float[Array, "m p"], weights: Float[Array, "m k"]
    ) -> Float[Array, ""]:
        return jnp.einsum("mic,ic->m", self._each(xs), weights).var(ddof=1)

    @property
    def white_variance(self) -> Array:
        return self.noise


class NeuralEnsemble(Regressor):
    """A linear trend, plus the mean of networks that each leave out a different share of the runs.

    Their disagreement is the latent variance. Each run's error under the network that never saw it
    stands for its leave-one-out error, and what the disagreement does not explain is white noise.
    See Lakshminarayanan, Pritzel and Blundell (2017).

    Args:
        networks: how many.
        width, depth: of the hidden layers.
        steps: of the optimiser, each on 128 runs.
        optimizer: one of optax's. The default is Adam, at a rate that falls to zero.
    """

    networks: int = eqx.field(static=True, default=8)
    width: int = eqx.field(static=True, default=32)
    depth: int = eqx.field(static=True, default=2)
    steps: int = eqx.field(static=True, default=3000)
    optimizer: optax.GradientTransformation | None = eqx.field(static=True, default=None)
    is_local: ClassVar[bool] = False

    def __check_init__(self) -> None:
        check_count("networks", self.networks, 2)
        check_optimizer(self.optimizer)
        for name in ("width", "depth", "steps"):
            check_count(name, getattr(self, name))

    def least_runs(self, parameters: int) -> int:
        return max(parameters + 4, self.networks)

    @fitting
    def fit(self, key: Array, training: TrainingSet) -> FittedNetworks:
        training, centre, scale = training.standardised()
        inputs = training.inputs
        linear = least_squares(inputs, linear_weights(training))
        coefficients = linear.coefficients(training.targets)
        detail = training.targets - mean_basis("linear", inputs) @ coefficients
        shares = linear.weights / linear.weights.sum()
        unit = jnp.sqrt(shares @ detail**2) + least_scale(detail)
        fold = jnp.arange(len(inputs)) % self.networks

        def train(key: Array, held_out: Array) -> Layers:
            # Errors count in noise sd, but small components are not left to the large ones' mercy.
            emphasis = unit / unit.sum()
            split = shares * (fold != held_out), shares * (fold == held_out)
            return self._train(key, inputs, detail / unit, emphasis, *split)

        layers = jax.vmap(train)(jax.random.split(key, self.networks), jnp.arange(self.networks))
        each = unit * jax.vmap(_forward, (0, None))(layers, inputs)
        blind = each[fold, jnp.arange(len(inputs))]
        # The others saw the run, and agree there more closely than they would at a new point.
        errors, spread = detail - blind, (blind - each.mean(axis=0)) ** 2
        noise = jnp.maximum(shares @ (errors**2 - spread), 0)
        variances = noise + (spread + shares @ spread) / 2
        return FittedNetworks(errors, variances, layers, centre, scale, coefficients, unit, noise)

    def _train(
        self, key: Array, inputs: Array, targets: Array, emphasis: Array, seen: Array, unseen: Array
    ) -> Layers:
        """Train one network, with early stopping on its `unseen` runs."""
        sizes = [inputs.shape[1], *[self.width] * self.depth, targets.shape[1]]
        batch_key, check_key, *keys = jax.random.split(key, len(sizes) + 1)
        draws = [
            jax.random.normal(k, (a + 1, b)) / a**0.5 for k, a, b in zip(keys, sizes, sizes[1:])
        ]
        layers = [(draw[1:], draw[0]) for draw in draws]
        optimizer = self.optimizer or optax.adam(optax.cosine_decay_schedule(_RATE, self.steps))

        def loss(layers: Layers, rows: Array) -> Array:
            return jnp.mean((_forward(layers, inputs[rows]) - targets[rows]) ** 2 @ emphasis)

        def update(carry: PyTree, rows: Array) -> tuple[PyTree, None]:
            return optimizer_step(optimizer, lambda x: loss(x, rows), *carry)[:2], None

        def stage(carry: PyTree, batches: Array) -> tuple[PyTree, PyTree]:
            carry = jax.lax.scan(update, carry, batches)[0]
            return carry, (carry[0], loss(carry[0], checked))

        shape = _CHECKS, -(-self.steps // _CHECKS), _BATCH
        batches = jax.random.choice(batch_key, len(inputs), shape, p=seen)
        checked = jax.random.choice(check_key, len(inputs), (4 * _BATCH,), p=unseen)
        path, losses = jax.lax.scan(stage, (layers, optimizer.init(layers)), batches)[1]
        return jax.tree.map(lambda x: x[losses.argmin()], path)


def _forward(layers: Layers, x: Array) -> Array:
    for weights, bias in layers[:-1]:
        x = jax.nn.squareplus(x @ weights + bias, 1)
    return x @ layers[-1][0] + layers[-1][1]
