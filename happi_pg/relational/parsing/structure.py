"""The structure of a query. Its expressions stay tokens, and its subqueries are parsed when they are needed."""

from __future__ import annotations

from dataclasses import dataclass, field

from happi_pg.relational.parsing.tokens import Token, Tokens


@dataclass(frozen=True)
class Alias:
    name: str
    columns: tuple[str, ...] = ()


@dataclass(frozen=True)
class Relation:
    """A table, a view or a WITH query."""

    # With the dots between them, and any ONLY or star.
    written: Tokens
    name: tuple[str, ...]
    is_only: bool
    alias: Alias | None
    # The whole item, if it has TABLESAMPLE.
    sampled: Tokens | None


@dataclass(frozen=True)
class Derived:
    query: Query
    is_lateral: bool
    alias: Alias | None


@dataclass(frozen=True)
class Function:
    tokens: Tokens
    name: str


@dataclass(frozen=True)
class Join:
    left: Source
    right: Source
    # LEFT, RIGHT, FULL, or empty for an inner join.
    side: str
    on: Tokens = ()
    # None for a natural join.
    using: tuple[str, ...] | None = ()
    using_alias: str | None = None


@dataclass(frozen=True)
class AliasedJoin:
    join: Source
    alias: Alias


Source = Relation | Derived | Function | Join | AliasedJoin


@dataclass(frozen=True)
class Select:
    tokens: Tokens
    targets: list[Tokens]
    sources: list[Source]
    # By first word: distinct (for DISTINCT ON), into, where, group, having and window.
    clauses: dict[str, Tokens]


@dataclass(frozen=True)
class Values:
    tokens: Tokens


@dataclass(frozen=True)
class SetOperation:
    # UNION, INTERSECT or EXCEPT.
    kind: str
    keeps_duplicates: bool
    left: Body
    right: Body


@dataclass(frozen=True, eq=False)
class WithQuery:
    alias: Alias
    body: Token
    # From its name to its end.
    tokens: Tokens


@dataclass(frozen=True, eq=False)
class Query:
    tokens: Tokens
    body: Body
    with_queries: list[WithQuery] = field(default_factory=list)
    is_recursive: bool = False
    order: list[Tokens] = field(default_factory=list)
    # LIMIT, OFFSET and FETCH, then FOR UPDATE and its like.
    limit_clause: Tokens = ()
    locking: Tokens = ()


Body = Select | Values | SetOperation | Query
