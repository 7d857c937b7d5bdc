"""Holds the maintenance at a commit to statement_timeout, which PostgreSQL does not apply to deferred triggers."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from time import monotonic

from happi_pg.engine.host import Host
from happi_pg.engine.views import updates
from happi_pg.server import backend

# A subscription's worker runs no statement, and has no such timeout.
_TIMEOUT = """
    SELECT extract(epoch FROM current_setting('statement_timeout')::interval)::float8 AS seconds,
           (statement_timestamp(), pg_current_xact_id())::text AS commit
    WHERE current_query() IS NOT NULL AND current_setting('statement_timeout') <> '0'
"""


@dataclass
class _Deadline:
    """The views of one commit share its time."""

    commit: str = ""
    time: float = 0.0


def apply_log(host: Host, view_id: str) -> None:
    with _timer(host):
        updates.apply_log(host, view_id)


def _timer(host: Host) -> AbstractContextManager[None]:
    """Arms statement_timeout for what is left of this commit's time."""
    for row in host.run(_TIMEOUT):
        deadline = host.state(_Deadline)
        if deadline.commit != row["commit"]:
            deadline.commit, deadline.time = row["commit"], monotonic() + row["seconds"]
        return backend.statement_timeout(max(1, round(1000 * (deadline.time - monotonic()))))
    return nullcontext()
