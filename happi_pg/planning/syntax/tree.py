"""The syntax tree of the SQL that we write. Nodes are immutable, so branches share them freely.

nodes.py builds them, references.py finds and replaces their columns, and printing.py has sqlglot write them.
Fields that only inform the planner take no part in comparing nodes.
"""

from __future__ import annotations

import functools
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum
from typing import Any, ClassVar

from happi_pg.planning.columns import Column, Sharding

# Names that no version of PostgreSQL reserves, and that therefore read better unquoted.
_PLAIN_NAME = re.compile(
    r"[a-z]|[a-z_]+[0-9]+|_[a-z_]+|happi\w*|id|subject|predicate|object|prob\w*|triples|public", re.ASCII
)


class Node:
    """Its children are the nodes that its fields hold, directly or in a tuple."""

    __slots__ = ()
    __match_args__: ClassVar[tuple[str, ...]] = ()

    def children(self) -> list[Node]:
        found = []
        for name in self.__match_args__:
            value = getattr(self, name)
            if isinstance(value, Node):
                found.append(value)
            elif type(value) is tuple:
                found += [item for item in value if isinstance(item, Node)]
        return found

    def walk(self) -> Iterator[Node]:
        """Itself and its descendants, depth first."""
        waiting = [self]
        while waiting:
            node = waiting.pop()
            yield node
            waiting += reversed(node.children())

    def map_children(self, change: Callable[[Node], Node]) -> Node:
        """A copy with each child changed, or the node itself if none is."""
        values, is_changed = [], False
        for name in self.__match_args__:
            value = old = getattr(self, name)
            if isinstance(old, Node):
                value = change(old)
            elif type(old) is tuple:
                items = [change(item) if isinstance(item, Node) else item for item in old]
                if any(item is not before for item, before in zip(items, old, strict=True)):
                    value = tuple(items)
            values.append(value)
            is_changed = is_changed or value is not old
        return self._rebuilt(values) if is_changed else self

    def _rebuilt(self, values: Sequence[Any]) -> Node:
        return type(self)(*values)


class Abbreviation(Node, ABC):
    """A node that a planner pass can recognise, and that is written as other nodes."""

    __slots__ = ()

    @abstractmethod
    def expanded(self) -> Node: ...


class Operator(Enum):
    EQ = "="
    NEQ = "<>"
    LT = "<"
    LTE = "<="
    GT = ">"
    GTE = ">="
    ADD = "+"
    SUB = "-"
    MUL = "*"
    DIV = "/"
    CONCAT = "||"
    NOT_DISTINCT = "IS NOT DISTINCT FROM"
    AND = "AND"
    OR = "OR"


class UserToken(str):
    """One token of a user's SQL, as a part of a Verbatim: a word, a quoted name, an operator or a mark."""

    __slots__ = ()


class UserString(UserToken):
    """With its quotes and any prefix."""

    __slots__ = ()


class UserNumber(UserToken):
    __slots__ = ()


# Expressions


@dataclass(frozen=True, slots=True)
class Verbatim(Node):
    """SQL as its author wrote it, since sqlglot would rewrite what it knows."""

    parts: tuple[str | Node, ...]


@dataclass(frozen=True, slots=True)
class Volatile(Verbatim):
    """It calls a user's function that is declared VOLATILE, as functions are by default."""


@dataclass(frozen=True, slots=True)
class Harmless(Verbatim):
    """It cannot fail, unless one of its nodes does."""


@dataclass(frozen=True, slots=True)
class StrictChain(Verbatim):
    """Operators such as + and || between its nodes. It is NULL if any of them is."""


@dataclass(frozen=True, slots=True)
class Sum(StrictChain):
    """Its only operator is +, and its type is exact, so its terms may be added in any order."""

    type: str


@dataclass(frozen=True, slots=True)
class Name(Node):
    text: str
    is_quoted: bool

    @staticmethod
    @functools.lru_cache(maxsize=4096)
    def of(text: str) -> Name:
        is_plain = bool(_PLAIN_NAME.fullmatch(text)) and text == text.lower()
        return Name(text, is_quoted=not is_plain)


@dataclass(frozen=True, slots=True)
class ColumnRef(Node):
    # An alias, or empty if the column is not qualified.
    table: str
    # Empty for the table's whole row.
    name: str
    description: Column | None = field(default=None, compare=False)
    # Whether it holds an aggregate of uncertain rows, which is worked out for more outcomes than the worlds have.
    is_aggregate: bool = field(default=False, compare=False)
    # Whether it holds lineage that is known to have no negation.
    is_monotone: bool = field(default=False, compare=False)


@dataclass(frozen=True, slots=True)
class Literal(Node):
    text: str
    is_string: bool


@dataclass(frozen=True, slots=True)
class Boolean(Node):
    value: bool


@dataclass(frozen=True, slots=True)
class Null(Node):
    pass


