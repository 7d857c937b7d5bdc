"""What a query language hands to the planner."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from happi_pg.planning import python_calls
from happi_pg.planning.branches import Aliases, Branch
from happi_pg.planning.columns import Column
from happi_pg.planning.syntax import nodes, tree
from happi_pg.planning.syntax.nodes import Node


@dataclass(frozen=True)
class Output:
    name: str
    type: str = "text"
    may_be_null: bool = True
    # Whether the branches give it as text, because its type has no equality.
    is_text_form: bool = False
    # Gives equal values one text, which a live view knows its answers by. None if nothing can.
    canonical: Callable[[Node], Node] | None = lambda node: node
    # For a live view's column. Only one under which equal values are identical.
    collation: str | None = None
    # Whether the query gives a record without a type here, which the branches turn into jsonb.
    is_anonymous_record: bool = False
    # Whether two of its values are equal only if their bytes are.
    has_identical_equals: bool = True

    def typed(self, node: Node) -> Node:
        return nodes.cast(node, self.type) if self.is_text_form else node


class SortKey(NamedTuple):
    # Among a branch's outputs.
    position: int
    # As SQL writes it, such as DESC NULLS LAST.
    direction: str


@dataclass(frozen=True, slots=True)
class LimitClause(tree.Verbatim):
    """LIMIT, OFFSET and FETCH as they were written, and their two expressions."""

    count: Node | None
    offset: Node | None


@dataclass(frozen=True)
class Plan:
    branches: Sequence[Branch]
    outputs: Sequence[Output]
    # Makes the jsonb of an answer from its columns.
    answer: Callable[[Sequence[Node]], Node]
    aliases: Aliases
    order: Sequence[SortKey] = ()
    limit_clause: LimitClause | None = None
    keeps_ties: bool = False
    # Queries that the branches refer to by name, and that must give them all the same rows.
    shared: Sequence[tuple[str, Node]] = ()
    # Whether an index can be relied on for a subquery that runs once for each row.
    has_indexes: bool = True
    # False where only a few answers are wanted, and the sizes of the tables say nothing.
    groups_conditions: bool = True
    # Roughly how many rows a branch without conditions has.
    expected_rows: Callable[[Branch], float] = lambda branch: 1
    # The columns of a shared query in the user's own SQL.
    columns_of: Callable[[Node], Sequence[Column]] = lambda query: ()

    @classmethod
    def of_rows(cls, branches: Sequence[Branch], aliases: Aliases, *, has_indexes: bool) -> Plan:
        """For branches that are only to be listed."""
        return cls(branches, [], nodes.concatenate, aliases, has_indexes=has_indexes)

    @property
    def is_ranked(self) -> bool:
        """Whether it sorts by something that is not in the answers."""
        return any(key.position >= len(self.outputs) for key in self.order)

    @property
    def calls_python(self) -> bool:
        sources = (source for branch in self.branches for inner in branch.with_nested() for source in inner.sources)
        return any(map(python_calls.has_any, (*sources, *(body for _, body in self.shared))))

    def to_sql(self, statement: Node, *, pretty: bool = False) -> str:
        return nodes.to_sql(nodes.with_queries(statement, self.shared), pretty=pretty)
