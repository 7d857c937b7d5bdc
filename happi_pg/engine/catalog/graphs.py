"""An uncertain table of triples, as SPARQL sees it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

from happi_pg.engine.catalog import descriptions, row_checks
from happi_pg.engine.catalog_cache import Basis, CatalogCache
from happi_pg.engine.host import Argument, Host, Record
from happi_pg.engine.quoting import identifier
from happi_pg.errors import WrongObject
from happi_pg.planning.columns import Column
from happi_pg.relational.catalog import Table
from happi_pg.sparql.schema import GraphSchema


@dataclass(frozen=True)
class Graph:
    """A table with a subject, a predicate and an object. Its properties that are strings are quoted, ready for SQL."""

    table: Table

    @cached_property
    def schema(self) -> GraphSchema:
        table = self.table
        assert table.prob
        (id_,), (subject, predicate, object_) = table.key, [_as_term(column, table.terms) for column in table.terms]
        bare_id, bare_prob = (Column(column.name, column.unsized_type) for column in (id_, table.prob))
        return GraphSchema(
            table.namespace,
            table.name,
            bare_id,
            subject,
            predicate,
            object_,
            bare_prob,
            table.dependences,
            table.sharding,
        )

    @property
    def oid(self) -> int:
        return self.table.oid

    @property
    def is_indexed(self) -> list[bool]:
        """For subject, predicate and object."""
        return [column.name in self.table.indexed for column in self.table.terms]

    @property
    def has_unique_rows(self) -> bool:
        """Whether an index tells its facts apart: by id or, in a sharded graph, by id and subject."""
        table = self.table
        by_id = table.is_key_enforced or (table.key[0].name,) in table.unique_indexes
        return by_id or table.key_across_shards[1:] == table.terms[:1]

    @property
    def name(self) -> str:
        return descriptions.qualified_name(self.table)

    @property
    def id(self) -> str:
        return identifier(self.schema.id.name)

    @property
    def prob_as_float(self) -> str:
        prob = identifier(self.schema.prob.name)
        return f"happi._as_shown({prob})" if self.schema.prob.type == "real" else f"{prob}::float8"

    @property
    def terms(self) -> list[str]:
        return [identifier(column.name) for column in self.table.terms]

    def run(self, host: Host, sql: str, *arguments: Argument) -> Sequence[Record]:
        """For a statement on its rows. Citus can plan one only for its very arguments."""
        return host.run_once(sql, *arguments) if self.table.sharding else host.run(sql, *arguments)


def _as_term(column: Column, terms: Sequence[Column]) -> Column:
    """Terms are equal if their texts are, so a column that compares in any other way is recast."""
    is_plain_text = column.unsized_type in ("text", "character varying") and column.family is not None
    share_a_collation = len({term.collation for term in terms if term.is_string}) == 1
    is_recast = column.is_string and not (is_plain_text and share_a_collation)
    return Column(column.name, column.unsized_type, is_recast=is_recast)


def lock_table(host: Host, oid: int | None, *, with_dependences: bool = True) -> Table:
    """Locks and describes a table that a user has passed as a graph."""
    table = descriptions.lock_and_describe(host, oid, "graph", with_dependences=with_dependences)
    if not table.terms:
        raise WrongObject(f'"{table.name}" is not a graph', hint="Make it one with happi_attach.")
    return table


def describe(host: Host, oid: int | None) -> Graph:
    """As `lock_table`, and also checks the rows where no constraint vouches for them."""
    table = lock_table(host, oid)
    row_checks.check_before_reading(host, table)
    return Graph(table)


class _Graphs(CatalogCache[Graph]):
    pass


def cached(host: Host, oid: int) -> Graph:
    """The same as `describe`, and quicker when asked again."""

    def build() -> tuple[Graph, Basis | None]:
        graph = describe(host, oid)
        return graph, Basis(f"SELECT FROM {graph.name}", [oid]) if row_checks.are_needless(host, [oid]) else None

    return host.state(_Graphs).get(host, oid, build)


def check_ids(host: Host, graph: Graph, *, are_shown: bool = False) -> None:
    """Makes sure that no two facts have one id.

    In a sharded graph two subjects may share an id, unless the result will show ids (`are_shown`).
    """
    if not graph.has_unique_rows or (are_shown and graph.table.sharding):
        row_checks.check_key(host, graph.table)


def layout(host: Host, oid: int) -> dict[str, Any]:
    """The names and types of a graph's columns, for the loader and the explorer."""
    schema = Graph(lock_table(host, oid)).schema
    return {part: value for part, value in asdict(schema).items() if part != "sharding"}
