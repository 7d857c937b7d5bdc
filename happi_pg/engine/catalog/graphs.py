"""What the catalog says of a graph.

A table is a graph if it has the check constraint that calls happi._refuse_fact. That constraint
names the five columns in a fixed order, so it is also the record of their roles, and PostgreSQL
itself carries that record through renames, dumps and upgrades.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

from happi_pg.engine.catalog import citus, descriptions, snapshots
from happi_pg.engine.catalog_cache import Basis, CatalogCache
from happi_pg.engine.host import Argument, Host, Record
from happi_pg.engine.quoting import identifier
from happi_pg.errors import DuplicateId, InvalidFact, InvalidValue, UndefinedColumn, WrongObject, WrongType
from happi_pg.inference.provenance.value import Provenance
from happi_pg.planning.columns import Column
from happi_pg.sparql.schema import GraphSchema

ROLES = ("prob", "id", "subject", "predicate", "object")
_INTEGERS = ("int2", "int4", "int8")
_NUMBERS = (*_INTEGERS, "float4", "float8", "numeric")

# A table whose row has changed since the snapshot may have gained heirs.
_TABLE = """
    SELECT c.relname, c.relkind, c.relhassubclass OR c.xmax <> 0 AND happi._is_superseded(c.xmax) AS may_have_heirs,
           g.conname, g.attnums, g.convalidated, happi._source_of($1) IS NOT NULL AS is_live_view,
           EXISTS (SELECT FROM happi._dependences WHERE tbl = $1) AS has_dependences
    FROM pg_class c LEFT JOIN happi._graphs g ON g.graph = c.oid WHERE c.oid = $1
"""
_COLUMNS = """
    WITH RECURSIVE typed AS (
        SELECT attnum, attname, attcollation, atttypid FROM pg_attribute
        WHERE attrelid = $1 AND attnum > 0 AND NOT attisdropped
        UNION ALL
        SELECT attnum, attname, attcollation, typbasetype
        FROM typed JOIN pg_type t ON t.oid = atttypid WHERE typtype = 'd')
    SELECT attnum, attname, attcollation, typname, typcategory, format_type(atttypid, NULL) AS type_label,
           typnamespace = 'pg_catalog'::regnamespace AS is_built_in,
           (SELECT NOT collisdeterministic FROM pg_collation WHERE oid = attcollation) AS is_loose,
           EXISTS (SELECT FROM pg_index WHERE indrelid = $1 AND indkey[0] = attnum AND indisvalid
                   AND indpred IS NULL) AS is_indexed,
           EXISTS (SELECT FROM pg_index WHERE indrelid = $1 AND indkey[0] = attnum AND indisvalid
                   AND indpred IS NULL AND indisunique AND indimmediate AND indnkeyatts = 1) AS is_unique
    FROM typed JOIN pg_type t ON t.oid = atttypid WHERE typtype <> 'd'
