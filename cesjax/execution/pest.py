"""Programs that are coupled by PEST's control, template and instruction files."""

import collections
import dataclasses
import os
import shlex
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cesjax.execution.programs import Program
from cesjax.problem.problem import Problem
from cesjax.problem.simulators import External, Place
from cesjax.storage.instructions import Instructions
from cesjax.storage.members import InputFolder
from cesjax.storage.pest_control import Control, read_control
from cesjax.storage.pest_templates import PestTemplate
from cesjax.storage.provenance import Provenance, digests
from cesjax.storage.templates import fitted

_SHELL_MARKS = "<>|&;`$*"


def read_pest(
    path: str | os.PathLike[str],
    executor: Any = None,
    *,
    clean: bool = False,
    timeout: float | None = None,
) -> Problem:
    """The problem that a PEST control file states.

    Each run gets a copy of the control file's folder. A prior is normal in the transformed value,
    about the initial one, and is cut off at the bounds, which are four standard deviations apart
    unless `par_sigma_range` says otherwise. The noise sd is 1/weight, and an observation of weight
    zero is left out. docs/pest.md lists what is refused.

    Args:
        path: the control file, in the classic or the keyword form.
        executor, clean, timeout: as for `executable`.

    Returns:
        A `Problem`, whose parameters and outputs have their names from the file, in lower case.
    """
    path = Path(path).absolute()
    control = read_control(path)
    files = PestFiles(
        control,
        [(PestTemplate.read(source), target) for source, target in control.templates],
        [
            (Instructions.read(source, control.separators), out)
            for source, out in control.instructions
        ],
    )
    files.check(path)
    command = _command(control.command, path)
    inputs = InputFolder.at(path.parent).without(made for _, made in control.templates)
    sources = [*control.sources, *(x for x, _ in control.templates + control.instructions)]
    program = Program(command, files, inputs, clean=clean, timeout=timeout, sources=sources)
    simulator = External(program, executor)
    return Problem(simulator, control.prior, control.observations, noise_sd=control.noise_sd)


def _command(line: str, path: Path) -> list[str]:
    """A program beside the control file comes before one on the PATH, as on Windows."""
    if marks := [mark for mark in _SHELL_MARKS if mark in line]:
        raise ValueError(
            f"{path}: the command {line!r} needs a shell for its {marks[0]!r}, and cesjax uses "
            "none. Put it in a script, and make that the command."
        )
    name, *arguments = shlex.split(line.replace("\\", "/"))
    beside = path.parent / name
    if not Path(name).is_absolute() and ".." not in Path(name).parts and beside.is_file():
        # Its copy is run, since a script may look for its files beside itself.
        return [f"./{name}", *arguments]
    found = shutil.which(beside) or shutil.which(name)
    # One that is not found here may be on a worker's PATH, and the first run says if it is not.
    return [os.path.abspath(found) if found else name, *arguments]


@dataclasses.dataclass(frozen=True)
class PestFiles:
    control: Control
    templates: list[tuple[PestTemplate, str]]
    instructions: list[tuple[Instructions, str]]

    @property
    def outputs(self) -> Sequence[str]:
        return [name for _, name in self.instructions]

    def provenance(self) -> Provenance:
        control, steps = self.control, collections.defaultdict[str, list[Any]](list)
        for instructions, name in self.instructions:
            steps[name] += [list(map(tuple, line)) for _, line in instructions.lines]
        options = control.separators, control.zeros, control.exponents
        return {
            "the scale or offset of": digests(control.scales),
            "the tie of": digests(control.tied),
            "the template for": digests({name: x.content.text for x, name in self.templates}),
            "the instructions for": digests(steps),
            "an option for templates or instructions": digests({"": options}),
        }

    def _widths(self) -> dict[str, int]:
        """Of each parameter's narrowest field, so that it has one value wherever it stands."""
        fields = [field for template, _ in self.templates for field in template.fields()]
        return dict(sorted(fields, key=lambda field: -field[1]))

    def check(self, path: Path) -> None:
        control, widths = self.control, self._widths()
        read = collections.Counter(name for steps, _ in self.instructions for name in steps.names)
        parents = {parent for parent, _ in control.tied.values()}
        adjustable = {name for name, law in control.prior.items() if not isinstance(law, float)}
        weighted = {name for name, value in control.observations.items() if not np.isnan(value)}
        for names, complaint in [
            (widths.keys() - control.scales.keys(), "are in a template but are no parameters"),
            (adjustable - widths.keys() - parents, "are parameters that no template has"),
            (read.keys() - control.observations.keys(), "are read but are no observations"),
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
        for name, width in self._widths().items():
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
        return np.array([values.get(name, np.nan) for name in self.control.observations])
