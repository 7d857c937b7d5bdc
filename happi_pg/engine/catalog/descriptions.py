"""What the catalog says of any table, and of the types of columns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from happi_pg.engine.catalog import citus, dependence_checks, snapshots
from happi_pg.engine.host import Host
from happi_pg.engine.quoting import identifier
from happi_pg.errors import DuplicateId, InvalidFact, Unsupported, WrongState
from happi_pg.planning.columns import Column, Dependence
from happi_pg.relational.catalog import LiveView, Table

_DEFAULT_COLLATION = 100
# Types whose equal values are identical, and those for which that takes a length or a scale.
_EXACT = ("bool", "date", "time", "timestamp", "timestamptz", "uuid", "bytea", "oid", "char", "macaddr")
_EXACT_IF_SIZED = ("numeric", "bpchar")
_FAMILIES = {"int2": "integer", "int4": "integer", "int8": "integer", "text": "text", "varchar": "text"}

_TYPES = """
    SELECT format_type(b.type, b.typmod) AS label, b.typmod, t.typtype = 'e' AS is_enum, t.oid,
           CASE WHEN t.oid < 16384 THEN t.typname END AS built_in, t.typcollation <> 0 AS is_collatable,
           (SELECT collisdeterministic FROM pg_collation WHERE oid = c.collation_id) AS is_deterministic,
           c.collation_id::regcollation::text AS collation_name,
           CASE WHEN c.type <> b.type THEN format_type(c.type, NULL) END AS domain
    FROM unnest($1, $2, $3) WITH ORDINALITY c (type, typmod, collation_id, place), happi._base_type(c.type, c.typmod) b,
         LATERAL (SELECT * FROM pg_type WHERE oid = b.type OFFSET 0) t ORDER BY place
"""
_ATTRIBUTES = """
    SELECT attnum, attname, atttypid, atttypmod, attcollation,
           attname = ANY ((SELECT happi._not_null_columns($1))::name[]) AS is_not_null,
           EXISTS (SELECT FROM pg_index WHERE indrelid = $1 AND indkey[0] = attnum AND indisvalid
                   AND indpred IS NULL) AS is_indexed
    FROM pg_attribute WHERE attrelid = $1 AND attnum > 0 AND NOT attisdropped ORDER BY attnum
"""
_TABLE = """
    SELECT c.relkind, happi._is_uncertain($1) AS is_uncertain, u.prob, u.key, u.convalidated,
           coalesce(root.tbl, $1) AS root, c.xmax <> 0 AND happi._is_superseded(c.xmax) AS has_changed,
           c.relkind = 'p' OR c.relhassubclass OR root.tbl <> $1 AS is_tree,
           (SELECT option_value::boolean FROM pg_options_to_table(c.reloptions)
            WHERE option_name = 'security_barrier') AS is_barrier,
           c.relkind = 'v' AND happi._may_vary($1) AS may_vary,
           CASE WHEN c.relkind = 'v' THEN happi._relations_under($1) ELSE '{}' END AS under,
           EXISTS (SELECT FROM happi._dependences WHERE tbl = $1) AS has_dependences,
           EXISTS (SELECT FROM pg_class WHERE relkind = 'f'
                   AND oid = ANY (happi._with_descendants(ARRAY[coalesce(root.tbl, $1)]))) AS is_foreign
    FROM pg_class c LEFT JOIN LATERAL (SELECT * FROM happi._uncertain WHERE tbl = $1 LIMIT 1) u ON true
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
_NEEDING_A_LOOK = """
    SELECT false AS has_dependences, 0::oid AS root FROM happi._uncertain
    WHERE tbl = ANY (happi._with_descendants($1))
      AND (NOT convalidated OR tbl IN (SELECT ftrelid FROM pg_foreign_table))
    UNION SELECT true, tbl FROM happi._dependences WHERE tbl = ANY (happi._with_ancestors($1)) AND NOT is_inherited
"""
_TOGETHER_BY = """
    SELECT tbl::regclass::text AS name, attname AS key, happi._dependent_columns(tbl, false) AS columns
    FROM happi._uncertain JOIN pg_attribute ON attrelid = tbl AND ARRAY[attnum] = key
    WHERE tbl = to_regclass($1) AND happi._dependent_columns(tbl, false) IS NOT NULL
      AND (happi._base_type(atttypid, -1)).type = ANY ('{int2,int4,int8}'::regtype[])
      AND has_table_privilege(tbl, 'SELECT')
"""


