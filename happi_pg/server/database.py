"""A thin, typed layer over plpy."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

import plpy

Row = dict[str, Any]
SpiError = plpy.SPIError


@functools.lru_cache(maxsize=256)
def _plan(sql: str, types: tuple[str, ...]) -> Any:
    return plpy.prepare(sql, list(types))


def run(sql: str, *arguments: tuple[str, Any]) -> Sequence[Row]:
    """Runs a statement whose plan is worth keeping. Each argument is (type, value)."""
    plan = _plan(sql, tuple(type_name for type_name, _ in arguments))
    rows: Sequence[Row] = plpy.execute(plan, [value for _, value in arguments])
    return rows


def run_once(sql: str) -> Sequence[Row]:
    rows: Sequence[Row] = plpy.execute(sql)
    return rows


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


def warning(message: str, hint: str) -> None:
    plpy.warning(message, hint=hint)
