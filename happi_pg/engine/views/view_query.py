"""The query of a live view, in either language. This is all that the views' machinery knows of it."""

from __future__ import annotations

import json
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from functools import cached_property

from happi_pg.engine.catalog import descriptions, row_checks, shared_facts, snapshots
from happi_pg.engine.catalog_cache import Basis, CatalogCache
from happi_pg.engine.host import Host, Record
from happi_pg.engine.quoting import identifier, literal
from happi_pg.errors import DuplicateId, InvalidValue, WrongObject
from happi_pg.planning.compiled import Compiled, Form, ViewPlan
from happi_pg.relational.catalog import Table

Run = Callable[..., Sequence[Record]]


class _ViewTables(CatalogCache[list[Table]]):
    pass


class ViewQuery(ABC):
    """`oids` are the tables that it reads, and a table's place among them is its *slot*.

    `inputs` is the JSON from happi._view_inputs, which gives each table's key.
    """

    is_sql = False

    def __init__(self, host: Host, oids: Sequence[int], inputs: str) -> None:
        self.host, self._oids, self._inputs = host, oids, inputs

    @abstractmethod
    def fingerprint(self) -> str:
        """Locks the tables, and returns a text that changes whenever the query must be compiled again."""

    @abstractmethod
    def compile(self) -> ViewPlan: ...

    @abstractmethod
    def listing_settings(self, plan: ViewPlan) -> dict[str, str]:
        """The settings under which all answers are listed."""

    @abstractmethod
    def look_up_settings(self, plan: ViewPlan) -> dict[str, str]:
        """The settings under which the answers that a change touches are listed."""

    @abstractmethod
    def answers(self, method: str, form: Form) -> Compiled:
        """A fresh evaluation, as by happi_sql or happi_query."""

    @abstractmethod
    def traced_sql(self, rows: str, networks: str) -> str:
        """Rows (terms, provenance) for rows (terms, derivations)."""

    @abstractmethod
    def fact_id_sql(self, slot: int) -> str:
        """The id that stored derivations give to the row `t` of one of the tables."""

    @cached_property
    def tables(self) -> list[Table]:
        return self.host.state(_ViewTables).get(self.host, (tuple(self._oids), self._inputs), self._described)

    def _described(self) -> tuple[list[Table], Basis | None]:
        host, tables = self.host, []
        for oid in self._oids:
            snapshots.lock(host, oid)
        for oid, each in zip(self._oids, json.loads(self._inputs), strict=True):
            tables.append(descriptions.describe(host, oid, each["key"], as_graph="predicate" in each))
            row_checks.check_before_reading(host, tables[-1])
        if not (tables and row_checks.are_needless(host, self._oids)):
            return tables, None
        query = " UNION ALL ".join(f"SELECT FROM {descriptions.qualified_name(table)}" for table in tables)
        return tables, Basis(query, self._oids)

    def check_keys(self) -> None:
        for table in self.tables:
            if table.prob:
                row_checks.check_key(self.host, table, is_for_sql=self.is_sql)

    def probabilities(self, plan: ViewPlan, ids: Collection[int], keys: Collection[str], run: Run) -> dict[int, float]:
        """The present probability of each of these facts that still exists."""
        rows = run(plan.present, ("int8[]", list(ids)), ("int8", 0), ("text[]", list(keys))) if plan.present else []
        if max(Counter(row["id"] for row in rows).values(), default=0) > 1:
            self.check_keys()
            raise DuplicateId("two rows of the view's tables have keys with one hash")
        return {row["id"]: row["prob"] for row in rows}

    def facts_of_id(self, fact: int) -> set[int]:
        """As `facts_of_row`, where one number is enough to name a row."""
        uncertain = [table for table in self.tables if table.prob]
        if len(uncertain) != 1 or not uncertain[0].has_integer_key:
            raise InvalidValue(
                "a number does not say which row of the view's tables is meant",
                hint="Call happi_impact(view, tbl, key).",
            )
        return self.facts_of_row(uncertain[0].oid, json.dumps({uncertain[0].key[0].name: fact}))

    def facts_of_row(self, oid: int, key: str) -> set[int]:
        """The ids of a row, whose key is given as JSON, and of all rows that are one fact with it."""
        slot = self._slot_of(oid)
        table, fact = self.tables[slot], self.fact_id_sql(slot)
        given = _typed_key(table, key)
        found: Sequence[Record] = []
        if table.dependences or not all(column.family for column in table.key):
            # An id is made of the key as the row spells it. Arrays compare by each type's own equality.
            same = " AND ".join(
                f"ARRAY[t.{identifier(c.name)}] = ARRAY[CAST(g.{identifier(c.name)} AS {c.domain or c.type})]"
                for c in table.key
            )
            stored = shared_facts.rows_of_same_fact(
                table, f"EXISTS (SELECT FROM (SELECT * FROM {given}) g WHERE {same})"
            )
            found = self.host.run_once(f"SELECT {fact} AS id FROM {stored}")
        return {row["id"] for row in found or self.host.run_once(f"SELECT {fact} AS id FROM {given}")}

    def _slot_of(self, oid: int) -> int:
        root = self.host.value("SELECT coalesce(pg_partition_root($1)::oid, $1)", ("oid", oid))
        for slot, table in enumerate(self.tables):
            if table.oid == root and table.prob:
                return slot
        name = snapshots.latest_name(self.host, oid) or [str(oid)]
        raise WrongObject(f'"{name[-1]}" is not an uncertain table of the view')


def _typed_key(table: Table, key: str) -> str:
    """A FROM item `t` with the typed columns of a key that is given as JSON."""
    names, given = [column.name for column in table.key], json.loads(key)
    if not isinstance(given, dict) or given.keys() != set(names):
        example = json.dumps(dict.fromkeys(names, "..."))
        raise InvalidValue(f'that is not a key of "{table.name}"', hint=f"Write it like {example}.")
    columns = ", ".join(f"{identifier(c.name)} {'bigint' if c.is_integer else c.type}" for c in table.key)
    return f"jsonb_to_record({literal(key)}) t ({columns})"


def path_of_view(*search_paths: str) -> str:
    """The search path for a view's statements, on which pg_catalog comes first."""
    return ", ".join(["pg_catalog", *filter(None, search_paths), "pg_temp"])