class Typed(NamedTuple):
    name: str
    type_oid: int
    typmod: int
    collation_oid: int = 0
    may_be_null: bool = True


def columns_of(host: Host, typed: Sequence[Typed]) -> list[Column]:
    rows = host.run(
        _TYPES,
        ("oid[]", [column.type_oid for column in typed]),
        ("int4[]", [column.typmod for column in typed]),
        ("oid[]", [column.collation_oid for column in typed]),
    )
    columns = []
    for column, row in zip(typed, rows, strict=True):
        name = row["built_in"] or ""
        family = _FAMILIES.get(name)
        if name.removeprefix("_") in _FAMILIES and not family:
            family = f"array of {name}"
        elif row["is_enum"] or name in _EXACT or (name in _EXACT_IF_SIZED and row["typmod"] >= 0):
            family = f"type {row['oid']} {row['typmod'] if name in _EXACT_IF_SIZED else ''}"
        if family and row["is_collatable"]:
            family = f"{family} {column.collation_oid}" if row["is_deterministic"] else None
        if family and row["domain"]:
            # A function can tell it from its base type.
            family = f"{family} {row['domain']}"
        collation = row["collation_name"] if column.collation_oid not in (0, _DEFAULT_COLLATION) else None
        described = Column(column.name, row["label"], family, may_be_null=column.may_be_null)
        columns.append(replace(described, collation=collation, domain=row["domain"]))
    return columns


def describe(host: Host, oid: int, key_numbers: Sequence[int] | None = None, *, for_reading: bool = True) -> Table:
    """The table must be locked. `key_numbers` are columns that stand in for its own key.

    Unless it is `for_reading`, its rows are not checked, and its dependences are left out.
    """
    namespace, name = snapshots.check(host, oid)
    (row,) = host.run(_TABLE, ("oid", oid))
    snapshots.check_is_still_certain(host, oid)
    attributes = host.run(_ATTRIBUTES, ("oid", oid))
    typed = [
        Typed(a["attname"], a["atttypid"], a["atttypmod"], a["attcollation"], not a["is_not_null"]) for a in attributes
    ]
    columns = dict(zip((a["attnum"] for a in attributes), columns_of(host, typed), strict=True))
    exact = {column.name for column in columns.values() if column.family}
    key = tuple(map(columns.__getitem__, (row["key"] or ()) if key_numbers is None else key_numbers))
    unique = [] if row["has_changed"] else host.run("SELECT * FROM happi._unique_keys($1)", ("oid", oid))
    of_root = unique if row["root"] == oid else host.run("SELECT * FROM happi._unique_keys($1)", ("oid", row["root"]))
    table = Table(
        oid,
        namespace,
        name,
        tuple(columns.values()),
        row["root"],
        row["is_uncertain"],
        columns.get(row["prob"]),
        key,
        is_key_enforced=any({*each["columns"]} <= {column.name for column in key} for each in of_root),
        unique_keys=tuple(
            tuple(u["columns"]) for u in unique if not u["may_be_null"] and exact.issuperset(u["columns"])
        ),
        indexed=tuple(a["attname"] for a in attributes if a["is_indexed"]),
        is_tree=bool(row["is_tree"] or row["has_changed"]),
        is_foreign=row["is_foreign"],
        is_view=row["relkind"] == "v",
        under=tuple(row["under"]),
        is_barrier=bool(row["is_barrier"]),
        may_vary=row["may_vary"],
        sharding=citus.of(host, oid),
        live_view=live_view_of(host, oid),
        overlaps=_overlapping_roots(host, row["root"]) if row["prob"] and row["is_tree"] else frozenset(),
    )
    if not for_reading:
        return table
    if table.prob and (table.is_foreign or not row["convalidated"]):
        _check_probabilities(host, table, table.prob)
    if table.prob and table.is_elsewhere and not table.key_across_shards:
        check_key(host, table)
    if table.prob and row["has_dependences"]:
        return replace(table, dependences=_dependences(host, table, columns, [each["columns"] for each in unique]))
    return table


