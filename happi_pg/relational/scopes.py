"""The names that an expression can see, each with the SQL that gives its value in one branch."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from happi_pg.planning.columns import Column
from happi_pg.planning.syntax import nodes, overloads, references
from happi_pg.planning.syntax.nodes import Node
from happi_pg.relational.parsing.structure import Alias, WithQuery


@dataclass(frozen=True)
class Field:
    column: Column
    value: Node
    # Whether it is a table's probability that only stars have brought here.
    is_prob: bool = False
    # Whether it is a string or a NULL whose type its place has yet to decide.
    is_untyped: bool = False
    # If it is a table's probability, however it came here: the name that the table has for it.
    prob_name: str | None = None

    @property
    def name(self) -> str:
        return self.column.name

    @property
    def may_be_null(self) -> bool:
        return references.may_be_null(self.value)

    def named(self, name: str) -> Field:
        return replace(self, column=replace(self.column, name=name))

    def cast(self, wanted: Column) -> Field:
        """Verbatim, so that the planner does not take it for the plain column."""
        own = self.column
        if (wanted.type, wanted.domain, wanted.collation) == (
            own.type,
            own.domain,
            own.collation,
        ) and not self.is_untyped:
            return self
        value = null_of(wanted) if references.is_null_constant(self.value) else typed(self.value, wanted)
        return Field(replace(wanted, name=self.name), value)

    def guarded(self, predicates: Sequence[Node]) -> Field:
        """NULL in the rows that the predicates reject, so that no expression can fail on those or give them away."""
        if not predicates or self.is_untyped or self.column.type == "record":
            return self
        return replace(self, value=nodes.guarded(self.value, predicates, null_of(self.column)), prob_name=None)

    @property
    def with_resolved_type(self) -> Field:
        """An untyped literal becomes text, as it does when PostgreSQL makes it a subquery's column."""
        return self.cast(self.column)

    @property
    def nulled(self) -> Field:
        return replace(self, value=null_of(self.column))

    @property
    def placeholder(self) -> Field:
        """A NULL that has its type and its name, for asking PostgreSQL about an expression."""
        return replace(self, value=nodes.subquery(nodes.select([nodes.named(null_of(self.column), self.name)])))


def null_of(column: Column) -> Node:
    if column.domain or column.collation:
        # A domain may forbid NULL, but not a subquery without a row.
        value = _collated(nodes.cast(nodes.null(), column.domain or column.type), column)
        return nodes.subquery(nodes.select([value], where=[nodes.false()]))
    return nodes.cast(nodes.null(), column.type)


def _collated(value: Node, column: Column) -> Node:
    return nodes.verbatim(value, f" COLLATE {column.collation}") if column.collation else value


def as_column(value: Node) -> Node:
    """Its COLLATE then yields to one in the expression around it, as a column's does."""
    return nodes.subquery(nodes.select([value]))


def typed(value: Node, column: Column) -> Node:
    cast = nodes.verbatim("CAST(", value, f" AS {overloads.built_in_type(column.domain or column.type)})")
    return as_column(_collated(cast, column)) if column.collation else cast


def as_row(fields: Sequence[Field]) -> Node:
    return nodes.select([nodes.named(field.value, field.name) for field in fields])


def renamed(fields: Sequence[Field], alias: Alias | None) -> tuple[Field, ...]:
    names = alias.columns if alias else ()
    return *(field.named(name) for field, name in zip(fields, names, strict=False)), *fields[len(names) :]


@dataclass(frozen=True)
class Range:
    """A table as FROM names it."""

    name: str
    fields: tuple[Field, ...]
    # The schema that may qualify its name.
    namespace: str | None = None
    # The whole row, if that is more than a record of the fields.
    whole: Field | None = None
    system_fields: tuple[Field, ...] = ()

    @property
    def row(self) -> Field:
        if self.whole:
            return self.whole.named(self.name)
        record = nodes.select([nodes.column(None, "_r")], [nodes.subquery(as_row(self.fields), "_r")])
        return Field(Column(self.name, "record"), nodes.subquery(record))

    def find(self, name: str) -> Field | None:
        return next((field for field in (*self.fields, *self.system_fields) if field.name == name), None)

    def mapped(self, change: Callable[[Field], Field]) -> Range:
        fields, system = tuple(map(change, self.fields)), tuple(map(change, self.system_fields))
        return replace(self, fields=fields, whole=self.whole and change(self.whole), system_fields=system)

    @property
    def nulled(self) -> Range:
        """Its whole row is then NULL, and not a row of NULLs."""
        nulled = self.mapped(lambda field: field.nulled)
        if nulled.whole:
            return nulled
        return replace(nulled, whole=replace(nulled.row, value=nodes.case((nodes.false(), nulled.row.value))))


@dataclass(frozen=True)
class Names:
    """What some items of FROM make visible."""

    ranges: tuple[Range, ...] = ()
    # Those that need no qualifier, in the order of a star.
    fields: tuple[Field, ...] = ()

    def __add__(self, other: Names) -> Names:
        return Names(self.ranges + other.ranges, self.fields + other.fields)

    @property
    def nulled(self) -> Names:
        return Names(tuple(each.nulled for each in self.ranges), tuple(field.nulled for field in self.fields))

    def mapped(self, change: Callable[[Field], Field]) -> Names:
        return Names(tuple(each.mapped(change) for each in self.ranges), tuple(map(change, self.fields)))


@dataclass(eq=False)
class Definition:
    """A WITH query, and the scope of its text."""

    query: WithQuery
    scope: Scope
    may_recurse: bool


@dataclass(frozen=True)
class Scope:
    # Innermost first.
    levels: tuple[Names, ...] = ()
    definitions: Mapping[str, Definition] = field(default_factory=dict)

    def inside(self, names: Names) -> Scope:
        return replace(self, levels=(names, *self.levels))

    def defining(self, queries: Sequence[WithQuery], *, is_recursive: bool) -> Scope:
        scope, made = self, []
        for query in queries:
            made.append(Definition(query, scope, is_recursive))
            scope = replace(scope, definitions={**scope.definitions, query.alias.name: made[-1]})
        for definition in made if is_recursive else ():
            definition.scope = scope
        return scope

    @property
    def ranges(self) -> Iterator[Range]:
        return (each for level in self.levels for each in level.ranges)

    def range(self, *qualified: str) -> Range | None:
        *namespace, name = qualified
        return next((r for r in self.ranges if r.name == name and namespace[-1:] in ([], [r.namespace])), None)

    def field(self, name: str) -> Field | None:
        for level in self.levels:
            system = (field for each in level.ranges for field in each.system_fields)
            for found in (*level.fields, *system):
                if found.name == name:
                    return found
        return None

    def around(self, query: Node, words: Collection[str], rows: Collection[str], *, placeholders: bool) -> Node:
        """Lets a query that is left as written see this scope. `rows` are the words that may mean a whole row."""

        def seeing(inner: Node, ranges: Sequence[tuple[str, Sequence[Field]]]) -> Node:
            sources = [
                nodes.subquery(as_row([f.placeholder if placeholders else f for f in fs]), name) for name, fs in ranges
            ]
            return nodes.select([nodes.verbatim("_q.*")], [*sources, nodes.lateral(inner, "_q")]) if ranges else inner

        unqualified = [found for found in map(self.field, sorted(words)) if found]
        qualified = [
            (each.name, each.fields if each.name in rows else [f for f in map(each.find, sorted(words)) if f])
            for each in map(self.range, sorted(words))
            if each
        ]
        return seeing(seeing(query, [("_u", unqualified)] if unqualified else []), qualified)
