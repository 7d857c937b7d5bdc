"""The query of a live view, in either language. This is all that the views' machinery knows of them."""

from __future__ import annotations

import hashlib
import json
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import Protocol

from happi_pg.engine import settings
from happi_pg.engine.catalog import descriptions, graph_statistics, graphs, name_conflicts, snapshots
from happi_pg.engine.catalog_cache import Basis, CatalogCache
from happi_pg.engine.host import Host, Record
from happi_pg.engine.queries import compilers, sparql_statements, sql_statements
from happi_pg.engine.queries.catalog_lookup import OWN_PATH, CatalogLookup
from happi_pg.engine.quoting import identifier, literal
from happi_pg.errors import DuplicateId, InvalidValue, WrongObject
from happi_pg.planning.compiled import Options, ViewPlan
from happi_pg.relational.catalog import Table

Run = Callable[..., Sequence[Record]]


class _ViewTables(CatalogCache[list[Table]]):
    pass


class ViewQuery(Protocol):
    def fingerprint(self) -> str:
        """Locks the tables, and says all that the compiled statements depend on."""

    def compile(self) -> ViewPlan: ...

    def listing_settings(self, plan: ViewPlan) -> dict[str, str]:
        """For listing all answers."""

    def look_up_settings(self) -> dict[str, str]:
        """For listing what a change touches."""

    def check_facts(self) -> None: ...

    def probabilities(self, plan: ViewPlan, ids: Collection[int], keys: Collection[str], run: Run) -> dict[int, float]:
        """Of those of the facts that exist."""

    def answers_sql(self, method: str) -> str:
        """A fresh evaluation, as by happi_query."""

    def traced_sql(self, rows: str, networks: str) -> str:
        """Rows (terms, provenance) for rows (terms, derivations)."""

    def facts_of_id(self, fact: int) -> set[int]:
        """The ids of the row and of all that are one fact with it."""

    def facts_of_row(self, oid: int, key: str) -> set[int]: ...


def path_of_view(*search_paths: str) -> str:
    return ", ".join(["pg_catalog", *filter(None, search_paths), "pg_temp"])


def _key_of(table: Table, key: str) -> str:
    """A FROM item with the typed columns of a key that is given as JSON."""
    names, given = [column.name for column in table.key], json.loads(key)
    if not isinstance(given, dict) or given.keys() != set(names):
        example = json.dumps(dict.fromkeys(names, "..."))
        raise InvalidValue(f'that is not a key of "{table.name}"', hint=f"Write it like {example}.")
    columns = ", ".join(f"{identifier(column.name)} {column.type}" for column in table.key)
    return f"jsonb_to_record({literal(key)}) t ({columns})"


def _not_read(host: Host, oid: int) -> WrongObject:
    return WrongObject(
        f'"{(snapshots.latest_name(host, oid) or [str(oid)])[-1]}" is not an uncertain table of the view'
    )


def _root(host: Host, oid: int) -> int:
    return int(host.value("SELECT coalesce(pg_partition_root($1)::oid, $1)", ("oid", oid)))


class GraphQuery:
    def __init__(self, host: Host, sparql: str, graph_oid: int) -> None:
        self.host = host
        self.sparql, self.oid = sparql, graph_oid

    @cached_property
    def graph(self) -> graphs.Graph:
        return graphs.kept(self.host, self.oid)

    def fingerprint(self) -> str:
        return str(self.graph.schema)

    def compile(self) -> ViewPlan:
        return compilers.view_plan(self.host, self.sparql, self.graph.schema)

    def listing_settings(self, plan: ViewPlan) -> dict[str, str]:
        return graph_statistics.rebuild_settings(self.host, self.graph, plan.predicates or [])

    def look_up_settings(self) -> dict[str, str]:
        return graph_statistics.look_up_settings(self.host, self.graph)

    def check_facts(self) -> None:
        graphs.check_facts(self.host, self.graph)

    def probabilities(self, plan: ViewPlan, ids: Collection[int], keys: Collection[str], run: Run) -> dict[int, float]:
        return graphs.present_probabilities(self.host, self.graph, ids, run)

    def answers_sql(self, method: str) -> str:
        return sparql_statements.solved_answers_sql(self.host, self.sparql, self.oid, method)

    def traced_sql(self, rows: str, networks: str) -> str:
        return f"SELECT terms, happi._traced(derivations, {literal(self.graph.name)}) AS provenance FROM ({rows}) a"

    def facts_of_id(self, fact: int) -> set[int]:
        return {fact, *(mate for _, mate in descriptions.ids_of_same_fact(self.host, self.graph.name, [fact]))}

    def facts_of_row(self, oid: int, key: str) -> set[int]:
        if _root(self.host, oid) != self.oid:
            raise _not_read(self.host, oid)
        given = _key_of(descriptions.describe(self.host, self.graph.oid), key)
        return self.facts_of_id(self.host.run_once(f"SELECT t.{self.graph.id} AS id FROM {given}")[0]["id"])


