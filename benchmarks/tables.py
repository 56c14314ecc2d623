"""Tables in Markdown, which are printed, and on request written into the manual."""

import re
from pathlib import Path

from benchmarks.resuming import is_publishing

DOCS = Path(__file__).parents[1] / "docs"


def print_table(name: str | None, header: list[str], rows: list[list[object]]) -> None:
    """Print a table. `name` is that of its mark in the manual; None if it has no place there."""
    lines = ["| " + " | ".join(map(_cell, row)) + " |" for row in [header, *rows]]
    lines.insert(1, "| --- " * len(header) + "|")
    print("", *lines, sep="\n", flush=True)
    if name is not None and is_publishing():
        publish(name, lines, DOCS)


def publish(name: str, lines: list[str], folder: Path) -> None:
    """Replace the table that follows the comment `<!-- table: NAME -->`, on whichever page."""
    mark = f"<!-- table: {name} -->\n"
    for page in folder.glob("*.md"):
        before, found, after = page.read_text("utf-8").partition(mark)
        if found:
            after = re.sub(r"\A\n*(\|.*\n)+", "", after)
            page.write_text(before + mark + "\n".join(["", *lines, after]), "utf-8")
            return
    raise ValueError(f"No page in {folder} has the mark {mark.strip()}.")


def _cell(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:,}" if isinstance(value, int) else str(value)
