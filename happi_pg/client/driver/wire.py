"""Sends statements on a connection's libpq handle, and waits for them so that Ctrl+C cancels the server's work.

psycopg's cursors are passed by, for three reasons. A caller's connection may have adapters and a row factory of its
own. A cursor may prepare a statement, which a pooler would then hand to others. And it takes Python's time for each row
of a COPY.
"""

from __future__ import annotations

import select
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from time import monotonic
from typing import Any

import psycopg
from psycopg.pq import DiagnosticField, ExecStatus, TransactionStatus
from psycopg.pq.abc import PGresult

from happi_pg.engine.host import DatabaseError
from happi_pg.errors import ConnectionLost, HappiError, InvalidValue

# libpq's PQgetCopyData: the size of the next row and its bytes. The size is 0 if none has come yet, and -1 at the end.
NextRow = Callable[[int], tuple[int, memoryview]]

_SECONDS_BETWEEN_TICKS = 0.1
_SECONDS_TO_CANCEL = 5.0


def from_psycopg(error: psycopg.Error) -> HappiError:
    if error.pgresult:
        return error_of(error.pgresult)
    if isinstance(error, psycopg.OperationalError):
        return connection_lost(error)
    return InvalidValue(" ".join(str(error).split()))


def error_of(result: PGresult, sql: str | None = None) -> DatabaseError | ConnectionLost:
    """`sql` is the statement, where that is a user's own text."""

    def field(name: DiagnosticField) -> str | None:
        value = result.error_field(name)
        return None if value is None else value.decode(errors="replace")

    sqlstate = field(DiagnosticField.SQLSTATE)
    if sqlstate is None:
        return connection_lost(result.get_error_message())
    position = field(DiagnosticField.STATEMENT_POSITION)
    # In the extension, PostgreSQL rejects a user's SQL while happi._fail opens it.
    if "at OPEN" in (field(DiagnosticField.CONTEXT) or ""):
        sql, position = field(DiagnosticField.INTERNAL_QUERY), field(DiagnosticField.INTERNAL_POSITION)
    return DatabaseError(
        sqlstate,
        field(DiagnosticField.MESSAGE_PRIMARY) or "",
        detail=field(DiagnosticField.MESSAGE_DETAIL),
        hint=field(DiagnosticField.MESSAGE_HINT),
        rejected_text=sql,
        offset=int(position) - 1 if sql and position else None,
    )


def connection_lost(reason: object) -> ConnectionLost:
    return ConnectionLost(" ".join(str(reason).split()))


def is_connection_lost(error: HappiError) -> bool:
    """Also if the server has ended it, or is not yet taking any."""
    return error.sqlstate.startswith(("08", "57P"))


def encoded(text: str) -> bytes:
    if "\0" in text:
        raise InvalidValue("PostgreSQL's text cannot hold the character NUL")
    try:
        return text.encode()
    except UnicodeEncodeError as error:
        raise InvalidValue(f"the text has the lone surrogate {text[error.start]!r}, which is no character") from None


class Wire:
    """`tick` is called ten times a second while the server works, and may raise an error to stop it."""

    def __init__(self, connection: psycopg.Connection[Any], tick: Callable[[], None]) -> None:
        self._connection, self._pgconn, self._tick = connection, connection.pgconn, tick

    @property
    def status(self) -> TransactionStatus:
        return TransactionStatus(self._pgconn.transaction_status)

    def execute(self, sql: str, values: Sequence[bytes | None] = (), types: Sequence[int] = ()) -> PGresult:
        """Without values the text may be several statements, and the result is that of the last."""
        with self._exchange():
            if values:
                self._pgconn.send_query_params(encoded(sql), values, types)
            else:
                self._pgconn.send_query(encoded(sql))
            return self._last_result()

    def parse(self, sql: str) -> None:
        """Has PostgreSQL check one statement and lock its tables. It is neither planned nor kept."""
        with self._exchange():
            self._pgconn.send_prepare(b"", encoded(sql))
            self._last_result(sql)

    def copy_out(self, sql: str, read_rows: Callable[[NextRow], int]) -> None:
        """`read_rows` takes some of the rows that have come, and returns the size that libpq gave last."""
        with self._exchange():
            self._pgconn.send_query(encoded(sql))
            self._last_result()
            while (size := read_rows(self._pgconn.get_copy_data)) >= 0:
                self._tick()
                if size == 0:
                    self._receive()
            self._last_result()

    @contextmanager
    def _exchange(self) -> Iterator[None]:
        try:
            yield
        except psycopg.OperationalError as error:
            raise connection_lost(error) from None
        finally:
            if self.status == TransactionStatus.ACTIVE:
                self._abandon()

    def _last_result(self, users_sql: str | None = None) -> PGresult:
        while self._pgconn.flush():
            self._receive(or_writable=True)
        results: list[PGresult] = []
        try:
            while result := self._next_result():
                results.append(result)
                if result.status == ExecStatus.COPY_OUT:
                    break
        except psycopg.OperationalError:
            # A server that ends the connection first says why.
            if not (results and results[-1].status == ExecStatus.FATAL_ERROR):
                raise
        for result in results:
            if result.status == ExecStatus.FATAL_ERROR:
                raise error_of(result, users_sql)
        return results[-1]

    def _next_result(self) -> PGresult | None:
        while self._pgconn.is_busy():
            self._receive()
        return self._pgconn.get_result()

    def _receive(self, *, or_writable: bool = False) -> None:
        while not self._is_ready(or_writable=or_writable):
            self._tick()
        self._pgconn.consume_input()

    def _is_ready(self, *, or_writable: bool = False) -> bool:
        socket = self._pgconn.socket
        # select() fails for a descriptor over 1023, but is all that Windows has.
        if not hasattr(select, "poll"):
            return any(select.select([socket], [socket] if or_writable else [], [], _SECONDS_BETWEEN_TICKS))
        poll = select.poll()
        poll.register(socket, select.POLLIN | (select.POLLOUT if or_writable else 0))
        return bool(poll.poll(_SECONDS_BETWEEN_TICKS * 1000))

    def _abandon(self) -> None:
        """Cancels the statement and discards its results. A connection that does not answer is closed."""
        deadline = monotonic() + _SECONDS_TO_CANCEL
        try:
            with suppress(psycopg.Error):
                while self.status == TransactionStatus.ACTIVE and monotonic() < deadline:
                    # It is repeated, since one that overtakes the statement is lost.
                    self._connection.cancel_safe(timeout=_SECONDS_TO_CANCEL)
                    self._discard_until(monotonic() + 1)
        finally:
            if self.status == TransactionStatus.ACTIVE:
                self._connection.close()

    def _discard_until(self, deadline: float) -> None:
        while monotonic() < deadline:
            self._pgconn.flush()
            while not self._pgconn.is_busy():
                result = self._pgconn.get_result()
                if result is None:
                    return
                if result.status == ExecStatus.COPY_OUT and not self._discard_rows():
                    break
            if self._is_ready():
                self._pgconn.consume_input()

    def _discard_rows(self) -> bool:
        """Returns whether the COPY has ended."""
        while (size := self._pgconn.get_copy_data(1)[0]) > 0:
            pass
        return size < 0
