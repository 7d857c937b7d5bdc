"""Keeps the compiling of a long query in hand. sqlglot has no place to pass a callback."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from happi_pg.errors import TooComplex

# The compilers recurse for each level of nesting, and for each operator of a chain such as `1 + 1 + ...`.
_RECURSION_LIMIT = 5_000

_checks: list[Callable[[], None]] = []


@contextmanager
def checked_by(check: Callable[[], None]) -> Iterator[None]:
    _checks.append(check)
    try:
        yield
    finally:
        _checks.pop()


def allow(*_ignored: object) -> None:
    for check in _checks:
        check()


@contextmanager
def room_to_recurse() -> Iterator[None]:
    before = sys.getrecursionlimit()
    sys.setrecursionlimit(max(before, _RECURSION_LIMIT))
    try:
        yield
    except RecursionError:
        raise TooComplex("the query is too long or too deeply nested") from None
    finally:
        sys.setrecursionlimit(before)
