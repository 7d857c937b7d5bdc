"""Finds the rows that happi_correlate has made one fact with some others."""

from __future__ import annotations

from collections.abc import Sequence

from happi_pg.engine.catalog.descriptions import qualified_name
from happi_pg.engine.host import Host
from happi_pg.engine.quoting import identifier
from happi_pg.relational.catalog import Table

_TOGETHER_BY = """
    SELECT tbl::regclass::text AS name, attname AS key, happi._dependent_columns(tbl, false) AS columns
    FROM happi._uncertain JOIN pg_attribute ON attrelid = tbl AND ARRAY[attnum] = key
    WHERE tbl = to_regclass($1) AND happi._dependent_columns(tbl, false) IS NOT NULL
      AND (happi._base_type(atttypid, -1)).type = ANY ('{int2,int4,int8}'::regtype[])
      AND has_table_privilege(tbl, 'SELECT')
"""


def rows_of_same_fact(table: Table, chosen: str) -> str:
    """A FROM item `t` with the rows that are one fact with those for which a predicate on `t` holds, those included."""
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
