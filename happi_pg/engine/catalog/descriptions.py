"""What the catalog says of any relation: a graph, another uncertain table, a certain one or a view.

A table is uncertain if it has the check constraint of happi_track or happi_attach. That constraint names its columns
in a fixed order, so it is also the record of their roles, which PostgreSQL carries through renames, dumps and upgrades.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from happi_pg.engine.catalog import citus, snapshots
from happi_pg.engine.catalog.column_types import Typed, columns_of
from happi_pg.engine.host import Host
from happi_pg.engine.quoting import identifier
from happi_pg.errors import InvalidValue, Unsupported, WrongObject, WrongState
from happi_pg.planning.columns import Column, Dependence
from happi_pg.relational.catalog import LiveView, Table

_ATTRIBUTES = """
    SELECT attnum, attname, atttypid, atttypmod, attcollation,
           attname = ANY ((SELECT happi._not_null_columns($1))::name[]) AS is_not_null,
           EXISTS (SELECT FROM pg_index WHERE indrelid = $1 AND indkey[0] = attnum AND indisvalid
                   AND indpred IS NULL) AS is_indexed
    FROM pg_attribute WHERE attrelid = $1 AND attnum > 0 AND NOT attisdropped ORDER BY attnum
"""
_TABLE = """
    SELECT c.relkind, happi._is_uncertain($1) AS is_uncertain, u.prob, u.key, u.conname, u.convalidated,
           (SELECT attnums[3:5] FROM happi._graphs WHERE graph = $1 AND mark = u.mark) AS terms,
           happi._source_of($1) IS NOT NULL AS is_live_view,
           coalesce(root.tbl, $1) AS root, c.xmax <> 0 AND happi._is_superseded(c.xmax) AS has_changed,
           c.relkind = 'p' OR c.relhassubclass OR root.tbl <> $1 AS is_tree,
           (SELECT option_value::boolean FROM pg_options_to_table(c.reloptions)
            WHERE option_name = 'security_barrier') AS is_barrier,
           c.relkind = 'v' AND happi._may_vary($1) AS may_vary,
           r.under,
           (SELECT relation::text FROM happi._views v WHERE CASE WHEN relation = ANY ($1 || r.under)
            THEN happi._has_lost_source(v) OR happi._is_orphan(v) END LIMIT 1) AS broken_view,
           EXISTS (SELECT FROM happi._dependences WHERE tbl = $1) AS has_dependences,
           EXISTS (SELECT FROM pg_class WHERE relkind = 'f'
                   AND oid = ANY (happi._with_descendants(ARRAY[coalesce(root.tbl, $1)]))) AS is_foreign
    FROM pg_class c
    CROSS JOIN LATERAL (
        SELECT CASE WHEN c.relkind = 'v' THEN happi._relations_under($1) ELSE '{}' END OFFSET 0) r (under)
    LEFT JOIN LATERAL (
        SELECT tbl, mark, conname, prob, key, convalidated FROM happi._uncertain WHERE tbl = $1
        UNION ALL SELECT graph, mark, conname, attnums[1], attnums[2:2], convalidated FROM happi._graphs
                  WHERE graph = $1 AND $2
        LIMIT 1) u ON true
    LEFT JOIN LATERAL (SELECT a.tbl FROM happi._uncertain a WHERE u.tbl IS NOT NULL
                       AND a.tbl = ANY (happi._with_ancestors(ARRAY[$1]))
                       ORDER BY cardinality(happi._with_ancestors(ARRAY[a.tbl])), a.tbl LIMIT 1) root ON true
    WHERE c.oid = $1
"""
_LIVE_VIEW = """
    SELECT id, width - 3 AS width, happi._source_of($1) AS source, graph IS NOT NULL AS is_sparql
    FROM happi._views WHERE relation = $1
"""
_OTHER_PARENTS = """
    SELECT other.tbl, other.tbl::regclass::text AS name,
           happi._column_names(other.tbl, ARRAY[other.prob])
           <> happi._column_names($1, ARRAY[own.prob]) AS has_other_prob
    FROM happi._with_descendants(ARRAY[$1]) family, happi._uncertain own, happi._uncertain other
    WHERE own.tbl = $1
      AND other.tbl = ANY (ARRAY(SELECT unnest(happi._with_ancestors(family)) EXCEPT SELECT unnest(family)))
