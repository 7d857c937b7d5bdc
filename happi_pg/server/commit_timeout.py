"""Holds the maintenance at a commit to statement_timeout, which PostgreSQL does not apply to deferred triggers."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from time import monotonic

from happi_pg.server import backend, database

# A subscription's worker runs no statement, and has no such timeout.
_TIMEOUT = """
    SELECT extract(epoch FROM current_setting('statement_timeout')::interval)::float8 AS seconds,
           (statement_timestamp(), pg_current_xact_id())::text AS commit
    WHERE current_query() IS NOT NULL AND current_setting('statement_timeout') <> '0'
"""

# The views of one commit share its time.
_deadlines: dict[str, float] = {}


def honoured() -> AbstractContextManager[None]:
    for row in database.run(_TIMEOUT):
        if row["commit"] not in _deadlines:
            _deadlines.clear()
            _deadlines[row["commit"]] = monotonic() + row["seconds"]
        return backend.statement_timeout(max(1, round(1000 * (_deadlines[row["commit"]] - monotonic()))))
    return nullcontext()
