"""Writes to the terminal. Control codes in users' text are escaped, so that they cannot act on it."""

import re

from rich.cells import cell_len
from rich.console import Console

# Control codes, and the characters that reorder or break a line.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")

_CONTEXT = 60

results = Console(markup=False, emoji=False, highlight=False)
messages = Console(markup=False, emoji=False, highlight=False, stderr=True, soft_wrap=True)


def visible(text: str) -> str:
    """Replaces each control code by its escape sequence."""
    return _UNSAFE.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def say(message: str) -> None:
    messages.print(visible(message))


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
