"""A thin, typed layer over plpy."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import plpy

Record = dict[str, Any]
SpiError = plpy.SPIError
T = TypeVar("T")


@dataclass(frozen=True)
class Json:
    """JSON as PostgreSQL wrote it, whose numbers Python would round."""

    text: str


_waiting_tasks: list[Callable[[], None]] = []


@functools.lru_cache(maxsize=256)
def _plan(sql: str, types: tuple[str, ...]) -> Any:
    return plpy.prepare(sql, list(types))


def run(sql: str, *arguments: tuple[str, Any]) -> Sequence[Record]:
    """Runs a statement whose plan is worth keeping. Each argument is (type, value)."""
    plan = _plan(sql, tuple(type_name for type_name, _ in arguments))
    rows: Sequence[Record] = plpy.execute(plan, [value for _, value in arguments])
    return rows


def run_once(sql: str, *arguments: tuple[str, Any]) -> Sequence[Record]:
    """The same, planned afresh for these very arguments."""
    statement = plpy.prepare(sql, [type_name for type_name, _ in arguments])
    with locally_set({"plan_cache_mode": "auto"} if arguments else {}):
        rows: Sequence[Record] = plpy.execute(statement, [value for _, value in arguments])
    return rows


def cursor(sql: str, *arguments: tuple[str, Any]) -> Any:
    """The same for rows that may not all fit in memory. It has the methods fetch(count) and close()."""
    if not arguments:
        return plpy.cursor(sql)
    return plpy.cursor(_plan(sql, tuple(type_name for type_name, _ in arguments)), [value for _, value in arguments])


def rejected_text(error: Any) -> str | None:
    """The statement that the error points into, if any."""
    text: str | None = error.spidata[3]
    return text


def sqlstate_of(error: Any) -> str:
    # PostgreSQL packs a SQLSTATE six bits to a character.
    return "".join(chr(ord("0") + (error.spidata[0] >> shift & 0x3F)) for shift in range(0, 30, 6))


def rejection(sql: str) -> str | None:
    """The SQLSTATE with which PostgreSQL rejects the text of a statement, if it does. Nothing is run."""
    try:
        plpy.prepare(sql)
    except SpiError as error:
        if not _is_about_the_text(error):
            raise
        return sqlstate_of(error)
    return None


def can_plan(sql: str) -> bool:
    try:
        run("SELECT happi._plan_of($1, false)", ("pg_catalog.text", sql))
    except SpiError as error:
        if not _is_about_the_text(error):
            raise
        return False
    return True


def _is_about_the_text(error: Any) -> bool:
    """A cancel, a deadlock or a lock's timeout is not."""
    return sqlstate_of(error)[:2] not in ("40", "53", "55", "57")


def first_row_unless_rejected(sql: str) -> Callable[[], Record | None]:
    """Gives a function that runs the statement by one kept plan."""
    statement = plpy.prepare(sql)

    def first_row() -> Record | None:
        try:
            return dict(plpy.execute(statement)[0])
        except SpiError as error:
            if not _is_about_the_text(error):
                raise
        return None

    return first_row


def in_one_snapshot(task: Callable[[], T]) -> T:
    """Runs a task that only reads inside a STABLE function, where all its queries see the same data."""
    results: list[T] = []
    _waiting_tasks.append(lambda: results.append(task()))
    try:
        run("SELECT happi._read('in_one_snapshot', '[]')")
    finally:
        _waiting_tasks.clear()
    return results[0]


def run_waiting_task() -> None:
    if _waiting_tasks:
        _waiting_tasks.pop()()


@contextmanager
def locally_set(values: Mapping[str, str]) -> Iterator[None]:
    """An error ends the enclosing statement, and PostgreSQL then undoes the settings itself."""
    before = current_settings(values)
    set_local(values)
    yield
    set_local(before)


def current_settings(names: Iterable[str]) -> dict[str, str]:
    return {name: value("SELECT pg_catalog.current_setting($1, true)", ("pg_catalog.text", name)) for name in names}


def set_local(values: Mapping[str, str]) -> None:
    for name, text in values.items():
        run("SELECT pg_catalog.set_config($1, $2, true)", ("pg_catalog.text", name), ("pg_catalog.text", text))


def value(sql: str, *arguments: tuple[str, Any]) -> Any:
    """The first column of the first row, if there is one."""
    rows = run(sql, *arguments)
    return next(iter(rows[0].values())) if rows else None


def identifier(*parts: str) -> str:
    return ".".join(plpy.quote_ident(part) for part in parts)


def literal(text: str) -> str:
    return str(plpy.quote_literal(text))


def poll() -> None:
    """PostgreSQL notices a cancel or a timeout only while it runs a query."""
    run("SELECT 1")


def notice(message: str, hint: str | None = None) -> None:
    plpy.notice(message, **({"hint": hint} if hint else {}))


def warning(message: str, hint: str, *, detail: str | None = None) -> None:
    plpy.warning(message, hint=hint, **({"detail": detail} if detail else {}))
