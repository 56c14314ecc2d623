"""One neural network for all the outputs, with its last layer solved exactly."""

import dataclasses
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Float

from cesjax._base.arguments import check_count
from cesjax._base.precision import least_scale
from cesjax._base.random import normal
from cesjax._base.solvers import optimizer_step
from cesjax._base.tracing import Array, PyTree
from cesjax.emulators.regression import (
    CrossValidated,
    Regressor,
    TrainingSet,
    check_optimizer,
    fitting,
    least_squares,
    mean_basis,
)

_MOMENTUM, _SQUARES_MEMORY, _BASIS_MEMORY = 0.95, 0.99, 0.98
_STEPS_PER_BASIS = 40  # its eigendecompositions then cost less than the steps between them
_EARLY_BASIS = 10  # the first is of one gradient, so it is soon replaced
_EPSILON = 1e-8

_DEPTH = 3
_BATCH = 256
_RATE = 0.01  # at its peak
_DECAY = 0.05  # of every weight
# The first layer's decay is far stronger. That leaves only the directions that the outputs depend
# on, and cut the squared error at 45 and 120 parameters about fourfold on a thousand runs.
_INPUT_DECAY = 3.0
_SCARCE = 30  # runs for each parameter; with more, both decays fall in proportion
_WIDTHS = (48, 192)  # between these it grows as the root of the runs
_HELD_OUT = 12  # one run in so many is never shown to the hidden layers
_FOCUS = 8  # the nearest runs are drawn this many times as often as the most remote
_WILD = 30  # times the typical run; no larger one may set the scale of the targets
_RIDGES = 10.0 ** np.arange(-7, 2)  # to choose among, relative to the features' mean square
_STARTING_RIDGE = 1e-3  # small weights, which training can move

Layers = list[Array]  # each with its bias as its first row


class _Matrix(NamedTuple):
    momentum: Float[Array, "a b"]
    squares: Float[Array, "a b"]  # of the gradient, in the basis
    grams: tuple[Array, Array]  # of its rows and of its columns
    bases: tuple[Array, Array]


def scale_by_soap() -> optax.GradientTransformation:
    """SOAP (Vyas et al., 2024): Adam in the eigenbasis of each matrix's gradients.

    All parameters must be matrices. optax lacks it. On a small regression network it reaches a
    third of Adam's squared error in the same time.
    """

    def init(parameters: PyTree) -> PyTree:
        def blank(x: Array) -> _Matrix:
            left, right = (jnp.eye(size, dtype=x.dtype) for size in x.shape)
            return _Matrix(0 * x, 0 * x, (0 * left, 0 * right), (left, right))

        return jnp.zeros((), jnp.float32), [blank(x) for x in jax.tree.leaves(parameters)]

    def update(gradients: PyTree, state: PyTree, parameters: PyTree = None) -> PyTree:
        count = state[0] + 1
        pairs = [_step(count, *pair) for pair in zip(jax.tree.leaves(gradients), state[1])]
        changes, matrices = map(list, zip(*pairs))
        return jax.tree.unflatten(jax.tree.structure(gradients), changes), (count, matrices)

    return optax.GradientTransformation(init, update)


def _step(count: Array, gradient: Array, old: _Matrix) -> tuple[Array, _Matrix]:
    grams = (
        _BASIS_MEMORY * old.grams[0] + gradient @ gradient.T,
        _BASIS_MEMORY * old.grams[1] + gradient.T @ gradient,
    )
    left, right = jax.lax.cond(
        (count % _STEPS_PER_BASIS == 1) | (count == _EARLY_BASIS),
        lambda: tuple(jnp.linalg.eigh(gram)[1] for gram in grams),
        lambda: old.bases,
    )
    momentum = _MOMENTUM * old.momentum + (1 - _MOMENTUM) * gradient
    squares = (
        _SQUARES_MEMORY * old.squares + (1 - _SQUARES_MEMORY) * (left.T @ gradient @ right) ** 2
    )
    scale = jnp.sqrt(squares / (1 - _SQUARES_MEMORY**count)) + _EPSILON
    change = left @ (left.T @ momentum @ right / scale) @ right.T
    return change, _Matrix(momentum, squares, grams, (left, right))


