"""The Host inside PL/Python."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import plpy

from happi_pg.engine.host import Argument, Canary, Cursor, DatabaseError, Host, Record, ResultColumn
from happi_pg.engine.lru import LruCache
from happi_pg.planning.syntax import interrupts
from happi_pg.server import backend, owners_code
from happi_pg.server.libraries import private_libraries

T = TypeVar("T")


def _call(function: Callable[..., T], *arguments: Any) -> T:
    """Calls plpy, and gives its errors the engine's type."""
    try:
        return function(*arguments)
    except plpy.SPIError as error:
        if not hasattr(error, "spidata"):
            raise
        code, detail, hint, text = error.spidata[:4]
        # PostgreSQL packs a SQLSTATE six bits to a character.
        sqlstate = "".join(chr(ord("0") + (code >> shift & 0x3F)) for shift in range(0, 30, 6))
        raise DatabaseError(sqlstate, str(error), detail=detail, hint=hint, rejected_text=text) from None


class _Plans(LruCache[Any]):
    capacity = 256


class _Cursor:
    def __init__(self, cursor: Any) -> None:
        self._cursor = cursor

    def fetch(self, count: int) -> Sequence[Record]:
        rows: Sequence[Record] = _call(self._cursor.fetch, count)
        return rows

    def close(self) -> None:
        self._cursor.close()


class PlPythonHost(Host):
    def __init__(self) -> None:
        super().__init__()
        self._plans = _Plans()
        self._waiting_task: Callable[[], None] | None = None

    def _cached_plan(self, sql: str, arguments: Sequence[Argument]) -> Any:
        types = [type_name for type_name, _ in arguments]
        return self._plans.get((sql, *types), lambda: _call(plpy.prepare, sql, types))

    def _result_once(self, sql: str, arguments: Sequence[Argument]) -> Any:
        plan = _call(plpy.prepare, sql, [type_name for type_name, _ in arguments])
        with self.locally_set({"plan_cache_mode": "auto"} if arguments else {}):
            return _call(plpy.execute, plan, [value for _, value in arguments])

    def run(self, sql: str, *arguments: Argument) -> Sequence[Record]:
        rows: Sequence[Record] = _call(plpy.execute, self._cached_plan(sql, arguments), [v for _, v in arguments])
        return rows

    def run_once(self, sql: str, *arguments: Argument) -> Sequence[Record]:
        rows: Sequence[Record] = self._result_once(sql, arguments)
        return rows

    def write_once(self, sql: str, *arguments: Argument) -> int:
        return int(self._result_once(sql, arguments).nrows())

    def cursor(self, sql: str, *arguments: Argument) -> Cursor:
        if not arguments:
            return _Cursor(_call(plpy.cursor, sql))
        return _Cursor(_call(plpy.cursor, self._cached_plan(sql, arguments), [value for _, value in arguments]))

    def prepare(self, sql: str) -> Callable[[], Sequence[Record]]:
        plan = _call(plpy.prepare, sql)
        return lambda: _call(plpy.execute, plan)

    def result_columns(self, sql: str) -> list[ResultColumn]:
        result = self._result_once(f"SELECT * FROM ({sql}) q LIMIT 0", ())
        return list(map(ResultColumn, result.colnames(), result.coltypes(), result.coltypmods()))

    def in_one_snapshot(self, task: Callable[[], T]) -> T:
        """All the queries of a STABLE function share its snapshot, so the task runs inside one."""
        results: list[T] = []
        self._waiting_task = lambda: results.append(task())
        try:
            self.run("SELECT happi._read('in_one_snapshot', '[]')")
        finally:
            self._waiting_task = None
        return results[0]

    def run_waiting_task(self) -> None:
        task, self._waiting_task = self._waiting_task, None
        if task:
            task()

    def canary(self, select: str, query: str, oids: Sequence[int]) -> Canary | None:
        """Python gets no invalidation messages from PostgreSQL, but a prepared statement does, and is planned again."""
        if not self._sees_latest_catalog(oids):
            return None
        no_rows = f"SELECT FROM ({query}) q LIMIT 0"
        run = self.prepare(f"{select}, happi._planned_at() AS planned FROM (SELECT) o LEFT JOIN ({no_rows}) z ON true")
        return lambda: dict(run()[0])

    def _sees_latest_catalog(self, oids: Sequence[int]) -> bool:
        def stamp() -> str:
            return str(self.value("SELECT happi._catalog_stamp($1)::pg_catalog.text", ("pg_catalog.oid[]", list(oids))))

        def latest_stamp() -> str:
            with backend.latest_snapshot():
                return stamp()

        return not backend.is_parallel() and stamp() == self.in_one_snapshot(latest_stamp)

    def statement_id(self) -> Hashable:
        return bytes(self.value("SELECT pg_catalog.timestamptz_send(pg_catalog.statement_timestamp())"))

    def poll(self) -> None:
        """PostgreSQL notices a cancel or a timeout only while it runs a query."""
        self.run("SELECT 1")

    def notice(self, message: str, hint: str | None = None) -> None:
        plpy.notice(message, **({"hint": hint} if hint else {}))

    def warning(self, message: str, hint: str, *, detail: str | None = None) -> None:
        plpy.warning(message, hint=hint, **({"detail": detail} if detail else {}))

    @contextmanager
    def compiling(self) -> Iterator[None]:
        with private_libraries(), interrupts.room_to_recurse():
            yield

    def keep_triggers_with_owner(self, table: int) -> None:
        owners_code.fire_triggers_at_once(self, table)
