"""Translates a table or a view in FROM. Each use of an uncertain table adds a fact to the lineage.

    FROM r    becomes    FROM r WHERE r.prob <> 0, with the fact (id of r's row, r.prob)

If the caller has SELECT on a view's tables, the view is replaced with its definition (*view expansion*). Otherwise it
is read with its owner's privileges:

    FROM v    becomes    FROM (SELECT cells[1], …, derivation FROM happi._lent_rows('v')), with `derivation` as lineage
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

from happi_pg.errors import Unsupported
from happi_pg.planning import shards, statements
from happi_pg.planning.branches import Branch
from happi_pg.planning.columns import Column
from happi_pg.planning.facts import Fact
from happi_pg.planning.plans import Plan
from happi_pg.planning.syntax import nodes
from happi_pg.planning.syntax.nodes import Node
from happi_pg.relational import live_views, verbatim
from happi_pg.relational.catalog import LiveView, Table, refusal
from happi_pg.relational.fact_ids import ForQueries
from happi_pg.relational.joins import FromClause
from happi_pg.relational.parsing import skeletons
from happi_pg.relational.parsing.structure import Query, Relation
from happi_pg.relational.parsing.tokens import STRING, tokenize, walk
from happi_pg.relational.projections import Projection, with_guarded_values
from happi_pg.relational.scopes import Field, Names, Range, Scope, renamed, typed

_SYSTEM_COLUMNS = {"ctid": "tid", "tableoid": "oid", "xmin": "xid", "xmax": "xid", "cmin": "cid", "cmax": "cid"}
_READS_NULL_ELEMENTS = nodes.call("happi._reads_null_elements")


class Tables:
    """`subquery`, `set_of_rows` and `as_written` are the Translator's."""

    def __init__(
        self,
        writer: verbatim.Writer,
        identities: ForQueries,
        subquery: Callable[[Query, Scope], list[Projection]],
        set_of_rows: Callable[[Query, Scope], list[Projection]],
        as_written: Callable[[Query, Scope], Projection],
        *,
        has_standard_strings: bool,
    ) -> None:
        self._catalog, self._aliases, self._identities = writer.catalog, writer.aliases, identities
        self._subquery, self._as_written, self._has_standard_strings = subquery, as_written, has_standard_strings
        self._set_of_rows, self._writer, self._shared = set_of_rows, writer, writer.shared
        # Statements that are passed to a function as text, each with the settings that it runs under.
        self.inner_statements: list[tuple[Mapping[str, str], str]] = []
        # The alias of each use of a table whose rows are facts.
        self.fact_aliases: set[str] = set()
        self.has_python_in_inner_statements = False
        self.uses_owners_privileges = False
        self._views: dict[int, Query] = {}

    def rows(self, table: Table, relation: Relation, *, keeps_bags: bool) -> list[FromClause]:
        if table.live_view and table.is_uncertain:
            return [self._live_view(table, table.live_view, relation)]
        if table.is_view and (table.is_uncertain or self._identities.follows_certain_tables):
            return [
                _of_table(projection, table, relation, is_stored=False) for projection in self._view(table, keeps_bags)
            ]
        if table.may_vary:
            projection = self._as_written(verbatim.selected_from(relation.written), Scope())
            return [_of_table(projection, table, relation, is_stored=False)]
        if table.is_uncertain and not table.prob and not relation.is_only:
            raise Unsupported(
                f'reading uncertain rows through "{table.name}", which is not uncertain itself, is not supported',
                hint=f'Call happi_track on "{table.name}", or name its partitions or child tables.',
            )
        return [_of_table(self._table(table, is_only=relation.is_only), table, relation, is_stored=True)]

    def _live_view(self, view: Table, live: LiveView, relation: Relation) -> FromClause:
        if reason := self._catalog.out_of_reach(view):
            # Each stored row has one derivation, so they can be counted too.
            return _of_table(self._read_as_owner(view, reason, keeps_bags=False), view, relation, is_stored=False)
        stored = self._stored_rows(view, live)
        if settings := self._catalog.settings_needed_by(view):
            alias = nodes.alias_of(stored.branch.sources[0])
            statement = self._lineage_statement(view, live, settings)
            checked = view if self._catalog.must_check_rows_of(view) else None
            lineage = live_views.listed_under(settings, statement, alias, self._aliases("_t"), checked)
        else:
            lineage = self._lineage(view, live, stored)
        return _of_table(Projection(stored.branch.then(lineage), stored.fields), view, relation, is_stored=True)

    def _stored_rows(self, view: Table, live: LiveView) -> Projection:
        rows = self._table(view, is_only=False)
        alias, probs = nodes.alias_of(rows.branch.sources[0]), view.columns[live.width : live.width + 3]
        self.fact_aliases.add(alias)
        return Projection(
            rows.branch, [_as_probability(field) if field.column in probs else field for field in rows.fields]
        )

    def _lineage(self, view: Table, live: LiveView, stored: Projection) -> Branch:
        source, fields = self._catalog.source_of(view), stored.fields[: live.width]

        def fact_of(alias: str) -> Fact:
            fact = self._identities.fact(source, alias)
            assert fact
            self.fact_aliases.add(alias)
            return fact

        if live.is_sparql:
            branches = self._catalog.sparql_branches(view, self._aliases, fact_of)
            query = [live_views.projection_of_sparql(branch, fields) for branch in branches]
        else:
            query = self._expanded(self._definition(source), self._set_of_rows)
        return live_views.is_returned_by(fields, query, self._catalog)

    def _lineage_statement(self, view: Table, live: LiveView, settings: Mapping[str, str]) -> str:
        """The place and the derivation of each stored row. Its text is to be read under the settings."""
        outer_views, self._views, first_shared = self._views, {}, len(self._shared)
        with self._catalog.with_settings(settings):
            stored = self._stored_rows(view, live)
            place = nodes.column(nodes.alias_of(stored.branch.sources[0]), "ctid")
            rows = replace(stored.branch.then(self._lineage(view, live, stored)), outputs=(place,))
            rows = self._writer.subplanner.lowered(rows)
            plan = replace(Plan.of_rows([rows], self._aliases, has_indexes=False), shared=self._shared[first_shared:])
            statement = statements.derivation_rows(plan)
            self.has_python_in_inner_statements |= plan.calls_python
        self._views = outer_views
        del self._shared[first_shared:]
        self.inner_statements.append((settings, statement))
        return statement

    def _definition(self, view: Table) -> Query:
        if view.oid not in self._views:
            tokens = tokenize(self._catalog.definition(view), has_standard_strings=self._has_standard_strings)
            self._views[view.oid] = skeletons.parse([token for token in tokens if token.key != ";"])
        return self._views[view.oid]

    def _expanded(
        self, definition: Query, projections_of: Callable[[Query, Scope], list[Projection]]
    ) -> list[Projection]:
        projections = projections_of(definition, Scope())
        if any(token.kind == STRING and re.search("[{,]NULL[,}]", token.text) for token, _ in walk(definition.tokens)):
            return [
                Projection(projection.branch.also(_READS_NULL_ELEMENTS), projection.fields)
                for projection in projections
            ]
        return projections

    def _view(self, view: Table, keeps_bags: bool) -> list[Projection]:
        if view.oid not in self._views and (reason := self._catalog.out_of_reach(view)):
            return [self._read_as_owner(view, reason, keeps_bags)]
        projections = self._expanded(self._definition(view), self._subquery)

        # A view's stars were spelled out when it was made, so a probability under its own name counts as one.
        are_probs = [
            all(projection.fields[n].prob_name == c.name for projection in projections)
            for n, c in enumerate(view.columns)
        ]

        def field(found: Field, column: Column, is_prob: bool) -> Field:
            return replace(found.with_resolved_type.named(column.name), is_prob=is_prob)

        projections = [
            Projection(projection.branch, list(map(field, projection.fields, view.columns, are_probs)))
            for projection in projections
        ]
        return list(map(with_guarded_values, projections)) if view.is_barrier else projections

    def _read_as_owner(self, view: Table, reason: str, keeps_bags: bool) -> Projection:
        """The view as a relation with a lineage column, which a function lists with its owner's privileges."""
        if self._identities.names_rows:
            raise Unsupported(
                f'tracing or following the view "{view.name}" is not supported for you, since {reason}',
                hint="Both name the rows of its tables. happi_sql can read it.",
            )
        if keeps_bags:
            raise refusal(f'an aggregate of the view "{view.name}", while {reason},', "Aggregate in the view itself.")
        self.uses_owners_privileges = True
        alias, name = self._aliases("_t"), nodes.to_sql(nodes.column(view.namespace, view.name))
        # A domain's checks need not hold for the rows of an outer join.
        columns = [replace(column, domain=None) for column in view.columns]
        fields = verbatim.fields_of(columns, alias)
        values = [typed(nodes.element(nodes.column(None, "cells"), n), column) for n, column in enumerate(columns, 1)]
        listed = nodes.call("happi._lent_rows", nodes.cast(nodes.text(name), "regclass"))
        rows = nodes.select([*values, nodes.column(None, "derivation")], [listed])
        source = nodes.subquery(rows, alias, [*verbatim.numbered_names(len(columns)), "derivation"])
        marks = self._catalog.probability_columns(view)
        fields = [replace(field, is_prob=mark) for field, mark in zip(fields, marks, strict=True)]
        branch = Branch((source,), lineage=(nodes.column(alias, "derivation"),))
        has_arrays = any("[" in column.type for column in columns)
        return Projection(branch.also(_READS_NULL_ELEMENTS) if has_arrays else branch, fields)

    def _table(self, table: Table, *, is_only: bool) -> Projection:
        alias = self._aliases("_t")
        fact = self._identities.fact(table, alias)
        if fact:
            self.fact_aliases.add(alias)
        else:
            self._writer.read_verbatim.update([table.oid, *table.under])
        source = nodes.table(table.namespace, table.name, alias, table.unique_keys, only=is_only)
        source = shards.marked(source, table.sharding, has_users_sql=True)
        fields = [Field(column, nodes.described(alias, column)) for column in table.columns]
        fields = [_as_probability(field) if field.column == table.prob else field for field in fields]
        return Projection(
            Branch((source,), (fact,) if fact else (), tuple(self._identities.predicates(table, alias))), fields
        )


def _as_probability(field: Field) -> Field:
    return replace(field, is_prob=True, prob_name=field.name)


def _of_table(projection: Projection, table: Table, relation: Relation, *, is_stored: bool) -> FromClause:
    fields = renamed(projection.fields, relation.alias)
    row_type = Column("", nodes.to_sql(nodes.column(table.namespace, table.name)))
    system: Iterator[Field] = iter(())
    if is_stored:
        alias = nodes.alias_of(projection.branch.sources[0])
        whole: Node = nodes.described(alias, row_type)
        columns = [] if table.is_view else [Column(*pair) for pair in _SYSTEM_COLUMNS.items()]
        system = (Field(column, nodes.described(alias, column)) for column in columns)
    else:
        values = [part for field in fields for part in (", ", field.value)][1:]
        whole = nodes.verbatim("CAST(ROW(", *values, f") AS {row_type.type})")
    is_renamed = relation.alias and relation.alias.columns
    named = Range(
        relation.alias.name if relation.alias else table.name,
        fields,
        None if relation.alias else table.namespace,
        None if is_renamed else Field(row_type, whole),
        tuple(system),
    )
    return FromClause(projection.branch, Names((named,), fields))
