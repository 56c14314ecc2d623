"""PEST's template files, in which each parameter's name stands in a field of fixed width."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from cesjax.formats.templates import Verbatim


class PestTemplate(NamedTuple):
    content: Verbatim  # without its first line
    between: list[str]  # the text around the fields
    fields: list[tuple[str, int]]  # the name and the width of each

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
        pieces = body.split(header[1])
        fields = [(text.strip().lower(), len(text) + 2) for text in pieces[1::2]]
        return cls(content._replace(text=body), pieces[::2], fields)

    def write(self, path: Path, texts: Mapping[str, str], zeros: bool) -> None:
        """Write the file with its fields filled.

        With `zeros`, those pad a number in place of spaces.
        """
        pad = str.zfill if zeros else str.rjust
        filled = [pad(texts[name].lstrip(), width) for name, width in self.fields]
        text = "".join(map(str.__add__, self.between, [*filled, ""]))
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(text.encode(self.content.encoding))
