"""Writes to the terminal. Control codes in users' text are escaped, so that they cannot act on it."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING

from rich.cells import cell_len

from happi_pg.client.plain_text import visible

if TYPE_CHECKING:
    from rich.console import Console

_CONTEXT = 60


def console() -> Console:
    """For results. It is imported late, since that is slow and draws from the process's random numbers."""
    from rich.console import Console

    return Console(markup=False, emoji=False, highlight=False)


def say(message: str) -> None:
    print(visible(message), file=sys.stderr, flush=True)


def report(severity: str, message: str | None, detail: str | None, hint: str | None) -> None:
    for label, text in ((severity, message), ("detail", detail), ("hint", hint)):
        if text:
            say(f"{label.lower()}: {text}")


def point_at(text: str, place: int) -> None:
    """Shows the line that a character is in, and marks the character."""
    before = text[:place].rpartition("\n")[2][-_CONTEXT:]
    label = f"line {text.count(chr(10), 0, place) + 1}: "
    say(label + before + text[place:].partition("\n")[0][:_CONTEXT])
    say(" " * cell_len(label + visible(before)) + "^")
