"""Looks for uncertain tables that a query reads without the compiler's knowledge, as their rows would count as certain.

A function, an operator, a cast or a row-level security policy can read a table. So the bodies of those that the query
uses are searched for tables' names, and the finished statement's plan for scans that the compiler did not put there. A
sure case is refused, and a doubtful one gets a warning.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING, Any

from happi_pg.engine.queries.catalog_lookup import CatalogLookup
from happi_pg.errors import Unsupported
from happi_pg.planning.compiled import Compiled

if TYPE_CHECKING:
    from happi_pg.relational.queries import Compiler

_RUNS_A_QUERY = "(query|table|cursor|schema|database)_to_xml(_and_xmlschema)?|ts_stat|crosstab[0-9]?"
# Our own functions that take a query.
_GIVES_ANSWERS = "^happi_(sql|sql_top|sql_expected|sql_trace|query|top|expected|trace|trace_view)$"
_FUNCTIONS = f"""
    SELECT proname, is_ours AND proname ~ '{_GIVES_ANSWERS}' AS gives_answers,
           NOT is_ours AND prosrc ~* '[[:<:]](execute|{_RUNS_A_QUERY})[[:>:]]' AS builds_a_query,
           (SELECT relation::regclass::text FROM happi._relations_named(f) relation
            WHERE NOT is_ours AND happi._is_uncertain(relation) LIMIT 1) AS name
    FROM happi._with_callees(ARRAY(
        SELECT oid FROM pg_proc WHERE proname = ANY ($1)
        UNION SELECT oprcode FROM pg_operator WHERE oprname = ANY ($1)
        UNION SELECT castfunc FROM pg_cast WHERE castfunc >= 16384 AND ARRAY[castsource, casttarget] && ARRAY(
            SELECT oid FROM pg_type WHERE typname = ANY ($1)
            UNION SELECT atttypid FROM pg_attribute WHERE attrelid = ANY ($2) AND atttypid >= 16384)
        UNION SELECT unnest(happi._functions_under(view)) FROM unnest($2) view
        UNION SELECT refobjid FROM pg_policy p JOIN pg_depend ON (classid, objid) = (p.tableoid, p.oid)
              WHERE polrelid = ANY ($2) AND refclassid = 'pg_proc'::regclass AND row_security_active(polrelid))) f,
    happi._is_our_function(f.oid) is_ours
"""
_UNCERTAIN = """
    SELECT regexp_replace(nspname, '^pg_temp.*', 'pg_temp') AS nspname, relname
    FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
    WHERE relname = ANY ($1) AND (EXISTS (SELECT FROM happi._uncertain WHERE tbl = c.oid)
                                  OR happi._source_of(c.oid) IS NOT NULL AND happi._is_uncertain(c.oid))
"""
_COPIES = f"""
    SELECT relname, source FROM pg_class, LATERAL (
        SELECT 'the uncertain ' || under::regclass FROM unnest(happi._relations_under(pg_class.oid)) under
        WHERE happi._is_uncertain(under)
        UNION ALL
        SELECT 'the answers of ' || proname || '()' FROM happi._with_callees(happi._functions_under(pg_class.oid))
        WHERE proname ~ '{_GIVES_ANSWERS}' LIMIT 1) s (source)
    WHERE relkind = 'm' AND oid = ANY (ARRAY(SELECT unnest(happi._relations_under(read) || read) FROM unnest($1) read))
"""


def check(lookup: CatalogLookup, compiler: Compiler, compiled: Compiled) -> bool:
    """Returns whether the query calls only what is built in, so that the check holds until DDL on its tables."""
    for name in filter(re.compile(_RUNS_A_QUERY).fullmatch, compiler.called):
        raise _refusal(f"the function {name}(), which could read an uncertain table,")
    oids = ("oid[]", list(lookup.tables))
    functions, copies = lookup.host.run(_FUNCTIONS, ("name[]", compiler.called), oids), lookup.host.run(_COPIES, oids)
    for row in functions:
        if row["name"]:
            raise _refusal(f"the function {row['proname']}(), which reads the uncertain {row['name']},")
        if row["builds_a_query"]:
            lookup.host.warning(
                f"the function {row['proname']}() builds a query as it runs, and what it reads counts as certain",
                "Join uncertain tables in the query itself.",
            )
    for name in sorted({row["proname"] for row in functions if row["gives_answers"]}):
        lookup.host.warning(
            f"{name}() gives a copy of uncertain answers, and its rows count as certain",
            "Write its query as a subquery, or read a live view of it.",
        )
    for row in copies:
        lookup.host.warning(
            f'"{row["relname"]}" is a materialized view over {row["source"]}, and its rows count as certain',
            "Query the tables themselves, or an ordinary view.",
        )
    texts = [compiled] if isinstance(compiled, str) else [statement.sql for statement in compiled.statements]
    for settings, text in [*(({}, text) for text in texts), *compiler.inner_statements]:
        with lookup.with_settings(settings):
            _check_scans(lookup, text, compiler.fact_aliases)
    return not (functions or copies)


def _check_scans(lookup: CatalogLookup, statement: str, fact_aliases: Collection[str]) -> None:
    def unseen(*, is_verbose: bool) -> Iterator[dict[str, Any]]:
        # PostgreSQL adds a number to an alias that it repeats, as for each partition.
        for scan in _scans(lookup.plan_of(statement, is_verbose=is_verbose)):
            if re.sub(r"(?<=[0-9])_[0-9]+$", "", scan["Alias"]) not in fact_aliases:
                yield scan

    names = [scan["Relation Name"] for scan in unseen(is_verbose=False)]
    if suspects := {(row["nspname"], row["relname"]) for row in lookup.host.run(_UNCERTAIN, ("name[]", names))}:
        for scan in unseen(is_verbose=True):
            if (re.sub("^pg_temp.*", "pg_temp", scan["Schema"]), scan["Relation Name"]) in suspects:
                raise _refusal(f'a policy or a function that reads the uncertain table "{scan["Relation Name"]}"')


def _scans(part: object) -> Iterator[dict[str, Any]]:
    """Every scan of a table in EXPLAIN's JSON. All keys are searched, since Citus has its own for subplans."""
    if isinstance(part, dict) and "Relation Name" in part:
        yield part
    if isinstance(part, dict):
        yield from _scans(list(part.values()))
    elif isinstance(part, list):
        for child in part:
            yield from _scans(child)


def _refusal(what: str) -> Unsupported:
    return Unsupported(f"{what} is not supported", hint="Join that table in the query, or read it through a view.")
