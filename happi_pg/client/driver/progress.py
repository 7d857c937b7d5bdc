"""Shows that a long call is still at work, in a terminal or a notebook. Anywhere else it shows nothing."""

from __future__ import annotations

import math
import sys
from contextlib import AbstractContextManager
from pathlib import Path
from time import monotonic
from typing import IO, Any, Protocol

_SECONDS_BEFORE_SHOWING, _SECONDS_BETWEEN_UPDATES = 2.0, 0.25


class _Display(Protocol):
    def show(self, text: str) -> None: ...


class _Terminal:
    def show(self, text: str) -> None:
        # Back to the line's start, and erase it.
        sys.stderr.write(f"\r\x1b[K{text}")
        sys.stderr.flush()


class _Notebook:
    def __init__(self, ipython: Any) -> None:
        self._handle = ipython.display.display({"text/plain": ""}, raw=True, display_id=True)

    def show(self, text: str) -> None:
        self._handle.update({"text/plain": text}, raw=True)


def _display() -> _Display | None:
    ipython = sys.modules.get("IPython")
    if ipython and hasattr(ipython.get_ipython(), "kernel"):
        return _Notebook(ipython)
    return _Terminal() if _has_terminal() else None


def _has_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


class Progress:
    """One line, such as `happi: joining, 1,200,000 rows, 14 s`, which is gone when the call ends."""

    def __init__(self, *, is_wanted: bool) -> None:
        self._is_wanted = is_wanted
        self._display: _Display | None = None
        self.start()

    def start(self) -> None:
        self._started = monotonic()
        self._next_update = self._started + _SECONDS_BEFORE_SHOWING
        self.report("working")

    def report(self, activity: str, count: int = 0, unit: str = "") -> None:
        self._activity, self._count, self._unit = activity, count, unit

    def tick(self) -> None:
        now = monotonic()
        if not self._is_wanted or now < self._next_update:
            return
        self._next_update = now + _SECONDS_BETWEEN_UPDATES
        self._display = self._display or _display()
        if self._display:
            counted = f"{self._count:,} {self._unit}, " if self._count else ""
            self._display.show(f"happi: {self._activity}, {counted}{now - self._started:.0f} s")

    def opened(self, path: Path) -> AbstractContextManager[IO[bytes]]:
        """Opens a file. A terminal then shows how much of it has been read, in place of the line."""
        if not (self._is_wanted and path.is_file() and _has_terminal()):
            return path.open("rb")
        from rich import console, progress

        self.stop()
        return progress.open(path, "rb", description="Loading", console=console.Console(stderr=True), transient=True)

    def stop(self) -> None:
        """Until the next call, for one that goes on to print its result."""
        self._next_update = math.inf
        self.clear()

    def clear(self) -> None:
        if self._display:
            self._display.show("")
        self._display = None
