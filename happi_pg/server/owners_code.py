"""Keeps what a view's owner has written, such as a trigger on the view, from running as another role.

Maintenance runs as the owner. But a deferred trigger runs at commit, and before PostgreSQL 18 as whoever commits.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from happi_pg.engine.host import DatabaseError, Host, Json
from happi_pg.engine.views import actions
from happi_pg.errors import NotPermitted
from happi_pg.server import backend

_DEFERRABLE_TRIGGERS = """
    SELECT string_agg(format('%s.%I', connamespace::regnamespace, conname), ', ')
    FROM pg_trigger JOIN pg_constraint c ON c.oid = tgconstraint JOIN pg_proc p ON p.oid = tgfoid
    WHERE tgrelid = $1 AND tgdeferrable AND NOT tgisinternal AND (NOT prosecdef OR $2)
"""
_COMMIT_TRIGGERS = """
    SELECT string_agg(format('happi.%I', conname), ', ') FROM happi._with_views_on_top(ARRAY[$1])
    JOIN pg_constraint ON (connamespace, conname) = ('happi'::regnamespace, ('happi_' || id || '_commit')::name)
"""


def is_called_by_another(host: Host) -> bool:
    """Whether the transaction belongs to a role that has privileges which the current one, the owner, lacks."""
    return not host.value("SELECT pg_has_role($1, 'USAGE')", ("oid", backend.outer_role()))


def fire_triggers_at_once(host: Host, table: int) -> None:
    """Before a view's table is written. A SECURITY DEFINER function runs as its own owner, so it may wait."""
    if is_called_by_another(host) and (
        names := host.value(_DEFERRABLE_TRIGGERS, ("oid", table), ("bool", backend.is_restricted()))
    ):
        host.run_once(f"SET CONSTRAINTS {names} IMMEDIATE")


def perform(host: Host, view_id: str, action: str, arguments: list[Any]) -> str:
    """As actions.perform, for a view's own function, which any role with the owner's privileges can call."""
    if not is_called_by_another(host):
        return actions.as_query(actions.perform(host, view_id, action, arguments))
    with _confined(host, view_id, writes=action in ("refresh", "catch_up")):
        result = actions.perform(host, view_id, action, arguments)
        if isinstance(result, str):
            # The query can call the owner's functions too.
            result = [Json(row["value"]) for row in host.run_once(f"SELECT * FROM ({result}) r (value)")]
    return actions.as_query(result)


@contextmanager
def _confined(host: Host, view_id: str, *, writes: bool) -> Iterator[None]:
    """For a refresh by a superuser, say, who has not trusted the owner as a writer has by granting TRIGGER."""
    # Our own deferred triggers would be refused like any others.
    commit_triggers = host.value(_COMMIT_TRIGGERS, ("text", view_id)) if writes else None
    if commit_triggers:
        host.run_once(f"SET CONSTRAINTS {commit_triggers} IMMEDIATE")
    try:
        with backend.restricted():
            yield
    except DatabaseError as error:
        if error.sqlstate == NotPermitted.sqlstate and "security-restricted" in str(error):
            owner = host.value("SELECT quote_ident(current_user)")
            raise NotPermitted(
                str(error),
                detail="A live view's triggers may leave nothing behind that would run as another role than its owner.",
                hint=f"Call happi_refresh after SET ROLE {owner}.",
            ) from None
        raise
    if commit_triggers:
        host.run_once(f"SET CONSTRAINTS {commit_triggers} DEFERRED")