class FittedNetwork(CrossValidated):
    layers: Layers  # for the inputs as they are, not standardised
    centre: Float[Array, " p"]
    scale: Float[Array, " p"]
    slopes: Float[Array, "terms k"]  # of a constant, the inputs, then the last hidden layer
    root: Float[Array, "terms terms"]  # a component's slopes have covariance noise × root rootᵀ
    noise: Float[Array, " k"]

    @property
    def workload(self) -> PyTree:
        """What a prediction goes through, which does not grow with the runs."""
        return self.layers, self.slopes, self.root

    @property
    def warm_start(self) -> Layers:
        return self.layers

    def _basis(self, x: Array) -> Array:
        linear = mean_basis("linear", (x - self.centre) / self.scale)
        return jnp.concatenate([linear, _features(self.layers, x)], axis=-1)

    def predict(self, x: Float[Array, " p"]) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
        basis = self._basis(x)
        return basis @ self.slopes, self.noise * jnp.sum((basis @ self.root) ** 2)

    def variance_of_sum(
        self, xs: Float[Array, "m p"], weights: Float[Array, "m k"]
    ) -> Float[Array, ""]:
        return self.noise @ jnp.sum((self.root.T @ (self._basis(xs).T @ weights)) ** 2, axis=0)

    @property
    def white_variance(self) -> Array:
        return self.noise


class NeuralNetwork(Regressor):
    """A linear trend plus a residual network, for thousands of runs in tens of directions.

    SOAP (Vyas et al., 2024) trains it on the mean length of the runs' errors, so that remote runs
    do not rule it. The last layer is then solved by ridge regression. That removes the errors that
    are linear in the parameters, which move a posterior most, and gives a variance (Snoek et al.,
    2015). Runs that the hidden layers never saw set the size of the leave-one-out errors.

    Args:
        width: of each of the three hidden layers. By default it grows with the runs.
        steps: of the optimiser, each on 256 runs.
        start: hidden layers to go on from: `regression.layers` of an earlier fit of this width.
        optimizer: one of optax's, in place of SOAP with its schedule and its weight decay.
    """

    width: int | None = eqx.field(static=True, default=None)
    steps: int = eqx.field(static=True, default=1200)
    start: Layers | None = eqx.field(default=None, repr=False)
    optimizer: optax.GradientTransformation | None = eqx.field(static=True, default=None)
    is_local: ClassVar[bool] = False

    def __check_init__(self) -> None:
        check_count("width", 1 if self.width is None else self.width)
        check_count("steps", self.steps, 10)
        check_optimizer(self.optimizer)

    def resumed(self, warm_start: Layers) -> "NeuralNetwork":
        return dataclasses.replace(self, start=warm_start or self.start)

    def least_runs(self, parameters: int) -> int:
        return max(parameters + 4, 2 * _HELD_OUT)

    @fitting
    def fit(self, key: Array, training: TrainingSet) -> FittedNetwork:
        start_key, batch_key = jax.random.split(key)
        shares, unseen = _shares(training), _held_out(training)
        centre = shares @ training.inputs
        scale = jnp.sqrt(shares @ (training.inputs - centre) ** 2)
        inputs = (training.inputs - centre) / scale
        width = self.width or int(np.clip(16 * round(len(inputs) ** 0.5 / 12.5), *_WIDTHS))
        warm = self.start is not None and self.start[0].shape == (1 + len(centre), width)
        if self.start is not None and warm:
            layers = _for_inputs(self.start, centre, scale)
        else:
            layers = _random_layers(start_key, len(centre), width)

        linear = mean_basis("linear", inputs)
        trend = _robust_trend(inputs, training.targets, shares)
        detail = training.targets - linear @ trend
        unit = 2 * jnp.max(
            shares * _capping(detail, shares, _WILD) @ jnp.abs(detail)
        ) + least_scale(detail)
        seen = shares * ~unseen
        scarcity = jnp.minimum(_SCARCE * len(centre) / training.rows.sum(), 1)
        if warm:  # the components change from fit to fit, so only the hidden layers carry on
            slopes = _starting_slopes(_basis(layers, inputs), detail / unit, seen)
        else:
            slopes = jnp.zeros((len(trend) + width, detail.shape[1]))
        optimizer = self.optimizer or _soap(self.steps, scarcity.astype(jnp.float32))
        data = inputs, detail / unit
        layers, slopes = _train(batch_key, optimizer, self.steps, (layers, slopes), seen, data)
        slopes = (slopes * unit).at[: len(trend)].add(trend)

        basis = _basis(layers, inputs)
        left = training.targets - basis @ slopes
        correction, root, errors, weights = _ridge(basis, left, shares, unseen)
        errors *= jnp.where(unseen, 1, _optimism(errors, shares, unseen))[:, None]
        reach = jnp.sum((basis @ root) ** 2, axis=1)
        widening = (1 + reach / (1 - weights**2 * reach))[:, None]  # by the slopes without that run
        noise = weights**2 @ (errors**2 / widening) / jnp.sum(weights**2)
        return FittedNetwork(
            errors=errors,
            error_variances=noise * widening,
            layers=_for_inputs(layers, -centre / scale, 1 / scale),
            centre=centre,
            scale=scale,
            slopes=slopes + correction,
            root=root,
            noise=noise,
        )