"""


def lock_and_describe(host: Host, oid: int | None, role: str = "table", *, with_dependences: bool = True) -> Table:
    """For a table that a user has passed to a function as its `role`."""
    if oid is None:
        raise InvalidValue(f"the {role} must not be NULL")
    for row in host.run("SELECT relname, relkind FROM pg_class WHERE oid = $1", ("oid", oid)):
        if row["relkind"] not in "rpf":
            raise WrongObject(f'"{row["relname"]}" is not a table')
    name_before_waiting = snapshots.lock(host, oid)
    if not name_before_waiting:
        raise WrongObject(f'"{oid}" is not a table')
    snapshots.check(host, oid, name_before_waiting)
    return describe(host, oid, as_graph=role == "graph", with_dependences=with_dependences)


def describe(
    host: Host,
    oid: int,
    key_numbers: Sequence[int] | None = None,
    *,
    as_graph: bool = False,
    with_dependences: bool = True,
) -> Table:
    """Describes a relation that is locked, from the catalog alone.

    `key_numbers` are columns that stand in for its own key. Only `as_graph` shows a live view as the graph that an
    earlier version let it become. Without its dependences, a table can be described even if those are faulty.
    """
    namespace, name = snapshots.check(host, oid)
    (row,) = host.run(_TABLE, ("oid", oid), ("bool", as_graph))
    if row["broken_view"]:
        # Its rows would pass for certain ones. Only without event triggers can such a view remain.
        raise WrongState(
            f"the live view {row['broken_view']} has lost its own table, or something that it read",
            hint='Run "happi refresh", which says what to do.',
        )
    if not row["prob"] or row["is_tree"]:
        snapshots.check_is_still_certain(host, oid)
    attributes = host.run(_ATTRIBUTES, ("oid", oid))
    typed = [
        Typed(a["attname"], a["atttypid"], a["atttypmod"], a["attcollation"], not a["is_not_null"]) for a in attributes
    ]
    columns = dict(zip((a["attnum"] for a in attributes), columns_of(host, typed), strict=True))
    key = tuple(columns[number] for number in ((row["key"] or ()) if key_numbers is None else key_numbers))
    # The snapshot cannot show whether a table that has changed since has gained child tables.
    unique = () if row["has_changed"] else _unique_indexes(host, oid)
    of_root = unique if row["root"] == oid else _unique_indexes(host, row["root"])
    table = Table(
        oid,
        namespace,
        name,
        tuple(columns.values()),
        row["root"],
        row["is_uncertain"],
        columns.get(row["prob"]),
        key,
        terms=tuple(columns[number] for number in row["terms"] or ()),
        constraint=row["conname"],
        is_validated=bool(row["convalidated"]),
        is_key_enforced=any({*each} <= {column.name for column in key} for each in of_root),
        unique_indexes=unique,
        indexed=tuple(a["attname"] for a in attributes if a["is_indexed"]),
        is_tree=bool(row["is_tree"] or row["has_changed"]),
        is_foreign=row["is_foreign"],
        is_plain=row["relkind"] == "r",
        is_view=row["relkind"] == "v",
        under=tuple(row["under"]),
        is_barrier=bool(row["is_barrier"]),
        may_vary=row["may_vary"],
        sharding=citus.of(host, oid),
        live_view=_live_view(host, oid) if row["is_live_view"] else None,
        overlaps=_overlapping_roots(host, row["root"]) if row["prob"] and row["is_tree"] else frozenset(),
    )
    if with_dependences and table.prob and row["has_dependences"]:
        return replace(table, dependences=_dependences(host, table, columns, unique))
    return table


def _unique_indexes(host: Host, oid: int) -> tuple[tuple[str, ...], ...]:
    return tuple(tuple(row["columns"]) for row in host.run("SELECT columns FROM happi._unique_keys($1)", ("oid", oid)))


def _live_view(host: Host, oid: int) -> LiveView:
    return LiveView(**host.run(_LIVE_VIEW, ("oid", oid))[0])


def _overlapping_roots(host: Host, root: int) -> frozenset[int]:
    """The other uncertain tables that have a child table in common with this one."""
    rows = host.run(_OTHER_PARENTS, ("oid", root))
    for row in rows:
        if row["has_other_prob"]:
            raise WrongState(
                f"{row['name']} has a child table in common with another uncertain table, with another probability",
                hint="Give that child one uncertain parent, with ALTER TABLE ... NO INHERIT.",
            )
    return frozenset(row["tbl"] for row in rows)


def _dependences(
    host: Host, table: Table, columns: Mapping[int, Column], keys: Sequence[Sequence[str]]
) -> tuple[Dependence, ...]:
    """What happi_correlate has declared for a table. `keys` are its unique indexes."""
    found = []
    for row in host.run(
        "SELECT * FROM happi._dependences WHERE tbl = $1 ORDER BY NOT is_exclusive", ("oid", table.oid)
    ):
        tied_by = Dependence(row["is_exclusive"], tuple(map(columns.__getitem__, row["attnums"])))
        for column in tied_by.columns:
            check_can_tie(table, column)
        found.append(replace(tied_by, apart_by=tuple(tuple(n for n in key if n not in tied_by.names) for key in keys)))
    if len({each.is_exclusive for each in found}) < len(found):
        raise WrongState(f'"{table.name}" has two declarations of one kind', hint="Call happi_correlate again.")
    return tuple(found)


def check_can_tie(table: Table, column: Column) -> None:
    """Blocks and groups are labelled by a hash of their columns, so equal values must have equal hashes."""
    if not (column.family or column.type in ("numeric", "real", "double precision")):
        raise Unsupported(
            f'tying the rows of "{table.name}" by the column "{column.name}" is not supported,'
            f" since equal values of this {column.type} can look different",
            hint="Add a generated column that spells them one way, and name that in happi_correlate.",
        )


def qualified_name(table: Table) -> str:
    return identifier(table.namespace, table.name)
