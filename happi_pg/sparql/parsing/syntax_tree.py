"""A query as it is written. Terms and paths are already those of the algebra, with prefixes and BASE applied.

These are named tuples because a dataclass takes several times as long to define, which every connection would pay.
"""

from __future__ import annotations

from typing import NamedTuple

from happi_pg.sparql.algebra import Path
from happi_pg.sparql.terms import Constant, Term, Variable


class PropertyPath(NamedTuple):
    """Any predicate but a variable, even a single IRI."""

    path: Path
    # In the order in which they are written.
    predicates: tuple[Constant, ...]


class Property(NamedTuple):
    """`:p 1, 2`"""

    verb: Variable | PropertyPath
    objects: tuple[GraphNode, ...]


class BlankNodePropertyList(NamedTuple):
    """`[ :p 1 ; :q 2 ]`"""

    properties: tuple[Property, ...]


class Collection(NamedTuple):
    """`( 1 2 )`"""

    members: tuple[GraphNode, ...]


GraphNode = Term | BlankNodePropertyList | Collection


class Call(NamedTuple):
    """An operator or a function, under the name that it has in `algebra.Call`."""

    name: str
    arguments: tuple[Expression, ...]


class Aggregate(NamedTuple):
    name: str
    # None for a star.
    argument: Expression | None
    is_distinct: bool
    separator: str


class Exists(NamedTuple):
    pattern: GroupGraphPattern


Expression = Term | Call | Aggregate | Exists


class TriplesSameSubject(NamedTuple):
    subject: GraphNode
    properties: tuple[Property, ...]


class GroupOrUnionGraphPattern(NamedTuple):
    alternatives: tuple[GroupGraphPattern, ...]


class OptionalGraphPattern(NamedTuple):
    pattern: GroupGraphPattern


class MinusGraphPattern(NamedTuple):
    pattern: GroupGraphPattern


class Filter(NamedTuple):
    constraint: Expression


class Bind(NamedTuple):
    expression: Expression
    variable: Variable


class DataBlock(NamedTuple):
    variables: tuple[Variable, ...]
    # None for UNDEF.
    rows: tuple[tuple[Constant | None, ...], ...]


GroupElement = (
    TriplesSameSubject | GroupOrUnionGraphPattern | OptionalGraphPattern | MinusGraphPattern | Filter | Bind | DataBlock
)


class Group(NamedTuple):
    elements: tuple[GroupElement, ...]


class SelectClause(NamedTuple):
    # Empty for `SELECT *`. A Bind is `(expression AS ?variable)`.
    columns: tuple[Variable | Bind, ...]
    # REDUCED counts as DISTINCT.
    is_distinct: bool


class GroupCondition(NamedTuple):
    expression: Expression
    # The one after AS.
    variable: Variable | None = None


class OrderCondition(NamedTuple):
    expression: Expression
    descending: bool


class Query(NamedTuple):
    """A SELECT, a sub-SELECT or an ASK."""

    # None for ASK.
    select: SelectClause | None
    where: GroupGraphPattern
    group_by: tuple[GroupCondition, ...]
    having: tuple[Expression, ...]
    order_by: tuple[OrderCondition, ...]
    limit: int | None
    offset: int | None
    values: DataBlock | None


GroupGraphPattern = Group | Query