def _random_layers(key: Array, size: int, width: int) -> Layers:
    return [
        normal(key, (1 + fan_in, width)) / (2 * fan_in) ** 0.5
        for key, fan_in in zip(jax.random.split(key, _DEPTH), [size, *[width] * (_DEPTH - 1)])
    ]


def _starting_slopes(basis: Array, targets: Array, shares: Array) -> Array:
    weights = shares / (1 + jnp.mean(targets**2, axis=1))
    gram = basis.T * weights @ basis + _STARTING_RIDGE * weights.sum() * jnp.eye(basis.shape[1])
    return jnp.linalg.solve(gram, basis.T * weights @ targets)


def _soap(steps: int, scarcity: Array) -> optax.GradientTransformation:
    def input_decay(updates: PyTree, values: PyTree) -> PyTree:
        (first, *others), slopes = updates
        return [first.at[1:].add(_INPUT_DECAY * scarcity * values[0][0][1:]), *others], slopes

    return optax.chain(
        optax.clip_by_global_norm(1.0),
        scale_by_soap(),
        optax.add_decayed_weights(_DECAY * scarcity),
        optax.stateless(input_decay),
        optax.scale_by_learning_rate(
            optax.warmup_cosine_decay_schedule(0, _RATE, steps // 10, steps)
        ),
    )


def _train(
    key: Array,
    optimizer: optax.GradientTransformation,
    steps: int,
    start: PyTree,
    shares: Array,
    data: PyTree,
) -> PyTree:
    """The hidden layers and the slopes."""
    # Training is twice as fast in float32, and the last layer restores the precision.
    values, (inputs, targets) = optax.tree.cast((start, data), jnp.float32)

    def update(carry: PyTree, rows: Array) -> tuple[PyTree, None]:
        def loss(values: PyTree) -> Array:
            errors = _basis(values[0], inputs[rows]) @ values[1] - targets[rows]
            return jnp.sqrt(jnp.sum(errors**2, axis=1) + 1e-12).mean()

        return optimizer_step(optimizer, loss, *carry)[:2], None

    batches = jax.random.choice(key, len(inputs), (steps, _BATCH), p=shares)
    values = jax.lax.scan(update, (values, optimizer.init(values)), batches)[0][0]
    return optax.tree.cast(values, shares.dtype)


def _basis(layers: Layers, x: Array) -> Array:
    return jnp.hstack([mean_basis("linear", x), _features(layers, x)])


def _features(layers: Layers, x: Array) -> Array:
    hidden = jax.nn.silu(layers[0][0] + x @ layers[0][1:])
    for layer in layers[1:]:
        hidden += jax.nn.silu(layer[0] + hidden @ layer[1:])
    return hidden


def _for_inputs(layers: Layers, centre: Array, scale: Array) -> Layers:
    """Rewrite the first layer so that the network takes (x − centre)/scale in place of x."""
    bias, weights = layers[0][0], layers[0][1:]
    return [jnp.vstack([bias + centre @ weights, scale[:, None] * weights]), *layers[1:]]


def _shares(training: TrainingSet) -> Array:
    """Each run's sampling probability in training, which falls with its rank in remoteness."""
    rows = jnp.asarray(training.rows)
    if training.remoteness is None:
        return rows / rows.sum()
    remoteness = jnp.where(rows, training.remoteness, jnp.inf)
    shares = rows * _FOCUS ** -(jnp.searchsorted(jnp.sort(remoteness), remoteness) / rows.sum())
    return shares / shares.sum()


def _held_out(training: TrainingSet) -> Array:
    """A mask of the validation runs, chosen by a hash of their inputs so that it is stable."""
    digits = jax.lax.bitcast_convert_type(training.inputs.astype(jnp.float32), jnp.uint32)
    chosen = training.rows & (digits.sum(axis=1, dtype=jnp.uint32) // 2 % _HELD_OUT == 0)
    # Round numbers, as on a grid, may all have the same last digits.
    fair = (chosen.sum() > 0) & (chosen.sum() < training.rows.sum() / 4)
    return jnp.where(fair, chosen, training.rows & (jnp.cumsum(training.rows) % _HELD_OUT == 1))


def _capping(errors: Array, shares: Array, most: float) -> Array:
    """Factors that cut each run's error down to `most` times the typical one."""
    lengths = jnp.linalg.norm(errors, axis=1) + least_scale(errors)
    return jnp.minimum(most * jnp.exp(shares @ jnp.log(lengths)) / lengths, 1)


def _robust_weights(errors: Array, shares: Array) -> Array:
    """The runs' weights, at most one. A run with a very large error counts as if it had less."""
    return jnp.sqrt(shares / shares.max()) * _capping(errors, shares, 2)


def _robust_trend(inputs: Array, targets: Array, shares: Array) -> Array:
    def refit(_: int, trend: Array) -> Array:
        weights = _robust_weights(targets - mean_basis("linear", inputs) @ trend, shares)
        return least_squares(inputs, weights).coefficients(targets)

    return jax.lax.fori_loop(0, 3, refit, jnp.zeros((1 + inputs.shape[1], targets.shape[1])))


def _ridge(
    basis: Array, targets: Array, shares: Array, unseen: Array
) -> tuple[Array, Array, Array, Array]:
    """Slopes, the root of their covariance, leave-one-out errors, and the runs' weights.

    The penalty is the one that suits the `unseen` runs best.
    """
    weights = _robust_weights(targets, shares)
    weighted = weights[:, None] * basis
    values, axes = jnp.linalg.eigh(weighted.T @ weighted)
    rotated = basis @ axes
    products = rotated.T @ (weights[:, None] ** 2 * targets)
    rounding = 10 * jnp.finfo(values.dtype).eps * values[-1]
    ridges = jnp.maximum(values.mean() * jnp.asarray(_RIDGES), rounding)

    def left_out(ridge: Array) -> Array:
        leverage = weights**2 * (rotated**2 @ (1 / (values + ridge)))
        return (targets - rotated / (values + ridge) @ products) / (1 - leverage)[:, None]

    losses = jax.lax.map(lambda ridge: unseen * weights**2 @ (left_out(ridge) ** 2).sum(1), ridges)
    ridge = ridges[losses.argmin()]
    slopes = axes / (values + ridge) @ products
    return slopes, axes / jnp.sqrt(values + ridge), left_out(ridge), weights


def _optimism(errors: Array, shares: Array, unseen: Array) -> Array:
    """The ratio of held-out to training error, weighted towards the runs near the data."""
    logs = jnp.log(jnp.linalg.norm(errors, axis=1) + least_scale(errors))
    means = [jnp.average(logs, weights=shares**2 * rows) for rows in (unseen, ~unseen)]
    return jnp.maximum(jnp.exp(means[0] - means[1]), 1)
