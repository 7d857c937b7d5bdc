"""Keeps the extension's copy of sqlglot apart from other PL/Python code.

A connection has one Python interpreter. Other functions in it may use another version of sqlglot,
so this package's copy is importable only while it compiles a query.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

_FOLDER = str(Path(__file__).parents[2])
_PACKAGES = ("sqlglot",)
_private: dict[str, ModuleType] = {}
_is_entered: list[bool] = []


def _take_loaded() -> dict[str, ModuleType]:
    names = [name for name in sys.modules if name.partition(".")[0] in _PACKAGES]
    return {name: sys.modules.pop(name) for name in names}


@contextmanager
def private_libraries() -> Iterator[None]:
    """Swaps our copies into sys.modules, and the others' back afterwards."""
    # Compiling a query can call for compiling a view.
    if _is_entered:
        yield
        return
    others = _take_loaded()
    _is_entered.append(True)
    sys.modules.update(_private)
    sys.path.insert(0, _FOLDER)
    try:
        yield
    finally:
        _is_entered.clear()
        sys.path.remove(_FOLDER)
        _private.update(_take_loaded())
        sys.modules.update(others)
