"""Queries in SQL to SQL text, which the SQL wrappers then run with the caller's privileges."""

from __future__ import annotations

import json
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from decimal import Decimal
from functools import partial
from typing import TYPE_CHECKING, TypeVar

from happi_pg.engine import settings
from happi_pg.engine.catalog import citus, descriptions, name_conflicts, snapshots
from happi_pg.engine.catalog_cache import Basis, CatalogCache
from happi_pg.engine.host import Host
from happi_pg.engine.queries import assumptions, compilers, hidden_reads
from happi_pg.engine.queries.catalog_lookup import CatalogLookup
from happi_pg.errors import InvalidValue, Rejected
from happi_pg.inference.solvers.methods import check_method
from happi_pg.planning.compiled import Compiled, Form, Options, one_statement
from happi_pg.planning.syntax import overloads
from happi_pg.relational.catalog import Table

if TYPE_CHECKING:
    from happi_pg.relational.queries import Compiler

T = TypeVar("T")


class _SqlStatements(CatalogCache[Compiled]):
    pass


class _ColumnTypes(CatalogCache[dict[str, str]]):
    pass


def compiled(sql: str | None, lookup: CatalogLookup, use: Callable[[Compiler], T], *, is_own_text: bool = False) -> T:
    """Has PostgreSQL judge the text first, which also locks its tables."""
    if sql is None:
        raise InvalidValue("the query must not be NULL")
    is_standard = lookup.host.value("SELECT current_setting('standard_conforming_strings')::boolean")
    with compilers.compiler(lookup.host), overloads.avoided(name_conflicts.find(lookup.host)):
        from happi_pg.relational import queries

        tokens = queries.statement_of(sql, has_standard_strings=is_standard, has_limits=not is_own_text)
        if lookup.fault(sql):
            raise Rejected(sql, lookup.search_path)
        may_expand = settings.may_expand(lookup.host)
        compiler = queries.Compiler(tokens, lookup, has_standard_strings=is_standard, may_expand=may_expand)
        # Only running it checks the privileges on what a view reads, and on what no branch will mention.
        checks = [f"({compiler.text}) q"]
        if citus.is_possible(lookup.host) and compiler.tables:
            # Citus cannot plan every query as it is written.
            checks = (
                list(map(descriptions.qualified_name, compiler.tables))
                if citus.are_any(lookup.host, lookup.oids())
                else checks
            )
        with lookup.as_caller():
            for source in checks:
                lookup.host.run_once(f"SELECT FROM {source} LIMIT 0")
        return use(compiler)


def _checked(
    host: Host, sql: str, search_path: str, purpose: Hashable, write: Callable[[Compiler], Compiled]
) -> Compiled:
    """`purpose` tells one `write` from another."""
    lookup = CatalogLookup(host, search_path)

    def use(compiler: Compiler) -> tuple[Compiled, Basis | None]:
        statement = write(compiler)
        is_built_in = hidden_reads.check(lookup, compiler, statement)
        say_if_certain(host, compiler.tables)
        if not (is_built_in and any(table.is_uncertain for table in compiler.tables) and lookup.is_lasting()):
            return statement, None
        return statement, Basis(compiler.text, lookup.oids(), lookup.names())

    key = _cache_key(host, sql, search_path, purpose)
    return host.state(_SqlStatements).get(host, key, lambda: compiled(sql, lookup, use), lookup.as_caller)


def _cache_key(host: Host, sql: str, search_path: str, purpose: Hashable) -> Hashable:
    return sql, search_path, purpose, *host.current_settings(["standard_conforming_strings"]).values()


def say_if_certain(host: Host, tables: Sequence[Table]) -> None:
    if not any(table.is_uncertain for table in tables):
        host.notice(
            "the query reads no uncertain table, so every answer has probability 1",
            "Call happi_track on the tables whose rows have probabilities.",
        )


def _options(host: Host, threshold: float, method: str, form: Form = Form.ONE_STATEMENT) -> Options:
    settings.check_threshold(threshold)
    check_method(method)
    return Options(method, settings.current(host).shortcuts_off, form=form)


def answers_sql(
    host: Host, sql: str, search_path: str, threshold: float, method: str, form: Form = Form.ONE_STATEMENT
) -> Compiled:
    options = replace(_options(host, threshold, method, form), leaves_hard_answers=True)
    return _checked(host, sql, search_path, options, lambda c: citus.statement(host, c.answers, options, search_path))


def expected_sql(host: Host, sql: str, search_path: str, form: Form = Form.ONE_STATEMENT) -> Compiled:
    options = _options(host, 0, "auto", form)
    return _checked(host, sql, search_path, ("expected", options), lambda compiler: compiler.expected(options))


def compiled_sql(host: Host, sql: str, search_path: str, threshold: float, method: str) -> str:
    """happi_sql_compile. Users may store the text, so it checks that its tables are still what it takes them for."""
    options = _options(host, threshold, method)

    def write(compiler: Compiler) -> Compiled:
        return citus.statement(
            host,
            lambda chosen: compiler.typed_answers(chosen, threshold, partial(assumptions.guard, host)),
            options,
            search_path,
        )

    return one_statement(_checked(host, sql, search_path, (options, threshold), write))


def traces_sql(
    host: Host, sql: str, search_path: str, matching: str | None, form: Form = Form.ONE_STATEMENT
) -> Compiled:
    # Decimals keep every digit on their way back into SQL.
    if not isinstance(json.loads(matching or "null", parse_float=Decimal), dict):
        raise InvalidValue("matching must be a JSON object of columns and their values")
    pairs = host.run("SELECT key, value::text FROM jsonb_each($1::jsonb)", ("text", matching))
    wanted = {row["key"]: row["value"] for row in pairs}
    options = _options(host, 0, "auto", form)
    return _checked(
        host,
        sql,
        search_path,
        (matching, options),
        lambda compiler: compiler.traces(options, wanted, partial(sources, host)),
    )


def sources(host: Host, tables: Sequence[Table]) -> str:
    """For happi._traced_rows: what each slot stands for."""

    def source(table: Table) -> dict[str, object]:
        place = ["tableoid", "ctid"] if table.is_tree else ["ctid"]
        return {
            "table": host.value(
                "SELECT format('%I.%I', VARIADIC $1)", ("text[]", snapshots.latest_name(host, table.root))
            ),
            "columns": [column.name for column in table.key] or place,
            "is_graph": host.value("SELECT EXISTS (SELECT FROM happi._graphs WHERE graph = $1)", ("oid", table.root)),
            "is_certain": not table.prob,
        }

    return json.dumps(list(map(source, tables)), ensure_ascii=False)


def shape(host: Host, sql: str, search_path: str) -> dict[str, object]:
    """Returns the fields of the query's ResultShape."""
    return compiled(sql, CatalogLookup(host, search_path), lambda compiler: compiler.shape())._asdict()


def column_types(host: Host, sql: str, search_path: str, wants_expected: bool) -> dict[str, str]:
    """The result's columns in their order, each with its type as SQL writes it."""
    lookup = CatalogLookup(host, search_path)

    def use(compiler: Compiler) -> tuple[dict[str, str], Basis | None]:
        types = compiler.column_types(wants_expected=wants_expected)
        return types, Basis(compiler.text, lookup.oids(), lookup.names()) if lookup.is_lasting() else None

    key = _cache_key(host, sql, search_path, wants_expected)
    return host.state(_ColumnTypes).get(host, key, lambda: compiled(sql, lookup, use), lookup.as_caller)
