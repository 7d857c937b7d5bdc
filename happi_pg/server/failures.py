"""Hands errors to SQL as values.

PL/Python adds a traceback to any error that leaves a function. So a function that fails returns
NULL instead, and its wrapper calls happi._fail, which raises the error that waits here.
"""

from __future__ import annotations

import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from happi_pg.engine import estimation
from happi_pg.errors import HappiError, Rejected

T = TypeVar("T")

_waiting: list[dict[str, str | None]] = []


def as_null(function: Callable[..., T]) -> Callable[..., T | None]:
    """Wraps a function so that it returns None in place of raising, and leaves its error for `take`."""

    def guarded(*arguments: Any) -> T | None:
        try:
            return function(*arguments)
        except Exception as error:
            _waiting[:] = [_describe(error)]
            return None

    return guarded


def take() -> dict[str, str | None]:
    return _waiting.pop() if _waiting else _fields("XX000", "happi failed without giving a reason")


def _fields(sqlstate: str, message: str, detail: str | None = None, hint: str | None = None) -> dict[str, str | None]:
    return {"sqlstate": sqlstate, "message": message.replace("\0", "\\0"), "detail": detail, "hint": hint}


def _describe(error: Exception) -> dict[str, str | None]:
    error = estimation.as_limit_error(error)
    if isinstance(error, Rejected):
        return {**_fields(error.sqlstate, str(error)), "query": error.query, "search_path": error.search_path}
    if isinstance(error, HappiError):
        return _fields(error.sqlstate, str(error), error.detail, error.hint)
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return _fields(
        "XX000",
        f"internal error in happi: {type(error).__name__}: {error}",
        f"It arose at line {frame.lineno} of {Path(frame.filename).name}.",
    )
