"""Input files with places for parameters. Every byte outside those places stays as it is."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cesjax.formats.files import MOST_TABLE_BYTES, decoded, read_bytes, write_atomically

_PLACEHOLDER = re.compile(r"\{\{\s*([^{}\n]{1,200}?)\s*\}\}")
_TOUCHING = re.compile(r"\{\{[^{}:\n]+\}\}\{\{[^{}:\n]+\}\}")
_LEAST_DIGITS = 3  # with fewer, the program would be run at quite another value


class Verbatim(NamedTuple):
    """A file's text, which encodes to the same bytes in any code page, with any line ending."""

    text: str
    encoding: str

    @classmethod
    def read(cls, path: Path) -> "Verbatim":
        encoding = decoded(raw := read_bytes(path, MOST_TABLE_BYTES)).encoding
        return cls(raw.decode(encoding), encoding)  # with any byte-order mark


class Template(NamedTuple):
    name: str  # in the member's folder
    content: Verbatim

    @classmethod
    def read(cls, name: str, path: Path) -> "Template":
        content = Verbatim.read(path)
        if touching := _TOUCHING.search(content.text):
            line = content.text.count("\n", 0, touching.start()) + 1
            raise ValueError(
                f"{path}, line {line}: the numbers in {touching[0]} would run together. Give each "
                "a width, as in {{k:10}}, or put a space between them."
            )
        return cls(name, content)

    def write(self, folder: Path, values: Mapping[str, Any]) -> None:
        text = _PLACEHOLDER.sub(lambda match: self._filled(values, match[1]), self.content.text)
        write_atomically(folder / self.name, text.encode(self.content.encoding))

    def _filled(self, values: Mapping[str, Any], field: str) -> str:
        """{{name}}, {{name[i]}} or either with a format. A vector's entries come in a row."""
        place = f"{self.name}: {{{{{field}}}}}"
        label, form = (field, "") if field in values or ":" not in field else field.rsplit(":", 1)
        label, form = label.strip(), form.strip()
        indexed = None if label in values else re.fullmatch(r"(.+)\[(\d+(?:,\d+)*)\]", label)
        name, index = (
            (indexed[1], tuple(map(int, indexed[2].split(",")))) if indexed else (label, ())
        )
        try:
            entries = np.ravel(np.asarray(values[name])[index]).tolist()
        except (KeyError, IndexError, TypeError):
            raise ValueError(f"{place} names no parameter.") from None
        try:
            return _formatted(entries, form)
        except ValueError as error:
            raise ValueError(f"{place}: {error}.") from None


def _formatted(entries: list[Any], form: str) -> str:
    width = re.match(r"(?:.?[<>^=])?[-+ ]?#?(\d*)", form)[1]  # type: ignore[index]
    if form.isdigit():
        texts = [fitted(x, int(form)) if isinstance(x, float) else f"{x:>{form}}" for x in entries]
    else:
        texts = [format(x, form) for x in entries]
    if not width:
        return " ".join(texts)
    if too_wide := [text for text in texts if len(text) > int(width)]:
        raise ValueError(f"{too_wide[0]} does not fit in {int(width)} columns")
    return "".join(texts)


def fitted(value: float, width: int, exponent: bool = True) -> str:
    """The text of this width that is nearest to `value`, perhaps with an `exponent`.

    It has a decimal point, without which Fortran would put one where its format implies.
    """
    forms = [exact := repr(float(value))]
    if len(exact) <= width and "." in exact and (exponent or "e" not in exact):
        return exact.replace("e-0", "e-").replace("e+", "e").rjust(width)
    for kind in "fe":
        # The leading zero, and the exponent's sign and zero, may make room for two more digits.
        room = width - len(f"{value:#.0{kind}}")
        counts = range(max(room - 1, 0) if len(exact) > width else 0, room + 3)
        forms += [f"{value:#.{digits}{kind}}" for digits in counts]
    forms += [re.sub(r"^(-?)0\.(?=\d)", r"\1.", text) for text in forms]
    forms = [re.sub(r"e\+?(-?)0*(?=\d)", r"e\1", text) for text in forms]
    fitting = [text for text in forms if len(text) <= width and "." in text]
    fitting = [text for text in fitting if exponent or "e" not in text]
    best = min(fitting, key=lambda text: abs(float(text) - value), default="nan")
    if not abs(float(best) - value) <= 0.5 * 10.0 ** (1 - _LEAST_DIGITS) * abs(value):
        raise ValueError(f"{value:g} does not fit in {width} columns")
    return best.rjust(width)
