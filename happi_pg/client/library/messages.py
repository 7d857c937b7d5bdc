"""The engine's and PostgreSQL's messages, as Python's warnings and as notes on its exceptions."""

from __future__ import annotations

import sys
import warnings

from happi_pg.client.driver.psycopg_host import Message
from happi_pg.errors import HappiError, HappiNotice, HappiWarning


class Messages:
    """Holds a call's messages until it has ended. A filter may turn a warning into an error, which must not strike
    in the middle of the work.
    """

    def __init__(self) -> None:
        self._waiting: dict[Message, None] = {}

    def add(self, message: Message) -> None:
        if message.severity in ("WARNING", "NOTICE", "INFO"):
            self._waiting[message] = None

    def discard(self) -> None:
        self._waiting = {}

    def emit(self) -> None:
        waiting, self._waiting = self._waiting, {}
        for message in waiting:
            category = HappiWarning if message.severity == "WARNING" else HappiNotice
            lines = [message.text, *_further_lines(message.detail, message.hint)]
            warning = category("\n".join(lines))
            warning.detail, warning.hint = message.detail, message.hint
            _warn_at_caller(warning)


def _warn_at_caller(warning: HappiWarning) -> None:
    """Names the user's line. By default Python would show a text only once for each line, and a loop that gets
    estimates again would hear nothing of it.
    """
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("happi_pg", "contextlib"):
        frame = frame.f_back
    module = frame.f_globals.get("__name__", "")
    warnings.warn_explicit(warning, type(warning), frame.f_code.co_filename, frame.f_lineno, module, registry={})


def _further_lines(detail: str | None, hint: str | None) -> list[str]:
    return [f"{label}: {text}" for label, text in (("DETAIL", detail), ("HINT", hint)) if text]


def with_notes(error: HappiError) -> HappiError:
    """From Python 3.11 a traceback shows an exception's notes."""
    vars(error)["__notes__"] = _further_lines(error.detail, error.hint)
    return error
