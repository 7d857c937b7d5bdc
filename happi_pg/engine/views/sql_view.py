"""The query of a live view in SQL. PostgreSQL stores it as an ordinary view, and so follows renames."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from functools import cached_property

from happi_pg.engine import settings
from happi_pg.engine.catalog import name_conflicts, view_definitions
from happi_pg.engine.host import Host
from happi_pg.engine.queries import compilers, sql_statements
from happi_pg.engine.queries.catalog_lookup import OWN_PATH, CatalogLookup
from happi_pg.engine.quoting import literal
from happi_pg.engine.views.view_query import ViewQuery, path_of_view
from happi_pg.planning.compiled import Compiled, Form, Options, ViewPlan


class SqlQuery(ViewQuery):
    is_sql = True

    def __init__(self, host: Host, oids: Sequence[int], inputs: str, view_name: str, search_path: str) -> None:
        super().__init__(host, oids, inputs)
        self.view_name, self._search_path = view_name, search_path

    @cached_property
    def _path(self) -> str:
        """Its text cannot name the schema of an operator that USING implies, and that schema may have been renamed."""
        schemas = self.host.value(
            """SELECT ARRAY(SELECT DISTINCT oprnamespace::regnamespace::text
                            FROM unnest(happi._relations_under($1::regclass) || $1::regclass::oid) view
                            JOIN pg_operator ON oid = ANY (happi._implied_operators(view)) ORDER BY 1)""",
            ("text", self.view_name),
        )
        return path_of_view(self._search_path, *schemas)

    @cached_property
    def _text(self) -> str:
        return str(self.host.value("SELECT pg_get_viewdef($1::regclass)", ("text", self.view_name)))

    @cached_property
    def _depends_on_row_order(self) -> bool:
        return view_definitions.depends_on_row_order(self.host, self.view_name)

    def fingerprint(self) -> str:
        # A view under it, or a function, may be renamed too.
        under = self.host.value(
            """SELECT ARRAY(SELECT (r::regclass, pg_get_viewdef(r))::text
                            FROM unnest(happi._relations_under($1::regclass)) r)""",
            ("text", self.view_name),
        )
        return hashlib.sha256(
            repr((self.tables, self._text, under, name_conflicts.operators(self.host))).encode()
        ).hexdigest()

    def compile(self) -> ViewPlan:
        lookup = CatalogLookup(self.host, OWN_PATH, self.tables, self._path)
        is_staged = not self.host.has_extension
        return sql_statements.compiled(
            self._text, lookup, lambda c: c.view_plan(self.tables, is_staged=is_staged), is_own_text=True
        )

    def listing_settings(self, plan: ViewPlan) -> dict[str, str]:
        return self.look_up_settings(plan)

    def look_up_settings(self, plan: ViewPlan) -> dict[str, str]:
        """The statements name everything in full, but the bodies of the functions that they call may not."""
        # Only a table that is read without derivations can be read in an order that matters.
        if plan.rebuilt_by and self._depends_on_row_order:
            return {"search_path": self._path, **view_definitions.ORDERLY_SCANS}
        return {"search_path": self._path}

    def answers(self, method: str, form: Form) -> Compiled:
        options = Options(method, settings.current(self.host).shortcuts_off, form=form)
        lookup = CatalogLookup(self.host, OWN_PATH, runs_under=self._path)
        return sql_statements.compiled(self._text, lookup, lambda c: c.answers(options), is_own_text=True)

    def traced_sql(self, rows: str, networks: str) -> str:
        # The stored plan may have the tables' old names.
        names = self.compile().names or "SELECT 0::int8, NULL::jsonb WHERE false"
        return f"""
            WITH shown AS ({rows})
            SELECT terms,
                   happi._traced_rows(derivations, {literal(sql_statements.sources(self.host, self.tables))},
                                      coalesce(names, '{{}}')) AS provenance
            FROM shown LEFT JOIN (
                SELECT terms, jsonb_object_agg(id, name::text) AS names
                FROM (SELECT terms, substr(cells, generate_series(1, length(cells) - 16, 16), 8) AS fact
                      FROM (SELECT terms, derivations || coalesce(({networks}), '') AS cells
                            FROM shown OFFSET 0) s) c
                JOIN ({names}) n (id, name) ON int8send(id) = fact GROUP BY terms) named USING (terms)"""

    def fact_id_sql(self, slot: int) -> str:
        with compilers.compiler(self.host):
            from happi_pg.planning.syntax import nodes
            from happi_pg.relational import fact_ids

            return nodes.to_sql(fact_ids.keyed_id(slot, self.tables[slot], "t"))
