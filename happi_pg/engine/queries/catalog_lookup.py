"""Answers the SQL compiler's questions about tables, types and functions, by asking PostgreSQL.

It implements `Catalog` of relational/catalog.py, which says what each method means. Our own statements run under
OWN_PATH. Those that hold the user's names run under the user's search path, so that they resolve as in the user's
query.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import TYPE_CHECKING, Any

from happi_pg.engine.catalog import (
    column_types,
    descriptions,
    graphs,
    name_conflicts,
    row_checks,
    snapshots,
    view_definitions,
)
from happi_pg.engine.host import Host, Record
from happi_pg.engine.queries import compilers
from happi_pg.engine.quoting import identifier
from happi_pg.errors import Unsupported
from happi_pg.planning.columns import Column
from happi_pg.relational.catalog import Table, owners_privileges_need_extension

if TYPE_CHECKING:
    from happi_pg.planning.branches import Aliases, Branch
    from happi_pg.planning.facts import Fact

OWN_PATH = "pg_catalog, pg_temp"
# Text, varchar, bpchar, name and their arrays are all the built-in types that have a collation.
_COLLATABLE = (25, 1043, 1042, 19, 1009, 1015, 1014, 1003)
_FIRST_USER_OID = 16384

_FUNCTION_KINDS = """
    SELECT proname, bool_or(prokind IN ('a', 'w')) AS aggregate, bool_or(proretset) AS set,
           bool_or(prokind = 'f') AS ordinary, bool_or(oid >= 16384) AS "user-defined",
           bool_or(provolatile = 'v' AND oid < 16384 AND proname !~ '^pg_sleep') AS volatile,
           bool_or(provolatile = 'v' AND oid >= 16384) AS "user-defined volatile"
    FROM pg_proc WHERE proname = ANY ($1) GROUP BY 1
"""
# A relation that the caller would not read as the view does, with the view's owner's privileges.
_OUT_OF_REACH = """
    SELECT c.oid::regclass::text AS name,
           has_table_privilege(c.oid, 'SELECT') AND has_schema_privilege(c.relnamespace, 'USAGE') AS is_readable
    FROM pg_class v, pg_class c
    WHERE v.oid = $1 AND c.oid = ANY ($2)
      AND pg_get_userbyid(v.relowner) <> current_user AND NOT coalesce((
          SELECT option_value::boolean FROM pg_options_to_table(v.reloptions)
          WHERE option_name = 'security_invoker'), false)
      AND (NOT has_table_privilege(c.oid, 'SELECT') OR NOT has_schema_privilege(c.relnamespace, 'USAGE')
           OR c.relrowsecurity AND (row_security_active(c.oid) OR happi._is_restricted(v.relowner, c.oid)))
"""
_DEPENDS_ON_ROLES = """
    SELECT EXISTS (SELECT FROM pg_class WHERE oid = ANY ($1)
                   AND (relrowsecurity OR relkind = 'v' AND pg_get_userbyid(relowner) <> current_user))
