"""Writes and runs the queries that check what happi_correlate has declared.

`exclusive_by` makes rows that agree in some columns a *block* of mutually exclusive facts, whose probabilities must sum
to at most 1. `together_by` makes such rows a *group* that is one fact, so they must have one probability and one block.

With `only_written`, a query checks just the blocks and groups of the rows in a trigger's transition table happi_new.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from happi_pg.engine.host import Host, Record
from happi_pg.engine.quoting import identifier
from happi_pg.errors import InvalidFact

# The interface allows 1e-6, and the sum itself is rounded.
_MOST_SUM = "1.000001000001"
_ROWS_NAMED = 10

_DECLARED = """
    SELECT d.tbl, d.tbl::regclass::text AS name, relowner, is_exclusive, happi._column_names(d.tbl, attnums) AS columns,
           attname AS prob, (happi._base_type(atttypid, -1)).type = 'real'::regtype AS is_real
    FROM happi._dependences d JOIN pg_class c ON c.oid = d.tbl
    JOIN pg_attribute ON attrelid = d.tbl AND attnum = (SELECT prob FROM happi._uncertain WHERE tbl = d.tbl LIMIT 1)
    WHERE d.tbl = {}
"""
OF_TABLE = _DECLARED.format("$1")
OF_ROOTS = _DECLARED.format("ANY ((SELECT happi._with_ancestors(ARRAY[$1]))::oid[]) AND NOT is_inherited")


class Rules(NamedTuple):
    """The declarations of one table."""

    oid: int
    name: str
    owner: int
    # These three are SQL expressions.
    prob: str
    exclusive_by: tuple[str, ...]
    together_by: tuple[str, ...]


def rules_in(rows: Sequence[Record]) -> Iterator[Rules]:
    """Turns the rows of OF_TABLE or OF_ROOTS, one for each declaration, into one value for each table."""
    for oid, row in {row["tbl"]: row for row in rows}.items():
        columns = {each["is_exclusive"]: tuple(map(identifier, each["columns"])) for each in rows if each["tbl"] == oid}
        prob = identifier(row["prob"])
        prob = f"happi._as_shown({prob})" if row["is_real"] else f"{prob}::float8"
        yield Rules(oid, row["name"], row["relowner"], prob, columns.get(True, ()), columns.get(False, ()))


def has_no_null(columns: Sequence[str]) -> str:
    return " AND ".join(f"{column} IS NOT NULL" for column in columns)


def _faults(rules: Rules, columns: Sequence[str], *, only_written: bool) -> str:
    """A query for the blocks, or the groups, that break their rule. `columns` says which of the two."""
    listed = ", ".join(columns)
    predicate = f"({listed}) IN (SELECT {listed} FROM happi_new)" if only_written else has_no_null(columns)
    rows = f"SELECT {listed}, {rules.prob} FROM {rules.name} WHERE {predicate}"
    numbered = ", ".join(f"c{n}" for n in range(len(columns)))
    if columns is rules.exclusive_by:
        fault = f"sum(prob) > {_MOST_SUM}"
        if together := ", ".join(rules.together_by):
            alone = f"CASE WHEN NOT ({has_no_null(rules.together_by)}) THEN (tableoid, ctid) END"
            rows += f" GROUP BY {listed}, {rules.prob}, {together}, {alone}"
    elif rules.exclusive_by:
        fault = "count(*) > 1"
        block = (f"CASE WHEN {has_no_null(rules.exclusive_by)} THEN {column} END" for column in rules.exclusive_by)
        rows += f" GROUP BY {listed}, {rules.prob}, {', '.join(block)}"
    else:
        fault = "min(prob) <> max(prob)"
    return (
        f"SELECT {numbered}, sum(prob) AS total FROM ({rows}) r ({numbered}, prob) GROUP BY {numbered} HAVING {fault}"
    )


@functools.lru_cache(maxsize=64)
def _any_fault(rules: Rules, only_written: bool) -> str:
    kinds = filter(None, (rules.together_by, rules.exclusive_by))
    # With EXISTS the planner would count on finding one early, and might choose a quadratic loop.
    counts = (f"(SELECT count(*) > 0 FROM ({_faults(rules, c, only_written=only_written)}) f)" for c in kinds)
    return "SELECT " + " OR ".join(counts)


def violation(host: Host, rules: Rules, *, only_written: bool, is_shown: bool) -> InvalidFact:
    """The error that names a faulty block or group. It shows values only if `is_shown`: the caller may see all rows."""
    key = host.value("SELECT happi._column_names($1, key) FROM happi._uncertain WHERE tbl = $1", ("oid", rules.oid))
    row = f"ROW({', '.join(map(identifier, key))})" if key else "ROW(t.*)"
    for columns in filter(None, (rules.together_by, rules.exclusive_by)):
        listed, theirs = ", ".join(columns), ", ".join(f"f.c{n}" for n in range(len(columns)))
        for fault in host.run_once(f"""
            SELECT ROW({theirs})::text AS shared, total, ARRAY(
                SELECT format('%s with %s', {row}, {rules.prob}) FROM {rules.name} t WHERE ({listed}) = ({theirs})
                ORDER BY {rules.prob} DESC, 1 LIMIT {_ROWS_NAMED + 1}) AS named
            FROM ({_faults(rules, columns, only_written=only_written)} ORDER BY 1 LIMIT 1) f"""):
            which = f"with ({listed})={fault['shared']}" if is_shown else f"that agree in ({listed})"
            named = fault["named"][:_ROWS_NAMED]
            if len(fault["named"]) > _ROWS_NAMED:
                named.append("and more")
            by_key = f", by ({', '.join(key)})," if key else ""
            detail = f"The rows are{by_key} {', '.join(named)}." if is_shown else None
            if columns is rules.exclusive_by:
                total = f"{fault['total']:.10g}, which is more" if is_shown else "more"
                return InvalidFact(
                    f"the alternatives of {rules.name} {which} sum to {total} than 1",
                    detail=detail,
                    hint="One statement can lower some and raise others.",
                )
            return InvalidFact(
                f"the rows of {rules.name} {which} are one fact, but differ in their probability"
                + (" or their block of alternatives" if rules.exclusive_by else ""),
                detail=detail,
                hint="Change them all in one statement.",
            )
    return InvalidFact(f"rows of {rules.name} break the rules of happi_correlate")


def has_fault(rules: Rules, run: Callable[[str], Sequence[Record]], *, only_written: bool) -> bool:
    return any(run(_any_fault(rules, only_written))[0].values())


def check_as_read(host: Host, oid: int) -> None:
    """Checks a whole table before a query reads it, which is needed if its triggers are missing or disabled."""
    for rules in rules_in(host.run(OF_TABLE, ("oid", oid))):
        if has_fault(rules, host.run_once, only_written=False):
            raise violation(host, rules, only_written=False, is_shown=True)