"""


@dataclass(frozen=True)
class Graph:
    oid: int
    schema: GraphSchema
    # Whether PostgreSQL enforces unique ids and valid probabilities over the whole table.
    is_enforced: bool
    # For subject, predicate and object.
    is_indexed: tuple[bool, ...]
    # The same as `is_enforced`, but that in a sharded graph two subjects may share an id.
    has_unique_rows: bool
    # Earlier versions let a live view be attached.
    is_live_view: bool

    @property
    def name(self) -> str:
        return identifier(self.schema.namespace, self.schema.table)

    @property
    def id(self) -> str:
        return identifier(self.schema.id.name)

    @property
    def prob(self) -> str:
        return identifier(self.schema.prob.name)

    @property
    def prob_as_float(self) -> str:
        return f"happi._as_shown({self.prob})" if self.schema.prob.type == "float4" else f"{self.prob}::float8"

    @property
    def terms(self) -> list[str]:
        return [identifier(column.name) for column in self.schema.terms]

    def run(self, host: Host, sql: str, *arguments: Argument) -> Sequence[Record]:
        """For a statement on its rows. Citus can plan one only for its very arguments."""
        return host.run_once(sql, *arguments) if self.schema.sharding else host.run(sql, *arguments)


def table_row(host: Host, oid: int, role: str = "graph") -> Record:
    if oid is None:
        raise InvalidValue(f"the {role} must not be NULL")
    rows = host.run(_TABLE, ("oid", oid))
    if rows[0]["relkind"] not in "rpf" if rows else not snapshots.latest_name(host, oid):
        raise WrongObject(f'"{rows[0]["relname"] if rows else oid}" is not a table')
    namespace, name = snapshots.check(host, oid, snapshots.lock(host, oid))
    # Read again, since a volatile caller may have waited for the lock.
    return {**host.run(_TABLE, ("oid", oid))[0], "nspname": namespace, "relname": name}


def column_rows(host: Host, oid: int) -> Sequence[Record]:
    return host.run(_COLUMNS, ("oid", oid))


def attached_table_row(host: Host, oid: int) -> Record:
    table = table_row(host, oid)
    if len(table["attnums"] or ()) != len(ROLES):
        raise WrongObject(f'"{table["relname"]}" is not a graph', hint="Make it one with happi_attach.")
    return table


def describe(host: Host, oid: int) -> Graph:
    table = attached_table_row(host, oid)
    by_number = {row["attnum"]: row for row in column_rows(host, oid)}
    graph = of_columns(host, oid, table, [by_number[number] for number in table["attnums"]])
    if not table["has_dependences"]:
        return graph
    return replace(graph, schema=replace(graph.schema, dependences=descriptions.describe(host, oid).dependences))


class _Graphs(CatalogCache[Graph]):
    pass


def kept(host: Host, oid: int) -> Graph:
    """The same as `describe`, and quicker when asked again."""

    def build() -> tuple[Graph, Basis | None]:
        graph = describe(host, oid)
        is_lasting = not graph.schema.dependences or descriptions.is_lasting(host, [oid])
        is_lasting = is_lasting and not graph.schema.sharding
        return graph, Basis(f"SELECT FROM {graph.name}", [oid]) if is_lasting else None

    return host.state(_Graphs).get(host, oid, build)


def layout(host: Host, oid: int) -> dict[str, Any]:
    return {part: value for part, value in asdict(describe(host, oid).schema).items() if part != "sharding"}


def find_column(table: Record, columns: Sequence[Record], role: str, name: str) -> Record:
    for column in columns:
        if column["attname"] == name:
            return column
    raise UndefinedColumn(
        f'"{table["relname"]}" has no column "{name}"',
        hint=f"Name the column with {role} => '...'" + (", or pass add_id => true." if role == "id" else "."),
    )


def of_columns(host: Host, oid: int, table: Record, rows: Sequence[Record]) -> Graph:
    """`rows` are the columns in the order of ROLES."""
    collations = {row["attcollation"] for row in rows[2:]} - {0}
    columns = {}
    for role, row in zip(ROLES, rows, strict=True):
        type_name = row["typname"] if row["is_built_in"] else "other"
        allowed, wanted = {"prob": (_NUMBERS, "numeric"), "id": (_INTEGERS, "integer")}.get(
            role, (_INTEGERS, "text or integer")
        )
        is_text = role in ROLES[2:] and row["typcategory"] in ("S", "E")
        if type_name not in allowed and not is_text:
            raise WrongType(
                f'column "{row["attname"]}" of "{table["relname"]}" has type {row["type_label"]}, '
                f"but the {role} needs a {wanted} type"
            )
        is_recast = is_text and bool(type_name not in ("text", "varchar") or row["is_loose"] or len(collations) > 1)
        columns[role] = Column(row["attname"], type_name, is_recast=is_recast)
    # An index does not reach a table's heirs, though it does reach its partitions.
    has_heirs = table["relkind"] == "r" and table["may_have_heirs"]
    is_enforced = bool(rows[1]["is_unique"] and table["convalidated"] and not has_heirs)
    schema = GraphSchema(table["nspname"], table["relname"], dependences=(), sharding=citus.of(host, oid), **columns)
    has_unique_rows = is_enforced
    if schema.sharding and table["convalidated"]:
        keys = host.run("SELECT columns FROM happi._unique_keys($1)", ("oid", oid))
        has_unique_rows = any({*key["columns"]} <= {schema.id.name, schema.subject.name} for key in keys)
    is_indexed = tuple(row["is_indexed"] for row in rows[2:])
    return Graph(oid, schema, is_enforced, is_indexed, has_unique_rows, table["is_live_view"])


def check_facts(host: Host, graph: Graph, ids: Collection[int] | None = None) -> None:
    """Looks for the faults that PostgreSQL does not rule out for this table."""
    if graph.is_enforced:
        return
    faults = graph.run(
        host,
        f"""SELECT {graph.id} AS id, count(*) AS uses FROM {graph.name}
            {"" if ids is None else f"WHERE {graph.id} = ANY ($1)"} GROUP BY 1
            HAVING count(*) > 1 OR count({graph.id}) + count({graph.prob}) < 2
                OR min({graph.prob}) < 0 OR max({graph.prob}) > 1 LIMIT 1""",
        ("int8[]", list(ids or ())),
    )
    for fault in faults:
        if fault["uses"] > 1 and fault["id"] is not None:
            raise DuplicateId(f'{fault["uses"]} rows of "{graph.schema.table}" have the id {fault["id"]}')
        raise InvalidFact(
            f'a row of "{graph.schema.table}" (id {fault["id"]}) lacks an id or a probability between 0 and 1'
        )


def present_probabilities(
    host: Host, graph: Graph, ids: Collection[int], run: Callable[..., Sequence[Record]] | None = None
) -> dict[int, float]:
    check_facts(host, graph, ids)
    rows = (run or partial(graph.run, host))(
        f"""SELECT {graph.id} AS id, {graph.prob_as_float} AS prob FROM {graph.name}
            WHERE {graph.id} = ANY ($1) AND num_nulls({", ".join(graph.terms)}) = 0""",
        ("int8[]", list(ids)),
    )
    return {row["id"]: row["prob"] for row in rows}


def with_dependences(host: Host, graph: Graph, probs: dict[int, float]) -> Provenance:
    """The facts, with a label for each block and each group among them."""
    known = Provenance((), probs)
    for dependence in graph.schema.dependences:
        columns = ", ".join(map(identifier, dependence.names))
        rows = graph.run(
            host,
            f"""SELECT {graph.id} AS id, min({graph.id}) OVER (PARTITION BY {columns}) AS label FROM {graph.name}
                WHERE {graph.id} = ANY ($1) AND num_nulls({columns}) = 0""",
            ("int8[]", list(probs)),
        )
        (known.blocks if dependence.is_exclusive else known.groups).update((row["id"], row["label"]) for row in rows)
    return known
