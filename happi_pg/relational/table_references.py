"""Which tables a piece of a query reads, however deep in its subqueries."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

from happi_pg.relational.catalog import Catalog
from happi_pg.relational.parsing import skeletons
from happi_pg.relational.parsing.structure import (
    AliasedJoin,
    Body,
    Derived,
    Function,
    Join,
    Query,
    Relation,
    Select,
    SetOperation,
    Source,
    Values,
)
from happi_pg.relational.parsing.tokens import Tokens, walk
from happi_pg.relational.scopes import Definition, Scope

# A name in FROM, and the WITH query that it means, if any.
Reference = tuple[Relation, Definition | None]


def references(part: Body | Source | Tokens, scope: Scope) -> Iterator[Reference]:
    match part:
        case Query():
            if part.locking:
                raise skeletons.not_a_select()
            scope = scope.defining(part.with_queries, is_recursive=part.is_recursive)
            for query in part.with_queries:
                yield from references([query.body], scope.definitions[query.alias.name].scope)
            inner: list[Body | Source | Tokens] = [part.body, *part.order, part.limit_clause]
        case Select():
            inner = [*part.targets, *part.sources, *part.clauses.values()]
        case SetOperation():
            inner = [part.left, part.right]
        case Join():
            inner = [part.left, part.right, part.on]
        case AliasedJoin():
            inner = [part.join]
        case Derived():
            inner = [part.query]
        case Values() | Function():
            inner = [part.tokens]
        case Relation():
            yield part, definition_of(part, scope)
            inner = [part.sampled or ()]
        case _:
            groups = (token for token, _ in walk(part, into_subqueries=False) if token.is_subquery)
            inner = list(map(skeletons.query_of, groups))
    for each in inner:
        yield from references(each, scope)


def definition_of(relation: Relation, scope: Scope) -> Definition | None:
    return scope.definitions.get(relation.name[0]) if len(relation.name) == 1 else None


def within(definition: Definition) -> list[Reference]:
    return list(references([definition.query.body], definition.scope))


def is_recursive(definition: Definition) -> bool:
    return definition.may_recurse and any(found is definition for _, found in within(definition))


def is_read_twice(definition: Definition) -> bool:
    """Of a recursive one. PostgreSQL lets a step name it once, but that may be in a WITH query that is used again."""
    named = [found for _, found in within(definition) if found]
    readers = {definition.query}
    while more := {d.query for d in named if any(f and f.query in readers for _, f in within(d))} - readers:
        readers |= more
    return max(Counter(found.query for found in named if found.query in readers).values()) > 1


def relations(part: Body | Source | Tokens, scope: Scope) -> Iterator[Relation]:
    """The tables and views, those of the WITH queries that it uses included."""
    waiting, seen = list(references(part, scope)), set()
    for relation, definition in waiting:
        if not definition:
            yield relation
        elif definition.query not in seen:
            seen.add(definition.query)
            waiting += within(definition)


def is_uncertain(part: Body | Source | Tokens, scope: Scope, catalog: Catalog) -> bool:
    return any(catalog.table(relation.name).is_uncertain for relation in relations(part, scope))
