"""A connection's transactions, for the library, the command line and the explorer.

Nothing is left on the server between two transactions, since a pooler may give each to another server connection. If
the connection is already in a transaction, ours is a savepoint in it, and its settings are put back afterwards.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any

import psycopg
from psycopg import sql
from psycopg.pq import PipelineStatus, TransactionStatus
from psycopg.rows import tuple_row

from happi_pg.client.driver import values, wire
from happi_pg.client.driver.installation import PROBE, Installation
from happi_pg.client.driver.progress import Progress
from happi_pg.client.driver.psycopg_host import Message, PsycopgHost
from happi_pg.engine import settings
from happi_pg.errors import ConnectionLost, InvalidValue, WrongState

Cursor = psycopg.Cursor[tuple[Any, ...]]
Statement = str | sql.SQL | sql.Composed

# Most calls need these, and asking for all at once saves round trips.
_SETTINGS_OFTEN_READ = (
    *settings.NAMES,
    "search_path",
    "array_nulls",
    "extra_float_digits",
    "min_parallel_table_scan_size",
    "parallel_setup_cost",
    "standard_conforming_strings",
    "statement_timeout",
    "transaction_isolation",
)


class Session:
    """`report` gets each warning and notice.

    With `is_private`, nobody else uses the connection. The extension's schema is then put last on the search path,
    and a query's advisory locks are released, which a rollback would not do.
    """

    def __init__(
        self,
        connection: psycopg.Connection[Any],
        report: Callable[[Message], None],
        *,
        is_private: bool = False,
        shows_progress: bool = False,
    ) -> None:
        self.connection, self.report, self._is_private = connection, report, is_private
        self.progress = Progress(is_wanted=shows_progress)
        self.host = PsycopgHost(connection, self._pass_on, self.progress.tick)
        # These are set for each transaction.
        self.settings: dict[str, object] = {}
        # As of the start of the latest transaction.
        self.installation = Installation(None, None, None)
        self._depth = 0
        # Threads that share the connection take turns.
        self.lock = threading.RLock()

    def __enter__(self) -> Session:
        return self

    def __exit__(self, *_: object) -> None:
        self.connection.close()

    def execute(self, statement: Statement, arguments: Sequence[Any] | Mapping[str, Any] | None = None) -> Cursor:
        """Runs a statement with psycopg's placeholders, in a transaction of its own if none has begun."""
        if not self._depth:
            with self.writing(checks_version=False):
                return self.execute(statement, arguments)
        try:
            return self.cursor().execute(statement, arguments, prepare=False)
        except psycopg.Error as error:
            raise wire.from_psycopg(error) from None

    def value(self, statement: Statement, *arguments: object) -> Any:
        """The first column of the first row, or None."""
        row = self.execute(statement, arguments or None).fetchone()
        return row[0] if row else None

    def cursor(self) -> Cursor:
        """One that gives tuples, whatever the connection's factories."""
        self.host.send_settings()
        return psycopg.Cursor(self.connection, row_factory=tuple_row)

    def set_local(self, changes: Mapping[str, str]) -> None:
        self.host.set_local(changes)
        self.host.send_settings()

    def reading(self) -> AbstractContextManager[None]:
        """For users' queries: it can write nothing, and whatever they do to the session is rolled back."""
        return self._transaction("ISOLATION LEVEL REPEATABLE READ", is_kept=False, is_read_only=True)

    def scratch(self) -> AbstractContextManager[None]:
        """The same, but it may write."""
        return self._transaction("ISOLATION LEVEL REPEATABLE READ", is_kept=False)

    def writing(self, *, checks_version: bool = True, isolation: str | None = None) -> AbstractContextManager[None]:
        """It commits, unless the connection's transactions are its owner's to end."""
        mode = f"ISOLATION LEVEL {isolation}" if isolation else ""
        return self._transaction(mode, is_kept=True, checks_version=checks_version)

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Within a transaction, which an error inside leaves usable."""
        with self._call(), self.host.savepoint():
            yield

    @contextmanager
    def _transaction(
        self, mode: str, *, is_kept: bool, is_read_only: bool = False, checks_version: bool = True
    ) -> Iterator[None]:
        with self.lock, self._call():
            is_idle = self.host.wire.status == TransactionStatus.IDLE
            if is_idle and is_kept and not self.connection.autocommit:
                # psycopg begins its owner's transaction, with the owner's isolation level.
                self.cursor().execute("SELECT", prepare=False)
                is_idle = False
            with self._own_transaction(mode, is_kept) if is_idle else self._savepoint(is_kept):
                if self._depth == 1:
                    self._look_around(checks_version)
                if is_read_only:
                    self.host.set_local({"transaction_read_only": "on"})
                yield

    @contextmanager
    def _call(self) -> Iterator[None]:
        """Around each transaction. Only the outermost passes on notices and shows progress."""
        if self.connection.closed:
            raise ConnectionLost("the connection is closed")
        if self.connection.pgconn.pipeline_status != PipelineStatus.OFF:
            raise WrongState("the connection is in pipeline mode", hint="Call happi outside of its pipeline().")
        if self._depth == 0:
            self.connection.add_notice_handler(self._on_notice)
            self.progress.start()
            self.host.forget_settings()
            self.host.is_cancelled = False
        self._depth += 1
        try:
            yield
        except psycopg.Error as error:
            raise wire.from_psycopg(error) from None
        finally:
            self._depth -= 1
            if self._depth == 0:
                self.connection.remove_notice_handler(self._on_notice)
                self.progress.clear()

    @contextmanager
    def _own_transaction(self, mode: str, is_kept: bool) -> Iterator[None]:
        try:
            self.host.wire.execute(f"BEGIN {mode}")
            yield
            if is_kept:
                self.host.wire.execute("COMMIT")
        finally:
            self._roll_back("ROLLBACK; SELECT pg_catalog.pg_advisory_unlock_all()" if self._is_private else "ROLLBACK")

    @contextmanager
    def _savepoint(self, is_kept: bool) -> Iterator[None]:
        self.host.send("SAVEPOINT happi_call")
        is_released = False
        try:
            with self.host.settings_restored() if is_kept else nullcontext():
                yield
            if is_kept:
                self.host.send("RELEASE happi_call")
                is_released = True
        finally:
            if not is_released:
                self._roll_back("ROLLBACK TO happi_call; RELEASE happi_call")

    def _roll_back(self, statement: str) -> None:
        self.host.forget_settings()
        if self.host.wire.status in (TransactionStatus.INTRANS, TransactionStatus.INERROR):
            # A lost connection has rolled back too, and the first error says more.
            with suppress(ConnectionLost):
                self.host.wire.execute(statement)

    def _look_around(self, checks_version: bool) -> None:
        if self.connection.info.parameter_status("client_encoding") != "UTF8":
            self.set_local({"client_encoding": "UTF8"})
        self.set_local({_setting_name(name): _setting_text(value) for name, value in self.settings.items()})
        if checks_version:
            self.check_installation()
        else:
            self.probe()
        present = self.host.current_settings(_SETTINGS_OFTEN_READ)
        if int(present["extra_float_digits"]) < 1:
            self.host.set_local({"extra_float_digits": "1"})
        if self._is_private and self.installation.namespace:
            schemas = filter(None, [present["search_path"], self.installation.namespace])
            self.host.set_local({"search_path": ", ".join(schemas)})

    def check_installation(self) -> None:
        self.probe()
        self.installation.check(self.connection.info.dbname)

    def probe(self) -> None:
        self.installation = Installation(**values.records(self.host.send(PROBE))[0])

    def _on_notice(self, notice: psycopg.errors.Diagnostic) -> None:
        severity = notice.severity_nonlocalized or "NOTICE"
        self._pass_on(
            Message(severity, notice.message_primary or "", notice.message_detail, notice.message_hint, notice.sqlstate)
        )

    def _pass_on(self, message: Message) -> None:
        self.progress.clear()
        self.report(message)


def _setting_name(name: str) -> str:
    """PostgreSQL takes any name that has a dot, so a mistyped one of ours would do nothing."""
    if name.lower().startswith("happi.") and name.lower() not in settings.NAMES:
        raise InvalidValue(f"there is no setting {name}", hint=f"The settings are: {', '.join(settings.NAMES)}.")
    return name.lower()


def _setting_text(value: object) -> str:
    if isinstance(value, bool):
        return "on" if value else "off"
    return str(value)
