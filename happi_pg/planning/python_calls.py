"""The nodes by which a statement asks Python for something, in the middle of its joins.

Each is written either *inline*, as a call of a PL/Python function, or *staged*: an earlier statement lists the
arguments, and this one looks the results up. See staging/lifting.py.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

from happi_pg.planning.compiled import PythonFunction
from happi_pg.planning.syntax import nodes, tree
from happi_pg.planning.syntax.tree import Node, Select


class HasStagedForm(Node, ABC):
    """SQL that must be written otherwise if several statements are to agree on its rows."""

    __slots__ = ()

    @abstractmethod
    def staged(self) -> Node: ...


class PythonCall(tree.Abbreviation):
    """What it expands to is the inline form."""

    __slots__ = ()
    function: ClassVar[PythonFunction]

    @abstractmethod
    def arguments(self) -> Select:
        """A row for each call that it makes, with the function's arguments."""

    def arguments_on_demand(self) -> Select | None:
        """A query for further arguments, which all the calls share, and which Python may not need."""
        return None

    def call_key(self) -> Sequence[Node]:
        """Columns that tell those rows apart, both in `arguments` and in `with_result`."""
        return ()

    @abstractmethod
    def with_result(self, result: Node) -> Node:
        """The staged form. `result` is the jsonb of what the function has returned."""


def has_any(node: Node) -> bool:
    return any(isinstance(each, PythonCall) for each in node.walk())


def or_failure(value: Node, type_name: str) -> Node:
    """A PL/Python function returns NULL in place of an error."""
    return nodes.call("coalesce", value, nodes.cast(nodes.call("happi._fail"), type_name))


def records(result: Node, type_name: str, alias: str) -> Node:
    """A source with the rows of a result that is a list of records."""
    return nodes.named(nodes.call("jsonb_populate_recordset", nodes.cast(nodes.null(), type_name), result), alias)
