"""PEST's template files, in which each parameter's name stands in a field of fixed width."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from cesjax.storage.files import legible
from cesjax.storage.templates import Verbatim


class PestTemplate(NamedTuple):
    content: Verbatim  # without its first line
    delimiter: str

    @classmethod
    def read(cls, path: Path) -> "PestTemplate":
        content = Verbatim.read(path)
        header = re.match(r"\ufeff?[ \t]*[pj]tf[ \t]+(\S)[ \t]*(\r\n|\n|\r)", content.text, re.I)
        if header is None:
            raise ValueError(f"{path}, line 1: a template file begins like 'ptf ~'.")
        body = content.text[header.end() :]
        for number, line in enumerate(re.split(r"\r\n|\n|\r", body), 2):
            if line.count(header[1]) % 2:
                raise ValueError(f"{path}, line {number}: a field has no closing {header[1]}.")
        return cls(content._replace(text=body), header[1])

    @property
    def _field(self) -> re.Pattern[str]:
        return re.compile("{0}([^{0}]*){0}".format(re.escape(self.delimiter)))

    def fields(self) -> list[tuple[str, int]]:
        """The name and the width of each."""
        return [(_name(m), len(m[0])) for m in self._field.finditer(self.content.text)]

    def write(self, path: Path, texts: Mapping[str, str], zeros: bool) -> None:
        """With `zeros`, those pad a number in place of spaces."""

        def filled(match: re.Match[str]) -> str:
            text, width = texts[_name(match)], len(match[0])
            return text.strip().zfill(width) if zeros else text.rjust(width)

        self.content._replace(text=self._field.sub(filled, self.content.text)).write(path)


def _name(field: re.Match[str]) -> str:
    return legible(field[1].encode(errors="surrogateescape")).strip().lower()
