"""Keeps the compiling of a long query in hand. It can be cancelled, and cannot overflow the stack."""

import sys
import threading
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


class _RecursionLimit:
    """The limit is the whole process's, so the last thread to leave puts it back."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = self._before = 0

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._before = sys.getrecursionlimit()
                sys.setrecursionlimit(max(self._before, _RECURSION_LIMIT))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                sys.setrecursionlimit(self._before)


_raised_limit = _RecursionLimit()


@contextmanager
def room_to_recurse() -> Iterator[None]:
    try:
        with _raised_limit:
            yield
    except RecursionError:
        raise TooComplex("the query is too long or too deeply nested") from None
