"""A parser for the small part of Julia that prior files use. Nothing is evaluated."""

import re
from typing import Any, NamedTuple

MOST_DEPTH = 16

_TOKEN = re.compile(
    r"\s*(?:(?P<number>[+-]?(?:Inf\b|(?:\d[\d_]*\.?\d*|\.\d+)(?:[eEf][+-]?\d+)?))"
    r"|(?P<name>[^\W\d][\w!]*)|\"(?P<text>[^\"]*)\"|(?P<mark>[()\[\],;=]))"
)


class Call(NamedTuple):
    name: str
    arguments: list[Any]
    keywords: dict[str, Any]


def parse(text: str) -> Any:
    """A float, a name or string (as str), a `Call`, or a list; a matrix is a list of rows."""
    tokens: list[tuple[str, str]] = []
    position, text = 0, text.rstrip()
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None or match.lastgroup is None:
            raise ValueError(f"cannot read {text[position:].strip()!r:.30}")
        kind, word = match.lastgroup, match[match.lastgroup]
        # Julia would take 1-2 for a subtraction, and 2x for a product.
        if kind != "mark" and tokens and tokens[-1][0] != "mark" and not text[position].isspace():
            raise ValueError(f"arithmetic is not supported, at {text[position:]!r:.30}")
        tokens.append((kind, word))
        position = match.end()
    stack = [("end", ""), *reversed(tokens)]
    value = _value(stack, 0)
    if len(stack) > 1:
        raise ValueError(f"unexpected {stack[-1][1]!r} after the end")
    return value


def _take(stack: list[tuple[str, str]], mark: str) -> bool:
    found = stack[-1] == ("mark", mark)
    if found:
        stack.pop()
    return found


def _value(stack: list[tuple[str, str]], depth: int) -> Any:
    if depth > MOST_DEPTH:
        raise ValueError(f"it is nested more than {MOST_DEPTH} deep")
    if _take(stack, "["):
        return _array(stack, depth + 1)
    kind, word = stack[-1]
    if kind in ("mark", "end"):
        raise ValueError(f"unexpected {word!r}" if word else "it ends too soon")
    stack.pop()
    if kind == "number":
        return float(word if "Inf" in word else word.replace("_", "").replace("f", "e"))
    return _call(word, stack, depth + 1) if kind == "name" and _take(stack, "(") else word


def _array(stack: list[tuple[str, str]], depth: int) -> list[Any]:
    rows: list[list[Any]] = [[]]
    while not _take(stack, "]"):
        rows[-1].append(_value(stack, depth))
        if not _take(stack, ",") and _take(stack, ";"):
            rows.append([])
    return rows[0] if len(rows) == 1 else [row for row in rows if row]


def _call(name: str, stack: list[tuple[str, str]], depth: int) -> Call:
    call = Call(name, [], {})
    while not _take(stack, ")"):
        value = _value(stack, depth)
        if isinstance(value, str) and _take(stack, "="):
            call.keywords[value] = _value(stack, depth)
        else:
            call.arguments.append(value)
        if not (_take(stack, ",") or _take(stack, ";") or stack[-1] == ("mark", ")")):
            raise ValueError(f"expected ',' or ')' in {name}(...)")
    return call