class SqlQuery:
    """PostgreSQL keeps it as a view, and so follows renames."""

    def __init__(self, host: Host, view_name: str, oids: Sequence[int], inputs: str, search_path: str) -> None:
        self.host = host
        self.view_name, self.oids, self.inputs = view_name, oids, json.loads(inputs)
        self._search_path = search_path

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
    def tables(self) -> list[Table]:
        def build() -> tuple[list[Table], Basis | None]:
            for oid in self.oids:
                snapshots.lock(self.host, oid)
            tables = [
                descriptions.describe(self.host, oid, each["key"])
                for oid, each in zip(self.oids, self.inputs, strict=True)
            ]
            query = " UNION ALL ".join(f"SELECT FROM {descriptions.qualified_name(table)}" for table in tables)
            return tables, Basis(query, self.oids) if tables and descriptions.is_lasting(self.host, self.oids) else None

        return self.host.state(_ViewTables).get(self.host, (tuple(self.oids), str(self.inputs)), build)

    @cached_property
    def _text(self) -> str:
        return str(self.host.value("SELECT pg_get_viewdef($1::regclass)", ("text", self.view_name)))

    def fingerprint(self) -> str:
        # A view under it, or a function, may be renamed too.
        under = self.host.value(
            """SELECT ARRAY(SELECT r::regclass::text FROM unnest(happi._relations_under($1::regclass)) r UNION ALL
                            SELECT pg_get_viewdef(r) FROM unnest(happi._relations_under($1::regclass)) r)""",
            ("text", self.view_name),
        )
        return hashlib.sha256(
            repr((self.tables, self._text, under, name_conflicts.operators(self.host))).encode()
        ).hexdigest()

    def compile(self) -> ViewPlan:
        lookup = CatalogLookup(self.host, OWN_PATH, self.tables, self._path)
        return sql_statements.compiled(self._text, lookup, lambda c: c.view_plan(self.tables), is_own_text=True)

    def listing_settings(self, plan: ViewPlan) -> dict[str, str]:
        return self.look_up_settings()

    def look_up_settings(self) -> dict[str, str]:
        """The statements name everything in full, but the bodies of the functions that they call may not."""
        return {"search_path": self._path}

    def check_facts(self) -> None:
        for table in self.tables:
            if table.prob:
                descriptions.check_key(self.host, table)

    def probabilities(self, plan: ViewPlan, ids: Collection[int], keys: Collection[str], run: Run) -> dict[int, float]:
        rows = run(plan.present, ("int8[]", list(ids)), ("int8", 0), ("text[]", list(keys))) if plan.present else []
        if max(Counter(row["id"] for row in rows).values(), default=0) > 1:
            self.check_facts()
            raise DuplicateId("two rows of the view's tables have keys with one hash")
        return {row["id"]: row["prob"] for row in rows}

    def answers_sql(self, method: str) -> str:
        options = Options(method, settings.current(self.host).shortcuts_off)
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

    def facts_of_id(self, fact: int) -> set[int]:
        uncertain = [table for table in self.tables if table.prob]
        if len(uncertain) != 1 or not uncertain[0].has_integer_key:
            raise InvalidValue(
                "a number does not say which row of the view's tables is meant",
                hint="Call happi_impact(view, tbl, key).",
            )
        return self.facts_of_row(uncertain[0].oid, json.dumps({uncertain[0].key[0].name: fact}))

    def facts_of_row(self, oid: int, key: str) -> set[int]:
        slot = next(
            (n for n, table in enumerate(self.tables) if table.oid == _root(self.host, oid) and table.prob), None
        )
        if slot is None:
            raise _not_read(self.host, oid)
        with compilers.compiler(self.host):
            from happi_pg.planning.syntax import nodes
            from happi_pg.relational import fact_ids

            fact = nodes.to_sql(fact_ids.keyed_id(slot, self.tables[slot], "t"))
        table = self.tables[slot]
        rows = _key_of(table, key)
        # An id is made of the key as the row spells it. Arrays compare by each type's own equality.
        same = " AND ".join(
            f"ARRAY[t.{identifier(c.name)}] = ARRAY[CAST(g.{identifier(c.name)} AS {c.domain or c.type})]"
            for c in table.key
        )
        stored = descriptions.rows_of_same_fact(table, f"EXISTS (SELECT FROM (SELECT * FROM {rows}) g WHERE {same})")
        is_as_given = all(column.family for column in table.key) and not table.dependences
        found = [] if is_as_given else self.host.run_once(f"SELECT {fact} AS id FROM {stored}")
        return {row["id"] for row in found or self.host.run_once(f"SELECT {fact} AS id FROM {rows}")}