@dataclass(frozen=True, slots=True)
class Star(Node):
    pass


@dataclass(frozen=True, slots=True)
class Parameter(Node):
    position: int


@dataclass(frozen=True, slots=True)
class Cast(Node):
    value: Node
    type: str


@dataclass(frozen=True, slots=True)
class Call(Node):
    # None for what looks like a function but belongs to the grammar, such as coalesce.
    namespace: str | None
    function: str
    arguments: tuple[Node, ...]


@dataclass(frozen=True, slots=True)
class Extreme(Call):
    """GREATEST or LEAST, of a type whose equal values are identical."""

    type: str


@dataclass(frozen=True, slots=True)
class Array(Node):
    items: tuple[Node, ...]


@dataclass(frozen=True, slots=True)
class Element(Node):
    array: Node
    position: int


@dataclass(frozen=True, slots=True)
class Row(Node):
    items: tuple[Node, ...]


@dataclass(frozen=True, slots=True)
class Parenthesised(Node):
    value: Node


@dataclass(frozen=True, slots=True)
class DefaultCollation(Node):
    value: Node


@dataclass(frozen=True, slots=True)
class Operation(Node):
    """Two or more operands, taken from left to right."""

    operator: Operator
    operands: tuple[Node, ...]


@dataclass(frozen=True, slots=True)
class Not(Node):
    predicate: Node


@dataclass(frozen=True, slots=True)
class IsNull(Node):
    value: Node
    is_negated: bool = False


@dataclass(frozen=True, slots=True)
class In(Node):
    value: Node
    options: tuple[Node, ...]


@dataclass(frozen=True, slots=True)
class When(Node):
    condition: Node
    result: Node


@dataclass(frozen=True, slots=True)
class Case(Node):
    # What each condition is compared with, in the simple form of CASE.
    subject: Node | None
    choices: tuple[When, ...]
    otherwise: Node | None


@dataclass(frozen=True, slots=True)
class Exists(Node):
    query: Node


@dataclass(frozen=True, slots=True)
class OrderBy(Node):
    keys: tuple[Node, ...]


@dataclass(frozen=True, slots=True)
class Window(Node):
    function: Node
    partition_by: tuple[Node, ...]
    order: OrderBy | None


@dataclass(frozen=True, slots=True)
class Named(Node):
    """An output of a SELECT, or a function in FROM."""

    value: Node
    alias: str


def as_operand(node: Node) -> Node:
    return Parenthesised(node) if isinstance(node, Operation | Not | IsNull | In) else node


# Items of FROM


@dataclass(frozen=True, slots=True)
class Table(Node):
    # None for a WITH query.
    namespace: str | None
    name: str
    alias: str
    is_only: bool = False
    # Sets of columns in which no two rows agree.
    keys: Sequence[Sequence[str]] = field(default=(), compare=False)
    # Set while its rows are to be gathered from the workers of Citus.
    sharding: Sharding | None = field(default=None, compare=False)
    # Whether the expressions on its columns may be a user's own SQL.
    has_users_sql: bool = field(default=False, compare=False)


@dataclass(frozen=True, slots=True)
class Subquery(Node):
    """A derived table or, without an alias, a scalar subquery."""

    query: Node
    alias: str = ""
    columns: tuple[str, ...] = ()
    is_lateral: bool = False
    has_one_row: bool = field(default=False, compare=False)


@dataclass(frozen=True, slots=True)
class Values(Node):
    rows: tuple[Row, ...]
    alias: str
    columns: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class LeftJoin(Node):
    """Its left side is all the sources before it."""

    source: Node
    on: Node


@dataclass(frozen=True, eq=False)
class Subplan(Node):
    """A source that is not SQL yet. See planning/subplans/."""

    alias: str


# Queries


@dataclass(frozen=True, slots=True)
class WithQuery(Node):
    name: str
    columns: tuple[str, ...]
    query: Node


@dataclass(frozen=True, slots=True)
class Select(Node):
    outputs: tuple[Node, ...]
    sources: tuple[Node, ...] = ()
    where: Node | None = None
    group_by: tuple[Node, ...] = ()
    having: Node | None = None
    order: OrderBy | None = None
    limit: Node | None = None
    # OFFSET 0, which keeps PostgreSQL from merging it into the enclosing query.
    is_fenced: bool = False
    # Whether its sources are written with CROSS JOIN, and not with commas.
    has_explicit_joins: bool = False
    recursive: WithQuery | None = None


@dataclass(frozen=True, slots=True)
class Union(Node):
    queries: tuple[Node, ...]
    is_distinct: bool


@dataclass(frozen=True, slots=True)
class Materialized(Node):
    """As the query of a definition in `With`: one that PostgreSQL plans by itself, and does not inline."""

    query: Node


@dataclass(frozen=True, slots=True)
class With(Node):
    definitions: tuple[WithQuery, ...]
    query: Node
