"""Keeps the compiling of a long query in hand. It can be cancelled, and cannot overflow the stack."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from happi_pg.errors import TooComplex

# The compilers recurse for each level of nesting, and for each operator of a chain such as `1 + 1 + ...`.
_RECURSION_LIMIT = 5_000

_checks: ContextVar[tuple[Callable[[], None], ...]] = ContextVar("checks", default=())


@contextmanager
def checked_by(check: Callable[[], None]) -> Iterator[None]:
    token = _checks.set((*_checks.get(), check))
    try:
        yield
    finally:
        _checks.reset(token)


def allow(*_ignored: object) -> None:
    for check in _checks.get():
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
