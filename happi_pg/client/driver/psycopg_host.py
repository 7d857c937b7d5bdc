"""The Host in a client. It leaves nothing on the server that outlasts the transaction, so a pooler may be in between.

Each statement is a round trip. So a setting is sent only when a statement needs it, and one that is known is not asked
for again.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from time import monotonic
from typing import Any, NamedTuple, TypeVar

import psycopg
from psycopg.pq import Format, TransactionStatus
from psycopg.pq.abc import PGresult

from happi_pg.client.driver import values
from happi_pg.client.driver.wire import NextRow, Wire, encoded
from happi_pg.engine import binding, estimation, settings
from happi_pg.engine.host import Argument, Canary, Cursor, Host, Record, ResultColumn
from happi_pg.engine.quoting import identifier, literal
from happi_pg.errors import Cancelled
from happi_pg.planning.syntax import interrupts

T = TypeVar("T")

# While Python solves, a statement now and then shows a pooler that the client is alive, and notices a lost server.
_SECONDS_BETWEEN_PINGS = 0.5
# See happi._open_requested.
_HOLD = """
    DECLARE {} NO SCROLL CURSOR FOR
    SELECT happi._open_requested(n) FROM (SELECT pg_catalog.generate_series(1, 2147483647)) s (n)
"""


class Message(NamedTuple):
    """A warning or a notice, from the engine or from PostgreSQL."""

    severity: str
    text: str
    detail: str | None = None
    hint: str | None = None
    sqlstate: str | None = None


class _Cursor:
    def __init__(self, host: PsycopgHost, name: str, users_columns: int = 0) -> None:
        self._host, self._name, self._users_columns = host, name, users_columns

    def fetch(self, count: int) -> Sequence[Record]:
        result = self._host.send(f"FETCH {count} FROM {self._name}")
        readers = [self._host.users_reader(result.ftype(column)) for column in range(self._users_columns)]
        return values.records(result, readers)

    def close(self) -> None:
        if self._host.wire.status == TransactionStatus.INTRANS:
            self._host.wire.execute(f"CLOSE {self._name}")


class PsycopgHost(Host):
    """Its connection must be in a transaction. `on_wait` is called now and then during long work."""

    has_extension = False

    def __init__(
        self, connection: psycopg.Connection[Any], report: Callable[[Message], None], on_wait: Callable[[], None]
    ) -> None:
        super().__init__()
        self._connection = connection
        self.wire = Wire(connection, self._tick)
        self._report, self._on_wait = report, on_wait
        self._numbers = itertools.count()
        # Settings: those that the server has, those yet to be sent, and what the changed ones were at first.
        self._known: dict[str, str] = {}
        self._unsent: dict[str, str] = {}
        self._originals: dict[str, str] = {}
        # The name of the cursor whose snapshot all statements use, if there is one.
        self._holder: str | None = None
        self._is_in_one_snapshot = False
        self._statement_started = self._last_sent = monotonic()
        # Another thread may set it.
        self.is_cancelled = False

    def send(self, sql: str, *arguments: Argument) -> PGresult:
        """Runs a statement as it is, whatever snapshot is held."""
        self.send_settings()
        self._last_sent = monotonic()
        texts = (values.as_text(value) for _, value in arguments)
        return self.wire.execute(
            sql,
            [None if text is None else encoded(text) for text in texts],
            [values.type_oid(type_name) for type_name, _ in arguments],
        )

    def run(self, sql: str, *arguments: Argument) -> Sequence[Record]:
        if not self._holder:
            return values.records(self.send(sql, *arguments))
        name = self._open_in_held_snapshot(sql, arguments)
        rows = values.records(self.send(f"FETCH ALL FROM {name}"))
        self.send(f"CLOSE {name}")
        return rows

    run_once = run

    def write_once(self, sql: str, *arguments: Argument) -> int:
        return self.send(sql, *arguments).command_tuples or 0

    def cursor(self, sql: str, *arguments: Argument, users_columns: int = 0) -> Cursor:
        """The first `users_columns` are read for users, and the others for the engine."""
        # All of its rows will be read.
        self.set_local({"cursor_tuple_fraction": "1"})
        if self._holder:
            return _Cursor(self, self._open_in_held_snapshot(sql, arguments), users_columns)
        name = self._new_name()
        self.send(f"DECLARE {name} NO SCROLL CURSOR FOR {sql}", *arguments)
        return _Cursor(self, name, users_columns)

    def users_reader(self, oid: int, form: Format = Format.TEXT) -> values.Reader:
        return values.users_reader(self._connection, oid, form)

    @property
    def can_copy(self) -> bool:
        """COPY takes a snapshot of its own."""
        return self._holder is None

    def copy_out(self, query: str, arguments: Sequence[Argument], read_rows: Callable[[NextRow], int]) -> None:
        """Streams a query's rows in binary form. Unlike a cursor, it can run in parallel."""
        query = self._with_constants(query, arguments)
        self.send_settings()
        self.wire.copy_out(f"COPY ({query}) TO STDOUT (FORMAT binary)", read_rows)

    def prepare(self, sql: str) -> Callable[[], Sequence[Record]]:
        with self.savepoint():
            self.wire.parse(sql)
        return lambda: self._attempt(sql)

    def _attempt(self, sql: str) -> Sequence[Record]:
        with self.savepoint():
            return values.records(self.send(sql))

    def canary(self, select: str, query: str, oids: Sequence[int]) -> Canary | None:
        """No plan can be kept here, so this compares the versions of the catalog's rows."""
        version = f"happi._catalog_version({literal(str(values.as_text(list(oids))))})"
        if not (self._is_in_one_snapshot and self.value(f"SELECT {version}")):
            return None
        # PostgreSQL checks the privileges on a fenced subquery under WHERE false, but does not spend time planning it.
        unplanned = f"SELECT FROM (SELECT FROM ({query}) q OFFSET 0) f WHERE false"
        statement = f"{select}, {version} AS version FROM (SELECT) o LEFT JOIN ({unplanned}) z ON true"

        def run() -> Record:
            with self.savepoint():
                return self.run(statement)[0]

        return run

    def result_columns(self, sql: str) -> list[ResultColumn]:
        result = self.send(f"SELECT * FROM ({sql}) q LIMIT 0")
        if not result.nfields:
            return []
        # The protocol gives a domain's base type in its place.
        numbered = [f"c{n}" for n in range(result.nfields)]
        types = ", ".join(f"pg_catalog.pg_typeof({name})::pg_catalog.oid" for name in numbered)
        of_nulls = f"SELECT ARRAY[{types}] FROM (SELECT) o LEFT JOIN ({sql}) q ({', '.join(numbered)}) ON false"
        (oids,) = values.records(self.send(of_nulls))[0].values()
        return [
            ResultColumn(name, oid, result.fmod(n) if oid == result.ftype(n) else -1)
            for n, (name, oid) in enumerate(zip(values.column_names(result), oids, strict=True))
        ]

    @contextmanager
    def savepoint(self) -> Iterator[None]:
        """An error inside leaves the transaction usable."""
        self.send("SAVEPOINT happi_attempt")
        try:
            yield
            # Settings that are yet to be sent can wait, and are often changed back first.
            self.wire.execute("RELEASE happi_attempt")
        except BaseException:
            self.forget_settings()
            if self.wire.status in (TransactionStatus.INTRANS, TransactionStatus.INERROR):
                self.wire.execute("ROLLBACK TO happi_attempt; RELEASE happi_attempt")
            raise

    def in_one_snapshot(self, task: Callable[[], T]) -> T:
        with self.one_snapshot():
            return task()

    @contextmanager
    def one_snapshot(self) -> Iterator[None]:
        """Under READ COMMITTED, a cursor holds the snapshot, and each statement is opened from within that cursor."""
        if self._is_in_one_snapshot:
            yield
            return
        if self.current_settings(["transaction_isolation"])["transaction_isolation"].startswith("read "):
            name = self._new_name()
            self.send(_HOLD.format(name))
            self._holder = name
        self._is_in_one_snapshot = True
        try:
            yield
        finally:
            holder, self._holder, self._is_in_one_snapshot = self._holder, None, False
            if holder:
                _Cursor(self, holder).close()

    def _open_in_held_snapshot(self, sql: str, arguments: Sequence[Argument]) -> str:
        """Returns the name of a new cursor."""
        self.set_local({"happi._statement": self._with_constants(sql, arguments)})
        (name,) = values.records(self.send(f"FETCH 1 FROM {self._holder}"))[0].values()
        return identifier(name)

    def _with_constants(self, sql: str, arguments: Sequence[Argument]) -> str:
        constants = [
            f"CAST({binding.constant(values.as_text(value))} AS {_qualified(type_name)})"
            for type_name, value in arguments
        ]
        return binding.substitute(self, sql, constants) if constants else sql

    def _new_name(self) -> str:
        # Two hosts can share a connection.
        return f"happi_{id(self):x}_{next(self._numbers)}"

    def current_settings(self, names: Iterable[str]) -> dict[str, str]:
        names = list(names)
        if unknown := [name for name in names if name not in self._known and name not in self._unsent]:
            (row,) = values.records(self.wire.execute(self.settings_sql(tuple(unknown))))
            self._known.update(zip(unknown, row.values(), strict=True))
        return {name: self._unsent[name] if name in self._unsent else self._known[name] for name in names}

    def set_local(self, settings: Mapping[str, str]) -> None:
        self._unsent.update(settings)

    def send_settings(self) -> None:
        changed = {name: text for name, text in self._unsent.items() if (name, text) not in self._known.items()}
        self._unsent = {}
        if not changed:
            return
        before = [f"pg_catalog.current_setting({literal(name)}, true)" for name in changed]
        changes = [
            f"pg_catalog.set_config({literal(name)}, {binding.constant(text)}, true) IS NULL"
            for name, text in changed.items()
        ]
        result = self.wire.execute(f"SELECT {', '.join(before + changes)}")
        for place, name in enumerate(changed):
            self._originals.setdefault(name, (result.get_value(0, place) or b"").decode())
        self._known.update(changed)

    def forget_settings(self) -> None:
        """After a rollback, or after statements that did not go through this host."""
        self._known, self._unsent = {}, {}

    @contextmanager
    def settings_restored(self) -> Iterator[None]:
        """For a part of a transaction that is not rolled back."""
        self.send_settings()
        outer, self._originals = self._originals, {}
        try:
            yield
            self._unsent = dict(self._originals)
            self.send_settings()
        finally:
            self._originals = outer

    def begin_statement(self) -> None:
        """The server sees many statements where the user makes one call, which is held to one statement's time."""
        self._statement_started = monotonic()
        estimation.begin_call(self)

    def statement_id(self) -> Hashable:
        return self._statement_started

    def _tick(self) -> None:
        if self.is_cancelled:
            self.is_cancelled = False
            raise Cancelled("canceling statement due to user request")
        self._on_wait()

    def poll(self) -> None:
        self._tick()
        allowed = settings.seconds(self.current_settings(["statement_timeout"])["statement_timeout"])
        if monotonic() - self._statement_started > allowed:
            raise Cancelled("canceling statement due to statement timeout")
        if monotonic() - self._last_sent > _SECONDS_BETWEEN_PINGS:
            self.send("SELECT")

    def notice(self, message: str, hint: str | None = None) -> None:
        self._report(Message("NOTICE", message, None, hint, "00000"))

    def warning(self, message: str, hint: str, *, detail: str | None = None) -> None:
        self._report(Message("WARNING", message, detail, hint, "01000"))

    def compiling(self) -> AbstractContextManager[None]:
        return interrupts.room_to_recurse()

    def keep_triggers_with_owner(self, table: int) -> None:
        """The client commits as the view's owner, so nothing can run as another role."""


def _qualified(type_name: str) -> str:
    """Of a built-in type, which a user's own could otherwise hide."""
    return type_name if type_name.startswith("pg_catalog.") else f"pg_catalog.{type_name}"
