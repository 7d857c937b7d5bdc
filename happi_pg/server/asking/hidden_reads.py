"""An uncertain table that is read unseen would count as certain. These checks look for such reads."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from happi_pg.errors import Unsupported
from happi_pg.server import database
from happi_pg.server.asking.probing import Prober

_RUNS_A_QUERY = "(query|table|cursor|schema|database)_to_xml(_and_xmlschema)?|ts_stat|crosstab[0-9]?"
# Our own functions return answers, which are certain.
_FUNCTIONS = f"""
    SELECT proname, prosrc ~* '[[:<:]](execute|{_RUNS_A_QUERY})[[:>:]]' AS builds_a_query,
           (SELECT relation::regclass::text FROM happi._relations_named(f) relation
            WHERE happi._is_uncertain(relation) LIMIT 1) AS name
    FROM happi._with_callees(ARRAY(
        SELECT oid FROM pg_proc WHERE proname = ANY ($1) AND NOT (proname ~ '^happi_' AND EXISTS (
            SELECT FROM pg_depend WHERE (classid, objid, deptype) = (pg_proc.tableoid, pg_proc.oid, 'e')))
        UNION SELECT oprcode FROM pg_operator WHERE oprname = ANY ($1)
        UNION SELECT castfunc FROM pg_cast WHERE castfunc >= 16384 AND ARRAY[castsource, casttarget] && ARRAY(
            SELECT oid FROM pg_type WHERE typname = ANY ($1)
            UNION SELECT atttypid FROM pg_attribute WHERE attrelid = ANY ($2) AND atttypid >= 16384)
        UNION SELECT unnest(happi._functions_under(view)) FROM unnest($2) view
        UNION SELECT refobjid FROM pg_policy p JOIN pg_depend ON (classid, objid) = (p.tableoid, p.oid)
              WHERE polrelid = ANY ($2) AND refclassid = 'pg_proc'::regclass AND row_security_active(polrelid))) f
"""
_UNCERTAIN = """
    SELECT regexp_replace(nspname, '^pg_temp.*', 'pg_temp') AS nspname, relname
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
    WHERE relname = ANY ($1) AND EXISTS (SELECT FROM happi._uncertain WHERE tbl = c.oid)
"""
_COPIES = """
    SELECT relname, under::regclass::text AS name FROM pg_class, unnest(happi._relations_under(oid)) under
    WHERE oid = ANY ($1) AND relkind = 'm' AND happi._is_uncertain(under) LIMIT 1
"""


def check(prober: Prober, statement: str, fact_aliases: Collection[str], called: Sequence[str]) -> bool:
    """Returns whether it found nothing to look into."""
    for name in filter(re.compile(_RUNS_A_QUERY).fullmatch, called):
        raise _refusal(f"the function {name}(), which could read an uncertain table,")
    oids = ("oid[]", list(prober.tables))
    functions, copies = database.run(_FUNCTIONS, ("name[]", called), oids), database.run(_COPIES, oids)
    for row in functions:
        if row["name"]:
            raise _refusal(f"the function {row['proname']}(), which reads the uncertain {row['name']},")
        if row["builds_a_query"]:
            database.warning(
                f"the function {row['proname']}() builds a query as it runs, and what it reads counts as certain",
                "Join uncertain tables in the query itself.",
            )
    for row in copies:
        database.warning(
            f'"{row["relname"]}" is a materialized view over the uncertain {row["name"]},'
            " and its rows count as certain",
            "Query the tables themselves, or an ordinary view.",
        )

    def unseen(*, is_verbose: bool) -> Iterator[dict[str, Any]]:
        # PostgreSQL adds a number to an alias that it repeats, as for each partition.
        for scan in _scans(prober.plan_of(statement, is_verbose=is_verbose)):
            if re.sub(r"(?<=[0-9])_[0-9]+$", "", scan["Alias"]) not in fact_aliases:
                yield scan

    names = [scan["Relation Name"] for scan in unseen(is_verbose=False)]
    if suspects := {(row["nspname"], row["relname"]) for row in database.run(_UNCERTAIN, ("name[]", names))}:
        for scan in unseen(is_verbose=True):
            if (re.sub("^pg_temp.*", "pg_temp", scan["Schema"]), scan["Relation Name"]) in suspects:
                raise _refusal(f'a policy or a function that reads the uncertain table "{scan["Relation Name"]}"')
    return not (functions or copies)


def _scans(part: object) -> Iterator[dict[str, Any]]:
    """Citus keeps its subplans under keys of its own."""
    if isinstance(part, dict) and "Relation Name" in part:
        yield part
    for child in part.values() if isinstance(part, dict) else part if isinstance(part, list) else ():
        yield from _scans(child)


def _refusal(what: str) -> Unsupported:
    return Unsupported(f"{what} is not supported", hint="Join that table in the query, or read it through a view.")