"""


class CatalogLookup:
    def __init__(
        self, host: Host, search_path: str, tables: Sequence[Table] = (), runs_under: str | None = None
    ) -> None:
        """`tables` are already described. For a live view's query, `runs_under` is its statements' search path."""
        self.host = host
        self._is_for_live_view = runs_under is not None
        self.search_path, self._runs_under = search_path, runs_under or search_path
        self.tables = {table.oid: table for table in tables}
        self._oids: dict[tuple[str, ...], int] = {}
        self._columns: dict[str, list[Column]] = {}
        self._faults: dict[str, str | None] = {}
        self._kinds: dict[str, set[str]] = {}

    @contextmanager
    def as_caller(self) -> Iterator[None]:
        self.host.set_local({"search_path": self.search_path})
        try:
            yield
        finally:
            self.host.set_local({"search_path": OWN_PATH})

    def table(self, name: Sequence[str]) -> Table:
        if tuple(name) not in self._oids:
            with self.as_caller():
                sql = "SELECT $1::pg_catalog.regclass::pg_catalog.oid"
                self._oids[tuple(name)] = self.host.value(sql, ("pg_catalog.text", identifier(*name)))
        return self.described(self._oids[tuple(name)])

    def described(self, oid: int) -> Table:
        if oid not in self.tables:
            self.tables[oid] = descriptions.describe(self.host, oid)
            row_checks.check_before_reading(self.host, self.tables[oid])
            if self.tables[oid].is_view:
                snapshots.check_rules_are_readable(self.host)
                for under in self.tables[oid].under:
                    snapshots.check(self.host, under)
                    snapshots.check_is_still_certain(self.host, under)
        return self.tables[oid]

    def source_of(self, view: Table) -> Table:
        assert view.live_view
        source = view.live_view.source
        # Parsing the user's query has locked only the view's own table.
        if view.live_view.is_sparql:
            snapshots.lock(self.host, source)
        else:
            self.host.value("SELECT pg_get_viewdef($1)", ("oid", source))
        return self.described(source)

    def sparql_branches(self, view: Table, aliases: Aliases, fact_of: Callable[[str], Fact]) -> list[Branch]:
        assert view.live_view
        graph = graphs.Graph(self.source_of(view))
        graphs.check_ids(self.host, graph)
        sparql = view_definitions.query_of(self.host, view.live_view.id, view.name)
        return compilers.sparql_branches(self.host, sparql, graph.schema, aliases, fact_of)

    def settings_needed_by(self, view: Table) -> dict[str, str]:
        assert view.live_view
        needed = {}
        if self.host.value("SELECT happi._depends_on_settings($1)", ("oid", view.oid)):
            needed = view_definitions.settings_of(self.host, view.live_view.id)
        if self._is_for_live_view:
            # Its own settings never change, so those that agree need no setting.
            return {} if needed == self.host.current_settings(needed) else needed
        if self.must_check_rows_of(view):
            return needed | view_definitions.ORDERLY_SCANS
        return needed

    def must_check_rows_of(self, view: Table) -> bool:
        # A stack of live views is maintained one view at a time, so the one below may lag for a moment.
        if self._is_for_live_view:
            return False
        return view_definitions.depends_on_row_order(self.host, descriptions.qualified_name(view))

    def with_settings(self, settings: Mapping[str, str]) -> AbstractContextManager[None]:
        return self.host.locally_set(settings)

    def seen(self) -> list[Table]:
        return list(self.tables.values())

    def names(self) -> list[str]:
        return [identifier(*name) for name in self._oids]

    def oids(self) -> list[int]:
        """Of every table that has been asked for, and of those under its views."""
        under = "SELECT ARRAY(SELECT unnest(happi._relations_under(relation) || relation) FROM unnest($1) relation)"
        return list(self.host.value(under, ("oid[]", list(self.tables))))

    def is_lasting(self) -> bool:
        """Whether what it found holds until DDL on those tables, whatever their rows and whatever becomes of roles."""
        # No plan on the user's query notices DDL on the tables behind a live view.
        if any(table.live_view and table.is_uncertain for table in self.tables.values()):
            return False
        oids = self.oids()
        return row_checks.are_needless(self.host, oids) and not self.host.value(_DEPENDS_ON_ROLES, ("oid[]", oids))

    def out_of_reach(self, view: Table) -> str | None:
        source = view.live_view.source if view.live_view else view.oid
        if view.live_view and view.live_view.is_sparql:
            relations = [source]
        else:
            relations = self.host.value("SELECT happi._relations_in($1)", ("oid", source))
        for row in self.host.run(_OUT_OF_REACH, ("oid", view.oid), ("oid[]", relations)):
            reason = "row-level security differs for its owner on" if row["is_readable"] else "you may not read"
            return f"{reason} {row['name']}"
        return None

    def probability_columns(self, view: Table) -> list[bool]:
        if not self.host.has_extension:
            raise owners_privileges_need_extension()
        sql = "SELECT happi._read('owners_columns', jsonb_build_array($1))"
        return list(json.loads(self.host.value(sql, ("int8", view.oid))))

    def definition(self, view: Table) -> str:
        for operator in self.host.value("SELECT happi._implied_operators($1)", ("oid", view.oid)):
            with self.host.locally_set({"search_path": self._runs_under}):
                is_visible = self.host.value(
                    "SELECT pg_catalog.pg_operator_is_visible($1)", ("pg_catalog.oid", operator)
                )
            if not is_visible:
                name = self.host.value("SELECT $1::regoperator::text", ("oid", operator))
                raise Unsupported(
                    f'the view "{view.name}" is not supported while its operator {name} is not on the search path',
                    hint="Add the operator's schema to search_path.",
                )
        with self.as_caller():
            return str(self.host.value("SELECT pg_catalog.pg_get_viewdef($1)", ("pg_catalog.oid", view.oid)))

    def columns(self, sql: str) -> list[Column]:
        if sql not in self._columns:
            with self.as_caller():
                found = [column_types.Typed(*column) for column in self.host.result_columns(sql)]
                collations = self._collations(sql, found)
            typed = [column._replace(collation_oid=collations.get(f"c{n}") or 0) for n, column in enumerate(found)]
            self._columns[sql] = column_types.columns_of(self.host, typed)
        return self._columns[sql]

    def _collations(self, sql: str, found: Sequence[column_types.Typed]) -> Record:
        """A result does not say what they are, but a NULL of each column does."""
        asked = [
            f"pg_catalog.pg_collation_for(c{n}::pg_catalog.text)::pg_catalog.regcollation::pg_catalog.oid AS c{n}"
            for n, column in enumerate(found)
            if column.type_oid in _COLLATABLE
            or (column.type_oid >= _FIRST_USER_OID and _is_collatable(self.host, column))
        ]
        if not asked:
            return {}
        names = ", ".join(f"c{n}" for n in range(len(found)))
        of_nulls = f"SELECT {', '.join(asked)} FROM (SELECT) o LEFT JOIN ({sql}) q ({names}) ON false"
        return self.host.run_once(of_nulls)[0]

    def fault(self, sql: str) -> str | None:
        if sql not in self._faults:
            with self.as_caller():
                self._faults[sql] = self.host.rejection(sql)
        return self._faults[sql]

    def function_kinds(self, names: Collection[str]) -> dict[str, set[str]]:
        if unknown := [name for name in names if name not in self._kinds]:
            self._kinds |= {name: set() for name in unknown}
            for row in self.host.run(_FUNCTION_KINDS, ("name[]", unknown)):
                self._kinds[row["proname"]] = {kind for kind, holds in row.items() if holds is True}
        return self._kinds

    def extremes(self, name: str) -> list[tuple[str, str]]:
        return name_conflicts.extremes(self.host, name)

    def is_accepted_when_run(self, sql: str) -> bool:
        with self.host.locally_set({"search_path": self._runs_under}):
            return not self.host.rejection(sql)

    def plan_of(self, sql: str, *, is_verbose: bool = False) -> dict[str, Any]:
        with self.as_caller():
            text = self.host.value(
                "SELECT happi._plan_of($1, $2)", ("pg_catalog.text", sql), ("pg_catalog.bool", is_verbose)
            )
        plan: dict[str, Any] = json.loads(text)[0]["Plan"]
        return plan

    def expected_rows(self, sql: str) -> float:
        return float(self.plan_of(sql)["Plan Rows"])


def _is_collatable(host: Host, column: column_types.Typed) -> bool:
    sql = "SELECT typcollation FROM pg_catalog.pg_type WHERE oid OPERATOR(pg_catalog.=) $1"
    return bool(host.value(sql, ("pg_catalog.oid", column.type_oid)))
