"""Probabilities and tables as text. Control codes in users' text are escaped, so that they cannot act on a terminal."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence

from rich.cells import cell_len

# Control codes, and the characters that reorder or break a line.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def visible(text: str) -> str:
    """Replaces each control code by its escape sequence."""
    return _UNSAFE.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def rounded(prob: float, digits: int = 6) -> str:
    """Formats a probability. One that would round to 1 keeps all its digits, so that it does not look certain."""
    text = f"{prob:.{digits}g}"
    return repr(prob) if text == "1" and prob < 1 else text


def table_lines(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Iterator[str]:
    cells = [list(map(visible, row)) for row in (header, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    for row in [cells[0], ["-" * width for width in widths], *cells[1:]]:
        padded = (cell + " " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True))
        yield "  ".join(padded).rstrip(" ")
