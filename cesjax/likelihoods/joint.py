"""Different kinds of data side by side."""

import collections
from collections.abc import Callable, Iterable
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from cesjax._base.arguments import check_instance
from cesjax._base.axes import Labels, places
from cesjax._base.labels import in_order, labelled
from cesjax._base.tracing import Array, Flag, namespace
from cesjax.likelihoods.custom import Custom
from cesjax.likelihoods.likelihood import ObservationModel
from cesjax.likelihoods.noise import JointNoise, Noise, gathered
from cesjax.priors.distributions import Distribution


class Joint(ObservationModel):
    """Independent observation models, each for its own outputs.

    An unknown keeps its name. If several parts have an unknown of one name, each gets the number
    of its part, from zero: "sd_0" and "sd_1".

    Args:
        parts: pairs (indices, likelihood). The indices are integers, a range, a slice with an
            end, or a mask. Together they must take each output once. If a mask has labels, all
            the indices count in its order, which is then matched to that of y.
    """

    indices: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    models: tuple[ObservationModel, ...]
    labels: Labels = eqx.field(static=True, default=None, repr=False)  # that the indices count in

    def __init__(self, parts: Iterable[tuple[Any, ObservationModel]]) -> None:
        pairs = list(parts)
        if not pairs or not all(isinstance(x, tuple | list) and len(x) == 2 for x in pairs):
            raise TypeError("Joint takes a list of pairs, (indices, likelihood).")
        for _, model in pairs:
            check_instance("Each likelihood in a Joint", model, ObservationModel)
        self.models = tuple(model for _, model in pairs)
        chosen = [indices for indices, _ in pairs]
        masks = [labelled(x)[0] if np.asarray(x).dtype == bool else None for x in chosen]
        self.labels = next(filter(None, masks), None)
        self.indices = _resolved(
            [
                in_order("a mask", x, self.labels, whose="the first") if own else x
                for x, own in zip(chosen, masks)
            ]
        )

    @property
    def _places(self) -> tuple[np.ndarray, ...]:
        return tuple(map(np.array, self.indices))

    def _names(self) -> list[dict[str, str]]:
        """For each part, its unknowns' own names and those that they have here."""
        uses = collections.Counter(name for model in self.models for name in model.unknowns())
        return [
            {name: f"{name}_{index}" if uses[name] > 1 else name for name in model.unknowns()}
            for index, model in enumerate(self.models)
        ]

    def unknowns(self) -> dict[str, Distribution]:
        parts = zip(self.models, self._names())
        return {
            names[own]: dist for model, names in parts for own, dist in model.unknowns().items()
        }

    def given(self, values: dict[str, Array]) -> Self:
        models = tuple(
            model.given({own: values[name] for own, name in names.items()})
            for model, names in zip(self.models, self._names())
        )
        return eqx.tree_at(lambda joint: joint.models, self, models) if values else self

    def _each(self, method: Callable[..., Any], *arrays: Array) -> list[Any]:
        parts = zip(self.models, self._places)
        return [method(model, *(x[..., places] for x in arrays)) for model, places in parts]

    def _joined(self, method: Callable[..., Any], *arrays: Array) -> Array:
        return gathered(self._places, self._each(method, *arrays))

    def in_order(self, labels: Labels) -> Self:
        chosen = self.indices
        if not isinstance(order := places("a mask", self.labels, labels), slice):
            chosen = tuple(tuple(np.sort(np.argsort(order)[list(x)]).tolist()) for x in chosen)
        models = tuple(
            model.in_order(labels and tuple(labels[i] for i in indices if i < len(labels)))
            for model, indices in zip(self.models, chosen)
        )
        return type(self)(zip(chosen, models))

    def bound_to(self, observed: Array) -> Self:
        if sum(map(len, self.indices)) != observed.size:  # which `check_data` refuses
            return self
        models = self._each(lambda model, part: model.bound_to(part), observed)
        return eqx.tree_at(lambda joint: joint.models, self, tuple(models))

    def needed(self, observed: Array) -> Array:
        """The outputs that must be kept. Each part keeps at least one, and so its unknowns."""

        def of_part(model: ObservationModel, part: np.ndarray) -> Array:
            return model.needed(part if part.any() else np.arange(part.size) == 0)

        return self._joined(of_part, observed)

    @property
    def is_correlated(self) -> bool:
        return any(model.is_correlated for model in self.models)

    def has_level(self, size: int) -> Array:
        known = self._joined(lambda model, x: model.has_level(x.size), np.arange(size))
        return known & (not any(isinstance(model, Custom) for model in self.models))

    def of_outputs(self, kept: Array) -> Self:
        indices = [(np.cumsum(kept) - 1)[places[kept[places]]] for places in self._places]
        return type(self)(zip(indices, self._each(lambda model, x: model.of_outputs(x), kept)))

    def domain(self, size: int) -> Array:
        return self._joined(lambda model, x: model.domain(x.size), np.arange(size))

    def robust(self, size: int) -> Array:
        return self._joined(lambda model, x: model.robust(x.size), np.arange(size))

    def check_data(self, y: Array, observed: Array) -> Flag:
        if (count := sum(map(len, self.indices))) != observed.size:
            raise ValueError(
                f"The Joint likelihood takes {count} outputs, but y has {observed.size}."
            )
        valid = self._each(lambda model, *part: model.check_data(*part), y, observed)
        return namespace(valid).array(valid).all()

    def typical(self, outputs: Array, y: Array) -> Array:
        return self._joined(lambda model, *part: model.typical(*part), outputs, y)

    def log_densities(self, outputs: Array, y: Array, observed: Array) -> Array:
        return self._joined(lambda model, *part: model.log_densities(*part), outputs, y, observed)

    def has_pointwise(self, size: int) -> bool:
        return all(self._each(lambda model, x: model.has_pointwise(x.size), np.arange(size)))

    def pointwise(self, outputs: Array, y: Array, observed: Array) -> Array:
        return self._joined(lambda model, *part: model.pointwise(*part), outputs, y, observed)

    def residuals(self, outputs: Array, y: Array, observed: Array) -> Array:
        return self._joined(lambda model, *part: model.residuals(*part), outputs, y, observed)

    def noise(self, outputs: Array, y: Array, observed: Array, repeats: int) -> Noise:
        parts = self._each(lambda model, *part: model.noise(*part, repeats), outputs, y, observed)
        return JointNoise(observed, tuple(map(jnp.asarray, self._places)), tuple(parts))

    def draw(self, random: np.random.Generator, outputs: Array) -> Array:
        return self._joined(lambda model, part: model.draw(random, part), outputs)

    def normal_scores(
        self, random: np.random.Generator, outputs: Array, y: Array, observed: Array
    ) -> Array:
        return self._joined(
            lambda model, *part: model.normal_scores(random, *part), outputs, y, observed
        )


def _resolved(parts: list[Any]) -> tuple[tuple[int, ...], ...]:
    def integers(indices: Any) -> np.ndarray:
        if isinstance(indices, slice):
            if indices.stop is None or min(indices.start or 0, indices.stop) < 0:
                raise ValueError("A slice in a Joint needs an end, counted from the first output.")
            return np.arange(indices.stop)[indices]
        array = np.atleast_1d(indices)
        if array.dtype.kind not in "biu" or array.ndim != 1 or not array.size:
            raise TypeError(
                f"The indices in a Joint must be integers or a mask, not {indices!r:.40}."
            )
        return np.flatnonzero(array) if array.dtype == bool else array

    places = list(map(integers, parts))
    total = sum(map(len, places))
    places = [np.where(part < 0, part + total, part) for part in places]
    uses = collections.Counter(np.concatenate(places).tolist())
    for index in range(total):
        if uses[index] != 1:
            raise ValueError(f"Output {index} is in {uses[index]} parts of the Joint, not in one.")
    return tuple(tuple(part.tolist()) for part in places)
