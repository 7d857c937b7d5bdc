"""Keeps users' operators and types from capturing the names in the SQL that we write.

A statement runs under the caller's search path, for the sake of the caller's own expressions. So all that we add
names pg_catalog: a function always, and an operator or a type only where the database has another of that name,
since `a OPERATOR(pg_catalog.=) b` is hard to read.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

# All that we write.
OPERATORS = ("=", "<>", "<", "<=", ">", ">=", "+", "-", "*", "/", "||", "~")


class Overloads(NamedTuple):
    """Names of pg_catalog's that users' objects have too."""

    operators: frozenset[str] = frozenset()
    types: frozenset[str] = frozenset()


_NONE = Overloads()
_avoided = ContextVar("avoided", default=_NONE)


@contextmanager
def avoided(overloads: Overloads) -> Iterator[None]:
    token = _avoided.set(overloads)
    try:
        yield
    finally:
        _avoided.reset(token)


def is_overloaded(operator: str) -> bool:
    return operator in _avoided.get().operators


def built_in_operator(operator: str) -> str:
    """Qualified operators all bind alike, so compound operands need brackets."""
    return f"OPERATOR(pg_catalog.{operator})" if is_overloaded(operator) else operator


def built_in_type(name: str) -> str:
    """`name` is as format_type writes it with only pg_catalog on the search path."""
    return f"pg_catalog.{name}" if name.removesuffix("[]").strip('"') in _avoided.get().types else name