def live_view_of(host: Host, oid: int) -> LiveView | None:
    for row in host.run(_LIVE_VIEW, ("oid", oid)):
        return LiveView(**row)
    return None


def _overlapping_roots(host: Host, root: int) -> frozenset[int]:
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
    if not is_guarded(host, table.root):
        dependence_checks.check_as_read(host, table.oid)
    return tuple(found)


def is_guarded(host: Host, oid: int) -> bool:
    """Whether triggers check every write to a table with dependences."""
    sql = "SELECT every(enabled IS NOT DISTINCT FROM 'A') FROM happi._dependence_triggers(happi._with_descendants($1))"
    return bool(host.value(sql, ("oid[]", [oid])))


def is_lasting(host: Host, oids: Sequence[int]) -> bool:
    """Whether `describe` need not look at the rows of these tables."""
    rows = host.run(_NEEDING_A_LOOK, ("oid[]", list(oids)))
    return not citus.are_any(host, oids) and all(
        row["has_dependences"] and is_guarded(host, row["root"]) for row in rows
    )


def check_can_tie(table: Table, column: Column) -> None:
    if not (column.family or column.type in ("numeric", "real", "double precision")):
        raise Unsupported(
            f'tying the rows of "{table.name}" by the column "{column.name}" is not supported,'
            f" since equal values of this {column.type} can look different",
            hint="Add a generated column that spells them one way, and name that in happi_correlate.",
        )


def qualified_name(table: Table) -> str:
    return identifier(table.namespace, table.name)


def _check_probabilities(host: Host, table: Table, prob: Column) -> None:
    nulls = "".join(f" OR {identifier(column.name)} IS NULL" for column in table.key)
    statement = (
        f"SELECT FROM {qualified_name(table)} WHERE ({identifier(prob.name)} BETWEEN 0 AND 1) IS NOT TRUE{nulls}"
    )
    if host.run(f"{statement} LIMIT 1"):
        raise InvalidFact(f'a row of "{table.name}" lacks its key or a probability between 0 and 1')


def check_key(host: Host, table: Table) -> None:
    """Looks for two rows with one key, where no index rules that out."""
    if table.is_key_enforced or not table.key:
        return
    key = ", ".join(identifier(column.name) for column in table.key)
    for row in host.run_once(
        f"""SELECT ROW({key})::text AS key, count(*) AS uses FROM {qualified_name(table)}
            GROUP BY {key} HAVING count(*) > 1 LIMIT 1"""
    ):
        raise DuplicateId(f'{row["uses"]} rows of "{table.name}" have the key {row["key"]}')


def rows_of_same_fact(table: Table, chosen: str) -> str:
    """A FROM item `t` with the rows that are one fact with those for which a test on `t` holds, those included."""
    name = qualified_name(table)
    rows = f"SELECT * FROM {name} t WHERE {chosen}"
    for dependence in (each for each in table.dependences if not each.is_exclusive):
        columns = ", ".join(map(identifier, dependence.names))
        rows += f" UNION ALL SELECT * FROM {name} WHERE ({columns}) IN (SELECT {columns} FROM {name} t WHERE {chosen})"
    return f"({rows}) t"


def ids_of_same_fact(host: Host, name: str, ids: Sequence[int]) -> list[tuple[int, int]]:
    """For a table with an integer key: pairs of one of the ids and that of a row which is one fact with it."""
    for table in host.run(_TOGETHER_BY, ("text", name)):
        name = table["name"]
        key, columns = identifier(table["key"]), list(map(identifier, table["columns"]))
        pairs = f"""SELECT a.{key} AS own, b.{key} AS mate FROM {name} a JOIN {name} b USING ({", ".join(columns)})
                    WHERE a.{key} = ANY ($1) ORDER BY 1, 2"""
        return [(row["own"], row["mate"]) for row in host.run(pairs, ("int8[]", ids))]
    return []
