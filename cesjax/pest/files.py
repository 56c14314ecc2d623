"""How a run gets its parameters through templates, and gives its outputs through instructions."""

import collections
import dataclasses
import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cesjax.formats.templates import fitted
from cesjax.pest.control import Control
from cesjax.pest.instructions import Instructions
from cesjax.pest.templates import PestTemplate
from cesjax.problem.simulators import Place


@dataclasses.dataclass(frozen=True)
class PestFiles:
    control: Control
    templates: list[tuple[PestTemplate, str]]
    instructions: list[tuple[Instructions, str]]

    @classmethod
    def of(cls, control: Control) -> "PestFiles":
        return cls(
            control._replace(prior={}, data=control.data._replace(noise={})),  # workers get this
            [(PestTemplate.read(source), made) for source, made in control.templates],
            [(Instructions.read(x, control.separators), out) for x, out in control.instructions],
        )

    @property
    def outputs(self) -> Sequence[str]:
        return [name for _, name in self.instructions]

    @functools.cached_property
    def _widths(self) -> dict[str, int]:
        """Each parameter's narrowest width, so that it has one value wherever it stands."""
        fields = [field for template, _ in self.templates for field in template.fields]
        return dict(sorted(fields, key=lambda field: -field[1]))

    def check(self, path: Path, prior: Mapping[str, Any]) -> None:
        control, widths = self.control, self._widths
        read = collections.Counter(name for steps, _ in self.instructions for name in steps.names)
        parents = {parent for parent, _ in control.tied.values()}
        adjustable = {name for name, law in prior.items() if not isinstance(law, float)}
        weighted = {
            name for name, value in control.data.observations.items() if not np.isnan(value)
        }
        for names, complaint in [
            (widths.keys() - control.scales.keys(), "are in a template but are no parameters"),
            (adjustable - widths.keys() - parents, "are parameters that no template has"),
            (read.keys() - control.data.observations.keys(), "are read but are no observations"),
            (weighted - read.keys(), "are observations that no instruction reads"),
            ({name for name, count in read.items() if count > 1}, "are read more than once"),
        ]:
            if names:
                raise ValueError(f"{path}: {', '.join(sorted(names)):.300} {complaint}.")

    def write(self, folder: Path, parameters: Mapping[str, Any], seed: int) -> None:
        tied = {
            name: ratio * parameters[parent] for name, (parent, ratio) in self.control.tied.items()
        }
        values, texts = {**parameters, **tied}, {}
        for name, width in self._widths.items():
            scale, offset = self.control.scales[name]
            try:
                value = scale * float(values[name]) + offset
                texts[name] = fitted(value, width, self.control.exponents)
            except ValueError as error:
                raise ValueError(f"the field of {name} is too narrow: {error}.") from None
        for template, name in self.templates:
            template.write(folder / name, texts, self.control.zeros)

    def read(self, folder: Path, place: Place) -> np.ndarray:
        values: dict[str, float] = {}
        for instructions, name in self.instructions:
            values |= instructions.values(folder / name)
        return np.array([values.get(name, np.nan) for name in self.control.data.observations])
