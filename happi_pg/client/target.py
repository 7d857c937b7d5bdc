"""Which server to talk to, and connecting to it."""

from __future__ import annotations

import functools
import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import psycopg
from psycopg import sql
from psycopg.types.json import set_json_dumps

from happi_pg.client import terminal
from happi_pg.client.cluster.private import Cluster
from happi_pg.errors import InvalidValue, WrongState

_POINTING_VARIABLES = ("PGHOST", "PGHOSTADDR", "PGPORT", "PGDATABASE", "PGUSER", "PGSERVICE")
# The extension's schema goes on the search path after what the user has there.
_LOCAL_SETTINGS = """
    SELECT set_config('extra_float_digits', '1', true),
           (SELECT set_config('search_path', concat_ws(', ', nullif(current_setting('search_path'), ''),
                                                       extnamespace::regnamespace), true)
            FROM pg_extension WHERE extname = 'happi')
"""


class Connection(psycopg.Connection[tuple[Any, ...]]):
    """Keeps no state on the server between transactions, since a pooler may give each to another server connection.

    Every transaction starts by making its own settings, and a lone statement gets a transaction of its own.
    """

    @contextmanager
    def transaction(
        self, savepoint_name: str | None = None, force_rollback: bool = False
    ) -> Iterator[psycopg.Transaction]:
        """Starts a transaction or a savepoint.

        Run a user's query with `force_rollback`, which also undoes what it does to the session.
        """
        is_outermost = self._is_between_transactions()
        with super().transaction(savepoint_name, force_rollback) as transaction:
            if is_outermost:
                self.execute(_LOCAL_SETTINGS)
            with self._releasing_advisory_locks() if is_outermost and force_rollback else nullcontext():
                yield transaction

    def execute(self, *arguments: Any, **options: Any) -> psycopg.Cursor[tuple[Any, ...]]:
        with self.transaction() if self._is_between_transactions() else nullcontext():
            return super().execute(*arguments, **options)

    def _is_between_transactions(self) -> bool:
        return self.info.transaction_status == psycopg.pq.TransactionStatus.IDLE

    @contextmanager
    def _releasing_advisory_locks(self) -> Iterator[None]:
        """Releases the session's advisory locks afterwards, since a rollback does not.

        The savepoint makes that possible after an error too.
        """
        try:
            with self.transaction(force_rollback=True):
                yield
        finally:
            with suppress(psycopg.Error):
                self.execute("SELECT pg_advisory_unlock_all()")


def _unescaped_json(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)


@dataclass(frozen=True)
class Target:
    """The server that --dsn, --data-dir or libpq's environment variables name."""

    dsn: str | None
    data_dir: Path | None

    def __post_init__(self) -> None:
        if self.dsn is not None and self.data_dir:
            raise InvalidValue("--dsn and --data-dir each name a server; give only one")

    @property
    def is_private(self) -> bool:
        return self.dsn is None and bool(self.data_dir or not any(map(os.environ.get, _POINTING_VARIABLES)))

    def conninfo(self) -> str:
        """Returns the connection string. If the target is the private cluster, starts it first."""
        if not self.is_private:
            return self.dsn or ""
        cluster = Cluster(self.data_dir)
        cluster.start()
        return cluster.direct_dsn()

    def connect(self, *, needs_extension: bool = True, prints_notices: bool = True) -> Connection:
        # A prepared statement would stay on a server connection that a pooler then gives to others.
        connection = Connection.connect(
            self.conninfo(), autocommit=True, prepare_threshold=None, client_encoding="UTF8"
        )
        if prints_notices:
            connection.add_notice_handler(_shown_once())
        # A SQL_ASCII database refuses JSON's escapes beyond ASCII.
        set_json_dumps(_unescaped_json, connection)
        if needs_extension and not has_extension(connection):
            with connection:
                raise WrongState(
                    f'the database "{connection.info.dbname}" does not have the extension happi',
                    hint='Run "happi install" on the server, then CREATE EXTENSION happi CASCADE as a superuser.',
                )
        return connection


def _shown_once() -> Callable[[psycopg.errors.Diagnostic], None]:
    """Returns a handler that prints each distinct notice once.

    A command may run its query several times, and the server warns each time.
    """
    report = functools.lru_cache(maxsize=100)(terminal.report)
    return lambda d: report(d.severity_nonlocalized or "notice", d.message_primary, d.message_detail, d.message_hint)


def show_diagnostic(diagnostic: psycopg.errors.Diagnostic, severity: str | None = None) -> None:
    severity = severity or diagnostic.severity_nonlocalized or "error"
    terminal.report(severity, diagnostic.message_primary, diagnostic.message_detail, diagnostic.message_hint)
    # PostgreSQL rejects a user's SQL while happi._fail opens it.
    if diagnostic.internal_query and diagnostic.internal_position and "at OPEN" in (diagnostic.context or ""):
        terminal.point_at(diagnostic.internal_query, int(diagnostic.internal_position) - 1)


def has_extension(connection: Connection) -> bool:
    return bool(value(connection, "SELECT EXISTS (SELECT FROM pg_extension WHERE extname = 'happi')"))


def value(connection: Connection, statement: str | sql.Composed, *arguments: object) -> Any:
    """Runs a statement, and returns the first column of its first row, or None."""
    row = connection.execute(statement, arguments or None).fetchone()
    return row[0] if row else None


class Layout(NamedTuple):
    """A graph's table and the names of its columns."""

    table: sql.Identifier
    # By role: id, subject, predicate, object and prob.
    names: dict[str, str]
    exclusive_by: list[str] | None
    together_by: list[str] | None

    @property
    def columns(self) -> dict[str, sql.Identifier]:
        return {role: sql.Identifier(name) for role, name in self.names.items()}


def layout_of(connection: Connection, graph: str) -> Layout:
    found = value(connection, "SELECT happi._read('layout', jsonb_build_array(%s::regclass::bigint))::json", graph)
    table = sql.Identifier(found.pop("namespace"), found.pop("table"))
    dependences = {
        each["is_exclusive"]: [column["name"] for column in each["columns"]] for each in found.pop("dependences")
    }
    names = {role: column["name"] for role, column in found.items()}
    return Layout(table, names, dependences.get(True), dependences.get(False))
