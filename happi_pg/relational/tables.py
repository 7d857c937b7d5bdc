"""Tables and views to branches. A view is expanded, or else read with its owner's rights."""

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
from happi_pg.relational.predicates import Arm, fenced
from happi_pg.relational.scopes import Field, Names, Range, Scope, renamed, typed

_SYSTEM_COLUMNS = {"ctid": "tid", "tableoid": "oid", "xmin": "xid", "xmax": "xid", "cmin": "cid", "cmax": "cid"}
_READS_NULL_ELEMENTS = nodes.call("happi._reads_null_elements")


class Tables:
    """`subquery`, `set_of_rows` and `as_written` are the Translator's."""

    def __init__(
        self,
        writer: verbatim.Writer,
        identities: ForQueries,
        subquery: Callable[[Query, Scope], list[Arm]],
        set_of_rows: Callable[[Query, Scope], list[Arm]],
        as_written: Callable[[Query, Scope], Arm],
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
        self.reads_lent_view = False
        self._views: dict[int, Query] = {}

    def rows(self, table: Table, relation: Relation, *, keeps_bags: bool) -> list[FromClause]:
        if table.live_view and table.is_uncertain:
            return [self._live_view(table, table.live_view, relation)]
        if table.is_view and (table.is_uncertain or self._identities.follows_certain_tables):
            return [_of_table(arm, table, relation, is_stored=False) for arm in self._view(table, keeps_bags)]
        if table.may_vary:
            arm = self._as_written(verbatim.selected_from(relation.written), Scope())
            return [_of_table(arm, table, relation, is_stored=False)]
        if table.is_uncertain and not table.prob and not relation.is_only:
            raise Unsupported(
                f'reading uncertain rows through "{table.name}", which is not uncertain itself, is not supported',
                hint=f'Call happi_track on "{table.name}", or name its partitions or heirs.',
            )
        return [_of_table(self._table(table, is_only=relation.is_only), table, relation, is_stored=True)]

    def _live_view(self, view: Table, live: LiveView, relation: Relation) -> FromClause:
        if reason := self._catalog.out_of_reach(view):
            # Each stored row has one derivation, so they can be counted too.
            return _of_table(self._lent(view, reason, keeps_bags=False), view, relation, is_stored=False)
        stored = self._stored_rows(view, live)
        if settings := self._catalog.settings_needed_by(view):
            alias = nodes.alias_of(stored.branch.sources[0])
            statement = self._lineage_statement(view, live, settings)
            checked = view if self._catalog.must_check_rows_of(view) else None
            lineage = live_views.listed_under(settings, statement, alias, self._aliases("_t"), checked)
        else:
            lineage = self._lineage(view, live, stored)
        return _of_table(Arm(stored.branch.then(lineage), stored.fields), view, relation, is_stored=True)

    def _stored_rows(self, view: Table, live: LiveView) -> Arm:
        rows = self._table(view, is_only=False)
        alias, probs = nodes.alias_of(rows.branch.sources[0]), view.columns[live.width : live.width + 3]
        self.fact_aliases.add(alias)
        return Arm(rows.branch, [_as_probability(field) if field.column in probs else field for field in rows.fields])

    def _lineage(self, view: Table, live: LiveView, stored: Arm) -> Branch:
        source, fields = self._catalog.source_of(view), stored.fields[: live.width]

        def fact_of(alias: str) -> Fact:
            fact = self._identities.fact(source, alias)
            assert fact
            self.fact_aliases.add(alias)
            return fact

        if live.is_sparql:
            branches = self._catalog.sparql_branches(view, self._aliases, fact_of)
            query = [live_views.arm_of_sparql(branch, fields) for branch in branches]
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

    def _expanded(self, definition: Query, arms_of: Callable[[Query, Scope], list[Arm]]) -> list[Arm]:
        arms = arms_of(definition, Scope())
        if any(token.kind == STRING and re.search("[{,]NULL[,}]", token.text) for token, _ in walk(definition.tokens)):
            return [Arm(arm.branch.also(_READS_NULL_ELEMENTS), arm.fields) for arm in arms]
        return arms

    def _view(self, view: Table, keeps_bags: bool) -> list[Arm]:
        if view.oid not in self._views and (reason := self._catalog.out_of_reach(view)):
            return [self._lent(view, reason, keeps_bags)]
        arms = self._expanded(self._definition(view), self._subquery)

        # A view's stars were spelled out when it was made, so a probability under its own name counts as one.
        are_probs = [all(arm.fields[n].prob_name == c.name for arm in arms) for n, c in enumerate(view.columns)]

        def field(found: Field, column: Column, is_prob: bool) -> Field:
            return replace(found.settled.named(column.name), is_prob=is_prob)

        arms = [Arm(arm.branch, list(map(field, arm.fields, view.columns, are_probs))) for arm in arms]
        return list(map(fenced, arms)) if view.is_barrier else arms

    def _lent(self, view: Table, reason: str, keeps_bags: bool) -> Arm:
        """Its derivations are listed with its owner's rights."""
        if self._identities.names_rows:
            raise Unsupported(
                f'tracing or following the view "{view.name}" is not supported for you, since {reason}',
                hint="Both name the rows of its tables. happi_sql can read it.",
            )
        if keeps_bags:
            raise refusal(f'an aggregate of the view "{view.name}", while {reason},', "Aggregate in the view itself.")
        self.reads_lent_view = True
        alias, name = self._aliases("_t"), nodes.to_sql(nodes.column(view.namespace, view.name))
        # A domain's checks need not hold for the rows of an outer join.
        columns = [replace(column, domain=None) for column in view.columns]
        fields = verbatim.fields_of(columns, alias)
        values = [typed(nodes.element(nodes.column(None, "cells"), n), column) for n, column in enumerate(columns, 1)]
        lent = nodes.call("happi._lent_rows", nodes.cast(nodes.text(name), "regclass"))
        rows = nodes.select([*values, nodes.column(None, "derivation")], [lent])
        source = nodes.subquery(rows, alias, [*verbatim.numbered_names(len(columns)), "derivation"])
        marks = self._catalog.probability_columns(view)
        fields = [replace(field, is_prob=mark) for field, mark in zip(fields, marks, strict=True)]
        branch = Branch((source,), lineage=(nodes.column(alias, "derivation"),))
        return Arm(branch.also(*[_READS_NULL_ELEMENTS] * any("[" in column.type for column in columns)), fields)

    def _table(self, table: Table, *, is_only: bool) -> Arm:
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
        return Arm(Branch((source,), (fact,) if fact else (), tuple(self._identities.predicates(table, alias))), fields)


def _as_probability(field: Field) -> Field:
    return replace(field, is_prob=True, prob_name=field.name)


def _of_table(arm: Arm, table: Table, relation: Relation, *, is_stored: bool) -> FromClause:
    fields = renamed(arm.fields, relation.alias)
    row_type = Column("", nodes.to_sql(nodes.column(table.namespace, table.name)))
    system: Iterator[Field] = iter(())
    if is_stored:
        alias = nodes.alias_of(arm.branch.sources[0])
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
    return FromClause(arm.branch, Names((named,), fields))
