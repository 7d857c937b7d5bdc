"""The query of a live view in SPARQL, whose one table is its graph."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

from happi_pg.engine.catalog import graph_statistics, graphs
from happi_pg.engine.host import Host
from happi_pg.engine.queries import compilers, sparql_statements
from happi_pg.engine.quoting import literal
from happi_pg.engine.views.view_query import ViewQuery
from happi_pg.planning.compiled import Compiled, Form, ViewPlan


class SparqlQuery(ViewQuery):
    def __init__(self, host: Host, oids: Sequence[int], inputs: str, sparql: str) -> None:
        super().__init__(host, oids, inputs)
        self._sparql = sparql

    @cached_property
    def _graph(self) -> graphs.Graph:
        return graphs.Graph(self.tables[0])

    def fingerprint(self) -> str:
        return str(self._graph.schema)

    def compile(self) -> ViewPlan:
        return compilers.view_plan(self.host, self._sparql, self._graph.schema)

    def listing_settings(self, plan: ViewPlan) -> dict[str, str]:
        return graph_statistics.rebuild_settings(self.host, self._graph, plan.predicates or [])

    def look_up_settings(self, plan: ViewPlan) -> dict[str, str]:
        return graph_statistics.look_up_settings(self.host, self._graph)

    def answers(self, method: str, form: Form) -> Compiled:
        return sparql_statements.solved_answers_sql(self.host, self._sparql, self._graph.oid, method, form)

    def traced_sql(self, rows: str, networks: str) -> str:
        return f"SELECT terms, happi._traced(derivations, {literal(self._graph.name)}) AS provenance FROM ({rows}) a"

    def fact_id_sql(self, slot: int) -> str:
        """The graph's own ids, since its traces show them."""
        return f"t.{self._graph.id}"
