"""Errors and warnings as the page and the endpoint report them."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from happi_pg.client.driver import psycopg_host, wire
from happi_pg.client.driver.session import Session
from happi_pg.engine.host import DatabaseError
from happi_pg.errors import Cancelled, HappiError

# The keys message, detail, hint and sqlstate, and for an error in a query its place, counted in characters from 0.
Message = dict[str, Any]

_SPARQL_PLACE = re.compile(r"SPARQL syntax error at line (\d+), column (\d+)")
_TIME_HINT = (
    "Narrow the query, or start the explorer with more time: PGOPTIONS='-c statement_timeout=5min' happi ui. "
    "Behind a pooler that refuses options: ALTER ROLE CURRENT_USER SET statement_timeout = '5min'"
)


class BadRequest(HappiError):
    """A fault that has an HTTP status of its own."""

    sqlstate = "22023"

    def __init__(self, status: int, message: str, *, hint: str | None = None) -> None:
        super().__init__(message, hint=hint)
        self.status = status


def of_notice(notice: psycopg_host.Message) -> Message:
    return {"message": notice.text, "detail": notice.detail, "hint": notice.hint, "sqlstate": notice.sqlstate}


def status_of(error: HappiError) -> int:
    if isinstance(error, BadRequest):
        return error.status
    if wire.is_connection_lost(error):
        return 503
    return 500 if error.sqlstate.startswith(("XX", "53", "57", "58")) else 400


def of_error(error: HappiError, query: str = "") -> Message:
    found = {"message": str(error), "detail": error.detail, "hint": error.hint, "sqlstate": error.sqlstate}
    if wire.is_connection_lost(error):
        return found | {"message": "the database cannot be reached", "detail": found["message"]}
    if error.sqlstate == Cancelled.sqlstate:
        return found | {"hint": _TIME_HINT}
    return found | {"place": _place(error, query)}


def _place(error: HappiError, query: str) -> int | None:
    """Returns the offset in the query at which the error lies, if it has one."""
    if isinstance(error, DatabaseError) and error.rejected_text and error.offset is not None:
        return query.index(error.rejected_text) + error.offset if error.rejected_text in query else None
    if query and (found := _SPARQL_PLACE.match(str(error))):
        lines = io.StringIO(query, newline="").readlines()
        line, column = int(found[1]), int(found[2])
        return sum(map(len, lines[: line - 1])) + column - 1
    return None


@contextmanager
def tolerated(session: Session, problems: list[Message]) -> Iterator[None]:
    """Runs one part of a response in a savepoint.

    If it fails, adds the error to `problems`, so that the other parts can go on.
    """
    try:
        with session.attempt():
            yield
    except HappiError as error:
        if wire.is_connection_lost(error):
            raise
        problems.append(of_error(error))
