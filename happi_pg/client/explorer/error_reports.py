"""Errors and warnings as the page and the endpoint report them."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import psycopg

from happi_pg.client.connection import Connection
from happi_pg.errors import HappiError

# The keys message, detail, hint and sqlstate, and for an error in a query its place, counted in characters from 0.
Message = dict[str, Any]

_SPARQL_PLACE = re.compile(r"SPARQL syntax error at line (\d+), column (\d+)")
_LOST_CONNECTION = ("08", "57P")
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


def of_diagnostic(diagnostic: psycopg.errors.Diagnostic) -> Message:
    return {
        "message": diagnostic.message_primary,
        "detail": diagnostic.message_detail,
        "hint": diagnostic.message_hint,
        "sqlstate": diagnostic.sqlstate,
    }


def _is_lost_connection(error: Exception) -> bool:
    return isinstance(error, psycopg.OperationalError) and (error.sqlstate or "08").startswith(_LOST_CONNECTION)


def status_of(error: HappiError | psycopg.Error) -> int:
    if isinstance(error, BadRequest):
        return error.status
    if _is_lost_connection(error):
        return 503
    return 500 if (error.sqlstate or "").startswith(("XX", "53", "57", "58")) else 400


def of_error(error: HappiError | psycopg.Error, query: str = "") -> Message:
    if isinstance(error, HappiError):
        return {"message": str(error), "detail": error.detail, "hint": error.hint, "sqlstate": error.sqlstate}
    found = of_diagnostic(error.diag) | {"message": error.diag.message_primary or " ".join(str(error).split())}
    if _is_lost_connection(error):
        return found | {"message": "the database cannot be reached", "detail": found["message"]}
    if isinstance(error, psycopg.errors.QueryCanceled):
        return found | {"hint": _TIME_HINT}
    return found | {"place": _place(error.diag, query)}


def _place(diagnostic: psycopg.errors.Diagnostic, query: str) -> int | None:
    """Returns the offset in the query at which the error lies, if it has one."""
    if diagnostic.internal_query and diagnostic.internal_position and diagnostic.internal_query in query:
        return query.index(diagnostic.internal_query) + int(diagnostic.internal_position) - 1
    if query and (found := _SPARQL_PLACE.match(diagnostic.message_primary or "")):
        lines = io.StringIO(query, newline="").readlines()
        line, column = int(found[1]), int(found[2])
        return sum(map(len, lines[: line - 1])) + column - 1
    return None


@contextmanager
def tolerated(connection: Connection, problems: list[Message]) -> Iterator[None]:
    """Runs one part of a response in a savepoint.

    If it fails, adds the error to `problems`, so that the other parts can go on.
    """
    try:
        with connection.transaction():
            yield
    except (HappiError, psycopg.Error) as error:
        if _is_lost_connection(error):
            raise
        problems.append(of_error(error))
