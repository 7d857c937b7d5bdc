"""Finds the users' operators, types and aggregates that share a name with PostgreSQL's own.

The SQL that we write says `a = b` and `::text`. Where a user's object could capture such a name, the name is written
with its schema instead (planning/syntax/overloads.py).
"""

from __future__ import annotations

from happi_pg.engine.host import Host
from happi_pg.planning.syntax.overloads import OPERATORS, Overloads

# In any schema, since compiled text may run under another search path. An operator between types such as citext
# cannot take the built-in types, domains, enums and arrays that we compare, unless they have an implicit cast.
_OPERATORS = """
    SELECT ARRAY(
        SELECT DISTINCT oprname::text FROM pg_operator
        WHERE oid >= 16384 AND oprname::text = ANY ($1) AND oprkind = 'b' AND EXISTS (
            SELECT FROM pg_type t WHERE t.oid IN (oprleft, oprright) AND (
                t.oid < 16384 OR typtype IN ('d', 'e') OR typcategory = 'A'
                OR t.oid IN (SELECT casttarget FROM pg_cast WHERE castcontext = 'i' AND castsource < 16384)))
        ORDER BY 1)
"""
# Every table is a type too, and a temporary one comes before pg_catalog on any search path.
_TYPES = """
    SELECT ARRAY(
        SELECT typname::text FROM pg_type b
        WHERE oid < 10000 AND typtype <> 'c' AND typcategory <> 'A'
          AND EXISTS (SELECT FROM pg_type WHERE typname = b.typname AND oid <> b.oid OFFSET 0))
"""
# SORTOP promises that the aggregate is the first value in that order. PostgreSQL's own planner relies on it.
_EXTREMES = """
    SELECT pronamespace::regnamespace::text AS schema, format_type(prorettype, -1) AS type
    FROM pg_proc p JOIN pg_aggregate ON aggfnoid = p.oid
    WHERE proname = $1 AND p.oid >= 16384 AND pronargs = 1 AND proargtypes[0] = prorettype AND EXISTS (
        SELECT FROM pg_opclass JOIN pg_am a ON a.oid = opcmethod JOIN pg_amop ON amopfamily = opcfamily
        WHERE amname = 'btree' AND opcdefault AND opcintype = prorettype AND amopopr = aggsortop AND amopstrategy = $2)
"""
# The numbers of < and > in a B-tree.
_STRATEGIES = {"min": 1, "max": 5}


def operators(host: Host) -> list[str]:
    return list(host.value(_OPERATORS, ("text[]", list(OPERATORS))))


def find(host: Host) -> Overloads:
    return Overloads(frozenset(operators(host)), frozenset(host.value(_TYPES)))


def extremes(host: Host, name: str) -> list[tuple[str, str]]:
    """The schema and type of each user-defined `min` or `max` that follows its type's default order."""
    rows = host.run(_EXTREMES, ("name", name), ("int2", _STRATEGIES[name])) if name in _STRATEGIES else ()
    return [(row["schema"], row["type"]) for row in rows]
